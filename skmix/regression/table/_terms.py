"""The columns that a table offers the relation, and the blocks that every fit starts from."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._inputs._categories import Coding
from ..._numerics._blocks import thinned
from ..._typing import Array
from ._basis import BENDS, LEVEL, LINE, MISSING, PRODUCT, SURFACE, Basis, BasisBlock
from ._derived import HOUR, N_STEPS, PERIODS, Derived
from ._features import AVERAGED_ROWS, Feature

MAX_SHARED = 2_000  # Coefficients, beside those of the column with the most levels.
MAX_OWN = 20  # The most coefficients for each level of that column.
# The most coefficients in the pairs that are found: shared ones, and those of each group. Two
# categories that need more are taken as groups.
MOST_PAIRED = 200
MOST_SLOPES = 4
_SAME = 0.999  # Two columns with this correlation are repeats.
# The limits on a column's cosines at the start. It gains more where the residuals show them.
_FEWEST_BENDS = 6
_MOST_BENDS = 12
_BENDS_IN_ALL = 400
_ROWS_PER_BEND = 10
# A surface's highest frequency, which resolves a hill a tenth as wide as the data.
_FINEST_SURFACE = 13
# With this many levels a category is a grouping, whose levels and slopes may correlate.
_MANY_LEVELS = 10
_LEAST_TURNS = 1.5  # With fewer, a cycle cannot be told from a bend.
# The most groupings that are looked for. Each is a column to hold for every row.
_MOST_GROUPINGS = 12


class TermRequest(NamedTuple):
    """The user's choices, by the columns' positions."""

    names: list[str]
    codings: list[Coding]
    linear: list[int]
    pairs: list[tuple[int, ...]] | None  # None to search for them.
    scale: str | None  # What the terms add up to, or None to choose it.
    bounds: tuple[float, float] | None  # Of y, if they were given.
    may_group: bool
    may_guard: bool  # Whether rows that are far out in X start with less weight.
    may_scatter: bool  # Whether the evidence may add a scatter to the stated errors.


class _Columns:
    """The features so far, and each one's values as ``Basis.read`` would give them."""

    def __init__(self) -> None:
        self.features, self.read, self.derived = list[Feature](), list[Array](), list[Derived]()

    def add(self, feature: Feature, x: Array, derived: Derived | None = None) -> int:
        self.features.append(feature)
        self.read.append(feature.read(x).astype(float))
        if derived is not None:
            self.derived.append(derived)
        return len(self.features) - 1

    def add_groups(self, columns: tuple[int, ...]) -> int:
        derived, codes = Derived.of_groups(columns, self.read)
        return self.add(Feature.of_codes(codes, len(derived.keys) + 1), codes, derived)


def main_terms(X: Array, request: TermRequest) -> tuple[Basis, Array]:
    """Return the first basis, and the rows as it reads them."""
    columns = _Columns()
    for index, (x, coding) in enumerate(zip(X.T, request.codings, strict=True)):
        if coding.n_codes:
            columns.add(Feature.of_codes(x, coding.n_codes), x)
        else:
            columns.add(Feature.of_numbers(x, index in request.linear, coding.is_time), x)
    blocks = [BasisBlock(LEVEL, ()), *_own_blocks(columns, len(X))]
    for index, coding in enumerate(request.codings):
        if coding.is_time and index not in request.linear:
            blocks += _add_cycles(columns, index, coding)
    basis = Basis(columns.features, blocks, -1, columns.derived)  # These lists go on growing.
    basis = _add_named_pairs(columns, with_grouping(basis), request.pairs or [])
    _add_groupings(columns, basis, request.pairs is None)
    _require_room(basis if request.may_group else basis._replace(grouping=-1), request)
    return basis, np.array(columns.read).T


def with_grouping(basis: Basis) -> Basis:
    """Choose the column whose levels are solved for one by one: that which has most."""
    levels = [each.columns for each in basis.blocks if each.kind == PRODUCT]
    sizes = {each[0]: basis.features[each[0]].n_levels for each in levels if len(each) == 1}
    largest = max(sizes, key=sizes.__getitem__, default=-1)
    return basis._replace(grouping=largest if sizes.get(largest, 0) >= _MANY_LEVELS else -1)


def surface(columns: tuple[int, ...], n_rows: int) -> BasisBlock:
    """Return the block of a smooth surface in two columns.

    A quarter of a disc holds its waves, so they number about the square of its size.
    """
    size = np.clip(np.sqrt(n_rows / 3), 3, _FINEST_SURFACE)
    return BasisBlock(SURFACE, columns, True, size=int(size))


def _own_blocks(columns: _Columns, n_rows: int) -> list[BasisBlock]:
    bent, blocks = _columns_to_bend(columns), []
    size = min(n_rows // _ROWS_PER_BEND, _BENDS_IN_ALL // max(len(bent), 1))
    size = min(max(size, _FEWEST_BENDS), _MOST_BENDS)
    for index, (feature, x) in enumerate(zip(columns.features, columns.read, strict=True)):
        if feature.n_levels:
            is_pooled = (x == feature.n_levels - 1).any()
            offered = {BasisBlock(PRODUCT, (index,), bool(is_pooled)): feature.scale > 0}
        else:
            offered = {
                BasisBlock(LINE, (index,)): feature.scale > 0,
                BasisBlock(LINE, (index,), True, is_log=True): feature.skew > 0,
                BasisBlock(BENDS, (index,), True, size=size): index in bent,
                BasisBlock(MISSING, (index,)): 0 < np.isnan(x).sum() < len(x),
            }
        blocks += [block for block, is_offered in offered.items() if is_offered]
    return blocks


def _columns_to_bend(columns: _Columns) -> list[int]:
    """Return the columns that may bend, less near repeats of one with more values.

    Both together would fit fine detail by huge terms that cancel, as long as the columns agree.
    """
    read = [thinned(each, AVERAGED_ROWS) for each in columns.read]
    bent = [index for index, each in enumerate(columns.features) if len(each.knots)]
    if len(bent) < 2:
        return bent
    bent.sort(key=lambda index: -len(np.unique(read[index])))
    lines = [columns.features[index].factor(read[index])[:, 0] for index in bent]
    with np.errstate(invalid="ignore"):
        is_repeat = np.tril(np.abs(np.corrcoef(lines)) > _SAME, -1).any(axis=1)
    for place in np.flatnonzero(is_repeat):
        columns.features[bent[place]] = columns.features[bent[place]].straightened()
    return [bent[place] for place in np.flatnonzero(~is_repeat)]


def _add_cycles(columns: _Columns, index: int, coding: Coding) -> list[BasisBlock]:
    """Add the cycles of a date that the rows go round, and return their blocks."""
    date, blocks = columns.features[index], []
    for kind, period in PERIODS.items():
        if not date.scale or np.ptp(date.ends) < _LEAST_TURNS * period:
            continue
        derived = Derived(kind, (index,), coding.zone)
        x = derived.values(columns.read)
        feature = (
            Feature.of_codes(x, N_STEPS[kind] + 1) if kind in N_STEPS else Feature.of_phases(x)
        )
        if feature.scale:
            column = columns.add(feature, x, derived)
            if kind != HOUR:  # The time of day stands for the hour, except in pairs.
                blocks.append(BasisBlock(PRODUCT if feature.n_levels else BENDS, (column,), True))
    return blocks


def _is_wide(basis: Basis, pair: tuple[int, ...]) -> bool:
    """Tell whether two categories have too many combinations for a product."""
    room = MOST_SLOPES if basis.grouping in pair else MOST_PAIRED
    are_categories = all(basis.features[each].n_levels for each in pair)
    return are_categories and basis.width(BasisBlock(PRODUCT, pair)) > room


def _add_named_pairs(columns: _Columns, basis: Basis, pairs: list[tuple[int, ...]]) -> Basis:
    pairs = [pair for pair in pairs if all(basis.features[each].scale for each in pair)]
    required = [BasisBlock(PRODUCT, (column,), True) for pair in pairs for column in pair]
    blocks = [
        each._replace(is_optional=False) if each in required else each for each in basis.blocks
    ]
    for pair in pairs:
        term = (columns.add_groups(pair),) if _is_wide(basis, pair) else pair
        if columns.features[term[0]].scale:  # Groups in which no rows repeat have none.
            blocks.append(BasisBlock(PRODUCT, term))
        if all(len(basis.features[each].knots) for each in pair):
            blocks.append(surface(pair, len(columns.read[0])))
    return with_grouping(basis._replace(blocks=blocks))


def _add_groupings(columns: _Columns, basis: Basis, may_pair: bool) -> None:
    """Add groups that have no block yet: a number's repeated values, and pairs of such columns."""
    features, n_rows = list(columns.features), len(columns.read[0])
    counts = {
        index: feature.n_levels or len(np.unique(columns.read[index]))
        for index, feature in enumerate(features)
        if feature.scale and not (feature.is_linear or feature.is_cycle)
    }
    counts = {index: count for index, count in counts.items() if 2 * count <= n_rows}
    found: list[tuple[int, ...]] = [
        (each,) for each in counts if not features[each].n_levels and counts[each] >= _MANY_LEVELS
    ]
    for pair in combinations(counts, 2) if may_pair else ():
        is_product = all(features[each].n_levels or counts[each] == 2 for each in pair)
        if _is_wide(basis, pair) or not is_product or max(pair) >= basis.n_given:
            found.append(pair)

    def rank(each: tuple[int, ...]) -> tuple[int, int]:
        """Categories come first, and then the columns with the most values."""
        return sum(not features[at].n_levels for at in each), -sum(counts[at] for at in each)

    for each in sorted(found, key=rank)[:_MOST_GROUPINGS]:
        columns.add_groups(each)


def count_coefficients(basis: Basis) -> tuple[int, int]:
    """Return how many are shared, and how many each group has."""
    own = sum(basis.width(each) for each in basis.blocks if basis.grouping in each.columns)
    return sum(map(basis.width, basis.blocks)) - own, own


def _require_room(basis: Basis, request: TermRequest) -> None:
    may_group, (n_shared, n_own) = request.may_group, count_coefficients(basis)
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
