"""From the user's y to standardised y, and from the sum of the terms to its mean."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..._numerics._robust import ARITHMETIC, robust_spread, weighted_median
from ..._typing import Array
from ..data._scaling import LARGEST

IDENTITY = "identity"
LOG = "log"
LOGIT = "logit"
LINEAR = "linear"
_LARGEST_LOG = 30.0  # A link's argument is clipped here, so that a probability stays under 1.
LARGEST_LOG_VARIANCE = 4.0  # With more, a lognormal's mean would be all in its far tail.
_ZERO = 0.25  # On the log scale a zero stands at this share of the smallest y, or of a step.
# A logit's ends lie this share of the range, or half a step, outside the bounds. Otherwise 99.9%
# would be far from 100%.
_MARGIN = 0.002
_BEYOND = 100.0  # A y beyond a bound stands this many spreads further, and can only be an error.
_NODES, _WEIGHTS = special.roots_hermitenorm(8)  # For the mean of a logistic curve over a normal.
_WEIGHTS /= _WEIGHTS.sum()


class Scale(NamedTuple):
    """Standardised y is ``(y - center) / unit``, after a transform if ``smallest`` is positive.

    That is the logarithm, or the logit between ``low`` and ``high`` if the latter is finite.
    """

    center: float = 0.0
    unit: float = 1.0
    link: str = IDENTITY
    smallest: float = 0.0  # The smallest positive y, or a logit's margin.
    spread: float = 1.0  # Of standardised y.
    step: float = 0.0  # Between the values that y can take, in the user's units.
    low: float = 0.0
    high: float = np.inf
    rating_range: float = 0.0  # In the user's units, if y is a rating.

    @classmethod
    def linear(cls, y: Array, weight: Array) -> Self:
        return cls(float(weighted_median(y, weight)), robust_spread(y, weight))

    @classmethod
    def of_logarithms(cls, y: Array, weight: Array, step: float) -> Self:
        positive = y > 0
        scale = cls.linear(np.log(y[positive]), weight[positive])
        return scale._replace(smallest=min(float(y[positive].min()), step or np.inf))

    @classmethod
    def of_logits(cls, y: Array, weight: Array, step: float, low: float, high: float) -> Self:
        scale = cls(smallest=max(_MARGIN * (high - low), step / 2), low=low, high=high)
        center, unit, *_ = cls.linear(scale.standardise(y.clip(low, high)), weight)
        return scale._replace(center=center, unit=unit)

    @classmethod
    def log_link(cls, y: Array, weight: Array) -> Self:
        unit = float(weighted_median(y[y > 0], weight[y > 0]))
        return cls(unit=unit, link=LOG, spread=robust_spread(y, weight) / unit)

    @property
    def name(self) -> str:
        """The function of y that the terms add up to."""
        if self.smallest:
            return LOG if self.high == np.inf else LOGIT
        return LINEAR if self.link == IDENTITY else self.link

    @property
    def term_unit(self) -> float:
        """Return what turns a term into the units of y, or of its logarithm or logit."""
        return self.unit if self.link == IDENTITY else 1.0

    @property
    def term_origin(self) -> float:
        if self.link == IDENTITY:
            return self.center
        return float(np.log(self.unit)) if self.link == LOG else 0.0

    def _gaps(self, y: Array) -> tuple[Array, Array]:
        """Return how far y is from each end of the logit, if it is brought within the bounds."""
        inside = y.clip(self.low, self.high)
        return inside - self.low + self.smallest, self.high - inside + self.smallest

    def standardise(self, y: Array) -> Array:
        """Return y on the noise's scale, less its center and over its unit."""
        if self.smallest and self.name == LOGIT:
            excess = (y - y.clip(self.low, self.high)) / (self.high - self.low)
            sides = np.sign(excess) * (np.abs(excess) > ARITHMETIC)
            y = np.log(np.divide(*self._gaps(y))) + _BEYOND * self.unit * sides
        elif self.smallest:
            y = np.log(np.where(y > 0, y, _ZERO * self.smallest)) - _BEYOND * self.unit * (y < 0)
        with np.errstate(over="ignore"):
            return ((y - self.center) / self.unit).clip(-LARGEST, LARGEST)

    def restore(self, standardised: Array) -> Array:
        """Return standardised values in y's own units."""
        y = self.center + self.unit * standardised
        if not self.smallest:
            return y
        if self.name == LOG:
            return np.exp(y.clip(-np.log(LARGEST**6), np.log(LARGEST**6)))
        start, width = self.low - self.smallest, self.high - self.low + 2 * self.smallest
        return (start + width * special.expit(y)).clip(self.low, self.high)

    def slope(self, y: Array) -> Array:
        """Return the derivative of standardised y by the user's."""
        if not self.smallest:
            return np.array(1 / self.unit)
        if self.name == LOG:
            return 1 / (self.unit * np.where(y == 0, self.smallest, np.abs(y)))
        return np.add(*np.reciprocal(self._gaps(y))) / self.unit

    def times(self, standardised: Array, factor: float) -> tuple[Array, Array | float]:
        """Return what a factor on the user's y makes of standardised y, and the derivative."""
        if not self.smallest:
            return factor * standardised + (factor - 1) * self.center / self.unit, factor
        if self.name == LOG:
            return standardised + np.log(factor) / self.unit, 1.0
        y = self.restore(standardised)
        return self.standardise(factor * y), factor * self.slope(factor * y) / self.slope(y)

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
        shares, _ = self.mean(total[..., None] + np.sqrt(variance)[..., None] * _NODES)
        mean = shares @ _WEIGHTS
        return mean, (shares - mean[..., None]) ** 2 @ _WEIGHTS
