"""Least squares on the good rows, and the noise that tells which those are, in turns."""

import math

import numpy as np
from sklearn.linear_model import LogisticRegression

from ..._numerics._robust import MAD_TO_STD, robust_spread, weighted_median
from ..._typing import Array
from ...inference._newton import SETTLED
from ..data._options import ModelOptions
from ..data._preparation import Standardiser
from ..data._repeats import grid_step, rating_range
from ..data._rows import Rows
from ..families._estimation import first_point, needless, scoring_step
from ..families._noise import DECIMAL, RATE, RESOLUTION, SCATTER, NoiseModel, RowNoise
from ..families._predictor import NoisePredictor
from ..families._priors import Priors
from ..families._scale import Scale
from ..families._student import Student
from ..model.parts._scatter import Term, list_terms, select_terms
from ._predictor import Approximation, LeastSquares

_FIRST_STEPS = 8  # A curve needs these steps of least squares before its residuals mean anything.
_PASSES_TO_CHOOSE = 5  # After this many passes, needless parts of the noise are dropped.
_MOST_PASSES = 40  # A borderline row can keep the flags from settling.
_NEVER = -30.0  # Log odds that switch a cause of errors off.
# Residuals are padded by this share of their median, or their logarithm would have a long tail.
_SMALLEST_SIZE = 0.1


def precisions(model: Approximation, rows: Rows, is_good: Array) -> list[Array]:
    """Return each row's weight in each of the model's fits. Only stated errors make them differ."""
    scatter = model.noise.noise.scale.unit * np.exp(model.noise.noise.point[SCATTER])
    precision = is_good / (1 + (rows.y_err / scatter) ** 2)
    return [precision, precision * ~np.isin(rows.y, model.noise.piles)][: len(model.fits)]


def noise_variances(model: Approximation, prepared: Rows) -> Array:
    """Return each row's standardised variance about the true relation, in shape (n_rows,).

    With the fit's own variance in it, the sandwich would feed on itself.
    """
    exact = prepared._replace(total_variance=np.zeros(len(prepared.y)))
    return RowNoise(model.noise.noise, exact).inliers.std ** 2


class ApproximationLoop:
    """The fit to some rows, which are in the user's units."""

    def __init__(
        self,
        rows: Rows,
        is_good: Array,
        piles: Array,
        standardiser: Standardiser,
        start: LeastSquares,
        options: ModelOptions,
    ) -> None:
        self.rows, self.is_good, self.standard = rows, is_good, standardiser.apply(rows)
        self.is_off = ~np.isin(rows.y, piles)
        y, weight = rows.y[self.is_off], rows.weight[self.is_off]
        center, unit = standardiser.scaling.y_center, standardiser.scaling.y_scale
        scale = Scale(center, unit, spread=robust_spread(y, weight) / unit, step=grid_step(y))
        scale = scale._replace(rating_range=rating_range(y, weight, scale.step))
        noise = NoiseModel.of(Student, scale, "auto")
        noise = noise._replace(point=np.zeros(noise.coefficients.start))
        predictor = NoisePredictor(noise, noise.point[None], {}, piles, [])
        fits = [start] * (2 if len(piles) else 1)
        self.model = Approximation(standardiser, fits, [], np.empty((0, 2)), predictor)
        for _ in range(_FIRST_STEPS):
            self._move_relation(np.zeros(1))
        self._start_noise(options)
        self.n_passes, self.converged = 0, False

    def _move_relation(self, noise_variance: Array) -> None:
        pairs = zip(self.model.fits, precisions(self.model, self.rows, self.is_good), strict=True)
        fits = [fit.descend(self.standard, own, noise_variance) for fit, own in pairs]
        self.model = self.model._replace(fits=fits)

    def _set_noise(self, point: Array) -> None:
        noise = self.model.noise.noise._replace(point=point)
        predictor = self.model.noise._replace(noise=noise, points=point[None])
        self.model = self.model._replace(noise=predictor)

    def _start_noise(self, options: ModelOptions) -> None:
        fitted, weight = self.model.fits[-1].values(self.standard.X), self.rows.weight
        sizes, kept = np.abs(self.standard.y - fitted), self.is_good & self.is_off
        typical = float(weighted_median(sizes[kept], weight[kept])) + RESOLUTION
        logs = np.log(np.hypot(sizes, _SMALLEST_SIZE * typical))
        terms = _choose_terms(self.standard.X[kept], fitted[kept], logs[kept], weight[kept])
        self.model = self.model._replace(scatter_terms=terms, pile_coef=self._fit_piles(fitted))
        self._set_noise(np.append(self.model.noise.noise.point, np.zeros(len(terms))))
        noise, rows = self.model.noise.noise, self.model.prepare(self.rows).take(self.is_off)
        self.priors = Priors.of(noise, options)
        # Round a poor relation, a tenth of the fit would serve as a second kind of noise.
        self.priors.is_free[DECIMAL], noise.point[DECIMAL] = False, _NEVER
        design = np.c_[rows.scatter_terms, np.ones(len(rows.y))][kept[self.is_off]]
        root = np.sqrt(weight[kept])
        *coef, level = np.linalg.lstsq(design * root[:, None], logs[kept] * root, None)[0]
        point = first_point(noise, self.priors, rows, MAD_TO_STD * np.exp(level))
        point[noise.coefficients] = coef
        point[RATE] = np.log(
            np.exp(self.priors.center[RATE]) + np.average(~self.is_good, weights=weight)
        )
        self._set_noise(self.priors.clip(point))

    def _fit_piles(self, fitted: Array) -> Array:
        """Return the log odds of each pile, for a row on no earlier one, as a line in the fit."""
        piles, (y, weight), coef = self.model.noise.piles, self.rows[1:3], []
        for index, value in enumerate(piles):
            kept = ~np.isin(y, piles[:index])
            x = fitted[kept].clip(*np.quantile(fitted, [0.01, 0.99]))
            found = LogisticRegression().fit(x[:, None], y[kept] == value, weight[kept])
            coef.append([found.intercept_[0], found.coef_[0, 0]])
        return np.reshape(coef, (-1, 2))

    def _step(self) -> bool:
        """Make one pass, and tell whether it changed next to nothing."""
        noise, rows = self.model.noise.noise, self.model.prepare(self.rows)
        off = rows.take(self.is_off)
        self.priors = self.priors.above_shoulder(noise, off, np.zeros(1))
        self.last = scoring_step([RowNoise(noise, off)], self.priors)
        self._set_noise(noise.point + self.last.move)
        was_good, self.is_good = self.is_good, self.model.noise.outlier_proba(rows) < 0.5
        self._move_relation(noise_variances(self.model, rows))
        self.n_passes += 1
        distance = math.sqrt(self.last.move @ self.last.information @ self.last.move)
        return distance < SETTLED and bool((was_good == self.is_good).all())

    def settle(self) -> "ApproximationLoop":
        for _ in range(_PASSES_TO_CHOOSE):
            self._step()
        noise = self.model.noise.noise
        is_dropped = needless(noise, self.priors, self.last.information)
        self._set_noise(np.where(is_dropped, 0.0, noise.point))
        self.priors = self.priors._replace(is_free=self.priors.is_free & ~is_dropped)
        self.converged = any(self._step() for _ in range(_MOST_PASSES))
        return self


def _choose_terms(X: Array, fitted: Array, log_sizes: Array, weight: Array) -> list[Term]:
    """Return what the scatter follows, by regressing the residuals' log-sizes (Harvey 1976)."""
    listed, total = list_terms(X, fitted, weight), weight.sum()
    if not listed.terms:
        return []
    columns = np.vstack([listed.design, log_sizes])
    columns = (columns - (columns @ weight / total)[:, None]) * np.sqrt(weight)
    return [
        listed.terms[index]._replace(
            values=listed.terms[index].values - listed.design[index] @ weight / total
        )
        for index in select_terms(columns @ columns.T, total, listed.terms, X.shape[1])
    ]
