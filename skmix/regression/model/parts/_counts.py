"""Counts: Poisson noise, and a negative binomial where a row has any further variance."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...._numerics._compile import helper
from ...._numerics._scalar import vector_log
from ...._typing import Array

# A relation that falls to zero expects about this many counts, and fewer below zero.
_SOFTNESS = 0.002
# Poisson's variance has no excess over its mean, but the formula needs this much for its digits.
_LEAST_EXCESS = 1e-4
_IMPOSSIBLE = 1e300


class Counts(NamedTuple):
    """Standardised y is ``zero + step * count``. With no step, it is no count."""

    zero: float = 0.0
    step: float = 0.0
    typical_std: float = 0.0  # Standardised too.

    def variance(self, mean: Array) -> Array:
        return self.step**2 * expected_count((mean - self.zero) / self.step)

    def log_factorials(self, y: Array) -> Array:
        """Return the log of each count's factorial, in shape (n_rows,); empty if y is no count."""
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
def log_count(counts: Counts, y: float, mean: float, narrow: float) -> tuple[float, float, float]:
    """Return the log-density but for the factorial, and its slopes by the mean and the excess.

    That is a count's probability, spread over one step, in units of its sd, ``1 / narrow``. The
    gamma functions are Gosper's, which keeps a probability within 3%. A relation below zero pays
    for each count that it lies there, as one above zero does.
    """
    per_step = 1 / counts.step
    y, level = max((y - counts.zero) * per_step, 0.0), (mean - counts.zero) * per_step
    expected, variance = compiled_expected_count(level), per_step * per_step / (narrow * narrow)
    inverse = 1 / expected
    relative_excess = max(variance - expected, 0.0) * inverse
    dispersion = (relative_excess + _LEAST_EXCESS) * inverse
    size, at_y, sixth = 1 / dispersion, 1 + dispersion * y, 1 + dispersion * (1 / 6)
    over_mean, over_y = 1 / (1 + relative_excess + _LEAST_EXCESS), 1 / at_y
    log_ratio, gosper = vector_log(at_y * over_mean), sixth + dispersion * y
    over_both = 1 / (sixth * gosper)
    value = y * vector_log(expected) + (y + size) * log_ratio - y - (expected - level)
    value += 0.5 * vector_log(variance * (gosper * over_y) ** 2 * over_both)
    by_dispersion = size * ((y - expected) * over_mean - size * log_ratio)
    by_excess = (by_dispersion + y * (0.5 * over_both - over_y)) * inverse * inverse
    by_expected = (y - expected) * inverse * over_mean - 1
    by_expected -= by_excess * (2 * relative_excess + _LEAST_EXCESS)
    by_level = by_expected * expected / (2 * expected - level) + 1
    return value, by_level * per_step, by_excess * per_step * per_step
