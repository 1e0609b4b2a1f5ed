"""Choosing a backend."""

from typing import NamedTuple

import numpy as np

from ..._inputs._per_row import require_whole_weights
from ..._typing import Generator
from ...inference._chains import RunOptions, Sample
from ...inference._newton import Mode
from ...inference._priors import COMPILED_FAMILIES, FOREIGN
from ..data._options import ModelOptions
from ..data._rows import Rows
from ..model._laplace import best_normal, has_rivals, holds_at
from ..model._posterior import Posterior
from ..model._straightened import Straightened
from ._running import count_walkers

_LAPLACE_ROWS = 2_000  # From this many rows on, "auto" tries the normal approximation.
MAX_ENSEMBLE_NUMBERS = 10_000_000  # Chains times walkers times parameters; a run holds ten copies.
_GIBBS_PRODUCTS = 20_000  # If rows times columns squared exceeds this, "hmc" is more efficient.
# With fewer rows for each column, the posterior is a funnel, which "hmc" samples poorly.
_HMC_ROWS = 1.75
_LONGEST_SAMPLING_SECONDS = 20  # Where the approximation fails, "auto" samples if that is quicker.
# Of the density, for each draw.
_EVALUATIONS = {"gibbs": 3, "hmc": 3, "metropolis": 18, "emcee": 15}
# Jumps alone are enough if so many are accepted. With fewer, a part of the posterior may go unseen.
_GOOD_ACCEPTANCE = 0.2

NOT_NORMAL = (
    "The posterior is not close to the normal approximation that the fit reports, so its intervals "
    'may be wrong. Sampling so many rows is slow; to do it, set backend="{}".'
)


class Settled(NamedTuple):
    backend: str
    modes: list[Mode]
    caution: str | None = None


def choose_backend(
    run: RunOptions,
    rows: Rows,
    options: ModelOptions,
    samplers: tuple[str, ...],
    size: int,
    posterior: Posterior | None = None,
    may_approximate: bool = True,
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
        is_enough = may_approximate and rows.weight.sum() >= _LAPLACE_ROWS
        if options.priors is None or is_enough:
            return "em"
        is_plain = is_measured if posterior is None else posterior.is_conjugate
        is_plain &= bool((rows.weight == np.round(rows.weight)).all())
        n_rows, n_columns = rows.X.shape
        is_small = n_rows * n_columns**2 <= _GIBBS_PRODUCTS or n_rows < _HMC_ROWS * n_columns
        is_ruled_out = {"gibbs": is_foreign or not (is_plain and is_small), "hmc": is_foreign}
        backend = next(each for each in samplers if not is_ruled_out.get(each))
    if backend == "emcee" and run.plan.n_chains * count_walkers(size) * size > MAX_ENSEMBLE_NUMBERS:
        raise ValueError(
            f'backend="emcee" needs {count_walkers(size):,} walkers for {size:,} parameters, and '
            f"n_chains={run.plan.n_chains:,} such ensembles are over the memory limit of "
            f'{MAX_ENSEMBLE_NUMBERS:,} numbers. Use backend="em", fewer columns or fewer chains.'
        )
    return backend


def check_approximation(
    posterior: Posterior,
    modes: list[Mode],
    on_sample: tuple[Posterior, Mode] | None,
    samplers: tuple[str, ...],
    options: ModelOptions,
    run: RunOptions,
    generator: Generator,
) -> Settled:
    """Keep "em" for an "auto" run if the approximation holds, as it will if it does on a sample."""
    is_split = has_rivals(posterior, modes)
    if not is_split:
        if on_sample and holds_at(Straightened.about(*on_sample), on_sample[1], generator):
            return Settled("em", modes)
        best, holds = best_normal(Straightened.about(posterior, modes[0]), modes, generator)
        modes = [best, *modes[1:]]
        if holds:
            return Settled("em", modes)
    size = posterior.layout.size
    sampler = choose_backend(run, posterior.rows, options, samplers, size, posterior, False)
    n_points = _EVALUATIONS[sampler] * run.plan.n_chains * (run.plan.n_draws + run.plan.n_warmup)
    if n_points * posterior.seconds_per_point() < _LONGEST_SAMPLING_SECONDS:
        return Settled(sampler, modes)
    # Rival modes have a caution of their own.
    return Settled("em", modes, None if is_split else NOT_NORMAL.format(sampler))


def jumps_were_enough(sample: Sample) -> bool:
    return sample.diagnosis.failure is None and sample.acceptance_rate > _GOOD_ACCEPTANCE
