"""Richardson & Green's (1997) split and merge, with the allocations summed out.

A split keeps the component's weight, mean and variance. Three numbers set it: the first
part's ``share`` of the weight, the parts' ``separation``, and the log ``ratio`` of their
variances.
"""

import math

import numpy as np

from ...._numerics._compile import helper
from ...._typing import Array, Generator
from ...data._scaling import MEAN, PROPORTION, VARIANCE
from .._layout import MixtureModel, outlier_fraction
from .._priors import log_component_prior
from ._conditionals import draw_betas

# The sds of the proposed parts' separation and log ratio of widths. They are small, since a split
# that the data allow looks much like the whole.
_SEPARATION_STD = 0.4
_RATIO_STD = 0.45
_WIDEST_SEPARATION = 0.9  # At 1 the parts would have no width left.


@helper
def propose_split_or_merge(
    model: MixtureModel,
    components: Array,
    n_components: int,
    generator: Generator,
    betas: Array,
    trial: Array,
) -> tuple[int, float]:
    """Write a proposal into ``trial``. Return its K, and its log ratio without the likelihood."""
    is_split = generator.random() < 0.5
    if n_components == (len(model.groups) if is_split else 1):
        return n_components, -math.inf
    for row in range(3):
        for k in range(trial.shape[1]):
            trial[row, k] = components[row, k]
    first = int(n_components * generator.random())
    if is_split:
        second, parts = n_components, trial
        weight, mean = trial[PROPORTION, first], trial[MEAN, first]
        variance = trial[VARIANCE, first]
        share = generator.random()
        separation = _SEPARATION_STD * generator.standard_normal()
        ratio = _RATIO_STD * generator.standard_normal()
        reach = separation * np.sqrt(variance / (share * (1.0 - share)))
        within = (1.0 - separation * separation) * variance / (share * np.exp(ratio) + 1.0 - share)
        trial[PROPORTION, first], trial[PROPORTION, second] = weight * share, weight * (1.0 - share)
        trial[MEAN, first], trial[MEAN, second] = mean - (1.0 - share) * reach, mean + share * reach
        trial[VARIANCE, first], trial[VARIANCE, second] = within * np.exp(ratio), within
    else:
        second, parts = int((n_components - 1) * generator.random()), components
        second += second >= first
        weight = parts[PROPORTION, first] + parts[PROPORTION, second]
        share, reach = parts[PROPORTION, first] / weight, parts[MEAN, second] - parts[MEAN, first]
        mean = parts[MEAN, first] + (1.0 - share) * reach
        variance = share * parts[VARIANCE, first] + (1.0 - share) * parts[VARIANCE, second]
        variance += share * (1.0 - share) * reach * reach
        separation = reach * np.sqrt(share * (1.0 - share) / variance)
        ratio = np.log(parts[VARIANCE, first] / parts[VARIANCE, second])
        trial[PROPORTION, first], trial[MEAN, first] = weight, mean
        trial[VARIANCE, first] = variance
        for row in range(3):
            trial[row, second] = trial[row, n_components - 1]
        trial[PROPORTION, n_components - 1] = 0.0
    if not (abs(separation) < _WIDEST_SEPARATION and 1e-12 < share < 1.0 - 1e-12):
        return n_components, -math.inf

    draw_betas(model, components, n_components, 1, generator, betas)
    left, right = parts[VARIANCE, first], parts[VARIANCE, second]
    log_split = log_component_prior(model, parts[MEAN, first], left, betas[0])
    log_split += log_component_prior(model, parts[MEAN, second], right, betas[0])
    log_split -= log_component_prior(model, mean, variance, betas[0])
    log_split += 0.5 * ((separation / _SEPARATION_STD) ** 2.0 + (ratio / _RATIO_STD) ** 2.0)
    jacobian = weight * (left / variance) * right * np.sqrt(variance / (share * (1.0 - share)))
    jacobian /= 1.0 - separation * separation
    jacobian /= 1.0 - outlier_fraction(model, components, n_components)
    smaller = n_components if is_split else n_components - 1
    log_split += np.log(smaller * jacobian * 2 * math.pi * _SEPARATION_STD * _RATIO_STD)
    if not math.isfinite(log_split):
        return n_components, -math.inf
    return (smaller + 1, log_split) if is_split else (smaller, -log_split)
