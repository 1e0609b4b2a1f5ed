"""Weighted robust statistics."""

import math

import numpy as np
from scipy import special

from .._typing import Array

MAD_TO_STD = 1.482602218505602
DECILES_TO_STD = 1 / 2.563
FAR_SPREADS = 5.0  # A value this many spreads from the median is far from the rest.
FILL_DISTANCE = 1e6  # One that is this many away can only be a fill value.
ARITHMETIC = 1e-12  # A smaller relative difference is rounding in the arithmetic.
_MOST_MADS = 5.0  # A lognormal with an sd of 1.7 in its logarithm has a spread this large.
_OVERSTATED = 2.0  # Cautious error bars are common; beyond this factor they hide outliers.
_FALSE_OVERSTATEMENTS = 1e-4  # The chance that honest bars are called too large.
TRIMMING_LOSS = 1.03  # Makes up for a normal sample's tails beyond 2.7 to 3 sd.
_SMALL_SAMPLE_ROWS = 3  # A trimmed scale is biased even if nothing is fitted.


def small_sample_factor(n_rows: int, n_fitted: int) -> float:
    """Return what widens a trimmed scale. Of few rows, some lie close to some relation by luck."""
    return 1 + (_SMALL_SAMPLE_ROWS + n_fitted) / max(n_rows - n_fitted, 1)


def weighted_median(values: Array, weights: Array | None = None) -> Array:
    """Return the median along the first axis, as if each row were repeated ``weights`` times."""
    if weights is None or weights.min() == weights.max():
        ordered = np.sort(values, axis=0)
        return ordered[(len(values) - 1) // 2] / 2 + ordered[len(values) // 2] / 2
    order = np.argsort(values, axis=0)
    ordered = np.take_along_axis(values, order, axis=0)
    cumulative = np.cumsum(weights[order], axis=0)
    half = cumulative[-1] / 2
    lower = np.take_along_axis(ordered, (cumulative < half).sum(axis=0)[None], axis=0)
    upper = np.take_along_axis(ordered, (cumulative <= half).sum(axis=0)[None], axis=0)
    return lower[0] / 2 + upper[0] / 2


def robust_spread(values: Array, weight: Array) -> float:
    """Return a positive sd from the deciles, which fill values cannot stretch far."""
    ordered = np.argsort(values)
    totals = np.cumsum(weight[ordered])
    # Each end is counted from its own side, so that a change of sign changes nothing.
    lower = values[ordered[np.searchsorted(totals, 0.1 * totals[-1], "left")]]
    upper = values[
        ordered[np.searchsorted(totals, 0.9 * totals[-1], "right").clip(max=len(totals) - 1)]
    ]
    center = weighted_median(values, weight)
    sizes = np.abs(values - center)
    if not sizes.any():
        return float(abs(center)) or 1.0
    most = _MOST_MADS * weighted_median(sizes[sizes > 0], weight[sizes > 0])
    spread = (upper - lower) * DECILES_TO_STD
    return float(
        min(
            spread or most * np.average(np.minimum(sizes / most, 1) ** 2, weights=weight) ** 0.5,
            most,
        )
    )


def shortest_half(values: Array, weight: Array) -> float:
    """Return the middle of the shortest range that holds half the weight."""
    order = np.argsort(values)
    values, totals = values[order], np.cumsum(weight[order])
    ends = np.searchsorted(totals, totals - weight[order] + totals[-1] / 2)
    ends = ends[ends < len(values)]
    first = np.argmin(values[ends] - values[: len(ends)])
    return float(values[first] + values[ends[first]]) / 2


def row_quantiles(sizes: Array, weight: Array, level: float) -> Array:
    """Return the weighted quantile of each row of ``sizes``, in shape (len(sizes), 1)."""
    n_rows = sizes.shape[1]
    if weight.min() == weight.max():
        return np.sort(sizes, axis=1)[:, [min(int(level * n_rows), n_rows - 1)]]
    order = np.argsort(sizes, axis=1)
    ordered = np.take_along_axis(sizes, order, axis=1)
    rank = (np.cumsum(weight[order], axis=1) <= level * weight.sum()).sum(axis=1)
    return np.take_along_axis(ordered, np.minimum(rank, n_rows - 1)[:, None], axis=1)


def trimmed_std(residuals: Array, weight: Array, kept: Array, n_fitted: int) -> float:
    """Return the standard deviation of normal residuals, from those ``kept`` in their core."""
    variance = np.average(residuals[kept] ** 2, weights=weight[kept])
    return TRIMMING_LOSS * math.sqrt(variance * kept.sum() / max(kept.sum() - n_fitted, 1))


def typical_deviation(deviations: Array) -> float:
    """Return the median size of the deviations that are not zero, or 0 if all are."""
    sizes = np.abs(deviations[deviations != 0])
    return float(np.median(sizes)) if len(sizes) else 0.0


def overstatement(residuals: Array, errors: Array, n_fitted: int) -> float | None:
    """Return how many times too large the error bars are, if they clearly are.

    It goes by the median, so that outliers which hide inside the bars do not excuse them.
    """
    sizes = np.abs(residuals[errors > 0]) / errors[errors > 0]
    sizes = np.sort(sizes)[n_fitted:]  # A fit can bring this many rows to zero.
    if not len(sizes):
        return None
    middle = sizes[len(sizes) // 2]
    chance = special.bdtrc(len(sizes) // 2, len(sizes), special.erf(middle / math.sqrt(2)))
    is_clear = MAD_TO_STD * middle < 1 / _OVERSTATED and chance < _FALSE_OVERSTATEMENTS
    return 1 / max(MAD_TO_STD * middle, 1e-300) if is_clear else None
