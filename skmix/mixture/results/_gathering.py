"""From a backend's output to what is kept of a column."""

import numpy as np

from ..._numerics._blocks import thinned
from ..._typing import Array, Draws
from ...inference._averaging import Budget
from ...inference._chains import Sample
from ..backends._choice import Run
from ..data._column import SPREAD, VALUE, WEIGHT, Cells
from ..data._grid import UNIFORM_VARIANCE
from ..data._grouping import group_values
from ..data._limits import NO_RANGES, EndPile
from ..data._options import ORDER_KEYS, Options, Specification
from ..data._preparation import ColumnData
from ..data._scaling import by_name, with_fixed
from ..model._layout import NO_OUTLIERS, find_order, to_positions
from ..starts._optimum import Optimum
from ._cautions import about_errors, about_optimum, about_sample
from ._predictor import MixtureDensity
from ._result import ColumnFit, Laplace, Recording, Sampled, Sizes, Tally
from ._thresholds import find_thresholds, median_thresholds

_AVERAGED = Budget(cells=2_000_000, fewest=64, most=4_000)


def _with_fixed(values: Array, specification: Specification) -> Array:
    return with_fixed(values, specification.fixed, specification.allow_outliers)


def _recording(data: ColumnData, optimum: Optimum, options: Options) -> Recording:
    window, outliers = options.specification.window, optimum.objective.outliers
    center, scale = data.scaling
    piles = [
        EndPile(side, center + scale * limit, center + scale * end)
        for side, limit, end in data.piles
    ]
    if outliers is None:
        return Recording(window, piles=piles)
    n_fills = data.fills.total_weight
    fills = np.unique(data.fills.values), n_fills / (n_fills + data.total_weight)
    return Recording(window, outliers.in_user_units(data.scaling), *fills, piles)


def _tally(data: ColumnData) -> Tally:
    points, (center, scale) = data.search.points, data.scaling
    values, widths = center + scale * points[VALUE], None
    if data.column.errors is None:
        widths = scale * np.sqrt(points[SPREAD] / UNIFORM_VARIANCE + data.resolution.step**2)
    return Tally(values, points[WEIGHT].copy(), data.total_weight, widths, bool(data.off_grid))


def _log_likelihood(
    data: ColumnData, optimum: Optimum, values: Array, recording: Recording
) -> float:
    """Return the log-likelihood of the rows as given: on their grid, and with any fill values."""
    position = to_positions(optimum.objective.model, data.scaling.standardise(values))
    total, _ = optimum.objective.exact(data._replace(column=data.off_grid or data.column), position)
    return data.in_user_likelihood(total) + _of_fills(data, values, recording)


def _of_fills(data: ColumnData, values: Array, recording: Recording) -> float:
    fills = data.fills
    if not len(fills.values):
        return 0.0
    logs = MixtureDensity(values[None], recording).log_density(Cells(fills.values, fills.errors))
    return float(logs.sum() if fills.weights is None else logs @ fills.weights)


def _order(optimum: Optimum, options: Options) -> Array:
    return find_order(
        optimum.climbs[0].components, optimum.objective.model.groups, ORDER_KEYS[options.order_by]
    )


def gather_trace(data: ColumnData, optimum: Optimum, options: Options) -> Draws:
    climb = optimum.climbs[0]
    path = data.scaling.in_user_units(climb.path[..., _order(optimum, options)])
    named = by_name(group_values(path, options.grouping), options.specification.allow_outliers)
    named["log_likelihood"] = data.in_user_likelihood(climb.likelihoods)
    return {**named, "log_posterior": data.in_user_likelihood(climb.values)}


def gather_mode(data: ColumnData, optimum: Optimum, options: Options) -> ColumnFit:
    best, order = optimum.climbs[0], np.array(_order(optimum, options))
    model = optimum.objective.model._replace(
        points=NO_RANGES, ranges=NO_RANGES, outlier_logs=NO_OUTLIERS
    )
    values = _with_fixed(
        data.scaling.in_user_units(best.components[:, order]), options.specification
    )
    recording = _recording(data, optimum, options)
    thresholds = find_thresholds(values, options.grouping)
    if data.off_grid:
        likelihood = _log_likelihood(data, optimum, values, recording)
    else:
        likelihood = data.in_user_likelihood(optimum.log_likelihood)
        likelihood += _of_fills(data, values, recording)
    return ColumnFit(
        values,
        thresholds,
        likelihood,
        model.size,
        len(best.path) - 1,
        None if best.converged else "max_iter",
        about_errors(data.column) | about_optimum(optimum, data.total_weight, options),
        recording=recording,
        tally=_tally(data),
        grouping=options.grouping and options.grouping._replace(valleys=thresholds),
        laplace=Laplace(
            model, to_positions(model, best.components), optimum.information, order, data.scaling
        ),
    )


def gather_sample(data: ColumnData, optimum: Optimum, run: Run, options: Options) -> ColumnFit:
    sample, model = run.sample, optimum.objective.model
    draws = _with_fixed(sample.draws["values"], options.specification)
    (rhat, ess, failure) = sample.diagnosis
    flat = draws.reshape(-1, *model.fixed.shape)
    values = flat[0] + (flat - flat[0]).mean(axis=0)
    thresholds, grouping = median_thresholds(flat, options.grouping), options.grouping
    if grouping is not None:  # Its components trade places, so their means describe no density.
        values = data.scaling.in_user_units(optimum.climbs[0].components)
        grouping = grouping._replace(valleys=thresholds)
    recording = _recording(data, optimum, options)
    return ColumnFit(
        values,
        thresholds,
        _log_likelihood(data, optimum, values, recording),
        model.size,
        sample.n_sweeps,
        failure,
        about_errors(data.column) | about_sample(run, model.groups, options),
        recording=recording,
        tally=_tally(data),
        grouping=grouping,
        sampled=Sampled(
            draws, _AVERAGED.count(len(data.column.values)), rhat, ess, sample.acceptance_rate
        ),
    )


def gather_sizes(data: ColumnData, sample: Sample, most: int) -> Sizes:
    draws, name = sample.draws["n_components"], "n_components"
    some = thinned(sample.draws["components"], _AVERAGED.count(len(data.column.values)))
    proba = np.bincount(draws.ravel() - 1, minlength=most) / draws.size
    components = data.scaling.in_user_units(some[..., : draws.max()])
    return Sizes(draws, proba, sample.diagnosis.rhat[name], sample.diagnosis.ess[name], components)
