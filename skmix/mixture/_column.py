"""One variable's values, sorted and merged, and its robust scale."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..inference._compile import kernel
from ..inference._robust import MAD_TO_STD, weighted_median
from ._sorting import sort_values

VALUE, WEIGHT, SPREAD, ERROR = range(4)
_MOST_ALWAYS_MERGED = 100_000


class Column(NamedTuple):
    """Ascending values. A value may stand for a bin of rows, with their variance as its spread."""

    values: Array
    weights: Array | None = None  # None if all are 1.
    spreads: Array | None = None
    error_variances: Array | None = None

    @property
    def total_weight(self) -> float:
        return float(len(self.values) if self.weights is None else self.weights.sum())

    def points(self, index: slice | Array = slice(None)) -> Array:
        """Pack rows for the kernels, in shape (4, n_points)."""
        values = self.values[index]
        packed = np.empty((4, len(values)))
        for row, field in enumerate(self):
            packed[row] = float(row == WEIGHT) if field is None else field[index]
        return packed


def sort_column(values: Array, weights: Array | None = None, errors: Array | None = None) -> Column:
    """Sort into a new array and merge equal rows, so that their order and repeats are moot."""
    if weights is None and errors is None:
        values = sort_values(values)
        is_new = values[1:] != values[:-1]
        n_ties = len(is_new) - np.count_nonzero(is_new)
        # A few ties among very many rows are not worth an array of weights.
        if n_ties <= len(values) // 2 * (len(values) > _MOST_ALWAYS_MERGED):
            return Column(values)
        first = np.flatnonzero(np.append(True, is_new))
        return Column(values[first], np.diff(first, append=len(values)).astype(float))
    weights = np.ones(len(values)) if weights is None else weights
    order = np.argsort(values) if errors is None else np.lexsort([errors, values])
    order = order[weights[order] > 0]
    values, is_new = values[order], np.ones(len(order), dtype=bool)
    is_new[1:] = values[1:] != values[:-1]
    if errors is not None:
        is_new[1:] |= np.diff(errors[order]) != 0
    first = np.flatnonzero(is_new)
    merged = np.add.reduceat(weights[order], first) if len(first) else np.empty(0)
    # Until it is standardised the last field holds the errors, whose squares could overflow.
    return Column(values[first], merged, None, None if errors is None else errors[order[first]])


def count_distinct(values: Array) -> int:
    return min(len(values), 1) + int(np.count_nonzero(values[1:] != values[:-1]))


def _quantiles(column: Column, levels: Array) -> Array:
    if column.weights is None:
        return column.values[np.maximum(np.ceil(levels * len(column.values)).astype(int) - 1, 0)]
    cumulative = np.cumsum(column.weights)
    return column.values[np.searchsorted(cumulative, levels * cumulative[-1])]


def standardise(column: Column) -> tuple[Column, float, float]:
    """Return the column about its median in robust standard deviations, and these two.

    The values are overwritten. Spreads and errors come in as standard deviations.
    """
    values, weights, spreads, errors = column
    some = values
    if len(values) > 4096:
        some, weights = _quantiles(column, (np.arange(4096) + 0.5) / 4096), None
    # A stable sort is quick on values that are already in one or two runs.
    center = float(weighted_median(some, weights, "stable"))
    deviations = np.abs(some - center)
    scale = MAD_TO_STD * float(weighted_median(deviations, weights, "stable"))
    if scale == 0:
        steps = deviations[deviations > 0]
        scale = float(np.median(steps) if len(steps) else np.ptp(values)) or abs(center) or 1.0
    values -= center
    values /= scale
    if max(-values[0], values[-1]) > 1e60:
        raise ValueError(
            f"X has a value over 1e60 times as far from its median ({center:g}) as a typical one, "
            "which is beyond floating point. Mask or drop such fill values."
        )
    squares = [None if each is None else (each / scale) ** 2 for each in (spreads, errors)]
    return Column(values, column.weights, *squares), center, scale


def local_width(column: Column) -> float:
    """Return a typical group's width, from the spans of tenths of the rows.

    Gaps between groups do not count. One normal gives half its standard deviation.
    """
    count = min(len(column.values) - 1, 20)
    marks = _quantiles(column, np.arange(count + 1) / max(count, 1))
    lag = 2 if count == 20 else 1
    spans = np.sort(marks[lag:] - marks[:-lag])
    spans = spans[spans > 0]
    return float(spans[(len(spans) - 1) // 2] * count / lag / 6.3) if len(spans) else 1e-6


def measure_resolution(column: Column, n_components: int) -> tuple[float, float]:
    """Return the smallest gap between values, and the step to which they seem rounded.

    For values that are not rounded, the step is the mean gap where they are densest.
    """
    values = column.values
    n_distinct = count_distinct(values)
    window = min(max(n_distinct // (4 * n_components), 1), 5)
    smallest, step = _smallest_gaps(values, window)
    if smallest == np.inf:
        return 1e-6, 1e-6
    if n_distinct <= n_components or (column.spreads is not None and column.spreads.any()):
        return 1e-3 * smallest, 1e-3 * smallest  # Point masses, or bins and not a grid.
    if column.weights is not None:
        # A few values off the grid, imputed ones say, do not make it finer.
        is_tied = column.weights > 1.5 * column.weights.min()
        if is_tied.sum() > 3 and column.weights[is_tied].sum() > 0.9 * column.total_weight:
            gaps = np.diff(np.unique(values[is_tied]))
            if len(gaps) > 2 and np.mean(gaps < 1.01 * gaps.min()) > 0.5:
                step = max(step, gaps.min())
    return smallest, min(step, values[-1] - values[0])


@kernel
def _smallest_gaps(values: Array, window: int) -> tuple[float, float]:
    recent = np.empty(8)  # The last distinct values, in a ring.
    recent[0], seen = values[0], 0
    smallest, densest = np.inf, np.inf
    for value in values:
        gap = value - recent[seen & 7]
        if gap > 1e-12 * max(abs(value), 1.0):  # Anything less is rounding in the arithmetic.
            seen += 1
            recent[seen & 7] = value
            smallest = min(smallest, gap)
            if seen >= window:
                densest = min(densest, value - recent[(seen - window) & 7])
    return smallest, densest / window
