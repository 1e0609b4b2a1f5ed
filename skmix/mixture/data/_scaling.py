"""The change of units that puts a column near 1.

Components are an array of shape (..., 3, K). Its rows are weights, means and widths: standard
deviations in the user's units, and variances once standardised.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics._robust import MAD_TO_STD, typical_deviation, weighted_median
from ..._typing import Array, Draws
from ._column import Column, column_quantiles

PROPORTION, MEAN, VARIANCE = range(3)
STD = VARIANCE
NAMES = ("weights", "means", "stds")
_MOST_MEASURED = 4096  # Quantiles that stand for a long column.
_FURTHEST = 1e60  # Its fourth power, in a bin's moments, is still finite.


class Scaling(NamedTuple):
    center: float
    scale: float

    def standardise(self, values: Array) -> Array:
        weights, means, stds = values
        return np.array([weights, (means - self.center) / self.scale, (stds / self.scale) ** 2])

    def in_user_units(self, components: Array) -> Array:
        values = components.copy()
        values[..., MEAN, :] = self.center + self.scale * components[..., MEAN, :]
        # Round a mean of 1e30, floating point has no room for a width of 1.
        stds = self.scale * np.sqrt(components[..., VARIANCE, :])
        values[..., STD, :] = np.maximum(stds, 2 * np.spacing(np.abs(values[..., MEAN, :])))
        return values


def by_name(values: Array) -> Draws:
    return {name: values[..., row, :] for row, name in enumerate(NAMES)}


def standardise_column(column: Column) -> tuple[Column, Scaling]:
    """Put the values, which are overwritten, about their median in robust standard deviations."""
    values, some, weights = column.values, column.values, column.weights
    if len(values) > _MOST_MEASURED:
        some = column_quantiles(column, (np.arange(_MOST_MEASURED) + 0.5) / _MOST_MEASURED)
        weights = None
    # A stable sort is quick on values that are already in one or two runs.
    center = float(weighted_median(some, weights, "stable"))
    deviations = np.abs(some - center)
    scale = MAD_TO_STD * float(weighted_median(deviations, weights, "stable"))
    scale = scale or typical_deviation(deviations) or float(np.ptp(values)) or abs(center) or 1.0
    values -= center
    values /= scale
    if max(-values[0], values[-1]) > _FURTHEST:
        raise ValueError(
            f"X has a value over 1e60 times as far from its median ({center:g}) as a typical one, "
            "which is beyond floating point. Mask or drop such fill values."
        )
    spreads, errors = (
        None if each is None else each / scale for each in (column.spreads, column.errors)
    )
    return Column(values, column.weights, spreads, errors), Scaling(center, scale)
