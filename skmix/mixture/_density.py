"""The compiled likelihood, prior and gradient that every backend is built on."""

import math

import numpy as np

from .._typing import Array
from ..inference._compile import allocator, helper, kernel
from ..inference._distributions import WIDTH, log_density
from ..inference._scalar import LOG_ROOT_TWO_PI, vector_exp, vector_log
from ._column import ERROR, SPREAD, VALUE, WEIGHT
from ._model import MEAN, PROPORTION, VARIANCE, Model, unpack

# Sums over a component's share of the rows, with d = x - mean and s the true variance's part
# of the row's variance (1 without errors): of 1, s, s d, s², s² d and s² d².
COUNT, SHRUNK, SHRUNK_OFFSET, SQUARED, SQUARED_OFFSET, SQUARED_SQUARE = range(6)


@allocator
def new_terms(model: Model, n_components: int) -> Array:
    """Make room for each component's term at each point, their maximum and their sum."""
    return np.empty((n_components + 2, model.points.shape[1]))


@helper
def log_likelihood(model: Model, components: Array, n_components: int, terms: Array) -> float:
    """Return the log-likelihood, and fill ``terms``: relative densities, log scale and sum."""
    points, n_points = model.points, model.points.shape[1]
    top, total = terms[len(terms) - 2], terms[len(terms) - 1]
    for i in range(n_points):
        top[i], total[i] = -1e308, 0.0
    for k in range(n_components):
        mean, variance, own = components[MEAN, k], components[VARIANCE, k], terms[k]
        log_weight = np.log(components[PROPORTION, k])
        if model.has_errors:
            for i in range(n_points):
                offset, whole = points[VALUE, i] - mean, variance + points[ERROR, i]
                own[i] = log_weight - 0.5 * (vector_log(whole) + offset * offset / whole)
        else:
            height, half_precision = log_weight - 0.5 * np.log(variance), 0.5 / variance
            for i in range(n_points):
                offset = points[VALUE, i] - mean
                own[i] = height - half_precision * (offset * offset + points[SPREAD, i])
        for i in range(n_points):
            top[i] = own[i] if own[i] > top[i] else top[i]
    for k in range(n_components):
        own = terms[k]
        for i in range(n_points):
            # Exactly zero, or the share of a value at 1e60 would still move a mean.
            own[i] = vector_exp(own[i] - top[i]) if own[i] - top[i] > -500.0 else 0.0
            total[i] += own[i]
    result = 0.0
    for i in range(n_points):
        result += points[WEIGHT, i] * (top[i] + vector_log(total[i]) - LOG_ROOT_TWO_PI)
    return result


@helper
def fill_sums(model: Model, components: Array, terms: Array, sums: Array) -> None:
    """Fill ``sums``, of shape (6, K), from ``terms``, whose last row is overwritten."""
    points, factor = model.points, terms[len(terms) - 1]
    for i in range(len(factor)):
        factor[i] = points[WEIGHT, i] / factor[i]
    for k in range(components.shape[1]):
        mean, variance, own = components[MEAN, k], components[VARIANCE, k], terms[k]
        count = shrunk = shrunk_offset = squared = squared_offset = squared_square = 0.0
        if model.has_errors:
            for i in range(len(factor)):
                share, offset = own[i] * factor[i], points[VALUE, i] - mean
                part = variance / (variance + points[ERROR, i])
                count += share
                shrunk += share * part
                shrunk_offset += share * part * offset
                squared += share * part * part
                squared_offset += share * part * part * offset
                squared_square += share * part * part * offset * offset
        else:
            for i in range(len(factor)):
                share, offset = own[i] * factor[i], points[VALUE, i] - mean
                count += share
                shrunk_offset += share * offset
                squared_square += share * (offset * offset + points[SPREAD, i])
            shrunk, squared, squared_offset = count, count, shrunk_offset
        sums[COUNT, k], sums[SHRUNK, k], sums[SHRUNK_OFFSET, k] = count, shrunk, shrunk_offset
        sums[SQUARED, k], sums[SQUARED_OFFSET, k] = squared, squared_offset
        sums[SQUARED_SQUARE, k] = squared_square


@helper
def owns_variance(model: Model, k: int) -> bool:
    """Whether component k has a free variance that no earlier one shares."""
    return model.slots[VARIANCE, k] >= 0 and not (model.shared_variance and k > 0)


@helper
def beta_posterior(
    model: Model, components: Array, n_components: int, k: int
) -> tuple[float, float]:
    """Return the shape and rate of component k's beta, given the first variances."""
    shape, rate = model.beta_shape, model.beta_rate
    first, last = (0, n_components) if model.shared_beta else (k, min(k + 1, n_components))
    for member in range(first, last):
        if owns_variance(model, member):
            shape += model.shape
            rate += 1.0 / components[VARIANCE, member]
    return shape, rate


@helper
def log_prior(model: Model, components: Array, of_position: bool) -> float:
    """Return the log-prior, with beta integrated out.

    Samplers need the density ``of_position``. Optimisers take it in the weights, means and
    variances; the hierarchical prior, which has no scale of its own, in the log variances.
    """
    n_components, first_variance = components.shape[1], len(model.groups)
    total, is_first = 0.0, True
    for k in range(n_components):
        exponent = model.concentrations[k] - 1.0 + of_position
        if math.isnan(model.fixed[PROPORTION, k]) and exponent != 0.0:
            total += exponent * np.log(components[PROPORTION, k])
        if model.slots[MEAN, k] >= 0:
            total += log_density(model.priors, k, components[MEAN, k])
        if owns_variance(model, k):
            variance = components[VARIANCE, k]
            if model.beta_rate > 0.0:
                total -= (model.shape + of_position) * np.log(variance)
                if is_first or not model.shared_beta:
                    shape, rate = beta_posterior(model, components, n_components, k)
                    total, is_first = total - shape * np.log(rate), False
            else:
                total += log_density(model.priors, first_variance + k, variance)
            if of_position:
                total += np.log(max(variance - model.offset, 1e-15 * model.offset))
    return total


@helper
def _prior_slope(priors: Array, row: int, x: float, step: float) -> float:
    slope = (log_density(priors, row, x + step) - log_density(priors, row, x - step)) / (2 * step)
    return slope if math.isfinite(slope) else 0.0


@kernel
def evaluate(
    model: Model, position: Array, of_position: bool, gradient: Array
) -> tuple[float, float]:
    """Return the log-likelihood and the log-prior, and fill in the gradient of their sum."""
    slots, n_components = model.slots, len(model.groups)
    components, sums = np.empty((3, n_components)), np.empty((6, n_components))
    terms = new_terms(model, n_components)
    unpack(model, position, components)
    value = log_likelihood(model, components, n_components, terms)
    fill_sums(model, components, terms, sums)
    free_count = 0.0
    for k in range(n_components):
        if math.isnan(model.fixed[PROPORTION, k]):
            free_count += sums[COUNT, k] + model.concentrations[k] - 1.0 + of_position
    for index in range(len(gradient)):
        gradient[index] = 0.0
    for k in range(n_components):
        variance = components[VARIANCE, k]
        if slots[PROPORTION, k] >= 0:
            count = sums[COUNT, k] + model.concentrations[k] - 1.0 + of_position
            share = components[PROPORTION, k] / model.free_weight
            gradient[slots[PROPORTION, k]] = count - share * free_count
        if slots[MEAN, k] >= 0:
            slope = _prior_slope(
                model.priors, k, components[MEAN, k], 1e-4 * model.priors[k, WIDTH]
            )
            gradient[slots[MEAN, k]] = sums[SHRUNK_OFFSET, k] / variance + slope
        if slots[VARIANCE, k] >= 0:
            slope = 0.5 * (sums[SQUARED_SQUARE, k] / variance - sums[SHRUNK, k])
            if owns_variance(model, k):
                gradient[slots[VARIANCE, k]] += of_position
                if model.beta_rate > 0.0:
                    shape, rate = beta_posterior(model, components, n_components, k)
                    slope += shape / (rate * variance) - model.shape - of_position
                else:
                    row = n_components + k
                    slope += variance * _prior_slope(model.priors, row, variance, 1e-5 * variance)
            gradient[slots[VARIANCE, k]] += slope * (1.0 - model.offset / variance)
    return value, log_prior(model, components, of_position)
