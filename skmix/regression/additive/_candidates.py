"""The choice among the models that y allows, by each row's fit without it."""

from typing import NamedTuple

import numpy as np

from ..._numerics._robust import robust_spread
from ..._typing import Array
from ...inference._parallel import Runner
from ..data._options import ModelOptions
from ..data._repeats import distinct_rows, find_piles, on_piles
from ..data._rows import Rows
from ..data._sampling import draw_priorities, lowest
from ..families._choice import list_candidates
from ..families._noise import SHAPE, NoiseModel
from ..families._scale import LINEAR
from ..families._student import Student
from ..table._basis import Basis, Known
from ..table._terms import TermRequest, main_terms
from ._loop import Loop
from ._solver import Solver

# The size of a sample. Within its limits, rows times coefficients squared is _SAMPLE_PRODUCTS.
_FEWEST_ROWS = 3_000
_MOST_ROWS = 20_000
_SAMPLE_PRODUCTS = 1e8
_ROWS_PER_GROUP = 30  # A sample that would have fewer takes groups whole.
# A sum in y predicts its mean more safely. Whoever names a line most likely means one in y too.
_LINEAR_LOG_ODDS = 3.0
_HIGH_LEVERAGE = 0.2  # From this mean leverage on, an error distorts its neighbours' fits.


class Learned(NamedTuple):
    loop: Loop  # For the rows that are on no pile.
    piles: Array
    of_piles: list[Loop]  # For being on each, of the rows that are on no earlier one.
    spread: float  # Of y.


class TrainingRows:
    """Some rows, with the blocks that have been built for them."""

    def __init__(self, rows: Rows, are_copies: bool, basis: Basis) -> None:
        self.rows, self.are_copies, self.basis = rows, are_copies, basis
        self._known: dict[int, Known] = {}

    def solver(self, piles: Array, is_label: bool = False) -> Solver:
        """Return a solver for y off the piles or, with ``is_label``, for being on the last pile."""
        skipped, rows = piles[:-1] if is_label else piles, self.rows
        rows = rows.take(~(np.isin(rows.y, skipped) & rows.is_measured()))
        if is_label:
            labels = 1.0 * ((rows.y == piles[-1]) & rows.is_measured())
            rows = Rows(rows.X, labels, rows.weight, np.zeros(1), np.zeros(len(labels)))
        alone = rows.weight if self.are_copies else np.minimum(rows.weight, 1.0)
        return Solver(rows, alone, self.basis, self._known.setdefault(len(skipped), {}))

    def sample(self) -> "TrainingRows":
        """Return the rows on which the noise and the terms are chosen."""
        rows, basis = self.rows, self.basis
        affordable = _SAMPLE_PRODUCTS / sum(map(len, basis.owners())) ** 2
        if len(rows.y) <= 2 * (size := int(np.clip(affordable, _FEWEST_ROWS, _MOST_ROWS))):
            return self
        places = np.arange(len(rows.y))
        if size < _ROWS_PER_GROUP * basis.n_groups:
            levels = rows.X[:, basis.grouping]
            _, first, groups = np.unique(levels, return_index=True, return_inverse=True)
            places = first[groups]
        priorities = draw_priorities(places, np.ones(len(places)))
        return TrainingRows(
            rows.take(priorities <= lowest(priorities, size).bar), self.are_copies, basis
        )


def learn(
    given: Rows, request: TermRequest, options: ModelOptions, max_iter: int, runner: Runner
) -> Learned:
    rows, are_copies = distinct_rows(given.weighted())
    spread = robust_spread(rows.y, rows.weight)
    rows = rows._replace(y=on_piles(rows.y, find_piles(rows.y, rows.weight), spread))
    basis, X = main_terms(rows.X, request)
    whole = TrainingRows(rows._replace(X=X), are_copies, basis)
    sample = whole.sample()
    candidates = list_candidates(rows, options, request.scale, request.bounds, request.may_scatter)
    piles, plain = max((each.piles for each in candidates), key=len), options._replace(priors={})
    loops = [Loop(sample.solver(each.piles), each.noise, each.options) for each in candidates]
    of_piles = [
        Loop(sample.solver(piles[: index + 1], True), NoiseModel.of_labels(), plain)
        for index in range(len(piles))
    ]
    runner.expect(len(tasks := [(each, request) for each in loops + of_piles]))
    Runner(1, runner.bar).map(Loop.start, tasks, 0.0)
    of_linear = _LINEAR_LOG_ODDS * (2 if request.linear else 1)
    scores = [
        sum(each.log_score() for each in (loop, *of_piles[: len(candidate.piles)]))
        + (of_linear if loop.noise.scale.name == LINEAR else 0.0)
        + candidate.log_odds
        for loop, candidate in zip(loops, candidates, strict=True)
    ]
    piles = candidates[best := int(np.argmax(scores))].piles
    if request.pairs is None:
        loops[best].add_surface(request)
    loop = _finished(loops[best], max_iter)
    of_piles = [each.settle(max_iter) for each in of_piles[: len(piles)]]
    if sample is not whole:
        loop = loop.carried_to(whole.solver(piles)).settle(max_iter)
        of_piles = [
            each.carried_to(whole.solver(piles[: index + 1], True)).settle(max_iter)
            for index, each in enumerate(of_piles)
        ]
    return Learned(loop, piles, of_piles, spread)


def _finished(loop: Loop, max_iter: int) -> Loop:
    """Return the settled fit, or one with normal noise if that scores better.

    Blurred fits can pass for a heavy tail, which then keeps them so. Normal noise is a rival.
    """
    loop.choose_noise()
    loop.settle(max_iter)
    has_tail = (
        loop.noise.kind is Student and loop.priors.is_optional[SHAPE] and loop.noise.point[SHAPE]
    )
    if not has_tail or loop.solver.leverage.mean() < _HIGH_LEVERAGE:
        return loop
    return max(loop, loop.with_normal_noise().settle(max_iter), key=Loop.log_score)
