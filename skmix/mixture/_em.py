"""The "em" backend: expectation-maximisation, accelerated by SQUAREM (Varadhan & Roland 2008)."""

import math
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..inference._compile import helper, kernel
from ..inference._distributions import FAMILY, LOCATION, NORMAL, POWER, SCALE, SHAPE_A
from ._density import (
    COUNT,
    SHRUNK,
    SHRUNK_OFFSET,
    SQUARED,
    SQUARED_OFFSET,
    SQUARED_SQUARE,
    beta_posterior,
    fill_sums,
    log_likelihood,
    log_prior,
    new_terms,
)
from ._model import MEAN, PROPORTION, VARIANCE, Model
from ._objective import Objective

_SMALLEST_WEIGHT = 1e-15
_CELLS_PER_CALL = 20_000_000  # The kernel returns to Python this often, for Ctrl-C.


class Climb(NamedTuple):
    """An optimiser's path."""

    path: Array  # (n_iter + 1, 3, K)
    heights: Array  # (n_iter + 1, 2): the log-likelihood and the objective
    converged: bool

    @property
    def components(self) -> Array:
        return self.path[-1]

    @property
    def value(self) -> float:
        return float(self.heights[-1, 1])

    def followed_by(self, rest: "Climb") -> "Climb":
        """Continue with a path that starts where this one ends."""
        path = np.concatenate([self.path[:-1], rest.path])
        return Climb(path, np.concatenate([self.heights[:-1], rest.heights]), rest.converged)


def climb_by_em(objective: Objective, start: Array, max_iter: int, tol: float) -> Climb:
    model, climb = objective.model, None
    per_call = min(max(_CELLS_PER_CALL // (model.points.shape[1] * start.size), 5), 100)
    while climb is None or (not climb.converged and max_iter > 0):
        length = min(per_call, max_iter)
        path, heights = np.empty((length + 1, *start.shape)), np.empty((length + 1, 2))
        path[0] = start
        n_iter, converged = _iterate(model, path, heights, float(tol))
        rest = Climb(path[: n_iter + 1], heights[: n_iter + 1], converged)
        climb = rest if climb is None else climb.followed_by(rest)
        start, max_iter = rest.components, max_iter - length
    return climb


@helper
def inverse_gamma_prior(model: Model, k: int, beta: float) -> tuple[float, float]:
    """Return the shape and scale of component k's variance prior; (-1, 0) is flat."""
    row = len(model.groups) + k
    if model.beta_rate > 0.0:
        return model.shape, beta
    if model.priors[row, FAMILY] == POWER:
        return -model.priors[row, SHAPE_A], model.priors[row, SCALE]
    return -1.0, 0.0


@helper
def _normalise_weights(model: Model, components: Array) -> None:
    total = 0.0
    for k in range(components.shape[1]):
        if math.isnan(model.fixed[PROPORTION, k]):
            total += components[PROPORTION, k]
    for k in range(components.shape[1]):
        if math.isnan(model.fixed[PROPORTION, k]):
            share = max(components[PROPORTION, k] / total, _SMALLEST_WEIGHT)
            components[PROPORTION, k] = model.free_weight * share


@helper
def _step(model: Model, old: Array, new: Array, terms: Array, sums: Array) -> tuple[float, float]:
    """Write one EM step into ``new``. Return the log-likelihood and objective at ``old``."""
    n_components = old.shape[1]
    likelihood = log_likelihood(model, old, n_components, terms)
    fill_sums(model, old, terms, sums)
    pooled_count, pooled_squares = 0.0, 0.0
    for k in range(n_components):
        weight, mean, variance = old[PROPORTION, k], old[MEAN, k], old[VARIANCE, k]
        if math.isnan(model.fixed[PROPORTION, k]):
            weight = max(sums[COUNT, k] + (model.concentrations[k] - 1.0), 1e-200)
        shift = 0.0
        if model.slots[MEAN, k] >= 0:
            pull = 1e-200
            if model.priors[k, FAMILY] == NORMAL:
                pull = variance / model.priors[k, SCALE] / model.priors[k, SCALE]
            shift = sums[SHRUNK_OFFSET, k] + pull * (model.priors[k, LOCATION] - mean)
            shift /= sums[SHRUNK, k] + pull
        # The expected squares of the true values about the new mean.
        squares = sums[SQUARED_SQUARE, k] + shift * (
            shift * sums[SQUARED, k] - 2 * sums[SQUARED_OFFSET, k]
        )
        squares = max(squares, 0.0) + variance * max(sums[COUNT, k] - sums[SHRUNK, k], 0.0)
        new[PROPORTION, k], new[MEAN, k], new[VARIANCE, k] = weight, mean + shift, squares
        pooled_count += sums[COUNT, k]
        pooled_squares += squares
    for k in range(n_components):
        count, squares, owner = sums[COUNT, k], new[VARIANCE, k], k
        if model.shared_variance:
            count, squares, owner = pooled_count, pooled_squares, 0
        beta_shape, beta_rate = beta_posterior(model, old, n_components, owner)
        shape, scale = inverse_gamma_prior(model, owner, beta_shape / max(beta_rate, 1e-300))
        count += 2.0 * (shape if model.beta_rate > 0.0 else shape + 1.0)
        new[VARIANCE, k] = old[VARIANCE, k]
        if model.slots[VARIANCE, k] >= 0 and count > 1e-100:
            new[VARIANCE, k] = max((squares + 2.0 * scale) / count, model.floor)
    _normalise_weights(model, new)
    return likelihood, likelihood + log_prior(model, old, False)


@helper
def _extrapolate(model: Model, stages: Array, longest: float) -> float:
    """From three iterates, write the squared step into ``stages[3]``. Return its ideal length."""
    first_norm, second_norm = 0.0, 1e-300
    for final in range(2):
        length = min(max(np.sqrt(first_norm / second_norm), 1.0), longest)
        for k in range(stages.shape[2]):
            for row in range(3):
                start, middle, end = stages[0, row, k], stages[1, row, k], stages[2, row, k]
                if row == MEAN:
                    first, second, metric = middle - start, end - middle, 1 / stages[2, VARIANCE, k]
                else:
                    first, second = np.log(middle / start), np.log(end / middle)
                    metric = 0.5 if row == VARIANCE else 1.0
                second -= first
                change = length * (2.0 * first + length * second)
                if not final:
                    first_norm += stages[2, PROPORTION, k] * metric * first * first
                    second_norm += stages[2, PROPORTION, k] * metric * second * second
                elif row == MEAN:
                    stages[3, row, k] = start + change
                else:
                    stages[3, row, k] = start * np.exp(min(max(change, -20.0), 20.0))
            if final and model.slots[VARIANCE, k] >= 0:
                stages[3, VARIANCE, k] = max(stages[3, VARIANCE, k], model.floor)
    return np.sqrt(first_norm / second_norm)


@kernel
def _iterate(model: Model, path: Array, heights: Array, tol: float) -> tuple[int, bool]:
    n_components = path.shape[2]
    terms, sums = new_terms(model, n_components), np.empty((6, n_components))
    stages = np.empty((5, 3, n_components))
    longest, ideal, n_calm = 1.0, 1.0, 0
    for iteration in range(len(path)):
        _copy(path[iteration], stages[0])
        heights[iteration, 0], value = _step(model, stages[0], stages[1], terms, sums)
        heights[iteration, 1] = value
        if iteration:
            # At a rate of convergence of 1 - 1 / ideal, this much is left to gain.
            gain = value - heights[iteration - 1, 1] - 4e-16 * abs(value)
            n_calm = 0 if gain * min(max(ideal, 1.0), 1e3) > tol else n_calm + 1
            if n_calm == 2 or (n_calm and (ideal < 3.0 or tol > 1e-3)):
                return iteration, True
        if iteration == len(path) - 1:
            break
        _, value = _step(model, stages[1], stages[2], terms, sums)
        result = 2
        for attempt in range(2):
            ideal = _extrapolate(model, stages, longest)
            _normalise_weights(model, stages[3])
            if _step(model, stages[3], stages[4], terms, sums)[1] >= value:
                result = 4
                longest *= 4.0 if ideal >= longest and not attempt else 1.0
                break
            longest = max(min(longest, ideal) / 3.0, 1.0)
        _copy(stages[result], path[iteration + 1])
    return len(path) - 1, False


@helper
def _copy(source: Array, target: Array) -> None:
    for row in range(3):
        for k in range(source.shape[1]):
            target[row, k] = source[row, k]
