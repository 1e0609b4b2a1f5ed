"""One column's fit, from sorted values to plain data in the user's units."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array, Draws
from ..inference._chains import ChainPlan, Sample
from ..inference._diagnostics import Diagnosis, diagnose
from ..inference._jumps import mode_weights
from ..inference._newton import covariance_root
from ..inference._parallel import Runner, task_generator
from ..inference._robust import spread_indices
from ._cautions import (
    COMPRESSION_TOO_COARSE,
    about_components,
    about_errors,
    about_labels,
    about_modes,
)
from ._column import Column, count_distinct, standardise
from ._em import climb_by_em
from ._labels import ORDER_KEYS, find_order, order_components
from ._lbfgs import climb_by_gradient
from ._model import MEAN, Model, to_positions
from ._objective import Objective
from ._sampling import find_peaks, sample_components, sample_sizes, sampling_density
from ._search import ROUGH_TOL, Optimiser, Optimum, Workspace, find_optimum
from ._specification import (
    NAMES,
    Specification,
    build_objective,
    in_user_units,
    standardised,
    variance_floor,
)
from ._starts import constrain
from ._thresholds import find_thresholds

SAMPLERS = ("gibbs", "metropolis")
_AVERAGED_CELLS, _FEWEST_AVERAGED, _MOST_AVERAGED = 2_000_000, 64, 4_000


class Settings(NamedTuple):
    specification: Specification
    max_components: int | None  # None for a fixed number.
    backend: str
    order_by: str | None
    n_init: int
    max_iter: int
    tol: float
    plan: ChainPlan
    step_size: float | None
    seed: int

    @property
    def most_components(self) -> int:
        return self.max_components or self.specification.fixed.shape[1]


def fit_column(column: Column, index: int, settings: Settings, runner: Runner) -> dict[str, Any]:
    """Fit a column, whose values may be overwritten."""
    return _ColumnFit(column, index, settings, runner).run()


class _ColumnFit:
    def __init__(self, column: Column, index: int, settings: Settings, runner: Runner) -> None:
        self.settings, self.index, self.runner = settings, index, runner
        self.column, self.center, self.scale = standardise(column)
        self.workspace = Workspace(self.column)
        self.is_sampled = settings.backend in SAMPLERS
        size = 1 if settings.max_components else settings.specification.fixed.shape[1]
        self.floor = variance_floor(settings.specification, self.column, size)

    def run(self) -> dict[str, Any]:
        settings, specification = self.settings, self.settings.specification
        result: dict[str, Any] = {}
        if settings.max_components is None:
            optimum = self._optimise(specification)
        else:
            optimum, result = self._choose_size(settings.max_components)
            specification = specification.resized(len(optimum.objective.model.groups))
        result["trace"] = self._trace(optimum)
        result["n_free"] = optimum.objective.model.size
        own = self._sample(specification, optimum) if self.is_sampled else self._describe(optimum)
        result = {**own, **result, "failure": result.get("failure") or own["failure"]}
        result["cautions"] = about_errors(self.column) + result["cautions"]
        for name in ("values", "draws"):  # A round trip through other units would blur these.
            if name in result:
                fixed = specification.fixed
                result[name] = np.where(np.isnan(fixed), result[name], fixed)
        if self.column.error_variances is None:
            means, weights, spreads, _ = self.workspace.bins
            result["sketch"] = [
                self.center + self.scale * means,
                weights.copy(),
                self.scale * np.sqrt(spreads),
                0.0,
            ]
        return result

    def _generators(self, purpose: int, count: int) -> list[np.random.Generator]:
        return [task_generator(self.settings.seed, self.index, purpose, i) for i in range(count)]

    def _objective(self, specification: Specification) -> Objective:
        return build_objective(specification, self.column, self.center, self.scale, self.floor)

    def _user_units(self, components: Array) -> Array:
        return in_user_units(components, self.center, self.scale)

    def _optimise(self, specification: Specification, rough: bool = False) -> Optimum:
        settings = self.settings
        tol = max(settings.tol, ROUGH_TOL) if rough or self.is_sampled else settings.tol
        by_em = settings.backend != "lbfgs" and specification.is_conjugate
        optimiser = Optimiser(
            climb_by_em if by_em else climb_by_gradient,
            settings.n_init,
            settings.max_iter,
            tol,
        )
        runner, margin = self.runner, 2.0
        if self.is_sampled:
            # A sampler must know every mode to jump to, however it starts.
            optimiser = optimiser._replace(n_init=max(settings.n_init, 10))
            runner, margin = runner.silent(), 12.0
        given = standardised(specification.start, self.center, self.scale)
        (generator,) = self._generators(0, 1)
        objective = self._objective(specification)
        return find_optimum(self.workspace, objective, given, optimiser, margin, generator, runner)

    def _choose_size(self, most: int) -> tuple[Optimum, dict[str, Any]]:
        specification, total = self.settings.specification, self.column.total_weight
        sizes = range(1, min(most, count_distinct(self.column.values)) + 1)
        optima = [self._optimise(specification.resized(size), rough=True) for size in sizes]
        scores = np.full(most, np.inf)
        for index, optimum in enumerate(optima):
            if index == 0 or not optimum.is_collapsed:
                likelihood = optimum.log_likelihood - total * math.log(self.scale)
                scores[index] = optimum.objective.model.size * math.log(total) - 2 * likelihood
        if not self.is_sampled:
            best = int(np.argmin(scores))
            optimum = self._optimise(specification.resized(best + 1))
            scores[best] -= 2 * (optimum.log_likelihood - optima[best].log_likelihood)
            return optimum, {"bic_scores": scores}

        model = self._objective(specification.resized(most)).on(self.column.points()).model
        plausible = np.argsort(scores)[: np.count_nonzero(scores < scores.min() + 10)]
        starts = [optima[index].climbs[0].components for index in plausible]
        plan = self.settings.plan
        sample = sample_sizes(model, starts, plan, self._generators(2, plan.n_chains), self.runner)
        states, sizes_drawn = (
            sample.positions.reshape(-1, 3 * most + 1),
            sample.draws["n_components"],
        )
        n_filled = int(np.bincount(states[:, -1].astype(int)).argmax())
        averaged = states[spread_indices(len(states), self._n_averaged()), :-1].reshape(-1, 3, most)
        result = {
            "size_draws": sizes_drawn,
            "size_proba": np.bincount(sizes_drawn.ravel() - 1, minlength=most) / sizes_drawn.size,
            "size_diagnosis": [each["n_components"] for each in sample.diagnosis[:2]],
            "density_draws": self._user_units(averaged[..., : sizes_drawn.max()]),
            "failure": sample.diagnosis.failure,
        }
        if n_filled > len(optima):
            return self._optimise(specification.resized(n_filled)), result
        return optima[n_filled - 1], result

    def _n_averaged(self) -> int:
        """The more values a fit had, the tighter its posterior, and the fewer draws it needs."""
        count = _AVERAGED_CELLS // len(self.column.values)
        return min(max(count, _FEWEST_AVERAGED), _MOST_AVERAGED)

    def _order(self, model: Model, components: Array) -> Array:
        return find_order(components, model.groups, ORDER_KEYS[self.settings.order_by])

    def _in_user_likelihood(self, log_likelihood: Any) -> Any:
        return log_likelihood - self.column.total_weight * math.log(self.scale)

    def _trace(self, optimum: Optimum) -> Draws:
        climb = optimum.climbs[0]
        path = self._user_units(
            climb.path[..., self._order(optimum.objective.model, climb.components)]
        )
        likelihoods, objectives = self._in_user_likelihood(climb.heights.T)
        named = dict(zip(NAMES, path.swapaxes(0, 1), strict=True))
        return {**named, "log_likelihood": likelihoods, "log_posterior": objectives}

    def _describe(self, optimum: Optimum) -> dict[str, Any]:
        objective, best = optimum.objective, optimum.climbs[0]
        model = objective.model
        order = self._order(model, best.components)
        values = self._user_units(best.components[:, order])
        cautions = about_components(optimum, self.column.total_weight)
        if len(optimum.climbs) > 1:
            fits = np.array([climb.components for climb in optimum.climbs])
            centers = to_positions(model, order_components(fits, model.groups, MEAN))
            roots = [covariance_root(objective.derivatives(center)[2]) for center in centers]
            heights = np.array([climb.value for climb in optimum.climbs])
            cautions += about_modes(mode_weights(centers, heights, roots), sampled=False)
        return {
            "values": values,
            "log_likelihood": self._in_user_likelihood(optimum.log_likelihood),
            "n_iter": len(best.path) - 1,
            "failure": None if best.converged else "max_iter",
            "cautions": cautions,
            "laplace": {
                "model": model._replace(points=np.empty((4, 0)))._asdict(),
                "position": to_positions(model, best.components),
                "information": optimum.information,
                "order": np.array(order),
                "center": self.center,
                "scale": self.scale,
            },
        }

    def _sample(self, specification: Specification, optimum: Optimum) -> dict[str, Any]:
        settings, fits = self.settings, [climb.components for climb in optimum.climbs]
        density = sampling_density(optimum.objective)
        model, peaks = density.model, find_peaks(density, fits)
        given = standardised(specification.start, self.center, self.scale)
        start = None
        if not np.isnan(given).all():
            start = constrain(model, np.where(np.isnan(given), fits[0], given))
            if not np.isfinite(density.values(to_positions(model, start[None]))[0]):
                raise ValueError(
                    "means_init or stds_init lies where the priors are zero. Move it inside them."
                )
        steps = None
        if settings.step_size is not None:
            steps = np.full(model.size, settings.step_size)
            steps[model.slots[MEAN][model.slots[MEAN] >= 0]] /= self.scale

        def assess(states: Array) -> tuple[Draws, Diagnosis]:
            components = states.reshape(*states.shape[:2], 3, -1)
            ordered = order_components(components, model.groups, ORDER_KEYS[settings.order_by])
            values = self._user_units(ordered)
            return {"values": values}, diagnose(
                dict(zip(NAMES, np.moveaxis(values, 2, 0), strict=True))
            )

        # Sampling on every one of very many rows would take hours.
        efforts = range(4 if len(self.column.values) < 20_000 else 3)
        cautions = []
        for effort in [3] if settings.backend == "gibbs" else efforts:
            points, is_exact = self.workspace.final_points(fits[:2], effort)
            generators = self._generators(1, settings.plan.n_chains)
            sample, weights = sample_components(
                density.on(points),
                peaks,
                settings.backend,
                steps,
                start,
                settings.plan,
                assess,
                generators,
                self.runner,
            )
            if (
                is_exact
                or sample.diagnosis.failure
                or self._compression_holds(density.on(points), sample)
            ):
                break
        else:
            cautions.append(COMPRESSION_TOO_COARSE)

        draws = sample.draws["values"]
        if settings.max_components is None:
            cautions += about_modes(weights, sampled=True)
        if settings.order_by == "mean":
            cautions += about_labels(draws, model.groups)
        values = draws[0, 0] + (draws - draws[0, 0]).mean(axis=(0, 1))
        position = to_positions(
            optimum.objective.model, standardised(values, self.center, self.scale)
        )
        cuts = np.sort(find_thresholds(draws).reshape(draws[..., 0, 0].size, -1), axis=0)
        n_crossing = np.count_nonzero(~np.isnan(cuts), axis=0)
        medians = cuts[n_crossing // 2, np.arange(cuts.shape[1])]
        return {
            "values": values,
            "draws": draws,
            "thresholds": np.where(2 * n_crossing > len(cuts), medians, np.nan),
            "log_likelihood": self._in_user_likelihood(
                optimum.objective.exact(self.column, position)[0]
            ),
            "n_averaged": self._n_averaged(),
            "rhat": sample.diagnosis.rhat,
            "ess": sample.diagnosis.ess,
            "acceptance_rate": sample.acceptance_rate,
            "n_iter": sample.n_sweeps,
            "failure": sample.diagnosis.failure,
            "cautions": cautions,
        }

    def _compression_holds(self, density: Objective, sample: Sample) -> bool:
        """Check at each chain's last draw that the points are off by the same amount."""
        positions = to_positions(
            density.model, sample.positions[:8, -1].reshape(-1, *density.model.fixed.shape)
        )
        errors = [
            density.exact(self.column, each)[0] - density.parts(each)[0] for each in positions
        ]
        return bool(np.ptp(errors) < 0.1 and np.abs(errors).max() < 0.5)
