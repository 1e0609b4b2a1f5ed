"""A standardised column, and the rows that stand for it at each stage of a fit."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from ..._numerics._blocks import spread_indices
from ..._typing import Array
from ._column import ERROR, SPREAD, VALUE, WEIGHT, Column, count_distinct
from ._compression import Bins, bin_moments, coarse_edges, refine_edges
from ._fills import find_fills
from ._grid import Resolution, cell_spreads, heap_spreads, measure_resolution
from ._limits import NO_RANGES, EndPile, Limits, Window
from ._options import Specification
from ._scaling import ColumnScaling, measure_scaling
from ._stream import Sketch, add_to_sketch

_MOST_UNBINNED = 1_024  # Binning fewer values would save less than it costs.
# Rows with different errors cannot share a bin. If they are many, the restarts run on an even
# spread of them, and on the outermost ones, where a far group would be.
_MOST_WITH_ERRORS = 4_096
_SPREAD_ROWS = 2_000
_OUTERMOST = 50
# The final bins in a standard deviation. Many rows get finer ones, since the error grows with them.
_COARSE = 2
_FINE = 6
MANY_ROWS = 20_000
_REFINEMENT = 4  # Each further effort multiplies the bins by this.
_VALUES_PER_EDGE = 100  # With fewer values, bins gain nothing.
EXACT_EFFORT = 3  # At this effort, every row is used as it is.
_BLOCK_POINTS = 16_384  # A block's terms stay in the cache, and its calls cost little.
_NO_FILLS = Column(np.empty(0))


class Readings(NamedTuple):
    """All of a column's rows."""

    measured: Column
    limits: tuple[Limits, ...] = ()

    def copy(self) -> "Readings":
        """Return readings that stay as they are when ``prepare`` overwrites these."""

        def copied(column: Column) -> Column:
            return column._replace(values=column.values.copy())

        limits = tuple(Limits(each.side, copied(each.column)) for each in self.limits)
        return Readings(copied(self.measured), limits)


class Points(NamedTuple):
    """What a likelihood is taken over."""

    points: Array
    ranges: Array = NO_RANGES
    is_exact: bool = True
    bins: Bins | None = None  # What the points stand for, if they are compressed.


class ColumnData(NamedTuple):
    column: Column  # The measured values, without fill values.
    limits: tuple[Limits, ...]
    window: Window
    scaling: ColumnScaling
    extent: Array  # The lowest and highest value, from which the priors take their scale.
    resolution: Resolution
    fills: Column  # In the user's units.
    off_grid: Column | None  # On an uneven grid: the column before its cells spread it.
    search: Points
    piles: tuple[EndPile, ...] = ()  # Those of the limits that the user gave as measured values.

    @property
    def total_weight(self) -> float:
        return self.column.total_weight + sum(each.column.total_weight for each in self.limits)

    def rows(self, points: Array, limits: list[Array], **about: Any) -> Points:
        """Put points together with ``limits``, which are points that stand for each side's."""
        pairs = zip(limits, self.limits, strict=False)
        ranges = [self.window.beyond(own, each.side) for own, each in pairs]
        if self.window.is_cut:
            ranges.append(self.window.merged(np.hstack([points, *ranges])))
        return Points(points, np.hstack(ranges) if ranges else NO_RANGES, **about)

    def final_rows(self, fits: list[Array], effort: int, cuts: Array | None = None) -> Points:
        """Return rows that suit ``fits``. No bin spans one of ``cuts``."""
        if effort >= EXACT_EFFORT:
            return self.rows(self.column.points(), [each.column.points() for each in self.limits])
        per_std = (_COARSE if self.total_weight < MANY_ROWS else _FINE) * _REFINEMENT**effort
        limits = [each.final_points(fits, per_std // _COARSE) for each in self.limits]
        if self.search.bins is None or len(self.column.values) < _VALUES_PER_EDGE * per_std:
            is_exact = not any(each.can_be_binned for each in self.limits)
            return self.rows(self.column.points(), limits, is_exact=is_exact)
        edges = refine_edges(self.column, self.search.bins.edges, fits, per_std)
        if cuts is not None:
            edges = np.union1d(edges, np.searchsorted(self.column.values, cuts))
        bins = bin_moments(self.column, edges)
        return self.rows(bins.as_point_pairs(), limits, is_exact=False, bins=bins)

    def stand_ins(self, final: Points, components: Array) -> tuple["ColumnData", "ColumnData"]:
        """Return few rows on which to fit models near these components, and rows to score them.

        No component can collapse on to the first, but their likelihood is only a lower bound.
        """

        def column(points: Array, like: Column) -> Column:
            points = points[:, points[VALUE].argsort(kind="stable")]
            errors = None if like.errors is None else np.sqrt(points[ERROR])
            return Column(points[VALUE], points[WEIGHT], np.sqrt(points[SPREAD]), errors)

        limits = tuple(
            Limits(each.side, column(each.final_points([components], _COARSE), each.column))
            for each in self.limits
        )
        points = final.bins.as_spread_points() if final.bins else self.search.points
        fitted, scored = (column(each, self.column) for each in (points, final.points))
        return self.on(fitted, limits), self.on(scored, limits)

    def on(self, column: Column, limits: tuple[Limits, ...]) -> "ColumnData":
        """Put in other standardised rows, which are searched as they are."""
        data = self._replace(column=column, limits=limits, off_grid=None)
        own = [each.column.points() for each in limits]
        return data._replace(search=data.rows(column.points(), own))

    def compressed(self) -> "ColumnData":
        """Return the data with few rows for the search."""
        points, bins = _search_points(self.column)
        is_exact = points.shape[1] == len(self.column.values) and not any(
            each.can_be_binned for each in self.limits
        )
        own = [each.search_points() for each in self.limits]
        return self._replace(search=self.rows(points, own, is_exact=is_exact, bins=bins))

    def blocks(self) -> Iterator[Points]:
        """Yield every row, some at a time."""
        none = self.column.points(slice(0))
        for start in range(0, len(self.column.values), _BLOCK_POINTS):
            yield self.rows(self.column.points(slice(start, start + _BLOCK_POINTS)), [])
        for index, each in enumerate(self.limits):
            for start in range(0, len(each.column.values), _BLOCK_POINTS):
                points = each.column.points(slice(start, start + _BLOCK_POINTS))
                yield self.rows(none, [none] * index + [points])

    def sketch(self, final: Points) -> Sketch | None:
        """Return what ``partial_fit`` needs to go on from here, if it can."""
        if self.column.errors is not None or self.limits:
            return None
        bins = final.bins or self.search.bins
        if bins and self.off_grid:
            bins = bin_moments(self.off_grid, bins.edges)
        points = bins.as_spread_points() if bins else (self.off_grid or self.column).points()
        scale = self.scaling.scale
        means, stds = self.scaling.center + scale * points[VALUE], scale * np.sqrt(points[SPREAD])
        return add_to_sketch(Sketch(means, points[WEIGHT].copy(), stds), self.fills)

    def in_user_likelihood(self, log_likelihood: Any) -> Any:
        return log_likelihood - self.column.total_weight * math.log(self.scaling.scale)


def prepare(readings: Readings, specification: Specification) -> ColumnData:
    """Standardise the readings, whose values are overwritten, and compress them for the search."""
    column, fills, extent = readings.measured, _NO_FILLS, readings.measured.values[[0, -1]]
    n_components = specification.fixed.shape[1]
    if specification.allow_outliers:
        found = find_fills(column, specification.known_means)
        if not len(found.fills.values) or count_distinct(found.rest.values) >= n_components:
            column, fills, extent = found.rest, found.fills, found.extent
    ends = np.concatenate([extent, *(each.column.values[[0, -1]] for each in readings.limits)])
    scaling = measure_scaling(column)
    column = scaling.standardise_column(column)
    limits = tuple(
        Limits(each.side, scaling.standardise_column(each.column)) for each in readings.limits
    )
    center, scale = scaling
    window = Window(*((end - center) / scale for end in specification.window))
    extent = (np.array([ends.min(), ends.max()]) - center) / scale
    resolution, off_grid = measure_resolution(column, n_components), None
    may_be_uneven = specification.guards_rounding and not resolution.is_even
    spreads = cell_spreads(column, resolution.step) if may_be_uneven else None
    if spreads is None and specification.guards_rounding:
        spreads = heap_spreads(column)
    if spreads is not None:
        column, off_grid = column._replace(spreads=spreads), column
    none = Points(column.points(slice(0)))
    data = ColumnData(column, limits, window, scaling, extent, resolution, fills, off_grid, none)
    return data.compressed()


def _search_points(column: Column) -> tuple[Array, Bins | None]:
    """Return the points for the restarts, and any bins that they stand for."""
    n_values = len(column.values)
    if n_values > _MOST_UNBINNED and column.errors is None:
        bins = bin_moments(column, coarse_edges(column))
        return bins.as_spread_points(), bins
    if n_values <= _MOST_WITH_ERRORS:
        return column.points(), None
    ends = np.arange(_OUTERMOST)
    chosen = np.unique([*spread_indices(n_values, _SPREAD_ROWS), *ends, *(n_values - 1 - ends)])
    points = column.points(chosen)
    points[WEIGHT] = np.add.reduceat(cast(Array, column.weights), chosen)  # Each stands for a run.
    return points, None
