"""Tables as they come: categories to codes, dates to days, and missing values to NaN."""

import datetime
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ._containers import Units, Values, list_columns, plain_values, read_values

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)
_CATEGORICAL_TYPES = ("categor", "enum", "dictionary")  # In pandas, polars and Arrow.


class Coding(NamedTuple):
    """How a column is read. A level is coded by its place, and an unseen one comes last."""

    levels: list[str | None] | None = None  # None among them is the missing value.
    is_time: bool = False

    @property
    def n_codes(self) -> int:
        return 0 if self.levels is None else len(self.levels) + 1


def find_columns(argument: str, given: Any, names: list[str] | None, count: int) -> list[int]:
    """Return the positions of columns that are given by name, by position or as a mask."""
    items: list[Any] = [] if given is None else [given] if np.isscalar(given) else list(given)
    if items and all(isinstance(item, bool | np.bool_) for item in items) and len(items) == count:
        return np.flatnonzero(items).tolist()
    for item in items:
        is_place = (
            isinstance(item, Integral) and not isinstance(item, bool) and 0 <= int(item) < count
        )
        if not (is_place or (isinstance(item, str) and item in (names or ()))):
            by_name = f"a name from {names}, or " if names else ""
            raise ValueError(
                f"{argument} has {item!r}, which is no column of X. "
                f"Use {by_name}a position from 0 to {count - 1}."
            )
    return [(names or []).index(item) if isinstance(item, str) else int(item) for item in items]


def learn_codings(X: Any, categorical: Any) -> list[Coding]:
    """Text is always categorical; so is what ``categorical`` names, or by default its dtype."""
    columns, names = list_columns(X) or ([], None)
    by_dtype = isinstance(categorical, str) and categorical == "from_dtype"
    named = find_columns(
        "categorical_features",
        None if by_dtype or not columns else categorical,
        names,
        len(columns),
    )
    codings = []
    for index, column in enumerate(columns):
        values, dtype = _values(column), str(getattr(column, "dtype", getattr(column, "type", "")))
        kinds = set(map(type, values)) if values.dtype.kind == "O" else {values.dtype.type}
        is_text = any(issubclass(kind, str | bytes) for kind in kinds)
        if is_text or index in named or (by_dtype and dtype.lower().startswith(_CATEGORICAL_TYPES)):
            codings.append(Coding(sorted(set(_labels(values)[0]), key=repr)))
        else:
            codings.append(Coding(is_time=any(map(_is_time, kinds))))
    return codings


def encode(codings: list[Coding], X: Any, units: Units | None) -> Values:
    columns, names = list_columns(X) or ([], None)
    if not columns:
        return read_values("X", X, units)
    data, found = np.zeros((len(columns[0]), len(columns))), list[str | None]()
    if len(columns) != len(codings):  # The check of the columns will say so.
        return Values(data, None, [], names)
    mask = np.zeros(data.shape, dtype=bool)
    for index, (coding, column) in enumerate(zip(codings, columns, strict=True)):
        if coding.levels is not None:
            (labels, places), codes = (
                _labels(_values(column)),
                {each: code for code, each in enumerate(coding.levels)},
            )
            own = np.array([codes.get(label, len(codes)) for label in labels], dtype=float)[places]
            column = np.ma.array(own, mask=column.mask) if np.ma.isMaskedArray(column) else own
        elif coding.is_time:
            own = _days(_values(column))
            column = np.ma.array(own, mask=column.mask) if np.ma.isMaskedArray(column) else own
        where = f"X column {names[index]!r}" if names else f"X column {index}"
        part = read_values(where, column, units[index : index + 1] if units else None)
        if part.data.ndim != 1:
            raise ValueError(f"{where} holds arrays. Split it into plain columns.")
        data[:, index], mask[:, index] = part.data, False if part.mask is None else part.mask
        found += part.units
    return Values(data, mask if mask.any() else None, found, names)


def _values(column: Any) -> Array:
    return np.asarray(plain_values(column))


def _labels(values: Array) -> tuple[list[str | None], Array]:
    """Return the distinct values as text, and each row's place among them."""
    if values.dtype.kind != "O":
        distinct, places = np.unique(values, return_inverse=True)
        return list(map(_label, distinct)), places
    seen: dict[Any, int] = {}
    places = np.array([seen.setdefault(item, len(seen)) for item in values], dtype=int)
    return list(map(_label, seen)), places


def _is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ == "NAType" or item != item


def _label(item: Any) -> str | None:
    """A whole number is the same level as a float, which a missing value makes of it."""
    if _is_missing(item):
        return None
    if isinstance(item, Real | np.bool_) and float(item).is_integer():
        return str(int(item))  # type: ignore[arg-type]
    if _is_time(type(item)):
        return repr(_days(np.array([item])).item())
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def _is_time(kind: type) -> bool:
    times = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
    return issubclass(kind, times) or kind.__name__ == "Period"


def _days(values: Array) -> Array:
    if values.dtype.kind == "M":
        values = values - np.datetime64(_EPOCH, "D")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    return np.array(list(map(_item_days, values)), dtype=object)


def _item_days(item: Any) -> Any:
    item = item.to_timestamp() if type(item).__name__ == "Period" else item
    if _is_missing(item):
        return np.nan
    if isinstance(item, datetime.time):
        item = datetime.datetime.combine(_EPOCH, item)
    if isinstance(item, datetime.datetime):
        item = item - _EPOCH.replace(tzinfo=item.tzinfo and datetime.UTC)
    elif isinstance(item, datetime.date):
        item = item - _EPOCH.date()
    return item / _DAY if isinstance(item, datetime.timedelta) else item
