"""The ties in y that a first robust fit could take for an exact relation.

They are a grid, counts, or a pile on a floor or ceiling. ``_repeats`` finds the piles that have a
model of their own, which need not lie at an end.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics._robust import MAD_TO_STD, weighted_median
from ..._typing import Array
from ._rows import Rows
from ._scaling import ROUNDING

# A pile has at least this number of rows, this share of all rows, and this multiple of the rows
# both at the next value and beyond the pile.
_FEWEST_ROWS = 5
_LEAST_SHARE = 0.04
_TIMES_NEXT = 5
_GRID_REPEATS = 2  # On a grid, a value occurs this often on average.
_WHOLE = 1e-6  # How near a whole number of steps a value must be.
_WHOLE_SHARE = 0.7  # The share of the gaps that must be whole.
_MANY_ZEROS = 0.2  # A robust fit may rest on a third of the rows.


class Pile(NamedTuple):
    value: float  # Standardised.
    side: int  # As ``censored`` would code it.
    share: float


class Ties(NamedTuple):
    piles: list[Pile]
    step: float  # Of the grid, or 0.
    count_step: float = 0.0  # One count, if y could be counts.
    zeros_step: float = 0.0  # The same, if so many are zero that they would pass for an exact fit.

    def on_piles(self, rows: Rows) -> Array:
        return np.isin(rows.y, [pile.value for pile in self.piles])


def find_ties(rows: Rows, zero: float) -> Ties:
    """Return y's piles, its grid and any step of counts. ``zero`` is y's own, standardised."""
    step = 0.0 if rows.censored is not None else _count_step(rows.y - zero, abs(zero))
    n_zeros = np.count_nonzero(np.abs(rows.y - zero) < _WHOLE * step)
    has_zeros = n_zeros >= max(_FEWEST_ROWS, _MANY_ZEROS * len(rows.y))
    return _find_repeats(rows)._replace(count_step=step, zeros_step=step * has_zeros)


def _count_step(y: Array, offset: float) -> float:
    """Return a gap between values of which most are whole multiples, or 0. Errors need not be."""
    positive = y[y > ROUNDING * offset]
    gaps = np.diff(np.unique(positive), prepend=0.0)
    if not len(gaps) or np.mean(y < -ROUNDING * offset) > 1 - _WHOLE_SHARE:
        return 0.0
    for step in np.quantile(gaps, [0, 0.25, 0.5], method="lower"):
        counts = positive.clip(max=step / _WHOLE) / step
        is_whole = (np.abs(counts - counts.round()) < _WHOLE) & (counts < 0.5 / _WHOLE)
        if np.count_nonzero(is_whole) > max(_WHOLE_SHARE * len(positive), 1):
            return float(step)
    return 0.0


def _find_repeats(rows: Rows) -> Ties:
    measured = rows.without_limits()
    values, index, repeats = np.unique(measured.y, return_inverse=True, return_counts=True)
    # Ties count rows that differ in X; one heavy row is no pile.
    # With few distinct values, y is a category or the fit is exact.
    if min(len(values), repeats.max(initial=0)) < _FEWEST_ROWS:
        return Ties([], 0.0)
    weights, piles = np.bincount(index, measured.weight), []
    inner, inner_weights = values[1:-1], weights[1:-1]
    spread = MAD_TO_STD * weighted_median(
        np.abs(inner - weighted_median(inner, inner_weights)), inner_weights
    )
    totals = np.cumsum(weights)
    for place in np.sort(np.argsort(weights)[-2:]):
        weight = weights[place]
        below = totals[place] - weights[place]
        above = totals[-1] - totals[place]
        side, share = -1 if below < above else 1, float(weight / rows.weight.sum())
        is_tall = repeats[place] >= _FEWEST_ROWS and weight > _TIMES_NEXT * weights[place - side]
        is_at_end = _TIMES_NEXT * min(below, above) < min(weight, max(below, above))
        is_near = abs(values[place] - values[place - side]) < spread  # A fill value is not.
        if is_tall and is_at_end and is_near and share > _LEAST_SHARE:
            piles.append(Pile(float(values[place]), side, share))
    gaps = np.diff(values)
    if repeats[1:-1].mean() >= _GRID_REPEATS:
        return Ties(piles, float(np.quantile(gaps, 0.25)))
    with np.errstate(all="ignore"):  # Counts in a peak are seldom equal, but whole steps apart.
        steps = gaps / gaps.min()
        is_whole = (np.abs(steps - steps.round()) < _WHOLE) & (steps < 1 / _WHOLE)
    return Ties(piles, float(gaps.min()) if is_whole.mean() > _WHOLE_SHARE else 0.0)
