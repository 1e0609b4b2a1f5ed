"""The peaks of a fitted density, and the valleys between them.

A sum of normals that follows a skewed or long-tailed group has ripples, and a lone row or two can
raise a bump. Neither is a peak.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from scipy import optimize, special

from ..._numerics._blocks import thinned
from ..._typing import Array
from ..data._reading import Cells
from ..data._scaling import MEAN, PROPORTION, STD
from ..model._defaults import STEPS_PER_STD
from ._predictor import MixtureDensity
from ._result import ColumnFit, Landscape, Tally
from ._tabulated import for_density

# Each component's part of the grid, in standard deviations. At the last two its density is nothing,
# so a wide gap after it adds no rows.
_NEAR = np.r_[np.linspace(-4, 4, 49), -5, 5, -7, 7, -12, 12, -40, 40]
_GRID_DRAWS = 8  # The draws that place the grid of an average density.
_COUNTED_DRAWS = 1_000  # The draws in which peaks are counted, for their number's probabilities.
# Towards any higher ground a peak dips to this share of its height. Two equal normal groups do so
# from 2.7 sd apart.
_DIP = 0.8
# The rows themselves are also more crowded there than in the valley, by so many standard errors. A
# fit's ripples do not fade with more rows.
_LEAST_SCORE = 1.85
# A peak's top lies above the first share of the way up from its valley, and the valley's bottom
# lies under the second.
_CREST = 0.5
_TROUGH = 0.35
# A peak holds this share of the rows, or this number of them.
_LEAST_SHARE = 0.03
_MANY_ROWS = 25
# Five rows are enough if the valley has under this share of the peak's height.
_FEWEST_ROWS = 4.5
_EMPTY_VALLEY = 1e-3
_LEAST_RECORDED = 1e-100  # Outliers can fill a window that no component reaches.


def find_landscape(fit: ColumnFit) -> Landscape:
    """Return the maxima and minima of the population's density, averaged over any draws."""
    if fit.landscape is not None:
        return fit.landscape
    draws = _resolved(for_density(fit).draws, fit)
    predictor, grid = MixtureDensity(draws), grid_near(thinned(draws, _GRID_DRAWS))
    logs = predictor.log_density(Cells(grid))

    def refined(index: int, sign: int) -> float:
        low, high = grid[max(index - 1, 0)], grid[min(index + 1, len(grid) - 1)]

        def loss(share: float) -> float:
            return sign * predictor.log_density(Cells(np.array([low + share * (high - low)])))[0]

        return low + optimize.minimize_scalar(loss, bounds=(0, 1)).x * (high - low)

    peaks = _find_peaks(grid, logs, fit, _Profile.stands_over)
    valleys = _valleys(logs, peaks)
    return Landscape(
        np.array([refined(each, -1) for each in peaks]),
        np.array([refined(each, 1) for each in valleys]),
    )


def peak_count_proba(fit: ColumnFit, draws: Array) -> Array:
    """Return P(k peaks) at k - 1, from draws of shape (n_draws, 3, K)."""
    some = _resolved(thinned(draws, _COUNTED_DRAWS), fit)
    counts = [_count_peaks(draw, fit, _Profile.dips) for draw in some]
    most = draws.shape[-1] if fit.sizes is None else len(fit.sizes.proba)
    return np.bincount(counts, minlength=most + 1)[1:] / len(counts)


def count_maxima(fit: ColumnFit) -> int:
    """Count the estimate's peaks, however shallow the valleys between them."""
    (estimate,) = _resolved(fit.values[None], fit)
    return _count_peaks(estimate, fit, lambda *_: True)


def _count_peaks(components: Array, fit: ColumnFit, is_apart: "_IsApart") -> int:
    grid = grid_near(components[None])
    logs = MixtureDensity(components[None]).log_density(Cells(grid))
    return len(_find_peaks(grid, logs, fit, is_apart))


def _resolved(draws: Array, fit: ColumnFit) -> Array:
    """Widen components that are finer than an uneven grid, whose single values are no peaks."""
    if not fit.tally.is_uneven:
        return draws
    steps = np.interp(draws[:, MEAN], fit.tally.values, cast(Array, fit.tally.widths))
    draws = draws.copy()
    draws[:, STD] = np.maximum(draws[:, STD], STEPS_PER_STD * steps)
    return draws


def grid_near(draws: Array) -> Array:
    """Return ascending places that resolve each component of draws of shape (n_draws, 3, K)."""
    used = draws[:, PROPORTION] > 0
    return np.unique(draws[:, MEAN][used] + _NEAR[:, None] * draws[:, STD][used])


def _valleys(logs: Array, peaks: list[int]) -> list[int]:
    return [left + int(logs[left:right].argmin()) for left, right in pairwise(peaks)]


class _Profile(NamedTuple):
    """A density on a grid, whose every place stands for a cell."""

    edges: Array  # Inside the window, as no row was seen beyond it.
    heights: Array  # In rows a unit.
    masses: Array  # Each cell's rows.
    tally: Tally

    def rows(self, cells: slice) -> float:
        return float(self.masses[cells].sum())

    def seen_rows(self, cells: slice) -> float:
        """Count the real rows, unless errors or limits hide where they lie."""
        tally = self.tally
        if tally.widths is None or not np.isclose(tally.n_rows, tally.weights.sum()):
            return self.rows(cells)
        return float(np.ptp(tally.rows_below(self.edges[[cells.start, cells.stop]])))

    def run(self, index: int, is_inside: Array) -> slice:
        """Return the cells round ``index`` up to the first that are not inside."""
        others = np.concatenate([[-1], np.flatnonzero(~is_inside), [len(is_inside)]])
        after = np.searchsorted(others, index, "right")
        return slice(min(others[after - 1] + 1, index), others[after])

    def dips(self, peak: int, valley: int) -> bool:
        return bool(self.heights[valley] < _DIP * self.heights[peak])

    def stands_over(self, peak: int, valley: int) -> bool:
        """Whether it dips beyond chance. One estimate needs this; draws have their own spread."""
        if not self.dips(peak, valley):
            return False
        top, floor = self.heights[peak], self.heights[valley]
        crest = self.run(peak, self.heights > floor + _CREST * (top - floor))
        trough = self.run(valley, self.heights < floor + _TROUGH * (top - floor))
        lengths = np.array(
            [self.edges[each.stop] - self.edges[each.start] for each in (crest, trough)]
        )
        rows = np.array([self.seen_rows(crest), self.seen_rows(trough)])
        return _crowding(rows, lengths) > _LEAST_SCORE


_IsApart = Callable[[_Profile, int, int], bool]  # Of a maximum and its higher valley.


def _crowding(rows: Array, lengths: Array) -> float:
    """Return the root of the deviance against one rate, if the first of two has the higher."""
    if not lengths.all() or not rows[0] * lengths[1] > rows[1] * lengths[0]:
        return 0.0
    deviance = 2 * special.kl_div(rows, rows.sum() * (lengths / lengths.sum())).sum()
    return float(np.sqrt(max(deviance, 0.0)))  # At equal rates, rounding can leave it under 0.


def _find_peaks(grid: Array, logs: Array, fit: ColumnFit, is_apart: _IsApart) -> list[int]:
    """Return the peaks' indices: the maxima, less the faintest one while that is no peak."""
    rises = np.diff(logs, prepend=-np.inf, append=-np.inf) > 0
    peaks = np.flatnonzero(rises[:-1] & ~rises[1:]).tolist()
    if len(peaks) == 1:
        return peaks
    middles = grid[:-1] / 2 + grid[1:] / 2
    edges = np.concatenate([grid[:1], middles, grid[-1:]]).clip(*fit.recording.window)
    heights, widths, n_rows = np.exp(logs - logs.max()), np.diff(edges), fit.tally.n_rows
    heights *= n_rows / max(heights @ widths, _LEAST_RECORDED * np.diff(grid).min())
    profile = _Profile(edges, heights, heights * widths, fit.tally)
    while len(peaks) > 1:
        valleys, faint = _valleys(logs, peaks), {}
        for index, peak in enumerate(peaks):
            valley = max(valleys[max(index - 1, 0) : index + 1], key=logs.__getitem__)
            rows = profile.rows(profile.run(peak, logs > logs[valley]))
            needed = min(_LEAST_SHARE * n_rows, _MANY_ROWS)
            if heights[valley] < _EMPTY_VALLEY * heights[peak]:
                needed = min(needed, _FEWEST_ROWS)
            if rows < needed or not is_apart(profile, peak, valley):
                faint[index] = rows
        if not faint:
            break
        del peaks[min(faint, key=faint.__getitem__)]
    return peaks
