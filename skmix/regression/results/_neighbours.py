"""How alike the residuals of neighbouring rows are, in sums that chunks can add up."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array
from ..model.parts._apart import APART

_LAGS = (1, 2)
_CLEAR = 2.5  # In standard errors: independent rows get so far once in 160 fits.
_MATTERS = 0.1  # Under a smaller correlation, a 90% interval still covers over 86%.
_SORTED = 0.5  # Of y's steps: so many more go one way than the other.


class Neighbours(NamedTuple):
    """Sums over pairs of inliers. The first three are for each lag."""

    n_pairs: Array
    product: Array
    square: Array
    total: float
    product_square: float
    n_steps: int  # Of y,
    y_rises: float  # and how many more of them go up than down.
    fitted_rises: float

    @classmethod
    def of(cls, y: Array, fitted: Array, z: Array, is_inlier: Array) -> Self:
        z = z.clip(-APART, APART) * is_inlier
        sums = []
        for lag in _LAGS:
            first, second = z[:-lag], z[lag:]
            is_pair = is_inlier[:-lag] & is_inlier[lag:] & (first != second)  # A repeat is none.
            first, second = first * is_pair, second * is_pair
            products, total = first * second, (first.sum() + second.sum()) / 2
            square = (first @ first + second @ second) / 2
            sums.append([is_pair.sum(), products.sum(), square, total, products @ products])
        count, product, square, total, product_square = np.transpose(sums)
        steps = np.sign(np.diff(y))
        rises = float(steps.sum()), float(np.sign(np.diff(fitted)) @ np.abs(steps))
        n_steps = int(np.count_nonzero(steps))
        return cls(count, product, square, total[0], product_square[0], n_steps, *rises)

    @property
    def _covariance(self) -> float:
        return self.product[0] - self.total**2 / max(self.n_pairs[0], 1)

    @property
    def correlation(self) -> float:
        variance = self.square[0] - self.product[0] + self._covariance
        return float(self._covariance / variance) if variance > 0 else 0.0

    @property
    def are_alike(self) -> bool:
        is_clear = self._covariance > _CLEAR * math.sqrt(self.product_square)
        return bool(is_clear and self.correlation > _MATTERS)

    @property
    def is_sorted_by_y(self) -> bool:
        """In a series, noise can only make y less steady than the relation."""
        return abs(self.y_rises) > max(_SORTED * self.n_steps, abs(self.fitted_rises))

    @property
    def is_series(self) -> bool:
        return self.are_alike and not self.is_sorted_by_y

    @property
    def noise_correlation(self) -> float:
        """Return the part that a slow bend would not explain: from the growth of differences.

        Over two rows, first-order noise differs by less than twice what it does over one.
        """
        near, far = (self.square - self.product) / self.n_pairs.clip(1)
        is_noise = self.is_series and near < far < 2 * near
        return min(float(far / near) - 1, self.correlation) if is_noise else 0.0
