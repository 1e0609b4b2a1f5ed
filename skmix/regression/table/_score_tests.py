"""Further blocks that a fit's residuals call for. The evidence then keeps or drops each.

A row's score is the slope of its log-likelihood by the fit, such as residual times precision.
"""

import numpy as np
from scipy import sparse

from ..._typing import Array
from ._basis import BENDS, LINE, PRODUCT, Basis, BasisBlock
from ._terms import MAX_SHARED, MOST_PAIRED, MOST_SLOPES, count_coefficients, surface, with_grouping

MOST_PAIRS = 30
_SLOW_WAVES = 4  # Even a narrow hill shows in the products of this many cosines of each column.
_CLEAR = 3.0  # A wide block costs time, so it is tried only if its test reaches this many sd.
_MARGIN = 2  # A finer bend goes up to this multiple of the frequency that the scores show.
_CLEAR_AMONG_MANY = 5.0  # The highest of a column's tests passes this by chance once in 200.


def likeliest_pairs(
    basis: Basis, X: Array, precision: Array, scores: Array
) -> tuple[list[BasisBlock], int]:
    """Return the first few products of two columns, and how many there are."""
    own = [each for each in basis.blocks if each.kind in (LINE, PRODUCT) and not each.is_optional]
    used = [each.columns[0] for each in own if basis.width(each) <= MOST_PAIRED]
    if not (shared := [column for column in used if column != basis.grouping]):
        return [], 0
    parts = [basis.features[column].factor(X[:, column]) for column in shared]
    factors, starts = np.hstack(parts), _starts(parts)
    weighted = factors * scores[:, None], factors**2 * precision[:, None]
    pulls, informations = factors.T @ weighted[0], factors.T**2 @ weighted[1]
    columns, rows = shared, starts
    if basis.grouping in used:
        groups = X[:, basis.grouping].astype(int)
        by_group = sparse.csc_array((np.ones(len(X)), groups, np.arange(len(X) + 1)))
        pulls = np.vstack([pulls, by_group @ weighted[0]])
        informations = np.vstack([informations, by_group @ weighted[1]])
        columns, rows = [*shared, basis.grouping], np.append(starts, factors.shape[1])
    ranked = _rank_pairs(columns, _excess(pulls, informations, rows, starts))
    chosen, room = list[BasisBlock](), {False: min(MOST_PAIRED, len(X) // 2), True: MOST_SLOPES}
    for pair, _ in ranked:
        if len(chosen) == MOST_PAIRS:
            break
        block = BasisBlock(PRODUCT, pair, True)
        if basis.width(block) <= room[is_own := basis.grouping in pair]:
            room[is_own] -= basis.width(block)
            chosen.append(block)
    return chosen, len(ranked)


def likeliest_surface(basis: Basis, X: Array, scores: Array) -> list[BasisBlock]:
    """Return a surface for the pair whose slow waves best follow the scores, if that is clear.

    Its waves average to zero along each column, so a hill needs the columns' own bends too.
    """
    columns = [index for index, each in enumerate(basis.features) if len(each.bend_means)]
    if len(columns) < 2:
        return []
    parts = [basis.features[each].waves(X[:, each], _SLOW_WAVES) for each in columns]
    waves, starts = np.hstack(parts), _starts(parts)
    weighted = waves * scores[:, None]
    tests = _excess(waves.T @ weighted, waves.T**2 @ weighted**2, starts, starts)
    pair, test = _rank_pairs(columns, tests)[0]
    if not test > _CLEAR:
        return []
    block, bent = surface(pair, len(X)), basis.bent_columns()
    return [
        *(BasisBlock(BENDS, (at,), True, size=block.size) for at in pair if at not in bent),
        block,
    ]


def finer_bends(basis: Basis, X: Array, scores: Array) -> list[BasisBlock]:
    """Return bends with more waves, for the columns that now have too few.

    What one column explains is taken from the scores, or all that go with it would seem to.
    """
    widths = {each.columns[0]: basis.width(each) for each in basis.blocks if each.kind == BENDS}
    unused = {
        column: feature.waves(X[:, column])[:, widths.get(column, 0) :]
        for column, feature in enumerate(basis.features)
        if len(feature.bend_means) > widths.get(column, 0)
    }
    found = []
    while unused:
        tests = {column: _running_tests(waves, scores) for column, waves in unused.items()}
        column = max(tests, key=lambda each: tests[each].max())
        if not tests[column].max() > _CLEAR_AMONG_MANY:
            break
        count = int(tests[column].argmax()) + 1
        found.append(
            BasisBlock(BENDS, (column,), True, size=_MARGIN * (widths.get(column, 0) + count))
        )
        waves = unused.pop(column)[:, :count]
        scores = scores - waves @ np.linalg.lstsq(waves, scores, None)[0]
    return found


def _running_tests(waves: Array, scores: Array) -> Array:
    """Return by how many sd chi-squared is over its mean, for the first wave, the first two, ..."""
    squares = (scores @ waves) ** 2 / (scores**2 @ waves**2 + np.finfo(float).tiny)
    return np.cumsum(squares - 1) / np.sqrt(2 * np.arange(1, len(squares) + 1))


def likeliest_groups(basis: Basis, X: Array, scores: Array, may_group: bool) -> list[BasisBlock]:
    """Return the levels of the derived column in whose groups the scores agree best, if any do."""
    used, found, best = {each.columns for each in basis.blocks}, [], _CLEAR
    for column in range(basis.n_given, len(basis.features)):
        feature = basis.features[column]
        if not (feature.n_levels and feature.scale) or (column,) in used:
            continue
        codes = X[:, column].astype(int)
        sums, squares, fourths = (np.bincount(codes, scores**each) for each in (1, 2, 4))
        # This is the sum of the products of two rows in one group, over its sd.
        variance = 2 * np.sum(squares**2 - fourths)
        test = np.sum(sums**2 - squares) / np.sqrt(variance) if variance > 0 else 0.0
        if test > best:
            wider = basis._replace(blocks=[*basis.blocks, BasisBlock(PRODUCT, (column,), True)])
            wider = with_grouping(wider) if may_group else wider._replace(grouping=-1)
            if count_coefficients(wider)[0] <= MAX_SHARED:
                found, best = wider.blocks[-1:], test
    return found


def _starts(parts: list[Array]) -> Array:
    return np.cumsum([0, *(each.shape[1] for each in parts[:-1])])


def _excess(pulls: Array, informations: Array, rows: Array, columns: Array) -> Array:
    """Return by how many sd chi-squared is over its mean, in tiles that begin at these places."""
    squares = pulls**2 / np.where(informations, informations, np.inf)
    chi_squared, freedom = (
        np.add.reduceat(np.add.reduceat(each, rows), columns, axis=1)
        for each in (squares, 1.0 * (informations > 0))
    )
    return (chi_squared - freedom) / np.sqrt(2 * freedom.clip(1))


def _rank_pairs(columns: list[int], tests: Array) -> list[tuple[tuple[int, ...], float]]:
    """Return each pair of the columns with its test, from the lower triangle, the highest first."""
    first, second = np.tril_indices(len(columns), -1)
    values, pairs = tests[first, second], np.sort(np.array(columns)[np.array([first, second])].T)
    order = np.argsort(-values, kind="stable")
    return list(zip(map(tuple, pairs[order].tolist()), values[order].tolist(), strict=True))
