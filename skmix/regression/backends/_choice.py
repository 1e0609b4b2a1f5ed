"""Choosing a backend, and running it from the modes."""

import numpy as np

from ..._inputs._per_row import require_whole_weights
from ..._typing import Array, Draws, Generator
from ...inference._chains import ChainState, RunOptions, Sample, by_chain, run_chains
from ...inference._diagnostics import Diagnosis, diagnose, independent
from ...inference._laplace import Peaks
from ...inference._layout import Layout
from ...inference._newton import Mode
from ...inference._parallel import Runner, Stream, task_generator
from ...inference._priors import COMPILED_FAMILIES, FOREIGN
from ...inference.moves._jump import Jumps
from ..data._options import ModelOptions, Priors
from ..data._rows import Rows
from ..model._curve import CurveSpace
from ..model._pilot import LineSpace
from ..model._posterior import Posterior
from ..model._straightened import Straightened
from ._em import sample_at_mode
from ._gibbs import gibbs_sampler
from ._hmc import hmc_sampler

# From this many rows, and so many a parameter, the posterior is as good as normal.
LAPLACE_ROWS, _LAPLACE_ROWS_PER_PARAMETER = 2_000, 20
_NEAR_BOUND = 100.0  # In walls, which is three posterior sd: no normal approximation holds there.
MAX_ENSEMBLE_NUMBERS = 10_000_000  # Chains times walkers times parameters; a run holds ten copies.
_LEAST_WALKERS, _SPARE_WALKERS = 50, 10  # Fewer cost as much a step; emcee needs two a parameter.
_START_SPREAD = 1.5  # In posterior sd.
_LINE_NAMES = ("coef", "intercept", "params", "scatter")  # Held to the stricter thresholds.


def choose_backend(
    run: RunOptions,
    rows: Rows,
    options: ModelOptions,
    is_linear: bool,
    size: int,
    posterior: Posterior | None = None,
) -> str:
    """Return the backend for ``size`` parameters, or say why the one asked for cannot run."""
    backend, priors = run.backend, (options.priors or {}).values()
    is_foreign = any(prior.family == FOREIGN for each in priors for prior in each)
    if is_foreign and backend in ("gibbs", "hmc"):
        raise ValueError(
            f'backend="{backend}" cannot use priors outside the families {COMPILED_FAMILIES}. '
            'Use "emcee", "em" or "auto".'
        )
    is_measured = rows.x_err is None and rows.censored is None
    if backend == "gibbs":
        others = '"emcee", "hmc", "em" or "auto"'
        if not is_measured:
            raise ValueError(f'backend="gibbs" cannot use x_err or censored. Use {others}.')
        if options.varying or options.shape not in (None, "normal"):
            raise ValueError(f'backend="gibbs" needs constant, normal noise. Use {others}.')
        require_whole_weights(rows.weight, others)
    if backend == "auto":
        enough = max(LAPLACE_ROWS, _LAPLACE_ROWS_PER_PARAMETER * size)
        is_bounded = posterior is not None and _has_near_bound(posterior.layout)
        if options.priors is None or (rows.weight.sum() >= enough and not is_bounded):
            return "em"
        is_plain = is_measured if posterior is None else posterior.is_plain_line
        backend = "gibbs" if is_plain and (rows.weight == np.round(rows.weight)).all() else "hmc"
        backend = backend if is_linear and not is_foreign else "emcee"
    if backend == "emcee" and run.plan.n_chains * _n_walkers(size) * size > MAX_ENSEMBLE_NUMBERS:
        raise ValueError(
            f'backend="emcee" needs {_n_walkers(size):,} walkers for {size:,} parameters, and '
            f"n_chains={run.plan.n_chains:,} such ensembles are over the memory limit of "
            f'{MAX_ENSEMBLE_NUMBERS:,} numbers. Use backend="em", fewer columns or fewer chains.'
        )
    return backend


def _n_walkers(n_parameters: int) -> int:
    return max(_LEAST_WALKERS, 2 * n_parameters + _SPARE_WALKERS)


def _has_near_bound(layout: Layout) -> bool:
    """Whether a prior's bound is near the first fit's line."""
    priors, n_priors = layout.linear_priors, len(layout.blocks["line"].priors)
    return bool((priors.clip(priors.offset, _NEAR_BOUND) != priors.offset)[:n_priors].any())


def diagnose_reported(reported: Draws, is_sampled: bool) -> Diagnosis:
    return (
        diagnose(reported, reported.keys() - _LINE_NAMES) if is_sampled else independent(reported)
    )


def run_backend(
    posterior: Posterior,
    modes: list[Mode],
    space: LineSpace,
    given: Priors | None,
    run: RunOptions,
    runner: Runner,
) -> Sample:
    """Return a sample whose draws are the blocks' standardised values, all chains in one axis."""
    layout, plan = posterior.layout, run.plan
    target = Straightened(posterior)
    if isinstance(space, CurveSpace):
        target = Straightened.about(posterior, modes[0], space.is_linear)

    def assess(positions: Array) -> tuple[Draws, Diagnosis]:
        values = layout.values(positions.reshape(-1, layout.size))
        values["line"] = space.widen(values["line"], given, task_generator(run.seed, Stream.EXTRA))
        return values, diagnose_reported(by_chain(layout.report(values), plan), run.backend != "em")

    if run.backend == "em":
        positions = sample_at_mode(target, modes[0], plan, task_generator(run.seed, Stream.CHAINS))
        return Sample(positions, *assess(positions), np.nan, modes[0].n_iter)
    peaks, n_walkers = Peaks.of([target.straighten(mode) for mode in modes]), 1
    jumps = peaks.jumps()
    if run.backend == "gibbs":
        sampler = gibbs_sampler(posterior, jumps, modes[0].position)
    elif run.backend == "hmc":
        sampler = hmc_sampler(posterior, jumps)
    else:
        from ._emcee import emcee_sampler  # Importing emcee takes a while.

        n_walkers = _n_walkers(layout.size)
        sampler = emcee_sampler(target, jumps, n_walkers)
    states = []
    for chain in range(plan.n_chains):
        generator = task_generator(run.seed, Stream.CHAINS, chain)
        own = jumps if posterior.likelihood.curve is None else _set_apart(jumps, generator)
        start = peaks.scatter(target.log_density, own, n_walkers, generator)
        states.append(ChainState(start if n_walkers > 1 else start.ravel(), generator))
    sample = run_chains(sampler, states, plan, lambda kept: assess(target.convert(kept)[0]), runner)
    return sample._replace(positions=target.convert(sample.positions)[0])


def _set_apart(jumps: Jumps, generator: Generator) -> Jumps:
    """Move a whole ensemble's start, so that R-hat shows it if ensembles cannot travel."""
    offsets = jumps.roots @ generator.standard_normal(jumps.centers.shape[1])
    return jumps._replace(centers=jumps.centers + _START_SPREAD * offsets)
