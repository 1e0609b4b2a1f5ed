"""A copy of the user's table in which some cells have other values."""

from typing import Any

import numpy as np

from .._inputs._categories import Coding, cell_values, type_name
from .._inputs._containers import is_data_frame, is_pandas, list_columns
from .._inputs._labels import label
from .._typing import Array

Repairs = dict[int, tuple[Array, list[Any]]]  # By column: rows, and their values or None.


def as_column_holds(column: Any, coding: Coding, expected: list[Any]) -> list[Any]:
    """Return expected numbers or labels as values of the column's own type, or None."""
    kind = type_name(column).lower()
    if coding.levels:
        seen = [*column.cat.categories] if hasattr(column, "cat") and is_pandas(column) else []
        items = {label(each): each for each in [*dict.fromkeys(cell_values(column)), *seen]}
        is_text = all(isinstance(each, str) for key, each in items.items() if key) and not seen
        return [items.get(each, each if is_text else None) for each in expected]
    convert = bool if "bool" in kind else round if "int" in kind else float
    values = [None if np.isnan(each) else convert(each) for each in expected]
    is_text = bool(coding.text_format) and kind != "object"
    return [each if each is None or not is_text else f"{each:.12g}" for each in values]


def with_cells(X: Any, repairs: Repairs) -> Any:
    """Return a table of X's kind. Only a column that cannot hold a missing value changes dtype."""
    columns, names = list_columns(X) or ([], None)
    if is_pandas(X):
        X = X.copy()
        for index, (rows, values) in repairs.items():
            X.isetitem(index, _repaired_series(columns[index], rows, values))
        return X
    if is_data_frame(X):
        return X.with_columns(_repaired_polars(columns[at], *each) for at, each in repairs.items())
    if hasattr(X, "set_column"):
        import pyarrow as pa

        for index, (rows, values) in repairs.items():
            cells = np.fromiter(columns[index].to_pylist(), object)
            cells[rows] = values
            X = X.set_column(index, X.field(index), pa.array(cells.tolist(), columns[index].type))
        return X
    return _repaired_array(X, repairs) if names is None else _masked_table(X, names, repairs)


def _repaired_series(column: Any, rows: Array, values: list[Any]) -> Any:
    is_missing = np.array([each is None for each in values])
    column = column.mask(np.isin(np.arange(len(column)), rows[is_missing]))
    if not is_missing.all():
        known = [each for each in values if each is not None]
        column.iloc[rows[~is_missing]] = type(column)(known).astype(column.dtype).array
    return column


def _repaired_polars(column: Any, rows: Array, values: list[Any]) -> Any:
    # Early versions of polars cannot set the cells of a category, so it goes through text.
    is_category = str(column.dtype).startswith(("Categorical", "Enum"))
    plain = column.cast(str) if is_category else column.clone()
    return plain.scatter(rows, values).cast(column.dtype)


def _repaired_array(X: Any, repairs: Repairs) -> Array:
    X = np.array(X, subok=True)
    X = X if X.dtype.kind in "fO" else X.astype(float if X.dtype.kind in "biu" else object)
    for index, (rows, values) in repairs.items():
        np.asarray(X)[rows, index] = [np.nan if each is None else each for each in values]
    return X


def _masked_table(X: Any, names: list[str], repairs: Repairs) -> Any:
    """Return records or an astropy table with the repairs. A missing value is masked."""
    X = np.ma.array(X, copy=True) if isinstance(X, np.ndarray) else type(X)(X, masked=True)
    for index, (rows, values) in repairs.items():
        column = X[names[index]]
        if hasattr(column, "to_value"):  # A quantity has no mask, and takes no bare numbers.
            column.value[rows] = np.array(values, float)
            continue
        for row, value in zip(rows, values, strict=True):
            column[row] = np.ma.masked if value is None else value
    return X
