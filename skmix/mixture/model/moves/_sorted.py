"""Proposals made with the components sorted by mean, so that one serves every labelling.

The chain keeps its own labels.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._numerics._compile import allocator, helper
from ...._typing import Array, Generator
from ....inference.moves._jump import Jumps, propose_jump
from ....inference.moves._metropolis import step_all
from ...data._scaling import MEAN
from .._density import PointTerms, log_likelihood
from .._layout import MixtureModel, pack, unpack
from .._priors import log_prior


class SortingWorkspace(NamedTuple):
    ordered: Array
    position: Array
    order: Array


@helper
def log_posterior(model: MixtureModel, components: Array, terms: PointTerms) -> float:
    prior = log_prior(model, components, True)
    if not prior > -math.inf:
        return -math.inf
    return prior + log_likelihood(model, components, components.shape[1], terms)


@helper
def propose_sorted(
    model: MixtureModel,
    jumps: Jumps,
    is_jump: bool,
    components: Array,
    generator: Generator,
    work: SortingWorkspace,
    trial: Array,
) -> float:
    """Write a jump or a correlated step into ``trial``, and return the log Hastings factor."""
    ordered, position, order = work.ordered, work.position, work.order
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
        step_all(jumps, generator, position)
    unpack(model, position, ordered)
    for k in range(n_components):
        for other in range(k):
            if groups[other] == groups[k] and ordered[MEAN, k] < ordered[MEAN, other]:
                return -math.inf  # The reverse move would sort it differently.
        for row in range(3):
            trial[row, order[k]] = ordered[row, k]
    return log_factor


@allocator
def new_workspace(model: MixtureModel, n_free: int) -> SortingWorkspace:
    n_components = len(model.groups)
    return SortingWorkspace(
        np.empty((3, n_components)), np.empty(n_free), np.empty(n_components, np.int64)
    )


@helper
def store(components: Array, kept: Array, draw: int) -> None:
    n_components = components.shape[1]
    for row in range(3):
        for k in range(n_components):
            kept[draw, row * n_components + k] = components[row, k]


@allocator
def restore(state: Array, n_components: int) -> Array:
    """Return the components (3, K) of a flat state."""
    components = np.empty((3, n_components))
    for row in range(3):
        for k in range(n_components):
            components[row, k] = state[row * n_components + k]
    return components
