"""The likelihood: which parts it has, and their evaluation for many points at once."""

from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..._numerics._blocks import blocks
from ..._numerics._normal import NORMAL_SHAPE, Shape
from ..._typing import Array, Draws
from ..data._rows import Rows
from ..data._scaling import Scaling
from ._density import Baseline, Noise, Observed, Shares, Sums, evaluate_rows
from .parts._flexible import Flexible
from .parts._local_line import LocalLine, find_local_line, local_gains
from .parts._population import Population, locate_true_x
from .parts._relation import Curve, straight_line
from .parts._scatter import VaryingScatter
from .parts._x_errors import condition_on_x

SHAPES: dict[str, Shape] = {
    "normal": NORMAL_SHAPE,
    "flexible": Flexible(),
}  # Of the inliers' noise.

# Gross errors have this share, and a density that is flat out to this many noise widths.
GROSS_SHARE, _GROSS_REACH = 1e-3, 25.0
_FULL_GROSS_RATE = 10 * GROSS_SHARE  # Rows of a lower known rate have fewer gross errors too.
_LIMIT_EDGE = 0.01  # In noise widths: a limit with no error bar has a sharp but finite edge.
_EMPTY = np.empty(0)
_NO_SUMS = Sums._make(_EMPTY for _ in Sums._fields)


class Likelihood(NamedTuple):
    curve: Curve | None  # None for a straight line.
    background: bool
    noise: float  # The width of the first fit's residuals.
    has_scatter: bool
    has_gross_errors: bool
    shape: str = "normal"
    varying: VaryingScatter | None = None
    outlier_parts: int = 1  # 2 if they are split into sides, and 3 with a middle.
    center: float = 0.0  # What a background's outlier_mean is measured from.
    rounding: float = 0.0  # The sd of y's rounding, which keeps a local scatter from collapsing.
    scaling: Scaling | None = None  # For a curve with x_err, whose X stays in the user's units,
    populations: list[Population] | None = None  # and whose true X has about these.
    is_resting: bool = False  # Whether many rows have no noise but ``rounding``.
    has_even_outliers: bool = False  # Whether they were found to be of one size at any scatter.

    @property
    def has_local_outliers(self) -> bool:
        """Whether outliers follow the scatter. Where that vanishes, they would be inliers."""
        return not (self.background or self.is_resting or self.has_even_outliers)

    def with_standard_x(self, rows: Rows) -> Rows:
        return rows if self.scaling is None else rows._replace(X=self.scaling.standard_x(rows.X))

    def local_line(self, rows: Rows, lines: Array, mean: Array) -> LocalLine:
        x_scale = cast(Scaling, self.scaling).x_scale
        return find_local_line(partial(self.relation, lines=lines), mean, rows, x_scale)

    def with_terms(self, rows: Rows) -> Rows:
        """Add to the rows what does not depend on the parameters."""
        if self.populations is not None and rows.x_err is not None and rows.x_shift is None:
            shift, covariance = locate_true_x(
                self.populations, self.with_standard_x(rows).X, rows.x_err
            )
            rows = rows._replace(x_shift=shift, x_covariance=covariance)
        if self.varying is None or rows.scatter_terms is not None:
            return rows
        (fitted,) = self.relation(rows.X, self.varying.line[None])
        return rows._replace(scatter_terms=self.varying.design(rows.X, fitted))

    def relative_scatter(self, rows: Rows, values: Draws | None = None) -> Array:
        """Return an array that broadcasts to (n_points, n_rows); by default for the first fit."""
        if self.varying is None:
            return np.ones((1, 1))
        coef = self.varying.coef[None] if values is None else values["scatter_coef"]
        return self.varying.relative(cast(Array, self.with_terms(rows).scatter_terms), coef)

    def relation(self, X: Array, lines: Array) -> Array:
        """Return the values of shape (n_points, n_rows)."""
        if self.curve is None:
            return straight_line(X, lines)
        return np.ascontiguousarray(self.curve.evaluate(X, lines))

    def errors(self, rows: Rows) -> Array:
        if self.has_scatter:
            return np.hypot(rows.y_err, self.rounding) if self.rounding else rows.y_err
        return np.where(rows.y_err > 0, rows.y_err, _LIMIT_EDGE * self.noise)

    def _floor(self, rows: Rows) -> Array:
        """Return the density that any row has as a gross error, which bounds its pull."""
        if not self.has_gross_errors:
            return np.zeros(len(rows.y))
        (noise,) = self.noise * self.relative_scatter(rows)
        floor = GROSS_SHARE / (4 * _GROSS_REACH * np.maximum(self.errors(rows), noise))
        if rows.censored is not None:
            floor = np.where(rows.censored == 0, floor, GROSS_SHARE / 2)
        return np.full(len(rows.y), floor * _gross_allowance(rows))

    def observed(self, rows: Rows) -> Observed:
        n_rows = len(rows.y)
        side = np.zeros(n_rows) if rows.censored is None else np.array(rows.censored, float)
        limits = np.flatnonzero(() if rows.censored is None else side)
        known = np.full(n_rows, np.nan if rows.outlier_prior is None else rows.outlier_prior)
        y, weight, far = np.array(rows.y), np.array(rows.weight), np.array(rows.far)
        return Observed(y, weight, self._floor(rows), known, far, side, limits)

    def baseline(self, rows: Rows, values: Draws) -> tuple[Baseline, Array | float]:
        """Return the rows' moments before any constant noise, and the log-density of their X."""
        mean, errors = self.relation(rows.X, values["line"]), self.errors(rows)[None] ** 2
        variance, other_variance, log_x_density = errors, errors, cast(Any, 0.0)
        other_mean = np.full((1, len(rows.y)), self.center) if self.background else mean
        if rows.x_err is not None:
            if self.curve is None:
                gains = condition_on_x(rows, values)
            else:
                rows = self.with_terms(rows)
                with np.errstate(all="ignore"):  # A wild draw's curve may overflow.
                    gains = local_gains(
                        self.local_line(rows, values["line"], mean), mean, rows, values["x_shift"]
                    )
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
        return Baseline(mean, variance, other_mean, other_variance), log_x_density

    def constant_noise(self, values: Draws) -> Noise:
        """Return what is still to be added to the baseline."""
        none = np.zeros(len(values["line"]))
        noise = Noise._make(np.array(values.get(name, none)) for name in Noise._fields)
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
        noise = self.constant_noise(values)
        evaluate_rows(shape, shapes, rows, baseline, noise, result, np.array(weights), sums)
        if self.curve is not None and result.size:
            result[~np.isfinite(baseline.mean + baseline.variance)] = np.nan
        return result

    def shape_values(self, values: Draws) -> Array:
        """Return the shape's parameters, in an array of shape (n_points, n_parameters)."""
        columns = [values[name] for name in SHAPES[self.shape].priors()]
        return np.column_stack(columns) if columns else np.empty((len(values["line"]), 0))

    def log_density(self, rows: Rows, observed: Observed, values: Draws) -> Array:
        """Return each row's term of the fitted likelihood, with the density of its X."""
        baseline, log_x_density = self.baseline(rows, values)
        result = self._evaluate(observed, baseline, values)
        return result if rows.x_err is None else result + log_x_density

    def shares(self, rows: Rows, values: Draws) -> Shares:
        """Return each row's probability of being an outlier and a gross error, over the points."""
        n_points = len(values["line"])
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
