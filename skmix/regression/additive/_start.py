"""The first robust fit, which takes the noise for Cauchy, and chooses the link and the pairs."""

import numpy as np
from scipy import stats

from ..._numerics._robust import weighted_median
from ..._typing import Array
from ..data._rows import Rows
from ..data._scaling import take_logarithms
from ..data._ties import find_ties
from ._link import Link
from ._marginal import RESOLUTION
from ._passes import Sites, State
from ._terms import Request, likeliest_pairs, main_terms

# Passes before the pairs are added; after that; and with a scale that may vary.
_MAIN_PASSES, _EVEN_PASSES, _VARYING_PASSES = 3, 3, 1
_FIRST_REACH = 5.0  # In y's spread. The first pass clips y there.
_FAR_SQUARE = 25.0  # A row with a larger square in a column starts with that much less weight.
_CAUCHY_TO_STD = 1 / 0.61  # For normal noise.
_SHRINKAGE = np.array([1e-6, 2.0, 6.0])  # Precisions of the log-scale's level, trend and bend.
_MOST_NEGATIVE = 0.1  # Of y, which errors may explain, for "auto" to try the log scale.
_MOST_ZEROS = 0.03  # With more, y is a count, whose noise is not that of a logarithm.
_ROWS_PER_SCALE = 15  # With fewer, needless bends are dropped from the first.
_WIDENING = 10.0  # At a mean leverage of 0.3, the weight is then the usual one of 95% efficiency.
_FIRST_OF_PAIR = 0.03
_COUNT_WIDENING = 6.0  # Of Poisson's variance: a 1 among zeros then keeps half its weight.
SHARE = 0.8  # Of the way to its new site that a row goes, or two rows could swap for ever.


class Start:
    """A fit under Cauchy noise, whose scale may change with the fitted value."""

    def __init__(self, state: State) -> None:
        self.state, self.n_pairs = state, 0
        self._errors = (state.rows.y_err / state.link.unit) ** 2
        self._scale = np.ones(len(state.y))
        # Many zeros would pass for an exact fit, so counts have at least their own noise.
        self._step = find_ties(state.rows, 0.0).zeros_step / state.link.unit

    @classmethod
    def of(cls, rows: Rows, request: Request, multiplies: bool) -> "Start":
        takes_logarithms = request.may_take_logarithms and np.mean(rows.y == 0) < _MOST_ZEROS
        smallest = float(rows.y[rows.y > 0].min()) if multiplies and takes_logarithms else 0.0
        rows, is_log = take_logarithms(rows, smallest), multiplies and not takes_logarithms
        link, basis = Link.of(rows, is_log, smallest), main_terms(rows.X, request, multiplies)
        y = link.standardise(rows.y)
        y = np.log(np.maximum(y, y[y > 0].min())) if is_log else y
        lines = [
            own.line(x)
            for own, x in zip(basis.features, rows.X.T, strict=True)
            if own.scale and not own.n_levels
        ]
        precision = (
            1
            / np.max(np.square([np.ones(len(y)), *np.divide(lines, _FAR_SQUARE**0.5)]), axis=0) ** 2
        )
        sites = Sites(precision * _prior_trust(rows), y.clip(-_FIRST_REACH, _FIRST_REACH))
        start = cls(State(rows, link, basis, sites))
        start.state.refit()
        for _ in range(_MAIN_PASSES):
            # Very many scales would each follow some noise, and together pass through the rows.
            is_wide = len(y) < _ROWS_PER_SCALE * sum(each.is_optional for each in basis.blocks)
            start.step(is_even=True, prune=is_wide)
        if request.pairs is None:
            start._add_pairs()
        # A scale that varied sooner would take a missing pair for noise, and keep it out.
        for index in range(_EVEN_PASSES + _VARYING_PASSES):
            start.step(is_even=index < _EVEN_PASSES)
        return start

    def extended(self, rows: Rows, request: Request) -> "Start":
        """Carry a sample's fit on to all rows, where weaker bends may show."""
        self.step(prune=True)
        link, blocks = self.state.link, self.state.basis.blocks
        pairs = [block for block in blocks if block.is_optional and len(block.columns) == 2]
        rows = take_logarithms(rows, link.smallest)
        state = State(rows, link, self.state.basis, Sites(*np.zeros((2, len(rows.y)))))
        state.adopt(self.state.gaussian)
        state.restart(main_terms(rows.X, request, link.multiplies))
        state.add(pairs, _FIRST_OF_PAIR)
        start = Start(state)
        start.step(is_even=True, prune=True)
        start.n_pairs = self.n_pairs
        return start

    @property
    def variance(self) -> Array:
        """Of each row, as an inlier."""
        link, own = self.state.link, (_CAUCHY_TO_STD * self._scale) ** 2
        level = np.maximum(self.state.mean + link.center / link.unit, 0.0) + self._step / 2
        of_counts = _COUNT_WIDENING * self._step * level
        return np.maximum(own, of_counts) + self._errors + self.state.mean_variance

    def step(self, is_even: bool = False, prune: bool = False) -> None:
        state = self.state
        sizes = self._sizes()
        if is_even:  # On the link's scale.
            unit = state.link.value(state.total) if state.link.is_log else np.ones(len(sizes))
            self._scale = unit * weighted_median(sizes / unit, state.rows.weight)
        else:
            self._fit_scale(sizes)
        self._scale = np.maximum(self._scale, RESOLUTION)
        z, _ = state.residuals(self.variance)
        # The more of the rows a fit can pass through, the sooner a narrow weight collapses on them.
        widening = 1 + _WIDENING * np.mean(state.variance * state.sites.precision)
        trust = (1 + 1 / widening) / (1 + (_CAUCHY_TO_STD * z / widening) ** 2)
        state.reweigh(self.variance, trust * _prior_trust(state.rows), 1.0 if is_even else SHARE)
        state.refit(self.n_pairs if prune else None)

    def _sizes(self) -> Array:
        """Return the residuals, less the share that the fit's doubt explains."""
        state, variance = self.state, self.variance
        z, information = state.residuals(variance)
        return np.sqrt((z**2 + 1 - information) * (variance - state.mean_variance))

    def _fit_scale(self, sizes: Array) -> None:
        """Take two scoring steps for a log-scale that is quadratic in the fitted value's rank."""
        weight, scores = (
            self.state.rows.weight,
            stats.norm.ppf((stats.rankdata(self.state.total.round(9)) - 0.5) / len(sizes)),
        )
        design = np.array([np.ones(len(sizes)), scores, (scores**2 - 1) / 2])
        gram = (design * weight) @ design.T / 2 + np.diag(_SHRINKAGE)
        for _ in range(2):
            pulls = 1 - 2 / (1 + (sizes / self._scale) ** 2)
            response = np.log(self._scale) / 2 + pulls
            self._scale = np.exp(np.linalg.solve(gram, design @ (weight * response)) @ design)

    def _add_pairs(self) -> None:
        state = self.state
        residuals, precision = (
            state.sites.response - state.total,
            state.sites.precision * state.rows.weight,
        )
        pairs, self.n_pairs = likeliest_pairs(state.basis, state.rows.X, precision, residuals)
        if pairs:
            state.add(pairs, _FIRST_OF_PAIR)


def _prior_trust(rows: Rows) -> Array:
    return np.where(rows.is_credible() | ~rows.is_measured(), 1.0, RESOLUTION)


def list_starts(rows: Rows, request: Request) -> list[Start]:
    """Return one for each scale that is asked for, or that y allows."""
    is_positive = np.mean(rows.y < 0) <= _MOST_NEGATIVE and np.mean(rows.y > 0) > _MOST_NEGATIVE
    choices = [False, True][: 1 + int(is_positive)] if request.is_log is None else [request.is_log]
    return [Start.of(rows, request, multiplies) for multiplies in choices]
