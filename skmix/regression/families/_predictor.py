"""Predictions for rows whose sums of terms have been worked out."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..._numerics._blocks import blocks
from ..._typing import Array, Draws
from ..data._options import COUNTS, FLEXIBLE, NORMAL
from ..data._rows import Rows
from ..data._scaling import LARGEST
from ._family import Family, invert
from ._noise import RESOLUTION, SCATTER, SHAPE, NoiseModel, RowNoise
from ._scale import LARGEST_LOG_VARIANCE, LINEAR, LOG, LOGIT
from ._student import Student

# The quantiles of the noise that means are taken over. They leave out its furthest tails.
_LEVELS = (np.arange(32) + 0.5) / 32
_ON_PILE = 0.02  # The probability that an error is a pile's value.
_HEADROOM = 1.5  # Where terms multiply, a mean is at most this multiple of the largest good y.


class NoisePredictor(NamedTuple):
    """It answers as the line's ``Predictor`` does, in the user's units."""

    noise: NoiseModel
    points: Array  # (n_points, n_parameters): a few that stand for the posterior.
    draws: Draws
    piles: Array
    scatter_covariates: list[int]
    highest: float = np.inf  # Of the means.

    @property
    def has_scatter(self) -> bool:
        return bool(
            self.noise.point[SCATTER] > np.log(RESOLUTION) or not self.noise.kind.is_continuous
        )

    @property
    def count_step(self) -> float:
        return self.noise.scale.step if self.noise.family == COUNTS else 0.0

    @property
    def noise_shape(self) -> str:
        if not self.noise.kind.is_continuous:
            return self.noise.family
        return FLEXIBLE if self.points[:, SHAPE : self.noise.coefficients.start].any() else NORMAL

    @property
    def description(self) -> str:
        return self.noise.kind.description

    @property
    def has_background(self) -> bool:
        return self.noise.outlier_model == "background"

    def bounded_by(self, good: Array) -> Self:
        """Keep means near the good rows' y, which a product of terms could leave far behind."""
        return self._replace(highest=_HEADROOM * float(good.max(initial=0.0)) or np.inf)

    def _by_block(self, rows: Rows, width: int, compute: Callable[[Rows], Array]) -> Array:
        """Join the results of blocks of rows, which are along their last axis."""
        parts = list(blocks(len(rows.y), width)) or [slice(0)]
        return np.concatenate([compute(rows.take(part)) for part in parts], axis=-1)

    def _moments(self, rows: Rows) -> Array:
        """Return the mean of the inliers off the piles, its variance, and their own."""
        scale, exact = self.noise.scale, {"y_err": np.zeros(1), "total_variance": np.zeros(1)}
        inliers = RowNoise(self.noise, rows._replace(**exact)).inliers
        mean, std = scale.restore(inliers.mean), scale.unit * inliers.std + 0 * rows.total
        variance = scale.term_unit**2 * rows.total_variance
        if scale.name == LINEAR:
            return np.array([mean, variance, std**2])
        if scale.name == LOGIT:
            return self._bounded_moments(rows, inliers)
        if scale.smallest:
            std = np.minimum(std, LARGEST_LOG_VARIANCE**0.5)
            factors = np.exp(np.outer(self._unit_scores(), std))
            mean = np.minimum(mean * factors.mean(axis=0), self.highest)
            std = mean * factors.std(axis=0) / factors.mean(axis=0)
        mean = np.minimum(mean, self.highest)
        variance = mean**2 * np.expm1(np.minimum(variance, LARGEST_LOG_VARIANCE))
        return np.array([mean, variance, std**2])

    def _bounded_moments(self, rows: Rows, inliers: Family) -> Array:
        """Return ``_moments`` on the logit scale. ``inliers`` take the sum of terms as exact."""
        scale, variance = self.noise.scale, rows.total_variance
        if scale.link == LOGIT:  # The noise is in y's units.
            mean, of_mean = scale.moments(rows.total, variance)
            own = inliers.std**2
            return np.array([scale.restore(mean), scale.unit**2 * of_mean, scale.unit**2 * own])
        scores = self._unit_scores()[:, None]
        own, of_mean, whole = (
            scale.restore(rows.total + scores * np.sqrt(each))
            for each in (inliers.std**2, variance, inliers.std**2 + variance)
        )
        return np.array([whole.mean(axis=0), of_mean.var(axis=0), own.var(axis=0)])

    def _unit_scores(self) -> Array:
        """Return values of the standardised noise that are equally likely."""
        return self.noise_quantiles(_LEVELS) / special.ndtri(_LEVELS).std()

    def _moments_with_piles(self, rows: Rows) -> Array:
        """Return the mean of y, that mean's variance and the noise's, in shape (3, n_rows)."""
        mean, of_mean, own = self._by_block(rows, len(_LEVELS), self._moments)
        for index in reversed(range(len(self.piles))):
            (share, of_share), gap = rows.pile_proba[:, index].T, self.piles[index] - mean
            of_mean = (1 - share) ** 2 * of_mean + gap**2 * of_share
            mean, own = mean + share * gap, (1 - share) * (own + share * gap**2)
        return np.array([mean, of_mean, own])

    def _pile_shares(self, rows: Rows) -> tuple[Array, Array]:
        """Return an inlier's probabilities of being on each pile, and on none."""
        shares, left = np.empty((len(self.piles), len(rows.y))), np.ones(len(rows.y))
        for index in range(len(self.piles)):
            shares[index] = left * rows.pile_proba[:, index, 0]
            left = left - shares[index]
        return shares, left

    def mean(self, rows: Rows) -> Array:
        return self._moments_with_piles(rows)[0]

    def std(self, rows: Rows) -> Array:
        return np.sqrt(self._moments_with_piles(rows)[1])

    def scatter(self, rows: Rows) -> Array:
        return np.sqrt(self._moments_with_piles(rows)[2])

    def mean_interval(self, rows: Rows, levels: Array) -> Array:
        """Return the ends of the mean's intervals, in shape (n_rows, n_levels).

        The mean is taken as normal on the scale of the terms.
        """
        (mean, variance, _), scores = self._moments_with_piles(rows), special.ndtri(levels)[:, None]
        if (scale := self.noise.scale).name == LOGIT:
            width, least = scale.high - scale.low, np.finfo(float).eps
            share = ((mean - scale.low) / width).clip(least, 1 - least)
            std = np.sqrt(variance) / width / (share * (1 - share))
            return (scale.low + width * special.expit(special.logit(share) + scores * std)).T
        if scale.name != LOG or (self.piles < 0).any():
            return (mean + scores * np.sqrt(variance)).T
        logs = np.log1p(variance / mean**2)
        return (mean * np.exp(scores * np.sqrt(logs) - logs / 2)).T

    def prediction_interval(self, rows: Rows, levels: Array, with_outliers: bool) -> Array:
        return self._by_block(rows, len(levels), partial(self._quantiles, levels, with_outliers)).T

    def _quantiles(self, levels: Array, with_outliers: bool, rows: Rows) -> Array:
        mixture, point, scale = RowNoise(self.noise, rows), self.noise.point, self.noise.scale
        inliers, rate = mixture.inliers, mixture.rates_at(point) * with_outliers
        shares, left = self._pile_shares(rows)
        shares, left = (1 - rate) * shares, (1 - rate) * left

        def of_errors(y: Array) -> Array:
            return rate * mixture.errors_at(point, inliers.causes(inliers, scale, y), True)

        def off_piles(y: Array) -> Array:
            return left * inliers.cdf(y) + (list(map(of_errors, y)) if with_outliers else 0.0)

        levels = levels[:, None] + np.zeros(len(rows.y))
        on_pile = np.full(levels.shape, np.nan)
        for index in np.argsort(self.piles):
            value = np.full((1, len(rows.y)), self.piles[index])
            place = scale.standardise(value)
            if scale.smallest and not scale.low < self.piles[index] < scale.high:
                place = np.copysign(LARGEST, place)  # All the noise is to one side of a bound.
            excess = levels - off_piles(place)
            is_on = np.isnan(on_pile) & (excess >= 0) & (excess <= shares[index])
            on_pile[is_on], levels = self.piles[index], levels - shares[index] * (excess > 0)
        if with_outliers:
            ends = invert(off_piles, levels, inliers.mean, inliers.std)
        else:
            ends = inliers.quantile((levels / left).clip(0, 1))
        return np.where(np.isnan(on_pile), scale.restore(inliers.nearest(ends)), on_pile)

    def parts(self, points: Array, rows: Rows) -> tuple[Array, Array, Array]:
        """Return ``RowNoise.parts`` with the piles, and the logarithm that gives them y's units."""
        mixture = RowNoise(self.noise, rows)
        good, bad = mixture.parts(points)
        slopes = np.where(rows.is_measured(), self.noise.scale.slope(rows.y), 1.0)
        if len(self.piles):
            shares, left = self._pile_shares(rows)
            is_on = (rows.y == self.piles[:, None]) & rows.is_measured()
            rate, is_off = mixture.rates_at(points), ~is_on.any(axis=0)
            good = np.where(is_off, left * good, (1 - rate) * (shares * is_on).sum(axis=0))
            bad, slopes = np.where(is_off, bad, rate * _ON_PILE), np.where(is_off, slopes, 1.0)
        return good, bad, np.log(slopes)

    def outlier_proba(self, rows: Rows) -> Array:
        """Return each row's probability of being an error, in shape (n_rows,)."""

        def compute(part: Rows) -> Array:
            good, bad, _ = self.parts(self.points, part)
            return np.mean(bad / (good + bad), axis=0)

        return self._by_block(rows, len(self.points), compute)

    def log_predictive_density(self, rows: Rows) -> Array:
        """Return the log-density of each y in the user's units, in shape (n_rows,)."""

        def compute(part: Rows) -> Array:
            good, bad, logs = self.parts(self.points, part)
            return np.log(np.mean(good + bad, axis=0)) + logs

        return self._by_block(rows, len(self.points), compute)

    def log_densities(self, rows: Rows, draws: Draws) -> Array:
        """Return log p(y | X), of shape (n_draws, n_rows)."""

        def compute(part: Rows) -> Array:
            good, bad, logs = self.parts(draws["noise"], part)
            return np.log(good + bad) + logs

        return self._by_block(rows, len(draws["noise"]), compute)

    def log_likelihood(self, rows: Rows) -> float:
        return float(self.log_densities(rows, {"noise": self.noise.point[None]})[0] @ rows.weight)

    def prior_rates(self, rows: Rows) -> Array:
        return np.broadcast_to(RowNoise(self.noise, rows).rates_at(self.noise.point), len(rows.y))

    def standardised_residuals(self, rows: Rows) -> Array:
        """Return the residuals over their sd, in shape (n_rows,).

        A row on a pile has none.
        """
        mixture = RowNoise(self.noise, rows)
        z = (mixture.y - mixture.inliers.mean) / mixture.inliers.std
        return np.where(np.isin(rows.y, self.piles), 0.0, z)

    def noise_quantiles(self, levels: Array) -> Array:
        """Return quantiles of the inliers' standardised residuals. Counts have a normal's."""
        zero = np.zeros(1)
        shape = self.noise.point[SHAPE : SHAPE + 2] if self.noise.kind is Student else (zero, zero)
        return Student(zero, zero, zero + 1, zero, *shape).quantile(levels)
