"""The "gibbs" backend: a jump, then the allocations, then weights, means and variances."""

import math

import numpy as np

from ..._numerics._compile import kernel
from ..._typing import Array, Generator
from ...inference.moves._jump import Jumps
from ...inference.moves._metropolis import accepts
from ..model._density import new_terms
from ..model._layout import MixtureModel
from ..model.moves._conditionals import allocate, draw_betas, draw_components, draw_weights
from ..model.moves._sorted import log_posterior, new_workspace, propose_sorted, restore, store


@kernel
def gibbs_sweeps(
    model: MixtureModel, jumps: Jumps, state: Array, generator: Generator, thin: int, kept: Array
) -> float:
    n_components = len(model.groups)
    components, trial = restore(state, n_components), restore(state, n_components)
    terms = new_terms(model.points, model.ranges, n_components)
    trial_terms = new_terms(model.points, model.ranges, n_components)
    work, counts, n_jumps = new_workspace(model, len(jumps.steps)), np.empty(n_components), 0
    betas = np.empty(n_components)
    for sweep in range(len(kept) * thin):
        value = log_posterior(model, components, terms)
        log_factor = propose_sorted(model, jumps, True, components, generator, work, trial)
        if log_factor > -math.inf:
            trial_value = log_posterior(model, trial, trial_terms)
            if accepts(generator, trial_value - value + log_factor):
                components, trial, terms, trial_terms = trial, components, trial_terms, terms
                n_jumps += 1
        allocate(model, n_components, terms, generator, counts)
        draw_weights(model, n_components, counts, generator, components)
        draw_betas(model, components, n_components, n_components, generator, betas)
        draw_components(model, n_components, terms.parts, counts, betas, generator, components)
        store(components, kept, sweep // thin)
    return n_jumps / (len(kept) * thin)
