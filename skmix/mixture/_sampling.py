"""Running the samplers from the modes."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._typing import Array, Draws
from ..inference._chains import ChainPlan, ChainState, Sample, Sampler, advance_compiled, run_chains
from ..inference._diagnostics import Diagnosis, diagnose
from ..inference._jumps import Jumps, draw_points, jumps_between, mode_weights, refit_jumps
from ..inference._newton import covariance_root, maximise
from ..inference._parallel import Runner
from ..inference._robust import spread_indices
from ._column import WEIGHT
from ._gibbs import gibbs_sweeps
from ._labels import order_components
from ._metropolis import adaptive_sweeps, random_walk_sweeps
from ._model import MEAN, PROPORTION, VARIANCE, Model, to_components, to_positions
from ._objective import Objective
from ._telescoping import size_chances, telescoping_sweeps


class Peaks(NamedTuple):
    """Normal approximations at the modes, with the components sorted by mean."""

    centers: Array
    values: Array
    roots: list[Array]


def sampling_density(objective: Objective) -> Objective:
    return Objective(objective.model._replace(offset=objective.model.floor), objective.priors, True)


def find_peaks(density: Objective, fits: list[Array]) -> Peaks:
    """Move the optimiser's modes to those of the samplers' own coordinates."""
    model = density.model
    longest_step = np.full(model.size, 1.5)
    longest_step[model.slots[MEAN][model.slots[MEAN] >= 0]] = np.inf
    modes = []
    for components in order_components(np.array(fits), model.groups, MEAN):
        free = np.isnan(model.fixed)
        lowest = np.array(
            [[0.5 / (model.points[WEIGHT].sum() + 1)], [-np.inf], [1.02 * model.floor]]
        )
        start = to_positions(model, np.where(free, np.maximum(components, lowest), components))
        with np.errstate(all="ignore"):
            mode = maximise(density.values, density.derivatives, start, longest_step, 15, 1e-2, 1)
        end = to_components(model, mode.position)
        ordered = order_components(end, model.groups, MEAN)
        if (ordered != end).any():
            position = to_positions(model, ordered)
            mode = mode._replace(position=position, information=density.derivatives(position)[2])
        modes.append(mode)
    modes.sort(key=lambda mode: -mode.value)
    roots = [covariance_root(mode.information) for mode in modes]
    return Peaks(np.array([m.position for m in modes]), np.array([m.value for m in modes]), roots)


def _with_crossings(density: Objective, peaks: Peaks) -> Peaks:
    """Add the best mode with each pair of near means swapped: sorting cuts it in two there."""
    model, (centers, values, roots) = density.model, peaks
    best, slots = to_components(model, centers[0]), model.slots[MEAN]
    order = np.lexsort([best[MEAN], model.groups])
    for pair in map(list, itertools.pairwise(order)):
        if model.groups[pair[0]] == model.groups[pair[1]] and slots[pair[0]] >= 0:
            spread = np.linalg.norm(np.diff(roots[0][slots[pair]], axis=0))
            if np.ptp(best[MEAN, pair]) < 2.5 * spread:
                swapped = best.copy()
                swapped[:, pair] = best[:, pair[::-1]]
                position = to_positions(model, swapped)
                centers, values = np.vstack([centers, position]), np.append(values, values[0] - 2)
                roots = [*roots, covariance_root(density.derivatives(position)[2])]
    return Peaks(centers, values, roots)


def _sorted_positions(model: Model, states: Array) -> Array:
    components = states.reshape(-1, 3, len(model.groups))
    components = components[spread_indices(len(components), 3000)]
    return to_positions(model, order_components(components, model.groups, MEAN))


def _refit(model: Model, jumps: Jumps, states: Array, detailed: bool) -> Jumps:
    return refit_jumps(jumps, _sorted_positions(model, states), detailed)


def sample_components(
    density: Objective,
    peaks: Peaks,
    backend: str,
    steps: Array | None,
    start: Array | None,
    plan: ChainPlan,
    assess: Callable[[Array], tuple[Draws, Diagnosis]],
    generators: list[np.random.Generator],
    runner: Runner,
) -> tuple[Sample, Array]:
    """Return the sample, and the weights of the clearly different modes."""
    model = density.model
    jumps = jumps_between(*_with_crossings(density, peaks))
    seconds = 1e-6 + 2e-9 * model.points.shape[1] * (len(model.groups) + 1)
    if steps is not None:
        advance = partial(advance_compiled, random_walk_sweeps, model)
        sampler = Sampler(advance, steps, None, seconds, max_sweeps=0)
    else:
        sweeps = gibbs_sweeps if backend == "gibbs" else adaptive_sweeps
        advance = partial(advance_compiled, sweeps, model)
        sampler = Sampler(advance, jumps, partial(_refit, model, jumps), 4 * seconds)

    states = []
    for generator in generators:
        first = _scatter(density, peaks, jumps, generator) if start is None else start
        states.append(ChainState(first.ravel(), generator))
    sample = run_chains(sampler, states, plan, assess, runner)
    positions = _sorted_positions(model, sample.positions) if len(peaks.values) > 1 else None
    return sample, mode_weights(*peaks, positions)


def _scatter(
    density: Objective, peaks: Peaks, jumps: Jumps, generator: np.random.Generator
) -> Array:
    """Return a plausible draw from the jump proposal."""
    for position in draw_points(jumps, generator, 10):
        if density.values(position[None])[0] > peaks.values[0] - 10 - len(position):
            return to_components(density.model, position)
    return to_components(density.model, peaks.centers[0])


def sample_sizes(
    model: Model,
    starts: list[Array],
    plan: ChainPlan,
    generators: list[np.random.Generator],
    runner: Runner,
) -> Sample:
    """Run the telescoping sampler, with chains starting in turn from ``starts``."""
    most = len(model.groups)
    states = []
    for chain, generator in enumerate(generators):
        start, padded = starts[chain % len(starts)], np.ones((3, most))
        padded[PROPORTION] = 0.0
        padded[:, : start.shape[1]] = start
        padded[VARIANCE] = np.maximum(padded[VARIANCE], 1.02 * model.floor)
        states.append(ChainState(np.append(padded, 0.0), generator))

    def assess(kept: Array) -> tuple[Draws, Diagnosis]:
        draws = {"n_components": np.count_nonzero(kept[..., :most], axis=-1)}
        return draws, diagnose({"n_components": draws["n_components"].astype(float)})

    advance = partial(advance_compiled, telescoping_sweeps, model)
    chances = size_chances(most, model.points[WEIGHT].sum())
    seconds = 2e-6 + 5e-9 * model.points.shape[1] * (starts[0].shape[1] + 2)
    sampler = Sampler(advance, chances, None, seconds, base_thin=2, max_sweeps=20_000)
    sample = run_chains(sampler, states, plan, assess, runner)
    # The run aims at the usual thresholds; a count that seldom changes is let off with less.
    sizes = {"n_components": sample.draws["n_components"].astype(float)}
    return sample._replace(diagnosis=diagnose(sizes, nuisance=sizes))
