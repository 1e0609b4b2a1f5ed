"""An optimiser, the path of one climb, and how to sift the ends of many."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array
from ..data._scaling import VARIANCE
from ..model._layout import MixtureModel

ROUGH_TOL = 1e-3  # Enough to rank modes, or to start a sampler.
_SEARCH_TOL = 0.03  # Enough to see where a restart is heading.
PATIENCE = 100  # The most iterations in one stage of the search.
_SAME_FIT = 0.3  # Two fits are the same if no component differs by more, in its own widths.
_WEIGHT_FACTOR = 3  # In that comparison, a difference in weight is multiplied by this.
NEAR_FLOOR = 1.01  # A variance within this factor of its floor is on it.
ALSO_CHECK = "any fixed or starting values are too"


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
        return {"max_iter": min(self.max_iter, PATIENCE), "tol": max(self.tol, _SEARCH_TOL)}


def has_collapsed(model: MixtureModel, climb: Climb) -> bool:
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


def make_sieve(model: MixtureModel, optimiser: Optimiser) -> tuple[Any, Any, float]:
    """Return how to tell modes apart, which to pass over, and how far down to keep them."""
    are_same = partial(_are_same, model.groups.tolist())
    return are_same, partial(has_collapsed, model), optimiser.margin
