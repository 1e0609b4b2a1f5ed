"""Elliptical slice sampling (Murray, Adams & MacKay 2010).

It leaves a normal distribution times any further factor invariant, and needs no tuning.
"""

import math
from typing import Any

import numpy as np

from ..._numerics._compile import helper
from ..._typing import Array, Generator

_MOST_SHRINKS = 100  # By then the arc is a rounding error wide.


@helper
def elliptical_slice(
    factor: Any, mean: Array, noise: Array, generator: Generator, point: Array, offset: Array
) -> None:
    """Move ``point`` round the ellipse through itself and the normal draw ``mean + noise``.

    ``factor.log_density(point)`` gives the further factor, and ``offset`` is room to work in.
    """
    level = factor.log_density(point) + np.log(generator.random())
    for i in range(len(mean)):
        offset[i] = point[i] - mean[i]
    angle = 2 * math.pi * generator.random()
    low, high = angle - 2 * math.pi, angle
    for attempt in range(_MOST_SHRINKS + 1):
        angle = angle if attempt < _MOST_SHRINKS else 0.0
        for i in range(len(mean)):
            point[i] = mean[i] + offset[i] * math.cos(angle) + noise[i] * math.sin(angle)
        if factor.log_density(point) > level:
            return
        low, high = (angle, high) if angle < 0.0 else (low, angle)
        angle = low + (high - low) * generator.random()
