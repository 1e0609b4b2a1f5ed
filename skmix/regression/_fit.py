"""One fit, through the five stages."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._inputs._options import check_storage
from .._inputs._priors import Measure
from .._typing import Generator
from ..inference._chains import RunOptions, Sample
from ..inference._newton import Mode
from ..inference._parallel import Runner, Stream, task_generator
from .backends._choice import check_approximation, choose_backend, jumps_were_enough
from .backends._running import run_backend
from .data._options import NUISANCE_NAMES, ModelOptions
from .data._preparation import MANY_ROWS, Data, prepare
from .data._reading import Inputs
from .data._rows import Rows
from .model._curve import CurveSpace
from .model._pilot import Pilot
from .results._cautions import find_cautions
from .results._gathering import Fit, gather_fit
from .results._verdicts import judge_rows
from .starts._modes import climb_from, find_mode, finish_modes, order_modes
from .starts._passable import trust_near
from .starts._refitting import ROUGH_TOL
from .starts._resting import search_with_rest
from .starts._selection import Choice, choose_model

_SEARCH_SEED = 0
_CHECKED_TOL = 1e-3  # A rough mode would pass for a posterior that is off its center.


class Form(NamedTuple):
    """What a fit needs to know about the relation: a line or a curve."""

    is_linear: bool
    centered: bool  # Whether X and y may be shifted.
    n_terms: int
    search: Callable[[Data, ModelOptions, int, Generator], tuple[Data, Pilot]]
    measures: dict[str, Measure]  # Of its parameters' priors.
    parameter_names: list[str] | None = None


class Searched(NamedTuple):
    """The model that a search on a sample chose, and its modes there."""

    data: Data
    pilot: Pilot
    options: ModelOptions
    choice: Choice
    generator: Generator


def refuse_early(rows: Rows, form: Form, options: ModelOptions, run: RunOptions) -> str:
    """Refuse what cannot run, by a rough count of the parameters. Return the likely backend."""
    n_columns = 0 if rows.x_err is None else rows.X.shape[1]
    size = form.n_terms + len(NUISANCE_NAMES) + n_columns * (n_columns + 3) // 2
    check_storage(*run.plan.shape, size)
    return choose_backend(run, rows, options, form.is_linear, size)


def search(
    rows: Rows, form: Form, options: ModelOptions, run: RunOptions, runner: Runner
) -> Searched:
    # The default priors are scaled by the search, so the posterior must not hang on its luck.
    generator = task_generator(_SEARCH_SEED, Stream.SEARCH)
    data = prepare(rows, form.is_linear, form.centered, options, generator)
    data, pilot = search_with_rest(
        lambda data: form.search(data, options, run.n_init, generator), data, form.is_linear
    )
    if pilot.floor:  # A flexible shape would put a spike on the rows at rest.
        is_free = options.varying is None and run.backend != "gibbs"
        options = options._replace(
            varying=is_free or options.varying, shape=options.shape or "normal"
        )
    choice = choose_model(data, pilot, options, _rough(run), generator, runner)
    if choice.passed:
        data = trust_near(data, pilot, choice.passed)
    return Searched(data, pilot, options, choice, generator)


def _rough(run: RunOptions) -> RunOptions:
    return run._replace(tol=max(run.tol, ROUGH_TOL))


def fit_regression(
    inputs: Inputs, form: Form, options: ModelOptions, asked: RunOptions, runner: Runner
) -> Fit:
    # The bar counts restarts for "em" and sweeps for a sampler.
    searcher = (
        runner if refuse_early(inputs.rows, form, options, asked) == "em" else runner.silent()
    )
    rows = inputs.with_lots() if np.count_nonzero(inputs.rows.weight) > MANY_ROWS else inputs.rows
    found = search(rows, form, options, asked, searcher)
    data, pilot, options, choice, generator = found
    posterior, modes, size = choice.posterior, choice.modes, choice.posterior.layout.size
    run = asked._replace(
        backend=choose_backend(asked, data.rows, options, form.is_linear, size, posterior)
    )
    is_sampled, caution = data.sample is not data.rows, None
    if is_sampled:
        posterior = posterior.on(data.rows)
        modes = finish_modes(
            posterior, modes, run if run.backend == "em" else _rough(run), generator, searcher
        )
    elif run.backend == "em":
        modes = climb_from(posterior, [mode.position for mode in modes], run, searcher) or modes
    if isinstance(pilot.space, CurveSpace):
        modes = order_modes(posterior, modes, pilot.space.symmetries, run, searcher)
    if asked.backend == "auto" and run.backend == "em" and options.priors is not None:
        on_sample, first = None, choice.modes[0].position
        if is_sampled:
            rough = choice.posterior
            on_sample = rough, find_mode(rough, first, run.max_iter, _CHECKED_TOL)
        backend, modes, caution = check_approximation(
            posterior, modes, on_sample, pilot.space, options, asked, generator
        )
        run = run._replace(backend=backend)
    is_trial = asked.backend == "auto" and run.backend == "metropolis"
    sample = run_backend(posterior, modes, pilot.space, options.priors, run, runner, is_trial)
    if is_trial and not jumps_were_enough(sample):
        run = run._replace(backend="emcee")
        run = run._replace(backend=choose_backend(run, data.rows, options, False, size))
        sample = run_backend(posterior, modes, pilot.space, options.priors, run, runner)
    judged = posterior.rows if data.is_as_given else inputs.rows
    judge = partial(judge_rows, inputs=inputs, judged=judged, fitted=posterior.rows)
    fit = gather_fit(inputs, data, posterior, modes[0], sample, run, judge)
    return with_cautions(fit, found, form, modes, sample, caution)


def with_cautions(
    fit: Fit, found: Searched, form: Form, modes: list[Mode], sample: Sample, caution: str | None
) -> Fit:
    cautions = find_cautions(
        found.data,
        found.pilot,
        found.choice._replace(modes=modes),
        None if fit.backend == "em" else sample.positions,
        fit.result.predictor,
        form.parameter_names,
        found.options.has_curve_priors,
    )
    cautions += [caution] if caution else []
    return fit._replace(
        result=fit.result._replace(cautions=cautions, parameter_names=form.parameter_names)
    )
