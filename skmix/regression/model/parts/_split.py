"""The outliers' shape: a normal, or one split into two equal halves.

Outliers that keep clear of the relation, on one side or on both, are badly described by one normal:
its mass under the inliers takes their tail, which on many rows biases the fit.
"""

from typing import NamedTuple

import numpy as np

from ...._numerics._compile import helper, method
from ...._numerics._normal import LOG_ROOT_TWO_PI, Normal
from ...._numerics._scalar import vector_exp, vector_log
from ....inference._priors import FLAT, Prior

SPLIT_PRIOR = Prior(FLAT, low=0.0, high=0.999, center=0.9, width=0.3)


class Split(NamedTuple):
    """Normals at -gap and gap, with a variance of 1 in all. With no gap, it is one normal."""

    gap: float
    inverse_std: float  # Of each half.

    @method
    def log_density(self, z: float) -> float:
        near = (abs(z) - self.gap) * self.inverse_std
        total = -0.5 * near * near - LOG_ROOT_TWO_PI
        if self.gap > 0.0:
            total += vector_log(0.5 * self.inverse_std * (1.0 + _far_over_near(self, z)))
        return total

    @method
    def slopes(self, z: float) -> tuple[float, float, float]:
        gap, precision = self.gap, self.inverse_std * self.inverse_std
        ratio = _far_over_near(self, z)
        lean = (
            (1.0 - ratio) / (1.0 + ratio) * (1.0 if z > 0.0 else -1.0)
        )  # The mean sign of the half.
        square = (z * z + gap * gap - 2.0 * gap * lean * z) * precision
        return (gap * lean - z) * precision, (lean * z - gap * square) * precision, 0.0

    @method
    def log_tail(self, z: float, side: float) -> float:
        normal = Normal(-LOG_ROOT_TWO_PI)
        near = normal.log_tail((z - side * self.gap) * self.inverse_std, side)
        if not self.gap > 0.0:
            return near
        far = normal.log_tail((z + side * self.gap) * self.inverse_std, side)
        return near + np.log(0.5 + 0.5 * vector_exp(far - near))


@helper
def split_at(gap: float) -> Split:
    return Split(gap, 1.0 / np.sqrt(1.0 - gap * gap))


@helper
def _far_over_near(shape: Split, z: float) -> float:
    return vector_exp(-2.0 * shape.gap * abs(z) * shape.inverse_std * shape.inverse_std)
