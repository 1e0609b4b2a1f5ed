"""X and the per-row arguments: their shapes, names and allowed values."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, validate_data

from .._typing import Array
from .._warnings import warn
from ._containers import Values, is_data_frame, is_series, list_names, read_values, unbox
from ._units import DIMENSIONLESS, unit_of

# Weights with a smaller total and a smaller mean than these were probably not meant as counts.
_NORMALISED_TOTAL = 20
_NORMALISED_MEAN = 0.25
_AREA_TOLERANCE = 0.02  # Uneven bins' centers give their widths only roughly.


def read_table(
    estimator: Any, X: Any, *, reset: bool, units: Any = None, encode: Any = None
) -> Values:
    """Read X as (n_rows, n_columns), converted to ``units``, and check its columns' names.

    With None for the estimator, they have been checked already. ``encode(X, units)`` takes the
    place of the reading of numbers, and may leave NaN.
    """
    X = unbox("X", X)
    if is_series(X):
        X = X.to_frame()
    if estimator is not None and not reset and is_data_frame(X):  # Before any column is misread.
        validate_data(estimator, X, reset=False, skip_check_array=True)
    elif estimator is not None and not reset and (given := list_names(X)):
        check_names(estimator, given, False)
    table = read_values("X", X, units) if encode is None else encode(X, units)
    if table.data.ndim < 2:
        raise ValueError(
            f"X must be 2D, with one row a sample, but has shape {table.data.shape}. Reshape your "
            "data with X.reshape(-1, 1) if it is one variable, or X.reshape(1, -1) if one sample."
        )
    if table.data.ndim > 2 or 0 in table.data.shape:
        check_array(table.data, input_name="X", estimator=estimator)
    is_frame = is_data_frame(X)
    if estimator is not None and reset and table.names is not None and not is_frame:
        check_names(estimator, table.names, True)
        estimator.n_features_in_ = table.data.shape[1]
    elif estimator is not None and (reset or table.names is None):
        validate_data(estimator, X if is_frame else table.data, reset=reset, skip_check_array=True)
    require_finite(
        "X",
        table
        if encode is None
        else table._replace(data=np.where(np.isnan(table.data), 0, table.data)),
    )
    names = table.names or getattr(estimator, "feature_names_in_", None)
    return table._replace(names=None if names is None else list(names))


def check_names(estimator: Any, names: list[str], reset: bool) -> None:
    """Do for Arrow, astropy and other tables what scikit-learn does for data frames."""
    if reset:
        estimator.feature_names_in_ = np.array(names, dtype=object)
        return
    fitted = list(getattr(estimator, "feature_names_in_", names))
    if fitted != names or len(names) != estimator.n_features_in_:
        raise ValueError(
            f"X has the columns {names}, which are not the {estimator.n_features_in_} seen in "
            "fit. Pass the same columns in the same order."
        )


def require_finite(name: str, values: Values) -> None:
    data = values.data
    if not data.size or (np.isfinite(data.min()) and np.isfinite(data.max())):
        return
    place = np.argwhere(~np.isfinite(np.atleast_1d(data)))[0]
    kind = "NaN (a missing value)" if np.isnan(np.atleast_1d(data)[tuple(place)]) else "infinity"
    where = f"row {place[0]}"
    if len(place) == 2:
        where += f", column {repr(values.names[place[1]]) if values.names else place[1]}"
    raise ValueError(
        f"{name} contains {kind}, first in {where} (counting from 0). Drop or impute such rows, "
        "or mask them with numpy.ma.masked_invalid."
    )


def read_per_row(
    name: str,
    given: Any,
    shape: tuple[int, ...],
    units: Any = None,
    *,
    scalar: bool = True,
    finite: bool = True,
    column_names: list[str] | None = None,
) -> Values:
    """Read an argument with one value a row, or a cell, and broadcast it to ``shape``."""
    n_columns = shape[1] if len(shape) == 2 else 1
    given, is_difference = unbox(name, given), name.endswith("_err")
    if scalar and n_columns > 1 and unit_of(given) is not None and np.ndim(given) == 0:
        # One quantity is another number in each column's unit.
        row = read_per_row(name, [[given] * n_columns], (1, n_columns), units, finite=finite)
        mask = None if row.mask is None else np.broadcast_to(row.mask, shape)
        return row._replace(data=np.broadcast_to(row.data, shape), mask=mask, given_ndim=0)
    values = read_values(name, given, units, is_difference=is_difference, column_names=column_names)
    found = values.data.shape
    one_column = n_columns == 1 and found in (shape[:1], (shape[0], 1))
    if not (found == shape or one_column or (scalar and found == ())):
        raise ValueError(describe_mismatch(name, found, shape, scalar))
    if finite:
        require_finite(name, values)

    def spread(array: Array) -> Array:
        return array.reshape(shape) if found else np.broadcast_to(array, shape)

    mask = None if values.mask is None else spread(values.mask)
    return values._replace(data=spread(values.data), mask=mask, given_ndim=len(found))


def describe_mismatch(name: str, found: Any, shape: tuple[int, ...], scalar: bool) -> str:
    each = "row" if len(shape) == 1 else "cell"
    return (
        f"{name} has shape {found}, but X has {shape[0]} rows. Pass one value for each {each} "
        f"of X, in shape {shape}" + (", or a single number." if scalar else ".")
    )


def remember_error(errors: Values) -> Array | str:
    """Return what new rows can reuse: one row's errors if they were one number, else "per row"."""
    return "per row" if errors.given_ndim else np.array(errors.data[0])


def require(name: str, values: Array, valid: Array, problem: str, fix: str) -> None:
    """Raise for the first row that is not ``valid``."""
    if not valid.all():
        place = tuple(np.argwhere(~valid)[0])
        raise ValueError(f"{name} {problem}: {values[place]:g} in row {place[0]}. {fix}")


def require_errors(name: str, errors: Array) -> None:
    fix = "Errors are standard deviations: pass values of 0 or more."
    require(name, errors, errors >= 0, "is negative", fix)


def require_sides(censored: Any, sides: Array) -> Array | None:
    """Check ``censored`` as it was given and as read. Return None if it marks no limit."""
    fix = "Use 0 for a measurement, -1 for an upper limit and +1 for a lower limit."
    if not sides.any():
        return None
    if np.asarray(censored).dtype == bool:
        raise ValueError(f"censored is boolean, which does not say which way. {fix}")
    require("censored", sides, (sides == 0) | (np.abs(sides) == 1), "is not -1, 0 or 1", fix)
    return sides


def read_weights(sample_weight: Any, n_rows: int, is_part: bool = False) -> Values | None:
    if sample_weight is None:
        return None
    sample_weight = unbox("sample_weight", sample_weight)
    unit = unit_of(sample_weight)
    # A histogram's counts may have a unit of their own; only a percentage or the like converts.
    units = [DIMENSIONLESS] if unit is not None and unit.is_equivalent(DIMENSIONLESS) else None
    weights = read_per_row("sample_weight", sample_weight, (n_rows,), units)
    fix = "Weights count repeats of a row: pass values of 0 or more."
    require("sample_weight", weights.data, weights.data >= 0, "is negative", fix)
    if not is_part:
        require_some_weight(weights.data.sum())
    return weights


def require_some_weight(total: float) -> None:
    if not total:
        raise ValueError("sample_weight is zero for every row. Give some row a positive weight.")


def require_rows_to_score(total: float) -> None:
    if not total:
        raise ValueError(
            "There is nothing to score: every row is masked, or its sample_weight is zero. Pass "
            "some rows that count."
        )


def warn_if_normalised(weights: Array, centers: Array | None = None) -> None:
    """Warn of shares in place of counts, or of a histogram's densities at its ``centers``."""
    total, n_rows = weights.sum(), np.count_nonzero(weights)
    if centers is not None and _are_densities(weights, centers):
        warn(
            "sample_weight looks like a histogram's densities, as its area is 1. But weights count "
            f"repeats, so the whole sample counts as {total:.3g} rows, and the widths and errors "
            "are wrong. Pass the counts, as with density=False."
        )
    elif total <= _NORMALISED_TOTAL and total < _NORMALISED_MEAN * n_rows:
        warn(
            f"sample_weight sums to {total:.3g}, and weights count repeats, so {n_rows} rows count "
            f"as {total:.3g} and the priors rule the fit. Pass counts, or scale the weights to sum "
            "to the number of observations."
        )


def _are_densities(weights: Array, centers: Array) -> bool:
    if len(centers) < 3 or (weights == weights.round()).all():
        return False
    with np.errstate(all="ignore"):
        gaps = np.diff(centers)
        is_ordered = (gaps > 0).all() or (gaps < 0).all()
        return bool(is_ordered and abs(abs(weights @ np.gradient(centers)) - 1) < _AREA_TOLERANCE)


def require_whole_weights(weights: Array, alternatives: str) -> None:
    fix = f'backend="gibbs" needs whole numbers of repeats. Use {alternatives}.'
    require("sample_weight", weights, weights == np.round(weights), "is fractional", fix)
