"""Where values lie that belong to no component: a coarse histogram with heavy tails.

One cell is twice as wide as the components' span, so it cannot imitate a group. The others grow
with their distance from it.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array
from ..data._column import VALUE, WEIGHT, bulk_ends
from ..data._limits import HIGH, LOW
from ..data._preparation import ColumnData
from ..data._scaling import FURTHEST, MEAN, VARIANCE, ColumnScaling

_LARGEST = 4e307  # The difference of two edges stays finite.
# The ratio of one edge to the last. Narrower cells would take a small far group for outliers.
_GROWTH = 4.0
_NARROWEST = 1.5  # A cell's least width in spans, for the same reason.
_PAST_OUTERMOST = 1.01  # An edge lies this factor beyond the outermost value.
_SPAN_STDS = 3.5  # The components span this many standard deviations to either side.
_BULK_STDS = 1.28  # A normal group's outer deciles.


class OutlierDensity(NamedTuple):
    edges: Array
    masses: Array  # Of the cells. They sum to 1.

    @classmethod
    def around(cls, low: float, high: float, data: ColumnData) -> Self:
        """Return what is assumed before any outlier is seen: tails like a Cauchy distribution's."""
        middle, span = (low + high) / 2, high - low
        count = max(math.ceil(math.log(FURTHEST / span, _GROWTH)), 0) + 2
        left, right = (
            _with_edge(_GROWTH ** np.arange(count), reach / span)
            for reach in (middle - data.extent[0], data.extent[1] - middle)
        )
        edges = middle + span * np.concatenate([-left[::-1], right])
        # Of each side's half, the share beyond a reach of r spans is 1 / 2r.
        inner = 1 - (1 / left[0] + 1 / right[0]) / 4
        masses = np.r_[-np.diff(1 / left)[::-1] / 4, inner, -np.diff(1 / right) / 4]
        return cls(edges, masses).within(*data.window)

    def within(self, low: float, high: float) -> Self:
        """Cut the cells to a range."""
        edges = np.clip(self.edges, low, high)
        kept = edges[1:] > edges[:-1]
        masses = self.masses[kept] * (np.diff(edges)[kept] / np.diff(self.edges)[kept])
        return type(self)(np.unique(edges), masses / masses.sum())

    def in_user_units(self, scaling: ColumnScaling) -> Self:
        with np.errstate(over="ignore"):
            edges = np.clip(scaling.center + scaling.scale * self.edges, -_LARGEST, _LARGEST)
        return self._replace(edges=edges).within(-_LARGEST, _LARGEST)

    def updated(self, counts: Array) -> Self:
        """Add the rows seen in each cell. What was assumed counts as one row."""
        masses = self.masses + counts
        return self._replace(masses=masses / masses.sum())

    def cells(self, values: Array) -> Array:
        inner = self.edges[1:-1]  # A block of sorted values spans few of them.
        first, last = inner.searchsorted([values.min(initial=np.inf), values.max(initial=-np.inf)])
        return first + inner[first:last].searchsorted(values)

    def overlaps(self, ranges: Array) -> Array:
        """Return the mass that each range has in each cell, in shape (n_ranges, n_cells)."""
        ends = np.clip(self.edges, ranges[LOW, :, None], ranges[HIGH, :, None])
        return np.diff(ends) / np.diff(self.edges) * self.masses

    def log_densities(self, points: Array, ranges: Array) -> Array:
        """Return the log-density of each point, and then the log-probability of each range."""
        heights = np.log(self.masses) - np.log(np.diff(self.edges))
        logs = heights[self.cells(points[VALUE])]
        if not ranges.size:
            return logs
        # Each from its own end, so that a far tail's mass is not lost in rounding.
        below = np.interp(ranges[[LOW, HIGH]], self.edges, np.append(0, self.masses.cumsum()))
        above = np.append(self.masses[::-1].cumsum()[::-1], 0)
        above = np.interp(ranges[[HIGH, LOW]], self.edges, above)
        inner, outer = np.where(below.sum(axis=0) < 1, below, above)
        return np.append(logs, np.log(np.maximum(outer - inner, 1e-300)))

    def quantiles(self, levels: Array) -> Array:
        return np.interp(levels, np.append(0, self.masses.cumsum()), self.edges)


def _with_edge(reaches: Array, outermost: float) -> Array:
    """End a cell just past the outermost values, since outliers often stop short of its end."""
    outermost *= _PAST_OUTERMOST
    if outermost <= reaches[0]:
        return reaches
    is_kept = (reaches < outermost - _NARROWEST) | (reaches > outermost + _NARROWEST)
    return np.sort(np.append(reaches[is_kept], outermost))


def span_of(components: Array) -> tuple[float, float]:
    reaches = _SPAN_STDS * np.sqrt(components[VARIANCE])
    return (components[MEAN] - reaches).min(), (components[MEAN] + reaches).max()


def bulk_span(data: ColumnData) -> tuple[float, float]:
    """Guess where the components lie."""
    low, high = bulk_ends(data.column)
    reach = _SPAN_STDS * max((high - low) / (2 * _BULK_STDS), data.resolution.step)
    return (low + high) / 2 - reach, (low + high) / 2 + reach


def first_outliers(data: ColumnData) -> OutlierDensity:
    """Take every value outside the middle cell for an outlier, and as many more inside it."""
    low, high = bulk_span(data)
    assumed, points = OutlierDensity.around(low, high, data), data.search.points
    counts = np.bincount(assumed.cells(points[VALUE]), points[WEIGHT], len(assumed.masses))
    middle = assumed.cells(np.array((low + high) / 2))
    counts[middle] = counts.sum() - counts[middle]
    return assumed.updated(counts)
