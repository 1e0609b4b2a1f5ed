"""Predictions as averages over draws, a block of rows at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._numerics._blocks import blocks, thinned
from ..._numerics._matrices import triangle
from ..._numerics._quantiles import Components, mixture_quantiles
from ..._typing import Array, Draws
from ...inference._averaging import Budget, log_mean_exp
from ..data._preparation import Standardiser
from ..data._rows import Rows
from ..model._density import Shares
from ..model._likelihood import GROSS_SHARE, SHAPES, Likelihood

_AVERAGED = Budget(cells=400_000, fewest=16)
_MOST_FOR_BANDS, _MOST_FOR_CURVES = 4_000, 1_000  # Draws: for quantiles, and for a curve's mean.
_LEAST_WIDTH = 8  # Arrays of a block's length that any computation makes.
_CURVE_BLOCK_FACTOR = 16  # A call of the user's model costs more than a miss of the cache.
_MOST_GROSS = 0.9  # The predictive density leaves the rest to the two components.


class Predictor(NamedTuple):
    """A fit's standardised draws, and all that is needed to apply them to new rows."""

    likelihood: Likelihood
    standardiser: Standardiser
    draws: Draws
    point: Draws
    is_mode: bool  # Whether the point is the mode, and not the draws' mean.
    n_training_rows: int
    gross_fraction: float = 0.0  # The share of gross errors seen in the fit.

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
        lines = self.point["line"] if is_enough else thinned(self.draws["line"], _MOST_FOR_CURVES)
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

    def prediction_interval(self, rows: Rows, levels: Array) -> Array:
        # Without scatter, the line's own uncertainty may be all there is.
        draws = self._some_draws(None if self.likelihood.has_scatter else _MOST_FOR_BANDS)
        n_draws, shape = len(draws["line"]), SHAPES[self.likelihood.shape]
        weights, shapes = np.full(n_draws, 1 / n_draws), self.likelihood.shape_values(draws)

        def compute(part: Rows) -> Array:
            baseline, _ = self.likelihood.baseline(part, draws)
            stds = np.sqrt(baseline.variance + draws["scatter"][:, None] ** 2)
            inliers = Components(weights, shapes, baseline.mean, stds)
            ends = [
                mixture_quantiles(shape, inliers, np.full(len(part.y), level)) for level in levels
            ]
            return np.column_stack(ends)

        return self._in_user_units(self._by_block(rows, n_draws, compute, guarded=False))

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
