"""Carrying the best modes to full precision, on as few rows as will do."""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...inference._modes import distinct_modes, require_modes
from ..data._preparation import EXACT_EFFORT, ColumnData, Points
from ..data._scaling import VARIANCE
from ..model._layout import MixtureModel, to_positions
from ..model._objective import Objective
from ._climbs import (
    ALSO_CHECK,
    NEAR_FLOOR,
    PATIENCE,
    ROUGH_TOL,
    Climb,
    Optimiser,
    has_collapsed,
    make_sieve,
)
from ._modes import Search

_MOST_MODES = 6  # Lower ones are seldom of any weight.
# Bins will do if their log-likelihood is within _BIN_ERROR, and their maximum is within _MISSED of
# the true one. Each refinement costs more, so it multiplies the latter by _LENIENCE.
_BIN_ERROR = 0.05
_MISSED = 1e-5
_LENIENCE = 30


class Optimum(NamedTuple):
    objective: Objective  # On these rows.
    rows: Points
    climbs: list[Climb]  # To distinct modes, the best first.
    information: Array
    log_likelihood: float  # Of every row, at the best mode.

    @property
    def is_collapsed(self) -> bool:
        return has_collapsed(self.objective.model, self.climbs[0])


def find_optimum(data: ColumnData, found: Search, optimiser: Optimiser) -> Optimum:
    """Return the best mode and its rivals, to full precision."""
    objective, climbs = found
    model, sieve = objective.model, make_sieve(objective.model, optimiser)
    # A subsample's heights are not comparable with those of all rows.
    is_subsampled = not data.search.is_exact and data.search.bins is None

    for effort in range(EXACT_EFFORT + 1):
        rows = objective.final_rows(data, [climb.components for climb in climbs[:2]], effort)
        final = objective.on(rows)
        climbs = [
            _continue(final, climb, optimiser, is_subsampled) for climb in climbs[:_MOST_MODES]
        ]
        best, *rest = require_modes(distinct_modes(climbs, *sieve), ALSO_CHECK)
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


def _pressure(model: MixtureModel, components: Array, gradient: Array) -> Array:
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
    patience: int = PATIENCE,
) -> Climb:
    remaining = max(optimiser.max_iter + 1 - len(climb.path), 0)
    rest = optimiser.climb(objective, climb.components, min(remaining, patience), optimiser.tol)
    rest = rest._replace(converged=rest.converged or (climb.converged and not remaining))
    descends = rest.values[0] < climb.values[max(len(climb.path) - 2, 0)] - 1e-9
    return rest if restart or descends else climb.followed_by(rest)
