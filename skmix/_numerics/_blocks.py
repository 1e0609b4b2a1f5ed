"""Ways to cut and pick indices."""

from collections.abc import Iterator

import numpy as np

from .._typing import Array

BLOCK_CELLS = 32_768  # A few arrays of this size fit in a processor's second-level cache.
LANES = 16  # Rows that one pass of a vectorised loop takes.


def blocks(length: int, width: int) -> Iterator[slice]:
    """Cut ``range(length)`` so that a block times ``width`` stays in the processor's cache."""
    step = max(1, BLOCK_CELLS // max(width, 1))
    return (slice(start, start + step) for start in range(0, length, step))


def spread_indices(length: int, count: int) -> Array:
    """Return up to ``count`` indices evenly spread over ``range(length)``."""
    count = min(count, length)
    return np.arange(count) * length // count


def thinned(array: Array, count: int) -> Array:
    """Return up to ``count`` items, evenly spread along the first axis."""
    return array[spread_indices(len(array), count)]


def padded_indices(length: int) -> Array:
    """Repeat the last index up to a multiple of ``LANES``, for copies that get no weight.

    A compiled loop's scalar tail is slow enough to matter on small data.
    """
    return np.minimum(np.arange(length + -length % LANES), length - 1)
