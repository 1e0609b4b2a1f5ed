"""Quick score tests on a fit: is there any sign that its noise varies, or is not normal?"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..._numerics._matrices import triangle
from ..._typing import Array, Draws
from ...inference._newton import Mode
from ..model._density import Shares
from ..model._likelihood import SHAPES, take
from ..model._pilot import residuals_of
from ..model._posterior import Posterior
from ..model.parts._apart import APART, shortfall
from ..model.parts._scatter import COEF_STD, FITTED, VaryingScatter, list_candidates, select_terms

_STEP = 1e-4  # For differences, relative to each value.
# A chi-squared, of two degrees, from which a flexible shape is worth a fit. One normal data set in
# twenty passes it, and most that would end up flexible pass it by far.
_SHAPE_SIGN = 6.0
_HELD_ROWS = 3.0  # An outlier component that holds this many rows is in full use.
_IDLE_HELD, _IDLE_FLAGGED = 8.0, 2  # Rows; most normal data sets of 200 stay within these.
_ENTROPY_SHARE = 0.5  # The whole would count against real outliers that overlap the inliers.
# For each outlier. Groups 5 sd apart mostly have less; a tail of the noise has 0.4 to 3.
_GAP_ENTROPY = 1 / 3
_KEY_SHARE = 0.3  # The rows of a narrow peak count for this much, so that terms have knots there.
_MOST_TERMS = 8  # Beyond this, a further term changes a row's scatter by little.
# Sizes are kept over this many sd, or their logarithm would have a long tail. For normal noise it
# then rises by this much with the log-scatter, of which it is an estimate with this variance.
_SMALLEST_SIZE, _LOG_SIZE_SLOPE, _LOG_SIZE_VARIANCE = 0.3, 0.7, 0.73
_SEARCH_COST = 2.0  # Times the log of the candidates: what the best of them gains by chance.


class Fitted(NamedTuple):
    """A model at one point, on the rows that judge it."""

    posterior: Posterior
    mode: Mode
    values: Draws
    z: Array  # The standardised residuals.
    fitted: Array
    shares: Shares
    outlier_z: Array

    @classmethod
    def at(cls, posterior: Posterior, mode: Mode) -> Self:
        rows, values = posterior.rows, posterior.layout.values(mode.position[None])
        moments = posterior.likelihood.moments(rows, values)
        (z,) = residuals_of(rows, moments.mean) / np.sqrt(moments.variance)
        (other,) = (rows.y - moments.outlier_mean) / np.sqrt(moments.outlier_variance)
        return cls(
            posterior,
            mode,
            values,
            z,
            moments.mean[0],
            posterior.likelihood.shares(rows, values),
            other,
        )

    @property
    def n_held(self) -> float:
        return float(self.posterior.rows.weight @ self.shares.outlier)

    def score(self) -> float:
        """Return the integrated completed likelihood (Biernacki, Celeux & Govaert 2000).

        It is the BIC, halved and negated, less part of the entropy of the flags. Outliers pay for
        their three parameters only if they hold rows. Both keep them from describing heavy tails.
        """
        count = min(self.n_held, _HELD_ROWS) + self.posterior.likelihood.outlier_parts - 1
        charge = count * math.log(self.posterior.rows.weight.sum()) / 2
        return self.evidence() - float(np.nan_to_num(charge + _ENTROPY_SHARE * self.entropy()))

    def entropy(self) -> float:
        """Return that of the flags. A limit's is in doubt under any model, and is left out."""
        rows, proba = self.posterior.rows, self.shares.either()
        entropy = special.entr(proba) + special.entr(1 - proba)
        return float(rows.weight @ (entropy * rows.is_measured()))

    def evidence(self) -> float:
        """Return the log-likelihood, less the BIC's charge for the inliers' shape and terms."""
        likelihood = self.posterior.likelihood
        count = len(SHAPES[likelihood.shape].priors())
        count += 0 if likelihood.varying is None else len(likelihood.varying.terms)
        return self.log_likelihood() - count * math.log(self.posterior.rows.weight.sum()) / 2

    def log_likelihood(self) -> float:
        return float(np.nan_to_num(self.posterior.log_likelihood(self.values).item(), nan=-np.inf))

    def is_idle(self) -> bool:
        """Whether its outliers hold no more than they pick up from normal noise by chance."""
        n_flagged = self.posterior.rows.weight @ (self.shares.outlier > 0.5)
        return bool(self.n_held < _IDLE_HELD and n_flagged <= _IDLE_FLAGGED)

    def has_gap(self) -> bool:
        """Whether a group of outliers lies across a gap, where a tail would leave rows in doubt."""
        n_measured = self.posterior.rows.weight @ (
            self.shares.outlier * self.posterior.rows.is_measured()
        )
        return bool(n_measured > _IDLE_HELD and self.entropy() < _GAP_ENTROPY * n_measured)

    def soaks(self) -> bool:
        """Whether its outliers are in use, and yet are not apart from the inliers."""
        weight = self.posterior.rows.weight
        if self.is_idle() or not self.n_held > _HELD_ROWS or self.has_gap():
            return False
        square = (weight * self.shares.outlier) @ self.z**2 / self.n_held
        return bool(shortfall(square, 1.0, self.posterior.overall_rate(self.values).item()))

    def scores(self, *groups: Sequence[str]) -> Array:
        """Return each row's derivative by the common logarithm of each group of values."""
        posterior = self.posterior
        points = take(self.values, np.zeros(len(groups) + 1, dtype=int))
        for index, group in enumerate(groups):
            for name in group:
                points[name][index] *= 1 + _STEP
        observed = posterior.likelihood.observed(posterior.rows)
        densities = posterior.likelihood.log_density(posterior.rows, observed, points)
        return (densities[:-1] - densities[-1]) / _STEP


def looks_flexible(fit: Fitted) -> bool:
    """Regress 1 on the scores of skew and tails, beside those of what is fitted already."""
    rows, inlier = fit.posterior.rows, 1 - fit.shares.either()
    z = np.clip(fit.z, -2 * APART, 2 * APART)
    inlier = inlier * rows.is_measured()
    of_shape = inlier * np.array([z, z**3 - 3 * z, z**4 - 6 * z**2 + 3])
    fitted = fit.scores(["scatter"], ["outlier_fraction"], ["outlier_std"])
    root = np.sqrt(rows.weight)
    # Each column of the triangle's last row is what one more score explains.
    *explained, _ = triangle((np.vstack([fitted, of_shape, np.ones(len(z))]) * root).T)[:, -1]
    return bool(np.sum(np.square(explained[-2:])) > _SHAPE_SIGN)


def suggest_scatter(fit: Fitted, at_least_one: bool, most: int) -> VaryingScatter | None:
    """Choose terms for the scatter by a step of Fisher scoring from this fit, if any pay."""
    rows, likelihood = fit.posterior.rows, fit.posterior.likelihood
    is_wanted = at_least_one and likelihood.varying is None and not fit.is_idle()
    scores, weight = _log_sizes(fit) if is_wanted or fit.soaks() else _scatter_scores(fit)
    if not weight.any():
        return None
    (current,) = np.log(likelihood.relative_scatter(rows, fit.values))
    response = current + scores
    # A fill value in X would stretch the terms' ranges, until one of them singled it out.
    tabled = rows.weight * (fit.shares.gross < 0.5)
    if likelihood.is_resting and rows.is_key is not None and rows.is_key.any():
        tabled = tabled * np.where(rows.is_key, max(_KEY_SHARE / rows.is_key.mean(), 1.0), 1.0)
    terms, design = list_candidates(rows.X, fit.fitted, tabled)
    is_column = np.array([term.driver != FITTED for term in terms], dtype=bool)
    n_rivals = np.where(is_column, is_column.sum(), (~is_column).sum())
    costs = math.log(rows.weight.sum()) + _SEARCH_COST * np.log(n_rivals)
    chosen = select_terms(design, response, weight, costs, min(most, _MOST_TERMS))
    if not (chosen := chosen or ([0] if at_least_one and terms else [])):
        return None
    columns = np.vstack([design[chosen], np.ones(len(weight))]) * np.sqrt(weight)
    # Under the coefficients' prior, or terms that are nearly alike would get huge ones.
    gram = columns @ columns.T + np.diag(np.append(np.full(len(chosen), COEF_STD**-2), 0.0))
    coef = np.linalg.solve(gram, columns @ (response * np.sqrt(weight)))[:-1]
    varying = VaryingScatter(fit.values["line"][0], [terms[index] for index in chosen], coef, 0.0)
    return varying.centered(design[chosen].T, rows.weight)


def _scatter_scores(fit: Fitted) -> tuple[Array, Array]:
    """Return each row's estimate of the change in its log-scatter, and its precision."""
    rows, likelihood = fit.posterior.rows, fit.posterior.likelihood
    follows = ("outlier_mean", "outlier_std") if likelihood.has_local_outliers else ()
    (scores,) = fit.scores(["scatter", *follows])
    # Outliers say little of the scatter, and far ones that are all flagged would mislead.
    weight = rows.weight * (1 - fit.shares.either() * (np.abs(fit.z) > APART))
    information = weight @ scores**2 / weight.sum()
    if not information > 0:
        return scores, 0 * weight
    return scores / information, information * weight


def _log_sizes(fit: Fitted) -> tuple[Array, Array]:
    """Return the same whatever the flags (Harvey 1976): the flagged rows may be the noisy ones."""
    weight = fit.posterior.rows.weight * fit.posterior.rows.is_measured() * (1 - fit.shares.gross)
    return np.log(np.hypot(fit.z, _SMALLEST_SIZE)) / _LOG_SIZE_SLOPE, weight / _LOG_SIZE_VARIANCE
