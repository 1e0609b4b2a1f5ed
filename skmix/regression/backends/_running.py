"""Running a backend from the modes."""

import numpy as np

from ..._numerics._linear_algebra import lower_root
from ..._typing import Array, Draws, Generator
from ...inference._chains import ChainState, RunOptions, Sample, by_chain, run_chains
from ...inference._diagnostics import Diagnosis, diagnose, independent
from ...inference._laplace import NormalModes
from ...inference._layout import Layout
from ...inference._newton import Mode
from ...inference._parallel import Runner, Stream, task_generator
from ...inference.moves._jump import Jumps, adapt_jumps, make_jumps
from ..data._options import Priors
from ..model._laplace import at_center
from ..model._posterior import Posterior
from ..model._straightened import Straightened
from ._em import sample_at_mode
from ._gibbs import gibbs_sampler
from ._hmc import hmc_sampler
from ._metropolis import metropolis_sampler

_LEAST_WALKERS = 50  # Fewer cost as much for each step.
_SPARE_WALKERS = 10  # Beyond the two for each parameter that emcee needs.
_TRIAL_SWEEPS = 10_000  # The most sweeps of a sampler that "auto" only tries out.
_VAGUE_ODDS = 0.25  # Beside many outliers, a larger share of the jumps would be wasted.
_START_SPREAD = 1.5  # Chains start this many posterior sd apart, which R-hat needs.
_RELATION_NAMES = ("coef", "intercept", "params", "scatter")  # Held to the stricter thresholds.


def count_walkers(n_parameters: int) -> int:
    return max(_LEAST_WALKERS, 2 * n_parameters + _SPARE_WALKERS)


def diagnose_reported(reported: Draws, is_sampled: bool) -> Diagnosis:
    return (
        diagnose(reported, reported.keys() - _RELATION_NAMES)
        if is_sampled
        else independent(reported)
    )


def run_backend(
    posterior: Posterior,
    modes: list[Mode],
    given: Priors | None,
    run: RunOptions,
    runner: Runner,
    is_trial: bool = False,
) -> Sample:
    """Return a sample whose draws are the blocks' standardised values, all chains in one axis.

    A trial is lengthened only once if it fails to converge.
    """
    layout, plan = posterior.layout, run.plan
    target = Straightened.about(posterior, modes[0])

    def assess(positions: Array) -> tuple[Draws, Diagnosis]:
        values = layout.values(positions.reshape(-1, layout.size))
        generator = task_generator(run.seed, Stream.EXTRA)
        values["relation"] = posterior.space.widen(values["relation"], given, generator)
        return values, diagnose_reported(by_chain(layout.report(values), plan), run.backend != "em")

    if run.backend == "em":
        positions = sample_at_mode(target, modes[0], plan, task_generator(run.seed, Stream.CHAINS))
        return Sample(positions, *assess(positions), np.nan, modes[0].n_iter)
    tuner = task_generator(run.seed, Stream.TUNING)
    if run.backend == "hmc":
        modes = [at_center(posterior, modes[0], tuner), *modes[1:]]
    peaks, n_walkers = NormalModes.of([target.straighten(mode) for mode in modes]), 1
    jumps = peaks.jumps()
    if run.backend in ("metropolis", "emcee"):
        jumps = adapt_jumps(target.log_density, _with_vague_outliers(layout, jumps), tuner)
    if run.backend == "gibbs":
        sampler = gibbs_sampler(posterior, jumps, modes[0].position)
    elif run.backend == "hmc":
        sampler = hmc_sampler(posterior, jumps, modes[0], tuner)
    elif run.backend == "metropolis":
        sampler = metropolis_sampler(target, jumps)
    else:
        from ._emcee import emcee_sampler  # Importing emcee takes a while.

        n_walkers = count_walkers(layout.size)
        sampler = emcee_sampler(target, jumps, n_walkers)
    sampler = sampler._replace(max_sweeps=_TRIAL_SWEEPS) if is_trial else sampler
    states = []
    for chain in range(plan.n_chains):
        generator = task_generator(run.seed, Stream.CHAINS, chain)
        own = jumps if sampler.compiled else _set_apart(jumps, generator)
        start = peaks.scatter(target.log_density, own, n_walkers, generator)
        states.append(ChainState(start if n_walkers > 1 else start.ravel(), generator))
    sample = run_chains(sampler, states, plan, lambda kept: assess(target.convert(kept)[0]), runner)
    return sample._replace(positions=target.convert(sample.positions)[0])


def _with_vague_outliers(layout: Layout, jumps: Jumps) -> Jumps:
    """Return the proposal with one more component, as wide as the outliers' priors.

    Beside few outliers their parameters have a narrow peak, but mass as wide as their priors.
    """
    stds, center = np.zeros(layout.size), jumps.centers[0].copy()
    for name in ("outlier_fraction", "outlier_std"):
        stds[layout.slices[name]] = 1.0
    (prior,), place = layout.blocks["outlier_mean"].priors, layout.slices["outlier_mean"]
    unit = layout.linear("outlier_mean").basis.item()
    stds[place], center[place] = prior.width / unit, prior.center / unit
    root = lower_root(np.hstack([jumps.roots[0], np.diag(stds)]))
    return make_jumps(
        np.append(jumps.weights, _VAGUE_ODDS),
        np.vstack([jumps.centers, center]),
        [*jumps.roots, root],
    )


def _set_apart(jumps: Jumps, generator: Generator) -> Jumps:
    """Move a whole ensemble's start, so that R-hat shows it if ensembles cannot travel."""
    offsets = jumps.roots @ generator.standard_normal(jumps.centers.shape[1])
    return jumps._replace(centers=jumps.centers + _START_SPREAD * offsets)
