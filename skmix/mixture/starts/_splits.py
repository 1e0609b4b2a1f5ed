"""Starts made from the best fit with one component fewer."""

import numpy as np

from ..._typing import Array
from ..data._scaling import MEAN, PROPORTION, VARIANCE

_MOST_SPLIT = 6  # The heaviest components; each costs a restart for every way to split it.
# The new part's share of the weight, its offset in widths, and its share of the variance: two
# halves side by side, a core inside the rest, and a shoulder on either side.
_WAYS = ((0.5, 0.7, 0.5), (0.3, 0.0, 0.15), (0.15, -1.0, 0.15), (0.15, 1.0, 0.15))


def split_starts(smaller: Array) -> Array:
    """Return (n_starts, 3, K) from (3, K - 1). Every split keeps the mean and the variance."""
    heaviest = np.argsort(-smaller[PROPORTION])[:_MOST_SPLIT]
    return np.array([_split(smaller, k, *way) for k in heaviest for way in _WAYS])


def doubled(smaller: Array) -> Array:
    """Return the same density, with its heaviest component as two equal ones."""
    return _split(smaller, int(smaller[PROPORTION].argmax()), 0.5, 0.0, 1.0)


def _split(smaller: Array, k: int, share: float, offset: float, narrowing: float) -> Array:
    components, parts = np.column_stack([smaller, smaller[:, k]]), [k, -1]
    other_offset = -offset * share / (1 - share)
    rest = (1 - share * (narrowing + offset**2)) / (1 - share) - other_offset**2
    components[PROPORTION, parts] *= 1 - share, share
    components[MEAN, parts] += np.sqrt(smaller[VARIANCE, k]) * np.array([other_offset, offset])
    components[VARIANCE, parts] *= rest, narrowing
    return components
