"""What the rest of the model needs of a distribution of inliers."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from ..._typing import Array

_BISECTIONS = 44  # They leave about 1e-11 of a quantile's distance from the mean.
_FURTHEST_ANGLE = 60.0  # Its sinh is beyond any quantile, in sd.


class Parameter(NamedTuple):
    """A parameter of the noise, with its normal prior. Where it is left out, it is 0."""

    name: str
    center: float
    width: float
    low: float = -np.inf
    high: float = np.inf


class Family:
    """Each row's distribution of standardised y, if the row is an inlier.

    A family is built from arrays that broadcast against each other: the ``mean``, a ``variance``
    that is known, the ``scatter`` that is fitted, the ``step`` between the values that y can take,
    and a value for each parameter in ``shape``.
    """

    name: ClassVar[str]
    shape: ClassVar[tuple[Parameter, ...]] = ()
    has_scatter: ClassVar[bool] = True

    mean: Array
    std: Array

    def __init__(self, mean: Array, variance: Array, scatter: Array, step: Array, *shape: Array):
        raise NotImplementedError

    def density(self, y: Array) -> Array:
        raise NotImplementedError

    def cdf(self, y: Array) -> Array:
        raise NotImplementedError

    def quantile(self, level: Array) -> Array:
        return invert(self.cdf, level, self.mean, self.std)

    def working(self, y: Array, fitted: Array) -> tuple[Array, Array]:
        """Return each row's precision and response in a step of weighted least squares.

        ``fitted`` is the mean by the present fit, which includes the row.
        """
        raise NotImplementedError

    @classmethod
    def first_shape(cls, y: Array) -> Array:
        """Return where a fit starts: by default at the simplest."""
        return np.zeros(len(cls.shape))

    @staticmethod
    def report(*shape: Array) -> dict[str, Array]:
        """Return the shape's parameters as users know them."""
        return {}


def invert(cdf: Callable[[Array], Array], level: Array, center: Array, width: Array) -> Array:
    """Return where each row's ``cdf`` reaches ``level``, by bisection."""
    angle = np.zeros(np.broadcast(level, center, width).shape)
    for index in range(1, _BISECTIONS + 1):
        is_low = cdf(center + width * np.sinh(angle)) < level
        angle += np.where(is_low, _FURTHEST_ANGLE, -_FURTHEST_ANGLE) / 2**index
    return center + width * np.sinh(angle)
