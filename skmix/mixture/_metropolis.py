"""The "metropolis" backend, and the moves that "gibbs" borrows from it.

Proposals are made with the components sorted by mean, so that one fitted proposal serves
every labelling. The chain keeps its own labels.
"""

import math

import numpy as np

from .._typing import Array
from ..inference._compile import allocator, helper, kernel
from ..inference._jumps import Jumps, add_noise, pick_component, propose_jump
from ..inference._scalar import accepts
from ._column import WEIGHT
from ._density import log_likelihood, log_prior, new_terms
from ._model import MEAN, PROPORTION, VARIANCE, Model, pack, unpack


@helper
def log_posterior(model: Model, components: Array, terms: Array) -> float:
    prior = log_prior(model, components, True)
    if not prior > -math.inf:
        return -math.inf
    return prior + log_likelihood(model, components, components.shape[1], terms)


@helper
def propose_sorted(
    model: Model,
    jumps: Jumps,
    is_jump: bool,
    components: Array,
    generator: np.random.Generator,
    room: tuple[Array, Array, Array],
    trial: Array,
) -> float:
    """Write a jump or a correlated step into ``trial``, and return the log Hastings factor."""
    ordered, position, order = room
    groups, n_components = model.groups, components.shape[1]
    for k in range(n_components):
        order[k] = k
        for other in range(k):
            if (
                groups[other] == groups[k]
                and components[MEAN, order[k]] < components[MEAN, order[other]]
            ):
                order[k], order[other] = order[other], order[k]
    for k in range(n_components):
        for row in range(3):
            ordered[row, k] = components[row, order[k]]
    pack(model, ordered, position)
    log_factor = 0.0
    if is_jump:
        log_factor = propose_jump(jumps, generator, position)
    else:
        scale = 2.4 / np.sqrt(max(len(position), 1)) * np.exp(-1.5 * generator.random())
        add_noise(jumps.roots, pick_component(jumps, generator), scale, generator, position)
    unpack(model, position, ordered)
    for k in range(n_components):
        for other in range(k):
            if groups[other] == groups[k] and ordered[MEAN, k] < ordered[MEAN, other]:
                return -math.inf  # The reverse move would sort it differently.
        for row in range(3):
            trial[row, order[k]] = ordered[row, k]
    return log_factor


@helper
def _propose_one(
    model: Model,
    components: Array,
    total_weight: float,
    generator: np.random.Generator,
    position: Array,
    trial: Array,
) -> None:
    """Step in one coordinate, at a random scale. This lets means cross and empty ones roam."""
    row, k = int(3 * generator.random()), int(components.shape[1] * generator.random())
    pack(model, components, position)
    if model.slots[row, k] >= 0:
        # A step's size must not depend on the coordinate that it changes.
        count = total_weight * (1.0 if row == PROPORTION else components[PROPORTION, k]) + 1.0
        width = np.sqrt((components[VARIANCE, k] if row == MEAN else 2.0) / count)
        uniform = generator.random()
        width *= 2.0 * np.exp(3.0 * uniform * uniform)
        position[model.slots[row, k]] += width * generator.standard_normal()
    unpack(model, position, trial)


@allocator
def new_room(model: Model, n_free: int) -> tuple[Array, Array, Array]:
    n_components = len(model.groups)
    return np.empty((3, n_components)), np.empty(n_free), np.empty(n_components, np.int64)


@helper
def store(components: Array, kept: Array, draw: int) -> None:
    n_components = components.shape[1]
    for row in range(3):
        for k in range(n_components):
            kept[draw, row * n_components + k] = components[row, k]


@allocator
def restore(state: Array, n_components: int) -> Array:
    components = np.empty((3, n_components))
    for row in range(3):
        for k in range(n_components):
            components[row, k] = state[row * n_components + k]
    return components


@kernel
def adaptive_sweeps(
    model: Model, jumps: Jumps, state: Array, generator: np.random.Generator, thin: int, kept: Array
) -> float:
    n_components = len(model.groups)
    components, trial = restore(state, n_components), restore(state, n_components)
    terms, room = new_terms(model, n_components), new_room(model, len(jumps.steps))
    total_weight, n_accepted = 0.0, 0
    for weight in model.points[WEIGHT]:
        total_weight += weight
    value = log_posterior(model, components, terms)
    for sweep in range(len(kept) * thin):
        for move in range(4):
            log_factor = 0.0
            if move < 3:
                log_factor = propose_sorted(
                    model, jumps, move != 1, components, generator, room, trial
                )
            else:
                _propose_one(model, components, total_weight, generator, room[1], trial)
            if log_factor > -math.inf:
                trial_value = log_posterior(model, trial, terms)
                if accepts(generator, trial_value - value + log_factor):
                    value, components, trial = trial_value, trial, components
                    n_accepted += 1
        store(components, kept, sweep // thin)
    return n_accepted / (4 * len(kept) * thin)


@kernel
def random_walk_sweeps(
    model: Model, steps: Array, state: Array, generator: np.random.Generator, thin: int, kept: Array
) -> float:
    n_components = len(model.groups)
    components, trial = restore(state, n_components), restore(state, n_components)
    terms, position = new_terms(model, n_components), np.empty(len(steps))
    value, n_accepted = log_posterior(model, components, terms), 0
    for sweep in range(len(kept) * thin):
        pack(model, components, position)
        for index in range(len(steps)):
            position[index] += steps[index] * generator.standard_normal()
        unpack(model, position, trial)
        trial_value = log_posterior(model, trial, terms)
        if accepts(generator, trial_value - value):
            value, components, trial = trial_value, trial, components
            n_accepted += 1
        store(components, kept, sweep // thin)
    return n_accepted / (len(kept) * thin)
