"""Censored values and truncation, as the ranges that the kernels take.

A censored row is a range whose probability counts for the likelihood. The window of a truncated
sample is one whose probability counts against it, so it has minus the weight of the rows.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._inputs._containers import read_values
from ..._typing import Array
from ._column import ERROR, POINT_ROWS, SPREAD, VALUE, WEIGHT, Column
from ._compression import bin_moments, refine_edges

# A range has its ends where a point has its value and spread.
LOW = VALUE
HIGH = SPREAD
NO_RANGES = np.empty((len(POINT_ROWS), 0))
BELOW, ABOVE = SIDES = -1, 1  # Where the truth lies, as ``censored`` codes it.
_MOST_UNBINNED = 16  # More limits than this are binned, as each costs as much as twenty points.
_SEARCH_BINS = 8  # A range's probability varies slowly with its end.
_LEAST_MASS = 1e-200  # Outliers can fill a window that no component reaches.


class Window(NamedTuple):
    """Values outside it were never recorded."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def is_cut(self) -> bool:
        return self.low > -math.inf or self.high < math.inf

    def excludes(self, values: Array, sides: Array | None = None) -> Array:
        """Tell the values outside the window, and the limits that leave none of it."""
        is_outside = (values < self.low) | (values > self.high)
        if sides is None:
            return is_outside
        is_empty = np.where(sides == BELOW, values <= self.low, values >= self.high)
        return np.where(sides == 0, is_outside, is_empty)

    def masses(self, means: Array, stds: Array) -> Array:
        """Return the share of each normal distribution that lies inside."""
        low, high = ((end - means) / stds for end in self)
        side = np.where(low > 0, -1, 1)  # From the nearer tail, for precision.
        return np.maximum(np.abs(special.ndtr(side * high) - special.ndtr(side * low)), _LEAST_MASS)

    def beyond(self, points: Array, sides: Array | int) -> Array:
        """Return the ranges from these limits to the window's ends."""
        ranges, limits = np.array(points, order="C"), np.clip(points[VALUE], self.low, self.high)
        ranges[LOW] = np.where(sides == BELOW, self.low, limits)
        ranges[HIGH] = np.where(sides == BELOW, limits, self.high)
        return ranges

    def whole(self, rows: Array) -> Array:
        """Return the window as a range for each of these points or ranges."""
        ranges = rows.copy()
        ranges[LOW], ranges[HIGH], ranges[WEIGHT] = self.low, self.high, -rows[WEIGHT]
        return ranges

    def merged(self, rows: Array) -> Array:
        """Do as ``whole``, with one range for all rows of the same error."""
        if not rows[ERROR].any():
            return self.whole(rows.sum(axis=1, keepdims=True))
        errors, owners = np.unique(rows[ERROR], return_inverse=True)
        ranges = np.zeros((len(POINT_ROWS), len(errors)))
        ranges[ERROR], ranges[WEIGHT] = errors, np.bincount(owners, rows[WEIGHT])
        return self.whole(ranges)


class Limits(NamedTuple):
    """The censored rows of one side."""

    side: int
    column: Column

    @property
    def can_be_binned(self) -> bool:
        return len(self.column.values) > _MOST_UNBINNED and self.column.errors is None

    def search_points(self) -> Array:
        """Return a few points (4, n) that stand for the limits in the restarts."""
        if not self.can_be_binned:
            return self.column.points()
        count = len(self.column.values)
        edges = np.unique([1, count - 1, *np.arange(_SEARCH_BINS + 1) * count // _SEARCH_BINS])
        return bin_moments(self.column, edges).as_spread_points()

    def final_points(self, fits: list[Array], per_std: int) -> Array:
        """Return points (4, n) that stand for the limits near the components of ``fits``."""
        if not self.can_be_binned:
            return self.column.points()
        ends = np.array([0, len(self.column.values)])
        edges = refine_edges(self.column, ends, fits, per_std)
        return bin_moments(self.column, edges).as_point_pairs()


class EndPile(NamedTuple):
    """Rows that share a column's lowest or highest value, as if a detector had saturated."""

    side: int
    limit: float  # Between it and the other rows.
    end: float  # Its outermost value.


def read_windows(truncation: Any, units: Sequence[str | None]) -> list[Window]:
    """Return each column's window, in its unit."""
    if truncation is None:
        return [Window()] * len(units)
    try:
        low, high = [truncation] if isinstance(truncation, str | dict | set) else truncation
    except (TypeError, ValueError):
        raise ValueError(
            f"truncation={truncation!r} is not a pair. Pass (low, high), with None for an end "
            "that is not cut."
        ) from None
    ends = _read_end(low, -math.inf, units), _read_end(high, math.inf, units)
    windows = list(map(Window, *ends))
    if not all(window.low < window.high for window in windows):
        raise ValueError(
            f"truncation={truncation!r} leaves no room for values. Pass (low, high) with low "
            "under high, and None for an end that is not cut."
        )
    return windows


def _read_end(given: Any, default: float, units: Sequence[str | None]) -> list[float]:
    is_each = isinstance(given, list | tuple) or np.ndim(given) > 0
    if is_each and len(given) != len(units):
        raise ValueError(
            f"truncation has an end with {len(given)} values, but X has {len(units)} column(s). "
            "Pass (low, high), each as one number or as one for each column."
        )
    ends = []
    for end, unit in zip(given if is_each else [given] * len(units), units, strict=True):
        number = np.array(default) if end is None else read_values("truncation", end, [unit]).data
        if number.ndim:
            raise ValueError("truncation is nested too deeply. Pass (low, high).")
        ends.append(float(number))
    return ends
