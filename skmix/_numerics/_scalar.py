"""exp and log for row loops.

The C library's exp and log stop a loop from vectorising, so row loops use these
polynomial versions, which are good to about 1e-14.
"""

import math
from typing import Any

import numpy as np

from ._compile import helper

_LARGEST_EXPONENT = 600.0  # Leaves room to multiply the result without overflow.
_LOG_TWO = math.log(2.0)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@helper
def vector_exp(x: float) -> float:
    """Return exp(x), with x clipped to [-600, 600]."""
    x = x if x > -_LARGEST_EXPONENT else -_LARGEST_EXPONENT
    x = x if x < _LARGEST_EXPONENT else _LARGEST_EXPONENT
    power = np.floor(x * (1 / _LOG_TWO) + 0.5)
    r = x - power * _LOG_TWO
    # Estrin's scheme: a short chain of dependent operations.
    square = r * r
    low = 1.0 + r + square * (0.5 + r * (1 / 6))
    middle = 1 / 24 + r * (1 / 120) + square * (1 / 720 + r * (1 / 5040))
    high = 1 / 40320 + r * (1 / 362880) + square * (1 / 3628800 + r * (1 / 39916800))
    fourth = square * square
    series = low + fourth * (middle + fourth * high)
    return series * np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)


@helper
def vector_log(x: float) -> float:
    """Return log(x) for a positive, finite, normal x."""
    bits: Any = np.float64(x).view(np.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    mantissa: Any = np.int64(bits - (power << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    s = ratio * ratio
    square = s * s
    low = 1.0 + s * (1 / 3) + square * (1 / 5 + s * (1 / 7))
    high = 1 / 9 + s * (1 / 11) + square * (1 / 13 + s * (1 / 15) + square * (1 / 17))
    series = low + square * square * high
    return np.int32(power) * _LOG_TWO + 2.0 * ratio * series
