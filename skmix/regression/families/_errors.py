"""Where wrong values lie, in standardised y."""

from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ..._typing import Array
from ._scale import Scale

if TYPE_CHECKING:
    from ._family import Family

_LARGE = 4.0  # A large error's median size, in sd. It adds y's spread in quadrature.
_SMALL = 10.0  # A small error's median size, in sd.
_FACTORS = (0.1, 10.0)  # What a moved decimal point does to a value.
# This share of offsets is Cauchy's. Far enough out, the others are rarer than a good row's tail.
_WILD = 0.01


class Causes:
    """Large errors, small ones, and moved decimal points. Arrays have shape (count, n_rows).

    The first two are offsets to either side whose sizes are log-logistic, of shape 4. Their density
    all but vanishes at the inliers' mean, so that it cannot serve as a part of the inliers' noise.
    """

    count: ClassVar[int] = 3

    def __init__(self, inliers: "Family", scale: Scale, y: Array) -> None:
        self.inliers, self.scale, self.y = inliers, scale, y
        std = np.broadcast_to(inliers.std, y.shape[-1:])
        self.medians = np.array([np.hypot(scale.spread, _LARGE * std), _SMALL * std])

    @cached_property
    def densities(self) -> Array:
        """Return each cause's density at each y, in shape (n_causes, n_rows)."""
        ratio = np.abs(self.y - self.inliers.mean) / self.medians
        square = ratio * ratio
        beyond = 1 / (1 + square * square)
        offsets = (1 - _WILD) * 2 * (square * ratio * beyond) * beyond + _WILD / np.pi / (
            1 + square
        )
        moved = (self.scale.times(self.y, factor) for factor in _FACTORS)
        decimal = sum(slope * self.inliers.density(true) for true, slope in moved) / len(_FACTORS)
        decimal = decimal * (self.y != self.scale.standardise(np.zeros(1)))  # A zero stays a zero.
        return np.vstack([offsets / self.medians, decimal])

    @cached_property
    def cdfs(self) -> Array:
        """Return each cause's probability below each y, in shape (n_causes, n_rows)."""
        ratio = (self.y - self.inliers.mean) / self.medians
        beyond = 0.5 / (1 + np.square(np.square(ratio)))
        usual, wild = np.where(ratio < 0, beyond, 1 - beyond), 0.5 + np.arctan(ratio) / np.pi
        moved = (self.scale.times(self.y, factor)[0] for factor in _FACTORS)
        decimal = sum(map(self.inliers.cdf, moved)) / len(_FACTORS)
        return np.vstack([usual + _WILD * (wild - usual), decimal])
