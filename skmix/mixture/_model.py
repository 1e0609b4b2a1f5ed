"""A standardised mixture problem as the kernels take it, and its coordinates.

``components`` is always an array of shape (3, K): weights, means and variances. A position
holds the free ones: log weight ratios, means, and log(variance - offset).
"""

import math
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..inference._compile import helper, kernel

PROPORTION, MEAN, VARIANCE = range(3)


class Model(NamedTuple):
    points: Array  # (4, n_points)
    fixed: Array  # (3, K), NaN where free
    slots: Array  # (3, K): the index in a position, or -1 if fixed or the reference weight
    groups: Array  # (K,): components of one group are exchangeable
    concentrations: Array  # (K,)
    priors: Array  # (2 K, 9): the means', then the variances'
    # The hierarchical prior: variances are InverseGamma(shape, beta), with beta from
    # Gamma(beta_shape, beta_rate). A rate of 0 means that the table holds their priors.
    shape: float
    beta_shape: float
    beta_rate: float
    shared_beta: bool
    floor: float  # The smallest variance.
    offset: float  # 0 for optimisers; the floor for samplers, to which it is then no edge.
    free_weight: float  # What the fixed weights leave.
    shared_variance: bool
    has_errors: bool

    @property
    def size(self) -> int:
        return int(self.slots.max()) + 1


@helper
def unpack(model: Model, position: Array, components: Array) -> None:
    fixed, slots = model.fixed, model.slots
    total = 0.0
    for k in range(components.shape[1]):
        for row in range(3):
            slot = slots[row, k]
            components[row, k] = fixed[row, k] if slot < 0 else position[slot]
        if math.isnan(fixed[PROPORTION, k]):
            ratio = components[PROPORTION, k] if slots[PROPORTION, k] >= 0 else 0.0
            components[PROPORTION, k] = np.exp(min(max(ratio, -300.0), 300.0))
            total += components[PROPORTION, k]
        if slots[VARIANCE, k] >= 0:
            log_variance = min(max(components[VARIANCE, k], -400.0), 400.0)
            components[VARIANCE, k] = model.offset + np.exp(log_variance)
    for k in range(components.shape[1]):
        if math.isnan(fixed[PROPORTION, k]):
            components[PROPORTION, k] *= model.free_weight / total


@helper
def pack(model: Model, components: Array, position: Array) -> None:
    slots, reference = model.slots, 1.0
    for k in range(components.shape[1]):
        if math.isnan(model.fixed[PROPORTION, k]):
            reference = components[PROPORTION, k]
    for k in range(components.shape[1]):
        if slots[PROPORTION, k] >= 0:
            position[slots[PROPORTION, k]] = np.log(components[PROPORTION, k] / reference)
        if slots[MEAN, k] >= 0:
            position[slots[MEAN, k]] = components[MEAN, k]
        if slots[VARIANCE, k] >= 0:
            excess = max(components[VARIANCE, k] - model.offset, 1e-15 * model.offset)
            position[slots[VARIANCE, k]] = np.log(excess)


@kernel
def _convert(model: Model, components: Array, positions: Array, packing: bool) -> None:
    for index in range(len(positions)):
        if packing:
            pack(model, components[index], positions[index])
        else:
            unpack(model, positions[index], components[index])


def to_positions(model: Model, components: Array) -> Array:
    """Convert (..., 3, K) to (..., n_free)."""
    flat = np.ascontiguousarray(components).reshape(-1, *components.shape[-2:])
    positions = np.empty((len(flat), model.size))
    _convert(model, flat, positions, True)
    return positions.reshape(*components.shape[:-2], model.size)


def to_components(model: Model, positions: Array) -> Array:
    """Convert (..., n_free) to (..., 3, K)."""
    count = math.prod(positions.shape[:-1])
    components = np.empty((count, *model.fixed.shape))
    _convert(model, components, np.ascontiguousarray(positions).reshape(count, model.size), False)
    return components.reshape(*positions.shape[:-1], *model.fixed.shape)
