"""Setting up the backend that was asked for, and running a sampler from the modes."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._numerics._blocks import thinned
from ..._typing import Array, Draws, Generator
from ...inference._chains import ChainState, Sample, Sampler, advance_compiled, run_chains
from ...inference._cost import evaluation_seconds
from ...inference._diagnostics import Diagnosis, diagnose
from ...inference._laplace import NormalModes
from ...inference._parallel import Runner
from ...inference.moves._jump import MOST_FITTED_DRAWS, Jumps, refit_jumps
from ..data._grouping import group_values
from ..data._options import ORDER_KEYS, Options
from ..data._preparation import EXACT_EFFORT, MANY_ROWS, ColumnData
from ..data._scaling import MEAN, PROPORTION, ColumnScaling, by_name
from ..model._layout import MixtureModel, order_components, to_components, to_positions
from ..model._objective import Objective
from ..starts._climbs import ROUGH_TOL, Optimiser
from ..starts._guesses import constrain
from ..starts._optimum import Optimum
from ..starts._sampler_modes import sampler_modes, with_crossings
from ._em import climb_by_em
from ._gibbs import gibbs_sweeps
from ._lbfgs import climb_by_gradient
from ._metropolis import adaptive_sweeps, random_walk_sweeps

# Modes are kept down to this log-density under the best. An optimiser needs only those that could
# outweigh it, but a sampler must know every mode to jump to.
_OPTIMISER_MARGIN = 2.0
_SAMPLER_MARGIN = 12.0
_SAMPLER_RESTARTS = 10  # For the same reason, a sampler gets this many restarts at least.
_POINTS_PER_RANGE = 20  # A censored range costs as much time as this many points.
# The bins' log-likelihood is checked at the last draws of a few chains. Its error may vary this
# much between them, and be this large.
_CHECKED_CHAINS = 8
_ERROR_RANGE = 0.1
_LARGEST_ERROR = 0.5


class Run(NamedTuple):
    sample: Sample  # Its one entry of draws, "values", is (chain, draw, 3, K) in the user's units.
    mode_weights: Array
    is_faithful: bool  # Whether the points that it ran on reproduce the likelihood.


def choose_optimiser(options: Options, rough: bool) -> Optimiser:
    run = options.run
    by_em = run.backend != "lbfgs" and options.specification.is_conjugate
    climb = climb_by_em if by_em else climb_by_gradient
    tol = max(run.tol, ROUGH_TOL) if rough or options.is_sampled else run.tol
    optimiser = Optimiser(
        climb, climb_by_em, climb_by_gradient, run.n_init, run.max_iter, tol, _OPTIMISER_MARGIN
    )
    if options.is_sampled:
        return optimiser._replace(n_init=max(run.n_init, _SAMPLER_RESTARTS), margin=_SAMPLER_MARGIN)
    return optimiser


def run_sampler(
    data: ColumnData,
    optimum: Optimum,
    options: Options,
    generators: Callable[[], list[Generator]],
    runner: Runner,
) -> Run:
    """Sample on bins, and again on finer ones if they prove too coarse. "gibbs" needs every row."""
    objective, fits = optimum.objective, [climb.components for climb in optimum.climbs]
    model = objective.model._replace(offset=objective.model.floor)
    density, start = Objective(model, objective.priors, objective.outliers, True), None
    peaks = sampler_modes(density, fits)
    given = data.scaling.standardise(options.specification.start)
    if not np.isnan(given).all():
        start = constrain(model, np.where(np.isnan(given), fits[0], given))
        if not np.isfinite(density.parts(to_positions(model, start)).value):
            raise ValueError(
                "means_init or stds_init lies where the priors are zero. Move it inside them."
            )
    # Sampling on every one of very many rows would take hours.
    efforts = range(EXACT_EFFORT + (len(data.column.values) < MANY_ROWS))
    for effort in [EXACT_EFFORT] if options.run.backend == "gibbs" else efforts:
        rows = density.final_rows(data, fits[:2], effort)
        density = density.on(rows)
        sample = _run_chains(density, peaks, start, data.scaling, options, generators(), runner)
        if (
            is_faithful := rows.is_exact
            or bool(sample.diagnosis.failure)
            or _bins_hold(data, density, sample)
        ):
            break
    positions = _sorted_positions(model, sample.positions) if len(peaks.values) > 1 else None
    return Run(sample, peaks.weights(positions), is_faithful)


def _run_chains(
    density: Objective,
    peaks: NormalModes,
    start: Array | None,
    scaling: ColumnScaling,
    options: Options,
    generators: list[Generator],
    runner: Runner,
) -> Sample:
    model, jumps = density.model, with_crossings(density, peaks).jumps()
    n_points = model.points.shape[1] + _POINTS_PER_RANGE * model.ranges.shape[1]
    seconds = evaluation_seconds(n_points, model.fixed.size)
    if options.step_size is not None:
        steps = np.full(model.size, options.step_size)
        steps[model.mean_slots] /= scaling.scale
        sampler = Sampler(
            partial(advance_compiled, random_walk_sweeps, model), steps, None, seconds, max_sweeps=0
        )
    else:
        sweeps = gibbs_sweeps if options.run.backend == "gibbs" else adaptive_sweeps
        advance = partial(advance_compiled, sweeps, model)
        sampler = Sampler(advance, jumps, partial(_refit, model, jumps), seconds)

    def assess(states: Array) -> tuple[Draws, Diagnosis]:
        components = states.reshape(*options.run.plan.shape, *model.fixed.shape)
        values = scaling.in_user_units(
            order_components(components, model.groups, ORDER_KEYS[options.order_by])
        )
        named = by_name(group_values(values, options.grouping), model.has_outliers)
        if model.has_outliers:
            named["outlier_fraction"] = 1 - values[..., PROPORTION, :].sum(axis=-1)
        return {"values": values}, diagnose(named)

    states = []
    for generator in generators:
        first = start
        if first is None:
            first = to_components(model, peaks.scatter(density.values, jumps, 1, generator))
        states.append(ChainState(first.ravel(), generator))
    return run_chains(sampler, states, options.run.plan, assess, runner)


def _sorted_positions(model: MixtureModel, states: Array) -> Array:
    components = thinned(states.reshape(-1, *model.fixed.shape), MOST_FITTED_DRAWS)
    return to_positions(model, order_components(components, model.groups, MEAN))


def _refit(model: MixtureModel, jumps: Jumps, states: Array, detailed: bool) -> Jumps:
    return refit_jumps(jumps, _sorted_positions(model, states), detailed)


def _bins_hold(data: ColumnData, density: Objective, sample: Sample) -> bool:
    last = sample.positions[:_CHECKED_CHAINS, -1].reshape(-1, *density.model.fixed.shape)
    errors = []
    for position in to_positions(density.model, last):
        exact, _ = density.exact(data, position)
        errors.append(exact - density.parts(position).likelihood)
    return bool(np.ptp(errors) < _ERROR_RANGE and np.abs(errors).max() < _LARGEST_ERROR)
