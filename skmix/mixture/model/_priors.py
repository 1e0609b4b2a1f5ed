"""The priors' densities and slopes. The hierarchical one has its beta integrated out."""

import math

import numpy as np

from ..._numerics._compile import helper
from ..._numerics._normal import log_normal
from ..._typing import Array
from ...inference._priors import POWER, log_prior_density, log_prior_slope
from ..data._scaling import MEAN, PROPORTION, VARIANCE
from ._layout import MixtureModel, log_excess, outlier_fraction


@helper
def owns_variance(model: MixtureModel, k: int) -> bool:
    """Whether component k has a free variance that no earlier one shares."""
    return model.slots[VARIANCE, k] >= 0 and not (model.shared_variance and k > 0)


@helper
def is_hierarchical(model: MixtureModel) -> bool:
    return model.hierarchy.beta_rate > 0.0


@helper
def beta_posterior(
    model: MixtureModel, components: Array, n_given: int, k: int
) -> tuple[float, float]:
    """Return the shape and rate of component k's beta, given the first variances."""
    shape, rate = model.hierarchy.beta_shape, model.hierarchy.beta_rate
    first, last = (0, n_given) if model.hierarchy.is_shared else (k, min(k + 1, n_given))
    for member in range(first, last):
        if owns_variance(model, member):
            shape += model.hierarchy.shape
            rate += 1.0 / components[VARIANCE, member]
    return shape, rate


@helper
def inverse_gamma_prior(model: MixtureModel, k: int, beta: float) -> tuple[float, float]:
    """Return the shape and scale of component k's variance prior; (-1, 0) is flat."""
    if is_hierarchical(model):
        return model.hierarchy.shape, beta
    prior = model.variance_priors[k]
    return (-prior.shape_a, prior.scale) if prior.family == POWER else (-1.0, 0.0)


@helper
def _log_compound(variance: float, shape: float, beta_shape: float, beta_rate: float) -> float:
    """Return a variance's log-density, short of the gamma functions of the two shapes."""
    total = beta_shape * np.log(beta_rate) - (shape + 1.0) * np.log(variance)
    return total - (shape + beta_shape) * np.log(beta_rate + 1.0 / variance)


@helper
def log_prior(model: MixtureModel, components: Array, of_position: bool) -> float:
    """Return the log-prior, up to a constant.

    Samplers need the density ``of_position``. Optimisers take it in the weights, means and
    variances; the hierarchical prior, which has no scale of its own, in the log variances.
    That of the outliers' fraction is always in its log odds.
    """
    total, outliers = 0.0, outlier_fraction(model, components, components.shape[1])
    if model.outlier_slot >= 0:
        total += model.prior_outliers * np.log(outliers) + model.prior_members * np.log(
            1.0 - outliers
        )
    for k in range(components.shape[1]):
        exponent, variance = model.concentrations[k] - 1.0 + of_position, components[VARIANCE, k]
        if math.isnan(model.fixed[PROPORTION, k]) and exponent != 0.0:
            total += exponent * np.log(components[PROPORTION, k] / (1.0 - outliers))
        if model.slots[MEAN, k] >= 0:
            total += log_prior_density(model.mean_priors[k], components[MEAN, k])
        if not owns_variance(model, k):
            continue
        if is_hierarchical(model):  # Each variance, given those before it.
            beta_shape, beta_rate = beta_posterior(model, components, k, k)
            total += _log_compound(variance, model.hierarchy.shape, beta_shape, beta_rate)
        else:
            total += log_prior_density(model.variance_priors[k], variance)
        if of_position or is_hierarchical(model):
            total += log_excess(model, variance)
    return total


@helper
def log_component_prior(model: MixtureModel, mean: float, variance: float, beta: float) -> float:
    """Return a further component's normalised density, given ``beta`` if that is shared."""
    if not variance > model.floor:
        return -math.inf
    prior, hierarchy = model.mean_priors[0], model.hierarchy
    shape, scale = inverse_gamma_prior(model, 0, beta)
    z = (mean - prior.location) / prior.scale
    total = log_normal(z * z, 1.0) - np.log(prior.scale) - math.lgamma(shape)
    if hierarchy.is_shared or not is_hierarchical(model):
        return total + shape * np.log(scale / variance) - np.log(variance) - scale / variance
    total += math.lgamma(shape + hierarchy.beta_shape) - math.lgamma(hierarchy.beta_shape)
    return total + _log_compound(variance, shape, hierarchy.beta_shape, hierarchy.beta_rate)


@helper
def variance_slope(model: MixtureModel, components: Array, k: int) -> float:
    """Return the slope of the log-density of the variance, along its logarithm."""
    variance = components[VARIANCE, k]
    if not is_hierarchical(model):
        return variance * log_prior_slope(model.variance_priors[k], variance)
    shape, rate = beta_posterior(model, components, components.shape[1], k)
    return shape / (rate * variance) - model.hierarchy.shape - 1.0
