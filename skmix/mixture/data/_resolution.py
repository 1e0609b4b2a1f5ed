"""The fine structure of a standardised column: a typical group's width, and any rounding."""

from typing import NamedTuple

import numpy as np

from ..._numerics._compile import kernel
from ..._typing import Array
from ._column import Column, count_distinct, weighted_quantiles

_MARKS = 20  # Spans run over two of these, a tenth of the rows.
_SPANS_PER_WIDTH = 6.3  # Makes the width of one normal half its standard deviation.
_UNRESOLVED = 1e-6  # Stands in for any length, in a column of one value.
_POINT_MASS = 1e-3  # Of the smallest gap.
_LONGEST_WINDOW, _WINDOWS_PER_COMPONENT = 5, 4  # Gaps over which the densest place is averaged.
# Values are on a grid if more than a few are ties, of this much more than the least weight, that
# hold nearly all the rows, and if most gaps between those are the same but for rounding.
_FEW_TIES, _TIED, _NEARLY_ALL, _SAME_GAP = 3, 1.5, 0.9, 1.01
ARITHMETIC = 1e-12  # A smaller relative gap is rounding in the arithmetic.
_RING = 8  # A power of two beyond the longest window.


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
