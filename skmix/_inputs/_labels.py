"""The values of a category as text, and the spellings that are one level."""

import enum
import re
import unicodedata
from collections import Counter, defaultdict
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from ._times import is_missing, is_time, to_days

# Two spellings that each have so many rows, and this share of both, differ on purpose: Aa and aa.
_COMMON_ROWS = 5
_COMMON_SHARE = 0.1
_WHOLE_NUMBER = re.compile(r"0*(\d+)(\.0+)?")


def label(item: Any) -> str | None:
    """Return the text that names a cell's level, or None if it is missing.

    A whole number is the same level as a float, which a missing value makes of it.
    """
    if is_missing(item):
        return None
    if is_time(type(item)):
        return repr(float(to_days(np.array([item]))[0]))
    if isinstance(item, enum.Enum):
        return item.name
    if isinstance(item, Real | Decimal | np.bool_):
        number: Any = item
        if float(number).is_integer():
            return str(int(number))
        return str(float(item) if isinstance(item, Decimal) else item)
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)


def spelling(text: str | None) -> str:
    """Return what a label's spellings share: no case, spaces, full stop or idle zeros."""
    text = " ".join(unicodedata.normalize("NFKC", text or "").casefold().split()).rstrip(".")
    whole = _WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text


def find_levels(counts: Counter[str | None]) -> tuple[list[str | None], dict[str, int]]:
    """Return the levels, and for each ``spelling`` the place of its commonest."""
    groups: dict[str, Counter[str | None]] = defaultdict(Counter)
    for text in sorted(counts, key=repr):
        groups[spelling(text)][(text or "").strip() or None] += counts[text]
    kept: list[str | None] = []
    for group in groups.values():
        least = max(_COMMON_ROWS, _COMMON_SHARE * group.total())
        if sum(count >= least for count in group.values()) > 1:
            kept += [text for text, count in group.items() if count > 1]
        else:
            kept.append(group.most_common(1)[0][0])
    places = {text: place for place, text in enumerate(sorted(kept, key=repr))}
    return list(places), {key: places[group.most_common(1)[0][0]] for key, group in groups.items()}
