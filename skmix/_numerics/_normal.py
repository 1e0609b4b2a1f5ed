"""The normal distribution, and what any other shape of noise must provide."""

import math
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .._typing import Array
from ._compile import helper, method
from ._scalar import vector_log

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_SERIES_BELOW = -35.0  # erfc underflows soon after; the series is good to 1e-12 from here.


class Shape(Protocol):
    """A distribution of mean 0 and variance 1. All but the last method are compiled."""

    def given(self, parameters: Array) -> Self:
        """Return this shape at one vector of its parameters."""

    def log_density(self, z: float) -> float: ...

    def slopes(self, z: float) -> tuple[float, float, float]:
        """Return the log-density's derivatives by z and by up to two parameters, for lines."""

    def log_tail(self, z: float, side: float) -> float:
        """Return the log-probability of lying below z if ``side`` is -1, or above if it is 1."""

    def from_normal(self, score: float) -> float:
        """Return the quantile at the level where the normal's is ``score``."""

    def priors(self) -> dict[str, Any]:
        """Return the name and prior of each parameter."""


class Normal(NamedTuple):
    log_height: float = -LOG_ROOT_TWO_PI

    @method
    def given(self, parameters: Array) -> Self:
        return self

    @method
    def log_density(self, z: float) -> float:
        return self.log_height - 0.5 * z * z

    @method
    def slopes(self, z: float) -> tuple[float, float, float]:
        return -z, 0.0, 0.0

    @method
    def log_tail(self, z: float, side: float) -> float:
        z = -side * z
        if z > 0.0:
            return np.log1p(-0.5 * math.erfc(z / math.sqrt(2.0)))
        if z > _SERIES_BELOW:
            return np.log(0.5 * math.erfc(-z / math.sqrt(2.0)))
        small = 1.0 / (z * z)
        series = 1.0 - small * (1.0 - small * (3.0 - small * (15.0 - 105.0 * small)))
        return self.log_density(z) + np.log(-series / z)

    @method
    def from_normal(self, score: float) -> float:
        return score

    def priors(self) -> dict[str, Any]:
        return {}


NORMAL_SHAPE = Normal()


@helper
def log_normal(square: float, variance: float) -> float:
    """Return the normal log-density at an offset from the mean whose square is given."""
    return -0.5 * (vector_log(variance) + square / variance) - LOG_ROOT_TWO_PI
