"""The optimiser's modes, moved to those of the samplers' own coordinates and sorted by mean."""

import itertools

import numpy as np

from ..._numerics._linear_algebra import covariance_root
from ..._typing import Array
from ...inference._laplace import NormalModes
from ...inference._newton import LONGEST_LOG_STEP, maximise
from ..data._column import WEIGHT
from ..data._scaling import MEAN, PROPORTION
from ..model._layout import order_components, to_components, to_positions
from ..model._objective import Objective
from ._climbs import NEAR_FLOOR

_ROUGHLY = 15, 1e-2  # Iterations and tolerance: the proposal is refitted after warm-up.
_LEAST_ROWS = 0.5  # An empty component starts with this many.
_CROSSING = 2.5  # Two means that are within this many sd trade places in the posterior.
_CROSSED_LOSS = 2.0  # The log-density is about this much lower where they have.


def sampler_modes(density: Objective, fits: list[Array]) -> NormalModes:
    model, modes = density.model, []
    longest_step = np.full(model.size, LONGEST_LOG_STEP)
    longest_step[model.mean_slots] = np.inf
    lowest = np.array(
        [_LEAST_ROWS / (model.points[WEIGHT].sum() + 1), -np.inf, NEAR_FLOOR * model.floor]
    )
    for components in order_components(np.array(fits), model.groups, MEAN):
        lifted = np.where(
            np.isnan(model.fixed), np.maximum(components, lowest[:, None]), components
        )
        if model.has_outliers:  # Their fraction stays as it is.
            lifted[PROPORTION] *= components[PROPORTION].sum() / lifted[PROPORTION].sum()
        start = to_positions(model, lifted)
        with np.errstate(all="ignore"):
            mode = maximise(density.values, density.derivatives, start, longest_step, *_ROUGHLY, 1)
        end = to_components(model, mode.position)
        if ((ordered := order_components(end, model.groups, MEAN)) != end).any():
            position = to_positions(model, ordered)
            mode = mode._replace(
                position=position, information=density.derivatives(position).information
            )
        modes.append(mode)
    return NormalModes.of(sorted(modes, key=lambda mode: -mode.value))


def with_crossings(density: Objective, peaks: NormalModes) -> NormalModes:
    """Add the best mode with each pair of near means swapped: sorting cuts it in two there."""
    model, centers, values, roots = density.model, peaks.centers, peaks.values, peaks.roots
    best, slots = to_components(model, centers[0]), model.slots[MEAN]
    order = np.lexsort([best[MEAN], model.groups])
    for pair in map(list, itertools.pairwise(order)):
        if model.groups[pair[0]] == model.groups[pair[1]] and slots[pair[0]] >= 0:
            spread = np.linalg.norm(np.diff(roots[0][slots[pair]], axis=0))
            if np.ptp(best[MEAN, pair]) < _CROSSING * spread:
                swapped = best.copy()
                swapped[:, pair] = best[:, pair[::-1]]
                position = to_positions(model, swapped)
                centers = np.vstack([centers, position])
                values = np.append(values, values[0] - _CROSSED_LOSS)
                roots = [*roots, covariance_root(density.derivatives(position).information)]
    return NormalModes(centers, values, roots)
