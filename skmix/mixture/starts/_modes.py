"""Finding the modes: restarts on compressed values, then the best ones to full precision."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._typing import Array, Generator
from ...inference._modes import distinct_modes, require_modes, search_modes
from ...inference._parallel import Runner
from ..data._compression import Bins
from ..data._preparation import EXACT_EFFORT, Data
from ..data._scaling import VARIANCE
from ..model._layout import Model, to_positions
from ..model._objective import Objective
from ._guesses import make_starts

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
NEAR_FLOOR = 1.01  # A variance within this factor of its floor is on it.
_TERM_SECONDS = 1e-7  # The rough cost of a point and a parameter in one restart.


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


class Optimum(NamedTuple):
    objective: Objective  # On the final points,
    bins: Bins | None  # which stand for these.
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


def find_optimum(
    data: Data,
    objective: Objective,
    given: Array,
    optimiser: Optimiser,
    generator: Generator,
    runner: Runner,
) -> Optimum:
    """Return the best mode and its rivals. The first start has the ``given`` values."""
    model, searching = objective.model, objective.on(data.search_points)
    settle = partial(optimiser.by_em, max_iter=_SETTLING_STEPS, tol=_SETTLING_TOL)
    starts = make_starts(searching, given, optimiser.n_init, settle, generator)
    margin = optimiser.margin + data.is_reduced * min(
        _MARGIN_PER_ROW * data.column.total_weight, _MOST_MARGIN
    )
    sieve = partial(_are_same, model.groups.tolist()), partial(_is_collapsed, model), margin
    rough = {"max_iter": min(optimiser.max_iter, _PATIENCE), "tol": max(optimiser.tol, _SEARCH_TOL)}
    seconds = _TERM_SECONDS * data.search_points.shape[1] * given.size
    climbs = search_modes(
        partial(optimiser.climb, searching, **rough), starts, *sieve, runner, seconds, compiled=True
    )
    # A subsample's heights are not comparable with those of all rows.
    is_subsampled = data.is_reduced and data.edges is None

    for effort in range(EXACT_EFFORT + 1):
        bins = (
            data.final_bins([climb.components for climb in climbs[:2]], effort) if climbs else None
        )
        final = objective.on(data.points(bins))
        climbs = [
            _continue(final, climb, optimiser, is_subsampled) for climb in climbs[:_MOST_MODES]
        ]
        best, *rest = require_modes(
            distinct_modes(climbs, *sieve), "any fixed or starting values are too"
        )
        if not best.converged and optimiser.tol < ROUGH_TOL:
            # On the flat ridge of a superfluous component, even accelerated EM crawls.
            by_gradient = optimiser._replace(climb=optimiser.by_gradient)
            best = _continue(final, best, by_gradient, False, optimiser.max_iter)
        position = to_positions(model, best.components)
        _, gradient, information = final.derivatives(position)
        if bins is None:
            return Optimum(final, bins, [best, *rest], information, float(best.likelihoods[-1]))
        likelihood, exact_gradient = final.exact(data.column, position)
        error = exact_gradient - gradient
        missed = abs(error @ np.linalg.solve(information, error)) / 2
        is_close = missed < max(_MISSED * _LENIENCE**effort, 10 * optimiser.tol)
        if is_close and abs(likelihood - best.likelihoods[-1]) < _BIN_ERROR:
            return Optimum(final, bins, [best, *rest], information, likelihood)
        climbs = [climb.end() for climb in (best, *rest)]
    raise AssertionError("The last effort is exact.")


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
