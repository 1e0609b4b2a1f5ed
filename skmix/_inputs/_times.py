"""Dates, times and durations as days."""

import datetime
import zoneinfo
from typing import Any

import numpy as np

from .._typing import Array

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)
_QUARTERS = 96  # The quarter hours in a day. Clocks change only on a quarter hour.
_DATED = 100_000  # No clock changes are looked for further than this many days from 1970.


def is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ == "NAType" or item != item


def is_time(kind: type) -> bool:
    times = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
    return issubclass(kind, times) or kind.__name__ == "Period"


def to_days(values: Array) -> Array:
    """Return dates or durations as floats, in days."""
    if values.dtype.kind == "M":
        values = values - np.datetime64(_EPOCH, "D")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    return np.array(list(map(_item_days, values)), dtype=object)


def find_zone(times: list[Any]) -> datetime.tzinfo | None:
    """Return the time zone of some times, in a form that the standard library can unpickle."""
    if not (zoned := [each for each in times if getattr(each, "tzinfo", None)]):
        return None
    try:
        return zoneinfo.ZoneInfo(str(zoned[0].tzinfo))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        # Of the offsets of summer and winter, the larger keeps every midnight on its own day.
        return datetime.timezone(max(each.utcoffset() for each in zoned))


def local_days(days: Array, zone: datetime.tzinfo | None) -> Array:
    """Return days since 1970 by a zone's clock, from those by UTC."""
    if zone is None:
        return days
    inside = np.nan_to_num(days).clip(-_DATED, _DATED)
    quarters, places = np.unique(np.round(inside * _QUARTERS, 3) // 1, return_inverse=True)
    start = _EPOCH.replace(tzinfo=datetime.UTC)
    offsets = [(start + each / _QUARTERS * _DAY).astimezone(zone).utcoffset() for each in quarters]
    return days + np.array([each / _DAY for each in offsets])[places]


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
