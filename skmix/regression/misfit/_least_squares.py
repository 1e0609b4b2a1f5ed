"""Least squares with the sandwich covariance, which holds whether or not the relation is exact."""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from ..._numerics._blocks import blocks
from ..._typing import Array
from ..data._rows import Rows
from ..model._relation import Relation

_DIFFERENCE = 1e-3  # For derivatives, in posterior sd.
_LENGTHS = np.array([[0.0], [0.01], [0.1], [0.3], [1.0]])  # That a step tries.
_UNSEEN = 1e-12  # Of the strongest direction's information: less is rounding.


class Sums(NamedTuple):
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
        steps = _DIFFERENCE * self.basis
        up, down = (self.relation.evaluate(X, self.point + each) for each in (steps, -steps))
        return np.nan_to_num((up - down) / (2 * _DIFFERENCE), posinf=0, neginf=0)

    def variances(self, X: Array) -> Array:
        """Return the variance of the relation at each row."""
        result = np.empty(len(X))
        for block in blocks(len(X), len(self.basis) // self.relation.block_factor + 1):
            result[block] = np.sum((self.root.T @ self.slopes(X[block])) ** 2, axis=0)
        return result

    def sums(self, rows: Rows, precision: Array, noise: Array) -> Sums:
        """``precision`` weighs each row, and is 0 for an outlier. ``noise`` is its variance.

        A row draws the fit to itself, so its square gets back the share of the noise that it lost.
        """
        slopes, residuals = self.slopes(rows.X), self.residuals(rows, precision)
        leverage = np.minimum(precision * np.sum(slopes * (self.inverse @ slopes), axis=0), 1.0)
        weighted = slopes * (rows.weight * precision)
        squares = precision * (residuals**2 + leverage * noise)
        return Sums(weighted @ slopes.T, weighted @ residuals, (weighted * squares) @ slopes.T)

    def residuals(self, rows: Rows, precision: Array) -> Array:
        return np.where(precision > 0, rows.y - self.values(rows.X), 0.0)

    def step(self, sums: Sums, length: float = 1.0) -> Self:
        """Take a Gauss-Newton step, and the covariance from the sums."""
        inverse = linalg.pinvh(sums.information, rtol=_UNSEEN)
        values, axes = np.linalg.eigh(inverse @ sums.variance @ inverse)
        root = axes * np.sqrt(values.clip(0)) @ axes.T
        point = self.point + length * (inverse @ sums.gradient) @ self.basis
        return self._replace(point=point, inverse=inverse, root=root)

    def descend(self, rows: Rows, precision: Array, noise: Array) -> Self:
        """Take as much of a step as fits these rows best, since a curve is not linear."""
        moved, kept = self.step(self.sums(rows, precision, noise)), precision > 0
        points = self.point + _LENGTHS * (moved.point - self.point)
        squares = (rows.y[kept] - self.relation.evaluate(rows.X[kept], points)) ** 2
        return moved._replace(point=points[np.nanargmin(squares @ (rows.weight * precision)[kept])])
