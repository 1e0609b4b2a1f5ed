"""Predictions as averages over draws, a block of rows at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..._numerics._blocks import blocks, thinned
from ..._numerics._matrices import triangle
from ..._numerics._normal import NORMAL_SHAPE
from ..._numerics._quantiles import Components, mixture_quantiles
from ..._typing import Array, Draws
from ...inference._averaging import Budget, log_mean_exp
from ..data._preparation import Standardiser
from ..data._rows import Rows
from ..model._density import Shares
from ..model._likelihood import GROSS_SHARE, SHAPES, Likelihood

_AVERAGED = Budget(cells=400_000, fewest=16)
_MOST_FOR_BANDS, MOST_FOR_CURVES = 4_000, 1_000  # Draws: for quantiles, and for a curve's mean.
_LEAST_WIDTH = 8  # Arrays of a block's length that any computation makes.
_CURVE_BLOCK_FACTOR = 16  # A call of the user's model costs more than a miss of the cache.
_GROSS_ROW = 0.5  # The probability from which a row describes the gross errors.
_MOST_GROSS = 0.9  # The predictive density leaves the rest to the two components.


class Predictor(NamedTuple):
    """A fit's standardised draws, and all that is needed to apply them to new rows."""

    likelihood: Likelihood
    standardiser: Standardiser
    draws: Draws
    point: Draws
    is_mode: bool  # Whether the point is the mode, and not the draws' mean.
    n_training_rows: int
    gross_fraction: float = 0.0  # The share of gross errors seen in the fit,
    gross_mean: float = 0.0  # and the mean and sd of their residuals.
    gross_std: float = 0.0

    def _some_draws(self, count: int | None = None) -> Draws:
        count = count or _AVERAGED.count(self.n_training_rows)
        return {name: thinned(values, count) for name, values in self.draws.items()}

    def _by_block(
        self, rows: Rows, width: int, compute: Callable[[Rows], Array], guarded: bool = True
    ) -> Array:
        """Gather ``compute`` over blocks of rows, standardised unless the fit has done so."""
        standardiser = self.standardiser if guarded else self.standardiser._replace(guard=None)
        width = max(width, _LEAST_WIDTH) // (
            1 if self.likelihood.curve is None else _CURVE_BLOCK_FACTOR
        )
        results = None
        for block in blocks(len(rows.y), width):
            part = rows.take(block)
            result = compute(standardiser.apply(part) if part.far is None else part)
            if results is None:
                results = np.empty((len(rows.y), *result.shape[1:]))
            results[block] = result
        return np.empty(0) if results is None else results

    def _of_relation(self, rows: Rows, lines: Array, summarise: Callable[..., Any]) -> Array:
        """Summarise the relation's standardised values, of shape (n_lines, n_rows)."""
        relation = self.likelihood.relation
        return self._by_block(
            rows, len(lines), lambda part: summarise(relation(part.X, lines)), False
        )

    def _in_user_units(self, values: Array) -> Array:
        return self.standardiser.scaling.y_center + self.standardiser.scaling.y_scale * values

    def mean(self, rows: Rows) -> Array:
        is_enough = self.is_mode or self.likelihood.curve is None
        lines = self.point["line"] if is_enough else thinned(self.draws["line"], MOST_FOR_CURVES)
        return self._in_user_units(self._of_relation(rows, lines, partial(np.mean, axis=0)))

    def std(self, rows: Rows) -> Array:
        lines, spread = thinned(self.draws["line"], _MOST_FOR_BANDS), partial(np.std, axis=0)
        if (
            self.likelihood.curve is None
        ):  # The triangle of a QR factorisation has their covariance.
            lines = triangle((lines - lines.mean(axis=0)) / np.sqrt(len(lines)))
            spread = partial(np.linalg.norm, axis=0)
        return self.standardiser.scaling.y_scale * self._of_relation(rows, lines, spread)

    def mean_interval(self, rows: Rows, levels: Array) -> Array:
        lines = thinned(self.draws["line"], _MOST_FOR_BANDS)
        ends = self._of_relation(rows, lines, lambda values: np.quantile(values, levels, axis=0).T)
        return self._in_user_units(ends)

    def scatter(self, rows: Rows) -> Array:
        draws, likelihood = self._some_draws(), self.likelihood

        def compute(part: Rows) -> Array:
            own = (draws["scatter"][:, None] * likelihood.relative_scatter(part, draws)).mean(
                axis=0
            )
            own = own if likelihood.varying else self.point["scatter"]
            return np.broadcast_to(np.hypot(own, likelihood.rounding), len(part.y))

        return self.standardiser.scaling.y_scale * self._by_block(
            rows, len(draws["line"]), compute, False
        )

    def standardised_residuals(self, rows: Rows) -> Array:
        def compute(part: Rows) -> Array:
            moments = self.likelihood.moments(part, self.point)
            return ((part.y - moments.mean) / np.sqrt(moments.variance)).ravel()

        return self._by_block(rows, 1, compute, False)

    def noise_quantiles(self, levels: Array) -> Array:
        """Return quantiles of the inliers' standardised residuals."""
        one = Components(
            np.ones((1, 1)),
            self.likelihood.shape_values(self.point),
            np.zeros((1, 1)),
            np.ones((1, 1)),
        )
        return mixture_quantiles([(SHAPES[self.likelihood.shape], one)], levels)

    def with_gross_moments(self, rows: Rows, weights: Array) -> "Predictor":
        gross = weights > _GROSS_ROW * rows.weight
        if not gross.any():
            return self
        rows = rows.take(gross)
        relation = partial(self.likelihood.relation, lines=self.point["line"])
        residuals = self._by_block(rows, 1, lambda part: (part.y - relation(part.X)).ravel(), False)
        mean = np.average(residuals, weights=weights[gross])
        std = math.sqrt(np.average((residuals - mean) ** 2, weights=weights[gross]))
        return self._replace(gross_mean=float(mean), gross_std=std)

    def prediction_interval(self, rows: Rows, levels: Array, with_outliers: bool) -> Array:
        # Without scatter, the line's own uncertainty may be all there is.
        draws = self._some_draws(None if self.likelihood.has_scatter else _MOST_FOR_BANDS)
        n_draws, shape = len(draws["line"]), SHAPES[self.likelihood.shape]
        each, shapes = np.full((n_draws, 1), 1 / n_draws), self.likelihood.shape_values(draws)

        def compute(part: Rows) -> Array:
            moments = self.likelihood.moments(part, draws)
            inliers = Components(each, shapes, moments.mean, np.sqrt(moments.variance))
            groups = [(shape, inliers)]
            if with_outliers:
                rates = np.where(
                    cast(Array, part.far),
                    draws["leverage_outlier_fraction"][:, None],
                    draws["outlier_fraction"][:, None],
                )
                rest, stds = each * (1 - self.gross_fraction), np.sqrt(moments.outlier_variance)
                groups = [(shape, inliers._replace(weights=rest * (1 - rates)))]
                noise = self.likelihood.constant_noise(draws)
                split, middle = noise.outlier_split[:, None], noise.outlier_middle[:, None]
                gaps, own = stds * split / np.sqrt(1 - middle), stds * np.sqrt(1 - split**2)
                n_parts = self.likelihood.outlier_parts
                for side in np.linspace(-1, 1, n_parts):
                    share = (1 - middle) / min(n_parts, 2) if side else middle
                    means = moments.outlier_mean + side * gaps
                    groups += [(NORMAL_SHAPE, Components(rest * rates * share, shapes, means, own))]
            if with_outliers and self.gross_fraction:
                means, stds = moments.mean + self.gross_mean, np.hypot(stds, self.gross_std)
                groups += [
                    (NORMAL_SHAPE, Components(each * self.gross_fraction, shapes, means, stds))
                ]
            return np.column_stack(
                [mixture_quantiles(groups, np.full(len(part.y), level)) for level in levels]
            )

        return self._in_user_units(self._by_block(rows, n_draws, compute, with_outliers))

    def prior_rates(self, rows: Rows) -> Array:
        near = with_gross_errors(self.point["outlier_fraction"], self.gross_fraction)

        def compute(part: Rows) -> Array:
            observed = self.likelihood.observed(part)
            fitted = np.where(observed.far, self.point["leverage_outlier_fraction"], near)
            return np.where(np.isnan(observed.known_rate), fitted, observed.known_rate)

        return self._by_block(rows, rows.X.shape[1], compute)

    def shares(self, rows: Rows) -> Shares:
        draws = self._some_draws()
        both = self._by_block(
            rows, 1, lambda part: np.column_stack(self.likelihood.shares(part, draws))
        )
        return Shares(*both.reshape(-1, len(Shares._fields)).T)

    def log_densities(self, rows: Rows, draws: Draws, summarise: Callable[[Array], Array]) -> Array:
        """Summarise log p(y | X), of shape (n_draws, n_rows), to one item a row."""
        gross_share = min(GROSS_SHARE + self.gross_fraction, _MOST_GROSS)

        def compute(part: Rows) -> Array:
            values = self.likelihood.log_predictive(part, draws, gross_share)
            measured = 1.0 if part.censored is None else part.censored == 0
            return summarise(values - measured * np.log(self.standardiser.scaling.y_scale))

        return self._by_block(rows, len(draws["line"]), compute)

    def log_predictive_density(self, rows: Rows) -> Array:
        return self.log_densities(rows, self._some_draws(), log_mean_exp)


def with_gross_errors(fraction: Array, gross_fraction: Array | float) -> Array:
    """Return the rate of outliers of either kind, which is what users expect to see."""
    return fraction + gross_fraction * (1 - fraction)
