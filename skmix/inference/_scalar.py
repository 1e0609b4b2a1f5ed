"""Scalar building blocks for kernels.

The C library's exp and log stop a loop from vectorising, so row loops use these
polynomial versions, which are good to about 1e-14.
"""

import math
from typing import Any

import numpy as np

from ._compile import helper

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LOG_TWO = math.log(2.0)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@helper
def vector_exp(x: float) -> float:
    """Return exp(x), with x clipped to [-600, 600]."""
    x = x if x > -600.0 else -600.0
    x = x if x < 600.0 else 600.0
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
    tail = 1 / 9 + s * (1 / 11 + s * (1 / 13 + s * (1 / 15 + s * (1 / 17))))
    series = 1.0 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * tail)))
    return np.int32(power) * _LOG_TWO + 2.0 * ratio * series


@helper
def draw_gamma(generator: np.random.Generator, shape: float) -> float:
    """Draw from Gamma(shape, 1) by Marsaglia and Tsang's method.

    numba's own version takes over a second to compile.
    """
    boost = 1.0
    if shape < 1.0:
        boost = generator.random() ** (1.0 / shape)
        shape += 1.0
    offset = shape - 1.0 / 3.0
    slope = 1.0 / np.sqrt(9.0 * offset)
    while True:
        normal = generator.standard_normal()
        root = 1.0 + slope * normal
        if root > 0.0:
            cube, square, uniform = root * root * root, normal * normal, generator.random()
            if uniform < 1.0 - 0.0331 * square * square or np.log(uniform) < (
                0.5 * square + offset * (1.0 - cube + np.log(cube))
            ):
                return boost * offset * cube + 1e-300


@helper
def draw_beta(generator: np.random.Generator, first: float, second: float) -> float:
    share = draw_gamma(generator, first)
    return share / (share + draw_gamma(generator, second))


@helper
def draw_binomial(generator: np.random.Generator, trials: float, chance: float) -> float:
    """Draw exactly in O(log trials), by halving on the median of the trials' uniforms."""
    successes = 0.0
    while trials > 16.0:
        rank = np.floor(trials / 2) + 1.0
        median = draw_beta(generator, rank, trials + 1.0 - rank)
        if median < chance:
            successes += rank
            trials -= rank
            chance = (chance - median) / (1.0 - median)
        else:
            trials = rank - 1.0
            chance /= median
    for _ in range(int(trials)):
        successes += generator.random() < chance
    return successes


@helper
def accepts(generator: np.random.Generator, log_ratio: float) -> bool:
    """Make a Metropolis-Hastings decision. NaN is a rejection."""
    uniform = generator.random()  # Always drawn, so that a rounding cannot shift the stream.
    return log_ratio >= 0.0 or np.log(uniform) < log_ratio
