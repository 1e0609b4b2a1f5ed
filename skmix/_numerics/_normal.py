"""The normal distribution, and what any other shape of noise must provide."""

import math
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from .._typing import Array
from ._compile import helper, method
from ._scalar import vector_exp, vector_log

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# With this scale and this many terms, the polynomial for the tail is exact up to rounding.
_TAIL_SCALE = 4.0
_TAIL_TERMS = 22


def _fit_tail() -> Array:
    """Return P, where the tail beyond z is t P(2t - 1) exp(-z² / 2), t = 4 / (4 + z).

    The C library's erfc would stop a loop from vectorising.
    """

    def scaled_tail(point: Any) -> Any:
        t = (point + 1) / 2
        return special.erfcx(_TAIL_SCALE * (1 / t - 1) / math.sqrt(2)) / (2 * t)

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled_tail, _TAIL_TERMS - 1))


_TAIL = tuple(_fit_tail().tolist())


@helper
def _tail_polynomial(u: float) -> float:
    """Return the polynomial ``_TAIL`` at u.

    Estrin's scheme, written out: an inner loop would stop the outer one from vectorising.
    """
    c, square = _TAIL, u * u
    fourth = square * square
    first = c[0] + u * c[1] + square * (c[2] + u * c[3])
    second = c[4] + u * c[5] + square * (c[6] + u * c[7])
    third = c[8] + u * c[9] + square * (c[10] + u * c[11])
    later = c[12] + u * c[13] + square * (c[14] + u * c[15])
    last = c[16] + u * c[17] + square * (c[18] + u * c[19] + square * (c[20] + u * c[21]))
    return first + fourth * (second + fourth * (third + fourth * (later + fourth * last)))


class Shape(Protocol):
    """A distribution of mean 0 and variance 1. All but the last method are compiled."""

    def given(self, parameters: Array) -> Self:
        """Return this shape at one vector of its parameters."""

    def log_density(self, z: float) -> float: ...

    def slopes(self, z: float) -> tuple[float, ...]:
        """Return the log-density's derivatives by z and by each parameter."""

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
    def slopes(self, z: float) -> tuple[float]:
        return (-z,)

    @method
    def log_tail(self, z: float, side: float) -> float:
        t, exponent = _TAIL_SCALE / (_TAIL_SCALE + abs(z)), -0.5 * z * z
        factor, is_large = t * _tail_polynomial(2.0 * t - 1.0), side * z < 0.0
        rest = 1.0 - factor * vector_exp(exponent)
        return vector_log(rest if is_large else factor) + (0.0 if is_large else exponent)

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


def mean_beyond(z: Array, side: Array) -> Array:
    """Return the mean of a standard normal that is below z, for a side of -1, or above it."""
    return side * np.sqrt(2 / np.pi) / special.erfcx(side * z / np.sqrt(2))
