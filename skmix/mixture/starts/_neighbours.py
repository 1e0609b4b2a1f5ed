"""Rough fits of the models next to the user's: each is more general in one way."""

import math
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ..._typing import Array, Generator
from ..data._column import count_distinct
from ..data._limits import BELOW, EndPile
from ..data._options import Specification
from ..data._piles import find_end_piles, with_piles_as_limits
from ..data._preparation import ColumnData
from ..model._defaults import STEPS_PER_STD, build_objective
from ..model._layout import to_positions
from ..model._objective import Objective
from ._climbs import Optimiser, has_collapsed
from ._guesses import constrain, make_starts, with_one_more
from ._modes import SETTLING, Search
from ._optimum import Optimum

_MOST_PER_GROUP = 3  # The most components in a group: a core and two tails.
_SPIKE_STDS = 3  # A component of the least width has all its rows within this many sd.
_OUTLIER_SHAPE = 2  # Parameters that the outliers' cells are worth: about one for each tail.


class Neighbour(NamedTuple):
    change: str  # In words.
    specification: Specification
    piles: list[EndPile]  # That it reads as limits.
    components: Array
    gain: float  # In log-likelihood, over the user's model.
    n_added: int = 0  # Parameters.

    @property
    def aic_gain(self) -> float:
        return 2 * (self.gain - self.n_added)

    def bic_gain(self, n_rows: float) -> float:
        return 2 * self.gain - self.n_added * math.log(n_rows)


def better_neighbours(
    data: ColumnData,
    optimum: Optimum,
    specification: Specification,
    optimiser: Optimiser,
    generator: Generator,
) -> list[Neighbour]:
    """Return the more general models whose AIC is lower than the optimum's, the best first.

    AIC, because the aim is the best thresholds: BIC overlooks the skew of a few hundred rows.
    All are scored with any pile read as limits. As a density it would be worth whatever the
    narrowest component allows, and that is no evidence.
    """
    best = optimum.climbs[0].components
    size, reach = best.shape[1], _SPIKE_STDS * STEPS_PER_STD * data.resolution.step
    fitted, scored = data.stand_ins(optimum.rows, best)
    piles = find_end_piles(data.column, fitted.column, reach, size)
    scored = _censored(scored, piles)
    own_likelihood, own_size = _score(scored, optimum.objective, best)

    def neighbour(
        change: str, changed: Specification, cut: list[EndPile], start: Array
    ) -> Neighbour:
        objective, climbs = _search(_censored(fitted, cut), changed, start, optimiser, generator)
        if not climbs:
            return Neighbour(change, changed, cut, start, -math.inf)
        likelihood, n_free = _score(scored, objective, climbs[0].components)
        gains = likelihood - own_likelihood, n_free - own_size
        return Neighbour(change, changed, cut, climbs[0].components, *gains)

    found = []
    if piles and specification.may_reshape:
        ends = " and ".join("lowest" if pile.side == BELOW else "highest" for pile in piles)
        found.append(neighbour(f"the {ends} value as a limit", specification, piles, best))
    if specification.may_add_outliers:
        found.append(neighbour("outliers", specification.with_outliers(), [], best))
    if specification.can_grow and specification.may_reshape:
        # Each group may need components of its own, so go on for as long as one more pays.
        largest = Neighbour("", specification, [], best, 0.0)
        most = min(_MOST_PER_GROUP * size, count_distinct(fitted.column.values) - 1)
        for larger in range(size + 1, most + 1):
            changed = specification.resized(larger)
            grown = neighbour(f"{larger} components", changed, [], largest.components)
            if not grown.aic_gain > largest.aic_gain:
                break
            found.append(largest := grown)
    better = [each for each in found if each.aic_gain > 0]
    return sorted(better, key=attrgetter("aic_gain"), reverse=True)


def _censored(data: ColumnData, piles: list[EndPile]) -> ColumnData:
    if not piles:
        return data
    censored = with_piles_as_limits(data, piles)
    return censored.on(censored.column, censored.limits)


def _score(data: ColumnData, objective: Objective, components: Array) -> tuple[float, int]:
    """Return the log-likelihood, and the number of parameters."""
    model = objective.model
    likelihood = objective.on(data.search).parts(to_positions(model, components)).likelihood
    return likelihood, model.size + _OUTLIER_SHAPE * model.has_outliers


def _search(
    data: ColumnData,
    specification: Specification,
    known: Array,
    optimiser: Optimiser,
    generator: Generator,
) -> Search:
    """Climb from a ``known`` fit of this size or one less, and afresh. The best climb is first."""
    objective = build_objective(specification, data).on(data.search)
    unknown, model = np.full(specification.fixed.shape, np.nan), objective.model
    settle = partial(optimiser.by_em, **SETTLING)
    if known.shape != unknown.shape:
        known = with_one_more(model, known)
    starts = [constrain(model, known), *make_starts(data, objective, unknown, 1, settle, generator)]
    climbs = [optimiser.by_em(objective, start, **optimiser.rough()) for start in starts]
    sound = [
        each for each in climbs if math.isfinite(each.value) and not has_collapsed(model, each)
    ]
    return Search(objective, sorted(sound, key=attrgetter("value"), reverse=True))
