"""One variable's values, sorted and merged."""

from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array

# The rows of an array of points, as kernels take them. The last two are variances.
VALUE, WEIGHT, SPREAD, ERROR = POINT_ROWS = range(4)
_MOST_ALWAYS_MERGED = 100_000  # Among more rows, a few ties are not worth an array of weights.
_SAMPLED = 1_000  # If several values are tied in a sample of this size, they may be counts.
_FURTHEST_DECILE = 2.0  # Interquartile ranges beyond a quartile; for a normal group it is 0.45.


class Cells(NamedTuple):
    """One column's rows, in their own order."""

    values: Array
    errors: Array | None = None
    sides: Array | None = None  # As ``censored`` codes them.

    def take(self, index: Any) -> "Cells":
        return Cells._make(None if each is None else each[index] for each in self)  # type: ignore[arg-type]


class Column(NamedTuple):
    """Ascending values. A value may stand for a bin of rows, with their sd as its spread."""

    values: Array
    weights: Array | None = None  # None if all are 1.
    spreads: Array | None = None
    errors: Array | None = None

    @property
    def total_weight(self) -> float:
        return float(len(self.values) if self.weights is None else self.weights.sum())

    def take(self, index: slice | Array) -> "Column":
        return Column._make(None if each is None else each[index] for each in self)  # type: ignore[arg-type]

    def points(self, index: slice | Array = slice(None)) -> Array:
        """Pack rows for the kernels, in shape (4, n_points)."""
        values = self.values[index]
        packed = np.zeros((len(POINT_ROWS), len(values)))
        packed[VALUE], packed[WEIGHT] = values, 1.0 if self.weights is None else self.weights[index]
        for row, stds in ((SPREAD, self.spreads), (ERROR, self.errors)):
            if stds is not None:
                packed[row] = stds[index] ** 2
        return packed


def sort_column(values: Array, weights: Array | None = None, errors: Array | None = None) -> Column:
    """Sort into a new array and merge equal rows, so that their order and repeats are moot."""
    if weights is None and errors is None:
        values = np.sort(values)
        is_new = values[1:] != values[:-1]
        n_ties = len(is_new) - int(np.count_nonzero(is_new))
        if not n_ties or not _is_worth_merging(values, n_ties):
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
    return Column(values[first], merged, None, None if errors is None else errors[order[first]])


def _is_worth_merging(values: Array, n_ties: int) -> bool:
    if len(values) <= _MOST_ALWAYS_MERGED or n_ties > len(values) // 2:
        return True
    some = values[:: len(values) // _SAMPLED]
    return count_distinct(some[1:][some[1:] == some[:-1]]) > 1


def count_distinct(values: Array) -> int:
    return min(len(values), 1) + int(np.count_nonzero(values[1:] != values[:-1]))


def weighted_quantiles(column: Column, levels: Array) -> Array:
    """Return the column's quantiles, in the shape of ``levels``."""
    if column.weights is None:
        return column.values[np.maximum(np.ceil(levels * len(column.values)).astype(int) - 1, 0)]
    cumulative = np.cumsum(column.weights)
    return column.values[np.searchsorted(cumulative, levels * cumulative[-1])]


def bulk_ends(column: Column) -> Array:
    """Return the outer deciles, or what the quartiles make of them if outliers reach that far."""
    low, first, third, high = weighted_quantiles(column, np.array([0.1, 0.25, 0.75, 0.9]))
    with np.errstate(over="ignore"):
        reach = _FURTHEST_DECILE * (third - first) or np.inf
        return np.array([max(low, first - reach), min(high, third + reach)])
