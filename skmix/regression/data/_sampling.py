"""Samples that do not depend on how the rows are chunked.

This is priority sampling (Duffield, Lund & Thorup 2007). A row's priority is a uniform number that
hangs on its place alone, over its weight, and a sample is the rows with the lowest. So the samples
of parts can be merged, and a sample of a larger one is the sample that all the rows would give.
"""

from typing import NamedTuple, cast

import numpy as np

from ..._numerics._robust import weighted_median
from ..._typing import Array
from ._rows import Rows
from ._scaling import VANISHING

# The constants of the SplitMix64 generator: its step, then each shift with its multiplier.
_STEP = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_PROBED = 1_000  # Values, whose lowest few rule out nearly all the others.
# The larger of these two is enough to judge scales, leverage and restarts.
_SAMPLE_ROWS = 2_000
_SAMPLE_PER_COLUMN = 30
RARE = 10  # A category seen fewer times than this gets as many rows added.
_INDICATOR_SHARE = 0.9  # A column that leaves its usual value more often is no indicator.


class Draw(NamedTuple):
    chosen: Array
    bar: float  # The lowest priority left out. A row's chance was its weight times this, or 1.


def sample_size(n_columns: int) -> int:
    return max(_SAMPLE_ROWS, _SAMPLE_PER_COLUMN * n_columns)


def scramble(integers: Array) -> Array:
    """Return a 64-bit hash of each integer."""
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


def subsample(rows: Rows, size: int) -> Rows:
    """Return about ``size`` rows that stand for all, with some of every rare category."""
    if len(rows.y) <= size:
        return rows
    if (priorities := rows.priority) is None:
        priorities = draw_priorities(np.arange(len(rows.y)), rows.weight)
    drawn, bar = lowest(priorities, size)
    groups = _rare_groups(rows._replace(priority=priorities), drawn[np.argsort(priorities[drawn])])
    more = [group[lowest(priorities[group], RARE).chosen] for group in groups]
    if rows.is_key is not None:
        more.append(np.flatnonzero(rows.is_key))
    index = np.unique(np.concatenate([drawn, *more]))
    return rows.take(index)._replace(weight=np.maximum(rows.weight[index] * bar, 1), priority=None)


def _rare_groups(rows: Rows, drawn: Array) -> list[Array]:
    """Return the rows of each category or bump of which few were drawn."""
    seen = rows.X[drawn[: sample_size(rows.X.shape[1])]]
    size = len(seen)
    usual = weighted_median(seen)
    counts = (seen != usual).sum(axis=0)
    groups = [rows.X[:, column] != usual[column] for column in np.flatnonzero(counts < RARE)]
    indicators = np.flatnonzero(counts < _INDICATOR_SHARE * size)
    if len(indicators) > 1:
        # A category with no column of its own shows as a relation that the sample obeys.
        patterns = np.column_stack([np.ones(size), (seen != usual)[:, indicators]])
        values, vectors = np.linalg.eigh(patterns.T @ patterns)
        relations = vectors[:, values < 1e-8]
        if relations.size:
            relation = relations @ np.sqrt(np.arange(1.0, relations.shape[1] + 1))
            total = np.full(len(rows.y), relation[0])
            for column, factor in zip(indicators, relation[1:], strict=True):
                total += factor * (rows.X[:, column] != usual[column])
            groups.append(np.abs(total) > 1e-6)
    return [*map(np.flatnonzero, groups), *_tops_of_bumps(rows, seen, usual)]


def _tops_of_bumps(rows: Rows, seen: Array, usual: Array) -> list[Array]:
    """Return the largest rows of each column that all but vanishes in the sample."""
    sizes = np.abs(seen - usual)
    tops = sizes.max(axis=0)
    is_bump = (weighted_median(sizes) <= VANISHING * tops) & ((sizes > tops / 2).sum(axis=0) < RARE)
    chosen = []
    for column in np.flatnonzero(is_bump):
        own = np.abs(rows.X[:, column] - usual[column])
        largest = lowest_values(-own, cast(Array, rows.priority), RARE)
        chosen.append(largest[own[largest] > 0])
    return chosen
