"""Dates, times and durations as days."""

import datetime
from typing import Any

import numpy as np

from .._typing import Array

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)


def is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ == "NAType" or item != item


def is_time(kind: type) -> bool:
    times = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
    return issubclass(kind, times) or kind.__name__ == "Period"


def to_days(values: Array) -> Array:
    if values.dtype.kind == "M":
        values = values - np.datetime64(_EPOCH, "D")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    return np.array(list(map(_item_days, values)), dtype=object)


def _item_days(item: Any) -> Any:
    item = item.to_timestamp() if type(item).__name__ == "Period" else item
    if is_missing(item):
        return np.nan
    if isinstance(item, np.datetime64 | np.timedelta64):
        return to_days(np.array([item]))[0]
    if isinstance(item, datetime.time):
        item = datetime.datetime.combine(_EPOCH, item)
    if isinstance(item, datetime.datetime):
        item = item - _EPOCH.replace(tzinfo=item.tzinfo and datetime.UTC)
    elif isinstance(item, datetime.date):
        item = item - _EPOCH.date()
    return item / _DAY if isinstance(item, datetime.timedelta) else item
