"""A standardised mixture problem as the kernels take it, and its coordinates.

A position holds the free ones of three blocks: log weight ratios, means, and
log(variance - offset). With outliers allowed, the log odds of an outlier come last.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics._compile import helper, kernel
from ..._typing import Array
from ..data._limits import NO_RANGES
from ..data._scaling import MEAN, PROPORTION, VARIANCE

# Log ratios and log variances are cut here, so that their exponentials and sums stay finite.
_LARGEST_LOG_RATIO = 300.0
_LARGEST_LOG_VARIANCE = 400.0
_BOUND_LOG_RATIO = 40.0  # An optimiser stops here, where a weight is lost in rounding.
_BOUND_VARIANCE = 1e150  # It stops here too, before a variance's square overflows.
_INSET = 1e-9  # It stays this share of a prior's width inside the prior's bounds.
# The outliers' fraction is what the weights leave, so rounding would spoil one nearer to 0 or 1.
FEWEST_OUTLIERS = 1e-12
_LARGEST_LOG_ODDS = -math.log(FEWEST_OUTLIERS)
NO_OUTLIERS = np.empty(0)


class Hierarchy(NamedTuple):
    """Variances are InverseGamma(shape, beta), with beta from Gamma(beta_shape, beta_rate)."""

    shape: float = 0.0
    beta_shape: float = 0.0
    beta_rate: float = 0.0  # 0 if the variances have priors of their own instead.
    is_shared: bool = False  # Whether one beta serves all components.


class MixtureModel(NamedTuple):
    points: Array  # (4, n_points)
    fixed: Array  # (3, K), NaN where free
    slots: Array  # (3, K): the index in a position, or -1 if fixed or the reference weight
    groups: Array  # (K,): components of one group are exchangeable
    concentrations: Array  # (K,)
    mean_priors: Array  # (K,) records
    variance_priors: Array
    hierarchy: Hierarchy
    floor: float  # The smallest variance.
    offset: float  # 0 for optimisers; the floor for samplers, to which it is then no edge.
    free_weight: float  # What the fixed weights leave.
    shared_variance: bool
    has_errors: bool
    ranges: Array = NO_RANGES  # (4, n_ranges)
    # The outliers' log-density at each point, and then each range.
    outlier_logs: Array = NO_OUTLIERS
    outlier_slot: int = -1
    prior_outliers: float = 0.0  # The beta prior of their fraction, as so many rows of each kind.
    prior_members: float = 0.0

    @property
    def has_outliers(self) -> bool:
        return self.outlier_slot >= 0

    @property
    def size(self) -> int:
        return max(int(self.slots.max()), self.outlier_slot) + 1

    @property
    def mean_slots(self) -> Array:
        return self.slots[MEAN][self.slots[MEAN] >= 0]


@helper
def log_excess(model: MixtureModel, variance: float) -> float:
    return np.log(max(variance - model.offset, 1e-15 * model.offset))


@helper
def outlier_fraction(model: MixtureModel, components: Array, n_components: int) -> float:
    if model.outlier_slot < 0:
        return 0.0
    rest = 1.0
    for k in range(n_components):
        rest -= components[PROPORTION, k]
    return max(rest, FEWEST_OUTLIERS)


@helper
def scale_weights(
    model: MixtureModel, components: Array, n_components: int, outliers: float
) -> None:
    """Scale the free weights to fill what the fixed ones leave, and all to leave ``outliers``."""
    total = 0.0
    for k in range(n_components):
        if math.isnan(model.fixed[PROPORTION, k]):
            total += components[PROPORTION, k]
    for k in range(n_components):
        weight = model.fixed[PROPORTION, k]
        if math.isnan(weight):
            weight = components[PROPORTION, k] * (model.free_weight / total)
        components[PROPORTION, k] = weight * (1.0 - outliers)


@helper
def unpack(model: MixtureModel, position: Array, components: Array) -> None:
    fixed, slots = model.fixed, model.slots
    for k in range(components.shape[1]):
        for row in range(3):
            slot = slots[row, k]
            components[row, k] = fixed[row, k] if slot < 0 else position[slot]
        if math.isnan(fixed[PROPORTION, k]):
            ratio = components[PROPORTION, k] if slots[PROPORTION, k] >= 0 else 0.0
            components[PROPORTION, k] = np.exp(
                min(max(ratio, -_LARGEST_LOG_RATIO), _LARGEST_LOG_RATIO)
            )
        if slots[VARIANCE, k] >= 0:
            log_variance = min(
                max(components[VARIANCE, k], -_LARGEST_LOG_VARIANCE), _LARGEST_LOG_VARIANCE
            )
            components[VARIANCE, k] = model.offset + np.exp(log_variance)
    outliers = 0.0
    if model.outlier_slot >= 0:
        log_odds = min(max(position[model.outlier_slot], -_LARGEST_LOG_ODDS), _LARGEST_LOG_ODDS)
        outliers = 1.0 / (1.0 + np.exp(-log_odds))
    scale_weights(model, components, components.shape[1], outliers)


@helper
def pack(model: MixtureModel, components: Array, position: Array) -> None:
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
            position[slots[VARIANCE, k]] = log_excess(model, components[VARIANCE, k])
    if model.outlier_slot >= 0:
        outliers = outlier_fraction(model, components, components.shape[1])
        position[model.outlier_slot] = np.log(outliers / (1.0 - outliers))


@kernel
def _convert(model: MixtureModel, components: Array, positions: Array, packing: bool) -> None:
    for index in range(len(positions)):
        if packing:
            pack(model, components[index], positions[index])
        else:
            unpack(model, positions[index], components[index])


def to_positions(model: MixtureModel, components: Array) -> Array:
    """Convert (..., 3, K) to (..., n_free)."""
    flat = np.ascontiguousarray(components).reshape(-1, *components.shape[-2:])
    positions = np.empty((len(flat), model.size))
    _convert(model, flat, positions, True)
    return positions.reshape(*components.shape[:-2], model.size)


def to_components(model: MixtureModel, positions: Array) -> Array:
    """Convert (..., n_free) to (..., 3, K)."""
    count = math.prod(positions.shape[:-1])
    components = np.empty((count, *model.fixed.shape))
    _convert(model, components, np.ascontiguousarray(positions).reshape(count, model.size), False)
    return components.reshape(*positions.shape[:-1], *model.fixed.shape)


def position_bounds(model: MixtureModel) -> Array:
    """Return the lowest and highest position, just inside the priors' supports."""
    means = model.mean_priors
    variances = model.variance_priors[: 1 if model.shared_variance else None]
    lowest, highest = np.empty(model.slots.shape), np.empty(model.slots.shape)
    lowest[PROPORTION], highest[PROPORTION] = -_BOUND_LOG_RATIO, _BOUND_LOG_RATIO
    lowest[MEAN] = means["low"] + _INSET * means["width"]
    highest[MEAN] = means["high"] - _INSET * means["width"]
    lowest[VARIANCE] = np.log(np.maximum(variances["low"] * (1 + _INSET), model.floor))
    highest[VARIANCE] = np.log(np.minimum(variances["high"] * (1 - _INSET), _BOUND_VARIANCE))
    bounds, is_free = np.empty((2, model.size)), model.slots >= 0
    bounds[:, model.slots[is_free]] = lowest[is_free], highest[is_free]
    if model.has_outliers:
        bounds[:, model.outlier_slot] = -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS
    return bounds


def find_order(components: Array, groups: Array, key: int | None) -> Array:
    """Return the order of (..., 3, K) by row ``key``, then by mean, within each group."""
    if key is None:
        return np.broadcast_to(np.arange(len(groups)), components[..., MEAN, :].shape)
    means = components[..., MEAN, :]
    if not groups.any():
        return np.lexsort([means, components[..., key, :]])
    by_group = np.lexsort([means, components[..., key, :], np.broadcast_to(groups, means.shape)])
    order = np.empty_like(by_group)
    order[..., np.argsort(groups, kind="stable")] = by_group
    return order


def order_components(components: Array, groups: Array, key: int | None) -> Array:
    """Sort the components that the user did not tell apart."""
    return np.take_along_axis(components, find_order(components, groups, key)[..., None, :], -1)
