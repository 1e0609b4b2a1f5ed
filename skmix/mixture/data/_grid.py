"""Rounding in a standardised column: even and uneven grids, and values heaped on round numbers.

One smallest width cannot serve a grid whose steps differ a hundredfold, as the logarithms of counts
do. So a value on a coarser step stands for rows spread evenly over its cell, and a component gains
nothing by sitting on it.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics._compile import kernel
from ..._numerics._robust import ARITHMETIC
from ..._typing import Array
from ._column import Column, count_distinct, weighted_quantiles

_MARKS = 20  # Spans run over two of these, a tenth of the rows.
_SPANS_PER_WIDTH = 6.3  # Makes the width of one normal half its standard deviation.
_UNRESOLVED = 1e-6  # Stands in for any length, in a column of one value.
_POINT_MASS = 1e-3  # The step of point masses, as a share of the smallest gap.
_LONGEST_WINDOW = 5  # The most gaps over which the densest place is averaged.
_WINDOWS_PER_COMPONENT = 4  # A component's distinct values fill at least this many windows.
_FEW_TIES = 3  # A grid has more tied values than this.
_TIED = 1.5  # A value counts as tied if it has this multiple of the least weight.
_NEARLY_ALL = 0.9  # The share of the rows that a grid's tied values hold.
_SAME_GAP = 1.01  # Most of its gaps are within this factor of the smallest.
_RING = 8  # A power of two beyond the longest window.

UNIFORM_VARIANCE = 1 / 12  # Of a cell of width 1.
_TIED_ROWS = 2
# The largest ratio of two neighbouring steps. It is 2.4 for square roots, and 3.7 for log(n + 0.1).
_LARGEST_RATIO = 4.0
_MANY_TIES = 6  # More rows than a bootstrap repeats.
_HARMFUL_GAIN = 3.0  # The log-likelihood that a component would gain by sitting on one value.
_STEPS_COVERED = 1.5  # The steps of the grid that a component of the smallest width covers.
_HEAP_SCORE = 3.0  # A heap's count exceeds both neighbours' by this many standard errors.
_FEWEST_HEAPS = 4  # Fewer could be groups.
_ON_HEAP = 0.01  # A conversion of units can move a heap by this share of the step between heaps.
# The least share of the other rows in the middle half between heaps. An even spread gives 0.5.
_LEAST_MIDWAY = 0.3


class Resolution(NamedTuple):
    smallest_gap: float
    step: float  # To which values seem rounded; or else the mean gap where they are densest.
    is_even: bool = False  # Whether nearly all rows lie on a grid of that step.


def local_width(column: Column) -> float:
    """Return a typical group's width, from the median span. Gaps between groups do not count."""
    count = min(len(column.values) - 1, _MARKS)
    marks = weighted_quantiles(column, np.arange(count + 1) / max(count, 1))
    lag = 2 if count == _MARKS else 1
    spans = np.sort(marks[lag:] - marks[:-lag])
    spans = spans[spans > 0]
    if not len(spans):
        return _UNRESOLVED
    return float(spans[(len(spans) - 1) // 2] * count / lag / _SPANS_PER_WIDTH)


def measure_resolution(column: Column, n_components: int) -> Resolution:
    values, weights, n_distinct = column.values, column.weights, count_distinct(column.values)
    window = min(max(n_distinct // (_WINDOWS_PER_COMPONENT * n_components), 1), _LONGEST_WINDOW)
    smallest, step = _smallest_gaps(values, window)
    if smallest == np.inf:
        return Resolution(_UNRESOLVED, _UNRESOLVED)
    if n_distinct <= n_components or (column.spreads is not None and column.spreads.any()):
        gap = _POINT_MASS * smallest  # Point masses, or bins that hide any grid.
        return Resolution(gap, gap, is_even=n_distinct <= n_components)
    is_even = False
    if weights is not None:  # A few values off the grid, imputed ones say, do not make it finer.
        is_tied = weights > _TIED * weights.min()
        if is_tied.sum() > _FEW_TIES and weights[is_tied].sum() > _NEARLY_ALL * column.total_weight:
            gaps = np.diff(np.unique(values[is_tied]))
            if len(gaps) >= _FEW_TIES and np.mean(gaps < _SAME_GAP * gaps.min()) > 0.5:
                step, is_even = max(step, gaps.min()), True
    return Resolution(smallest, min(step, values[-1] - values[0]), is_even)


@kernel
def _smallest_gaps(values: Array, window: int) -> tuple[float, float]:
    recent = np.empty(_RING)  # The last distinct values.
    recent[0], seen = values[0], 0
    smallest, densest = np.inf, np.inf
    for value in values:
        gap = value - recent[seen & (_RING - 1)]
        if gap > ARITHMETIC * max(abs(value), 1.0):
            seen += 1
            recent[seen & (_RING - 1)] = value
            smallest = min(smallest, gap)
            if seen >= window:
                densest = min(densest, value - recent[(seen - window) & (_RING - 1)])
    return smallest, densest / window


def cell_spreads(column: Column, step: float) -> Array | None:
    """Return each value's sd within its cell, beyond that of the finest ``step``, or None."""
    if column.weights is None or column.errors is not None or column.weights.max() < _MANY_TIES:
        return None
    is_new = np.diff(column.values, prepend=-np.inf) > ARITHMETIC * np.maximum(
        np.abs(column.values), 1
    )
    owners = is_new.cumsum() - 1
    is_single = True if column.spreads is None else column.spreads == 0  # A bin is no tie.
    weights = np.bincount(owners, column.weights * is_single)
    if len(weights) < 3:
        return None
    cells = _cell_widths(np.diff(column.values[is_new]), weights >= _TIED_ROWS)
    excess = np.maximum(cells / (_STEPS_COVERED * step), 1.0)
    gains = weights * (np.log(excess) - 1 + 1 / excess)
    if not np.any((gains > _HARMFUL_GAIN) & (weights >= _MANY_TIES)):
        return None
    spreads = np.sqrt(UNIFORM_VARIANCE * np.maximum(cells**2 - step**2, 0.0))[owners]
    return spreads if column.spreads is None else np.where(is_single, spreads, column.spreads)


def heap_spreads(column: Column) -> Array | None:
    """Return each value's sd if some of the rows were rounded more coarsely, or else None."""
    values, weights = column.values, column.weights
    if weights is None or column.errors is not None:
        return None
    beside = np.maximum(np.append(weights[1:], 0), np.append(0, weights[:-1]))
    heaps = values[weights - beside > _HEAP_SCORE * np.sqrt(weights + beside)]
    if len(heaps) < _FEWEST_HEAPS:
        return None
    gaps = np.diff(heaps)
    step, origin = np.quantile(gaps, 0.5, method="lower"), heaps[len(heaps) // 2]
    distances = np.abs(((values - origin) / step + 0.5) % 1 - 0.5)
    is_heaped = (distances < _ON_HEAP) & (weights > beside)
    is_regular = np.mean(np.abs(gaps / step - 1) < _ON_HEAP) > 0.5
    # Narrow groups at even distances leave the places between them empty.
    if not is_regular or weights @ (distances > 0.25) <= _LEAST_MIDWAY * (weights @ ~is_heaped):
        return None
    spreads = step * np.sqrt(UNIFORM_VARIANCE * (1 - beside / weights).clip(0)) * is_heaped
    return spreads if column.spreads is None else np.hypot(spreads, column.spreads)


def _cell_widths(gaps: Array, is_tied: Array) -> Array:
    """Return the mean of the steps beside each value; 0 for a lone spike, which has none.

    Two gaps are steps if they are alike, and lie round a tied value with a tied neighbour.
    """
    left, right = gaps[:-1], gaps[1:]
    is_regular = np.maximum(left, right) < _LARGEST_RATIO * np.minimum(left, right)
    is_regular &= is_tied[1:-1] & (is_tied[:-2] | is_tied[2:])
    is_step = np.append(is_regular, False) | np.append(False, is_regular)
    totals, counts = (np.convolve(each, [1.0, 1.0]) for each in (gaps * is_step, is_step))
    return is_tied * totals / np.maximum(counts, 1)
