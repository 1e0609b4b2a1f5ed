"""Exact sample quantiles of many columns, without sorting them."""

import numpy as np
from scipy import special

from .._typing import Array
from ._compile import helper, kernel

_MARGIN = 0.15  # In sd, beyond a normal column's quantile: the values within are the candidates.


def column_quantiles(levels: Array, values: Array) -> Array:
    """Return what ``np.quantile`` would along the first axis, in shape (n_columns, n_levels)."""
    result = np.empty((values.shape[1], len(levels)))
    _fill_quantiles(np.array(values.T, order="C"), levels, special.ndtri(levels), result)
    return result


@kernel
def _fill_quantiles(columns: Array, levels: Array, scores: Array, result: Array) -> None:
    length = columns.shape[1]
    kept = np.empty(length)
    for column in range(len(columns)):
        own, mean, square, n_missing = columns[column], 0.0, 0.0, 0
        for index in range(length):
            offset = own[index] - own[0]
            mean, square = mean + offset, square + offset * offset
            n_missing += np.isnan(own[index])
        mean /= length
        std = np.sqrt(square / length - mean * mean)
        for level in range(len(levels)):
            side = 1.0 if levels[level] < 0.5 else -1.0  # An upper tail is turned over.
            place = min(levels[level], 1.0 - levels[level]) * (length - 1)
            rank, count = int(np.ceil(place)), 0
            cut = side * (own[0] + mean + scores[level] * std) + _MARGIN * std
            while count <= rank and not n_missing:
                count = 0
                for index in range(length):
                    kept[count] = side * own[index]
                    count += side * own[index] <= cut
                cut = np.inf
            result[column, level] = np.nan if n_missing else side * _select(kept, count, place)


@helper
def _select(values: Array, count: int, place: float) -> float:
    """Interpolate between two order statistics of the first ``count`` values, by quickselect."""
    rank, low, high = int(np.ceil(place)), 0, count
    while high - low > 1:
        pivot = values[(low + high) // 2]
        less = _move_forward(values, low, high, pivot, False)
        if rank < less:
            high = less
        else:
            low = _move_forward(values, less, high, pivot, True)
            if rank < low:
                break
    if place == rank:
        return values[rank]
    below = values[0]
    for index in range(rank):
        below = max(below, values[index])
    return below + (place - rank + 1.0) * (values[rank] - below)


@helper
def _move_forward(values: Array, low: int, high: int, pivot: float, or_equal: bool) -> int:
    """Put the values under the pivot first, without branches, and return where they end."""
    for index in range(low, high):
        value = values[index]
        values[index], values[low] = values[low], value
        low += int((value < pivot) | (or_equal & (value == pivot)))
    return low
