"""Keeping outliers apart from the inliers, so that they cannot soak up ordinary noise."""

from typing import Any

import numpy as np

from ...._numerics._compile import helper

# The outliers' root mean square offset is at least this many of the inliers' sd, and so many more
# times their rate: a broad quarter of the rows round a narrow core is a heavy tail, not a fault.
APART, _PER_RATE = 4.0, 12.0
_SOFTNESS = 0.1  # The prior falls off below that as a normal of this sd, in the logarithm.


def shortfall(square: Any, variance: Any, rate: Any) -> Any:
    """Return z, for a log-prior of -z² / 2, from the outliers' mean square and the inliers'."""
    least = APART + _PER_RATE * rate
    return np.maximum(np.log(least * least * variance / square), 0.0) / (2 * _SOFTNESS)


_compiled_shortfall = helper(shortfall)


@helper
def log_apart(square: float, variance: float, rate: float) -> tuple[float, float, float, float]:
    """Return the log-prior, and its derivative by each argument."""
    z = _compiled_shortfall(square, variance, rate)
    pull = z / (2 * _SOFTNESS)
    by_rate = -2 * pull * _PER_RATE / (APART + _PER_RATE * rate)
    return -0.5 * z * z, pull / square, -pull / variance, by_rate
