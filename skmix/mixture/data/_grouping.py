"""Groups that are not normal: the hills of a density of more components, parted at its valleys.

Summing whole components would not do, as a wide one can serve the tails of two groups. Arrays of
``values`` have shape (..., 3, M), for M components, and are in the user's units.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import special, stats

from ..._typing import Array
from ._column import Cells
from ._limits import ABOVE, BELOW, Window
from ._scaling import MEAN, PROPORTION, STD

# These rounds of probes find a valley to a millionth of the gap between its peaks.
_PROBES = np.linspace(0, 1, 17)
_ROUNDS = 6
_FURTHEST = 40.0  # Standard deviations, beyond which a normal distribution has no mass.
_LOGISTIC_STD = 1.7  # The sd of the normal distribution whose CDF is closest to the logistic curve.
_TINY = np.finfo(float).tiny


class Grouping(NamedTuple):
    peaks: Array  # (K,), ascending
    valleys: Array  # (K - 1,)
    slopes: Array  # (K - 1,): of the log odds of the group above each valley.
    order: Array  # (K,): the groups, as the user wants them sorted.

    @classmethod
    def of(cls, values: Array, peaks: Array) -> Self:
        """Take each group's tail to fall exponentially, to half of the density at the valley."""
        valleys = _find_valleys(values, peaks)
        heights, floors = _log_density(values, peaks), _log_density(values, valleys) - np.log(2)
        slopes = (heights[:-1] - floors) / (valleys - peaks[:-1])
        slopes += (heights[1:] - floors) / (peaks[1:] - valleys)
        return cls(peaks, valleys, slopes, np.arange(len(peaks)))

    def thresholds(self, values: Array) -> Array:
        """Return the lowest place between each two peaks, in shape (..., K - 1)."""
        return _find_valleys(values, self.peaks)

    def groups(self, values: Array) -> Array:
        """Return each hill's weight, mean and standard deviation, in shape (..., 3, K)."""
        weights, means, stds = (values[..., row, :, None] for row in (PROPORTION, MEAN, STD))
        cuts = _with_ends(self.thresholds(values), Window())[..., None, :]
        scores = np.clip((cuts - means) / stds, -_FURTHEST, _FURTHEST)
        # The moments of each component's standard score within each hill.
        masses, firsts = np.diff(special.ndtr(scores)), -np.diff(stats.norm.pdf(scores))
        seconds = masses - np.diff(scores * stats.norm.pdf(scores))
        unit = np.ptp(self.peaks)  # Squares in the user's could overflow.
        offsets, widths = (means - self.peaks) / unit, stds / unit
        totals = np.maximum(np.sum(weights * masses, axis=-2), _TINY)
        shifts = np.sum(weights * (offsets * masses + widths * firsts), axis=-2) / totals
        squares = offsets**2 * masses + 2 * offsets * widths * firsts + widths**2 * seconds
        spreads = np.sqrt(np.abs(np.sum(weights * squares, axis=-2) / totals - shifts**2))
        return np.stack([totals, self.peaks + unit * shifts, unit * spreads], -2)[..., self.order]

    def memberships(self, cells: Cells, values: Array, window: Window) -> Array:
        """Return shape (n_rows, K). Between neighbours, the log odds are linear in the value."""
        errors = np.zeros(1) if cells.errors is None else cells.errors
        slopes = self.slopes / np.hypot(1, self.slopes * errors[:, None] / _LOGISTIC_STD)
        with np.errstate(over="ignore"):
            odds = np.clip(slopes * (cells.values[:, None] - self.valleys), -1e300, 1e300)
        shares = special.softmax(np.pad(odds.cumsum(axis=1), ((0, 0), (1, 0))), axis=1)
        if cells.sides is not None:
            limits = np.flatnonzero(cells.sides)
            masses = self._masses_beyond(cells.take(limits), values, window)
            masses += _TINY * shares[limits]  # For a limit that no component reaches.
            shares[limits] = masses / masses.sum(axis=1, keepdims=True)
        return shares[:, self.order]

    def _masses_beyond(self, limits: Cells, values: Array, window: Window) -> Array:
        """Return each hill's mass beyond each limit, in shape (n_limits, K)."""
        weights, means, stds = values
        low = np.where(limits.sides == ABOVE, limits.values, -np.inf)[:, None]
        high = np.where(limits.sides == BELOW, limits.values, np.inf)[:, None]
        cuts = np.clip(_with_ends(self.valleys, window), low, high)
        return np.diff(special.ndtr((cuts[..., None] - means) / stds) @ weights)


def group_values(values: Array, grouping: Grouping | None) -> Array:
    """Return the groups' values, of shape (..., 3, K). Without a grouping, each is a component."""
    return values if grouping is None else grouping.groups(values)


def _with_ends(cuts: Array, window: Window) -> Array:
    ends = np.broadcast_to(window, (*cuts.shape[:-1], 2))
    return np.concatenate([ends[..., :1], np.clip(cuts, *window), ends[..., 1:]], axis=-1)


def _log_density(values: Array, x: Array) -> Array:
    """Return the mixture's log-density up to a constant, at x of shape (..., n)."""
    weights, means, stds = (values[..., row, None, :] for row in (PROPORTION, MEAN, STD))
    logs = np.log(np.maximum(weights, _TINY) / stds) - ((x[..., None] - means) / stds) ** 2 / 2
    return np.logaddexp.reduce(logs, axis=-1)


def _find_valleys(values: Array, peaks: Array) -> Array:
    """Return the density's lowest place between each two peaks, in shape (..., K - 1)."""
    shape = (*values.shape[:-2], len(peaks) - 1, 1)
    low, high = (np.broadcast_to(ends[:, None], shape) for ends in (peaks[:-1], peaks[1:]))
    for _ in range(_ROUNDS):
        probes = low + _PROBES * (high - low)
        lowest = _log_density(values[..., None, :, :], probes).argmin(axis=-1, keepdims=True)
        middle = lowest.clip(1, len(_PROBES) - 2)
        low, high = (np.take_along_axis(probes, middle + step, axis=-1) for step in (-1, 1))
    return (low / 2 + high / 2)[..., 0]
