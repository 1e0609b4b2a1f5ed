"""Drawing the allocations, and each block given them."""

import math

import numpy as np

from ...._numerics._compile import helper
from ...._numerics._normal import log_normal
from ...._numerics._random import draw_beta, draw_binomial, draw_gamma
from ...._typing import Array, Generator
from ....inference.moves._metropolis import accepts
from ...data._column import ERROR, SPREAD, VALUE, WEIGHT
from ...data._scaling import MEAN, PROPORTION, VARIANCE
from .._density import PointTerms
from .._layout import MixtureModel, scale_weights
from .._priors import beta_posterior, inverse_gamma_prior, is_hierarchical, owns_variance

_ALMOST_ALL = 1.0 - 1e-14  # Rounding in a running sum must not leave a row with no component.
_TRIES_ABOVE_FLOOR = 3  # If as many draws fall under the floor, most of the mass does.
# Errors break conjugacy. A variance is then offered a draw from its prior (0), and two steps of
# these sizes over the root of its rows: long where errors rule, and short where they do not.
_VARIANCE_STEPS = (0.0, 8.0, 3.0)


@helper
def allocate(
    model: MixtureModel, n_components: int, terms: PointTerms, generator: Generator, counts: Array
) -> None:
    """Replace each part by the number of the point's rows that it takes. Outliers get the rest."""
    points, taken, total, level = model.points, terms.parts, terms.total, terms.top
    for i in range(len(total)):
        level[i] = -1.0
        if points[WEIGHT, i] == 1.0:
            level[i] = generator.random() * total[i] * _ALMOST_ALL
            continue
        remaining, rest = points[WEIGHT, i], total[i]
        for k in range(n_components):
            term = taken[k, i]
            taken[k, i] = remaining if term >= rest * _ALMOST_ALL else 0.0
            if remaining > taken[k, i] and term > 0.0:
                taken[k, i] = draw_binomial(generator, remaining, term / rest)
            remaining, rest = remaining - taken[k, i], rest - term
    for k in range(n_components):
        own, count = taken[k], 0.0
        for i in range(len(total)):
            term = own[i]
            chosen = 1.0 if (level[i] >= 0.0) & (level[i] < term) else 0.0
            own[i] = chosen if points[WEIGHT, i] == 1.0 else term
            level[i] -= term
            count += own[i]
        counts[k] = count


@helper
def draw_weights(
    model: MixtureModel, n_components: int, counts: Array, generator: Generator, components: Array
) -> None:
    members, outliers = 0.0, 0.0
    for k in range(n_components):
        members += counts[k]
        if math.isnan(model.fixed[PROPORTION, k]):
            components[PROPORTION, k] = max(
                draw_gamma(generator, model.concentrations[k] + counts[k]), 1e-100
            )
    if model.outlier_slot >= 0:
        others = -members
        for weight in model.points[WEIGHT]:
            others += weight
        outliers = draw_beta(
            generator, model.prior_outliers + others, model.prior_members + members
        )
    scale_weights(model, components, n_components, outliers)


@helper
def draw_betas(
    model: MixtureModel,
    components: Array,
    n_given: int,
    count: int,
    generator: Generator,
    betas: Array,
) -> None:
    """Draw the first ``count`` components' betas, given the first ``n_given`` variances."""
    for k in range(count):
        if not is_hierarchical(model) or (model.hierarchy.is_shared and k):
            betas[k] = betas[0] if k else 0.0
        else:
            shape, rate = beta_posterior(model, components, n_given, k)
            betas[k] = draw_gamma(generator, shape) / rate


@helper
def _draw_variance(
    shape: float, rate: float, floor: float, current: float, generator: Generator
) -> float:
    """Draw from an inverse gamma distribution truncated below at ``floor``."""
    for _ in range(_TRIES_ABOVE_FLOOR):
        variance = rate / draw_gamma(generator, shape)
        if variance > floor:
            return variance
    # Most of the mass is under the floor, so what is above falls off as a power.
    power = max(shape - rate / floor, 1.0)
    variance = floor * generator.random() ** (-1.0 / power)
    log_ratio = (shape - power) * np.log(current / variance) + rate * (1 / current - 1 / variance)
    return variance if accepts(generator, log_ratio) else current


@helper
def _log_conditional(
    model: MixtureModel, components: Array, taken: Array, first: int, last: int, variance: float
) -> float:
    """Return the log-likelihood of the rows in components first to last, given their errors."""
    points, total = model.points, 0.0
    for k in range(first, last):
        own, mean = taken[k], components[MEAN, k]
        for i in range(len(own)):
            offset = points[VALUE, i] - mean
            total += own[i] * log_normal(offset * offset, variance + points[ERROR, i])
    return total


@helper
def draw_components(
    model: MixtureModel,
    n_components: int,
    taken: Array,
    counts: Array,
    betas: Array,
    generator: Generator,
    components: Array,
) -> None:
    """Draw the means and then the variances, given the allocations."""
    points = model.points
    for k in range(n_components):
        if model.slots[MEAN, k] < 0:
            continue
        own, mean, variance = taken[k], components[MEAN, k], components[VARIANCE, k]
        precision, pull = counts[k] / variance, 0.0
        if model.has_errors:
            precision = 0.0
            for i in range(len(own)):
                part = own[i] / (variance + points[ERROR, i])
                precision += part
                pull += part * (points[VALUE, i] - mean)
        else:
            for i in range(len(own)):
                pull += own[i] * (points[VALUE, i] - mean)
            pull /= variance
        prior = model.mean_priors[k]
        prior_precision = 1.0 / (prior.scale * prior.scale)
        precision += prior_precision
        pull += prior_precision * (prior.location - mean)
        components[MEAN, k] += pull / precision + generator.standard_normal() / np.sqrt(precision)

    for k in range(n_components):
        if not owns_variance(model, k):
            continue
        last = n_components if model.shared_variance else k + 1
        shape, scale = inverse_gamma_prior(model, k, betas[k])
        variance, count, squares = components[VARIANCE, k], 0.0, 0.0
        for member in range(k, last):
            own, mean = taken[member], components[MEAN, member]
            count += counts[member]
            for i in range(len(own)):
                offset = points[VALUE, i] - mean
                squares += own[i] * (offset * offset + points[SPREAD, i])
        if model.has_errors and count > 0.0:
            value = _log_conditional(model, components, taken, k, last, variance)
            for step in _VARIANCE_STEPS:
                trial, log_factor = scale / draw_gamma(generator, shape), 0.0
                if step:
                    change = step * generator.standard_normal() / np.sqrt(count + 2 * shape)
                    trial = variance * np.exp(change)
                    log_factor = scale * (1.0 / variance - 1.0 / trial) - shape * change
                trial_value = _log_conditional(model, components, taken, k, last, trial)
                if trial > model.floor and accepts(generator, trial_value - value + log_factor):
                    variance, value = trial, trial_value
        else:
            variance = _draw_variance(
                shape + count / 2, scale + squares / 2, model.floor, variance, generator
            )
        for member in range(k, last):
            components[VARIANCE, member] = variance
