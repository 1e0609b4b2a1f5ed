"""A normal distribution's mass and moments between two scores."""

import math

import numpy as np

from ..._numerics._compile import helper
from ..._numerics._normal import NORMAL_SHAPE
from ..._numerics._scalar import vector_exp
from ..._typing import Array
from ..data._limits import HIGH, LOW

_EMPTY = -1e300  # The log of no mass, kept finite so that shares stay defined.
_NARROW = 1e-3  # Over a shorter range the tails cancel, and a series is good to 1e-14.


@helper
def scores(ranges: Array, j: int, mean: float, std: float) -> tuple[float, float, float]:
    """Return a range's ends and width in standard deviations."""
    low, high = ranges[LOW, j], ranges[HIGH, j]
    return (low - mean) / std, (high - mean) / std, (high - low) / std


@helper
def log_mass(low: float, high: float, width: float) -> float:
    """The ``width`` comes apart, as the ends' difference may have lost it."""
    middle = 0.5 * (low + high)
    if width * (1.0 + abs(middle)) < _NARROW:
        bend = width * width * (middle * middle - 1.0) / 24.0
        return max(NORMAL_SHAPE.log_density(middle) + np.log(width) + bend, _EMPTY)
    if low > -high:  # Mirrored, so that a small mass is never the difference of two near 1.
        low, high = -high, -low
    result = NORMAL_SHAPE.log_tail(high, -1.0)
    if low > -math.inf:
        result += np.log(-np.expm1(NORMAL_SHAPE.log_tail(low, -1.0) - result))
    return result if result > _EMPTY else _EMPTY


@helper
def range_moments(
    low: float, high: float, width: float, own_log_mass: float
) -> tuple[float, float]:
    """Return the mean and the mean square of the scores in the range."""
    middle, variance = 0.5 * (low + high), width * width / 12.0
    if width * (1.0 + abs(middle)) < _NARROW:
        return middle * (1.0 - variance), middle * middle * (1.0 - 2.0 * variance) + variance
    mean, square = 0.0, 1.0
    for end, sign in ((low, 1.0), (high, -1.0)):
        if math.isfinite(end):
            height = sign * vector_exp(NORMAL_SHAPE.log_density(end) - own_log_mass)
            mean += height
            square += end * height
    return mean, square
