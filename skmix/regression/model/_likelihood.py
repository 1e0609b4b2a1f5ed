"""The likelihood: which parts it has, and their evaluation for many points at once."""

from typing import Any, NamedTuple, cast

import numpy as np

from ..._numerics._blocks import blocks
from ..._numerics._normal import NORMAL_SHAPE, Shape
from ..._typing import Array, Draws
from ..data._options import COUNTS, FLEXIBLE, NORMAL, STUDENT
from ..data._rows import Rows
from ._density import Baseline, NoiseValues, Observed, Shares, Sums, evaluate_rows
from ._relation import Relation
from .parts._counts import Counts
from .parts._flexible import Flexible
from .parts._scatter import VaryingScatter

# Of the inliers' noise. Counts have a density of their own, and the normal's quantiles.
SHAPES: dict[str, Shape] = {NORMAL: NORMAL_SHAPE, FLEXIBLE: Flexible(), COUNTS: NORMAL_SHAPE}

GROSS_SHARE = 1e-3  # The share of rows that are gross errors.
GROSS_REACH = 25.0  # Their density is flat out to this many noise widths.
_FULL_GROSS_RATE = 10 * GROSS_SHARE  # Rows of a lower known rate have fewer gross errors too.
_LIMIT_EDGE = 0.01  # A limit with no error bar has an edge of this many noise widths.
_EMPTY = np.empty(0)
_NO_SUMS = Sums._make(_EMPTY for _ in Sums._fields)


class Likelihood(NamedTuple):
    """A candidate model, as a value."""

    relation: Relation
    noise: float  # The width of a first fit's residuals.
    has_scatter: bool
    has_gross_errors: bool
    gross_noise: float  # The same for all candidates, or each fill value would count as evidence.
    background: bool
    outlier_shape: str
    shape: str = NORMAL
    varying: VaryingScatter | None = None
    has_even_outliers: bool = False  # Whether they are of one size at any scatter.
    center: float = 0.0  # What a background's outlier_mean is measured from.
    rounding: float = 0.0  # A noise of its own, which keeps a local scatter from collapsing.
    counts: Counts = Counts()  # If y is one, the scatter is what it has beyond Poisson's.

    @property
    def has_local_outliers(self) -> bool:
        return not (self.background or self.has_even_outliers)

    def with_terms(self, rows: Rows) -> Rows:
        """Add to the rows what does not depend on the parameters."""
        if rows.x_err is not None and rows.x_shift is None:
            rows = self.relation.with_true_x(rows)
        if self.varying is None or rows.scatter_terms is not None:
            return rows
        (fitted,) = self.relation.evaluate(rows.X, self.varying.params[None])
        return rows._replace(scatter_terms=self.varying.design(rows.X, fitted))

    def relative_scatter(self, rows: Rows, values: Draws | None = None) -> Array:
        """Return an array that broadcasts to (n_points, n_rows); by default for the first fit."""
        if self.varying is None:
            return np.ones((1, 1))
        coef = self.varying.coef[None] if values is None else values["scatter_coef"]
        return self.varying.relative(cast(Array, self.with_terms(rows).scatter_terms), coef)

    def errors(self, rows: Rows) -> Array:
        if self.has_scatter:
            return np.hypot(rows.y_err, self.rounding) if self.rounding else rows.y_err
        return np.where(rows.y_err > 0, rows.y_err, _LIMIT_EDGE * self.noise)

    def gross_widths(self, rows: Rows) -> Array:
        """Return the unit of each row's gross errors, in shape (n_rows,) or (1,)."""
        return np.maximum(self.errors(rows), self.gross_noise)

    def _floor(self, rows: Rows) -> Array:
        """Return the density that any row has as a gross error, which bounds its pull."""
        if not self.has_gross_errors:
            return np.zeros(len(rows.y))
        floor = GROSS_SHARE / (4 * GROSS_REACH * self.gross_widths(rows))
        if rows.censored is not None:
            floor = np.where(rows.censored == 0, floor, GROSS_SHARE / 2)
        return np.full(len(rows.y), floor * _gross_allowance(rows))

    def observed(self, rows: Rows) -> Observed:
        n_rows = len(rows.y)
        side = np.zeros(n_rows) if rows.censored is None else np.array(rows.censored, float)
        limits = None if rows.censored is None else np.flatnonzero(side)
        known = np.full(n_rows, np.nan if rows.outlier_prior is None else rows.outlier_prior)
        y, weight, far = np.array(rows.y), np.array(rows.weight), np.array(rows.far)
        counts = self.counts, self.counts.log_factorials(y)
        return Observed(y, weight, self._floor(rows), known, far, side, limits, *counts)

    def baseline(self, rows: Rows, values: Draws) -> tuple[Baseline, Array | float]:
        """Return the rows' moments before any constant noise, and the log-density of their X."""
        mean = self.relation.evaluate(rows.X, values["relation"])
        errors = self.errors(rows)[None] ** 2
        variance, other_variance, log_x_density = errors, errors, cast(Any, 0.0)
        other_mean = np.full((1, len(rows.y)), self.center) if self.background else mean
        if rows.x_err is not None:
            gains = self.relation.gains(self.with_terms(rows), values, mean)
            mean, variance = mean + gains.mean, errors + gains.variance
            log_x_density = gains.log_x_density
            other_mean = other_mean + (gains.unrelated_mean if self.background else gains.mean)
            other_variance = errors + gains.unrelated_variance if self.background else variance
        if self.varying is not None:
            relative = self.relative_scatter(rows, values)
            local = relative if self.has_local_outliers else 1.0
            own = (values["scatter"][:, None] * relative) ** 2
            variance = variance + own
            other_mean = other_mean + values["outlier_mean"][:, None] * local
            other_variance = other_variance + own + (values["outlier_std"][:, None] * local) ** 2
        if self.counts.step:
            variance = variance + self.counts.variance(mean)
        return Baseline(mean, variance, other_mean, other_variance), log_x_density

    def constant_noise(self, values: Draws) -> NoiseValues:
        """Return what is still to be added to the baseline."""
        none = np.zeros(len(values["relation"]))
        noise = NoiseValues._make(np.array(values.get(name, none)) for name in NoiseValues._fields)
        return (
            noise
            if self.varying is None
            else noise._replace(scatter=none, outlier_mean=none, outlier_std=none)
        )

    def moments(self, rows: Rows, values: Draws) -> Baseline:
        """Return the whole moments of the inliers and the outliers."""
        (baseline, _), noise = self.baseline(rows, values), self.constant_noise(values)
        own, spread = noise.scatter[:, None] ** 2, noise.outlier_std[:, None] ** 2
        other_mean = baseline.outlier_mean + noise.outlier_mean[:, None]
        return Baseline(
            baseline.mean,
            baseline.variance + own,
            other_mean,
            baseline.outlier_variance + own + spread,
        )

    def _evaluate(
        self,
        rows: Observed,
        baseline: Baseline,
        values: Draws,
        weights: Array = _EMPTY,
        sums: Sums = _NO_SUMS,
    ) -> Array:
        """Return the log-densities of y, or with ``weights`` add to ``sums``."""
        result = np.empty((len(baseline.mean), 0 if len(weights) else len(rows.y)))
        shape, shapes = SHAPES[self.shape], self.shape_values(values)
        noise, is_student = self.constant_noise(values), self.outlier_shape == STUDENT
        evaluate_rows(
            shape, shapes, is_student, rows, baseline, noise, result, np.array(weights), sums
        )
        if result.size and not np.isfinite(baseline.mean.sum() + baseline.variance.sum()):
            result[~np.isfinite(baseline.mean + baseline.variance)] = np.nan
        return result

    def shape_values(self, values: Draws) -> Array:
        """Return the shape's parameters, in an array of shape (n_points, n_parameters)."""
        columns = [values[name] for name in SHAPES[self.shape].priors()]
        return np.column_stack(columns) if columns else np.empty((len(values["relation"]), 0))

    def log_density(self, rows: Rows, observed: Observed, values: Draws) -> Array:
        """Return each row's term of the fitted likelihood, with the density of its X."""
        baseline, log_x_density = self.baseline(rows, values)
        result = self._evaluate(observed, baseline, values)
        return result if rows.x_err is None else result + log_x_density

    def log_density_on_grid(self, rows: Rows, values: Draws, step: float) -> Array:
        """Average it over a step about each y. Only so is it comparable to that of counts."""
        if self.counts.step or not step:
            return self.log_density(rows, self.observed(rows), values)
        rows, limits = self.with_terms(rows), np.full(len(rows.y), -1)
        ends = (rows._replace(y=rows.y + side * step / 2, censored=limits) for side in (-1, 1))
        low, high = (np.exp(self.log_density(each, self.observed(each), values)) for each in ends)
        return np.log(np.maximum(high - low, np.finfo(float).tiny) / step + self._floor(rows))

    def shares(self, rows: Rows, values: Draws) -> Shares:
        """Return each row's probability of being an outlier and a gross error, over the points."""
        n_points = len(values["relation"])
        sums, _ = self.sums(rows, values, np.full(n_points, 1 / n_points))
        return Shares(sums.outlier_share, sums.gross_share)

    def sums(self, rows: Rows, values: Draws, weights: Array) -> tuple[Sums, Array]:
        """Return each row's sums over the points, and the sum of its inliers' means."""
        rows = self.with_terms(rows)
        observed, mean = self.observed(rows), np.zeros(len(rows.y))
        sums = Sums(*np.zeros((len(Sums._fields), len(rows.y))))
        for block in blocks(len(weights), len(rows.y) // (4 if rows.x_err is None else 1)):
            some = take(values, block)
            baseline, _ = self.baseline(rows, some)
            self._evaluate(observed, baseline, some, weights[block], sums)
            mean += weights[block] @ baseline.mean
        return sums, mean

    def log_predictive(self, rows: Rows, values: Draws, gross_share: float) -> Array:
        """Return the normalised log-density of y given X."""
        observed, (baseline, _) = self.observed(rows), self.baseline(rows, values)
        result = self._evaluate(observed._replace(floor=0 * observed.floor), baseline, values)
        return self.with_gross_tails(rows, result, baseline.mean, gross_share)

    def with_gross_tails(self, rows: Rows, logs: Array, mean: Array, gross_share: float) -> Array:
        """Mix in the gross errors, whose flat density gets a tail that falls as 1 / (r log² r)."""
        if not self.has_gross_errors:
            return logs
        allowed, floor = _gross_allowance(rows), self._floor(rows)
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = np.abs(rows.y - mean) * (4 * floor / (allowed * GROSS_SHARE))
            beyond = np.log(np.fmax(distance, 1.0)) * rows.is_measured()
            gross = np.log(floor * gross_share / GROSS_SHARE) - beyond - 2 * np.log1p(beyond)
            logs = logs + np.log1p(-gross_share * allowed)
            # NumPy's logaddexp is several times slower.
            return np.maximum(logs, gross) + np.log1p(np.exp(np.fmin(-np.abs(logs - gross), 0.0)))


def take(values: Draws, index: Any) -> Draws:
    return {name: each[index] for name, each in values.items()}


def _gross_allowance(rows: Rows) -> Array | float:
    if rows.outlier_prior is None:
        return 1.0
    return np.fmin(rows.outlier_prior / _FULL_GROSS_RATE, 1.0)
