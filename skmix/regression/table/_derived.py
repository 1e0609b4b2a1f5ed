"""Columns that are worked out from the table's own: a date's cycles, and groups of equal rows."""

import datetime
from typing import NamedTuple, Self

import numpy as np

from ..._inputs._times import local_days
from ..._typing import Array
from ..data._sampling import scramble

WEEKDAY = "weekday"
HOUR = "hour"
TIME_OF_DAY = "time of day"
TIME_OF_YEAR = "time of year"
GROUPS = "groups"
PERIODS = {WEEKDAY: 7.0, HOUR: 1.0, TIME_OF_DAY: 1.0, TIME_OF_YEAR: 365.2425}  # In days.
N_STEPS = {WEEKDAY: 7, HOUR: 24}  # These are categories. A missing date has the next code.
_MONDAY = 4.0  # The day of the first Monday in 1970.
_ROUNDING = 1e-9  # Added to a time in days, so that a time on the hour is in that hour.
_LOOSE_BITS = 8  # A change of unit may alter this many of a float's last bits.


class Derived(NamedTuple):
    """A cycle of one date, or the groups of rows that are equal in one or two columns."""

    kind: str
    columns: tuple[int, ...]
    zone: datetime.tzinfo | None = None
    keys: Array = np.empty(0, np.uint64)  # Of the groups, ascending. Any other has the next code.

    @classmethod
    def of_groups(cls, columns: tuple[int, ...], read: list[Array]) -> tuple[Self, Array]:
        """Return the groups that these rows have, and each row's code."""
        keys, codes = np.unique(_hash([read[each] for each in columns]), return_inverse=True)
        return cls(GROUPS, columns, keys=keys), codes

    def values(self, read: list[Array]) -> Array:
        """Return each row's code, or its phase from 0 to 1. ``read`` has the earlier columns."""
        if self.kind == GROUPS:
            if not len(self.keys):
                return np.zeros(len(read[0]))
            keys = _hash([read[each] for each in self.columns])
            codes = np.searchsorted(self.keys, keys)
            return np.where(self.keys.take(codes, mode="clip") == keys, codes, len(self.keys))
        days = local_days(read[self.columns[0]], self.zone) + _ROUNDING
        phases = (days - _MONDAY * (self.kind == WEEKDAY)) / PERIODS[self.kind] % 1
        if count := N_STEPS.get(self.kind):
            return np.nan_to_num(np.floor(phases * count), nan=count)
        return phases

    def name(self, names: list[str]) -> str:
        joined = ":".join(names[each] for each in self.columns)
        return joined if len(self.columns) > 1 else f"{joined} ({self.kind})"


def _hash(columns: list[Array]) -> Array:
    """Return a 64-bit key for each row of these columns, in shape (n_rows,)."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for x in columns:
        bits = np.where(np.isnan(x), np.inf, x + 0.0).view(np.uint64)
        rounded = (bits + np.uint64(1 << (_LOOSE_BITS - 1))) >> np.uint64(_LOOSE_BITS)
        keys = scramble(keys ^ rounded)
    return keys
