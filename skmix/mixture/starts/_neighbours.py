"""Rough fits of the models next to the user's: each is what one changed argument would give."""

import math
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ..._typing import Array, Generator
from ..data._column import count_distinct
from ..data._limits import BELOW
from ..data._options import Specification
from ..data._piles import find_piles, with_piles_as_limits
from ..data._preparation import Data
from ..model._defaults import STEPS_PER_STD, build_objective
from ..model._layout import to_positions
from ..model._objective import Objective
from ._climbs import Optimiser, has_collapsed
from ._guesses import constrain, make_starts, with_one_more
from ._modes import SETTLING, Search, with_strays
from ._optimum import Optimum

_FRESH_STARTS = 2  # The split by quantiles, and the build-up.
_MOST_PER_GROUP = 3  # Components: a core and two tails.
_SPIKE_STDS = 3  # A component of the least width has all its rows within so many.
_STRONG_GAIN = 6  # In BIC: strong evidence, by Kass & Raftery (1995).
_LEAST_PENALTY = 2.0  # AIC's. With slight weights, BIC's would reward a parameter.
_STRAY_SHAPE = 2  # Parameters that the strays' cells are worth: about one for each tail.


class Neighbour(NamedTuple):
    argument: str  # The change that gives it.
    components: Array
    gain: float  # In BIC, over the user's model.


def better_neighbours(
    data: Data,
    optimum: Optimum,
    specification: Specification,
    optimiser: Optimiser,
    generator: Generator,
) -> list[Neighbour]:
    """Return those whose BIC is far lower than the optimum's, the best first.

    All are scored with any pile read as limits. As a density it would be worth whatever the
    narrowest component allows, and that is no evidence.
    """
    best = optimum.climbs[0].components
    size, reach = best.shape[1], _SPIKE_STDS * STEPS_PER_STD * data.resolution.step
    fitted, scored = data.stand_ins(optimum.rows, best)
    piles = find_piles(data.column, fitted.column, reach, size)
    scored = with_piles_as_limits(scored, piles)
    own = _bic(scored, optimum.objective, best)

    def neighbour(argument: str, rows: Data, changed: Specification, start: Array) -> Neighbour:
        objective, climbs = _search(rows, changed, start, optimiser, generator)
        if not climbs:
            return Neighbour(argument, start, -math.inf)
        components = climbs[0].components
        return Neighbour(argument, components, own - _bic(scored, objective, components))

    found = []
    if piles:
        ends = " and ".join("lowest" if pile.side == BELOW else "highest" for pile in piles)
        censored = with_piles_as_limits(fitted, piles)
        found.append(neighbour(f"the {ends} value as censored", censored, specification, best))
    if not specification.allow_outliers:
        with_outliers = specification._replace(allow_outliers=True)
        found.append(neighbour("allow_outliers=True", fitted, with_outliers, best))
    if specification.can_grow:
        # Each group may need components of its own, so go on for as long as one more pays.
        largest = Neighbour("", best, 0.0)
        most = min(_MOST_PER_GROUP * size, count_distinct(fitted.column.values) - 1)
        for larger in range(size + 1, most + 1):
            changed = specification.resized(larger)
            grown = neighbour(f"n_components={larger}", fitted, changed, largest.components)
            if not grown.gain > largest.gain:
                break
            largest = grown
        found.append(largest)
    better = [each for each in found if each.gain > _STRONG_GAIN]
    return sorted(better, key=attrgetter("gain"), reverse=True)


def _bic(data: Data, objective: Objective, components: Array) -> float:
    model = objective.model
    likelihood = objective.on(data.search).parts(to_positions(model, components)).likelihood
    size = model.size + _STRAY_SHAPE * model.has_strays
    return size * max(math.log(data.total_weight), _LEAST_PENALTY) - 2 * likelihood


def _search(
    data: Data,
    specification: Specification,
    known: Array,
    optimiser: Optimiser,
    generator: Generator,
) -> Search:
    """Climb from a ``known`` fit of this size or one less, and afresh. Keep the best, if any."""
    objective = build_objective(specification, data).on(data.search)
    unknown, model = np.full(specification.fixed.shape, np.nan), objective.model
    settle = partial(optimiser.by_em, **SETTLING)
    starts = [
        constrain(model, known if known.shape == unknown.shape else with_one_more(model, known)),
        *make_starts(data, objective, unknown, _FRESH_STARTS, settle, generator),
    ]
    climbs = [optimiser.by_em(objective, start, **optimiser.rough()) for start in starts]
    sound = [
        each for each in climbs if math.isfinite(each.value) and not has_collapsed(model, each)
    ]
    if not sound:
        return Search(objective, [])
    return with_strays(data, Search(objective, [max(sound, key=attrgetter("value"))]), optimiser)
