"""Each column's fit, through the five stages."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._inputs._options import MAX_STORED_NUMBERS
from .._typing import Draws, Generator
from ..inference._parallel import Runner, Stream, task_generator
from .backends._choice import choose_optimiser, run_sampler
from .backends._telescoping import sample_sizes
from .data._column import Column, count_distinct
from .data._options import Options, Specification
from .data._preparation import Data, prepare
from .data._stream import Sketch
from .model._defaults import build_objective, variance_floor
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
    seconds += (
        common.is_sampled
        * _SWEPT_SECONDS
        * math.prod(common.run.plan.shape)
        * (n_values + _SWEEP_VALUES)
    )
    runner.expect(len(columns))
    tasks = [(index, column, options[index], Runner()) for index, column in enumerate(columns)]
    return runner.map(_fit_column, tasks, seconds, compiled=common.is_sampled)


def _fit_column(index: int, column: Column, options: Options, runner: Runner) -> Outcome:
    data, run, specification = prepare(column), options.run, options.specification
    floor = variance_floor(specification, data.column)

    def generators(stream: Stream, count: int = run.plan.n_chains) -> list[Generator]:
        return [task_generator(run.seed, index, stream, each) for each in range(count)]

    def sized(size: int) -> Specification:
        return specification.resized(size) if specification.is_auto else specification

    def optimise(size: int, rough: bool = False) -> Optimum:
        objective, given = (
            build_objective(sized(size), data, floor),
            data.scaling.standardise(sized(size).start),
        )
        bar = runner.silent() if options.is_sampled else runner  # It counts a sampler's sweeps.
        (generator,) = generators(Stream.SEARCH, 1)
        return find_optimum(
            data, objective, given, choose_optimiser(options, rough), generator, bar
        )

    size, scores, sizes, failure, optima = options.most_components, None, None, None, []
    if specification.is_auto:
        optima = [
            optimise(each + 1, rough=True)
            for each in range(min(size, count_distinct(column.values)))
        ]
        scores = np.pad(
            [_bic(data, each) for each in optima], (0, size - len(optima)), constant_values=np.inf
        )
        size = int(scores.argmin()) + 1
    if scores is not None and options.is_sampled:
        plausible = np.argsort(scores)[: np.count_nonzero(scores < scores.min() + _PLAUSIBLE_BIC)]
        starts = [optima[each].climbs[0].components for each in plausible]
        model = build_objective(sized(len(scores)), data, floor).on(data.column.points()).model
        sample = sample_sizes(model, starts, run.plan, generators(Stream.EXTRA), runner)
        sizes, failure = gather_sizes(data, sample, len(scores)), sample.diagnosis.failure
        size, scores = int(np.bincount(sample.draws["n_filled"].ravel()).argmax()), None

    options = options._replace(specification=sized(size))
    optimum = optima[size - 1] if options.is_sampled and size <= len(optima) else optimise(size)
    if scores is not None:
        scores[size - 1] = _bic(data, optimum)
    if options.is_sampled:
        given = data.scaling.standardise(options.specification.start)
        drawn = run_sampler(
            data, optimum, given, options, partial(generators, Stream.CHAINS), runner
        )
        fit = gather_sample(data, optimum, drawn, options)
    else:
        fit = gather_mode(data, optimum, options)
    fit = fit._replace(bic_scores=scores, sizes=sizes, failure=failure or fit.failure)
    return Outcome(fit, gather_trace(data, optimum, options), data.sketch(optimum.bins))


def _bic(data: Data, optimum: Optimum) -> float:
    model = optimum.objective.model
    if optimum.is_collapsed and len(model.groups) > 1:
        return math.inf
    return model.size * math.log(data.column.total_weight) - 2 * data.in_user_likelihood(
        optimum.log_likelihood
    )
