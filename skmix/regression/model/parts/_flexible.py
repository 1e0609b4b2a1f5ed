"""The sinh-arcsinh distribution (Jones & Pewsey 2009), with mean 0 and variance 1.

With x = mean + std z, ``3 * sinh(tail * (arcsinh(x) - skew))`` is standard normal. A tail of 1 with
no skew is the normal. The factor 3, which they do not have, makes the shape bend over the whole
bulk and not just at its center: that fits gamma, lognormal and Student-t noise five to twenty
times more closely, by the Kullback-Leibler divergence.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...._numerics._compile import helper, method
from ...._numerics._normal import LOG_ROOT_TWO_PI, Normal
from ...._numerics._scalar import vector_exp, vector_log
from ...._typing import Array
from ....inference._priors import normal, uniform

_WIDTH = 3.0
# The moments are means of cosh(q a), with a = arcsinh(N / 3). The trapezoid rule in a gives them to
# rounding with these few nodes, since the density falls doubly exponentially.
_SPACING = 0.15
_NODES = _SPACING * np.arange(0.5, 14)
_WEIGHTS = np.cosh(_NODES) * np.exp(-0.5 * (_WIDTH * np.sinh(_NODES)) ** 2 - LOG_ROOT_TWO_PI)
_WEIGHTS *= 2 * _SPACING * _WIDTH
_SKEW_STD = 1.5  # The sd of the skew's prior.
_MOST_SKEW = 3.0  # The shape hardly changes beyond.
_HEAVIEST = 0.35  # About Student-t with 4 degrees. Heavier tails would hide real outliers.


class Flexible(NamedTuple):
    skew: float = 0.0
    tail: float = 1.0
    mean: float = 0.0  # Of x; then the derivatives of these two.
    std: float = 1.0
    mean_by_skew: float = 0.0
    mean_by_tail: float = 0.0
    std_by_skew: float = 0.0
    std_by_tail: float = 0.0

    @method
    def given(self, parameters: Array) -> "Flexible":
        skew, tail = parameters[0], parameters[1]
        first = second = first_slope = second_slope = 0.0
        up = vector_exp(_NODES[0] / tail)  # The nodes are its odd multiples, so this is geometric.
        down, rise, fall = 1 / up, up * up, 1 / (up * up)
        for node in range(len(_NODES)):
            cosh, sinh, moment = (up + down) / 2, (up - down) / 2, _WEIGHTS[node] * _NODES[node]
            first += _WEIGHTS[node] * cosh
            second += _WEIGHTS[node] * (2 * cosh * cosh - 1)
            first_slope -= moment * sinh
            second_slope -= moment * 4 * sinh * cosh
            up, down = up * rise, down * fall
        first_slope, second_slope = first_slope / (tail * tail), second_slope / (tail * tail)
        sinh, cosh = math.sinh(skew), math.cosh(skew)
        mean, mean_by_skew, mean_by_tail = sinh * first, cosh * first, sinh * first_slope
        double = 2 * cosh * cosh - 1
        std = np.sqrt((double * second - 1) / 2 - mean * mean)
        std_by_skew = (sinh * cosh * second - mean * mean_by_skew) / std
        std_by_tail = (double * second_slope / 4 - mean * mean_by_tail) / std
        return Flexible(skew, tail, mean, std, mean_by_skew, mean_by_tail, std_by_skew, std_by_tail)

    @method
    def log_density(self, z: float) -> float:
        _, over_root, _, sinh, cosh = _to_normal(self, z)
        score, slope = _WIDTH * sinh, _WIDTH * self.std * self.tail * over_root * cosh
        return vector_log(slope) - 0.5 * score * score - LOG_ROOT_TWO_PI

    @method
    def slopes(self, z: float) -> tuple[float, float, float]:
        x, over_root, angle, sinh, cosh = _to_normal(self, z)
        by_angle = sinh / cosh - _WIDTH * _WIDTH * sinh * cosh
        by_x = (by_angle * self.tail - x * over_root) * over_root
        by_std = by_x * z + 1 / self.std
        by_skew = by_x * self.mean_by_skew + by_std * self.std_by_skew - by_angle * self.tail
        by_tail = by_x * self.mean_by_tail + by_std * self.std_by_tail + by_angle * angle
        return by_x * self.std, by_skew, by_tail + 1 / self.tail

    @method
    def log_tail(self, z: float, side: float) -> float:
        _, _, _, sinh, _ = _to_normal(self, z)
        return Normal(-LOG_ROOT_TWO_PI).log_tail(_WIDTH * sinh, side)

    @method
    def from_normal(self, score: float) -> float:
        return (
            math.sinh(math.asinh(score / _WIDTH) / self.tail + self.skew) - self.mean
        ) / self.std

    def priors(self) -> dict[str, Any]:
        return {
            "noise_skew": normal(0.0, _SKEW_STD)._replace(low=-_MOST_SKEW, high=_MOST_SKEW),
            "noise_tail": uniform(_HEAVIEST, 1.0),
        }


@helper
def _to_normal(shape: Flexible, z: float) -> tuple[float, float, float, float, float]:
    """Return x, 1 / sqrt(1 + x²), arcsinh(x) - skew, and the sinh and cosh of its multiple."""
    x = shape.mean + shape.std * z
    root = np.sqrt(1.0 + x * x)
    size = vector_log(abs(x) + root)
    angle = (size if x > 0.0 else -size) - shape.skew
    up = vector_exp(shape.tail * angle)
    down = 1.0 / up
    return x, 1.0 / root, angle, (up - down) / 2, (up + down) / 2
