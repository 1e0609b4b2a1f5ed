"""From a backend's output to what is kept of a column."""

import numpy as np

from ..._numerics._blocks import thinned
from ..._typing import Array, Draws
from ...inference._averaging import Budget
from ...inference._chains import Sample
from ..backends._choice import Run
from ..data._options import ORDER_KEYS, Options, Specification
from ..data._preparation import Data
from ..data._scaling import by_name
from ..model._labels import find_order
from ..model._layout import to_positions
from ..starts._modes import Optimum
from ._cautions import about_errors, about_optimum, about_sample
from ._result import ColumnFit, Laplace, Sampled, Sizes
from ._thresholds import find_thresholds, median_thresholds

_AVERAGED = Budget(cells=2_000_000, fewest=64, most=4_000)


def _with_fixed(values: Array, specification: Specification) -> Array:
    """Restore the fixed values, which a round trip through other units would blur."""
    return np.where(np.isnan(specification.fixed), values, specification.fixed)


def _order(optimum: Optimum, options: Options) -> Array:
    return find_order(
        optimum.climbs[0].components, optimum.objective.model.groups, ORDER_KEYS[options.order_by]
    )


def gather_trace(data: Data, optimum: Optimum, options: Options) -> Draws:
    climb = optimum.climbs[0]
    named = by_name(data.scaling.in_user_units(climb.path[..., _order(optimum, options)]))
    named["log_likelihood"] = data.in_user_likelihood(climb.likelihoods)
    return {**named, "log_posterior": data.in_user_likelihood(climb.values)}


def gather_mode(data: Data, optimum: Optimum, options: Options) -> ColumnFit:
    best, order = optimum.climbs[0], np.array(_order(optimum, options))
    model = optimum.objective.model._replace(points=data.column.points(slice(0)))
    values = _with_fixed(
        data.scaling.in_user_units(best.components[:, order]), options.specification
    )
    return ColumnFit(
        values,
        find_thresholds(values),
        data.in_user_likelihood(optimum.log_likelihood),
        model.size,
        len(best.path) - 1,
        None if best.converged else "max_iter",
        about_errors(data.column) | about_optimum(optimum, data.column.total_weight),
        laplace=Laplace(
            model, to_positions(model, best.components), optimum.information, order, data.scaling
        ),
    )


def gather_sample(data: Data, optimum: Optimum, run: Run, options: Options) -> ColumnFit:
    sample, model = run.sample, optimum.objective.model
    draws = _with_fixed(sample.draws["values"], options.specification)
    (rhat, ess, failure) = sample.diagnosis
    flat = draws.reshape(-1, *model.fixed.shape)
    values = flat[0] + (flat - flat[0]).mean(axis=0)
    likelihood, _ = optimum.objective.exact(
        data.column, to_positions(model, data.scaling.standardise(values))
    )
    return ColumnFit(
        values,
        median_thresholds(flat),
        data.in_user_likelihood(likelihood),
        model.size,
        sample.n_sweeps,
        failure,
        about_errors(data.column) | about_sample(run, model.groups, options),
        sampled=Sampled(
            draws, _AVERAGED.count(len(data.column.values)), rhat, ess, sample.acceptance_rate
        ),
    )


def gather_sizes(data: Data, sample: Sample, most: int) -> Sizes:
    draws, name = sample.draws["n_components"], "n_components"
    some = thinned(sample.draws["components"], _AVERAGED.count(len(data.column.values)))
    proba = np.bincount(draws.ravel() - 1, minlength=most) / draws.size
    components = data.scaling.in_user_units(some[..., : draws.max()])
    return Sizes(draws, proba, sample.diagnosis.rhat[name], sample.diagnosis.ess[name], components)
