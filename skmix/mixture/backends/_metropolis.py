"""The "metropolis" backend: jumps and random steps, with the allocations summed out."""

import math

import numpy as np

from ..._numerics._compile import helper, kernel
from ..._typing import Array, Generator
from ...inference.moves._jump import Jumps
from ...inference.moves._metropolis import accepts
from ..data._column import WEIGHT
from ..data._scaling import MEAN, PROPORTION, VARIANCE
from ..model._density import new_terms
from ..model._layout import MixtureModel, pack, unpack
from ..model.moves._sorted import log_posterior, new_workspace, propose_sorted, restore, store

# A sweep's moves are a step in all coordinates, a step in a single one, and jumps between them.
_JOINT = 1
_SINGLE = 3
_N_MOVES = 4
# A single step is usually this many conditional sd, and seldom up to exp(_LOG_RANGE) times that.
_SHORTEST_STEP = 2.0
_LOG_RANGE = 3.0


@helper
def _propose_one(
    model: MixtureModel,
    components: Array,
    total_weight: float,
    generator: Generator,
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
        width *= _SHORTEST_STEP * np.exp(_LOG_RANGE * uniform * uniform)
        position[model.slots[row, k]] += width * generator.standard_normal()
    unpack(model, position, trial)


@kernel
def adaptive_sweeps(
    model: MixtureModel, jumps: Jumps, state: Array, generator: Generator, thin: int, kept: Array
) -> float:
    n_components = len(model.groups)
    components, trial = restore(state, n_components), restore(state, n_components)
    terms = new_terms(model.points, model.ranges, n_components)
    work = new_workspace(model, len(jumps.steps))
    total_weight, n_accepted = 0.0, 0
    for weight in model.points[WEIGHT]:
        total_weight += weight
    value = log_posterior(model, components, terms)
    for sweep in range(len(kept) * thin):
        for move in range(_N_MOVES):
            log_factor = 0.0
            if move != _SINGLE:
                log_factor = propose_sorted(
                    model, jumps, move != _JOINT, components, generator, work, trial
                )
            else:
                _propose_one(model, components, total_weight, generator, work.position, trial)
            if log_factor > -math.inf:
                trial_value = log_posterior(model, trial, terms)
                if accepts(generator, trial_value - value + log_factor):
                    value, components, trial = trial_value, trial, components
                    n_accepted += 1
        store(components, kept, sweep // thin)
    return n_accepted / (_N_MOVES * len(kept) * thin)


@kernel
def random_walk_sweeps(
    model: MixtureModel, steps: Array, state: Array, generator: Generator, thin: int, kept: Array
) -> float:
    n_components = len(model.groups)
    components, trial = restore(state, n_components), restore(state, n_components)
    terms, position = new_terms(model.points, model.ranges, n_components), np.empty(len(steps))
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
