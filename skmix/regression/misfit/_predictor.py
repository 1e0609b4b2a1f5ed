"""The predictions of a relation that only approximates the rows."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from ..._typing import Array, Draws
from ..data._preparation import Standardiser
from ..data._rows import Rows
from ..families._predictor import NoisePredictor
from ..model.parts._scatter import Term, scatter_design
from ._least_squares import LeastSquares


class Approximation(NamedTuple):
    """It answers as ``Predictor`` does, for rows in the user's units."""

    standardiser: Standardiser
    # The first is of all good rows. If y has piles, a second is of the good rows off them.
    fits: list[LeastSquares]
    scatter_terms: list[Term]
    pile_coef: Array  # (n_piles, 2): the level and slope of each one's log odds in the last fit.
    noise: NoisePredictor  # Round the last fit.

    def __getattr__(self, name: str) -> Any:
        """What needs no rows is the noise's to answer."""
        return getattr(self.noise, name)

    def forgiving(self) -> Self:
        fits = [each._replace(relation=each.relation.forgiving()) for each in self.fits]
        return self._replace(fits=fits)

    def _standard_x(self, rows: Rows) -> Array:
        return rows.X if self.standardiser.keep_x else self.standardiser.scaling.standard_x(rows.X)

    def prepare(self, rows: Rows) -> Rows:
        """Add what the noise needs to know of the rows."""
        X, fit = self._standard_x(rows), self.fits[-1]
        fitted = fit.values(X)
        shares = special.expit(self.pile_coef[:, 0] + np.outer(fitted, self.pile_coef[:, 1]))
        return rows._replace(
            total=fitted,
            total_variance=fit.variances(X),
            scatter_terms=scatter_design(self.scatter_terms, X, fitted),
            pile_proba=np.stack([shares, np.zeros(shares.shape)], axis=-1),
        )

    def mean(self, rows: Rows) -> Array:
        return self.noise.noise.scale.restore(self.fits[0].values(self._standard_x(rows)))

    def std(self, rows: Rows) -> Array:
        return self.noise.noise.scale.unit * np.sqrt(self.fits[0].variances(self._standard_x(rows)))

    def mean_interval(self, rows: Rows, levels: Array) -> Array:
        return self.mean(rows)[:, None] + np.outer(self.std(rows), special.ndtri(levels))

    def scatter(self, rows: Rows) -> Array:
        return self.noise.scatter(self.prepare(rows))

    def prediction_interval(self, rows: Rows, levels: Array, with_outliers: bool) -> Array:
        return self.noise.prediction_interval(self.prepare(rows), levels, with_outliers)

    def outlier_proba(self, rows: Rows) -> Array:
        return self.noise.outlier_proba(self.prepare(rows))

    def prior_rates(self, rows: Rows) -> Array:
        return self.noise.prior_rates(self.prepare(rows))

    def standardised_residuals(self, rows: Rows) -> Array:
        return self.noise.standardised_residuals(self.prepare(rows))

    def log_predictive_density(self, rows: Rows) -> Array:
        return self.noise.log_predictive_density(self.prepare(rows))

    def log_densities(self, rows: Rows, draws: Draws) -> Array:
        return self.noise.log_densities(self.prepare(rows), draws)
