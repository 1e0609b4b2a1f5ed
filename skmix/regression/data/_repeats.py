"""What recurs in a table: whole rows, values of y that pile up, and the steps of a grid."""

import numpy as np

from ..._numerics._robust import ARITHMETIC, robust_spread, weighted_median
from ..._typing import Array
from ._rows import Rows, merge_equal_rows

_RATING_STEPS = 10  # The longest usual scale of ratings.
_MOST_PILES = 3
# A pile has _TALLER times the rows of a typical other value, and at least this share of all rows.
_TALLER = 8.0
_LEAST_SHARE = 0.04
_FAR_ZEROS = 0.1  # Zeros that are far from the rest are errors, if they are fewer than this.
_FEWEST_OTHERS = 8  # Distinct values beside the piles, without which there is no relation to fit.
_WHOLE_SHARE = 0.8  # This share of counts are whole steps. Errors need not be.
_LOW_COUNTS = 10  # Where a tenth of y are under this, the noise of counts differs from a normal's.


def distinct_rows(given: Rows) -> tuple[Rows, bool]:
    """Merge equal rows. Return them, and whether repeats are copies of one measurement.

    They are not where rows with the same X mostly have the next value of y too, as in a table of
    frequencies. Copies tell nothing new, so a typical row's weight is then brought down to 1.
    """
    rows = merge_equal_rows(given)
    if not (is_repeated := rows.weight > 1).any():
        return rows, True
    cells = np.unique(np.nan_to_num(rows.X, nan=np.inf), axis=0, return_inverse=True)[1].ravel()
    keys = cells * (len(cells) + 1) + np.unique(rows.y, return_inverse=True)[1]
    has_next = np.isin(keys + 1, keys) | np.isin(keys - 1, keys)
    if has_next[is_repeated].mean() > 0.5 and grid_step(rows.y):
        return rows, False
    # Kish's (1965) effective weight, which a few heavy rows must not set for all.
    usual = np.minimum(rows.weight, np.quantile(rows.weight, 0.9))
    return rows._replace(weight=rows.weight / max(np.average(usual, weights=usual), 1.0)), True


def find_piles(y: Array, weight: Array) -> Array:
    """Return the values that are too common to be noise or errors, the commonest first."""
    values, places, repeats = np.unique(y, return_inverse=True, return_counts=True)
    shares, order = np.bincount(places, weight) / weight.sum(), np.argsort(-repeats, kind="stable")
    n_values = len(_attached(values, shares))
    for count in range(min(_MOST_PILES, n_values - _FEWEST_OTHERS), 0, -1):
        top, rest = order[:count], order[count:]
        if repeats[top[-1]] < _TALLER * weighted_median(repeats[rest], repeats[rest]):
            continue
        # One value that is far from the rest is a code for missing, unless most rows have it.
        gaps = np.abs(values[top, None] - values[rest]).min(axis=1)
        is_near = gaps < robust_spread(values[rest], shares[rest])
        least = np.where(is_near, _LEAST_SHARE, np.where(values[top] == 0, _FAR_ZEROS, 0.5))
        return values[top[shares[top] > least]] if shares[rest].sum() > _LEAST_SHARE else values[:0]
    return values[:0]


def _attached(values: Array, shares: Array) -> Array:
    """Return those of the ascending values that no wide gap parts from the deciles.

    A gap is wide if it exceeds the range before it. Otherwise the errors of a rating would pass
    for the relation, and its few true values for piles.
    """
    first, last = np.searchsorted(np.cumsum(shares), [0.1, 0.9])
    if first == last:
        return values
    n_above, n_below = (
        np.logical_and.accumulate(np.diff(distances) <= distances[:-1]).sum()
        for distances in (values[last:] - values[first], values[last] - values[first::-1])
    )
    return values[first - n_below : last + n_above + 1]


def rating_range(y: Array, weight: Array, step: float) -> float:
    """Return the range that y stands for if it is a rating with this step, or else 0."""
    values, places = np.unique(y, return_inverse=True)
    span = np.ptp(_attached(values, np.bincount(places, weight) / weight.sum()))
    return float(span + step) if span <= _RATING_STEPS * step else 0.0


def on_piles(y: Array, piles: Array, spread: float) -> Array:
    """Put on each pile the values that miss it by a rounding error, such as 1e-16 for 0."""
    for value in piles:
        y = np.where(np.abs(y - value) < ARITHMETIC * spread, value, y)
    return y


def grid_step(y: Array) -> float:
    """Return the typical gap between repeated values, or 0 if most rows are alone in theirs."""
    values, repeats = np.unique(y, return_counts=True)
    values, repeats = values[repeats > 1], repeats[repeats > 1]
    if len(values) < 2 or 2 * repeats.sum() < len(y):
        return 0.0
    gaps = np.diff(values)
    return float(weighted_median(np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf]), repeats))


def are_low_counts(y: Array, step: float) -> bool:
    if not step:
        return False
    counts = y.clip(-step, step / np.finfo(np.float32).eps) / step
    is_whole = ((counts > 0) & np.isclose(counts, counts.round()))[y != 0]
    return bool(is_whole.mean() > _WHOLE_SHARE and np.quantile(counts, 0.1) < _LOW_COUNTS)
