"""The posterior over the number of components, by the telescoping sampler.

Frühwirth-Schnatter, Malsiner-Walli & Grün (2021), with K uniform and Dirichlet(1) weights.
On many rows it fills and empties components slowly, so each sweep also offers splits and merges.
A state is the components, padded with zero weights, and then the number of filled ones.
"""

import math

import numpy as np
from scipy import special

from .._typing import Array
from ..inference._compile import helper, kernel
from ..inference._distributions import LOCATION, SCALE
from ..inference._scalar import accepts, draw_gamma
from ._density import log_likelihood, new_terms
from ._em import inverse_gamma_prior
from ._gibbs import allocate, draw_betas, draw_components, draw_weights
from ._metropolis import restore, store
from ._model import MEAN, PROPORTION, VARIANCE, Model
from ._split_merge import propose_split_or_merge


def size_chances(max_components: int, n_rows: float) -> Array:
    """Return P(K = column + 1 | row filled components), cumulated along each row."""
    filled, size = np.arange(max_components + 1)[:, None], np.arange(1, max_components + 1)
    log_weight = special.gammaln(size + 1) + special.betaln(size, n_rows or 1.0)
    log_weight = log_weight - special.gammaln(np.maximum(size - filled, 0) + 1)
    if n_rows == 0:
        log_weight = np.zeros_like(log_weight)
    return special.softmax(np.where(size >= filled, log_weight, -np.inf), axis=1).cumsum(axis=1)


@helper
def _move_filled_first(components: Array, n_components: int, taken: Array, counts: Array) -> int:
    n_filled = 0
    for k in range(n_components):
        if counts[k] == 0.0:
            continue
        if k > n_filled:
            counts[n_filled], counts[k] = counts[k], 0.0
            for row in range(3):
                components[row, n_filled], components[row, k] = (
                    components[row, k],
                    components[row, n_filled],
                )
            for i in range(taken.shape[1]):
                taken[n_filled, i] = taken[k, i]
        n_filled += 1
    return n_filled


@kernel
def telescoping_sweeps(
    model: Model,
    chances: Array,
    state: Array,
    generator: np.random.Generator,
    thin: int,
    kept: Array,
) -> float:
    most = len(model.groups)
    components, fresh = restore(state, most), restore(state, most)
    terms, trial_terms = new_terms(model, most), new_terms(model, most)
    counts, betas = np.empty(most), np.empty(most)
    n_components, n_accepted = 0, 0
    for k in range(most):
        n_components += components[PROPORTION, k] > 0.0
    for sweep in range(len(kept) * thin):
        value = log_likelihood(model, components, n_components, terms)
        for _ in range(0 if model.shared_variance else 2):
            size, log_factor = propose_split_or_merge(
                model, components, n_components, generator, betas, fresh
            )
            if log_factor > -math.inf:
                trial_value = log_likelihood(model, fresh, size, trial_terms)
                if accepts(generator, trial_value - value + log_factor):
                    components, fresh, terms, trial_terms = fresh, components, trial_terms, terms
                    n_components, value = size, trial_value
        allocate(model, n_components, terms, generator, counts)
        n_filled = _move_filled_first(components, n_components, terms, counts)
        draw_betas(model, components, n_components, n_components, generator, betas)
        draw_components(model, n_filled, terms, counts, betas, generator, components)

        # Beta, K and the empty components are drawn together, and refused if under the floor.
        size, uniform, allowed = max(n_filled, 1), generator.random(), True
        while size < most and chances[n_filled, size - 1] < uniform:
            size += 1
        draw_betas(model, components, n_filled, size, generator, betas)
        for k in range(n_filled, size):
            fresh[MEAN, k] = (
                model.priors[k, LOCATION] + model.priors[k, SCALE] * generator.standard_normal()
            )
            shape, scale = inverse_gamma_prior(model, k, betas[k])
            fresh[VARIANCE, k] = components[VARIANCE, 0]
            if not model.shared_variance:
                fresh[VARIANCE, k] = scale / draw_gamma(generator, shape)
            allowed = allowed and model.floor < fresh[VARIANCE, k] < math.inf
        if allowed:
            n_components = size
            n_accepted += 1
            for k in range(n_filled, size):
                components[MEAN, k], components[VARIANCE, k] = fresh[MEAN, k], fresh[VARIANCE, k]
        for k in range(n_filled, most):
            counts[k], components[PROPORTION, k] = 0.0, 0.0
        draw_weights(model, n_components, counts, generator, components)
        store(components, kept, sweep // thin)
        kept[sweep // thin, 3 * most] = n_filled
    return n_accepted / (len(kept) * thin)
