"""Choosing a backend, and running it from the modes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array, Draws
from .._validation import require_whole_weights
from ..inference._chains import ChainPlan, ChainState, Sample, run_chains
from ..inference._diagnostics import Diagnosis, diagnose, independent
from ..inference._distributions import COMPILED_FAMILIES, FOREIGN
from ..inference._jumps import (
    Jumps,
    draw_points,
    jumps_between,
    mode_weights,
)
from ..inference._newton import Mode, covariance_root
from ..inference._parallel import Runner, task_generator
from ._em import is_plain_line, laplace_draws
from ._gibbs import gibbs_sampler
from ._posterior import Posterior
from ._rows import Rows

MAX_ENSEMBLE_NUMBERS = 10_000_000  # Chains times walkers times parameters; a run holds ten copies.
_NUISANCE_SIZE = 4
LAPLACE_ROWS = 2_000
_LAPLACE_ROWS_PER_PARAMETER = 20
_LINE_NAMES = ("coef", "intercept", "params", "scatter")


class Result(NamedTuple):
    sample: Sample
    line_weights: Array  # The posterior's share of each clearly different relation, descending.


def choose_backend(requested: str, posterior: Posterior) -> str:
    weight = posterior.rows.weight
    obstacle = None
    if not is_plain_line(posterior):
        obstacle = "x_err or censored"
    elif posterior.linear_priors.foreign or posterior.scale_priors.foreign:
        obstacle = f"priors outside the families {COMPILED_FAMILIES}"
    if requested == "gibbs":
        if obstacle:
            raise ValueError(f'backend="gibbs" cannot use {obstacle}. Use "emcee", "em" or "auto".')
        require_whole_weights(weight, '"emcee", "em" or "auto"')
    if requested != "auto":
        return requested
    enough = max(LAPLACE_ROWS, _LAPLACE_ROWS_PER_PARAMETER * posterior.size)
    if posterior.flat or (posterior.total_weight >= enough and not _is_bounded(posterior)):
        return "em"
    return "emcee" if obstacle or (weight != np.round(weight)).any() else "gibbs"


def check_ensemble(requested: str, rows: Rows, n_terms: int, given: Any, plan: ChainPlan) -> None:
    """Before any work, refuse a request that would need ensembles too large to hold."""
    weight, size = rows.weight, n_terms + _NUISANCE_SIZE
    if rows.x_err is not None:
        size += rows.X.shape[1] * (rows.X.shape[1] + 3) // 2
    if requested == "auto" and given is not None:
        is_foreign = any(prior.family == FOREIGN for priors in given.values() for prior in priors)
        is_plain = rows.x_err is None and rows.censored is None and not is_foreign
        is_small = weight.sum() < max(LAPLACE_ROWS, _LAPLACE_ROWS_PER_PARAMETER * size)
        if is_small and not (is_plain and (weight == np.round(weight)).all()):
            requested = "emcee"
    if requested == "emcee" and plan.n_chains * ensemble_size(size) * size > MAX_ENSEMBLE_NUMBERS:
        raise ValueError(
            f'backend="emcee" needs {ensemble_size(size):,} walkers for {size:,} parameters, and '
            f"n_chains={plan.n_chains:,} such ensembles are over the memory limit of "
            f'{MAX_ENSEMBLE_NUMBERS:,} numbers. Use backend="em", fewer columns or fewer chains.'
        )


def ensemble_size(n_parameters: int) -> int:
    return max(50, 2 * n_parameters + 10)


def _is_bounded(posterior: Posterior) -> bool:
    """Whether a prior's bound is near the line, where no normal approximation holds."""
    values = posterior.prior_offset
    return bool((posterior.clip_to_bounds(values, 100.0) != values)[:-1].any())


def run_backend(
    backend: str,
    posterior: Posterior,
    modes: list[Mode],
    plan: ChainPlan,
    report: Callable[[Array], Draws],
    seed: int,
    runner: Runner,
) -> Result:
    def assess(positions: Array) -> tuple[Draws, Diagnosis]:
        draws = report(positions)
        return draws, diagnose(draws, draws.keys() - _LINE_NAMES)

    centers = np.array([mode.position for mode in modes])
    values = np.array([mode.value for mode in modes])
    roots = [covariance_root(mode.information) for mode in modes]
    weigh = partial(mode_weights, centers, values, roots, judged=slice(posterior.n_line))
    if backend == "em":
        count = plan.n_chains * plan.n_draws
        positions = laplace_draws(posterior, modes[0], count, task_generator(seed, 1))
        positions = positions.reshape(plan.n_chains, plan.n_draws, -1)
        draws = report(positions)
        sample = Sample(positions, draws, independent(draws), np.nan, modes[0].n_iter)
        return Result(sample, weigh())

    jumps = jumps_between(centers, values, roots)
    if backend == "gibbs":
        sampler, n_walkers = gibbs_sampler(posterior, jumps, centers[0]), 1
    else:
        from ._emcee import emcee_sampler  # Importing emcee takes a while.

        n_walkers = ensemble_size(posterior.size)
        sampler = emcee_sampler(posterior, jumps, n_walkers)
    states = []
    for chain in range(plan.n_chains):
        generator = task_generator(seed, 1, chain)
        start = _scatter_walkers(posterior, jumps, modes[0], n_walkers, generator)
        states.append(ChainState(start[0] if backend == "gibbs" else start, generator))
    sample = run_chains(sampler, states, plan, assess, runner)
    return Result(sample, weigh(sample.positions))


def _scatter_walkers(
    posterior: Posterior, jumps: Jumps, best: Mode, count: int, generator: np.random.Generator
) -> Array:
    """Spread starts over the modes, pulling any unlikely one towards the best."""
    points = draw_points(jumps, generator, count)
    lowest = best.value - 20 - 2 * posterior.size
    for _ in range(60):
        poor = ~(posterior.log_density(points) > lowest)
        if not poor.any():
            break
        points[poor] = (points[poor] + best.position) / 2
    return points
