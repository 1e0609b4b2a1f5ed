"""Each column's fit, through the five stages."""

import math
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from .._inputs._options import MAX_STORED_NUMBERS
from .._typing import Draws, Generator
from ..inference._parallel import Runner, Stream, task_generator
from .backends._choice import choose_optimiser, run_sampler
from .backends._telescoping import sample_sizes
from .data._column import Column, count_distinct
from .data._options import Options
from .data._preparation import Data, prepare
from .data._stream import Sketch
from .model._defaults import build_objective, variance_floor
from .model._objective import Objective
from .results._gathering import gather_mode, gather_sample, gather_sizes, gather_trace
from .results._result import ColumnFit
from .starts._modes import Optimum, find_optimum

_PLAUSIBLE_BIC = 10  # Chains over K start from every size that scores this close to the best.
# Rough costs of a column, of each of its values, and of a value in a sweep, whose own cost is that
# of this many values.
_COLUMN_SECONDS, _VALUE_SECONDS, _SWEPT_SECONDS, _SWEEP_VALUES = 2e-3, 3e-8, 1e-8, 500


class Outcome(NamedTuple):
    fit: ColumnFit
    trace: Draws
    sketch: Sketch | None


def fit_columns(columns: list[Column], options: list[Options], runner: Runner) -> list[Outcome]:
    """Fit the columns, whose values are overwritten. Their options differ only in units."""
    n_values, common = max(len(column.values) for column in columns), options[0]
    on_every_row = common.run.backend == "gibbs" or columns[0].errors is not None
    if on_every_row and (n_terms := n_values * common.most_components) > MAX_STORED_NUMBERS:
        raise ValueError(
            f"Distinct values times components is {n_terms:,}, over the memory limit of "
            f'{MAX_STORED_NUMBERS:,} for backend="gibbs" or x_err. Use fewer components, or '
            'backend="metropolis" or "em" without x_err.'
        )
    if len(columns) == 1:
        return [_fit_column(0, columns[0], common, runner)]
    seconds = _COLUMN_SECONDS + _VALUE_SECONDS * n_values
    if common.is_sampled:
        seconds += _SWEPT_SECONDS * math.prod(common.run.plan.shape) * (n_values + _SWEEP_VALUES)
    runner.expect(len(columns))
    tasks = [(index, column, options[index], Runner()) for index, column in enumerate(columns)]
    return runner.map(_fit_column, tasks, seconds, compiled=common.is_sampled)


class _Task(NamedTuple):
    column_index: int
    data: Data
    floor: float
    options: Options
    runner: Runner

    def generators(self, stream: Stream, count: int = 0) -> list[Generator]:
        run = self.options.run
        keys = range(count or run.plan.n_chains)
        return [task_generator(run.seed, self.column_index, stream, key) for key in keys]

    def sized(self, size: int) -> Self:
        specification = self.options.specification.resized(size)
        return self._replace(options=self.options._replace(specification=specification))

    def objective(self) -> Objective:
        return build_objective(self.options.specification, self.data, self.floor)

    def optimise(self, rough: bool = False) -> Optimum:
        (generator,) = self.generators(Stream.SEARCH, 1)
        optimiser = choose_optimiser(self.options, rough)
        given = self.data.scaling.standardise(self.options.specification.start)
        runner = self.runner.silent() if self.options.is_sampled else self.runner  # Sweeps count.
        return find_optimum(self.data, self.objective(), given, optimiser, generator, runner)

    def finish(self, optimum: Optimum, **about_size: Any) -> Outcome:
        data, options = self.data, self.options
        if options.is_sampled:
            generators = partial(self.generators, Stream.CHAINS)
            run = run_sampler(data, optimum, options, generators, self.runner)
            fit = gather_sample(data, optimum, run, options)
        else:
            fit = gather_mode(data, optimum, options)
        trace = gather_trace(data, optimum, options)
        return Outcome(fit._replace(**about_size), trace, data.sketch(optimum.bins))


def _fit_column(index: int, column: Column, options: Options, runner: Runner) -> Outcome:
    data, most = prepare(column), options.most_components
    task = _Task(index, data, variance_floor(options.specification, data.column), options, runner)
    if not options.specification.is_auto:
        return task.finish(task.optimise())

    sizes, scores = range(1, min(most, count_distinct(column.values)) + 1), np.full(most, np.inf)
    optima = [task.sized(size).optimise(rough=True) for size in sizes]
    scores[: len(optima)] = [_bic(data, optimum) for optimum in optima]
    if not options.is_sampled:
        task = task.sized(int(scores.argmin()) + 1)
        optimum = task.optimise()
        scores[scores.argmin()] = _bic(data, optimum)
        return task.finish(optimum, bic_scores=scores)

    plausible = np.argsort(scores)[: np.count_nonzero(scores < scores.min() + _PLAUSIBLE_BIC)]
    starts = [optima[each].climbs[0].components for each in plausible]
    model = task.sized(most).objective().on(data.column.points()).model
    sample = sample_sizes(model, starts, options.run.plan, task.generators(Stream.EXTRA), runner)
    size = int(np.bincount(sample.draws["n_filled"].ravel()).argmax())
    task, failure = task.sized(size), sample.diagnosis.failure
    optimum = optima[size - 1] if size in sizes else task.optimise()
    about_size = {"sizes": gather_sizes(data, sample, most)} | (
        {"failure": failure} if failure else {}
    )
    return task.finish(optimum, **about_size)


def _bic(data: Data, optimum: Optimum) -> float:
    model = optimum.objective.model
    if optimum.is_collapsed and len(model.groups) > 1:
        return math.inf
    deviance = -2 * data.in_user_likelihood(optimum.log_likelihood)
    return deviance + model.size * math.log(data.column.total_weight)
