"""The prior that outliers stand apart from the inliers, so that they describe no ordinary noise."""

from typing import Any

import numpy as np

from ...._numerics._compile import helper

# The outliers' typical distance is at least APART + _PER_RATE * rate, in the inliers' sd. It grows
# with their rate, since many rows close by are a skew or a tail.
APART = 4.0
_PER_RATE = 12.0
_SOFTNESS = 0.1  # The prior falls off below that as a normal of this sd, in the logarithm.


def log_apart(mean: Any, std: Any, variance: Any, rate: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Return the log-prior, and its derivative by each argument. ``variance`` is the inliers'."""
    least, square = APART + _PER_RATE * rate, mean * mean + std * std
    z = np.maximum(np.log(least * least * variance / square), 0.0) / (2 * _SOFTNESS)
    pull = z / _SOFTNESS
    by_variance, by_rate = -pull / (2 * variance), -pull * _PER_RATE / least
    return -0.5 * z * z, pull * mean / square, pull * std / square, by_variance, by_rate


compiled_log_apart = helper(log_apart)
