"""Finding the modes: restarts on compressed values, then the best ones to full precision."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..inference._parallel import Runner
from ..inference._robust import spread_indices
from ._column import WEIGHT, Column
from ._compression import as_point_pairs, as_spread_points, bin_moments, coarse_edges, refine_edges
from ._em import Climb
from ._labels import order_components
from ._lbfgs import climb_by_gradient
from ._model import MEAN, PROPORTION, VARIANCE, Model, to_positions
from ._objective import Objective
from ._starts import make_starts

_MOST_UNBINNED = 1_024
_MOST_SEARCHED_WITH_ERRORS = 4_096
_SEARCH_TOL, _SEARCH_ITERATIONS = 0.03, 100
ROUGH_TOL = 1e-3  # Enough to rank modes, or to start a sampler.


class Optimiser(NamedTuple):
    climb: Callable[[Objective, Array, int, float], Climb]
    n_init: int
    max_iter: int
    tol: float


class Workspace:
    """A standardised column, and the points that stand for it at each stage."""

    def __init__(self, column: Column) -> None:
        self.column, self.edges, self.is_subsampled = column, None, False
        n_values = len(column.values)
        if n_values > _MOST_UNBINNED and column.error_variances is None:
            self.edges = coarse_edges(column)
            self.search_points = as_spread_points(bin_moments(column, self.edges))
        elif n_values > _MOST_SEARCHED_WITH_ERRORS:
            # Rows with different errors cannot share a bin. Each stands for the run after it.
            ends = np.arange(50)
            chosen = np.unique([*spread_indices(n_values, 2000), *ends, *(n_values - 1 - ends)])
            assert column.weights is not None
            self.search_points, self.is_subsampled = column.points(chosen), True
            self.search_points[WEIGHT] = np.add.reduceat(column.weights, chosen)
        else:
            self.search_points = column.points()
        self.bins = self.search_points

    def final_points(self, fits: list[Array], effort: int) -> tuple[Array, bool]:
        """Return points that suit ``fits``, and whether they are exact, as they are at effort 3."""
        per_std = (2 if self.column.total_weight < 20_000 else 6) * 4**effort
        if self.edges is None or effort >= 3 or len(self.column.values) < 100 * per_std:
            return self.column.points(), True
        edges = refine_edges(self.column, self.edges, fits, per_std)
        self.bins = bin_moments(self.column, edges)
        return as_point_pairs(self.bins), False


class Optimum(NamedTuple):
    objective: Objective  # On the final points.
    climbs: list[Climb]  # To distinct modes, the best first.
    information: Array
    log_likelihood: float  # Of every row, at the best mode.

    @property
    def is_collapsed(self) -> bool:
        return _is_collapsed(self.objective.model, self.climbs[0].components)


def _is_collapsed(model: Model, components: Array) -> bool:
    """Whether a component sits on one value, where a flat prior lets it grow without bound."""
    free = model.slots[VARIANCE] >= 0
    return model.beta_rate == 0 and bool((components[VARIANCE, free] < 1.01 * model.floor).any())


def find_optimum(
    workspace: Workspace,
    objective: Objective,
    given: Array,
    optimiser: Optimiser,
    margin: float,
    generator: np.random.Generator,
    runner: Runner,
) -> Optimum:
    """Return the best mode, and the others within ``margin`` of its height."""
    searching = objective.on(workspace.search_points)
    starts = make_starts(searching, given, optimiser.n_init, generator)
    # Bins shift the heights a little, and in proportion to the number of rows.
    is_binned = workspace.search_points.shape[1] < len(workspace.column.values)
    margin += is_binned * min(2e-5 * workspace.column.total_weight, 50.0)
    rough = min(optimiser.max_iter, _SEARCH_ITERATIONS), max(optimiser.tol, _SEARCH_TOL)
    runner.expect(len(starts))
    seconds = 1e-7 * workspace.search_points.shape[1] * given.size
    climbs = runner.map(optimiser.climb, [(searching, start, *rough) for start in starts], seconds)
    climbs = _distinct(objective.model, climbs, margin)

    for effort in range(4):
        points, is_exact = workspace.final_points(
            [climb.components for climb in climbs[:2]], effort
        )
        final = objective.on(points)
        finished = [_continue(final, climb, optimiser, workspace.is_subsampled) for climb in climbs]
        finished = _distinct(objective.model, finished, margin)
        if not finished[0].converged and optimiser.tol < ROUGH_TOL:
            # On the flat ridge of a superfluous component, even accelerated EM crawls.
            by_gradient = optimiser._replace(climb=climb_by_gradient)
            finished[0] = _continue(final, finished[0], by_gradient, False, optimiser.max_iter)
        position = to_positions(objective.model, finished[0].components)
        _, gradient, information = final.derivatives(position)
        if is_exact:
            return Optimum(final, finished, information, float(finished[0].heights[-1, 0]))
        likelihood, exact_gradient = final.exact(workspace.column, position)
        error = exact_gradient - gradient
        missed = abs(error @ np.linalg.solve(information, error)) / 2
        if (
            missed < max(1e-5 * 30**effort, 10 * optimiser.tol)
            and abs(likelihood - finished[0].heights[-1, 0]) < 0.05
        ):
            return Optimum(final, finished, information, likelihood)
        climbs = [Climb(each.path[-1:], each.heights[-1:], False) for each in finished]
    raise AssertionError("The last effort is exact.")


def _continue(
    objective: Objective, climb: Climb, optimiser: Optimiser, restart: bool, patience: int = 100
) -> Climb:
    remaining = max(optimiser.max_iter + 1 - len(climb.path), 0)
    rest = optimiser.climb(objective, climb.components, min(remaining, patience), optimiser.tol)
    rest = rest._replace(converged=rest.converged or (climb.converged and not remaining))
    # A subsample's heights are not comparable with those of all rows.
    if restart or rest.heights[0, 1] < climb.heights[max(len(climb.path) - 2, 0), 1] - 1e-9:
        return rest
    return climb.followed_by(rest)


def _distinct(model: Model, climbs: list[Climb], margin: float) -> list[Climb]:
    climbs = [climb for climb in climbs if np.isfinite(climb.value)]
    if not climbs:
        raise ValueError(
            "The posterior is zero or undefined at every start. Check that the priors, and any "
            "fixed or starting values, are in the data's units."
        )
    climbs = [climb for climb in climbs if not _is_collapsed(model, climb.components)] or climbs
    climbs.sort(key=lambda climb: -climb.value)
    climbs = [climb for climb in climbs if climb.value >= climbs[0].value - margin]
    if len(climbs) == 1:
        return climbs
    ordered = order_components(np.array([climb.components for climb in climbs]), model.groups, MEAN)
    weights, means, stds = ordered[:, PROPORTION], ordered[:, MEAN], np.sqrt(ordered[:, VARIANCE])
    kept: list[Climb] = []
    is_new = np.ones(len(climbs), dtype=bool)
    while is_new.any() and len(kept) < 6:
        best = is_new.argmax()
        gaps = (np.abs(means - means[best]) + np.abs(stds - stds[best])) / np.minimum(
            stds, stds[best]
        )
        is_new &= (gaps + 3 * np.abs(weights - weights[best]) > 0.3).any(axis=1)
        kept.append(climbs[best])
    return kept
