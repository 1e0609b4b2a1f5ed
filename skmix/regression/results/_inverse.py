"""The X that gave a y: where the relation meets it, and where the band of a new inlier holds it."""

from bisect import bisect_left
from typing import NamedTuple, Self

import numpy as np
from scipy import interpolate

from ..._numerics._blocks import thinned
from ..._typing import Array
from ..data._rows import Rows
from ._predictor import Predictor

_INSIDE = 300  # Points of the grid over the data. Cubics between them are good to a millionth.
_OUTSIDE = np.geomspace(1e-3, 1e4, 120)  # Distances beyond the data, in their range.
_TOWARDS_ZERO = np.geomspace(1e-12, 0.85, 120)  # Many curves end there, and are steep beside it.
_ROUNDING = 1e-9  # A fall of under this share of the relation's range is no turn.
_LARGEST = 1e100
_MOST_BANDS = 16  # Bands are found for this many values of y_err, and interpolated for others.


class Inverse(NamedTuple):
    """The relation on a grid that reaches as far as it goes on in one direction."""

    predictor: Predictor
    x: Array
    direction: float
    rising: Array  # The relation times its direction.
    data: slice  # The part of the grid that the data span.

    @classmethod
    def of(cls, predictor: Predictor, knots: Array) -> Self:
        low, high = knots[0], knots[-1]
        places = np.linspace(0, len(knots) - 1, _INSIDE)
        parts = [knots, np.interp(places, np.arange(len(knots)), knots)]
        parts += [low - (high - low) * _OUTSIDE, high + (high - low) * _OUTSIDE]
        parts.append(np.abs(knots[knots != 0]).min(initial=1.0) * np.sign(high) * _TOWARDS_ZERO)
        x = np.unique(np.concatenate(parts))
        first, last = np.searchsorted(x, [low, high])
        predictor = predictor.forgiving()
        with np.errstate(all="ignore"):
            mean = _mean_where_defined(predictor, x, first, last + 1)
            direction = float(np.sign(mean[last] - mean[first]))
            goes_on = direction * np.diff(mean) > -_ROUNDING * abs(mean[last] - mean[first])
        turns = np.flatnonzero(~(goes_on & np.isfinite(mean[1:]) & np.isfinite(mean[:-1])))
        inside = turns[(first <= turns) & (turns < last)]
        if len(inside) or not direction:
            raise ValueError(
                f"The fitted relation is not monotone over the data, from X={low:g} to {high:g}, "
                "so a y may have several X. Fit the rows on one side of its turn."
            )
        start = turns[turns < first].max(initial=-1) + 1
        stop = turns[turns >= last].min(initial=len(x) - 1) + 1
        data = slice(first - start, last - start + 1)
        return cls(predictor, x[start:stop], direction, direction * mean[start:stop], data)

    def estimate(self, y: Array) -> Array:
        return _crossing(self.x, self.rising, self.direction * y, self.data.start)

    def interval(self, y: Array, y_err: Array, levels: Array) -> Array:
        """Return the lowest and highest X for each y, in shape (n_rows, 2)."""
        errors = np.broadcast_to(y_err, len(y))
        if len(nodes := np.unique(errors)) > _MOST_BANDS:
            nodes = np.union1d(thinned(nodes, _MOST_BANDS), nodes[[0, -1]])
        ends = np.zeros((len(y), 2))
        for index, error in enumerate(nodes):
            shares = np.interp(errors, nodes, np.arange(len(nodes)) == index)
            own = np.flatnonzero(shares)
            ends[own] += shares[own, None] * self._interval(y[own], error, levels)
        return ends

    def _interval(self, y: Array, y_err: float, levels: Array) -> Array:
        """Return the lowest and highest X for each y, for one size of error, in (n_rows, 2)."""
        with np.errstate(all="ignore"):
            band = self.predictor.prediction_interval(_rows(self.x, y_err), levels, False)
        low, high = np.sort(self.direction * band, axis=1).T
        # A y that the relation never reaches says no more than one on its plateau.
        y = np.clip(self.direction * y, self.rising[0], self.rising[-1])
        start = _crossing(self.x, high, y, self.data.start)
        stop = -_crossing(-self.x[::-1], -low[::-1], -y, len(self.x) - self.data.stop)
        return np.column_stack([start, stop])


def _rows(x: Array, y_err: float) -> Rows:
    return Rows(x[:, None], np.zeros(len(x)), np.ones(len(x)), np.array([y_err]))


def _mean_where_defined(predictor: Predictor, x: Array, start: int, stop: int) -> Array:
    """Return the relation at x, of shape (n,), with NaN where the model cannot be called.

    A model that raises for one x gives NaN for all, so find how far out it can be called.
    """

    def fails(low: int, high: int) -> bool:
        return bool(np.isnan(predictor.mean(_rows(x[low:high], 0.0))).all())

    if not np.isnan(mean := predictor.mean(_rows(x, 0.0))).all():
        return mean
    low = bisect_left(range(start), True, key=lambda index: not fails(index, stop))
    high = stop + bisect_left(range(stop, len(x)), True, key=lambda index: fails(start, index + 1))
    mean[low:high] = predictor.mean(_rows(x[low:high], 0.0))
    return mean


def _crossing(x: Array, values: Array, y: Array, anchor: int) -> Array:
    """Return where the values first reach each y, going out from the anchor. It may be infinite."""
    before = np.fmin.accumulate(values[anchor::-1])[:0:-1]
    values = np.append(before, np.fmax.accumulate(values[anchor:]))
    values = values.clip(-_LARGEST, _LARGEST)
    is_step = np.insert(
        np.diff(values) > _ROUNDING**1.5 * np.abs(values[anchor]) + 1 / _LARGEST, anchor, True
    )
    x, values = x[is_step], values[is_step]
    found = np.where(y <= values[0], -np.inf, np.inf)
    if (is_inside := (values[0] < y) & (y <= values[-1])).any():
        with np.errstate(all="ignore"):
            found[is_inside] = interpolate.PchipInterpolator(values, x)(y[is_inside])
    return found
