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
from .checks._bends import find_bend
from .checks._errors import excess_scatter
from .checks._finished import Check, Finished
from .checks._list import CHECKS
from .checks._relation import missing_term
from .data._chunked import ChunkedRows
from .data._options import NUISANCE_NAMES, ModelOptions
from .data._preparation import MANY_ROWS, Data, prepare
from .data._reading import Inputs
from .data._rows import Rows
from .misfit._choice import describe_approximation, fit_if_better
from .misfit._fit import Passes, finish_approximation
from .model._pilot import Pilot
from .model._posterior import Posterior
from .results._gathering import Fit, gather_fit
from .results._predictor import Predictor
from .results._series import Neighbours, review_series, shared_at, widened
from .results._training import Flagging, flag_part, flag_rows
from .selection._search import Choice, choose_model
from .starts._modes import ROUGH_TOL, climb_from, find_mode, finish_modes, order_modes

_SEARCH_SEED = 0
_CHECKED_TOL = 1e-3  # A rough mode would pass for a posterior that is off its center.
_SCATTER_ADDED = "The rows scatter more than y_err allows, so a scatter is fitted beside it."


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
    is_convenience: bool = False  # Whether nobody takes it for exact, so that a bend is only noted.
    may_approximate: bool = True


class Searched(NamedTuple):
    """The model that a search on a sample chose, and what follows from there."""

    inputs: Inputs
    rows: Rows  # In the user's units: all of them, or those that stand for rows in chunks.
    form: Form
    options: ModelOptions
    asked: RunOptions
    data: Data
    pilot: Pilot
    choice: Choice
    generator: Generator
    has_added_scatter: bool = False

    def at_mode(self) -> Finished:
        """Return the fit to the sample at its best mode, as the checks see it."""
        posterior, (mode, *_), _ = self.choice
        point, n_rows = posterior.layout.values(mode.position[None]), len(self.data.rows.y)
        predictor = Predictor(
            posterior.likelihood, self.data.standardiser, point, [], point, True, n_rows
        )
        return self._checked(self.choice, None, predictor, None)

    def _checked(
        self,
        choice: Choice,
        positions: Array | None,
        predictor: Predictor,
        neighbours: Neighbours | None,
    ) -> Finished:
        given = self.data, self.pilot, self.options, choice, positions, predictor
        finished = Finished.of(*given, self.form.missing_term, neighbours)
        return finished._replace(bend=find_bend(finished))

    def approximate(self, passes: Passes, first: Finished | None = None) -> Fit | None:
        """Return least squares on the good rows, if the mixture's noise does not suit the rows."""
        if not (self.options.may_approximate and self.form.may_approximate):
            return None
        first = first or self.at_mode()
        if first.neighbours is None and first.bend:  # A series may only drift.
            _, totals = passes.judge(partial(flag_part, first.predictor))
            first = first._replace(neighbours=totals.neighbours)
        if (loop := fit_if_better(first, self.rows)) is None:
            return None
        fit = finish_approximation(loop, first, self.inputs, passes, self.asked)
        return self._with_remarks(fit, [describe_approximation(loop, first)])

    def _with_remarks(self, fit: Fit, remarks: list[str]) -> Fit:
        """Report signs that the relation is not exact. Only for a formula are they warnings."""
        result = fit.result._replace(parameter_names=self.form.parameter_names)
        if self.form.is_convenience:
            return fit._replace(result=result._replace(notes=(*remarks, *result.notes)))
        return fit._replace(result=result._replace(cautions=[*result.cautions, *remarks]))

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
        passes: Passes,
        runner: Runner,
    ) -> Fit:
        modes, run = settled.modes, self.asked._replace(backend=settled.backend)
        is_trial = self.asked.backend == "auto" and run.backend == "metropolis"
        sample = run_backend(posterior, modes, self.options.priors, run, runner, is_trial)
        if is_trial and not jumps_were_enough(sample):
            run = run._replace(backend=self.choose_backend(posterior, "emcee"))
            sample = run_backend(posterior, modes, self.options.priors, run, runner)
        fit = gather_fit(self.inputs, self.data, posterior, modes[0], sample, run, judge)
        finished = self._finished(fit, modes, sample)
        # A sampler can leave the mode for a fit that follows the quiet rows.
        if run.backend != "em" and (approximation := self.approximate(passes, finished)):
            return approximation
        shared = partial(shared_at, posterior, self.data.standardiser, modes[0], passes.total)
        wanted = "ignore" if self.pilot.is_exact else self.options.serial_correlation
        matrix, notes, cautions = review_series(wanted, fit.neighbours, shared)
        if matrix is not None:
            sample = widened(posterior, modes[0], sample, matrix)
            fit = gather_fit(self.inputs, self.data, posterior, modes[0], sample, run, judge)
            finished = self._finished(fit, modes, sample)
        cautions += [settled.caution] if settled.caution else []
        notes += [_SCATTER_ADDED] if self.has_added_scatter else []
        found = [caution for check in self.form.checks for caution in check(finished)]
        result = fit.result._replace(cautions=found + cautions, notes=tuple(notes))
        return self._with_remarks(fit._replace(result=result), list(missing_term(finished)))

    def _finished(self, fit: Fit, modes: list[Mode], sample: Sample) -> Finished:
        positions = None if fit.backend == "em" else sample.positions
        choice, predictor = self.choice._replace(modes=modes), fit.result.predictor
        return self._checked(choice, positions, predictor, fit.neighbours)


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
    found = Searched(inputs, rows, form, options, run, data, pilot, choice, generator)
    if options.with_scatter and any(excess_scatter(found.at_mode())):
        found = search(inputs, rows, form, options.with_scatter, run, runner)
        return found._replace(has_added_scatter=True)
    return found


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
    passes = Passes(lambda work: work(inputs.rows), lambda judge: judge(inputs))
    if fit := found.approximate(passes):
        return fit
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
    judge = partial(flag_rows, inputs=inputs, judged=judged, fitted=posterior.rows)
    return found.finish(posterior, settled, judge, passes, runner)
