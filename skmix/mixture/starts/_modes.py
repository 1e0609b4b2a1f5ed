"""Finding the modes: restarts on compressed values, then the best ones to full precision."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array, Generator
from ...inference._modes import distinct_modes, require_modes, search_modes
from ...inference._parallel import Runner
from ..data._preparation import EXACT_EFFORT, Data, Rows
from ..data._scaling import VARIANCE
from ..model._layout import Model, to_positions
from ..model._objective import Objective
from ._clean import SHAPE_MISFIT, is_clean
from ._guesses import constrain, make_starts
from ._splits import doubled, split_starts
from ._strays import refit_strays

ROUGH_TOL = 1e-3  # Enough to rank modes, or to start a sampler.
_SEARCH_TOL, _PATIENCE = 0.03, 100  # Enough to see where a restart is heading; iterations a stage.
_SETTLING_STEPS, _SETTLING_TOL = 4, 0.1  # Between two steps of the build-up.
_MARGIN_PER_ROW, _MOST_MARGIN = 2e-5, 50.0  # Bins shift the heights, in proportion to the rows.
_MOST_MODES = 6  # Lower ones are seldom of any weight.
# Fits are the same if no component differs by more than this: in its mean and width, over its
# width, plus so many times its weight.
_SAME_FIT, _WEIGHT_FACTOR = 0.3, 3
# Bins will do if their log-likelihood is this close and they miss this little of the maximum; so
# many times more after each refinement, which costs more.
_BIN_ERROR, _MISSED, _LENIENCE = 0.05, 1e-5, 30
_STRAY_ROUNDS = 3  # Each about halves the error of the strays' density under the components.
NEAR_FLOOR = 1.01  # A variance within this factor of its floor is on it.
_TERM_SECONDS = 1e-7  # The rough cost of a point and a parameter in one restart.
_ALSO_CHECK = "any fixed or starting values are too"


class Climb(NamedTuple):
    """An optimiser's path."""

    path: Array  # (n_iter + 1, 3, K)
    likelihoods: Array
    values: Array  # With the prior.
    converged: bool

    @property
    def components(self) -> Array:
        return self.path[-1]

    @property
    def value(self) -> float:
        return float(self.values[-1])

    def followed_by(self, rest: "Climb") -> "Climb":
        """Continue with a path that starts where this one ends."""
        path = np.concatenate([self.path[:-1], rest.path])
        likelihoods = np.concatenate([self.likelihoods[:-1], rest.likelihoods])
        return Climb(
            path, likelihoods, np.concatenate([self.values[:-1], rest.values]), rest.converged
        )

    def end(self) -> "Climb":
        return Climb(self.path[-1:], self.likelihoods[-1:], self.values[-1:], False)


Climber = Callable[..., Climb]  # (objective, start, max_iter, tol)


class Optimiser(NamedTuple):
    climb: Climber
    by_em: Climber  # Makes quick progress from afar,
    by_gradient: Climber  # and along a flat ridge.
    n_init: int
    max_iter: int
    tol: float
    margin: float  # Modes this far under the best are kept too.

    def rough(self) -> dict[str, Any]:
        return {"max_iter": min(self.max_iter, _PATIENCE), "tol": max(self.tol, _SEARCH_TOL)}


class Optimum(NamedTuple):
    objective: Objective  # On these rows.
    rows: Rows
    climbs: list[Climb]  # To distinct modes, the best first.
    information: Array
    log_likelihood: float  # Of every row, at the best mode.

    @property
    def is_collapsed(self) -> bool:
        return _is_collapsed(self.objective.model, self.climbs[0])


def _is_collapsed(model: Model, climb: Climb) -> bool:
    """Whether a component sits on one value, where a flat prior lets it grow without bound."""
    if model.hierarchy.beta_rate > 0:
        return False
    return bool(
        (climb.components[VARIANCE, model.slots[VARIANCE] >= 0] < NEAR_FLOOR * model.floor).any()
    )


def _are_same(groups: list[int], climb: Climb, other: Climb) -> bool:
    def in_order(climb: Climb) -> list[tuple[int, float, float, float]]:
        weights, means, variances = climb.components.tolist()
        return sorted(zip(groups, means, map(math.sqrt, variances), weights, strict=True))

    pairs = zip(in_order(climb), in_order(other), strict=True)
    return all(
        (abs(mean - mean_2) + abs(std - std_2)) / min(std, std_2)
        + _WEIGHT_FACTOR * abs(weight - weight_2)
        <= _SAME_FIT
        for (_, mean, std, weight), (_, mean_2, std_2, weight_2) in pairs
    )


class Search(NamedTuple):
    objective: Objective
    climbs: list[Climb]  # To distinct modes, the best first.


def _sieve(data: Data, model: Model, optimiser: Optimiser) -> tuple[Any, Any, float]:
    """Return how to tell modes apart, which to pass over, and how far down to keep them."""
    blur = 0.0 if data.search.is_exact else min(_MARGIN_PER_ROW * data.total_weight, _MOST_MARGIN)
    are_same = partial(_are_same, model.groups.tolist())
    return are_same, partial(_is_collapsed, model), optimiser.margin + blur


def search(
    data: Data,
    objective: Objective,
    given: Array,
    smaller: Array | None,
    optimiser: Optimiser,
    generator: Generator,
    runner: Runner,
) -> Search:
    """Climb roughly from every start. The first has the ``given`` values.

    With ``smaller``, a fit of one component fewer, the result is no lower than that.
    """
    objective = objective.on(data.search)
    settle = partial(optimiser.by_em, max_iter=_SETTLING_STEPS, tol=_SETTLING_TOL)
    starts = make_starts(data, objective, given, optimiser.n_init, settle, generator)
    rough = optimiser.rough()
    if smaller is not None:
        starts = np.concatenate([starts, constrain(objective.model, split_starts(smaller))])
        rough["tol"] = max(optimiser.tol, ROUGH_TOL)  # A collapse can be slow to show.
    sieve = are_same, is_collapsed, margin = _sieve(data, objective.model, optimiser)
    margin += SHAPE_MISFIT * data.total_weight if data.off_grid else 0.0
    seconds = _TERM_SECONDS * data.search.points.shape[1] * given.size
    climbs = search_modes(
        partial(optimiser.climb, objective, **rough),
        starts,
        are_same,
        is_collapsed,
        margin,
        runner,
        seconds,
        compiled=True,
    )
    climbs = require_modes(climbs, _ALSO_CHECK)
    if data.off_grid:
        clean = [climb for climb in climbs if is_clean(data.search.points, climb.components)]
        climbs = distinct_modes(clean or climbs, *sieve)
    if smaller is not None and not _is_collapsed(objective.model, climbs[0]):
        climbs = distinct_modes(
            [*climbs, optimiser.climb(objective, doubled(smaller), **rough)], *sieve
        )
    return with_strays(data, Search(objective, climbs), optimiser)


def with_strays(data: Data, found: Search, optimiser: Optimiser) -> Search:
    """Fit any strays' distribution and the best mode to each other, in turns."""
    objective, (best, *rest) = found
    for _ in range(_STRAY_ROUNDS * objective.model.has_strays):
        objective = refit_strays(data, objective, best.components)
        best = optimiser.by_em(objective, best.components, **optimiser.rough())
    return Search(objective, [best, *rest])


def find_optimum(data: Data, found: Search, optimiser: Optimiser) -> Optimum:
    """Return the best mode and its rivals, to full precision."""
    objective, climbs = found
    model, sieve = objective.model, _sieve(data, objective.model, optimiser)
    # A subsample's heights are not comparable with those of all rows.
    is_subsampled = not data.search.is_exact and data.search.bins is None

    for effort in range(EXACT_EFFORT + 1):
        rows = objective.final_rows(data, [climb.components for climb in climbs[:2]], effort)
        final = objective.on(rows)
        climbs = [
            _continue(final, climb, optimiser, is_subsampled) for climb in climbs[:_MOST_MODES]
        ]
        best, *rest = require_modes(distinct_modes(climbs, *sieve), _ALSO_CHECK)
        position = to_positions(model, best.components)
        _, gradient, information = final.derivatives(position)
        # On the flat ridge of a superfluous component, even accelerated EM crawls. With most of
        # the population cut away it seems to have stopped.
        crawls = not best.converged and optimiser.tol < ROUGH_TOL
        if crawls or (
            data.window.is_cut and _promise(gradient, information) > max(optimiser.tol, _MISSED)
        ):
            by_gradient = optimiser._replace(climb=optimiser.by_gradient)
            best = _continue(final, best, by_gradient, False, optimiser.max_iter)
            position = to_positions(model, best.components)
            _, gradient, information = final.derivatives(position)
        information += _pressure(model, best.components, gradient)
        if rows.is_exact:
            return Optimum(final, rows, [best, *rest], information, float(best.likelihoods[-1]))
        likelihood, exact_gradient = final.exact(data, position)
        missed = _promise(exact_gradient - gradient, information)
        is_close = missed < max(_MISSED * _LENIENCE**effort, 10 * optimiser.tol)
        if is_close and abs(likelihood - best.likelihoods[-1]) < _BIN_ERROR:
            return Optimum(final, rows, [best, *rest], information, likelihood)
        climbs = [climb.end() for climb in (best, *rest)]
    raise AssertionError("The last effort is exact.")


def _promise(gradient: Array, information: Array) -> float:
    """Return what a Newton step would gain."""
    return float(abs(gradient @ np.linalg.solve(information, gradient))) / 2


def _pressure(model: Model, components: Array, gradient: Array) -> Array:
    """Return the information of variances that lean on their floor: they fall off exponentially."""
    slots = model.slots[VARIANCE, components[VARIANCE] < NEAR_FLOOR * model.floor]
    squares, slots = np.zeros(len(gradient)), slots[slots >= 0]
    squares[slots] = gradient[slots] ** 2
    return np.diag(squares)


def _continue(
    objective: Objective,
    climb: Climb,
    optimiser: Optimiser,
    restart: bool,
    patience: int = _PATIENCE,
) -> Climb:
    remaining = max(optimiser.max_iter + 1 - len(climb.path), 0)
    rest = optimiser.climb(objective, climb.components, min(remaining, patience), optimiser.tol)
    rest = rest._replace(converged=rest.converged or (climb.converged and not remaining))
    descends = rest.values[0] < climb.values[max(len(climb.path) - 2, 0)] - 1e-9
    return rest if restart or descends else climb.followed_by(rest)
