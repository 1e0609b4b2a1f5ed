"""Uneven grids, such as the logarithms of counts, and values that are heaped on round numbers.

One smallest width cannot serve a grid whose steps differ a hundredfold. So a value on a coarser
step stands for rows spread evenly over its cell, and a component gains nothing by sitting on it.
"""

import numpy as np

from ..._typing import Array
from ._column import Column
from ._resolution import ARITHMETIC

UNIFORM_VARIANCE = 1 / 12  # Of a cell of width 1.
_TIED = 2  # Rows.
_LARGEST_RATIO = 4.0  # Of neighbouring steps: it is 2.4 for square roots, and 3.7 for log(n + 0.1).
# A column is left as it is unless a component on one value, of more rows than a bootstrap repeats,
# would gain this much log-likelihood. At its smallest width it covers so many steps.
_MANY_TIES, _HARMFUL_GAIN, _STEPS_COVERED = 6, 3.0, 1.5
# A heap has this many standard errors more rows than either neighbour. Fewer heaps could be groups.
_HEAP_SCORE, _FEWEST_HEAPS = 3.0, 4
_ON_HEAP = 0.01  # Of the step between heaps: the error of a conversion of units.
_LEAST_MIDWAY = 0.3  # Of the other rows lie in the middle half between heaps. It is 0.5 if even.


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
    cells = _cell_widths(np.diff(column.values[is_new]), weights >= _TIED)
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
