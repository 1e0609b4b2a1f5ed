"""The likelihood: which parts it has, and their evaluation for many points at once."""

from typing import Any, NamedTuple

import numpy as np

from ..._numerics._blocks import blocks
from ..._numerics._normal import NORMAL_SHAPE, Shape
from ..._typing import Array, Draws
from ..data._rows import Rows
from ._density import Baseline, Noise, Observed, Shares, evaluate_rows
from ._relation import Curve, straight_line
from ._x_errors import condition_on_x

SHAPES: dict[str, Shape] = {"normal": NORMAL_SHAPE}  # Of the inliers' noise.

# Gross errors have this share, and a density that is flat out to this many noise widths.
GROSS_SHARE, _GROSS_REACH = 1e-3, 25.0
_FULL_GROSS_RATE = 10 * GROSS_SHARE  # Rows of a lower known rate have fewer gross errors too.
_LIMIT_EDGE = 0.01  # In noise widths: a limit with no error bar has a sharp but finite edge.


class Likelihood(NamedTuple):
    curve: Curve | None  # None for a straight line.
    background: bool
    noise: float  # The width of the first fit's residuals.
    has_scatter: bool
    has_gross_errors: bool
    shape: str = "normal"

    def relation(self, X: Array, lines: Array) -> Array:
        """Return the values of shape (n_points, n_rows)."""
        if self.curve is None:
            return straight_line(X, lines)
        return np.ascontiguousarray(self.curve.evaluate(X, lines))

    def errors(self, rows: Rows) -> Array:
        if self.has_scatter:
            return rows.y_err
        return np.where(rows.y_err > 0, rows.y_err, _LIMIT_EDGE * self.noise)

    def observed(self, rows: Rows) -> Observed:
        n_rows = len(rows.y)
        side = np.zeros(n_rows) if rows.censored is None else np.array(rows.censored, float)
        floor, limits = np.zeros(n_rows), np.flatnonzero(() if rows.censored is None else side)
        if self.has_gross_errors:  # Any row has this density, which bounds its pull on the fit.
            floor[:] = GROSS_SHARE / (4 * _GROSS_REACH * np.maximum(rows.y_err, self.noise))
            floor[limits] = GROSS_SHARE / 2
            floor *= _gross_allowance(rows)
        known = np.full(n_rows, np.nan if rows.outlier_prior is None else rows.outlier_prior)
        y, weight, far = np.array(rows.y), np.array(rows.weight), np.array(rows.far)
        return Observed(y, weight, floor, known, far, side, limits)

    def baseline(self, rows: Rows, values: Draws) -> tuple[Baseline, Array | float]:
        """Return the rows' moments before any fitted noise, and the log-density of their X."""
        mean, errors = self.relation(rows.X, values["line"]), self.errors(rows)[None] ** 2
        if rows.x_err is None:
            center = np.zeros((1, len(rows.y))) if self.background else mean
            return Baseline(mean, errors, center, errors), 0.0
        log_x_density, on_line, unrelated = condition_on_x(rows, values)
        mean, variance = mean + on_line.mean, errors + on_line.variance
        others = (
            (unrelated.mean, errors + unrelated.variance) if self.background else (mean, variance)
        )
        return Baseline._make(map(np.ascontiguousarray, (mean, variance, *others))), log_x_density

    def _evaluate(
        self, rows: Observed, baseline: Baseline, values: Draws, shares: Shares | None = None
    ) -> Array:
        """Return the log-densities of y, or add to ``shares``."""
        shape, n_points = SHAPES[self.shape], len(baseline.mean)
        result = np.empty((n_points, len(rows.y) if shares is None else 0))
        shares = shares or Shares(np.empty(0), np.empty(0))
        evaluate_rows(
            shape, self.shape_values(values), rows, baseline, noise_of(values), result, shares
        )
        if self.curve is not None and result.size:
            result[np.isnan(baseline.mean)] = np.nan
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
        observed, n_points = self.observed(rows), len(values["line"])
        totals = Shares(*np.zeros((len(Shares._fields), len(rows.y))))
        for block in blocks(n_points, len(rows.y) // (4 if rows.x_err is None else 1)):
            some = take(values, block)
            self._evaluate(observed, self.baseline(rows, some)[0], some, totals)
        return Shares(totals.outlier / n_points, totals.gross / n_points)

    def log_predictive(self, rows: Rows, values: Draws, gross_share: float) -> Array:
        """Return the normalised log-density of y given X.

        The gross errors' flat density is given a tail that falls as 1 / (r log² r).
        """
        observed, (baseline, _) = self.observed(rows), self.baseline(rows, values)
        result = self._evaluate(observed._replace(floor=0 * observed.floor), baseline, values)
        if not self.has_gross_errors:
            return result
        allowed = _gross_allowance(rows)
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = np.abs(rows.y - baseline.mean) * (
                4 * observed.floor / (allowed * GROSS_SHARE)
            )
            beyond = np.log(np.fmax(distance, 1.0)) * (observed.side == 0)
            gross = (
                np.log(observed.floor * gross_share / GROSS_SHARE) - beyond - 2 * np.log1p(beyond)
            )
            return np.logaddexp(result + np.log1p(-gross_share * allowed), gross)


def take(values: Draws, index: Any) -> Draws:
    return {name: each[index] for name, each in values.items()}


def noise_of(values: Draws) -> Noise:
    return Noise._make(np.array(values[name]) for name in Noise._fields)


def _gross_allowance(rows: Rows) -> Array | float:
    if rows.outlier_prior is None:
        return 1.0
    return np.fmin(rows.outlier_prior / _FULL_GROSS_RATE, 1.0)
