"""Finding the modes, by restarts on compressed values."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._typing import Array, Generator
from ...inference._modes import distinct_modes, require_modes, search_modes
from ...inference._parallel import Runner
from ..data._preparation import Data
from ..model._objective import Objective
from ._climbs import ALSO_CHECK, ROUGH_TOL, Climb, Optimiser, has_collapsed, make_sieve
from ._guesses import constrain, make_starts
from ._splits import doubled, split_starts
from ._strays import refit_strays

SETTLING = {"max_iter": 4, "tol": 0.1}  # Between two steps of the build-up.
_STRAY_ROUNDS = 3  # Each about halves the error of the strays' density under the components.
_TERM_SECONDS = 1e-7  # The rough cost of a point and a parameter in one restart.


class Search(NamedTuple):
    objective: Objective
    climbs: list[Climb]  # To distinct modes, the best first.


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
    settle = partial(optimiser.by_em, **SETTLING)
    starts = make_starts(data, objective, given, optimiser.n_init, settle, generator)
    rough = optimiser.rough()
    if smaller is not None:
        starts = np.concatenate([starts, constrain(objective.model, split_starts(smaller))])
        rough["tol"] = max(optimiser.tol, ROUGH_TOL)  # A collapse can be slow to show.
    sieve = are_same, is_collapsed, margin = make_sieve(data, objective.model, optimiser)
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
    climbs = require_modes(climbs, ALSO_CHECK)
    if smaller is not None and not has_collapsed(objective.model, climbs[0]):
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
