"""Users' containers to float64 arrays, keeping what scikit-learn drops: masks and units."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array
from ._dask_order import is_frame, require_repeatable
from ._units import convert, label_of, unit_of

MAX_SPARSE_CELLS = 50_000_000  # 400 MB when dense, and a fit needs up to three times that.

Units = Sequence[str | None]  # One label a column.


class Values(NamedTuple):
    """Numbers as read. ``data`` may be the caller's own array: never write to it."""

    data: Array
    mask: Array | None  # True where masked; ``data`` is 0 there.
    units: list[str | None]  # Those that ``data`` is in, one a column.
    names: list[str] | None = None
    given_ndim: int | None = None  # Before it was broadcast to the rows.


def unwrap_xarray(given: Any) -> Any:
    return given.data if _has(given, "dims") and _has(given, "data") else given


def is_dask(given: Any) -> bool:
    return _has(given, "__dask_graph__")


def unbox(name: str, given: Any) -> Any:
    """Take the data out of a wrapper that hides its mask or unit, and make sparse data dense."""
    if is_dask(given := unwrap_xarray(given)):
        if name != "X":
            require_repeatable(name, given)
        given = given.compute()
    if type(given).__name__ in ("dict", "OrderedDict", "defaultdict", "LazyFrame"):
        fix = f"pandas.DataFrame({name})" if isinstance(given, dict) else f"{name}.collect()"
        raise ValueError(f"{name} is a {type(given).__name__}, not a table in memory. Pass {fix}.")
    if not sparse.issparse(given):
        return given
    if np.prod(given.shape, dtype=float) > MAX_SPARSE_CELLS:
        raise ValueError(
            f"{name} is sparse, of shape {given.shape}. skmix works on dense data, and makes it "
            f"dense only up to the limit of {MAX_SPARSE_CELLS:,} cells. Use fewer rows or columns "
            f"at a time, or pass {name}.toarray() if you have the memory."
        )
    return given.toarray()


def read_values(
    name: str,
    given: Any,
    units: Units | None = None,
    *,
    is_difference: bool = False,
    column_names: Sequence[str] | None = None,
) -> Values:
    """Read any container. Where it and ``units`` both name a unit, convert to the latter.

    Errors and widths are differences, which a unit's zero point does not shift. A table whose
    columns are named after ``column_names`` is put in their order.
    """
    given = unbox(name, given)
    labels = _column_labels(given)
    if labels is None:
        return _read_array(name, given, units, is_difference)
    names = [str(label) for label in labels]
    order = _match_columns(name, names, column_names)
    data = np.empty((len(given), len(names)))
    mask, found = None, []
    for index, source in enumerate(order):
        where = f"{name} column {names[source]!r}"
        wanted = units[index : index + 1] if units else None
        part = _read_array(where, _column(given, source, labels[source]), wanted, is_difference)
        if part.data.ndim != 1:
            raise ValueError(f"{where} holds arrays. Split it into plain columns.")
        data[:, index] = part.data
        found += part.units
        if part.mask is not None:
            mask = np.zeros(data.shape, dtype=bool) if mask is None else mask
            mask[:, index] = part.mask
    return Values(data, mask, found, [names[source] for source in order])


def list_names(given: Any) -> list[str]:
    return list(map(str, _column_labels(given) or []))


def list_columns(given: Any) -> tuple[list[Any], list[str] | None] | None:
    """Return a table's columns as they are, and any names; or None if it is no table."""
    if (labels := _column_labels(given)) is not None:
        return [_column(given, *each) for each in enumerate(labels)], list(map(str, labels))
    if isinstance(given, list | tuple) and not _holds_masks_or_units(given):
        given = np.array(given, dtype=object)
    return (list(given.T), None) if isinstance(given, np.ndarray) and given.ndim == 2 else None


def is_pandas(given: Any) -> bool:
    return _has(given, "iat")  # An astropy table has iloc too.


def is_data_frame(given: Any) -> bool:
    """Whether it is of pandas or polars, whose columns' names scikit-learn can read."""
    return is_pandas(given) or type(given).__module__.startswith("polars.")


def is_series(given: Any) -> bool:
    return _has(given, "to_frame") and len(given.shape) == 1


def table_like(given: Any, columns: dict[str, Array], rows: Array | None) -> Any:
    """Return a table of the ``given`` kind, with the index of any such rows; else the dict."""
    if is_pandas(given) or is_frame(given):
        import pandas as pd

        if rows is None:
            return pd.DataFrame(columns)
        # Asked for its index alone, Dask may read no column, and so no row.
        index = given.map_partitions(_index_of).compute() if is_dask(given) else given.index
        return pd.DataFrame(columns, index[rows])
    if _has(given, "from_pydict"):
        return given.from_pydict(columns)
    given = given.to_frame() if is_series(given) else given
    return type(given)(columns) if is_data_frame(given) or _has(given, "colnames") else columns


def _index_of(partition: Any) -> Any:
    return partition.index


def require_same_order(X: Any, others: dict[str, Any]) -> None:
    """Refuse pandas arguments whose index is in another order than that of X.

    Rows are paired by position, which is wrong if pandas' indexes pair them another way.
    """
    for name, given in others.items():
        if not (is_pandas(X) and is_pandas(given)) or len(X) != len(given):
            continue
        if not X.index.equals(given.index) and X.index.isin(given.index).all():
            raise ValueError(
                f"X and {name} have the same index labels in another order, and rows are paired by "
                f"position. To pair them by label, pass {name}.loc[X.index]; by position, "
                f"{name}.to_numpy(). With Dask, take both from one persisted frame."
            )


def _has(given: Any, attribute: str) -> bool:
    """Ask the class: frames, series and record arrays also answer to the labels that they hold."""
    return hasattr(type(given), attribute)


def _column_labels(given: Any) -> list[Any] | None:
    if isinstance(given, np.ndarray):
        labels = given.dtype.names
    elif is_pandas(given):
        labels = given.columns if given.ndim == 2 else None
    else:
        labels = getattr(given, "colnames", None) or getattr(given, "column_names", None)
        labels = labels or getattr(given, "columns", None)
    return None if labels is None else list(labels)


def _column(table: Any, index: int, label: Any) -> Any:
    if type(table).__name__ == "FITS_rec":  # Its units and nulls are in its header.
        from astropy import units
        from astropy.table import MaskedColumn

        header, values = table.columns[index], np.asarray(table[label])
        unit = units.Unit(header.unit, parse_strict="silent") if header.unit else None
        stored = np.asarray(table)[label]  # A null is a value before any scaling.
        return MaskedColumn(
            values, mask=header.null is not None and stored == header.null, unit=unit
        )
    if _has(table, "num_columns"):  # Arrow, like pandas, allows a name to repeat.
        return table.column(index)
    return table.iloc[:, index] if is_pandas(table) else table[label]


def _match_columns(name: str, names: list[str], wanted: Sequence[str] | None) -> Sequence[int]:
    """Find each wanted column under its own name, or with one affix for all, as in "mass_err"."""
    if wanted is None or len(names) != len(wanted) or names == list(wanted):
        return range(len(names))
    for candidate in names:
        for prefix, _, suffix in (
            candidate.partition(wanted[0] or " "),
            candidate.rpartition(wanted[0] or " "),
        ):
            expected = [prefix + column + suffix for column in wanted]
            if sorted(expected) == sorted(names):
                return [names.index(column) for column in expected]
    if any(own in wanted and own != column for own, column in zip(names, wanted, strict=True)):
        raise ValueError(
            f"{name} has the columns {names}, some of which stand elsewhere in X's {list(wanted)}. "
            "Give it the same names as X, or pass an array in X's order."
        )
    return range(len(names))


def _read_array(name: str, given: Any, units: Units | None, is_difference: bool) -> Values:
    if _holds_masks_or_units(given):
        return _read_items(name, given, units, is_difference)
    mask = getattr(given, "mask", None)
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        mask = np.broadcast_to(mask, given.shape)
    else:
        mask = None
    data, unit = _as_floats(name, plain_values(given), mask), unit_of(given)
    n_columns = data.shape[1] if data.ndim == 2 else 1
    if unit is None:
        return Values(data, mask, [None] * n_columns)
    own = label_of(unit)
    if not units or len(units) != n_columns:
        return Values(data, mask, [own] * n_columns)
    labels = [own if wanted is None else wanted for wanted in units]
    columns = zip(data.reshape(-1, n_columns).T, labels, strict=True)
    converted = [convert(name, values, unit, label, is_difference) for values, label in columns]
    return Values(np.column_stack(converted).reshape(data.shape), mask, [*labels])


def plain_values(given: Any) -> Any:
    if _has(given, "num_chunks") and hasattr(given.type, "index_type"):
        return np.array(given.to_pylist(), object)  # NumPy would give nulls the last level.
    return given.unmasked if _has(given, "unmasked") else given


def _holds_masks_or_units(given: Any) -> bool:
    """Whether a list, or a list of lists, has items that NumPy would strip."""
    if not isinstance(given, list | tuple):
        return False
    kinds = set(map(type, given))
    if kinds <= {list, tuple}:
        kinds = {type(item) for row in given for item in row}
    return any(issubclass(kind, np.ndarray) and kind is not np.ndarray for kind in kinds)


def _read_items(name: str, items: Any, units: Units | None, is_difference: bool) -> Values:
    """Read numbers, or rows, one by one. A column takes the first unit that it meets."""
    parts, found = [], list(units or [])
    for item in items:
        if isinstance(item, list | tuple) or np.ndim(item) == 1:
            wanted = found if len(found) == len(item) else [None] * len(item)
            cells = [
                _read_array(name, cell, [unit], is_difference)
                for cell, unit in zip(item, wanted, strict=True)
            ]
        else:
            wanted = found[:1] or [None]
            cells = [_read_array(name, item, wanted, is_difference)]
        found = [
            cell.units[0] if unit is None else unit
            for cell, unit in zip(cells, wanted, strict=True)
        ]
        parts.append([np.ma.array(cell.data, mask=cell.mask is not None) for cell in cells])
    is_flat = not isinstance(items[0], list | tuple) and np.ndim(items[0]) == 0
    data = _as_floats(name, [[cell.data for cell in row] for row in parts], None)
    mask = np.array([[cell.mask for cell in row] for row in parts])
    shape = len(items) if is_flat else data.shape
    return Values(data.reshape(shape), mask.reshape(shape) if mask.any() else None, found)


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
            "pandas.to_numeric or astype(float). OutlierRobustAdditiveRegressor takes "
            "categories in X as they come; the other estimators need OneHotEncoder."
        )
    times = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
    if isinstance(item, times) or type(item).__name__ in ("Period", "Time", "TimeDelta"):
        raise ValueError(
            f"{where} holds dates or durations, not numbers. Convert them to a number in a unit "
            "of your choice, such as days: (t - t.min()) / numpy.timedelta64(1, 'D')."
        )
