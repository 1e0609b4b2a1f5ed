"""One fit, through the stages."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._inputs._options import check_storage
from .._inputs._priors import Measure
from .._typing import Array, Generator
from ..inference._chains import RunOptions, Sample
from ..inference._newton import Mode
from ..inference._parallel import Runner, Stream, task_generator
from .backends._choice import Settled, check_approximation, choose_backend, jumps_were_enough
from .backends._running import run_backend
from .checks._finished import Check, Finished
from .checks._list import CHECKS
from .data._chunked import ChunkedRows
from .data._options import NUISANCE_NAMES, ModelOptions
from .data._preparation import MANY_ROWS, Data, prepare
from .data._reading import Inputs
from .data._rows import Rows
from .model._pilot import Pilot
from .model._posterior import Posterior
from .results._gathering import Fit, gather_fit
from .results._predictor import Predictor
from .results._series import review_series
from .results._training import Flagging, judge_rows
from .results._widening import InOrder, shared_at, widened
from .selection._search import Choice, choose_model
from .starts._modes import ROUGH_TOL, climb_from, find_mode, finish_modes, order_modes

_SEARCH_SEED = 0
_CHECKED_TOL = 1e-3  # A rough mode would pass for a posterior that is off its center.


class Form(NamedTuple):
    """What a kind of relation brings to a fit."""

    search: Callable[[Data, ModelOptions, int, Generator], tuple[Data, Pilot]]  # For a first fit.
    n_terms: int
    measures: dict[str, Measure]  # Of its parameters' priors.
    samplers: tuple[str, ...]  # In the order that "auto" prefers.
    missing_term: str  # What to do about one.
    centered: bool = True  # Whether X and y may be shifted.
    keep_x: bool = False  # Whether X stays in the user's units.
    checks: tuple[Check, ...] = CHECKS
    parameter_names: list[str] | None = None
    complete_survey: Callable[[Rows, ChunkedRows], Rows] | None = None  # Adds rows that it needs.


class Searched(NamedTuple):
    """The model that a search on a sample chose, and what follows from there."""

    inputs: Inputs
    form: Form
    options: ModelOptions
    asked: RunOptions
    data: Data
    pilot: Pilot
    choice: Choice
    generator: Generator

    def choose_backend(self, posterior: Posterior, backend: str) -> str:
        run, size = self.asked._replace(backend=backend), posterior.layout.size
        return choose_backend(
            run, posterior.rows, self.options, self.form.samplers, size, posterior
        )

    def settle(
        self,
        backend: str,
        whole: Posterior,
        modes: list[Mode],
        on_sample: tuple[Posterior, Mode] | None,
    ) -> Settled:
        """Let "auto" keep the normal approximation only if it holds."""
        if self.asked.backend != "auto" or backend != "em" or self.options.priors is None:
            return Settled(backend, modes)
        return check_approximation(
            whole, modes, on_sample, self.form.samplers, self.options, self.asked, self.generator
        )

    def finish(
        self,
        posterior: Posterior,
        settled: Settled,
        judge: Callable[[Predictor], Flagging],
        in_order: InOrder,
        runner: Runner,
    ) -> Fit:
        modes, run = settled.modes, self.asked._replace(backend=settled.backend)
        is_trial = self.asked.backend == "auto" and run.backend == "metropolis"
        sample = run_backend(posterior, modes, self.options.priors, run, runner, is_trial)
        if is_trial and not jumps_were_enough(sample):
            run = run._replace(backend=self.choose_backend(posterior, "emcee"))
            sample = run_backend(posterior, modes, self.options.priors, run, runner)
        fit = self.conclude(posterior, modes, sample, run, judge)
        shared = partial(shared_at, posterior, modes[0], in_order)
        wanted = "ignore" if self.pilot.is_exact else self.options.serial_correlation
        matrix, caution = review_series(wanted, fit.neighbours, shared)
        if matrix is not None:
            sample = widened(posterior, modes[0], sample, matrix)
            fit = self.conclude(posterior, modes, sample, run, judge)
        fit.result.cautions.extend(each for each in (settled.caution, caution) if each)
        return fit

    def conclude(
        self,
        posterior: Posterior,
        modes: list[Mode],
        sample: Sample,
        run: RunOptions,
        judge: Callable[[Predictor], Flagging],
    ) -> Fit:
        fit = gather_fit(self.inputs, self.data, posterior, modes[0], sample, run, judge)
        cautions, names = self._check(fit, modes, sample), self.form.parameter_names
        return fit._replace(result=fit.result._replace(cautions=cautions, parameter_names=names))

    def _check(self, fit: Fit, modes: list[Mode], sample: Sample) -> list[str]:
        positions = None if fit.backend == "em" else sample.positions
        choice, predictor = self.choice._replace(modes=modes), fit.result.predictor
        finished = Finished.of(
            self.data,
            self.pilot,
            self.options,
            choice,
            positions,
            predictor,
            self.form.missing_term,
            fit.neighbours,
        )
        return [caution for check in self.form.checks for caution in check(finished)]


def refuse_early(rows: Rows, form: Form, options: ModelOptions, run: RunOptions) -> str:
    """Refuse what cannot run, by a rough count of the parameters. Return the likely backend."""
    n_columns = 0 if rows.x_err is None else rows.X.shape[1]
    size = form.n_terms + len(NUISANCE_NAMES) + n_columns * (n_columns + 3) // 2
    check_storage(*run.plan.shape, size)
    return choose_backend(run, rows, options, form.samplers, size)


def search(
    inputs: Inputs, rows: Rows, form: Form, options: ModelOptions, run: RunOptions, runner: Runner
) -> Searched:
    # The default priors are scaled by the search, so the posterior must not hang on its luck.
    generator = task_generator(_SEARCH_SEED, Stream.SEARCH)
    data = prepare(rows, form.keep_x, form.centered, options)
    data, pilot = form.search(data, options, run.n_init, generator)
    choice = choose_model(data, pilot, options, _rough(run), runner)
    return Searched(inputs, form, options, run, data, pilot, choice, generator)


def _rough(run: RunOptions) -> RunOptions:
    return run._replace(tol=max(run.tol, ROUGH_TOL))


def fit_regression(
    inputs: Inputs, form: Form, options: ModelOptions, run: RunOptions, runner: Runner
) -> Fit:
    # The bar counts restarts for "em" and sweeps for a sampler.
    searcher = runner if refuse_early(inputs.rows, form, options, run) == "em" else runner.silent()
    is_many = np.count_nonzero(inputs.rows.weight) > MANY_ROWS
    rows = inputs.with_priorities() if is_many else inputs.rows
    found = search(inputs, rows, form, options, run, searcher)
    data, (sample, modes, _), on_sample = found.data, found.choice, None
    posterior = sample if data.sample is data.rows else sample.on(data.rows)
    backend = found.choose_backend(posterior, run.backend)
    if posterior is not sample:
        if backend == "em" and run.backend == "auto":
            on_sample = sample, find_mode(sample, modes[0].position, run.max_iter, _CHECKED_TOL)
        climb = run if backend == "em" else _rough(run)
        modes = finish_modes(posterior, modes, climb, searcher)
    elif backend == "em":
        modes = climb_from(posterior, [mode.position for mode in modes], run, searcher) or modes
    settled = found.settle(
        backend, posterior, order_modes(posterior, modes, run, searcher), on_sample
    )
    judged = posterior.rows if data.is_as_given else inputs.rows
    judge = partial(judge_rows, inputs=inputs, judged=judged, fitted=posterior.rows)

    def in_order(work: Callable[[Rows], Array]) -> Array:
        return work(data.standardiser.apply(inputs.rows))

    return found.finish(posterior, settled, judge, in_order, runner)
