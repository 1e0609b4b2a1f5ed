"""The posterior over the number of components, by the telescoping sampler.

Frühwirth-Schnatter, Malsiner-Walli & Grün (2021), with K uniform and Dirichlet(1) weights.
On many rows it fills and empties components slowly, so each sweep also offers splits and merges.
A state is the components, padded with zero weights, and then the number of filled ones.
"""

import itertools
import math
from functools import partial

import numpy as np

from ..._numerics._compile import helper, kernel
from ..._numerics._random import draw_gamma
from ..._typing import Array, Draws, Generator
from ...inference._chains import (
    ChainPlan,
    ChainState,
    Sample,
    Sampler,
    advance_compiled,
    run_chains,
)
from ...inference._cost import evaluation_seconds
from ...inference._diagnostics import Diagnosis, diagnose
from ...inference._parallel import Runner
from ...inference.moves._metropolis import accepts
from ..data._scaling import MEAN, PROPORTION, VARIANCE
from ..model._density import log_likelihood, new_terms
from ..model._layout import MixtureModel
from ..model._priors import inverse_gamma_prior
from ..model.moves._conditionals import allocate, draw_betas, draw_components, draw_weights
from ..model.moves._sorted import restore, store
from ..model.moves._split_merge import propose_split_or_merge
from ..starts._climbs import NEAR_FLOOR

_SPLITS_OR_MERGES = 2  # This many tries in a sweep cost about as much as the rest of it.
_BASE_THIN = 2  # Draws are thinned, since the number of components seldom changes.
_MOST_SWEEPS = 20_000  # Fewer than other samplers get, since a sweep is slow.


def sample_sizes(
    model: MixtureModel,
    starts: list[Array],
    plan: ChainPlan,
    generators: list[Generator],
    runner: Runner,
) -> Sample:
    """Run chains that start in turn from ``starts``. The draws are all chains' components too."""
    most, states = len(model.groups), []
    for start, generator in zip(itertools.cycle(starts), generators):
        padded = np.ones((3, most))
        padded[PROPORTION], padded[:, : start.shape[1]] = 0.0, start
        padded[VARIANCE] = np.maximum(padded[VARIANCE], NEAR_FLOOR * model.floor)
        states.append(ChainState(np.append(padded, 0.0), generator))

    def assess(kept: Array) -> tuple[Draws, Diagnosis]:
        components, n_filled = kept[..., :-1].reshape(-1, 3, most), kept[..., -1].astype(int)
        sizes = np.count_nonzero(components[:, PROPORTION], axis=-1).reshape(plan.shape)
        draws = {"components": components, "n_filled": n_filled, "n_components": sizes}
        return draws, diagnose({"n_components": sizes.astype(float)})

    advance = partial(advance_compiled, _telescoping_sweeps, model)
    seconds = evaluation_seconds(model.points.shape[1], starts[0].size)
    sampler = Sampler(advance, None, None, seconds, base_thin=_BASE_THIN, max_sweeps=_MOST_SWEEPS)
    sample = run_chains(sampler, states, plan, assess, runner)
    # The run aims at the usual thresholds; a count that seldom changes is let off with less.
    sizes = {"n_components": sample.draws["n_components"].astype(float)}
    return sample._replace(diagnosis=diagnose(sizes, nuisance=sizes))


@helper
def _draw_size(n_filled: int, n_rows: float, uniform: float, chances: Array) -> int:
    """Draw K, whose chance goes as K! / (K - n_filled)! times Γ(K) / Γ(K + n_rows)."""
    least, chance, total = max(n_filled, 1), 1.0, 0.0
    for size in range(least, len(chances) + 1):
        total += chance
        chances[size - 1] = total
        chance *= (size + 1) / (size + 1 - n_filled) * size / (size + n_rows)
    size = least
    while size < len(chances) and chances[size - 1] < uniform * total:
        size += 1
    return size


@helper
def _move_filled_first(components: Array, n_components: int, taken: Array, counts: Array) -> int:
    n_filled = 0
    for k in range(n_components):
        if counts[k] == 0.0:
            continue
        if k > n_filled:
            counts[n_filled], counts[k] = counts[k], 0.0
            for row in range(3):
                own = components[row]
                own[n_filled], own[k] = own[k], own[n_filled]
            for i in range(taken.shape[1]):
                taken[n_filled, i] = taken[k, i]
        n_filled += 1
    return n_filled


@kernel
def _telescoping_sweeps(
    model: MixtureModel, tuning: None, state: Array, generator: Generator, thin: int, kept: Array
) -> float:
    most = len(model.groups)
    components, fresh = restore(state, most), restore(state, most)
    terms = new_terms(model.points, model.ranges, most)
    trial_terms = new_terms(model.points, model.ranges, most)
    counts, betas, chances = np.empty(most), np.empty(most), np.empty(most)
    n_components, n_accepted = 0, 0
    for k in range(most):
        n_components += components[PROPORTION, k] > 0.0
    for sweep in range(len(kept) * thin):
        value = log_likelihood(model, components, n_components, terms)
        for _ in range(0 if model.shared_variance else _SPLITS_OR_MERGES):
            size, log_factor = propose_split_or_merge(
                model, components, n_components, generator, betas, fresh
            )
            if log_factor > -math.inf:
                trial_value = log_likelihood(model, fresh, size, trial_terms)
                if accepts(generator, trial_value - value + log_factor):
                    components, fresh, terms, trial_terms = fresh, components, trial_terms, terms
                    n_components, value = size, trial_value
        allocate(model, n_components, terms, generator, counts)
        n_filled = _move_filled_first(components, n_components, terms.parts, counts)
        draw_betas(model, components, n_components, n_components, generator, betas)
        draw_components(model, n_filled, terms.parts, counts, betas, generator, components)

        # Beta, K and the empty components are drawn together, and refused if under the floor.
        n_members = 0.0
        for k in range(n_filled):
            n_members += counts[k]
        size, allowed = _draw_size(n_filled, n_members, generator.random(), chances), True
        draw_betas(model, components, n_filled, size, generator, betas)
        for k in range(n_filled, size):
            prior = model.mean_priors[k]
            fresh[MEAN, k] = prior.location + prior.scale * generator.standard_normal()
            shape, scale = inverse_gamma_prior(model, k, betas[k])
            fresh[VARIANCE, k] = components[VARIANCE, 0]
            if not model.shared_variance:
                fresh[VARIANCE, k] = scale / draw_gamma(generator, shape)
            allowed = allowed and model.floor < fresh[VARIANCE, k] < math.inf
        if allowed:
            n_components = size
            n_accepted += 1
            for k in range(n_filled, size):
                components[MEAN, k], components[VARIANCE, k] = fresh[MEAN, k], fresh[VARIANCE, k]
        for k in range(n_filled, most):
            counts[k], components[PROPORTION, k] = 0.0, 0.0
        draw_weights(model, n_components, counts, generator, components)
        store(components, kept, sweep // thin)
        kept[sweep // thin, 3 * most] = n_filled
    return n_accepted / (len(kept) * thin)
