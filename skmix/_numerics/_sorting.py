"""Sorting that is quicker than NumPy's plain calls.

Long columns get a two-level bucket sort. On AMD Zen 4, numpy.sort of a million values takes six
times as long, which is twice as long as all the rest of their fit.
"""

import numpy as np

from .._typing import Array
from ._blocks import spread_indices
from ._compile import helper, kernel

_FEWEST_VALUES = 50_000  # Below this, sorting is a small part of a fit.
_VALUES_PER_BUCKET, _FULLEST_BUCKET = 1024, 32_768  # A bucket is sorted within the cache.
_PROBED_VALUES, _BULK = 2048, (0.001, 0.999)  # Far values must not set the buckets' width.
_MOVES_PER_VALUE = 8  # Beyond this, insertion is slower than numpy.sort.


def stable_order(values: Array) -> Array:
    """Return ``argsort(values, kind="stable")``, several times sooner if there are no ties."""
    order = np.argsort(values)
    ordered = values[order]
    return order if (ordered[1:] > ordered[:-1]).all() else np.argsort(values, kind="stable")


def sort_values(values: Array) -> Array:
    """Return the finite ``values`` in ascending order, as a new array."""
    if not _FEWEST_VALUES <= len(values) < 2**31:
        return np.sort(values)
    low, high = np.quantile(values[spread_indices(len(values), _PROBED_VALUES)], _BULK)
    ends = np.empty(min(len(values) // _VALUES_PER_BUCKET, 2**16), dtype=np.uint32)
    result, unsorted = np.empty(len(values)), np.zeros(len(ends), dtype=bool)
    _sort_by_buckets(np.require(values, requirements=["C", "W"]), low, high, ends, result, unsorted)
    for bucket in np.flatnonzero(unsorted):
        result[ends[bucket - 1] if bucket else 0 : ends[bucket]].sort()
    return result


@helper
def _distribute(
    values: Array, low: float, high: float, keys: Array, ends: Array, result: Array
) -> None:
    """Group the values in equal buckets from ``low`` to ``high``, and note where each ends."""
    last = len(ends) - 1.0
    density = last / (high - low) if 1e-290 < high - low < 1e290 else 1.0
    for index in range(len(values)):  # In a loop of their own, which vectorises.
        keys[index] = np.int32(min(max((values[index] - low) * density, 0.0), last))
    for bucket in range(len(ends)):
        ends[bucket] = 0
    for index in range(len(values)):
        ends[keys[index]] += 1
    total = 0
    for bucket in range(len(ends)):
        ends[bucket], total = total, total + ends[bucket]
    for index in range(len(values)):
        key, value = keys[index], values[index]
        place = ends[key]
        ends[key], result[place] = place + 1, value


@helper
def _insert_all(values: Array, result: Array) -> bool:
    """Insertion-sort nearly sorted values into ``result``, unless they prove far from sorted."""
    budget = _MOVES_PER_VALUE * len(values)
    for index in range(len(values)):
        value, place = values[index], index
        while place > 0 and budget > 0 and result[place - 1] > value:
            result[place] = result[place - 1]
            place, budget = place - 1, budget - 1
        result[place] = value
    return budget > 0


@kernel
def _sort_by_buckets(
    values: Array, low: float, high: float, ends: Array, result: Array, unsorted: Array
) -> None:
    keys = np.empty(len(values), np.uint16)
    _distribute(values, low, high, keys, ends, result)
    spare, fine_ends = np.empty(_FULLEST_BUCKET), np.empty(2 * _FULLEST_BUCKET, np.uint32)
    width = (high - low) / (len(ends) - 1)
    for bucket in range(len(ends)):
        own = result[ends[bucket - 1] if bucket else 0 : ends[bucket]]
        if len(own) > _FULLEST_BUCKET:
            unsorted[bucket] = True
        elif len(own) > 1:
            start = low + bucket * width
            _distribute(own, start, start + width, keys, fine_ends[: 2 * len(own)], spare)
            unsorted[bucket] = not _insert_all(spare[: len(own)], own)
