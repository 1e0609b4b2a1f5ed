"""The priors of the noise's parameters, in the coordinates of a point."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..._numerics._robust import row_quantiles
from ..._typing import Array
from ...inference._priors import Prior, PriorTable
from ..data._options import NORMAL, ModelOptions
from ..data._rows import Rows
from ._family import Parameter
from ._noise import (
    OUTLIER_MEAN,
    OUTLIER_STD,
    RATE,
    RESOLUTION,
    SCATTER,
    SHAPE,
    SMALL,
    USUAL_RATE,
    NoiseModel,
)
from ._scale import IDENTITY

_LOG_RANGE = np.log(RESOLUTION), -np.log(RESOLUTION)
# In the order of a point. Sizes are vague, in y's spread.
_FIRST = (
    Parameter("scatter", 0.0, 5.0, *_LOG_RANGE),
    Parameter("outlier_fraction", USUAL_RATE, 0.5),
    Parameter("outlier_mean", 0.0, 10.0),
    Parameter("outlier_std", 1.0, 1.5, *_LOG_RANGE),
    Parameter("small errors", -2.5, 0.8, high=1.0),  # One for every twelve large ones,
    Parameter("moved decimal points", -1.5, 1.0, high=2.5),  # and one of these for every four.
)
_COEFFICIENT = Parameter("scatter_coef", 0.0, 0.5, -4.0, 4.0)
# Residuals under _CLOSE of y's spread are near misses. The scatter is kept wide enough that the
# share _SHOULDER of them lie within _SHOULDER_STDS sd.
_CLOSE = 0.3
_SHOULDER = 7 / 8
_SHOULDER_STDS = 3.0
DIFFERENCE = 1e-5  # The step of finite differences, which needs room inside a prior's bounds.


class Priors(NamedTuple):
    """For each parameter: a normal within bounds, unless the user has given another."""

    center: Array
    width: Array
    low: Array
    high: Array
    is_free: Array  # The others stay where they are.
    is_optional: Array  # Whether the evidence may set it to 0.
    given: dict[int, PriorTable]

    @classmethod
    def of(cls, noise: NoiseModel, options: ModelOptions) -> Self:
        kind, coefficients = noise.kind, [_COEFFICIENT] * len(noise.point[noise.coefficients])
        table = np.array([each[1:] for each in (*_FIRST, *kind.shape, *coefficients)])
        table[RATE, -1] = special.logit(noise.most_rate)
        is_free, is_optional = np.zeros((2, len(table)), bool)
        if noise.outlier_model == "auto":
            is_free[SMALL : SMALL - 1 + kind.causes.count] = True
        else:
            is_free[[OUTLIER_MEAN, OUTLIER_STD]] = True
        is_free[RATE] = True
        if kind.has_scatter:
            is_free[SCATTER] = options.fit_scatter
            is_free[SHAPE:] = options.shape != NORMAL
            is_free[noise.coefficients] = options.fit_scatter and options.varying is not False
        is_optional[SHAPE:] = options.shape is None or not kind.is_continuous
        is_optional[noise.coefficients] = options.varying is None
        given = {}
        for index, parameter in enumerate(_FIRST):
            for prior in (options.priors or {}).get(parameter.name, []):
                prior = _standardised(prior, index, noise)
                with np.errstate(divide="ignore"):
                    center, low, high = _to_point(
                        index, np.array([prior.center, prior.low, prior.high])
                    )
                low, high = low + 2 * DIFFERENCE, high - 2 * DIFFERENCE
                center = np.clip(np.nan_to_num(center, neginf=_LOG_RANGE[0]), low, high)
                table[index] = center, prior.width / _from_point(index, center)[1], low, high
                given[index] = PriorTable([prior])
        center, width, low, high = table.T
        return cls(center, width, low, high, is_free, is_optional & is_free, given)

    def above_shoulder(self, noise: NoiseModel, rows: Rows, leverage: Array) -> Self:
        """Bound the scatter, so that where most rows are exact the near misses are no errors.

        In a rating every value is near, or the noise could shrink on to the commonest one.
        """
        if SCATTER in self.given or noise.scale.link != IDENTITY or not noise.kind.is_continuous:
            return self
        scale = noise.scale
        sizes = np.abs(scale.standardise(rows.y) - rows.total) * np.sqrt(1 - leverage)
        is_close = (sizes < max(_CLOSE, scale.rating_range / scale.unit)) & rows.is_credible()
        if not is_close.any() or rows.y_err.any():
            return self
        shoulder = row_quantiles(sizes[is_close][None], rows.weight[is_close], _SHOULDER).item()
        low = self.low.copy()
        low[SCATTER] = np.log(shoulder / _SHOULDER_STDS + RESOLUTION)
        return self._replace(low=low)

    def clip(self, points: Array) -> Array:
        return np.where(self.is_free, points.clip(self.low, self.high), points)

    def log_density(self, points: Array) -> Array:
        """Return the log-prior of points within the bounds, up to a constant, in (n_points,)."""
        logs = -(((points - self.center) / self.width) ** 2) / 2
        for index, table in self.given.items():
            values, slopes = _from_point(index, points[:, index])
            logs[:, index] = table.log_densities(values[:, None])[:, 0] + np.log(slopes)
        return logs[:, self.is_free].sum(axis=1)


def _standardised(prior: Prior, index: int, noise: NoiseModel) -> Prior:
    name, scale = _FIRST[index].name, noise.scale
    if index == RATE:
        return prior.truncated(name, 0.0, 1.0)
    if index == OUTLIER_MEAN:
        return prior.standardised(scale.center * (noise.outlier_model == "background"), scale.unit)
    return prior.truncated(name, 0.0, np.inf).standardised(0.0, scale.unit)


def _to_point(index: int, values: Array) -> Array:
    if index == OUTLIER_MEAN:
        return values
    return special.logit(values) if index == RATE else np.log(values)


def _from_point(index: int, coordinates: Array) -> tuple[Array, Array]:
    """Return a parameter's values, and their derivatives."""
    if index == OUTLIER_MEAN:
        return coordinates, np.ones_like(coordinates)
    if index == RATE:
        return (rate := special.expit(coordinates)), rate * (1 - rate)
    return np.exp(coordinates), np.exp(coordinates)
