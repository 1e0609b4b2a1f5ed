"""Measurements: Hansen's (1994) skewed Student-t, which has a given mean and variance."""

import numpy as np
from scipy import special

from ..._numerics._robust import robust_spread
from ..._typing import Array
from ..data._repeats import rating_range
from ._family import Family, Offer, Parameter, Target
from ._scale import LINEAR, LOG, LOGIT, Scale

# One over the degrees of freedom. A tail heavier than that of 3 degrees would hide real errors.
TAIL = Parameter("tail", 0.2, 0.15, 0.0, 1 / 3)
SKEW = Parameter("skew", 0.0, 0.25, -0.8, 0.8)  # At 1, one side would have no width.
_NORMAL_TAIL = 1e-12  # Stands for 0, by which the formulas would divide.
# A scale with bounds is tried if no more than this share of y lie outside them.
_MOST_OUTSIDE = 0.1
# The upper bounds of proportions and percentages. Unless a tenth of y pass _NEAR_WHOLE of the
# bound, a logarithm does as well as a logit.
_WHOLES = (1.0, 100.0)
# On a grid whose step is this share of y's spread, a logarithm would set the lowest values apart.
_COARSE = 0.25
_NEAR_WHOLE = 0.75


class Student(Family):
    """The known variance is normal, so tail and skew count only by the scatter's share."""

    name = "student"
    shape = (TAIL, SKEW)
    is_continuous = True

    def __init__(
        self, mean: Array, variance: Array, scatter: Array, step: Array, tail: Array, skew: Array
    ) -> None:
        total = scatter**2 + variance
        share = scatter**2 / total
        self.mean, self.std = mean, np.sqrt(total)
        self.tail = tail = np.maximum(tail * share, _NORMAL_TAIL)
        self.skew = skew = skew * share
        # Student's constant by Stirling's series, which is within 1e-4 at 3 degrees.
        squared = tail * tail
        constant = np.exp(tail * (squared * (1 / 24 - squared / 20) - 1 / 4)) / np.sqrt(2 * np.pi)
        narrowing = np.sqrt(1 - 2 * tail)
        offset = 4 * skew * constant * narrowing / (1 - tail)
        unit = self.std / np.sqrt(1 + 3 * skew**2 - offset**2)
        self.mode, self.scale = mean - offset * unit, unit * narrowing
        self.height = constant / self.scale

    @classmethod
    def offers(cls, target: Target) -> list[Offer]:
        y, weight, step, asked = target.y, target.weight, target.step, target.scale
        # Errors and priors that are in y's units need a noise that is too.
        priors = set(target.options.priors or ()) - {"outlier_fraction"}
        is_absolute, scales = target.rows.y_err.any() or priors, []
        may_multiply = np.mean(y < 0) <= _MOST_OUTSIDE < np.mean(y > 0) and np.ptp(y) > 0
        may_multiply &= step < _COARSE * robust_spread(y, weight)
        if (y > 0).any() and (asked == LOG or (not asked and may_multiply)):
            link = Scale.log_link(y, weight) if is_absolute else None
            scales.append(link or Scale.of_logarithms(y, weight, step))
        bounds = target.bounds or _bounds_of_shares(target.rows.y, asked == LOGIT)
        may_bound = asked == LOGIT or (not asked and may_multiply and not is_absolute)
        if may_bound and bounds:
            scales.append(Scale.of_logits(y, weight, step, *bounds))
        if asked in (None, LINEAR) or not scales:
            rating = rating_range(y, weight, step)
            scales.insert(0, Scale.linear(y, weight)._replace(rating_range=rating))
        return [Offer(scale._replace(step=step)) for scale in scales]

    def _width(self, y: Array) -> Array:
        """Return the scale on y's side of the mode."""
        return self.scale * (1 + self.skew * np.copysign(1.0, y - self.mode))

    def density(self, y: Array) -> Array:
        z = (y - self.mode) / self._width(y)
        return self.height * np.exp(np.log1p(self.tail * z * z) * (-0.5 - 0.5 / self.tail))

    def cdf(self, y: Array) -> Array:
        width = self._width(y)
        beyond = special.stdtr(1 / self.tail, -np.abs(y - self.mode) / width) * width / self.scale
        return np.where(y < self.mode, beyond, 1 - beyond)

    def quantile(self, level: Array) -> Array:
        side = np.where(level < (1 - self.skew) / 2, -1.0, 1.0)
        stretch = 1 + side * self.skew
        beyond = np.where(side < 0, level, 1 - level) / stretch
        return self.mode - side * stretch * self.scale * special.stdtrit(1 / self.tail, beyond)

    def working(self, y: Array, fitted: Array, rate: Array) -> tuple[Array, Array]:
        residual, tail = y - self.mode, self.tail
        precision = (1 + tail) / (self._width(y) ** 2 + tail * residual**2)
        efficiency = (1 + tail) / (1 + 3 * tail)  # The information, over the mean of that weight.
        return efficiency * precision, self.mean + residual / efficiency

    @staticmethod
    def report(*shape: Array) -> dict[str, Array]:
        tail, skew = shape
        return {"noise_skew": np.arctanh(skew), "noise_tail": 1 - 2 * tail}


def _bounds_of_shares(y: Array, is_asked: bool) -> tuple[float, float] | None:
    """Return 0 and 1, or 0 and 100, if y could be a proportion or a percentage."""
    usual = np.quantile(y, 1 - _MOST_OUTSIDE)
    for whole in _WHOLES:
        if usual <= whole and (is_asked or usual > _NEAR_WHOLE * whole):
            return 0.0, whole
    if is_asked:
        raise ValueError(
            'target_scale="logit" needs a y from 0 to 1, or to 100. For other bounds, pass them as '
            "target_scale=(low, high)."
        )
    return None
