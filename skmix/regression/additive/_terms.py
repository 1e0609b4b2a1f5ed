"""Which blocks to offer the evidence: every column's own, and the likeliest pairs."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._typing import Array
from ._basis import BENDS, LEVEL, LINE, MISSING, PRODUCT, Basis, Block
from ._features import Feature

MAX_SHARED = 2_000  # Coefficients, beside those of the column with the most levels.
MAX_OWN = 20  # For each level of that column.
MOST_PAIRS = 30
_MOST_PAIRED, _MOST_SLOPES = 200, 4  # Shared coefficients in the pairs found, and those of a group.
_FEWEST_BENDS, _MOST_BENDS, _BENDS_IN_ALL, _ROWS_PER_BEND = 6, 24, 400, 10
_MANY_LEVELS = 10  # From here on they are groups, enough to show how levels and slopes correlate.


class Request(NamedTuple):
    """The user's choices, by the columns' positions."""

    n_levels: list[int]  # With one for unseen ones; 0 for numbers.
    linear: list[int]
    pairs: list[tuple[int, ...]] | None  # None to search for them.
    is_log: bool | None
    may_group: bool
    may_take_logarithms: bool  # Not with errors or priors that are in y's units.


def main_terms(X: Array, request: Request, is_log: bool) -> Basis:
    most = min(len(X) // _ROWS_PER_BEND, _BENDS_IN_ALL // max(request.n_levels.count(0), 1))
    most, features, blocks = min(max(most, _FEWEST_BENDS), _MOST_BENDS), [], [Block(LEVEL, ())]
    for index, (x, n_levels) in enumerate(zip(X.T, request.n_levels, strict=True)):
        if n_levels:
            # Levels that hardly ever repeat could not be told from the noise.
            counts = np.bincount(x.astype(int))
            is_used = counts.max() < len(x) and 2 * np.count_nonzero(counts == 1) <= len(x)
            features.append(Feature(n_levels, scale=float(is_used)))
            blocks += [Block(PRODUCT, (index,))] * bool(is_used)
        else:
            features.append(own := Feature.of_numbers(x, most, is_log, index in request.linear))
            blocks += [Block(LINE, (index,))] * bool(own.scale)
            blocks += [Block(BENDS, (index,), True)] * bool(len(own.bend_means))
            blocks += [Block(MISSING, (index,))] * bool(0 < np.isnan(x).sum() < len(x))
    pairs = [pair for pair in request.pairs or [] if all(features[each].scale for each in pair)]
    sizes = [each.n_levels * each.scale for each in features]
    grouping = int(np.argmax(sizes)) if max(sizes) >= _MANY_LEVELS else -1
    basis = Basis(features, blocks + [Block(PRODUCT, pair) for pair in pairs], grouping)
    _require_room(basis if request.may_group else basis._replace(grouping=-1), request.may_group)
    return basis


def _require_room(basis: Basis, may_group: bool) -> None:
    n_shared, n_own = (
        sum(
            basis.width(each) for each in basis.blocks if (basis.grouping in each.columns) == is_own
        )
        for is_own in (False, True)
    )
    if n_shared > MAX_SHARED:
        beside = (
            ", beside the levels of the column that has most" if may_group else " for a sampler"
        )
        raise ValueError(
            f"X and interactions need {n_shared:,} coefficients, over the limit of "
            f"{MAX_SHARED:,}{beside}. Drop columns or merge rare levels"
            + ("." if may_group else ', or use backend="auto".')
        )
    if n_own > MAX_OWN:
        raise ValueError(
            f"interactions give each level of column {basis.grouping} {n_own:,} coefficients, over "
            f"the limit of {MAX_OWN}. Name fewer pairs with that column."
        )


def likeliest_pairs(
    basis: Basis, X: Array, precision: Array, residuals: Array
) -> tuple[list[Block], int]:
    """Rank the pairs by a score test. Return the first few, and how many there are."""
    used = [index for index, feature in enumerate(basis.features) if feature.scale]
    if len(used) < 2:
        return [], 0
    features = [basis.features[index] for index in used]
    starts = np.cumsum([0, *(max(each.n_levels, 1) for each in features)])
    columns = list(zip(features, X.T[used], strict=True))
    values = np.transpose(
        [np.ones(len(x)) if own.n_levels else own.factor(x)[:, 0] for own, x in columns]
    )
    places = (
        np.transpose([x if own.n_levels else np.zeros(len(x)) for own, x in columns]) + starts[:-1]
    )
    rows = len(used) * np.arange(len(X) + 1)
    factors = sparse.csr_array(
        (values.ravel(), places.ravel().astype(int), rows), (len(X), starts[-1])
    )
    squares = factors.power(2)
    pulls = factors.T @ (factors * (precision * residuals)[:, None])
    informations = sparse.csr_array(squares.T @ (squares * precision[:, None]))
    informations.eliminate_zeros()
    by_column = sparse.csr_array((np.ones(starts[-1]), np.arange(starts[-1]), starts))
    chi_squared, freedom = (
        (by_column @ each @ by_column.T).toarray()
        for each in (pulls.power(2) * informations.power(-1), informations.sign())
    )
    first, second = np.triu_indices(len(used), 1)
    scores = ((chi_squared - freedom) / np.sqrt(freedom.clip(1)))[first, second]
    chosen, room = list[Block](), {False: min(_MOST_PAIRED, len(X) // 2), True: _MOST_SLOPES}
    for index in np.argsort(-scores, kind="stable"):
        block = Block(PRODUCT, (used[first[index]], used[second[index]]), True)
        if basis.width(block) <= room[is_own := basis.grouping in block.columns]:
            room[is_own] -= basis.width(block)
            chosen.append(block)
        if len(chosen) == MOST_PAIRS:
            break
    return chosen, len(scores)
