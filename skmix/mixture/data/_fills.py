"""Fill values, such as -999: repeats of one value far from all others.

The likelihood would rather give such a pile a component than fit a real group. So with
``allow_outliers`` they are set aside by rule.
"""

from typing import NamedTuple, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._numerics._robust import FILL_DISTANCE
from ..._typing import Array
from ._column import Column, bulk_ends, sort_column

# The bulk lies between the outer deciles, with no value counting for more than this share of the
# rows. A value is far if it lies the bulk's width outside it: 3.8 sd for a normal group.
_MOST_COUNTED = 0.01
# A far value is lone if it has _PILED times the rows of the second heaviest of its neighbours.
_PILED = 3
_NEIGHBOURS = 3
_LARGEST_SHARE = 0.2  # A larger pile is a group, as exact zeros often are.
# A long column is judged by a sample, by its far values, and by a margin of values next to those.
_SAMPLED = 4_096
_MARGIN = 1_000


class Fills(NamedTuple):
    rest: Column
    fills: Column
    extent: Array  # The lowest and highest value that is not lone.
    lone: Array  # The far values with no others near, fill values or not.


def find_fills(column: Column, known_means: Array) -> Fills:
    """Part a column into its fill values and the rest.

    No value is far if it lies between the bulk and a mean that the user gave.
    """
    bulk, n_values = _bulk(column), len(column.values)
    inside = np.append(bulk, known_means[~np.isnan(known_means)])
    with np.errstate(over="ignore"):  # The largest float is a usual fill value.
        width = np.ptp(bulk)
        low, high = column.values.searchsorted([inside.min() - width, inside.max() + width])
        if (low, high) == (0, n_values):
            return Fills(column, column.take(slice(0)), column.values[[0, -1]], np.empty(0))
        outer = np.r_[
            : min(low + _MARGIN, high), max(high - _MARGIN, min(low + _MARGIN, high)) : n_values
        ]
        values, weights = _merged(column.take(outer))
        distances = np.maximum(inside.min() - values, values - inside.max())
        far = np.flatnonzero(distances > width) if width else np.empty(0, int)
        lone = far[weights[far] > _PILED * _company(values, weights, far, width)]
        lone = lone[weights[lone] < _LARGEST_SHARE * column.total_weight]
        is_pile = weights[lone] >= max(2, 2 * weights.min())
        fills = values[lone[is_pile | (distances[lone] > FILL_DISTANCE * width)]]
    is_fill = np.zeros(n_values, bool)
    is_fill[outer] = np.isin(column.values[outer], fills)
    if column.spreads is not None:  # A cell of different values is no pile.
        is_fill &= column.spreads == 0
    rest = column.take(~is_fill) if len(fills) else column
    others = np.append(np.delete(values, lone), bulk)
    return Fills(rest, column.take(is_fill), np.array([others.min(), others.max()]), values[lone])


def _merged(column: Column) -> tuple[Array, Array]:
    """Return the distinct values and their rows, whatever their errors."""
    weights = np.ones(len(column.values)) if column.weights is None else column.weights
    merged = sort_column(column.values, weights)
    return merged.values, cast(Array, merged.weights)


def _bulk(column: Column) -> Array:
    """Return the two ends of the column's bulk, in which no one value counts for much."""
    if column.weights is None:
        column = column.take(slice(None, None, max(len(column.values) // _SAMPLED, 1)))
    values, weights = _merged(column)
    capped = np.minimum(weights, max(_MOST_COUNTED * weights.sum(), weights.min()))
    return bulk_ends(Column(values, capped))


def _company(values: Array, weights: Array, places: Array, reach: float) -> Array:
    """Return the second largest weight near each place: two codes, as 998 and 999, are no group."""
    near_values, near_weights = (
        sliding_window_view(np.pad(each, _NEIGHBOURS), 2 * _NEIGHBOURS + 1)[places]
        for each in (values, weights)
    )
    near_weights *= np.abs(near_values - values[places, None]) <= reach
    near_weights[:, _NEIGHBOURS] = 0.0
    return np.sort(near_weights, axis=1)[:, -2]
