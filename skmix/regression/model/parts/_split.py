"""The outliers' shape: a normal, or one split into two equal sides and perhaps a middle.

Outliers that keep clear of the relation, on one side or on both, are badly described by one normal:
its mass under the inliers takes their tail, which on many rows biases the fit.
"""

from typing import NamedTuple

import numpy as np

from ...._numerics._compile import helper, method
from ...._numerics._normal import LOG_ROOT_TWO_PI, Normal
from ...._numerics._scalar import vector_exp, vector_log
from ....inference._priors import FLAT, Prior

_PRIORS = {
    "outlier_split": Prior(FLAT, low=0.0, high=0.999, center=0.9, width=0.3),
    "outlier_middle": Prior(FLAT, low=0.0, high=0.5, center=0.15, width=0.17),
}


def split_priors(n_parts: int) -> dict[str, Prior]:
    return dict(list(_PRIORS.items())[: n_parts - 1])


class Split(NamedTuple):
    """Normals at -gap, 0 and gap, with a variance of 1 in all. With no gap, it is one normal."""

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
        return total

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
        normal, largest, total = Normal(-LOG_ROOT_TWO_PI), 0.0, 0.0
        for part in range(3 if self.gap > 0.0 else 1):  # The one furthest to that side comes first.
            own = normal.log_tail((z - side * self.gap * (1 - part)) * self.inverse_std, side)
            largest = largest if part else own
            weight = self.middle if part == 1 else 0.5 * (1.0 - self.middle)
            total += weight * vector_exp(own - largest)
        return largest + np.log(total) if self.gap > 0.0 else largest


@helper
def split_at(split: float, middle: float) -> Split:
    return Split(split, middle, split / np.sqrt(1.0 - middle), 1.0 / np.sqrt(1.0 - split * split))


@helper
def _over_near(shape: Split, z: float) -> tuple[float, float]:
    """Return the densities of the far side and of the middle, over that of the near side."""
    rate = shape.gap * shape.inverse_std * shape.inverse_std
    return vector_exp(-2.0 * rate * abs(z)), vector_exp(rate * (0.5 * shape.gap - abs(z)))
