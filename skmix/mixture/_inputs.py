"""Reading the mixture's arguments: the constructor's, and the rows."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._options import (
    check_between,
    check_choice,
    check_count,
    check_priors,
    check_storage,
    read_run_options,
)
from .._typing import Array
from .._validation import read_per_row, read_table, read_weights, remember_error, require_errors
from ..inference._parallel import root_seed
from ._column import Column, sort_column
from ._fit import SAMPLERS, Settings
from ._labels import ORDER_KEYS
from ._specification import NAMES, read_specification

MAX_COMPONENTS = 200
_MOST_RESTARTED_COMPONENTS = 500_000  # Each keeps a path of up to 2.4 kB.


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


def read_settings(estimator: Any, n_columns: int, unit: str | None) -> Settings:
    """Read the constructor's arguments for a column in ``unit``."""
    check_count("n_components", estimator.n_components, 1, MAX_COMPONENTS, auto=True)
    check_count("max_components", estimator.max_components, 1, MAX_COMPONENTS)
    check_choice("backend", estimator.backend, ("em", "lbfgs", *SAMPLERS))
    check_choice("equal_variance", estimator.equal_variance, (True, False))
    check_choice("order_by", estimator.order_by, list(ORDER_KEYS))
    check_priors(estimator.priors, ("flat", "richardson-green"), ("weights", "means", "variances"))
    plan = read_run_options(estimator)
    if estimator.step_size is not None:
        check_between("step_size", estimator.step_size, 0)
        if estimator.backend != "metropolis":
            raise ValueError(
                f"step_size has no meaning for backend={estimator.backend!r}. "
                'Use backend="metropolis", or step_size=None.'
            )
    is_auto = estimator.n_components == "auto"
    if is_auto:
        _check_auto(estimator)
    size = int(estimator.max_components if is_auto else estimator.n_components)
    check_storage(plan, 3 * size * (n_columns if estimator.backend in SAMPLERS else 1))
    if estimator.n_init * size > _MOST_RESTARTED_COMPONENTS:
        raise ValueError(
            f"n_init={estimator.n_init:,} times {size} components is over the memory limit of "
            f"{_MOST_RESTARTED_COMPONENTS:,}. Lower n_init."
        )
    return Settings(
        read_specification(estimator, 1 if is_auto else size, unit),
        size if is_auto else None,
        estimator.backend,
        estimator.order_by,
        int(estimator.n_init),
        int(estimator.max_iter),
        float(estimator.tol),
        plan,
        None if estimator.step_size is None else float(estimator.step_size),
        root_seed(estimator.random_state),
    )


def _check_auto(estimator: Any) -> None:
    if estimator.backend == "metropolis":
        raise ValueError(
            'backend="metropolis" cannot do n_components="auto". Use "gibbs" for the posterior '
            'over the number of components, or "em" or "lbfgs" to choose it by BIC.'
        )
    per_component = [form.format(name) for name in NAMES for form in ("fixed_{}", "{}_init")]
    given = [name for name in per_component if getattr(estimator, name) is not None]
    if isinstance(estimator.priors, dict) and "weights" in estimator.priors:
        given.append("priors['weights']")
    if given:
        raise ValueError(
            f'{given[0]} has one value a component, so it cannot go with n_components="auto". '
            "Give n_components as a number, or remove it."
        )
