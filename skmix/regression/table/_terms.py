"""Which blocks to offer the evidence: every column's own, and the likeliest pairs."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._inputs._categories import Coding
from ..._numerics._blocks import thinned
from ..._typing import Array
from ._basis import BENDS, LEVEL, LINE, MISSING, PRODUCT, Basis, Block
from ._features import AVERAGED_ROWS, Feature

MAX_SHARED = 2_000  # Coefficients, beside those of the column with the most levels.
MAX_OWN = 20  # For each level of that column.
MOST_PAIRS = 30
_SAME = 0.999  # A correlation.
_MOST_PAIRED, _MOST_SLOPES = 200, 4  # Shared coefficients in the pairs found, and those of a group.
_FEWEST_BENDS, _MOST_BENDS, _BENDS_IN_ALL, _ROWS_PER_BEND = 6, 24, 400, 10
_MANY_LEVELS = 10  # From here on they are groups, enough to show how levels and slopes correlate.


class Request(NamedTuple):
    """The user's choices, by the columns' positions."""

    names: list[str]
    codings: list[Coding]
    linear: list[int]
    pairs: list[tuple[int, ...]] | None  # None to search for them.
    is_log: bool | None
    may_group: bool
    may_guard: bool  # Whether rows that are far out in X start with less weight.
    may_scatter: bool  # Whether the evidence may add a scatter to the stated errors.


def main_terms(X: Array, request: Request) -> Basis:
    n_numbers = sum(not coding.n_codes for coding in request.codings)
    most = min(len(X) // _ROWS_PER_BEND, _BENDS_IN_ALL // max(n_numbers, 1))
    most, features, blocks = min(max(most, _FEWEST_BENDS), _MOST_BENDS), [], [Block(LEVEL, ())]
    for index, (x, coding) in enumerate(zip(X.T, request.codings, strict=True)):
        if coding.n_codes:
            feature = Feature.of_codes(x, coding.n_codes)
            is_pooled = (feature.read(x) == feature.n_levels - 1).any()
            offered = {Block(PRODUCT, (index,), bool(is_pooled)): feature.scale > 0}
        else:
            feature = Feature.of_numbers(x, most, index in request.linear, coding.is_time)
            offered = {
                Block(LINE, (index,)): feature.scale > 0,
                Block(LINE, (index,), True, is_log=True): feature.skew > 0,
                Block(BENDS, (index,), True): len(feature.bend_means) > 0,
                Block(MISSING, (index,)): 0 < np.isnan(feature.read(x)).sum() < len(x),
            }
        features.append(feature)
        blocks += [block for block, is_offered in offered.items() if is_offered]
    repeated = _repeated_bends(features, X)
    blocks = [each for each in blocks if each not in repeated]
    pairs = [pair for pair in request.pairs or [] if all(features[each].scale for each in pair)]
    paired = {(column,) for pair in pairs for column in pair}
    blocks = [
        each._replace(is_optional=False)
        if each.kind == PRODUCT and each.columns in paired
        else each
        for each in blocks
    ]
    sizes = [each.n_levels * each.scale for each in features]
    grouping = int(np.argmax(sizes)) if max(sizes) >= _MANY_LEVELS else -1
    basis = Basis(features, blocks + [Block(PRODUCT, pair) for pair in pairs], grouping)
    _require_room(basis if request.may_group else basis._replace(grouping=-1), request)
    return basis


def _repeated_bends(features: list[Feature], X: Array) -> list[Block]:
    """Return the bends of a column that another with more values all but repeats.

    Both together would fit fine detail by huge terms that cancel, as long as the columns agree.
    """
    X, bent = thinned(X, AVERAGED_ROWS), [at for at, each in enumerate(features) if len(each.knots)]
    bent.sort(key=lambda at: -len(np.unique(X[:, at])))
    lines = np.array([features[at].factor(X[:, at])[:, 0] for at in bent]).reshape(-1, len(X))
    with np.errstate(invalid="ignore"):
        is_same = (
            np.abs(np.atleast_2d(np.corrcoef(lines))) > _SAME if len(bent) > 1 else np.zeros((1, 1))
        )
    return [
        Block(BENDS, (bent[at],), True) for at in np.flatnonzero(np.tril(is_same, -1).any(axis=1))
    ]


def _require_room(basis: Basis, request: Request) -> None:
    may_group = request.may_group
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
            f"interactions give each level of {request.names[basis.grouping]!r} {n_own:,} "
            f"coefficients, over the limit of {MAX_OWN}. Name fewer pairs with that column."
        )


def likeliest_pairs(
    basis: Basis, X: Array, precision: Array, residuals: Array
) -> tuple[list[Block], int]:
    """Rank the pairs by a score test. Return the first few, and how many there are."""
    own = [each for each in basis.blocks if each.kind in (LINE, PRODUCT) and not each.is_optional]
    used = [each.columns[0] for each in own if basis.width(each) <= _MOST_PAIRED]
    if not (shared := [column for column in used if column != basis.grouping]):
        return [], 0
    parts = [basis.features[column].factor(X[:, column]) for column in shared]
    factors, starts = np.hstack(parts), np.cumsum([0, *(each.shape[1] for each in parts[:-1])])
    weighted = factors * (precision * residuals)[:, None], factors**2 * precision[:, None]
    pulls, informations = factors.T @ weighted[0], factors.T**2 @ weighted[1]
    columns, rows = shared, starts
    if basis.grouping in used:
        groups = X[:, basis.grouping].astype(int)
        by_group = sparse.csc_array((np.ones(len(X)), groups, np.arange(len(X) + 1)))
        pulls = np.vstack([pulls, by_group @ weighted[0]])
        informations = np.vstack([informations, by_group @ weighted[1]])
        columns, rows = [*shared, basis.grouping], np.append(starts, factors.shape[1])
    chi_squared, freedom = (
        np.add.reduceat(np.add.reduceat(each, rows), starts, axis=1)
        for each in (
            pulls**2 / np.where(informations, informations, np.inf),
            1.0 * (informations > 0),
        )
    )
    first, second = np.tril_indices(len(columns), -1)
    scores = ((chi_squared - freedom) / np.sqrt(freedom.clip(1)))[first, second]
    chosen, room = list[Block](), {False: min(_MOST_PAIRED, len(X) // 2), True: _MOST_SLOPES}
    for index in np.argsort(-scores, kind="stable"):
        if len(chosen) == MOST_PAIRS:
            break
        pair = sorted([columns[first[index]], columns[second[index]]])
        block = Block(PRODUCT, tuple(pair), True)
        if basis.width(block) <= room[is_own := basis.grouping in pair]:
            room[is_own] -= basis.width(block)
            chosen.append(block)
    return chosen, len(scores)
