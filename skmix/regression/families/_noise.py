"""The mixture of inliers and errors, for rows whose sum of terms is known as a normal."""

import copy
from typing import NamedTuple, Self, cast

import numpy as np
from scipy import special

from ..._typing import Array
from ..data._rows import Rows
from ..model._pilot import LEAST_STEPS
from ._bernoulli import Bernoulli
from ._counts import NegativeBinomial
from ._errors import Causes
from ._family import Family
from ._scale import IDENTITY, LOG, LOGIT, Scale
from ._student import Student

FAMILIES = {each.name: each for each in (Bernoulli, NegativeBinomial, Student)}

# A point of the parameters begins with these. The family's shape follows, and then the
# coefficients of the scatter's logarithm. Sizes are logarithms, and the others log odds.
SCATTER, RATE, OUTLIER_MEAN, OUTLIER_STD, SMALL, DECIMAL, SHAPE = range(7)

USUAL_RATE = -3.3  # The log odds of an error, for a rate near 3.5%.
# The least noise, as a share of y's spread. With less, the normal equations run out of digits.
RESOLUTION = 1e-6
MOST_LEVERAGE = 1 - 1e-6  # With more, taking a row out of its fit would leave only rounding.
_LONGEST_STEP = 3.0  # A link is taken as straight over a step of this length in the sum of terms.
_DIFFERENCE = 1e-2  # The step of finite differences at a limit, in sd.
# The share of errors that a user's normal leaves to the usual causes, so that a fill value fits.
_USUAL_SHARE = 1e-6
_TINY = 1e-290  # A trusted row has a density however far it is.


class NoiseModel(NamedTuple):
    family: str
    scale: Scale
    outlier_model: str  # "auto" for errors of known sizes, or else one normal.
    point: Array  # (n_parameters,)
    most_rate: float = 0.5  # Of errors.

    @classmethod
    def of(
        cls, kind: type[Family], scale: Scale, outlier_model: str, most_rate: float = 0.5
    ) -> Self:
        """Return a model with no scatter yet, and two terms for the scatter to follow."""
        point = np.zeros(SHAPE + len(kind.shape) + 2)
        point[SCATTER], point[RATE] = np.log(RESOLUTION), min(USUAL_RATE, special.logit(most_rate))
        return cls(kind.name, scale, outlier_model, point, most_rate)

    @classmethod
    def of_labels(cls) -> Self:
        return cls.of(Bernoulli, Scale(link=LOGIT), "auto")

    @property
    def kind(self) -> type[Family]:
        return FAMILIES[self.family]

    @property
    def coefficients(self) -> slice:
        return slice(SHAPE + len(self.kind.shape), None)

    def first_response(self, rows: Rows) -> tuple[Array, Array]:
        """Return y on the scale of the sum of terms, and the variance that it is known to have."""
        scale, y = self.scale, self.scale.standardise(rows.y)
        if scale.link == LOGIT:  # Its tangent at a half.
            return 4 * y - 2, np.ones(len(y))
        slope = scale.slope(rows.y)
        step, errors = scale.step * slope, rows.y_err * slope
        variance = (LEAST_STEPS * step) ** 2 + errors**2 + self.kind.first_variance(y, step)
        if scale.link == LOG:
            y = np.maximum(y, np.maximum(step / 2 + errors / 2, y[y > 0].min() / 2))
            return np.log(y), variance / y**2 + RESOLUTION**2
        return y, variance + RESOLUTION**2


class RowNoise:
    """The noise at some rows. Arrays have shape (n_rows,), or (n_points, n_rows) given points."""

    def __init__(self, noise: NoiseModel, rows: Rows) -> None:
        self.noise, self.rows, self.y = noise, rows, noise.scale.standardise(rows.y)
        self._place(rows.total, rows.total_variance)
        self.inliers = self.inliers_at(noise.point)
        self._causes = noise.kind.causes(self.inliers, noise.scale, self.y)  # For all points.

    def about(self, total: Array, variance: Array) -> Self:
        """Return a copy whose inliers have other sums of terms. The errors stay where they are."""
        moved = copy.copy(self)
        moved._place(total, variance)
        return moved

    def _place(self, total: Array, variance: Array) -> None:
        scale = self.noise.scale
        self._mean, variance = scale.moments(total, variance)
        slope = (
            scale.slope(scale.restore(self._mean)) if scale.smallest else np.array(1 / scale.unit)
        )
        self._step, self._variance = scale.step * slope, variance + (self.rows.y_err * slope) ** 2
        if self.noise.kind.is_continuous:
            self._variance += (LEAST_STEPS * self._step) ** 2 + RESOLUTION**2

    def inliers_at(self, points: Array) -> Family:
        coefficients = self.noise.coefficients
        terms = cast(Array, self.rows.scatter_terms)
        logs = points[..., SCATTER, None] + points[..., coefficients] @ terms.T
        shape = [points[..., index, None] for index in range(SHAPE, coefficients.start)]
        return self.noise.kind(self._mean, self._variance, np.exp(logs), self._step, *shape)

    def errors_at(self, points: Array, causes: Causes, is_cdf: bool) -> Array:
        """Return the errors' density or distribution function, at the y of ``causes``."""
        odds = np.exp(points[..., SMALL - 1 : SMALL - 1 + causes.count])
        odds[..., 0] = 1.0  # The others' are against the first cause.
        usual = (
            odds / odds.sum(axis=-1, keepdims=True) @ (causes.cdfs if is_cdf else causes.densities)
        )
        if self.noise.outlier_model == "auto":
            return usual
        mean, std = points[..., OUTLIER_MEAN, None], np.exp(points[..., OUTLIER_STD, None])
        if self.noise.outlier_model == "background":
            std = np.hypot(std, self.rows.y_err / self.noise.scale.unit)
        else:
            mean, std = self.inliers.mean + mean, np.hypot(std, self.inliers.std)
        z = (causes.y - mean) / std
        named = special.ndtr(z) if is_cdf else np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / std
        return named + _USUAL_SHARE * (usual - named)

    def rates_at(self, points: Array) -> Array:
        rate, known = special.expit(points[..., RATE, None]), self.rows.outlier_prior
        return rate if known is None else np.where(np.isnan(known), rate, known)

    def parts(self, points: Array) -> tuple[Array, Array]:
        """Return the density of standardised y and being an inlier, and of it and being an error.

        A limit has the probability of lying beyond it.
        """
        inliers, rate, sides = self.inliers_at(points), self.rates_at(points), self.rows.censored
        good, bad = inliers.density(self.y), self.errors_at(points, self._causes, False)
        if sides is not None:
            good = np.where(sides, _beyond(inliers.cdf(self.y), sides), good)
            bad = np.where(sides, _beyond(self.errors_at(points, self._causes, True), sides), bad)
        return (1 - rate) * (good + _TINY), rate * (bad + _TINY)

    def log_score(self) -> float:
        """Return the log-likelihood of the user's y. On a grid, that is of masses."""
        rows, scale, is_measured = self.rows, self.noise.scale, self.rows.is_measured()
        slopes = np.where(is_measured, scale.slope(rows.y) * (scale.step or 1.0), 1.0)
        good, bad = slopes * np.array(self.parts(self.noise.point))
        if scale.step and self.noise.kind.is_continuous:  # A density's peak would overstate them.
            edges = scale.standardise(rows.y + scale.step * np.array([[-0.5], [0.5]]))
            (masses,) = np.diff(self.inliers.cdf(edges), axis=0)
            good = np.where(is_measured, (1 - self.rates_at(self.noise.point)) * masses, good)
        return float(np.log(np.maximum(good + bad, np.finfo(float).tiny)) @ rows.weight)

    def sites(self, inlier_proba: Array, fitted: Array, variance: Array) -> Array:
        """Return each row's precision and response as a measurement of its sum of terms.

        ``fitted`` is that sum with the row in the fit, and ``variance`` is the coefficients' part
        of its variance without the row.
        """
        rows, scale = self.rows, self.noise.scale
        mean, slope = scale.mean(fitted)
        if scale.link == LOGIT:  # At the mode, the steepest relations would get too little weight.
            mean, _ = scale.moments(fitted, variance)
            slope = mean * (1 - mean)
        precision, response = self.inliers.working(self.y, mean, self.rates_at(self.noise.point))
        if rows.censored is not None:
            precision, response = np.where(
                rows.censored, self._of_limits(rows.censored), [precision, response]
            )
        precision, step = inlier_proba * precision * slope**2, (response - mean) / slope
        if scale.link != IDENTITY:
            excess = np.maximum(np.abs(step) / _LONGEST_STEP, 1.0)
            precision, step = precision * excess, step / excess
        if self.noise.kind.is_continuous:  # Its weight was that of noise and fit together.
            of_fit = scale.moments(rows.total, variance)[1] / self.inliers.std**2
            precision /= 1 - np.minimum(np.minimum(precision * variance, of_fit), MOST_LEVERAGE)
        return np.array([precision, fitted + step])

    def _of_limits(self, sides: Array) -> tuple[Array, Array]:
        """Return precisions and responses from the derivatives of the mass beyond each limit."""
        std, least = self.inliers.std, np.finfo(float).eps
        shifted = self.y - np.outer([-1, 0, 1], _DIFFERENCE * std)
        below, middle, above = np.log(_beyond(self.inliers.cdf(shifted), sides) + least)
        slope = (above - below) / 2 / _DIFFERENCE
        bend = (2 * middle - above - below) / _DIFFERENCE**2
        bend = np.maximum(bend, np.abs(slope) / _LONGEST_STEP + least)
        return bend / std**2, self.inliers.mean + std * slope / bend


def _beyond(below: Array, sides: Array) -> Array:
    return np.where(sides < 0, below, 1 - below)
