"""The change of units that puts a column near 1.

Components are an array of shape (..., 3, K). Its rows are weights, means and widths: standard
deviations in the user's units, and variances once standardised. With outliers allowed, the
weights sum to under 1, and the outliers have the rest.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics._robust import MAD_TO_STD, typical_deviation, weighted_median
from ..._typing import Array, Draws
from ._column import Column, weighted_quantiles

PROPORTION, MEAN, VARIANCE = range(3)
STD = VARIANCE
NAMES = ("weights", "means", "stds")
_MOST_MEASURED = 4096  # Quantiles that stand for a long column.
FURTHEST = 1e60  # The largest standardised value, whose fourth power is still finite.
# Weights that are not tiny are rounded, so that a fixed one comes back exactly.
_DIGITS = 14
_ROUNDED_ABOVE = 1e-6


class ColumnScaling(NamedTuple):
    center: float
    scale: float

    def standardise(self, values: Array) -> Array:
        weights, means, stds = values
        return np.array([weights, (means - self.center) / self.scale, (stds / self.scale) ** 2])

    def standardise_column(self, column: Column) -> Column:
        """Convert a column, whose values are overwritten."""
        values = column.values
        values -= self.center
        values /= self.scale
        if max(-values[0], values[-1]) > FURTHEST:
            raise ValueError(
                f"X has a value over 1e60 times as far from its median ({self.center:g}) as a "
                "typical one, which is beyond floating point. Mask or drop such fill values."
            )
        spreads, errors = (
            None if each is None else each / self.scale for each in (column.spreads, column.errors)
        )
        return Column(values, column.weights, spreads, errors)

    def in_user_units(self, components: Array) -> Array:
        """Return weights, means and sds of shape (..., 3, K), from standardised components."""
        values = components.copy()
        values[..., MEAN, :] = self.center + self.scale * components[..., MEAN, :]
        # Round a mean of 1e30, floating point has no room for a width of 1.
        stds = self.scale * np.sqrt(components[..., VARIANCE, :])
        values[..., STD, :] = np.maximum(stds, 2 * np.spacing(np.abs(values[..., MEAN, :])))
        return values


def by_name(values: Array, has_outliers: bool = False) -> Draws:
    """Name the rows. The weights are then given that a value is no outlier, and sum to 1."""
    named = {name: values[..., row, :] for row, name in enumerate(NAMES)}
    if has_outliers:
        weights = named["weights"] / named["weights"].sum(axis=-1, keepdims=True)
        named["weights"] = np.where(weights > _ROUNDED_ABOVE, weights.round(_DIGITS), weights)
    return named


def with_fixed(values: Array, fixed: Array, has_outliers: bool) -> Array:
    """Restore the values that are not NaN in ``fixed``, which a change of units would blur."""
    is_free = np.isnan(fixed)
    is_free[PROPORTION] |= has_outliers  # Fixed weights make room for them too.
    return np.where(is_free, values, fixed)


def measure_scaling(column: Column) -> ColumnScaling:
    """Return the median, and a robust standard deviation."""
    values, some, weights = column.values, column.values, column.weights
    if len(values) > _MOST_MEASURED:
        some = weighted_quantiles(column, (np.arange(_MOST_MEASURED) + 0.5) / _MOST_MEASURED)
        weights = None
    center = float(weighted_median(some, weights))
    deviations = np.abs(some - center)
    scale = MAD_TO_STD * float(weighted_median(deviations, weights))
    scale = scale or typical_deviation(deviations) or float(np.ptp(values)) or abs(center) or 1.0
    return ColumnScaling(center, scale)
