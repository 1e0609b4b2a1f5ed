"""Reading and checking a mixture's rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._inputs._per_row import (
    read_per_row,
    read_table,
    read_weights,
    remember_error,
    require_errors,
)
from ..._typing import Array
from ._column import Column, sort_column


class Table(NamedTuple):
    X: Array
    mask: Array | None  # Of cells.
    weights: Array | None
    errors: Array | None
    units: list[str | None]
    remembered_errors: Array | str | None = None

    def values(self, index: int) -> tuple[Array, Array | None]:
        return self.X[:, index], None if self.errors is None else self.errors[:, index]

    def column(self, index: int) -> Column:
        """Return a column's rows that are not masked, sorted."""
        values, errors = self.values(index)
        kept = slice(None) if self.mask is None else ~self.mask[:, index]
        weights, errors = (None if each is None else each[kept] for each in (self.weights, errors))
        return sort_column(values[kept], weights, errors)

    def blank(self, results: Array) -> Array:
        """Put NaN in the masked cells of results of shape (n_rows, n_columns, ...)."""
        if self.mask is None:
            return results
        results = results.astype(float, copy=False)
        results[self.mask] = np.nan
        return results


def read_rows(
    estimator: Any, X: Any, sample_weight: Any, x_err: Any, *, reset: bool, units: Any = None
) -> Table:
    if sparse.issparse(X):
        raise TypeError("X is sparse, but a mixture needs dense data. Pass X.toarray().")
    table = read_table(estimator, X, reset=reset, units=units)
    shape, units, masks = table.data.shape, units or table.units, [table.mask]
    weights, errors = read_weights(sample_weight, shape[0]), None
    remembered = None
    if weights is not None and weights.mask is not None:
        masks.append(np.broadcast_to(weights.mask[:, None], shape))
    if x_err is not None:
        read = read_per_row("x_err", x_err, shape, units, column_names=table.names)
        require_errors("x_err", read.data)
        errors = read.data if read.data.any() else None
        remembered = None if errors is None else remember_error(read)
        masks.append(read.mask)
    found = [mask for mask in masks if mask is not None]
    mask = np.logical_or.reduce(found) if found else None
    counts = None if weights is None else weights.data
    return Table(table.data, mask, counts, errors, units, remembered)
