"""Counts: Poisson noise, and a negative binomial where a row has any further variance."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...._numerics._compile import helper
from ...._numerics._scalar import vector_log
from ...._typing import Array

_SOFTNESS = 0.002  # In counts: a relation that falls below zero expects about so many, and fewer.
_LEAST_EXCESS = 1e-4  # Of the variance over the mean: Poisson's, but for the formula's digits.
_IMPOSSIBLE = 1e300


class Counts(NamedTuple):
    """Standardised y is ``zero + step * count``. With no step, it is no count."""

    zero: float = 0.0
    step: float = 0.0
    typical_std: float = 0.0  # Standardised too.

    def variance(self, mean: Array) -> Array:
        return self.step**2 * expected_count((mean - self.zero) / self.step)

    def log_factorials(self, y: Array) -> Array:
        if not self.step:
            return np.empty(0)
        counts = (y - self.zero) / self.step
        return np.where(counts > -0.5, special.gammaln(counts.clip(0) + 1), _IMPOSSIBLE)


def expected_count(level: Any) -> Any:
    """Return the relation's value, bent so as to stay positive."""
    size = np.abs(level)
    return (level + size) / 2 + 2 * _SOFTNESS**2 / (np.sqrt(size**2 + 4 * _SOFTNESS**2) + size)


compiled_expected_count = helper(expected_count)


@helper
def log_count(counts: Counts, y: float, mean: float, variance: float) -> tuple[float, float, float]:
    """Return the log-probability but for the factorial, and its slopes by the mean and the excess.

    The gamma functions are Gosper's, which keeps a probability within 3%. A relation below zero
    pays for each count that it lies there, as one above zero does.
    """
    y, level = max((y - counts.zero) / counts.step, 0.0), (mean - counts.zero) / counts.step
    expected = compiled_expected_count(level)
    excess = max(variance / counts.step**2 - expected, 0.0)
    dispersion = (excess / expected + _LEAST_EXCESS) / expected
    size, at_mean, at_y = 1 / dispersion, 1 + dispersion * expected, 1 + dispersion * y
    log_ratio, sixth = vector_log(at_y / at_mean), 1 + dispersion / 6
    value = y * vector_log(expected) + (y + size) * log_ratio - y - (expected - level)
    value += vector_log((sixth + dispersion * y) / (sixth * at_y * at_y)) / 2
    by_dispersion = size * ((y - expected) / at_mean - size * log_ratio) - y / at_y
    by_dispersion += y / (2 * sixth * (sixth + dispersion * y))
    by_expected = (y - expected) / (expected * at_mean) - 1
    by_expected -= by_dispersion * (2 * excess / expected + _LEAST_EXCESS) / expected**2
    by_level = by_expected * expected / (2 * expected - level) + 1
    return value, by_level / counts.step, by_dispersion / (expected * counts.step) ** 2
