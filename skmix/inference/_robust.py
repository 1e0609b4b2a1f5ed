"""Weighted robust statistics, and blocks that bound memory."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from .._typing import Array

MAD_TO_STD = 1.482602218505602
BLOCK_CELLS = 32_768
LANES = 16
_OVERSTATED = 2.0  # Cautious error bars are common; beyond this factor they hide outliers.
_FALSE_OVERSTATEMENTS = 1e-4


def weighted_median(values: Array, weights: Array | None = None, kind: Any = None) -> Array:
    """Return the median along the first axis, as if each row were repeated ``weights`` times."""
    if weights is None or weights.min() == weights.max():
        ordered = np.sort(values, axis=0, kind=kind)
        return ordered[(len(values) - 1) // 2] / 2 + ordered[len(values) // 2] / 2
    order = np.argsort(values, axis=0, kind=kind)
    ordered = np.take_along_axis(values, order, axis=0)
    cumulative = np.cumsum(weights[order], axis=0)
    half = cumulative[-1] / 2
    lower = np.take_along_axis(ordered, (cumulative < half).sum(axis=0)[None], axis=0)
    upper = np.take_along_axis(ordered, (cumulative <= half).sum(axis=0)[None], axis=0)
    return lower[0] / 2 + upper[0] / 2


def typical_deviation(deviations: Array) -> float:
    """Return the median size of the deviations that are not zero, or 0 if all are."""
    sizes = np.abs(deviations[deviations != 0])
    return float(np.median(sizes)) if len(sizes) else 0.0


def blocks(length: int, width: int) -> Iterator[slice]:
    """Cut ``range(length)`` so that a block times ``width`` stays in the processor's cache."""
    step = max(1, BLOCK_CELLS // max(width, 1))
    return (slice(start, start + step) for start in range(0, length, step))


def spread_indices(length: int, count: int) -> Array:
    """Return up to ``count`` indices evenly spread over ``range(length)``."""
    count = min(count, length)
    return np.arange(count) * length // count


def padded_indices(length: int) -> Array:
    """Repeat the last index up to a multiple of ``LANES``, for copies that get no weight.

    A compiled loop's scalar tail is slow enough to matter on small data.
    """
    return np.minimum(np.arange(length + -length % LANES), length - 1)


def overstatement(residuals: Array, errors: Array, n_fitted: int) -> float | None:
    """Return how many times too large the error bars are, if they clearly are.

    It goes by the median, so that outliers which hide inside the bars do not excuse them.
    """
    sizes = np.abs(residuals[errors > 0]) / errors[errors > 0]
    sizes = np.sort(sizes)[n_fitted:]  # A fit can bring this many rows to zero.
    if not len(sizes):
        return None
    middle = sizes[len(sizes) // 2]
    chance = special.bdtrc(len(sizes) // 2, len(sizes), special.erf(middle / math.sqrt(2)))
    is_clear = MAD_TO_STD * middle < 1 / _OVERSTATED and chance < _FALSE_OVERSTATEMENTS
    return 1 / max(MAD_TO_STD * middle, 1e-300) if is_clear else None
