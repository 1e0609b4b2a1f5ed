"""Robust least squares of a curve from many starts at once.

It is Levenberg-Marquardt with reweighting. SciPy's solvers take one start at a time, which costs
far more.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics._robust import MAD_TO_STD, row_quantiles
from ..._typing import Array
from ._relation import Curve
from ._tangent import find_slopes, measure_scales, natural_scales

_DAMPINGS = np.array([1e-4, 0.03, 1.0, 100.0])  # All are tried, as multiples of the last that won.
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-11
_MOST_DAMPING = 1e6  # A point that needs more has settled.
_SINGULAR = 1e-15  # Added to the eigenvalues of a correlation matrix.
# A step is at most this multiple of a parameter's size plus its scale, so that a flat direction
# cannot run off.
_LONGEST_STEP = 30.0
# Residuals are capped at this many widths, or the loss would have no digits for the other rows.
_FILL_DISTANCE = 1e5
_SETTLED = 1e-3  # A gain in the loss, whose unit is a chi-squared.
_LARGEST = 1e100


class CurveData(NamedTuple):
    """Values for a curve to pass through."""

    curve: Curve
    X: Array
    y: Array
    weight: Array
    units: Array  # Each row's relative noise.
    least_width: float

    def residuals(self, points: Array) -> Array:
        """Return residuals in each row's unit, (n_points, n_rows). Undefined ones are huge."""
        return self.from_values(self.curve.evaluate(self.X, points))

    def from_values(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.fmax(np.fmin((self.y - values) / self.units, _LARGEST), -_LARGEST)

    def scaled_jacobian(self, params: Array) -> Array:
        """Return the Jacobian at a point of shape (1, n_parameters), times each one's scale."""
        scales = measure_scales(self.curve, self.X, params)
        return find_slopes(self.curve, self.X, params, scales).jacobians[0] * scales.T

    def widths(self, residuals: Array, n_fitted: int) -> Array:
        """Return a robust scale of each point's residuals, as a column."""
        level = min(0.5 + 0.5 * n_fitted / len(self.y), 0.9)  # A fit can zero that many rows.
        middle = row_quantiles(np.abs(residuals), self.weight, level)
        return np.maximum(MAD_TO_STD * middle, self.least_width)


def _loss(scaled: Array, is_robust: bool) -> Array:
    """Return each scaled residual's square, or its soft absolute value."""
    return 2 * np.sqrt(1 + np.minimum(scaled**2, _FILL_DISTANCE**2)) if is_robust else scaled**2


def descend(
    target: CurveData,
    points: Array,
    most_steps: int,
    *,
    is_robust: bool,
    kept: Array | None = None,
    is_held: Array | None = None,
) -> Array:
    """Improve ``points``, of shape (n_points, n_parameters), until each one's loss settles.

    ``kept``, of shape (n_points, n_rows), tells the rows that each is fitted to. ``is_held``, of
    the points' shape, tells the parameters that stay.
    """
    curve, X, size = target.curve, target.X, points.shape[1]
    counts = target.weight * (np.ones((len(points), 1)) if kept is None else kept)
    points, active = curve.inside(points).copy(), np.arange(len(points))
    scales, damping = measure_scales(curve, X, points), np.full(len(points), _FIRST_DAMPING)
    for _ in range(most_steps):
        own, count = points[active], counts[active]
        with np.errstate(all="ignore"):
            slopes = find_slopes(curve, X, own, scales[active])
            scales[active] = natural_scales(curve, own, slopes)
            residuals = target.from_values(slopes.values)
            widths = target.widths(residuals, size)
            scaled, design = residuals / widths, slopes.jacobians / (target.units * widths)[:, None]
            weights = count
            if is_robust:
                weights = count * (np.abs(scaled) < _FILL_DISTANCE) / np.sqrt(1 + scaled**2)
            dampings = damping[active, None] * _DAMPINGS
            is_free = _is_free(curve, own, design, weights * scaled)
            if is_held is not None:
                is_free &= ~is_held[active]
            solver = _NormalEquations.of(design, weights, dampings, is_free)
            reach = _LONGEST_STEP * (np.abs(own) + scales[active])[:, None]
            trials = curve.inside(own[:, None] + solver.solve(scaled[:, None]).clip(-reach, reach))
            left = target.residuals(trials.reshape(-1, size)).reshape(*dampings.shape, -1)
            losses = (_loss(left / widths[:, None], is_robust) @ count[..., None])[..., 0]
            is_defined = (np.abs(left) < _LARGEST / 2).all(axis=2)
            losses = np.where(is_defined & np.isfinite(losses), losses, np.inf)
            best, each = losses.argmin(axis=1), np.arange(len(own))
            gains = (_loss(scaled, is_robust) * count).sum(axis=1) - losses[each, best]
        is_better = gains > 0
        points[active[is_better]] = trials[each, best][is_better]
        won = np.where(is_better, dampings[each, best], dampings[:, -1] * _DAMPINGS[-1])
        damping[active] = np.maximum(won, _LEAST_DAMPING)
        # A small gain under heavy damping says only that the step was short.
        is_damped = (won > 10 * solver.values.min(axis=1)) & (dampings[:, 0] > _LEAST_DAMPING)
        goes_on = np.where(is_better, (gains > _SETTLED) | is_damped, won < _MOST_DAMPING)
        active = active[goes_on & (solver.promise(scaled) > _SETTLED)]
        if not len(active):
            break
    return points


def _is_free(curve: Curve, points: Array, design: Array, pulls: Array) -> Array:
    """Return which parameters are not pressed against a bound."""
    if curve.bounds is None:
        return np.ones(points.shape, dtype=bool)
    (low, high), gradient = curve.bounds, (design @ pulls[..., None])[..., 0]
    return ~(((points <= low) & (gradient < 0)) | ((points >= high) & (gradient > 0)))


class _NormalEquations(NamedTuple):
    """Each point's normal equations, diagonalised once for all dampings."""

    axes: Array  # (n_points, n_parameters, n_parameters): a row is a change of the parameters.
    projector: Array  # (n_points, n_rows, n_parameters)
    values: Array
    dampings: Array

    @classmethod
    def of(
        cls, design: Array, weights: Array, dampings: Array, is_free: Array
    ) -> "_NormalEquations":
        weighted = design * weights[:, None]
        gram = np.nan_to_num(weighted @ design.swapaxes(1, 2), posinf=0.0, neginf=0.0)
        lengths = np.sqrt(gram.diagonal(axis1=1, axis2=2))
        inverse = np.where(is_free & (lengths > 1 / _LARGEST), 1 / lengths, 0.0)
        values, vectors = np.linalg.eigh(gram * inverse[:, None] * inverse[..., None])
        axes = vectors.swapaxes(1, 2) * inverse[:, None]
        return cls(axes, (axes @ weighted).swapaxes(1, 2), np.abs(values) + _SINGULAR, dampings)

    def solve(self, residuals: Array) -> Array:
        """Return steps of shape (n_points, n_dampings, n_parameters)."""
        along = residuals @ self.projector / (self.values[:, None] + self.dampings[..., None])
        return np.nan_to_num(along @ self.axes, posinf=0.0, neginf=0.0)

    def promise(self, residuals: Array) -> Array:
        """Return the gain of an undamped step, if the curve were linear."""
        return ((residuals[:, None] @ self.projector)[:, 0] ** 2 / self.values).sum(axis=1)
