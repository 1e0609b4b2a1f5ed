"""Which rows are far out in X."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ..inference._robust import MAD_TO_STD, blocks, weighted_median

_COLUMN_LIMIT = 3.5
_FALSE_ALARMS = 5e-4


class Guard(NamedTuple):
    """A row is far if one column is, or if it lies outside a robust ellipsoid."""

    columns: Array
    center: Array
    scale: Array
    ellipsoid_center: Array
    ellipsoid_axes: Array  # Scaled so that the ellipsoid is the unit ball.

    def find_far(self, X: Array) -> Array:
        far = np.empty(len(X), dtype=bool)
        for block in blocks(len(X), len(self.columns)):
            z = X[block].T[self.columns]
            with np.errstate(over="ignore", invalid="ignore"):
                z -= self.center[:, None]
                z /= self.scale[:, None]
                distances = _squared_distances(z, self.ellipsoid_center, self.ellipsoid_axes)
            far[block] = (np.abs(z, out=z).max(axis=0, initial=0) > _COLUMN_LIMIT) | (distances > 1)
        return far


def fit_guard(X: Array, weight: Array) -> Guard:
    center = weighted_median(X, weight)
    scale = MAD_TO_STD * weighted_median(np.abs(X - center), weight)
    # Indicators, however scaled, and columns that are mostly one value have no distance.
    two_valued = ((X.min(axis=0) == X) | (X.max(axis=0) == X)).all(axis=0)
    columns = np.flatnonzero((scale > 0) & ~two_valued)
    z = np.clip((X[:, columns] - center[columns]) / scale[columns], -1e50, 1e50).T
    return Guard(columns, center[columns], scale[columns], *_fit_ellipsoid(z, weight))


def _fit_ellipsoid(z: Array, weight: Array) -> tuple[Array, Array]:
    """Concentrate on the nearest three quarters, as the minimum covariance determinant does."""
    n_columns, n_rows = z.shape
    center, axes = np.zeros(n_columns), np.eye(n_columns)
    if n_columns < 2 or n_rows < 5 * n_columns + 10:
        return center, axes[:0]
    distances = (z**2).sum(axis=0)
    for share in (0.5, 0.75, 0.75, 0.75):
        kept = distances <= np.sort(distances)[int(share * n_rows)]
        center = np.average(z[:, kept], axis=1, weights=weight[kept])
        values, vectors = np.linalg.eigh(np.cov(z[:, kept], aweights=weight[kept], ddof=0))
        spanned = values > 1e-10 * values.max()
        axes = vectors.T[spanned] / np.sqrt(values[spanned, None])
        distances = _squared_distances(z, center, axes)
    rank, middle = len(axes), weighted_median(distances, weight)
    if rank == 0 or middle == 0:
        return center, axes[:0]
    # The last factor allows for the noise of a trimmed covariance in a small sample.
    ratio = special.chdtri(rank, _FALSE_ALARMS) / special.chdtri(rank, 0.5)
    return center, axes / np.sqrt(middle * ratio * (1 + 8 * rank / n_rows))


def _squared_distances(z: Array, center: Array, axes: Array) -> Array:
    whitened = axes @ z
    whitened -= (axes @ center)[:, None]
    return np.einsum("ij,ij->j", whitened, whitened)
