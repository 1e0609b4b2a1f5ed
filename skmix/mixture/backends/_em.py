"""The "em" backend: expectation-maximisation, accelerated by SQUAREM (Varadhan & Roland 2008)."""

import math

import numpy as np

from ..._numerics._compile import helper, kernel
from ..._typing import Array
from ...inference._priors import NORMAL
from ..data._scaling import MEAN, PROPORTION, VARIANCE
from ..model._density import (
    ComponentSums,
    PointTerms,
    fill_sums,
    log_likelihood,
    new_sums,
    new_terms,
)
from ..model._layout import FEWEST_OUTLIERS, MixtureModel, outlier_fraction, scale_weights
from ..model._objective import Objective
from ..model._priors import beta_posterior, inverse_gamma_prior, is_hierarchical, log_prior
from ..starts._climbs import ROUGH_TOL, Climb

_SMALLEST_WEIGHT = 1e-15  # A weight this small has a finite logarithm, and can still grow.
# The kernel returns to Python after this much work, so that Ctrl-C is heard, but within these
# numbers of iterations.
_CELLS_PER_CALL = 20_000_000
_FEWEST_PER_CALL = 5
_MOST_PER_CALL = 100
# The factors by which the longest extrapolation grows after a success, and shrinks after a failure.
_GROWTH = 4.0
_SHRINK = 3.0
_LARGEST_LOG_CHANGE = 20.0  # An extrapolation must not overflow.
_QUICK = 3.0  # Under this ideal length of a step, one calm iteration shows convergence.
_SLOWEST = 1e3  # The gain that is left is taken to be at most this multiple of the last one.
_START, _FIRST, _SECOND, _LEAP, _SETTLED = _STAGES = range(5)  # The iterates of one cycle.
_PLAIN_STEPS = 2
_LEAPS = 2
_N_STAGES = len(_STAGES)


def climb_by_em(objective: Objective, start: Array, max_iter: int, tol: float) -> Climb:
    model, climb = objective.model, None
    affordable = _CELLS_PER_CALL // (model.points.shape[1] * start.size)
    while climb is None or (not climb.converged and max_iter > 0):
        length = min(max(affordable, _FEWEST_PER_CALL), _MOST_PER_CALL, max_iter)
        path, likelihoods = np.empty((length + 1, *start.shape)), np.empty(length + 1)
        values = np.empty(length + 1)
        path[0] = start
        count, converged = _iterate(model, path, likelihoods, values, float(tol))
        rest = Climb(path[:count], likelihoods[:count], values[:count], converged)
        climb = rest if climb is None else climb.followed_by(rest)
        start, max_iter = rest.components, max_iter - length
    return climb


@helper
def _normalise_weights(model: MixtureModel, components: Array, outliers: float) -> None:
    if model.outlier_slot >= 0:
        outliers = min(max(outliers, FEWEST_OUTLIERS), 1.0 - FEWEST_OUTLIERS)
    scale_weights(model, components, components.shape[1], outliers)
    for k in range(components.shape[1]):
        least = _SMALLEST_WEIGHT * model.free_weight * math.isnan(model.fixed[PROPORTION, k])
        components[PROPORTION, k] = max(components[PROPORTION, k], least)


@helper
def _step(
    model: MixtureModel, old: Array, new: Array, terms: PointTerms, sums: ComponentSums
) -> tuple[float, float]:
    """Write one EM step into ``new``. Return the log-likelihood and objective at ``old``."""
    n_components = old.shape[1]
    likelihood = log_likelihood(model, old, n_components, terms)
    outliers = fill_sums(model, old, terms, True, sums) + model.prior_outliers
    pooled_count, pooled_squares = 0.0, 0.0
    for k in range(n_components):
        weight, mean, variance = old[PROPORTION, k], old[MEAN, k], old[VARIANCE, k]
        if math.isnan(model.fixed[PROPORTION, k]):
            weight = max(sums.rows[k] + (model.concentrations[k] - 1.0), 1e-200)
        shift = 0.0
        if model.slots[MEAN, k] >= 0:
            prior = model.mean_priors[k]
            pull = variance / prior.scale / prior.scale if prior.family == NORMAL else 1e-200
            shift = sums.shrunk_offset[k] + pull * (prior.location - mean)
            shift /= sums.shrunk[k] + pull
        # The expected squares of the true values about the new mean.
        squares = sums.squared_square[k] + shift * (
            shift * sums.squared[k] - 2 * sums.squared_offset[k]
        )
        squares = max(squares, 0.0) + variance * max(sums.rows[k] - sums.shrunk[k], 0.0)
        new[PROPORTION, k], new[MEAN, k], new[VARIANCE, k] = weight, mean + shift, squares
        pooled_count += sums.rows[k]
        pooled_squares += squares
    for k in range(n_components):
        count, squares, owner = sums.rows[k], new[VARIANCE, k], k
        if model.shared_variance:
            count, squares, owner = pooled_count, pooled_squares, 0
        beta_shape, beta_rate = beta_posterior(model, old, n_components, owner)
        shape, scale = inverse_gamma_prior(model, owner, beta_shape / max(beta_rate, 1e-300))
        count += 2.0 * (shape if is_hierarchical(model) else shape + 1.0)
        new[VARIANCE, k] = old[VARIANCE, k]
        if model.slots[VARIANCE, k] >= 0 and count > 1e-100:
            new[VARIANCE, k] = max((squares + 2.0 * scale) / count, model.floor)
    outliers /= outliers + pooled_count + model.prior_members
    _normalise_weights(model, new, outliers if model.outlier_slot >= 0 else 0.0)
    return likelihood, likelihood + log_prior(model, old, False)


@helper
def _growth(log_change: float) -> float:
    return np.exp(min(max(log_change, -_LARGEST_LOG_CHANGE), _LARGEST_LOG_CHANGE))


@helper
def _extrapolate(model: MixtureModel, stages: Array, longest: float) -> float:
    """From three iterates, make the leap by a squared step. Return its ideal length."""
    first_norm, second_norm, last, leap = 0.0, 1e-300, stages[_SECOND], stages[_LEAP]
    outliers = outlier_fraction(model, stages[_START], stages.shape[2])
    outlier_first = outlier_second = 0.0
    if model.outlier_slot >= 0:
        middle = outlier_fraction(model, stages[_FIRST], stages.shape[2])
        end = outlier_fraction(model, last, stages.shape[2])
        outlier_first = np.log(middle / outliers)
        outlier_second = np.log(end * outliers / middle**2.0)
        first_norm += end * outlier_first * outlier_first
        second_norm += end * outlier_second * outlier_second
    for final in range(2):
        length = min(max(np.sqrt(first_norm / second_norm), 1.0), longest)
        for k in range(stages.shape[2]):
            for row in range(3):
                start, middle = stages[_START, row, k], stages[_FIRST, row, k]
                end = last[row, k]
                if row == MEAN:
                    first, second, metric = middle - start, end - middle, 1 / last[VARIANCE, k]
                else:
                    first, second = np.log(middle / start), np.log(end / middle)
                    metric = 0.5 if row == VARIANCE else 1.0
                second -= first
                change = length * (2.0 * first + length * second)
                if not final:
                    first_norm += last[PROPORTION, k] * metric * first * first
                    second_norm += last[PROPORTION, k] * metric * second * second
                elif row == MEAN:
                    leap[row, k] = start + change
                else:
                    leap[row, k] = start * _growth(change)
            if final and model.slots[VARIANCE, k] >= 0:
                leap[VARIANCE, k] = max(leap[VARIANCE, k], model.floor)
    outliers *= _growth(length * (2.0 * outlier_first + length * outlier_second))
    _normalise_weights(model, leap, outliers)
    return np.sqrt(first_norm / second_norm)


@kernel
def _iterate(
    model: MixtureModel, path: Array, likelihoods: Array, values: Array, tol: float
) -> tuple[int, bool]:
    """Fill the path from its first entry. Return how many entries it has, and if it converged."""
    n_components = path.shape[2]
    terms, sums = new_terms(model.points, model.ranges, n_components), new_sums(n_components)
    stages = np.empty((_N_STAGES, 3, n_components))
    longest, ideal, n_calm = 1.0, 1.0, 0
    for iteration in range(len(path)):
        _copy(path[iteration], stages[_START])
        result, to_beat = _SECOND, 0.0
        # Two steps, then up to two leaps. They share one call, as each would be compiled afresh.
        for turn in range(_PLAIN_STEPS + _LEAPS):
            source, target = (_START, _FIRST) if turn == 0 else (_FIRST, _SECOND)
            if turn >= _PLAIN_STEPS:
                ideal, source, target = _extrapolate(model, stages, longest), _LEAP, _SETTLED
            likelihood, value = _step(model, stages[source], stages[target], terms, sums)
            if source == _START:
                likelihoods[iteration], values[iteration] = likelihood, value
                if iteration:
                    # At a rate of convergence of 1 - 1 / ideal, this much is left, past rounding.
                    gain = value - values[iteration - 1] - 4e-16 * abs(value)
                    n_calm = 0 if gain * min(max(ideal, 1.0), _SLOWEST) > tol else n_calm + 1
                    if n_calm == 2 or (n_calm and (ideal < _QUICK or tol > ROUGH_TOL)):
                        return iteration + 1, True
                if iteration == len(path) - 1:
                    return len(path), False
            elif source == _FIRST:
                to_beat = value
            elif value >= to_beat:
                result = _SETTLED
                longest *= _GROWTH if ideal >= longest and turn == _PLAIN_STEPS else 1.0
                break
            else:
                longest = max(min(longest, ideal) / _SHRINK, 1.0)
        _copy(stages[result], path[iteration + 1])
    return len(path), False


@helper
def _copy(source: Array, target: Array) -> None:
    for row in range(3):
        for k in range(source.shape[1]):
            target[row, k] = source[row, k]
