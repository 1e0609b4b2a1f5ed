"""Which rows are far out in X."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics._blocks import blocks
from ..._numerics._robust import MAD_TO_STD, weighted_median
from ..._typing import Array
from ._scaling import LARGEST

_COLUMN_LIMIT, _FALSE_ALARMS = 3.5, 5e-4  # Either rule takes one normal row in 2,000 for far.
_CONCENTRATED_SHARES = (0.5, 0.75, 0.75, 0.75)  # Half to escape a far group, then more to settle.
_ROWS_PER_COLUMN, _SPARE_ROWS = 5, 10  # With fewer, a trimmed covariance is mostly noise.
_SMALL_SAMPLE_WIDENING = 8  # Per column over rows: allows for the noise that remains.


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
    z = np.clip((X[:, columns] - center[columns]) / scale[columns], -LARGEST, LARGEST).T
    return Guard(columns, center[columns], scale[columns], *_fit_ellipsoid(z, weight))


def _fit_ellipsoid(z: Array, weight: Array) -> tuple[Array, Array]:
    """Concentrate on the nearest three quarters, as the minimum covariance determinant does."""
    n_columns, n_rows = z.shape
    center, axes = np.zeros(n_columns), np.eye(n_columns)
    if n_columns < 2 or n_rows < _ROWS_PER_COLUMN * n_columns + _SPARE_ROWS:
        return center, axes[:0]
    distances = (z**2).sum(axis=0)
    for share in _CONCENTRATED_SHARES:
        kept = distances <= np.sort(distances)[int(share * n_rows)]
        center = np.average(z[:, kept], axis=1, weights=weight[kept])
        values, vectors = np.linalg.eigh(np.cov(z[:, kept], aweights=weight[kept], ddof=0))
        spanned = values > 1e-10 * values.max()
        axes = vectors.T[spanned] / np.sqrt(values[spanned, None])
        distances = _squared_distances(z, center, axes)
    rank, middle = len(axes), weighted_median(distances, weight)
    if rank == 0 or middle == 0:
        return center, axes[:0]
    ratio = special.chdtri(rank, _FALSE_ALARMS) / special.chdtri(rank, 0.5)
    return center, axes / np.sqrt(middle * ratio * (1 + _SMALL_SAMPLE_WIDENING * rank / n_rows))


def _squared_distances(z: Array, center: Array, axes: Array) -> Array:
    whitened = axes @ z
    whitened -= (axes @ center)[:, None]
    return np.einsum("ij,ij->j", whitened, whitened)
