"""Values that y takes again and again: a grid, or a pile on a floor or ceiling."""

from typing import NamedTuple

import numpy as np

from ..._numerics._robust import MAD_TO_STD, weighted_median
from ..._typing import Array
from ._rows import Rows

# A pile holds at least so many rows and this share, and so many times the rows at the next value,
# which the zeros of a count seldom do; and as many times the errors that lie beyond it.
_FEWEST_ROWS, _LEAST_SHARE, _TIMES_NEXT = 5, 0.04, 5
_GRID_REPEATS = 2  # On a grid, a value occurs this often on average.
_WHOLE, _WHOLE_SHARE = 1e-6, 0.7  # Or this share of the gaps are whole steps.


class Pile(NamedTuple):
    value: float  # Standardised.
    side: int  # As ``censored`` would code it.
    share: float


class Ties(NamedTuple):
    piles: list[Pile]
    step: float  # Of the grid, or 0.

    def on_piles(self, rows: Rows) -> Array:
        return np.isin(rows.y, [pile.value for pile in self.piles])


def find_ties(rows: Rows) -> Ties:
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
        weight, below, above = (
            weights[place],
            totals[place] - weights[place],
            totals[-1] - totals[place],
        )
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
