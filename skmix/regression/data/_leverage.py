"""Which rows are far out in X."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics._blocks import blocks
from ..._numerics._robust import MAD_TO_STD, weighted_median
from ..._typing import Array
from ._scaling import LARGEST, attached_spread

_COLUMN_LIMIT = 3.5  # One normal value in 2,000 lies beyond this many robust sd.
_FALSE_ALARMS = 5e-4  # The share of normal rows outside the ellipsoid.
_CONCENTRATED_SHARES = (0.5, 0.75, 0.75, 0.75)  # Half to escape a far group, then more to settle.
# A column is concentrated if _TIED_SHARE of the rows have one value, or if half lie within _NARROW
# of its spread, as under a bump. If the bulk ends at a gap of ratio _GAP, the rest may be outliers,
# so the bulk must then be within _VANISHING of the spread.
_TIED_SHARE = 0.25
_NARROW = 0.2
_GAP = 2.0
_VANISHING = 0.01
# With fewer rows than these make together, a trimmed covariance is mostly noise.
_ROWS_PER_COLUMN = 5
_SPARE_ROWS = 10
# The ellipsoid widens by this times columns over rows, for the noise that remains.
_SMALL_SAMPLE_WIDENING = 8


class Guard(NamedTuple):
    """A row is far if one column is, or if it lies outside a robust ellipsoid."""

    columns: Array
    center: Array
    scale: Array
    ellipsoid_center: Array
    ellipsoid_axes: Array  # Scaled so that the ellipsoid is the unit ball.

    def find_far(self, X: Array) -> Array:
        """Return which rows are far out in X, in shape (n_rows,)."""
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
    sizes = np.abs(X - center)
    scale = MAD_TO_STD * weighted_median(sizes, weight)
    # Indicators, however scaled, and columns that are mostly one value have no distance.
    is_lowest, is_highest = X.min(axis=0) == X, X.max(axis=0) == X
    has_distance = (scale > 0) & ~(is_lowest | is_highest).all(axis=0)
    # In a column that is concentrated at one value, the other rows set the scale. Those at it
    # would also pass for the bulk of the ellipsoid, so it leaves the column out.
    ties = np.max([weight @ each for each in (is_lowest, is_highest, sizes == 0)], axis=0)
    is_concentrated = ties > _TIED_SHARE * weight.sum()
    is_long = sizes.max(axis=0) > _COLUMN_LIMIT**2 * scale
    for column in np.flatnonzero(has_distance & (is_concentrated | is_long)):
        spread = attached_spread(sizes[:, column], weight)
        if is_concentrated[column] or _trails_off(sizes[:, column], scale[column], spread):
            moved = sizes[:, column] > _NARROW * spread
            typical = MAD_TO_STD * weighted_median(sizes[moved, column], weight[moved])
            scale[column], is_concentrated[column] = max(scale[column], spread, typical), True
    columns = np.flatnonzero(has_distance)
    z = np.clip((X[:, columns] - center[columns]) / scale[columns], -LARGEST, LARGEST).T
    is_smooth = ~is_concentrated[columns]
    own_center, own_axes = _fit_ellipsoid(z[is_smooth], weight)
    ellipsoid_center, axes = np.zeros(len(columns)), np.zeros((len(own_axes), len(columns)))
    ellipsoid_center[is_smooth], axes[:, is_smooth] = own_center, own_axes
    return Guard(columns, center[columns], scale[columns], ellipsoid_center, axes)


def _trails_off(sizes: Array, scale: float, spread: float) -> bool:
    """Whether the bulk of a column is narrow, and the other rows lead away from it gradually."""
    outer = np.sort(sizes[sizes > scale])
    has_gap = ((outer[:-1] < spread) & (outer[1:] / _GAP > outer[:-1])).any()
    return scale < (_VANISHING if has_gap else _NARROW) * spread


def _fit_ellipsoid(z: Array, weight: Array) -> tuple[Array, Array]:
    """Return the center (p,) and axes (rank, p) for ``z`` of shape (p, n_rows).

    It concentrates on the nearest rows, as the minimum covariance determinant does. A row that is
    outside the ellipsoid of one step stays out of the next, so a large far group cannot stretch it.
    """
    n_columns, n_rows = z.shape
    center, axes = np.zeros(n_columns), np.eye(n_columns)
    if n_columns < 2 or n_rows < _ROWS_PER_COLUMN * n_columns + _SPARE_ROWS:
        return center, axes[:0]
    distances, limit = (z**2).sum(axis=0), np.inf
    for share in _CONCENTRATED_SHARES:
        kept = distances <= min(np.sort(distances)[int(share * n_rows)], limit)
        center = np.average(z[:, kept], axis=1, weights=weight[kept])
        values, vectors = np.linalg.eigh(np.cov(z[:, kept], aweights=weight[kept], ddof=0))
        spanned = values > 1e-10 * values.max()
        axes = vectors.T[spanned] / np.sqrt(values[spanned, None])
        distances = _squared_distances(z, center, axes)
        rank, middle = len(axes), weighted_median(distances, weight)
        if rank == 0 or middle == 0:
            return center, axes[:0]
        ratio = special.chdtri(rank, _FALSE_ALARMS) / special.chdtri(rank, 0.5)
        limit = middle * ratio * (1 + _SMALL_SAMPLE_WIDENING * rank / n_rows)
    return center, axes / np.sqrt(limit)


def _squared_distances(z: Array, center: Array, axes: Array) -> Array:
    whitened = axes @ z
    whitened -= (axes @ center)[:, None]
    return np.einsum("ij,ij->j", whitened, whitened)
