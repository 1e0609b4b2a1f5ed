"""Steps towards the mode of the noise's parameters, and those that the evidence drops."""

from typing import NamedTuple

import numpy as np

from ..._numerics._robust import MAD_TO_STD, weighted_median
from ..._typing import Array
from ..data._rows import Rows
from ._noise import (
    OUTLIER_MEAN,
    OUTLIER_STD,
    RATE,
    RESOLUTION,
    SCATTER,
    SHAPE,
    NoiseModel,
    RowNoise,
)
from ._priors import DIFFERENCE, Priors
from ._scale import IDENTITY

_FAR = 3.0  # Rows beyond this many sd begin as errors. Begun as noise, they would become a tail.
_LENGTHS = np.array([[0.1], [0.4], [1.0], [2.0]])  # The multiples of a step that are tried.
# The log odds against an optional parameter. They are in favour of a heavy tail, which most real
# data have.
_LOG_ODDS = 1.0


def first_point(noise: NoiseModel, priors: Priors, rows: Rows, std: float) -> Array:
    """Return where the parameters start. ``std`` is the first fit's, on the scale of its terms."""
    if not noise.kind.has_scatter:
        return priors.clip(noise.point)
    sizes = np.abs(noise.scale.standardise(rows.y) - noise.scale.mean(rows.total)[0])
    width = MAD_TO_STD * weighted_median(sizes, rows.weight) + RESOLUTION
    is_far, point = (sizes > _FAR * width) & rows.is_measured(), priors.center.copy()
    point[SCATTER] = np.log(std + RESOLUTION if noise.scale.link == IDENTITY else width)
    point[RATE] = np.log(np.exp(point[RATE]) + np.average(is_far, weights=rows.weight))
    if is_far.any() and OUTLIER_STD not in priors.given:
        point[OUTLIER_STD] = np.log(np.median(sizes[is_far]))
    point[SHAPE : noise.coefficients.start] = noise.kind.first_shape(rows.y)
    return priors.clip(np.where(priors.is_free, point, noise.point))


class Step(NamedTuple):
    move: Array  # (n_parameters,)
    information: Array  # (n_parameters, n_parameters)
    scatter_scores: Array  # (n_rows,): derivatives of the log-likelihood by the log-scatter.
    inlier_proba: Array  # (n_rows,): before the move.


def scoring_step(mixtures: list[RowNoise], priors: Priors) -> Step:
    """Take the information from the products of the rows' scores (Berndt et al. 1974)."""
    point, free = mixtures[0].noise.point, np.flatnonzero(priors.is_free)
    points = np.vstack([point, point + DIFFERENCE * np.eye(len(point))[free]])
    # A logarithm that the rows say little of is still known better than a vague prior has it.
    reach = np.minimum(priors.width, 1.0)
    reach[OUTLIER_MEAN] = priors.width[OUTLIER_MEAN]
    information, gradient, per_row = np.diag(reach**-2.0), np.zeros(len(point)), []
    for mixture in mixtures:
        good, bad = mixture.parts(points)
        logs, scores = np.log(good + bad), np.zeros((len(point), len(mixture.y)))
        scores[free] = (logs[1:] - logs[0]) / DIFFERENCE
        gradient += scores @ mixture.rows.weight
        information += (scores * mixture.rows.weight) @ scores.T
        per_row.append([scores[SCATTER], good[0] / (good[0] + bad[0])])
    log_priors = priors.log_density(points)
    gradient[free] += (log_priors[1:] - log_priors[0]) / DIFFERENCE

    is_held = np.where(gradient > 0, point >= priors.high, point <= priors.low)
    moving, move = np.flatnonzero(priors.is_free & ~is_held), np.zeros(len(point))
    move[moving] = np.linalg.solve(information[moving][:, moving], gradient[moving])
    # Those products are a rough guide to the curvature, so the step's length is searched for.
    tried = priors.clip(point + (_LENGTHS * move).clip(-reach, reach))
    heights = sum(np.log(np.add(*each.parts(tried))) @ each.rows.weight for each in mixtures)
    best = tried[np.argmax(heights + priors.log_density(tried))]
    return Step(best - point, information, *np.hstack(per_row))


def needless(noise: NoiseModel, priors: Priors, information: Array) -> Array:
    """Return which parameters the evidence would set to 0, by Dickey's (1971) ratio."""
    is_dropped = np.zeros(len(noise.point), bool)
    point, covariance = noise.point.copy(), np.linalg.inv(information)
    costs = np.full(len(point), _LOG_ODDS)
    if noise.kind.is_continuous:
        costs[SHAPE] = -_LOG_ODDS
    while len(judged := np.flatnonzero(priors.is_optional & ~is_dropped)):
        variances, widths = covariance.diagonal()[judged], priors.width[judged]
        squares = point[judged] ** 2 / variances - (priors.center[judged] / widths) ** 2
        margins = (squares + np.log(variances / widths**2)) / 2 - costs[judged]
        if margins.min() > 0:
            break
        is_dropped[weakest := judged[margins.argmin()]] = True
        gain = covariance[weakest] / covariance[weakest, weakest]
        point = point - gain * point[weakest]
        covariance = covariance - np.outer(gain, covariance[weakest])
    return is_dropped
