"""What each column offers the relation: a line and bends, or levels."""

from typing import NamedTuple, Self

import numpy as np
from scipy import interpolate, stats

from ..._numerics._blocks import thinned
from ..._typing import Array

_KNOTS = 7  # Quantiles that space the bends. More would follow the luck of the sample.
_MARGIN = 0.1  # Of the cosines' span, left free at each end, where they all lie flat.
_AVERAGED_ROWS = 5_000  # Enough to center the bends.
_DECILES_TO_STD = 1 / 2.563
_SKEWED = 2.0  # One outer decile is this many times as far from the median as the other.
_NEAREST_ORIGIN = 0.02  # Of a logarithm: this share of the median's distance from that end.
_BEYOND = 0.25  # Of the range: on the log scale, a line goes on so far past the data.
_FURTHEST = 1e6  # In sd. A fill value's square must leave the other rows some digits.
_FURTHEST_IN_PAIR = 3.0  # In sd: a product of two far values would rule the fit.


class Feature(NamedTuple):
    """One column. Levels are coded from 0, and the last stands for any that the fit did not see."""

    n_levels: int = 0
    center: float = 0.0
    scale: float = 1.0
    low: float = -np.inf  # The line is flat beyond these.
    high: float = np.inf
    skew: float = 0.0  # If not 0, the line is in log(1 + skew z) / skew.
    is_linear: bool = False
    knots: Array = np.empty(0)
    places: Array = np.empty(0)  # Of the knots, in the cosines' span of 0 to 1.
    bend_means: Array = np.empty(0)

    @classmethod
    def of_numbers(cls, x: Array, most_bends: int, is_log: bool, is_linear: bool) -> Self:
        x = x[~np.isnan(x)]
        if len(distinct := np.unique(x)) < 2:
            return cls(scale=0.0)
        lower, median, upper = np.quantile(x, [0.1, 0.5, 0.9])
        reach = distinct[-1] - distinct[0]
        scale = (upper - lower) * _DECILES_TO_STD or reach * np.std((x - median) / reach)
        center = median + np.mean((x - median).clip(-3 * scale, 3 * scale))
        feature = cls(0, float(center), float(scale), is_linear=is_linear)
        if is_linear:
            return feature
        if is_log:
            low, high = distinct[0] - _BEYOND * reach, distinct[-1] + _BEYOND * reach
            feature = feature._replace(low=float(low), high=float(high))
            if (
                len(distinct) > 2
                and not 1 / _SKEWED < (upper - median) / (median - lower or np.nan) < _SKEWED
            ):
                feature = feature._made_symmetric(lower, median, upper, distinct)
        return feature._with_bends(x, distinct, min(most_bends, len(distinct) - 2))

    def _made_symmetric(self, lower: float, median: float, upper: float, distinct: Array) -> Self:
        """Take the logarithm, from the origin that sets the deciles evenly about the median.

        A power law is then a line on the log scale, where one in x would blow up at the far end.
        """
        below, above = (median - lower) / self.scale, (upper - median) / self.scale
        if below == above:
            return self
        near = (median - distinct[0] if above > below else distinct[-1] - median) / self.scale
        distance = max(below * above / abs(above - below), near / (1 - _NEAREST_ORIGIN))
        skew = np.sign(above - below) / (distance or _NEAREST_ORIGIN * max(above, below))
        return self._replace(center=float(median), skew=float(skew))

    def _with_bends(self, x: Array, distinct: Array, count: int) -> Self:
        if count < 1:
            return self
        knots = np.unique(np.quantile(x, np.linspace(0, 1, _KNOTS), method="nearest"))
        ranks = stats.percentileofscore(x, knots, "mean")
        evenly = [(each - each[0]) / np.ptp(each) for each in (ranks, self.line(knots))]
        places = _MARGIN + (1 - 2 * _MARGIN) * np.mean(evenly, axis=0)
        feature = self._replace(knots=knots, places=places, bend_means=np.zeros(count))
        return feature._replace(
            bend_means=feature.bends(thinned(np.sort(x), _AVERAGED_ROWS)).mean(axis=0)
        )

    def line(self, x: Array) -> Array:
        """Return the standardised column, which is 0 where it is missing."""
        with np.errstate(over="ignore"):
            z = (x.clip(self.low, self.high) - self.center) / self.scale
        z = np.where(np.isnan(z), 0.0, z.clip(-_FURTHEST, _FURTHEST))
        if not self.skew:
            return z
        return np.log(np.maximum(1 + self.skew * z, _NEAREST_ORIGIN / 2)) / self.skew

    def bends(self, x: Array) -> Array:
        """Return cosines that fall as the square of their frequency, so that their sum is smooth.

        They are flat beyond the data.
        """
        is_missing = np.isnan(x)
        ends = self.knots[0], self.knots[-1]
        inside = (np.where(is_missing, ends[0], x).clip(*ends) - self.center) / self.scale
        places = interpolate.pchip_interpolate(
            (self.knots - self.center) / self.scale, self.places, inside
        )
        cosines = np.polynomial.chebyshev.chebvander(np.cos(np.pi * places), len(self.bend_means))
        values = cosines[:, 1:] / np.arange(1, cosines.shape[1]) ** 2 - self.bend_means
        values[is_missing] = 0.0
        return values

    def factor(self, x: Array) -> Array:
        """Return its part in a product: the indicators of its levels, or its line as one column."""
        if self.n_levels:
            return 1.0 * (x[:, None] == np.arange(self.n_levels))
        furthest = _FURTHEST if self.is_linear else _FURTHEST_IN_PAIR
        return self.line(x).clip(-furthest, furthest)[:, None]
