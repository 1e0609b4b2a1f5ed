"""The "gibbs" backend: allocations, then weights, means and variances, then a jump."""

import math

import numpy as np

from .._typing import Array
from ..inference._compile import helper, kernel
from ..inference._distributions import LOCATION, SCALE
from ..inference._jumps import Jumps
from ..inference._scalar import accepts, draw_binomial, draw_gamma, vector_log
from ._column import ERROR, SPREAD, VALUE, WEIGHT
from ._density import beta_posterior, new_terms, owns_variance
from ._em import inverse_gamma_prior
from ._metropolis import log_posterior, new_room, propose_sorted, restore, store
from ._model import MEAN, PROPORTION, VARIANCE, Model


@helper
def allocate(
    model: Model, n_components: int, terms: Array, generator: np.random.Generator, counts: Array
) -> None:
    """Replace each term by the number of the point's rows that the component takes."""
    points, total = model.points, terms[len(terms) - 1]
    level = terms[len(terms) - 2]
    for i in range(len(total)):
        level[i] = -1.0
        if points[WEIGHT, i] == 1.0:
            level[i] = generator.random() * total[i] * (1.0 - 1e-14)
            continue
        remaining, rest = points[WEIGHT, i], total[i]
        for k in range(n_components):
            term = terms[k, i]
            terms[k, i] = remaining if term >= rest * (1.0 - 1e-14) else 0.0
            if remaining > terms[k, i] and term > 0.0:
                terms[k, i] = draw_binomial(generator, remaining, term / rest)
            remaining, rest = remaining - terms[k, i], rest - term
    for k in range(n_components):
        own, count = terms[k], 0.0
        for i in range(len(total)):
            term = own[i]
            chosen = 1.0 if (level[i] >= 0.0) & (level[i] < term) else 0.0
            own[i] = chosen if points[WEIGHT, i] == 1.0 else term
            level[i] -= term
            count += own[i]
        counts[k] = count


@helper
def draw_weights(
    model: Model,
    n_components: int,
    counts: Array,
    generator: np.random.Generator,
    components: Array,
) -> None:
    total = 0.0
    for k in range(n_components):
        if math.isnan(model.fixed[PROPORTION, k]):
            components[PROPORTION, k] = max(
                draw_gamma(generator, model.concentrations[k] + counts[k]), 1e-100
            )
            total += components[PROPORTION, k]
    for k in range(n_components):
        if math.isnan(model.fixed[PROPORTION, k]):
            components[PROPORTION, k] *= model.free_weight / total


@helper
def draw_betas(
    model: Model,
    components: Array,
    n_given: int,
    count: int,
    generator: np.random.Generator,
    betas: Array,
) -> None:
    """Draw the first ``count`` components' betas, given the first ``n_given`` variances."""
    for k in range(count):
        if model.beta_rate == 0.0 or (model.shared_beta and k):
            betas[k] = betas[0] if k else 0.0
        else:
            shape, rate = beta_posterior(model, components, n_given, k)
            betas[k] = draw_gamma(generator, shape) / rate


@helper
def _draw_variance(
    shape: float, rate: float, floor: float, current: float, generator: np.random.Generator
) -> float:
    """Draw from an inverse gamma distribution truncated below at ``floor``."""
    for _ in range(3):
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
    model: Model, components: Array, taken: Array, first: int, last: int, variance: float
) -> float:
    """Return the log-likelihood of the rows in components first to last, given their errors."""
    points, total = model.points, 0.0
    for k in range(first, last):
        own, mean = taken[k], components[MEAN, k]
        for i in range(len(own)):
            offset, whole = points[VALUE, i] - mean, variance + points[ERROR, i]
            total -= 0.5 * own[i] * (vector_log(whole) + offset * offset / whole)
    return total


@helper
def draw_components(
    model: Model,
    n_components: int,
    taken: Array,
    counts: Array,
    betas: Array,
    generator: np.random.Generator,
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
        prior_precision = 1.0 / (model.priors[k, SCALE] * model.priors[k, SCALE])
        precision += prior_precision
        pull += prior_precision * (model.priors[k, LOCATION] - mean)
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
            # Errors break conjugacy: offer a draw from the prior, then two random steps.
            value = _log_conditional(model, components, taken, k, last, variance)
            for step in range(3):
                trial, log_factor = scale / draw_gamma(generator, shape), 0.0
                if step:
                    change = (
                        (8.0 if step == 1 else 3.0)
                        * generator.standard_normal()
                        / np.sqrt(count + 2 * shape)
                    )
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


@kernel
def gibbs_sweeps(
    model: Model, jumps: Jumps, state: Array, generator: np.random.Generator, thin: int, kept: Array
) -> float:
    n_components = len(model.groups)
    components, trial = restore(state, n_components), restore(state, n_components)
    terms, trial_terms = new_terms(model, n_components), new_terms(model, n_components)
    room, counts, n_jumps = new_room(model, len(jumps.steps)), np.empty(n_components), 0
    betas = np.empty(n_components)
    for sweep in range(len(kept) * thin):
        value = log_posterior(model, components, terms)
        log_factor = propose_sorted(model, jumps, True, components, generator, room, trial)
        if log_factor > -math.inf:
            trial_value = log_posterior(model, trial, trial_terms)
            if accepts(generator, trial_value - value + log_factor):
                components, trial, terms, trial_terms = trial, components, trial_terms, terms
                n_jumps += 1
        allocate(model, n_components, terms, generator, counts)
        draw_weights(model, n_components, counts, generator, components)
        draw_betas(model, components, n_components, n_components, generator, betas)
        draw_components(model, n_components, terms, counts, betas, generator, components)
        store(components, kept, sweep // thin)
    return n_jumps / (len(kept) * thin)
