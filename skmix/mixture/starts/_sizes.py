"""Scoring each number of components."""

import math

import numpy as np

from ..._typing import Array
from ..data._preparation import ColumnData
from ..model._outliers import span_of
from ._optimum import Optimum

PLAUSIBLE_BIC = 10  # Chains over K start from every size that scores this close to the best.
_FEWEST_MEMBERS = 2.5  # With outliers allowed, one or two values are no group.
# A component with under this share of the rows is minor. A minor one is no group if its sd is over
# _WIDEST of the others' span.
_MINORITY = 0.15
_WIDEST = 0.25
# Nor is it one if it has under _FAINT of the tallest's height, unless its core is _CONTRAST times
# as crowded as either flank.
_FAINT = 0.03
_CONTRAST = 3.0
# The ends of a component's core and of its upper flank, in sd from its mean.
_CORE = np.array([-1.5, 1.5])
_FLANK = np.array([2.0, 4.0])


def bic(data: ColumnData, optimum: Optimum) -> float:
    model = optimum.objective.model
    if optimum.is_collapsed and len(model.groups) > 1:
        return math.inf
    deviance = -2 * data.in_user_likelihood(optimum.log_likelihood)
    return deviance + model.size * math.log(data.total_weight)


def score_sizes(data: ColumnData, optima: list[Optimum], most: int) -> tuple[Array, int]:
    """Return each size's BIC, and the largest size that chains may visit.

    A size that makes a group of outliers is ruled out, and chains stop short of it.
    """
    scores, tempting = np.full(most, np.inf), {}
    for index, optimum in enumerate(optima):
        scores[index] = bic(data, optimum)
        if gathers_outliers(data, optimum).any():
            tempting[index], scores[index] = scores[index], math.inf
    best, plausible = scores.argmin(), scores.min() + PLAUSIBLE_BIC
    stops = [index for index, score in tempting.items() if index > best and score < plausible]
    return scores, min(stops, default=most)


def gathers_outliers(data: ColumnData, optimum: Optimum) -> Array:
    """Tell the components that only follow the outliers more closely than their coarse cells do."""
    weights, means, variances = components = optimum.climbs[0].components
    if optimum.objective.outliers is None:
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
