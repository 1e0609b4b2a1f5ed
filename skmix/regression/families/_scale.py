"""From the user's y to standardised y, and from the sum of the terms to its mean."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..._numerics._robust import robust_spread, weighted_median
from ..._typing import Array
from ..data._scaling import LARGEST

IDENTITY, LOG, LOGIT = "identity", "log", "logit"
_LARGEST_LOG = 30.0  # Of a link, so that a probability stays short of 1.
LARGEST_LOG_VARIANCE = 4.0  # With more, a lognormal's mean would be all in its far tail.
_ZERO = 0.25  # On the log scale a zero stands at this share of the smallest y, or of a step,
_NEGATIVE = 100.0  # and a negative y this many spreads lower, where it can only be an error.


class Scale(NamedTuple):
    """Standardised y is ``(y - center) / unit``, after a logarithm if ``smallest`` is positive."""

    center: float = 0.0
    unit: float = 1.0
    link: str = IDENTITY
    smallest: float = 0.0
    spread: float = 1.0  # Of standardised y.
    step: float = 0.0  # Between the values that y can take, in the user's units.

    @classmethod
    def linear(cls, y: Array, weight: Array) -> Self:
        return cls(float(weighted_median(y, weight)), robust_spread(y, weight))

    @classmethod
    def of_logarithms(cls, y: Array, weight: Array, step: float) -> Self:
        positive = y > 0
        scale = cls.linear(np.log(y[positive]), weight[positive])
        return scale._replace(smallest=min(float(y[positive].min()), step or np.inf))

    @classmethod
    def log_link(cls, y: Array, weight: Array) -> Self:
        unit = float(weighted_median(y[y > 0], weight[y > 0]))
        return cls(unit=unit, link=LOG, spread=robust_spread(y, weight) / unit)

    @property
    def multiplies(self) -> bool:
        return self.link == LOG or self.smallest > 0

    @property
    def term_unit(self) -> float:
        """Return what turns a term into the units of y, or of its logarithm."""
        return self.unit if self.link == IDENTITY else 1.0

    @property
    def term_origin(self) -> float:
        return float(np.log(self.unit)) if self.link == LOG else self.center

    def standardise(self, y: Array) -> Array:
        if self.smallest:
            logs = np.log(np.where(y > 0, y, _ZERO * self.smallest))
            y = logs - _NEGATIVE * self.unit * (y < 0)
        with np.errstate(over="ignore"):
            return ((y - self.center) / self.unit).clip(-LARGEST, LARGEST)

    def restore(self, standardised: Array) -> Array:
        y = self.center + self.unit * standardised
        return np.exp(y.clip(-np.log(LARGEST**6), np.log(LARGEST**6))) if self.smallest else y

    def slope(self, y: Array) -> Array:
        """Return the derivative of standardised y by the user's."""
        if self.smallest:
            return 1 / (self.unit * np.where(y == 0, self.smallest, np.abs(y)))
        return np.array(1 / self.unit)

    def times(self, standardised: Array, factor: float) -> tuple[Array, float]:
        """Return what a factor on the user's y makes of standardised y, and the derivative."""
        if self.smallest:
            return standardised + np.log(factor) / self.unit, 1.0
        return factor * standardised + (factor - 1) * self.center / self.unit, factor

    def mean(self, total: Array) -> tuple[Array, Array]:
        """Return standardised y's mean for a sum of the terms, and the derivative."""
        if self.link == IDENTITY:
            return total, np.ones(1)
        total = total.clip(-_LARGEST_LOG, _LARGEST_LOG)
        if self.link == LOG:
            return (mean := np.exp(total)), mean
        return (mean := special.expit(total)), mean * (1 - mean)

    def moments(self, total: Array, variance: Array) -> tuple[Array, Array]:
        """Return the mean and variance of that mean, for a sum that is normal."""
        if self.link == IDENTITY:
            return total, variance
        if self.link == LOG:
            variance = np.minimum(variance, LARGEST_LOG_VARIANCE)
            mean, _ = self.mean(total + variance / 2)
            return mean, mean**2 * np.expm1(variance)
        mean, slope = self.mean(total / np.sqrt(1 + np.pi / 8 * variance))  # MacKay (1992).
        return mean, np.minimum(slope**2 * variance, slope)
