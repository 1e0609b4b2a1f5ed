"""Tables as they come: categories to codes, dates to days, and missing values to NaN."""

import datetime
import re
from collections import Counter
from decimal import Decimal
from numbers import Integral, Number
from typing import Any, NamedTuple, Self

import numpy as np

from .._typing import Array
from ._containers import Units, Values, is_pandas, list_columns, plain_values, read_values
from ._labels import find_levels, label, spelling
from ._text import ISO, NUMBER, find_format, is_blank, parse
from ._times import find_zone, is_missing, is_time, to_days

_CATEGORICAL_TYPES = ("categor", "enum", "dictionary")  # In pandas, polars and Arrow.
_ZONED_TYPE = re.compile(r"tz=|time_zone='")  # In Arrow and polars, whose zones NumPy drops.
_DATES_READ = 100  # A text column's time zone is found from this many of its values.


class Coding(NamedTuple):
    """How a column is read. A level is coded by its place, and an unseen one comes last."""

    levels: list[str | None] | None = None  # None among them is the missing value.
    is_time: bool = False
    spellings: dict[str, int] | None = None  # The level of each label that is spelt another way.
    text_format: str | None = None  # Of the numbers or dates, if the fit got them as text.
    zone: datetime.tzinfo | None = None  # Of its times.

    @property
    def n_codes(self) -> int:
        return 0 if self.levels is None else len(self.levels) + 1

    def keeping(self, is_kept: Array) -> Self:
        """Forget the other levels, which are then unseen."""
        places, levels = np.cumsum(is_kept) - 1, self.levels or []
        return self._replace(
            levels=[each for code, each in enumerate(levels) if is_kept[code]],
            spellings={
                key: int(places[code])
                for key, code in (self.spellings or {}).items()
                if is_kept[code]
            },
        )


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
    columns, names = list_columns(X) or ([], None)
    marked = enumerate(mark_categories(columns, names, categorical))
    return [learn_coding(name_column(names, at), columns[at], is_named) for at, is_named in marked]


def mark_categories(columns: list[Any], names: list[str] | None, categorical: Any) -> list[bool]:
    """Return which columns ``categorical`` names, or by default which have such a dtype."""
    if isinstance(categorical, str) and categorical == "from_dtype":
        return [type_name(each).lower().startswith(_CATEGORICAL_TYPES) for each in columns]
    named = find_columns(
        "categorical_features", categorical if columns else None, names, len(columns)
    )
    return [index in named for index in range(len(columns))]


def learn_coding(where: str, column: Any, is_category: bool) -> Coding:
    """Return how a column is read: as numbers, dates or categories.

    Text that holds no numbers or dates is a category too.
    """
    values = cell_values(column)
    items = [each for each in values if not is_missing(each)] if values.dtype == object else []
    kinds = set(map(type, items)) if values.dtype == object else {values.dtype.type}
    if values.ndim != 1 or any(issubclass(kind, list | dict | set | np.ndarray) for kind in kinds):
        raise TypeError(
            f"{where} holds lists or dicts, but each cell of the argument must be a string or a "
            "number. Split it into plain columns."
        )
    if not is_category and all(
        issubclass(each, Number | Decimal | np.bool_) or is_time(each) for each in kinds
    ):
        return Coding(is_time=any(map(is_time, kinds)), zone=_zone(column, items))
    labels, places = cell_labels(column)
    counts = Counter[str | None]()
    for text, count in zip(labels, np.bincount(places).tolist(), strict=True):
        counts[text] += count
    texts = Counter({text: count for text, count in counts.items() if text is not None})
    if is_category or not (text_format := find_format(where, texts)):
        levels, spellings = find_levels(counts)
        return Coding(levels, spellings=spellings)
    parsed = [parse(text, text_format) for text in list(texts)[:: len(texts) // _DATES_READ + 1]]
    return Coding(None, text_format != NUMBER, None, text_format, find_zone(parsed))


def encode(codings: list[Coding], X: Any, units: Units | None) -> Values:
    columns, names = list_columns(X) or ([], None)
    if not columns:
        return read_values("X", X, units)
    data, found = np.zeros((len(columns[0]), len(columns))), list[str | None]()
    if len(columns) != len(codings):  # The check of the columns will say so.
        return Values(data, None, [], names)
    mask = np.zeros(data.shape, dtype=bool)
    for index, (coding, column) in enumerate(zip(codings, columns, strict=True)):
        unit = units[index : index + 1] if units else None
        part = encode_column(name_column(names, index), coding, column, unit)
        data[:, index], mask[:, index] = part.data, False if part.mask is None else part.mask
        found += part.units
    return Values(data, mask if mask.any() else None, found, names)


def encode_column(
    where: str, coding: Coding, column: Any, unit: Units | None, may_be_text: bool = False
) -> Values:
    """Return a column as floats of shape (n_rows,): its numbers, days or codes.

    Cells that cannot be read are NaN. If most are such, that is refused unless allowed.
    """
    own = _codes(coding, column) if coding.n_codes else _numbers(where, coding, column, may_be_text)
    if own is not column and isinstance(getattr(column, "mask", None), np.ndarray):
        own = np.ma.array(own, mask=column.mask)
    part = read_values(where, own, unit)
    if part.data.ndim != 1:
        raise ValueError(f"{where} holds arrays. Split it into plain columns.")
    return part


def _codes(coding: Coding, column: Any) -> Array:
    """Return each cell's code, in shape (n_rows,). An unseen level gets the last."""
    codes = {each: code for code, each in enumerate(coding.levels or [])}
    spellings, (labels, places) = coding.spellings or {}, cell_labels(column)

    def find(text: str | None) -> int:
        stripped = text.strip() if text and spellings else text
        return codes.get(stripped, spellings.get(spelling(text), len(codes)))

    return np.array(list(map(find, labels)), dtype=float)[places]


def _numbers(where: str, coding: Coding, column: Any, may_be_text: bool) -> Any:
    """Return a column of numbers as it is, with its unit, unless it has text or times."""
    values = cell_values(column)
    if values.dtype.kind in "OU" and (texts := {each for each in values if isinstance(each, str)}):
        text_format = coding.text_format or (ISO if coding.is_time else NUMBER)
        read = {text: None if is_blank(text) else parse(text, text_format) for text in texts}
        odd = {text for text in texts if read[text] is None and not is_blank(text)}
        if not may_be_text and 2 * sum(each in odd for each in values) > len(values):
            kind = "dates" if coding.is_time else "numbers"
            raise ValueError(
                f"{where} holds text ({str(min(odd))!r}), but the fit read it as "
                f"{kind}. Pass those, or None where one is missing."
            )
        column = values = np.array([read.get(each, each) for each in values], dtype=object)
    if not coding.is_time or np.ma.getmaskarray(column if np.ma.isMaskedArray(column) else 0).all():
        return column
    items = [] if values.dtype.kind in "mM" else [each for each in values if not is_missing(each)]
    if wrong := [each for each in items if not is_time(type(each))]:
        raise ValueError(
            f"{where} holds the number {wrong[0]}, but the fit had dates or durations there. "
            "Convert it, as with pandas.to_datetime."
        )
    days = to_days(values)
    if coding.zone and not _zone(column, items) and not np.isnan(days.astype(float)).all():
        raise ValueError(
            f"{where} has no time zone, but it had one in the fit. Say which zone these times are "
            "in, as with column.dt.tz_localize."
        )
    return days


def name_column(names: list[str] | None, index: int) -> str:
    return f"X column {names[index]!r}" if names else f"X column {index}"


def type_name(column: Any) -> str:
    return str(getattr(column, "dtype", getattr(column, "type", "")))


def _zone(column: Any, items: list[Any]) -> datetime.tzinfo | None:
    return find_zone(_as_list(column) if _ZONED_TYPE.search(type_name(column)) else items)


def _as_list(column: Any) -> list[Any]:
    return (getattr(column, "to_pylist", None) or column.to_list)()


def cell_values(column: Any) -> Array:
    if "pandas.period" in type_name(column):  # Arrow holds a period as its number.
        column = column.to_pandas()
    if type(column).__name__ in ("Time", "TimeDelta"):  # Of astropy.
        days = np.ma.filled(
            column.utc.mjd - 40_587 if hasattr(column, "utc") else column.jd, np.nan
        )
        return np.asarray(days * 86_400e6).astype("timedelta64[us]")
    values = np.asarray(plain_values(column))
    return values.astype(object) if values.dtype.kind in "TS" else values


def cell_labels(column: Any) -> tuple[list[str | None], Array]:
    """Return some values as text, and each row's place among them.

    NumPy would make floats of integers that have a null among them, also inside intervals.
    """
    if is_pandas(column) and hasattr(column, "cat"):
        used, places = np.unique(column.cat.codes, return_inverse=True)
        labels = list(map(label, column.cat.categories[used[used >= 0]]))
        return [None] * (len(used) - len(labels)) + labels, places
    values = cell_values(column)
    if (
        values.dtype.kind == "f"
        and not isinstance(column, np.ndarray)
        and "int" in type_name(column).lower()
    ):
        values = np.array(_as_list(column), dtype=object)
    if values.dtype != object:
        distinct, places = np.unique(values, return_inverse=True)
        return list(map(label, distinct)), places
    seen: dict[Any, int] = {}
    places = np.array([seen.setdefault(item, len(seen)) for item in values], dtype=int)
    return list(map(label, seen)), places
