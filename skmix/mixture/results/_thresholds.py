"""Where membership passes from one component to the next."""

import numpy as np

from ..._typing import Array
from ..data._grouping import Grouping
from ..data._scaling import MEAN, PROPORTION, STD


def find_thresholds(values: Array, grouping: Grouping | None = None) -> Array:
    """Return the K - 1 ascending cuts of weights, means and widths of shape (..., 3, K).

    A cut is where two neighbours' weighted densities are equal, between their means. It is NaN
    if one of them is the larger all the way.
    """
    if grouping is not None:
        return grouping.thresholds(values)
    ordered = np.take_along_axis(values, values[..., MEAN, None, :].argsort(axis=-1), axis=-1)
    weights, means, stds = ordered[..., PROPORTION, :], ordered[..., MEAN, :], ordered[..., STD, :]
    with np.errstate(all="ignore"):
        gap, heights = means[..., 1:] - means[..., :-1], np.log(weights) - np.log(stds)
        left, right = (gap / stds[..., :-1]) ** 2, (gap / stds[..., 1:]) ** 2
        # At a share t of the gap, twice the log ratio is lead - left t² + right (1 - t)².
        lead = 2 * (heights[..., :-1] - heights[..., 1:])
        root = np.sqrt(left * right + lead * (left - right))
        share = (lead + right) / (right + root)
        crosses = (lead + right > 0) & (lead < left)
        return np.where(crosses, means[..., :-1] + share * gap, np.nan)


def median_thresholds(draws: Array, grouping: Grouping | None) -> Array:
    """Return each cut's median over draws of shape (n_draws, 3, K), or NaN if most have none."""
    cuts = np.sort(find_thresholds(draws, grouping), axis=0)
    n_crossing = np.count_nonzero(~np.isnan(cuts), axis=0)
    return np.where(
        2 * n_crossing > len(cuts), cuts[n_crossing // 2, np.arange(cuts.shape[1])], np.nan
    )
