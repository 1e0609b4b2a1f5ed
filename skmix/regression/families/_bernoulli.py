"""Labels: a y of two values, standardised to 0 and 1. A wrong one has been flipped."""

from functools import cached_property

import numpy as np

from ..._typing import Array
from ._errors import Causes
from ._family import Family, Offer, Target
from ._scale import LOGIT, Scale

# This share of the rows have one of the two values. The others can only be errors.
_LEAST_SHARE = 0.95
_MOST_RATE = 0.25  # A step assumes no higher rate of flips. At a half, a row would tell nothing.
# At most this share of the rarer label are flips, or every case of a rare event could be one.
_MOST_FLIPS = 0.45
_THIRD_VALUE = 1e-3  # The probability that an error is some given third value.


class Flips(Causes):
    count = 1

    @cached_property
    def densities(self) -> Array:
        is_label = (self.y == 0) | (self.y == 1)
        return np.where(is_label, self.inliers.density(1 - self.y), _THIRD_VALUE)[None]

    @cached_property
    def cdfs(self) -> Array:
        return _steps(self.y, self.inliers.mean)[None]


class Bernoulli(Family):
    name = "bernoulli"
    description = "y is a label with two values. An outlier is a label that has been flipped."
    causes = Flips
    has_scatter = False

    def __init__(self, mean: Array, variance: Array, scatter: Array, step: Array) -> None:
        self.mean, _ = np.broadcast_arrays(mean, scatter)
        self.std = np.sqrt(self.mean * (1 - self.mean))

    @classmethod
    def offers(cls, target: Target) -> list[Offer]:
        values, counts = np.unique(target.rows.y, return_counts=True)
        commonest, options = np.argsort(-counts, kind="stable")[:2], target.options
        is_plain = options.background is None and set(options.priors or ()) <= {"outlier_fraction"}
        if not (target.is_open and is_plain and options.varying is None and not target.bounds):
            return []
        if target.scale not in (None, LOGIT) or len(values) < 2 or len(target.piles):
            return []
        if counts[commonest].sum() < _LEAST_SHARE * counts.sum():
            return []
        low, high = np.sort(values[commonest]).tolist()
        scale = Scale(low, high - low, LOGIT, step=high - low, low=low, high=high)
        rarer = counts[commonest].min()
        # A row is judged without itself, so it must find the label among the others.
        most_wrong = counts.sum() - counts[commonest].sum() + _MOST_FLIPS * rarer**2 / (rarer + 4)
        most_rate = float(most_wrong / counts.sum())
        return [Offer(scale, np.inf if len(values) == 2 else 0.0, most_rate)]

    @staticmethod
    def nearest(y: Array) -> Array:
        return y.round().clip(0, 1)

    def density(self, y: Array) -> Array:
        return np.where(y == 1, self.mean, (1 - self.mean) * (y == 0))

    def cdf(self, y: Array) -> Array:
        return _steps(y, 1 - self.mean)

    def working(self, y: Array, fitted: Array, rate: Array) -> tuple[Array, Array]:
        """Return each row's precision and response in a step of Fisher's scoring.

        Fisher's scoring. Where flips outnumber the rarer label, a row tells little.
        """
        rate = np.minimum(rate, _MOST_RATE)
        variance, seen = fitted * (1 - fitted), rate + (1 - 2 * rate) * fitted
        efficiency = (1 - 2 * rate) ** 2 / (1 - rate) * variance / (seen * (1 - seen))
        return efficiency / variance, fitted + (y.clip(0, 1) - fitted) / efficiency


def _steps(y: Array, of_zero: Array) -> Array:
    """Return the distribution function of a label that is 0 with this probability."""
    return np.where(y < 1, of_zero * (y >= 0), 1.0)
