"""The outliers' shape: Student-t, a normal, or one split into two sides and perhaps a middle.

Student-t, with 2 degrees of freedom, suits errors of several sizes: one normal, stretched by the
largest, would miss the others. Many outliers that keep clear of the relation suit a split: the mass
of any other shape under the inliers takes their tail, which on many rows biases the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._numerics._compile import helper, method
from ...._numerics._normal import LOG_ROOT_TWO_PI, Normal
from ...._numerics._scalar import vector_exp, vector_log
from ...._typing import Array
from ....inference._priors import FLAT, Prior, uniform
from ...data._options import NORMAL, STUDENT, THREE_NORMALS, TWO_NORMALS

_SPLIT = {"outlier_split": Prior(FLAT, low=0.0, high=0.999, center=0.9, width=0.3)}
_MIDDLE = {"outlier_middle": uniform(0.0, 0.5)}
SPLIT_PRIORS = {STUDENT: {}, NORMAL: {}, TWO_NORMALS: _SPLIT, THREE_NORMALS: _SPLIT | _MIDDLE}


class StudentOutliers(NamedTuple):
    """With 2 degrees of freedom and a scale of 1."""

    freedom: float = 2.0  # Compiled code cannot take an empty tuple.

    @method
    def given(self, parameters: Array) -> "StudentOutliers":
        return self

    @method
    def log_density(self, z: float) -> float:
        return -1.5 * vector_log(2.0 + z * z)

    @method
    def log_tail(self, z: float, side: float) -> float:
        root = np.sqrt(2.0 + z * z)
        beyond = 1.0 / (root * (root + abs(z)))
        return vector_log(beyond if side * z > 0.0 else 1.0 - beyond)

    @method
    def from_normal(self, score: float) -> float:
        below, above = math.erfc(-score / math.sqrt(2)), math.erfc(score / math.sqrt(2))
        return (below - above) / np.sqrt(2.0 * below * above)


class OutlierShape(NamedTuple):
    """Student-t; or normals at -gap, 0 and gap, with a variance of 1 in all; or one normal."""

    is_student: bool
    split: float  # The sd of their centers.
    middle: float  # The weight at 0.
    gap: float
    inverse_std: float  # Of each.

    @method
    def log_density(self, z: float) -> float:
        near = (abs(z) - self.gap) * self.inverse_std
        total = -0.5 * near * near - LOG_ROOT_TWO_PI
        if self.gap > 0.0:
            far, central = _over_near(self, z)
            sides = 0.5 * (1.0 - self.middle) * (1.0 + far)
            total += vector_log(self.inverse_std * (sides + self.middle * central))
        return StudentOutliers(2.0).log_density(z) if self.is_student else total

    @method
    def slopes(self, z: float) -> tuple[float, float, float]:
        gap, precision, rest = self.gap, self.inverse_std * self.inverse_std, 1.0 - self.middle
        far, central = _over_near(self, z)
        inverse = 1.0 / (0.5 * rest * (1.0 + far) + self.middle * central)
        # The probability of either side, and the mean sign of the center.
        sides = 0.5 * rest * (1.0 + far) * inverse
        lean = 0.5 * rest * (1.0 - far) * inverse * (1.0 if z > 0.0 else -1.0)
        square = (z * z + gap * gap * sides - 2.0 * gap * lean * z) * precision
        by_gap = (lean * z - gap * sides) * precision
        by_split = by_gap * gap / self.split + self.split * precision * (1.0 - square)
        by_middle = central * inverse + (0.5 * by_gap * gap - sides) / rest
        return (gap * lean - z) * precision, by_split, by_middle

    @method
    def log_tail(self, z: float, side: float) -> float:
        if self.is_student:
            return StudentOutliers(2.0).log_tail(z, side)
        normal, largest, total = Normal(-LOG_ROOT_TWO_PI), 0.0, 0.0
        for part in range(3 if self.gap > 0.0 else 1):  # The one furthest to that side comes first.
            own = normal.log_tail((z - side * self.gap * (1 - part)) * self.inverse_std, side)
            largest = largest if part else own
            weight = self.middle if part == 1 else 0.5 * (1.0 - self.middle)
            total += weight * vector_exp(own - largest)
        return largest + np.log(total) if self.gap > 0.0 else largest


@helper
def outlier_shape_at(is_student: bool, split: float, middle: float) -> OutlierShape:
    gap, inverse_std = split / np.sqrt(1.0 - middle), 1.0 / np.sqrt(1.0 - split * split)
    return OutlierShape(is_student, split, middle, gap, inverse_std)


@helper
def _over_near(shape: OutlierShape, z: float) -> tuple[float, float]:
    """Return the densities of the far side and of the middle, over that of the near side."""
    rate = shape.gap * shape.inverse_std * shape.inverse_std
    return vector_exp(-2.0 * rate * abs(z)), vector_exp(rate * (0.5 * shape.gap - abs(z)))
