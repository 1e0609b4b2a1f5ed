"""Reading and checking the per-row arguments of a regression."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import DataConversionWarning

from ..._inputs._containers import Values
from ..._inputs._per_row import (
    read_per_row,
    read_weights,
    remember_error,
    require,
    require_errors,
    require_finite,
    require_sides,
)
from ..._inputs._units import DIMENSIONLESS
from ..._typing import Array
from ..._warnings import warn
from ._rows import Rows
from ._sampling import draw_priorities


class Inputs(NamedTuple):
    rows: Rows  # Without the masked rows.
    mask: Array | None
    x_units: list[str | None]
    y_unit: list[str | None]
    # Each kind of error: None if absent, its value in one row if one number, or "per row".
    remembered_errors: dict[str, Any]

    def with_priorities(self, start: int = 0) -> Rows:
        places = np.arange(len(self.rows.y)) if self.mask is None else np.flatnonzero(~self.mask)
        return self.rows._replace(priority=draw_priorities(start + places, self.rows.weight))

    def unmask(self, results: Array, fill: Any = np.nan) -> Array:
        """Give per-row results the input's length again."""
        if self.mask is None:
            return results
        full = np.full((len(self.mask), *results.shape[1:]), fill)
        full[~self.mask] = results
        return full


def read_inputs(
    table: Values,
    y: Any = None,
    sample_weight: Any = None,
    *,
    x_units: Any = None,
    y_unit: Any = None,
    y_err: Any = None,
    outlier_prior: Any = None,
    censored: Any = None,
    x_err: Any = None,
    xy_corr: Any = None,
    is_part: bool = False,
    skips_missing: bool = False,
) -> Inputs:
    """Gather the arguments into rows. A row that is masked in any of them is left out.

    With ``skips_missing``, so is one whose y is NaN.
    """
    X, x_units = table.data, x_units or table.units
    shape = (len(X),)
    masks = [table.mask]
    remembered: dict[str, Any] = dict.fromkeys(("y_err", "x_err", "xy_corr"))

    def read(name: str, given: Any, shape: tuple[int, ...], *units: Any, **options: Any) -> Any:
        if given is None:
            return None
        values = read_per_row(name, given, shape, *units, **options)
        masks.append(values.mask)
        if name in remembered:
            remembered[name] = remember_error(values)
        return values.data

    target: Array = np.broadcast_to(0.0, shape)
    if y is not None:
        values = read_per_row("y", y, shape, y_unit, scalar=False, finite=False)
        if skips_missing and (is_missing := np.isnan(values.data)).any():
            masks.append(is_missing)
            values = values._replace(data=np.where(is_missing, 0.0, values.data))
        require_finite("y", values)
        if values.given_ndim == 2 and not is_part:
            warn_of_column_y()
        target, y_unit = values.data, y_unit or values.units
        masks.append(values.mask)

    weights = read_weights(sample_weight, len(X), is_part)
    masks.append(None if weights is None else weights.mask)

    limits = read("censored", censored, shape, scalar=False)
    if limits is not None:
        limits = require_sides(censored, limits)

    errors: Array = np.zeros(1)
    if y_err is not None:
        values = read_per_row("y_err", y_err, shape, y_unit, finite=False)
        remembered["y_err"] = remember_error(values)
        errors, missing = values.data, values.mask
        if limits is not None:  # A limit needs no error bar.
            errors = np.where(np.isnan(errors) & (limits != 0), 0.0, errors)
            missing = None if missing is None else missing & (limits == 0)
        require_finite("y_err", values._replace(data=errors))
        require_errors("y_err", errors)
        masks.append(missing)
        errors = errors[:1] if errors.strides == (0,) else errors

    rates = None
    if outlier_prior is not None:
        values = read_per_row("outlier_prior", outlier_prior, shape, [DIMENSIONLESS], finite=False)
        rates = values.data if values.mask is None else np.where(values.mask, np.nan, values.data)
        fix = "Use probabilities from 0 to 1, or NaN for the fitted rate."
        require("outlier_prior", rates, ~((rates < 0) | (rates > 1)), "is out of range", fix)

    x_errors = read("x_err", x_err, X.shape, x_units, column_names=table.names)
    plain = [DIMENSIONLESS] * X.shape[1]
    correlations = read("xy_corr", xy_corr, X.shape, plain, column_names=table.names)
    _check_x_errors(x_errors, correlations, y_err is not None)

    weight = np.broadcast_to(1.0, shape) if weights is None else weights.data
    rows = Rows(X, target, weight, errors, rates, limits, x_errors, correlations)
    found = [mask.reshape(len(X), -1).any(axis=1) for mask in masks if mask is not None]
    mask = np.logical_or.reduce(found) if found else None
    return Inputs(rows if mask is None else rows.take(~mask), mask, x_units, y_unit, remembered)


def warn_of_column_y() -> None:
    message = "A column-vector y was passed when a 1d array was expected. Use y.ravel()."
    warn(message, DataConversionWarning)


def _check_x_errors(x_err: Array | None, xy_corr: Array | None, has_y_err: bool) -> None:
    if x_err is not None:
        require_errors("x_err", x_err)
    if xy_corr is None:
        return
    if x_err is None or not has_y_err:
        raise ValueError("xy_corr is the correlation of x_err with y_err. Pass both of them too.")
    fix = "Pass correlation coefficients, not covariances."
    require("xy_corr", xy_corr, np.abs(xy_corr) < 1, "is outside (-1, 1)", fix)
    total = (xy_corr**2 * (x_err > 0)).sum(axis=1)
    problem = "gives an impossible error covariance, with a sum of squares of 1 or more"
    fix = "The columns' errors are independent, so keep each row's sum of xy_corr**2 under 1."
    require("xy_corr", total, total < 1, problem, fix)


def recall_errors(
    remembered: dict[str, Any], given: dict[str, Any], shape: tuple[int, ...]
) -> dict[str, Any]:
    """Fill in the errors that the caller left out, or say which are needed."""
    if given["x_err"] is not None and remembered["x_err"] is None:
        raise ValueError(
            "x_err needs the population of true X, which only a fit with x_err estimates. "
            "Pass x_err to fit too."
        )
    recalled = {}
    for name, value in remembered.items():
        if given[name] is None and isinstance(value, str):
            raise ValueError(
                f"The fit had {name} for each row, so these rows need theirs: pass {name}=. In "
                "cross-validation or a search, call sklearn.set_config("
                "enable_metadata_routing=True) so that the scorer receives it."
            )
        if given[name] is None and value is not None:
            recalled[name] = np.broadcast_to(value, shape[: value.ndim + 1])
    return recalled
