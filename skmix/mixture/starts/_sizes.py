"""Scoring each number of components."""

import math

import numpy as np

from ..._typing import Array
from ..data._preparation import Data
from ..model._strays import span_of
from ._optimum import Optimum

PLAUSIBLE_BIC = 10  # Chains over K start from every size that scores this close to the best.
_FEWEST_MEMBERS = 2.5  # With outliers allowed, one or two values are no group.
# Nor is a component of under this share of the rows, with an sd over this share of the rest's span.
_MINORITY, _WIDEST = 0.15, 0.25
# Nor one under this share of the tallest's height, unless its core is so many times as crowded as
# either flank. Those are measured in its standard deviations.
_FAINT, _CONTRAST, _CORE, _FLANK = 0.03, 3.0, np.array([-1.5, 1.5]), np.array([2.0, 4.0])


def bic(data: Data, optimum: Optimum) -> float:
    model = optimum.objective.model
    if optimum.is_collapsed and len(model.groups) > 1:
        return math.inf
    deviance = -2 * data.in_user_likelihood(optimum.log_likelihood)
    return deviance + model.size * math.log(data.total_weight)


def score_sizes(data: Data, optima: list[Optimum], most: int) -> tuple[Array, int]:
    """Return each size's BIC, and the largest size that chains may visit.

    A size that makes a group of strays is ruled out. Chains stop short of one that would draw them.
    """
    scores, tempting = np.full(most, np.inf), {}
    for index, optimum in enumerate(optima):
        scores[index] = bic(data, optimum)
        if gathers_strays(data, optimum).any():
            tempting[index], scores[index] = scores[index], math.inf
    best, plausible = scores.argmin(), scores.min() + PLAUSIBLE_BIC
    stops = [index for index, score in tempting.items() if index > best and score < plausible]
    return scores, min(stops, default=most)


def gathers_strays(data: Data, optimum: Optimum) -> Array:
    """Tell the components that only follow the strays more closely than their coarse cells do."""
    weights, means, variances = components = optimum.climbs[0].components
    if optimum.objective.strays is None:
        return np.zeros(len(weights), bool)
    stds, is_minor = np.sqrt(variances), weights < min(_MINORITY, weights.max())
    is_wide = stds > _WIDEST * np.ptp(span_of(components[:, ~is_minor]))
    gathers = is_minor & (is_wide | (weights * data.total_weight < _FEWEST_MEMBERS))
    for k in np.flatnonzero(is_minor & (weights / stds < _FAINT * (weights / stds).max())):
        core, *flanks = (
            data.column.take(
                slice(*data.column.values.searchsorted(means[k] + stds[k] * ends))
            ).total_weight
            / np.ptp(ends)
            for ends in (_CORE, _FLANK, -_FLANK[::-1])
        )
        gathers[k] |= core < _CONTRAST * max(flanks)
    return gathers
