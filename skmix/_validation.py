"""Users' containers to float64 arrays, keeping what scikit-learn drops: masks and units."""

import datetime
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array, validate_data

from ._typing import Array


class Values(NamedTuple):
    """Numbers as read. ``data`` may be the caller's own array: never write to it."""

    data: Array
    mask: Array | None  # True where masked; ``data`` is 0 there.
    units: list[str | None]  # One a column.
    names: list[str] | None = None
    given_ndim: int | None = None  # Before ``read_per_row`` broadcast it.


def read_table(estimator: Any, X: Any, *, reset: bool, units: Any = None) -> Values:
    """Read X as (n_rows, n_columns), converted to ``units``, and check its columns' names."""
    if hasattr(X, "to_frame") and len(X.shape) == 1:
        X = X.to_frame()
    table = read_values("X", X, units)
    if table.data.ndim < 2:
        raise ValueError(
            f"X must be 2D, with one row a sample, but has shape {table.data.shape}. Reshape your "
            "data with X.reshape(-1, 1) if it is one variable, or X.reshape(1, -1) if one sample."
        )
    if table.data.ndim > 2 or 0 in table.data.shape:
        check_array(table.data, input_name="X", estimator=estimator)
    is_frame = hasattr(X, "columns") and not hasattr(X, "colnames")
    if table.names is not None and not is_frame:
        X = table.data
        _check_names(estimator, table.names, reset)
        if reset:
            estimator.n_features_in_ = X.shape[1]
    else:
        validate_data(estimator, X if is_frame else table.data, reset=reset, skip_check_array=True)
    require_finite("X", table)
    return table


def _check_names(estimator: Any, names: list[str], reset: bool) -> None:
    """Do for astropy tables and record arrays what scikit-learn does for data frames."""
    if reset:
        estimator.feature_names_in_ = np.array(names, dtype=object)
        return
    fitted = list(getattr(estimator, "feature_names_in_", names))
    if fitted != names or len(names) != estimator.n_features_in_:
        raise ValueError(
            f"X has the columns {names}, which are not the {estimator.n_features_in_} seen in "
            "fit. Pass the same columns in the same order."
        )


def read_values(name: str, given: Any, units: Any = None, *, is_error: bool = False) -> Values:
    """Read any container. Where it and ``units`` both name a unit, convert to the latter."""
    if sparse.issparse(given):
        raise TypeError(f"{name} is sparse, but dense data is required. Pass {name}.toarray().")
    columns = _named_columns(given)
    if columns is None:
        return _read_array(name, given, units, is_error)
    names = [label for label, _ in columns]
    data = np.empty((len(given), len(columns)))
    mask, found = None, []
    for index, (label, column) in enumerate(columns):
        wanted = units[index : index + 1] if units else None
        part = _read_array(f"{name} column {label!r}", column, wanted, is_error)
        if part.data.ndim != 1:
            raise ValueError(f"{name} column {label!r} holds arrays. Split it into plain columns.")
        data[:, index] = part.data
        found += part.units
        if part.mask is not None:
            mask = np.zeros(data.shape, dtype=bool) if mask is None else mask
            mask[:, index] = part.mask
    return Values(data, mask, found, names)


def _named_columns(given: Any) -> list[tuple[str, Any]] | None:
    if hasattr(given, "iloc") and getattr(given, "ndim", None) == 2:
        return [(str(label), column) for label, column in given.items()]
    labels = getattr(getattr(given, "dtype", None), "names", None)
    for attribute in ("column_names", "columns"):
        labels = labels or getattr(given, attribute, None)
    return None if labels is None else [(str(label), given[label]) for label in labels]


def _read_array(name: str, given: Any, units: Any, is_error: bool) -> Values:
    if isinstance(given, list | tuple) and given and hasattr(given[0], "unit"):
        given = np.stack(given) if hasattr(given[0], "to_value") else given
    elif isinstance(given, list | tuple) and given and isinstance(given[0], np.ma.MaskedArray):
        given = np.ma.stack(given)
    mask = None
    if isinstance(given, np.ndarray) and np.any(getattr(given, "mask", False)):
        mask = np.broadcast_to(getattr(given, "mask"), given.shape)  # noqa: B009
    unit = getattr(given, "unit", None)
    unit = unit if hasattr(unit, "to_string") else None
    data = _as_floats(name, getattr(given, "unmasked", given), mask)
    n_columns = data.shape[1] if data.ndim == 2 else 1
    if unit is None:
        return Values(data, mask, [None] * n_columns)
    if units and len(units) == n_columns:
        converted = data.reshape(-1, n_columns).copy()
        for index, wanted in enumerate(units):
            if wanted is not None:
                converted[:, index] = _convert(name, converted[:, index], unit, wanted, is_error)
        data = converted.reshape(data.shape)
    return Values(data, mask, [unit.to_string()] * n_columns)


def _convert(name: str, values: Array, unit: Any, wanted: str, is_error: bool) -> Array:
    target = type(1 * unit)(1, wanted, subok=True).unit if wanted != unit.to_string() else unit
    if is_error:  # The error of a magnitude in a system is a plain magnitude.
        unit, target = (getattr(each, "function_unit", each) for each in (unit, target))
    try:
        return unit.to(target, values)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} is in {unit.to_string()!r}, which cannot be converted to {wanted!r}. "
            f"Give {name} in a unit of that kind."
        ) from None


def _as_floats(name: str, given: Any, mask: Array | None) -> Array:
    try:
        array = np.asarray(given)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. Make them equal.") from None
    if mask is not None and array.dtype.kind in "biufO":
        array = np.where(mask, 0, array)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} is complex. Pass its real part.")
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    # None and pandas' NA become NaN, which is reported with its row.
    items = array.ravel().tolist() if array.dtype.kind == "O" else array.ravel()
    for index, item in enumerate(items):
        if item is None or type(item).__name__ == "NAType":
            items[index] = np.nan
        elif array.dtype.kind in "SU" and _is_number(item):
            continue  # One word turns a whole list into text: point at the word.
        else:
            _refuse_text_and_dates(name, item, index, array.shape)
    if array.dtype.kind in "SU" and array.size:
        _refuse_text_and_dates(name, items[0], 0, array.shape)
    return np.array(items, dtype=np.float64).reshape(array.shape)


def _is_number(text: Any) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _refuse_text_and_dates(name: str, item: Any, index: int, shape: tuple[int, ...]) -> None:
    where = f"{name} column {index % shape[1]}" if len(shape) == 2 else name
    if isinstance(item, str | bytes):
        raise ValueError(
            f"{where} holds text ({str(item)!r}), not numbers. Convert numeric strings with "
            "pandas.to_numeric or astype(float), and categories with OneHotEncoder."
        )
    times = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
    if isinstance(item, times) or type(item).__name__ in ("Period", "Time", "TimeDelta"):
        raise ValueError(
            f"{where} holds dates or durations, not numbers. Convert them to a number in a unit "
            "of your choice, such as days: (t - t.min()) / numpy.timedelta64(1, 'D')."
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
) -> Values:
    """Read an argument with one value a row, or a cell, and broadcast it to ``shape``."""
    n_columns = shape[1] if len(shape) == 2 else 1
    if scalar and hasattr(given, "unit") and np.ndim(given) == 0:
        given = np.broadcast_to(given, shape, subok=True)
    values = read_values(name, given, units, is_error=name.endswith("_err"))
    found = values.data.shape
    one_column = n_columns == 1 and found in (shape[:1], (shape[0], 1))
    if not (found == shape or one_column or (scalar and found == ())):
        each = "row" if len(shape) == 1 else "cell"
        raise ValueError(
            f"{name} has shape {found}, but X has {shape[0]} rows. Pass one value for each {each} "
            f"of X, in shape {shape}" + (", or a single number." if scalar else ".")
        )
    if finite:
        require_finite(name, values)

    def spread(array: Array) -> Array:
        return array.reshape(shape) if found else np.broadcast_to(array, shape)

    mask = None if values.mask is None else spread(values.mask)
    return values._replace(data=spread(values.data), mask=mask, given_ndim=len(found))


def require(name: str, values: Array, valid: Array, problem: str, fix: str) -> None:
    """Raise for the first row that is not ``valid``."""
    if not valid.all():
        place = tuple(np.argwhere(~valid)[0])
        raise ValueError(f"{name} {problem}: {values[place]:g} in row {place[0]}. {fix}")


def require_errors(name: str, errors: Array) -> None:
    fix = "Errors are standard deviations: pass values of 0 or more."
    require(name, errors, errors >= 0, "is negative", fix)


def read_weights(sample_weight: Any, n_rows: int) -> Values | None:
    if sample_weight is None:
        return None
    weights = read_per_row("sample_weight", sample_weight, (n_rows,))
    fix = "Weights count repeats of a row: pass values of 0 or more."
    require("sample_weight", weights.data, weights.data >= 0, "is negative", fix)
    if not weights.data.any():
        raise ValueError("sample_weight is zero for every row. Give some row a positive weight.")
    return weights


def warn_if_normalised(weights: Array) -> None:
    total, n_rows = weights.sum(), np.count_nonzero(weights)
    if total <= 2 and total < 0.25 * n_rows:
        warnings.warn(
            f"sample_weight sums to {total:.3g}, and weights count repeats, so {n_rows} rows count "
            f"as {total:.3g} and the priors rule the fit. Pass counts, or scale the weights to sum "
            "to the number of observations.",
            stacklevel=4,
        )


def require_whole_weights(weights: Array, alternatives: str) -> None:
    fix = f'backend="gibbs" needs whole numbers of repeats. Use {alternatives}.'
    require("sample_weight", weights, weights == np.round(weights), "is fractional", fix)
