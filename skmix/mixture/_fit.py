"""Each column's fit, through the five stages."""

import math
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from .._inputs._options import MAX_STORED_NUMBERS
from .._typing import Draws, Generator
from ..inference._cost import evaluation_seconds
from ..inference._parallel import Runner, Stream, task_generator
from .backends._choice import choose_optimiser, run_sampler
from .backends._telescoping import sample_sizes
from .data._column import count_distinct
from .data._fills import find_fills
from .data._options import Options
from .data._piles import with_piles_as_limits
from .data._preparation import ColumnData, Points, Readings, prepare
from .data._stream import Sketch
from .model._defaults import build_objective
from .model._objective import Objective
from .results._cautions import about_recording
from .results._gathering import gather_mode, gather_sample, gather_sizes, gather_trace
from .results._remedies import Finding, about_moved_thresholds, about_one_peak, find_remedy
from .results._result import ColumnFit
from .starts._climbs import Optimiser
from .starts._modes import Search, search, with_outliers
from .starts._neighbours import better_neighbours
from .starts._optimum import Optimum, find_optimum
from .starts._sizes import PLAUSIBLE_BIC, bic, score_sizes

_MOST_BUILT_UP = 12  # Components: the cost of building up grows as their square.
_COLUMN_SECONDS = 5e-3  # The rough overhead of a column.


class Outcome(NamedTuple):
    fit: ColumnFit
    trace: Draws
    sketch: Sketch | None


def fit_columns(columns: list[Readings], options: list[Options], runner: Runner) -> list[Outcome]:
    """Fit the columns, whose values are overwritten. Their options differ in units and window."""
    n_values, common = max(len(column.measured.values) for column in columns), options[0]
    on_every_row = common.run.backend == "gibbs" or columns[0].measured.errors is not None
    if on_every_row and (n_terms := n_values * common.most_components) > MAX_STORED_NUMBERS:
        raise ValueError(
            f"Distinct values times components is {n_terms:,}, over the memory limit of "
            f'{MAX_STORED_NUMBERS:,} for backend="gibbs" or x_err. Use fewer components, or '
            'backend="metropolis" or "em" without x_err.'
        )
    if len(columns) == 1:
        return [_fit_column(0, columns[0], common, runner)]
    n_sweeps = math.prod(common.run.plan.shape) if common.is_sampled else 1
    seconds = _COLUMN_SECONDS + n_sweeps * evaluation_seconds(n_values, common.most_components)
    runner.expect(len(columns))
    tasks = [(index, column, options[index], Runner()) for index, column in enumerate(columns)]
    return runner.map(_fit_column, tasks, seconds, compiled=common.is_sampled)


class _Task(NamedTuple):
    column_index: int
    data: ColumnData
    options: Options
    runner: Runner
    searches: dict[int, Search]  # Those made so far, by size.

    def generators(self, stream: Stream, count: int = 0) -> list[Generator]:
        run = self.options.run
        keys = range(count or run.plan.n_chains)
        return [task_generator(run.seed, self.column_index, stream, key) for key in keys]

    def sized(self, size: int) -> Self:
        specification = self.options.specification.resized(size)
        return self._replace(options=self.options._replace(specification=specification))

    def objective(self) -> Objective:
        return build_objective(self.options.specification, self.data)

    def search(self, optimiser: Optimiser) -> Search:
        specification = self.options.specification
        size, smaller = specification.fixed.shape[1], None
        if size in self.searches:
            return self.searches[size]
        if _builds_on_smaller(self.options) and size > 1:
            smaller = self.sized(size - 1).search(optimiser).climbs[0].components
        (generator,) = self.generators(Stream.SEARCH, 1)
        given = self.data.scaling.standardise(specification.start)
        runner = self.runner.silent() if self.options.is_sampled else self.runner  # Sweeps count.
        self.searches[size] = search(
            self.data, self.objective(), given, smaller, optimiser, generator, runner
        )
        return self.searches[size]

    def optimise(self, rough: bool = False) -> Optimum:
        optimiser = choose_optimiser(self.options, rough)
        return find_optimum(self.data, self.search(optimiser), optimiser)

    def finish(self, optimum: Optimum, **about_size: Any) -> Outcome:
        sketch = self.data.sketch(optimum.rows)
        task, optimum, fit, about_thresholds = self.mended(optimum)
        data, options = task.data, task.options
        if options.is_sampled:
            generators = partial(self.generators, Stream.CHAINS)
            run = run_sampler(data, optimum, options, generators, self.runner)
            fit = gather_sample(data, optimum, run, options)
        # Whoever fixes a value knows that the groups are there.
        if not about_thresholds and not options.specification.has_fixed:
            about_thresholds = about_one_peak(fit)
        cautions = fit.cautions | about_recording(fit, bool(data.limits))
        trace = gather_trace(data, optimum, options)
        return Outcome(
            fit._replace(cautions=cautions | about_thresholds, **about_size), trace, sketch
        )

    def mended(self, optimum: Optimum) -> tuple["_Task", Optimum, ColumnFit, dict[str, str]]:
        """Move to more general models, for as long as one is better and has other thresholds.

        Return the last, its optimum, its fit there, and a caution if its thresholds are in doubt.
        """
        data, options = self.data, self.options
        fit = gather_mode(data, optimum, options)
        if options.grouping or not len(fit.thresholds):
            return self, optimum, fit, {}
        (generator,) = self.generators(Stream.REPORT, 1)
        optimiser = choose_optimiser(options, rough=True)
        better = better_neighbours(data, optimum, options.specification, optimiser, generator)
        if remedy := find_remedy(fit, better, data.scaling, options):
            task = self.changed(remedy)
            return task.mended(task.optimise())
        return self, optimum, fit, about_moved_thresholds(fit, better, data.scaling, options)

    def needs_each_component(self) -> bool:
        """Whether the BIC is lower than with one component fewer."""
        size = self.options.most_components
        own, fewer = (self.sized(each).optimise(rough=True) for each in (size, size - 1))
        return bic(self.data, own) < bic(self.data, fewer)

    def changed(self, finding: Finding) -> "_Task":
        """Return the task of the finding's model, whose search has ended at its components."""
        _, specification, piles, components, *_ = finding.neighbour
        data, options = self.data, self.options
        options = options._replace(specification=specification, grouping=finding.grouping)
        if piles:
            data = with_piles_as_limits(data, piles).compressed()
            if options.run.backend == "gibbs":  # Its steps need measured values.
                options = options._replace(run=options.run._replace(backend="metropolis"))
        task = self._replace(data=data, options=options, searches={})
        optimiser = choose_optimiser(options, rough=True)
        objective = task.objective().on(data.search)
        found = Search(objective, [optimiser.by_em(objective, components, 0, 0.0)])
        task.searches[components.shape[1]] = with_outliers(data, found, optimiser)
        return task


def _builds_on_smaller(options: Options) -> bool:
    """Whether to start from the fit of one component fewer too.

    With flat priors many restarts end in a collapse, and too few are left to find the maximum.
    """
    specification = options.specification
    is_free = bool(np.isnan([specification.fixed, specification.start]).all())
    is_affordable = specification.fixed.shape[1] <= _MOST_BUILT_UP
    return specification.preset == "flat" and is_free and is_affordable and options.run.n_init > 1


def _first_task(index: int, readings: Readings, options: Options, runner: Runner) -> _Task:
    """Allow outliers if far values lie alone, unless those are one of the groups asked for.

    Zeros do not count, as they are more often true than not.
    """
    specification = options.specification
    may_add = specification.may_add_outliers and specification.preset is None
    if may_add and find_fills(readings.measured, specification.known_means).lone.any():
        changed = options._replace(specification=specification.with_outliers())
        task = _Task(index, prepare(readings.copy(), changed.specification), changed, runner, {})
        is_open = specification.can_grow and options.most_components > 1
        if not is_open or task._replace(searches={}, runner=Runner()).needs_each_component():
            return task
    return _Task(index, prepare(readings, specification), options, runner, {})


def _fit_column(index: int, readings: Readings, options: Options, runner: Runner) -> Outcome:
    task = _first_task(index, readings, options, runner)
    data, most = task.data, options.most_components
    if not options.specification.is_auto:
        return task.finish(task.optimise())

    sizes = range(1, min(most, count_distinct(data.column.values)) + 1)
    optima = [task.sized(size).optimise(rough=True) for size in sizes]
    scores, largest = score_sizes(data, optima, most)
    if not options.is_sampled:
        task = task.sized(int(scores.argmin()) + 1)
        optimum = task.optimise()
        scores[scores.argmin()] = bic(data, optimum)
        return task.finish(optimum, bic_scores=scores)

    plausible = np.argsort(scores)[: np.count_nonzero(scores < scores.min() + PLAUSIBLE_BIC)]
    starts = [optima[each].climbs[0].components for each in plausible if each < largest]
    outliers = optima[scores.argmin()].objective.outliers
    model = task.sized(largest).objective().on(Points(data.column.points()), outliers).model
    sample = sample_sizes(model, starts, options.run.plan, task.generators(Stream.EXTRA), runner)
    size = int(np.bincount(sample.draws["n_filled"].ravel()).argmax())
    task, failure = task.sized(size), sample.diagnosis.failure
    optimum = optima[size - 1] if size in sizes else task.optimise()
    about_size = {"sizes": gather_sizes(data, sample, most)} | (
        {"failure": failure} if failure else {}
    )
    return task.finish(optimum, **about_size)
