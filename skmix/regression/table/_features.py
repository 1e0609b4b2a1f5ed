"""What each column offers the relation: lines and bends, or levels."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy import interpolate

from ..._numerics._blocks import thinned
from ..._numerics._robust import DECILES_TO_STD
from ..._typing import Array

_KNOTS = 7  # Quantiles that space the bends. More would follow the luck of the sample.
_MARGIN = 0.1  # This share of the cosines' span is left free at each end, where they all lie flat.
# The limits on the cosines that a bend may grow to.
_MOST_WAVES = 48
_ROWS_PER_WAVE = 5
_FEWEST_WAVES = 6
_CYCLE_WAVES = 24  # Enough for any pattern by the hour, or by the fortnight.
_CURVES_KEPT = 256  # One for each column that a table may have.
AVERAGED_ROWS = 5_000  # Enough to center the bends, and to measure the terms.
_LEAST_RATIO = 1.5  # If a column's values span a smaller ratio, log x is much the same as x.
# Values are clipped at this many sd, so that a fill value leaves others some digits.
_FURTHEST = 1e6
_FURTHEST_IN_PAIR = 3.0  # A pair clips them here, or two far values would rule the fit.


class Feature(NamedTuple):
    """One column. Levels are coded from 0, and the last stands for any that the fit did not see."""

    n_levels: int = 0
    center: float = 0.0
    scale: float = 1.0  # 0 if the column has no term.
    low: float = -np.inf  # The lines are flat beyond these.
    high: float = np.inf
    skew: float = 0.0  # If not 0, there is also a line in log(1 + skew z) / skew.
    is_linear: bool = False
    knots: Array = np.empty(0)
    places: Array = np.empty(0)  # Of the knots, in the cosines' span of 0 to 1.
    bend_means: Array = np.empty(0)  # Of each wave, over the square of its frequency.
    levels: Array = np.empty(0, int)  # The level of each of the column's codes.
    fills: Array = np.empty(0)  # Values that stand for missing.
    ends: Array = np.array([-np.inf, np.inf])  # Of the training rows.
    least: float = 0.0  # Of that logarithm's argument.
    is_sequence: bool = False  # Whether new rows bring new values, as dates and row numbers do.
    is_cycle: bool = False  # Whether it is a phase, in which 1 is 0 again.

    @classmethod
    def of_codes(cls, x: Array, n_codes: int) -> Self:
        """Return the feature of a category.

        If most rows are alone in their level, those rows share the level of the unseen.
        """
        counts = np.bincount(x.astype(int), minlength=n_codes)
        is_own = counts > (2 * np.count_nonzero(counts == 1) > len(x))
        levels = np.where(is_own, np.cumsum(is_own) - 1, is_own.sum())
        is_used = is_own.any() and counts.max() < len(x)
        return cls(int(is_own.sum()) + 1, scale=float(is_used), levels=levels)

    @classmethod
    def of_phases(cls, x: Array) -> Self:
        """Return the feature of a cycle.

        It has no term unless the rows are at three or more parts of the cycle.
        """
        n_parts = 2 * _CYCLE_WAVES
        count = len(np.unique(np.round(n_parts * x[~np.isnan(x)]) % n_parts)) - 1
        means = np.zeros(min(count, _CYCLE_WAVES))
        return cls(scale=float(count > 1), bend_means=means, is_cycle=True)

    @classmethod
    def of_numbers(cls, x: Array, is_linear: bool, is_time: bool) -> Self:
        x = np.sort(x[~np.isnan(x)])
        fills = np.empty(0) if is_linear or is_time else find_fills(x)
        x = x[~np.isin(x, fills)] if len(fills) else x
        if not (n_gaps := np.count_nonzero(gaps := np.diff(x))):
            return cls(scale=0.0)
        lower, median, upper = np.interp([0.1, 0.5, 0.9], np.linspace(0, 1, len(x)), x)
        reach = x[-1] - x[0]
        scale = (upper - lower) * DECILES_TO_STD or reach * np.std((x - median) / reach)
        center = median + np.mean((x - median).clip(-3 * scale, 3 * scale))
        if is_linear:
            return cls(0, float(center), float(scale), is_linear=True)
        has_log = n_gaps > 1 and not is_time and x[-1] > _LEAST_RATIO * x[0] > 0
        center = median if has_log else center
        feature = cls(0, float(center), float(scale), fills=fills, ends=x[[0, -1]])._replace(
            skew=float(scale / center) if has_log else 0.0,
            least=max(x[0] / center / 2, np.finfo(float).eps) if has_log else 0.0,
            is_sequence=bool(is_time or (gaps.all() and np.median(gaps) == 1)),
        )
        most = min(max(len(x) // _ROWS_PER_WAVE, _FEWEST_WAVES), _MOST_WAVES)
        return feature._with_bends(x, min(most, int(n_gaps) - 1))

    def straightened(self) -> Self:
        return self._replace(knots=np.empty(0), places=np.empty(0), bend_means=np.empty(0))

    def _with_bends(self, ordered: Array, count: int) -> Self:
        ordered = ordered.clip(*(self.center + self.scale * np.array([-_FURTHEST, _FURTHEST])))
        knots = ordered[np.linspace(0, len(ordered) - 1, _KNOTS).round().astype(int)]
        # Values that differ by next to nothing, beside the column's spread, are one knot.
        knots = knots[np.append(True, np.diff(knots) > self.scale / _FURTHEST)]
        if count < 1 or len(knots) < 2:
            return self
        ranks = np.searchsorted(ordered, knots) + np.searchsorted(ordered, knots, "right")
        evenly = [(each - each[0]) / np.ptp(each) for each in (ranks, self.line(knots))]
        places = _MARGIN + (1 - 2 * _MARGIN) * np.mean(evenly, axis=0)
        means = _cosines(np.interp(thinned(ordered, AVERAGED_ROWS), knots, places), count).mean(0)
        means /= np.arange(1, count + 1) ** 2
        return self._replace(knots=knots, places=places, bend_means=means)

    def read(self, x: Array) -> Array:
        """Return the levels of codes, or numbers with NaN for the fill values."""
        if self.n_levels:
            return self.levels[x.astype(int)]
        return np.where(np.isin(x, self.fills), np.nan, x) if len(self.fills) else x

    def line(self, x: Array, is_log: bool = False) -> Array:
        """Return the standardised column, which is 0 where it is missing."""
        with np.errstate(over="ignore"):
            z = (x.clip(self.low, self.high) - self.center) / (self.scale or 1.0)
        z = np.where(np.isnan(z), 0.0, z.clip(-_FURTHEST, _FURTHEST))
        if not (is_log and self.skew):
            return z
        return np.log(np.maximum(1 + self.skew * z, self.least)) / self.skew

    def frequencies(self, count: int | None = None) -> Array:
        """Return the frequencies of the first waves. A cycle has a cosine and a sine of each."""
        places = np.arange(len(self.bend_means[:count]))
        return 1.0 + (places // 2 if self.is_cycle else places)

    def waves(self, x: Array, count: int | None = None) -> Array:
        """Return the column's first waves, in shape (n_rows, count), flat beyond the data."""
        frequencies, is_missing = self.frequencies(count), np.isnan(x)
        if self.is_cycle:
            lags = np.arange(len(frequencies)) % 2 / 4
            values = np.cos(2 * np.pi * (np.outer(x, frequencies) - lags))
        else:
            ends = self.knots[0], self.knots[-1]
            inside = (np.where(is_missing, ends[0], x).clip(*ends) - self.center) / self.scale
            knots = (self.knots - self.center) / self.scale
            places = _through(tuple(knots), tuple(self.places))(inside)
            values = _cosines(places, len(frequencies)) - self.bend_means[:count] * frequencies**2
        values[is_missing] = 0.0
        return values

    def factor(self, x: Array, is_log: bool = False) -> Array:
        """Return the column's part in a product: its levels' indicators, or its line."""
        if self.n_levels:
            return 1.0 * (x[:, None] == np.arange(self.n_levels))
        furthest = _FURTHEST if self.is_linear else _FURTHEST_IN_PAIR
        return self.line(x, is_log).clip(-furthest, furthest)[:, None]


@lru_cache(maxsize=_CURVES_KEPT)
def _through(knots: tuple[float, ...], places: tuple[float, ...]) -> Callable[[Array], Array]:
    """Return a rising curve. Making it takes longer than a small table's use of it."""
    return interpolate.PchipInterpolator(knots, places)


def _cosines(places: Array, count: int) -> Array:
    return np.polynomial.chebyshev.chebvander(np.cos(np.pi * places), count)[:, 1:]


def find_fills(ordered: Array) -> Array:
    """Return a repeated end that is further from the rest than most of it is wide."""
    values, counts = np.unique(ordered, return_counts=True)
    if len(values) <= _KNOTS:
        return np.empty(0)
    ends, nearest, rest = values[[0, -1]], values[[1, -2]], ordered[counts[0] : -counts[-1]]
    lower, median, upper = rest[np.array([1, 5, 9]) * len(rest) // 10]
    least = np.maximum(upper - lower, np.abs(nearest - median))
    return ends[(counts[[0, -1]] > 1) & (np.abs(ends - nearest) > least)]
