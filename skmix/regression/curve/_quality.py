"""Judging a curve by its residuals, before there is a posterior."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics._robust import TRIMMING_LOSS
from ..._typing import Array
from ._descent import CurveData

# An outlier's density is 1 / |r| over this, as if its size were log-uniform over a few decades.
_OUTLIER_SPAN = 12.0


class Ranking(NamedTuple):
    """For each point, its best division of the rows into inliers and outliers."""

    costs: Array  # Minus a log-likelihood.
    widths: Array
    kept: Array


def rank_points(target: CurveData, residuals: Array, n_fitted: int) -> Ranking:
    """Take the smallest residuals for normal noise, and as many of them as is most likely."""
    order = np.argsort(np.abs(residuals), axis=1)
    sizes = np.maximum(np.take_along_axis(np.abs(residuals), order, axis=1), target.least_width)
    weight, n_rows = (target.weight / target.weight.mean())[order], len(target.y)
    counts = np.cumsum(weight, axis=1).clip(max=n_rows)
    spare = np.maximum(counts - n_fitted, 1.0)
    variances = np.cumsum(weight * sizes**2, axis=1) / spare
    as_outliers = np.cumsum(weight * np.log(_OUTLIER_SPAN * sizes), axis=1)
    costs = spare * (np.log(2 * math.pi * variances) + 1) / 2 + as_outliers[:, -1:] - as_outliers
    costs -= special.betaln(counts + 1, n_rows - counts + 1)
    fewest = min((n_rows + n_fitted + 2) // 2, n_rows)
    costs[:, :-1][(counts[:, :-1] < n_rows / 2) | (np.arange(1, n_rows) < fewest)] = np.inf
    last, each = costs.argmin(axis=1), np.arange(len(costs))
    kept = np.abs(residuals) <= sizes[each, last][:, None]
    return Ranking(costs[each, last], TRIMMING_LOSS * np.sqrt(variances[each, last]), kept)


def explains_little(target: CurveData, params: Array) -> bool:
    """Whether a constant does about as well, once the curve has paid for its parameters."""
    level = np.full((1, len(target.y)), np.median(target.y))
    own, flat = (
        rank_points(target, residuals, 1).costs.item()
        for residuals in (target.residuals(params[None]), target.from_values(level))
    )
    return flat - own < (len(params) - 1) * math.log(len(target.y))
