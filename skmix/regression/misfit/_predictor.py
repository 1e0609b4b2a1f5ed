"""A relation that only approximates the rows, and its predictions.

It is least squares with the sandwich covariance, which holds whether or not the relation is exact.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from ..._numerics._blocks import blocks
from ..._typing import Array, Draws
from ..data._preparation import Standardiser
from ..data._rows import Rows
from ..families._noise import RESOLUTION
from ..families._predictor import NoisePredictor
from ..model._relation import Relation, slopes_along
from ..model.parts._scatter import Term, scatter_design

_LENGTHS = np.array([[0.0], [0.01], [0.1], [0.3], [1.0]])  # The shares of a step that are tried.
_CORRECTIONS = 3  # The further steps that bring a whole step back on to a bent ridge.
_UNSEEN = 1e-12  # A direction with under this share of the largest information is only rounding.


class SandwichSums(NamedTuple):
    """Sums over rows, with J the derivatives along the basis and r the residuals."""

    information: Array  # Of J J'.
    gradient: Array  # Of J r.
    variance: Array  # Of J J' r², which is the gradient's.


class LeastSquares(NamedTuple):
    """A standardised relation, whose rows are standardised too."""

    relation: Relation
    point: Array  # (n_terms,)
    basis: Array  # (n_free, n_terms): directions of about one posterior sd.
    inverse: Array  # (n_free, n_free): of the information.
    root: Array  # (n_free, n_free): of the covariance.

    def values(self, X: Array) -> Array:
        return self.relation.evaluate(X, self.point[None])[0]

    def slopes(self, X: Array) -> Array:
        """Return the derivatives along the basis, in shape (n_free, n_rows)."""
        return slopes_along(self.relation, X, self.point, self.basis)

    def variances(self, X: Array) -> Array:
        """Return the variance of the relation at each row."""
        result = np.empty(len(X))
        for block in blocks(len(X), len(self.basis) // self.relation.block_factor + 1):
            result[block] = np.sum((self.root.T @ self.slopes(X[block])) ** 2, axis=0)
        return result

    def sums(self, rows: Rows, precision: Array, noise: Array) -> SandwichSums:
        """Return the sums for a step and its covariance.

        ``precision`` weighs each row, and is 0 for an outlier. ``noise`` is its variance.

        A row draws the fit to itself, so its square gets back the share of the noise that it lost.
        """
        slopes, residuals = self.slopes(rows.X), self.residuals(rows, precision)
        leverage = np.minimum(precision * np.sum(slopes * (self.inverse @ slopes), axis=0), 1.0)
        weighted = slopes * (rows.weight * precision)
        squares = precision * (residuals**2 + leverage * noise)
        return SandwichSums(
            weighted @ slopes.T, weighted @ residuals, (weighted * squares) @ slopes.T
        )

    def residuals(self, rows: Rows, precision: Array) -> Array:
        return np.where(precision > 0, rows.y - self.values(rows.X), 0.0)

    def step(self, sums: SandwichSums, X: Array) -> Self:
        """Take a Gauss-Newton step, and the covariance from the sums.

        A curve's ridge may bend. So the step is corrected towards the values that it promised at X,
        and the basis turns with the ridge.
        """
        inverse = np.linalg.pinv(sums.information, _UNSEEN, hermitian=True)
        values, axes = np.linalg.eigh(inverse @ sums.variance @ inverse)
        root, move = axes * np.sqrt(values.clip(0)) @ axes.T, inverse @ sums.gradient
        before, points = self.slopes(X), self.point + _LENGTHS * (move @ self.basis)
        reached, change = self.relation.evaluate(X, points), move @ before
        gaps = reached[0] + change - reached
        if np.abs(gaps[-1]).max() < RESOLUTION:  # As for any line.
            return self._replace(point=points[-1], inverse=inverse, root=root)
        for _ in range(_CORRECTIONS):
            slopes = slopes_along(self.relation, X, points[-1], self.basis)
            points[-1] += (
                np.linalg.lstsq(slopes.T, np.nan_to_num(gaps[-1], posinf=0, neginf=0), None)[0]
                @ self.basis
            )
            gaps[-1] = reached[0] + change - self.relation.evaluate(X, points[-1:])[0]
        point = points[np.nanargmin(np.sum(gaps**2, axis=1))]
        after = slopes_along(self.relation, X, point, self.basis)
        turn = np.linalg.lstsq(after.T, (before - after).T, None)[0]
        return type(self)(self.relation, point, self.basis + turn.T @ self.basis, inverse, root)

    def descend(self, rows: Rows, precision: Array, noise: Array) -> Self:
        return self.step(self.sums(rows, precision, noise), rows.X[precision > 0])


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
