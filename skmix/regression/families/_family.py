"""What the rest of the model needs of a distribution of inliers."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from ..._typing import Array
from ..data._options import ModelOptions
from ..data._rows import Rows
from ._errors import Causes
from ._scale import Scale

_BISECTIONS = 44  # This many leave about 1e-11 of a quantile's distance from the mean.
_FURTHEST_ANGLE = 60.0  # No quantile is further from the mean than the sinh of this, in sd.


class Parameter(NamedTuple):
    """A parameter of the noise, with its normal prior. Where it is left out, it is 0."""

    name: str
    center: float
    width: float
    low: float = -np.inf
    high: float = np.inf


class Target(NamedTuple):
    """A column of y, with what the user has asked of it."""

    rows: Rows
    options: ModelOptions
    scale: str | None  # The name of the one that was asked for.
    bounds: tuple[float, float] | None  # If they were given.
    piles: Array
    y: Array  # The measurements that are on no pile,
    weight: Array
    step: float  # and the step of their grid, or 0.

    @property
    def is_open(self) -> bool:
        """Whether nothing that was given or named calls for continuous noise."""
        is_free = self.options.shape is None and self.options.varying is not False
        return is_free and self.rows.censored is None and not self.rows.y_err.any()


class Offer(NamedTuple):
    """A scale on which a family would fit a target."""

    scale: Scale
    log_odds: float = 0.0  # Its prior's. If they are infinite, no other is tried.
    most_rate: float = 0.5  # Of errors.


class Family:
    """Each row's distribution of standardised y, if the row is an inlier.

    A family is built from arrays that broadcast against each other: the ``mean``, a ``variance``
    that is known, the ``scatter`` that is fitted, the ``step`` between the values that y can take,
    and a value for each parameter in ``shape``.

    To add one, write a subclass and list it in ``FAMILIES``.
    """

    name: ClassVar[str]
    description: ClassVar[str] = ""  # For the summary, if the line has no such noise.
    shape: ClassVar[tuple[Parameter, ...]] = ()
    causes: ClassVar[type[Causes]] = Causes  # Of errors.
    has_scatter: ClassVar[bool] = True
    # If so, its variance includes those of the fit and of rounding, and it leaves piles alone.
    is_continuous: ClassVar[bool] = False

    mean: Array
    std: Array

    def __init__(self, mean: Array, variance: Array, scatter: Array, step: Array, *shape: Array):
        raise NotImplementedError

    @classmethod
    def offers(cls, target: Target) -> list[Offer]:
        """Return the scales on which it could describe this y. There may be none."""
        raise NotImplementedError

    @staticmethod
    def first_variance(y: Array, step: Array) -> Array | float:
        """Return the variance that standardised y is known to have, before any fit."""
        return 0.0

    @staticmethod
    def nearest(y: Array) -> Array:
        """Return the possible value for one that was found by bisection."""
        return y

    def density(self, y: Array) -> Array:
        raise NotImplementedError

    def cdf(self, y: Array) -> Array:
        raise NotImplementedError

    def quantile(self, level: Array) -> Array:
        return invert(self.cdf, level, self.mean, self.std)

    def working(self, y: Array, fitted: Array, rate: Array) -> tuple[Array, Array]:
        """Return each row's precision and response in a step of weighted least squares.

        ``fitted`` is the mean by the present fit, with the row in it. ``rate`` is that of errors.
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
