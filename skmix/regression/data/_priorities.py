"""Samples that do not depend on how the rows are chunked.

This is priority sampling (Duffield, Lund & Thorup 2007). A row's priority is a uniform number that
hangs on its place alone, over its weight, and a sample is the rows with the lowest. So the samples
of parts can be merged, and a sample of a larger one is the sample that all the rows would give.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array

# The constants of the SplitMix64 generator: its step, then each shift with its multiplier.
_STEP = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_PROBED = 1_000  # Values, whose lowest few rule out nearly all the others.


class Draw(NamedTuple):
    chosen: Array
    bar: float  # The lowest priority left out. A row's chance was its weight times this, or 1.


def scramble(integers: Array) -> Array:
    bits = integers.astype(np.uint64) + np.uint64(1)
    bits *= np.uint64(_STEP)
    for shift, multiplier in _ROUNDS:
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    return bits


def draw_priorities(places: Array, weight: Array) -> Array:
    with np.errstate(all="ignore"):
        return (scramble(places) >> np.uint64(11)).view(np.int64) * 2.0**-53 / weight


def lowest(priorities: Array, count: int) -> Draw:
    if len(priorities) <= count:
        return Draw(np.arange(len(priorities)), np.inf)
    bar = np.partition(priorities, count)[count]
    return Draw(np.flatnonzero(priorities < bar), float(bar))


def lowest_values(values: Array, priorities: Array, count: int) -> Array:
    """Return the rows of the lowest few values. Ties go by priority."""
    some = values[:: max(len(values) // _PROBED, 1)]
    near = np.flatnonzero(values <= np.partition(some, count)[count])
    last = np.partition(values[near], count - 1)[count - 1]
    under, tied = near[values[near] < last], near[values[near] == last]
    return np.append(under, tied[lowest(priorities[tied], count - len(under)).chosen])
