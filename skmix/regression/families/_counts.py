"""Counts: the negative binomial, with extra zeros."""

import numpy as np
from scipy import special

from ..._typing import Array
from ..data._options import COUNTS
from ..data._repeats import are_low_counts
from ._family import Family, Offer, Parameter, Target
from ._scale import IDENTITY, LINEAR, LOGIT, Scale

ZEROS = Parameter("zeros", 0.0, 0.3, 0.0, 0.95)  # The share of rows that are 0 whatever their X.
_POISSON = 1e-6  # A relative variance that stands for 0. With less, the formulas lose digits.
_LEAST_COUNT = 1e-6  # The smallest mean. An identity link could otherwise put it under 0.
_LOG_ODDS = 3.0  # Low whole numbers are mostly counts, which a skewed t can match by luck.


class NegativeBinomial(Family):
    """The scatter is relative to the mean. The ``mean`` given is that without the extra zeros."""

    name = COUNTS
    shape = (ZEROS,)

    def __init__(
        self, mean: Array, variance: Array, scatter: Array, step: Array, zeros: Array
    ) -> None:
        self.step, self.zeros = step, zeros
        self.count = np.maximum(mean / step, _LEAST_COUNT)
        mean = self.count * step
        self.dispersion = scatter**2 + _POISSON
        self.size = 1 / (self.dispersion + variance / mean**2)
        self.mean = (1 - zeros) * mean
        self.std = np.sqrt(self.mean * (step + mean / self.size + zeros * mean))

    @classmethod
    def offers(cls, target: Target) -> list[Offer]:
        rows, step, is_named = target.rows, target.step, target.options.shape == COUNTS
        y, are_low = rows.y, are_low_counts(rows.y, step)
        is_likely = are_low and target.is_open and (target.piles == 0).all()
        if not (is_named or (is_likely and target.scale != LOGIT)):
            return []
        is_whole = step or np.mean(y % 1 == 0) > 0.5
        if rows.censored is not None or not (y > 0).any() or not is_whole or target.scale == LOGIT:
            raise ValueError(
                'noise_shape="counts" needs a y of whole numbers from zero up, not all zero, with '
                'no limits and no upper bound. Use noise_shape="auto".'
            )
        scale = Scale.log_link(y, rows.weight)._replace(step=step if are_low else 1.0)
        scale = scale._replace(link=IDENTITY) if target.scale == LINEAR else scale
        return [Offer(scale, np.inf if is_named else _LOG_ODDS)]

    @staticmethod
    def first_variance(y: Array, step: Array) -> Array:
        return step * y.clip(0)

    def _mass(self, count: Array) -> Array:
        """Return the probability without the extra zeros, carried on between whole numbers."""
        size, odds = self.size, self.count / self.size
        ways = -special.betaln(size, count + 1) - np.log(size + count)
        return np.exp(ways + count * np.log(odds) - (size + count) * np.log1p(odds))

    def density(self, y: Array) -> Array:
        count = y / self.step
        mass = (1 - self.zeros) * self._mass(count.clip(0)) + self.zeros * (count == 0)
        return mass * (count >= 0) / self.step

    def cdf(self, y: Array) -> Array:
        """Return the probability below each y, with each count spread over the step round it."""
        count, share = y / self.step, self.size / (self.size + self.count)
        below = special.betainc(self.size, np.maximum(count + 0.5, 0.0), share)
        return np.where(count < 0, 0.0, self.zeros + (1 - self.zeros) * below)

    def quantile(self, level: Array) -> Array:
        return np.where(self.cdf(np.zeros(1)) < level, super().quantile(level), 0.0)

    def working(self, y: Array, fitted: Array, rate: Array) -> tuple[Array, Array]:
        mean = np.maximum(fitted, _LEAST_COUNT * self.step)
        drawn = (1 - self.zeros) * self._mass(np.zeros(1)) + np.finfo(float).tiny
        is_drawn = np.where(y == 0, drawn / (drawn + self.zeros), 1.0)
        return is_drawn / (mean * (self.step + self.dispersion * mean)), y

    @classmethod
    def first_shape(cls, y: Array) -> Array:
        """Return the share of extra zeros at which a fit starts.

        With no extra zeros to begin with, they would be taken for errors.
        """
        return np.array([np.mean(y == 0) / 2])

    @staticmethod
    def report(*shape: Array) -> dict[str, Array]:
        return {"zero_fraction": shape[0]}
