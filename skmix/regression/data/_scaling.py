"""The change of units that puts the rows near 1."""

from typing import NamedTuple

import numpy as np

from ..._numerics._robust import FILL_DISTANCE, MAD_TO_STD, typical_deviation, weighted_median
from ..._typing import Array
from ._rows import Rows

ROUNDING = 1e-13  # The relative error that a few operations on floats make.
LARGEST = 1e50  # Standardised values are clipped here, so that their powers stay finite.
VANISHING = 1e-6  # A column whose typical size is under this share of its largest is a bump.
# Values beyond this many robust sd may be what the column is about, as in a bump.
_LONG_TAIL = 10.0
# Sizes above a gap of ratio _GAP are detached, like fill values, if they span a ratio under
# _NARROW_GROUP.
_GAP = 10.0
_NARROW_GROUP = 100.0
_MOST_GROUPS = 3  # A column with more such groups simply falls off steeply.


class Scaling(NamedTuple):
    x_center: Array
    x_scale: Array
    y_center: float
    y_scale: float

    @property
    def y_zero(self) -> float:
        return -self.y_center / self.y_scale

    def standardise(self, rows: Rows, *, keep_x: bool) -> Rows:
        """Change units. A curve's model needs X as the user gave it: ``keep_x``."""
        with np.errstate(over="ignore"):
            return rows._replace(
                X=rows.X if keep_x else self.standard_x(rows.X),
                y=np.clip((rows.y - self.y_center) / self.y_scale, -LARGEST, LARGEST),
                y_err=np.minimum(rows.y_err / self.y_scale, LARGEST),
                x_err=None if rows.x_err is None else rows.x_err / self.x_scale,
            )

    def standard_x(self, X: Array) -> Array:
        standard = np.subtract(X, self.x_center, order="C")
        standard /= self.x_scale
        return np.clip(standard, -LARGEST, LARGEST, out=standard)


def measure_scaling(sample: Rows, centered: bool) -> Scaling:
    """Take medians and robust standard deviations; about zero unless ``centered``."""
    x_center = centered * weighted_median(sample.X, sample.weight)
    y_center = centered * float(weighted_median(sample.y, sample.weight))
    x_sizes, y_sizes = np.abs(sample.X - x_center), np.abs(sample.y - y_center)
    x_scale = MAD_TO_STD * weighted_median(x_sizes, sample.weight)
    y_scale = MAD_TO_STD * float(weighted_median(y_sizes, sample.weight))
    for column in np.flatnonzero(x_scale == 0):
        x_scale[column] = typical_deviation(x_sizes[:, column]) or abs(x_center[column]) or 1.0
    for column in np.flatnonzero(x_sizes.max(axis=0) > _LONG_TAIL * x_scale):
        x_scale[column] = max(x_scale[column], attached_spread(x_sizes[:, column], sample.weight))
    if 0 < y_scale < VANISHING * y_sizes.max():  # As on the wings of a peak with no noise.
        spread = attached_spread(y_sizes, sample.weight)
        y_scale = spread if y_scale < VANISHING * spread else y_scale
    if y_scale == 0:
        # Over half of y is one value. The smallest step from it cannot be a fill value's.
        smallest = float(y_sizes[y_sizes > 0].min(initial=np.inf))
        own = typical_deviation(sample.y_err) or abs(y_center)
        y_scale = smallest if smallest < FILL_DISTANCE * (own or np.inf) else own or 1.0
    return Scaling(x_center, x_scale, y_center, y_scale)


def attached_spread(sizes: Array, weight: Array) -> float:
    """Return the root mean square of the deviations that are not detached from the rest."""
    distinct = np.unique(sizes[sizes > 0])
    if not len(distinct):
        return 0.0
    with np.errstate(over="ignore"):
        tops = np.append(distinct[:-1][distinct[1:] > _GAP * distinct[:-1]], distinct[-1])
    bottoms = distinct[np.searchsorted(distinct, np.append(0.0, tops[:-1]), "right")]
    # The search stops at the group that holds the bulk of the rows.
    is_last = (tops / _NARROW_GROUP > bottoms) | (
        bottoms <= weighted_median(sizes[sizes > 0], weight[sizes > 0])
    )
    n_detached = int(is_last[::-1].argmax())
    largest = tops[-1 if n_detached > _MOST_GROUPS else -1 - n_detached]
    kept = sizes <= largest
    return float(largest * np.sqrt(np.average((sizes[kept] / largest) ** 2, weights=weight[kept])))
