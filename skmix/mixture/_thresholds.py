"""Where membership passes from one component to the next."""

import numpy as np

from .._typing import Array


def find_thresholds(values: Array) -> Array:
    """Return the K - 1 ascending cuts of weights, means and widths of shape (..., 3, K).

    A cut is where two neighbours' weighted densities are equal, between their means. It is NaN
    if one of them is the larger all the way.
    """
    order = np.argsort(values[..., 1:2, :], axis=-1)
    weights, means, stds = np.moveaxis(np.take_along_axis(values, order, axis=-1), -2, 0)
    with np.errstate(all="ignore"):
        gap = np.diff(means)
        left, right = (gap / stds[..., :-1]) ** 2, (gap / stds[..., 1:]) ** 2
        # At a share t of the gap, twice the log ratio is lead - left t² + right (1 - t)².
        lead = -2 * np.diff(np.log(weights) - np.log(stds))
        root = np.sqrt(left * right + lead * (left - right))
        share = (lead + right) / (right + root)
        crosses = (lead + right > 0) & (lead < left)
        return np.where(crosses, means[..., :-1] + share * gap, np.nan)
