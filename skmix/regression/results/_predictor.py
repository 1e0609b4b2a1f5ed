"""Predictions as averages over draws, a block of rows at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from ..._numerics._blocks import blocks, thinned
from ..._numerics._quantiles import Components, mixture_quantiles
from ..._typing import Array, Draws
from ...inference._averaging import Condensed, log_mean_exp
from ..data._preparation import Standardiser
from ..data._rows import Rows
from ..model._density import Shares
from ..model._likelihood import GROSS_SHARE, SHAPES, Likelihood
from ._averages import (
    Averaged,
    Gross,
    average_log_density,
    average_quantiles,
    average_scatter,
    average_shares,
    predictive_groups,
)

MOST_FOR_BANDS = 4_000  # This many draws are enough for the relation's quantiles.
_LEAST_WIDTH = 8  # Arrays of a block's length that any computation makes.
_MOST_WIDTH = 512  # Blocks are no shorter than for this many draws, so that their loops vectorise.
# After a fit of fewer rows, the smallest set of points seldom gives a good density.
_TIGHT_ROWS = 5_000
_SUMS_WIDTH = 16  # Sums take the draws a few at a time.
_SATURATED = 1e-6  # A probability this near 0 or 1 is too rough to rank rows by.
_MOST_GROSS = 0.9  # The predictive density leaves the rest to the two components.


class Predictor(NamedTuple):
    """A fit's standardised draws, and all that is needed to apply them to new rows."""

    likelihood: Likelihood
    standardiser: Standardiser
    draws: Draws
    condensed: list[Condensed]  # Ever larger sets of points that stand for the draws.
    point: Draws
    is_mode: bool  # Whether the point is the mode, and not the draws' mean.
    n_training_rows: int
    gross_fraction: float = 0.0  # The share of gross errors seen in the fit,
    gross_mean: float = 0.0  # and the mean and sd of their residuals.
    gross_std: float = 0.0

    @property
    def has_scatter(self) -> bool:
        return self.likelihood.has_scatter

    @property
    def scatter_covariates(self) -> list[int]:
        varying = self.likelihood.varying
        return [term.covariate for term in varying.terms] if varying else []

    @property
    def count_step(self) -> float:
        return self.likelihood.counts.step * self.standardiser.scaling.y_scale

    @property
    def piles(self) -> Array:
        """The values of y that have a model of their own."""
        return np.empty(0)

    @property
    def noise_shape(self) -> str:
        return self.likelihood.shape

    @property
    def has_background(self) -> bool:
        return self.likelihood.background

    def forgiving(self) -> Self:
        """Return a predictor that gives NaN where the relation would raise."""
        relation = self.likelihood.relation.forgiving()
        return self._replace(likelihood=self.likelihood._replace(relation=relation))

    def _average(
        self,
        rows: Rows,
        quick: Callable[[Rows, Condensed], Averaged],
        full: Callable[[Rows, Draws], Array],
        guarded: bool = True,
        by_sums: bool = False,
    ) -> Array:
        """Give each row the result of the first set that is sure of it.

        ``full`` is slower, but exact at any distance.
        """

        def descend(rows: Rows, sets: list[Condensed]) -> Array:
            if not sets:
                width = min(len(self.draws["relation"]), _MOST_WIDTH)
                return self._by_block(rows, width, lambda part: full(part, self.draws), guarded)
            is_sure = []

            def compute(part: Rows) -> Array:
                with np.errstate(all="ignore"):  # What is not finite is not sure.
                    averaged = quick(part, sets[0])
                is_sure.append(averaged.is_sure)
                return averaged.values

            width = min(len(sets[0].weights) // 2, _SUMS_WIDTH if by_sums else _MOST_WIDTH)
            results = self._by_block(rows, width, compute, guarded)
            if is_sure and len(left := np.flatnonzero(~np.concatenate(is_sure))):
                results[left] = descend(rows.take(left), sets[1:])
            return results

        return descend(rows, self._sets(by_sums))

    def _sets(self, by_sums: bool) -> list[Condensed]:
        """Return the sets of points that an average tries, in turn."""
        n_skipped = 1 if by_sums and self.n_training_rows < _TIGHT_ROWS else 0
        return [*self.condensed[n_skipped:], Condensed.whole(self.draws)]

    def _by_block(
        self, rows: Rows, width: int, compute: Callable[[Rows], Array], guarded: bool = True
    ) -> Array:
        """Gather ``compute`` over blocks of rows, standardised unless the fit has done so."""
        standardiser = self.standardiser if guarded else self.standardiser._replace(guard=None)
        width = max(width, _LEAST_WIDTH) // self.likelihood.relation.block_factor
        results = None
        for block in blocks(len(rows.y), width):
            part = rows.take(block)
            result = compute(standardiser.apply(part) if part.far is None else part)
            if results is None:
                results = np.empty((len(rows.y), *result.shape[1:]))
            results[block] = result
        return np.empty(0) if results is None else results

    def _of_relation(self, rows: Rows, points: Array, summarise: Callable[..., Any]) -> Array:
        """Summarise the relation's standardised values, of shape (n_points, n_rows)."""
        relation = self.likelihood.relation
        width = min(len(points), _MOST_WIDTH * relation.block_factor)
        return self._by_block(
            rows, width, lambda part: summarise(relation.evaluate(part.X, points)), False
        )

    def _in_user_units(self, values: Array) -> Array:
        return self.standardiser.scaling.y_center + self.standardiser.scaling.y_scale * values

    def mean(self, rows: Rows) -> Array:
        """Return the relation in the user's units, in shape (n_rows,)."""
        points = self.point["relation"]
        if not self.is_mode:
            points = self.likelihood.relation.for_mean(self.draws["relation"], points)
        return self._in_user_units(self._of_relation(rows, points, partial(np.mean, axis=0)))

    def std(self, rows: Rows) -> Array:
        """Return the relation's posterior sd, in shape (n_rows,)."""
        points = self.likelihood.relation.for_std(thinned(self.draws["relation"], MOST_FOR_BANDS))
        stds = self._of_relation(rows, points, partial(np.std, axis=0))
        return self.standardiser.scaling.y_scale * stds

    def mean_interval(self, rows: Rows, levels: Array) -> Array:
        """Return the relation's quantiles, in shape (n_rows, n_levels)."""
        points = thinned(self.draws["relation"], MOST_FOR_BANDS)
        ends = self._of_relation(rows, points, lambda each: np.quantile(each, levels, axis=0).T)
        return self._in_user_units(ends)

    def scatter(self, rows: Rows) -> Array:
        """Return the inliers' sd beyond their stated errors, in shape (n_rows,)."""
        likelihood, own = self.likelihood, np.full(len(rows.y), self.point["scatter"])
        floor: Array | float = likelihood.rounding
        if likelihood.counts.step:
            mean = self._of_relation(rows, self.point["relation"], np.ravel)
            floor = np.sqrt(likelihood.counts.variance(mean))

        def full(part: Rows, draws: Draws) -> Array:
            each = draws["scatter"][:, None] * likelihood.relative_scatter(part, draws)
            return each.mean(axis=0)

        if likelihood.varying:
            quick = partial(average_scatter, likelihood)
            own = self._average(rows, quick, full, False)
        return self.standardiser.scaling.y_scale * np.hypot(own, floor)

    def fitted_and_standardised(self, rows: Rows) -> Array:
        """Return the inliers' standardised mean, and the residuals over their sd."""

        def compute(part: Rows) -> Array:
            moments = self.likelihood.moments(part, self.point)
            return np.vstack([moments.mean, (part.y - moments.mean) / np.sqrt(moments.variance)]).T

        return self._by_block(rows, 1, compute, False).reshape(-1, 2).T

    def standardised_residuals(self, rows: Rows) -> Array:
        return self.fitted_and_standardised(rows)[1]

    def noise_quantiles(self, levels: Array) -> Array:
        """Return quantiles of the inliers' standardised residuals."""
        one = Components(
            np.ones((1, 1)),
            self.likelihood.shape_values(self.point),
            np.zeros((1, 1)),
            np.ones((1, 1)),
        )
        return mixture_quantiles([(SHAPES[self.likelihood.shape], one)], levels)

    def residuals(self, rows: Rows) -> Array:
        relation = partial(self.likelihood.relation.evaluate, points=self.point["relation"])
        return self._by_block(rows, 1, lambda part: (part.y - relation(part.X)).ravel(), False)

    def prediction_interval(self, rows: Rows, levels: Array, with_outliers: bool) -> Array:
        """Return a new row's quantiles, in shape (n_rows, n_levels)."""
        likelihood = self.likelihood
        gross = (
            Gross(self.gross_fraction, self.gross_mean, self.gross_std) if with_outliers else None
        )

        def full(part: Rows, draws: Draws) -> Array:
            weights = np.full(len(draws["relation"]), 1 / len(draws["relation"]))
            groups = predictive_groups(likelihood, gross, part, draws, weights)
            return np.column_stack(
                [mixture_quantiles(groups, np.full(len(part.y), level)) for level in levels]
            )

        quick = partial(average_quantiles, likelihood, gross, levels)
        ends = self._in_user_units(self._average(rows, quick, full, with_outliers))
        return ends.clip(0) if likelihood.counts.step and not with_outliers else ends

    def prior_rates(self, rows: Rows) -> Array:
        """Return each row's probability of being an outlier before y is seen."""
        near = with_gross_errors(self.point["outlier_fraction"], self.gross_fraction)

        def compute(part: Rows) -> Array:
            observed = self.likelihood.observed(part)
            fitted = np.where(observed.far, self.point["leverage_outlier_fraction"], near)
            return np.where(np.isnan(observed.known_rate), fitted, observed.known_rate)

        return self._by_block(rows, rows.X.shape[1], compute)

    def shares(self, rows: Rows) -> Shares:
        both = self._average(
            rows,
            partial(average_shares, self.likelihood),
            lambda part, draws: np.column_stack(self.likelihood.shares(part, draws)),
            by_sums=True,
        )
        return Shares(*both.reshape(-1, len(Shares._fields)).T)

    def outlier_proba(self, rows: Rows) -> Array:
        return self.shares(rows).either()

    @property
    def _gross_share(self) -> float:
        return min(GROSS_SHARE + self.gross_fraction, _MOST_GROSS)

    def _in_user_density(self, rows: Rows, logs: Array) -> Array:
        return logs - rows.is_measured() * np.log(self.standardiser.scaling.y_scale)

    def log_densities(self, rows: Rows, draws: Draws) -> Array:
        """Return log p(y | X), of shape (n_draws, n_rows)."""
        logs = self._by_block(
            rows,
            len(draws["relation"]),
            lambda part: self.likelihood.log_predictive(part, draws, self._gross_share).T,
        )
        return self._in_user_density(rows, logs.T)

    def log_predictive_density(self, rows: Rows) -> Array:
        """Return log p(y | X), averaged over the draws, in shape (n_rows,)."""
        likelihood, share = self.likelihood, self._gross_share
        logs = self._average(
            rows,
            partial(average_log_density, likelihood, share),
            lambda part, draws: log_mean_exp(likelihood.log_predictive(part, draws, share)),
            by_sums=True,
        )
        return self._in_user_density(rows, logs)


def outlier_score(proba: Array, z: Array) -> Array:
    """Return the log odds, which the size of the residual carries on where they saturate."""
    scores = special.logit(clipped := proba.clip(_SATURATED, 1 - _SATURATED))
    ends = np.flatnonzero(clipped != proba)
    sizes = np.abs(z[ends])
    scores[ends] += np.where(proba[ends] > 0.5, np.log1p(sizes), -1 / (1 + sizes))
    return scores


def with_gross_errors(fraction: Array, gross_fraction: Array | float) -> Array:
    """Return the rate of outliers of either kind, which is what users expect to see."""
    return fraction + gross_fraction * (1 - fraction)
