"""Reading and checking a mixture's rows, and each column's options against them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._inputs._per_row import (
    read_per_row,
    read_table,
    read_weights,
    remember_error,
    require_errors,
    require_sides,
    require_whole_weights,
    warn_if_normalised,
)
from ..._typing import Array
from ._column import Cells, Column, count_distinct, sort_column
from ._limits import SIDES, EndPile, Limits, Window, read_windows
from ._options import Options, check_cuts, read_options
from ._preparation import Readings


class MixtureInputs(NamedTuple):
    X: Array
    mask: Array | None  # Of cells.
    weights: Array | None
    errors: Array | None
    sides: Array | None
    units: list[str | None]
    remembered_errors: Array | str | None = None

    def cells(self, index: int) -> Cells:
        return Cells(self.X, self.errors, self.sides).take(np.s_[:, index])

    def counts(self, index: int) -> Array:
        """Return how many times each of a column's cells counts: 0 if it is masked."""
        weights = np.ones(len(self.X)) if self.weights is None else self.weights
        return weights if self.mask is None else weights * ~self.mask[:, index]

    def readings(self, index: int) -> Readings:
        """Return a column's rows that are not masked, sorted."""
        cells = self.cells(index)
        shown = None if self.mask is None else ~self.mask[:, index]

        def column(kept: Array | slice) -> Column:
            own = cells.take(kept)
            weights = None if self.weights is None else self.weights[kept]
            return sort_column(own.values, weights, own.errors)

        if cells.sides is None:
            return Readings(column(slice(None) if shown is None else shown))
        sides = cells.sides if shown is None else np.where(shown, cells.sides, np.nan)
        limits = [Limits(side, column(sides == side)) for side in SIDES]
        return Readings(
            column(sides == 0), tuple(each for each in limits if len(each.column.values))
        )

    def with_piles_as_limits(self, piles: list[list[EndPile] | None]) -> "MixtureInputs":
        """Censor each column's measured values that lie in one of its piles."""
        if not any(piles):
            return self
        X = self.X.copy()
        sides = np.zeros(X.shape) if self.sides is None else self.sides.copy()
        for values, marks, own in zip(X.T, sides.T, piles, strict=True):
            for side, limit, end in own or []:
                is_inside = (marks == 0) & (np.abs(values - end) < abs(limit - end))
                values[is_inside], marks[is_inside] = limit, side
        return self._replace(X=X, sides=sides)

    def require_inside(self, index: int, name: str, window: Window) -> None:
        values, _, sides = self.cells(index)
        is_outside = window.excludes(values, sides)
        if is_outside.any() and (rows := np.flatnonzero(is_outside * self.counts(index))).size:
            kind = "value" if sides is None or sides[rows[0]] == 0 else "censored value beyond"
            raise ValueError(
                f"X column {name!r} has the {kind} {float(values[rows[0]])!r} in row {rows[0]}, "
                f"but truncation says that only values from {window.low!r} to {window.high!r} "
                "were recorded. Widen truncation, or drop or mask such rows."
            )

    def blank(self, results: Array) -> Array:
        """Put NaN in the masked cells of results of shape (n_rows, n_columns, ...)."""
        if self.mask is None:
            return results
        results = results.astype(float, copy=False)
        results[self.mask] = np.nan
        return results


def read_rows(
    estimator: Any,
    X: Any,
    sample_weight: Any = None,
    x_err: Any = None,
    censored: Any = None,
    *,
    reset: bool,
    units: Any = None,
    is_part: bool = False,
) -> MixtureInputs:
    if sparse.issparse(X):
        raise TypeError("X is sparse, but a mixture needs dense data. Pass X.toarray().")
    table = read_table(estimator, X, reset=reset, units=units)
    shape, units, masks = table.data.shape, units or table.units, [table.mask]
    weights, errors = read_weights(sample_weight, shape[0], is_part), None
    remembered = None
    if weights is not None and weights.mask is not None:
        masks.append(np.broadcast_to(weights.mask[:, None], shape))
    if x_err is not None:
        read = read_per_row("x_err", x_err, shape, units, column_names=table.names)
        require_errors("x_err", read.data)
        errors = read.data if read.data.any() else None
        remembered = None if errors is None else remember_error(read)
        masks.append(read.mask)
    sides = None
    if censored is not None:
        read = read_per_row("censored", censored, shape, scalar=False, column_names=table.names)
        sides = require_sides(censored, read.data)
        masks.append(read.mask)
    found = [mask for mask in masks if mask is not None]
    mask = np.logical_or.reduce(found) if found else None
    counts = None if weights is None else weights.data
    return MixtureInputs(table.data, mask, counts, errors, sides, units, remembered)


class MixtureRequest(NamedTuple):
    columns: list[Readings]
    options: list[Options]
    table: MixtureInputs  # The rows that are in memory,
    n_rows: int  # and the number of all.


def read_column_options(estimator: Any, table: MixtureInputs) -> list[Options]:
    """Read the options for each column: a fixed value with a unit is another number in each."""
    units = table.units
    by_unit = {unit: read_options(estimator, len(units), unit) for unit in dict.fromkeys(units)}
    options = [by_unit[unit]._replace(run=by_unit[units[0]].run) for unit in units]
    if table.sides is not None:
        check_cuts(options[0], "censored")
    for index, window in enumerate(read_windows(estimator.truncation, units)):
        if window.is_cut:
            check_cuts(options[index], "truncation")
            table.require_inside(index, estimator._column_names()[index], window)
            options[index] = options[index].specified(window=window)
    if estimator.backend == "gibbs" and table.weights is not None:
        require_whole_weights(table.weights, '"metropolis", "em" or "lbfgs"')
    if table.weights is not None and estimator.priors != "flat":
        warn_if_normalised(table.weights, table.X[:, 0])
    return options


def describe_shortage(estimator: Any, request: MixtureRequest) -> str | None:
    """Name a column that has too few distinct values, if there is one."""
    needed = request.options[0].specification.fixed.shape[1]
    for name, column in zip(estimator._column_names(), request.columns, strict=True):
        if (found := count_distinct(column.measured.values)) < needed:
            kind = "uncensored value(s)" if column.limits else "value(s)"
            return (
                f"X column {name!r} has {found} distinct {kind} in {request.n_rows} sample(s), "
                f"fewer than n_components={estimator.n_components!r} needs. Lower n_components, or "
                "pass more data."
            )
    return None
