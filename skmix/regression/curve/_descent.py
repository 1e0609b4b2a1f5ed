"""Robust least squares of a curve from many starts at once.

It is Levenberg-Marquardt with reweighting, and a second step that follows the bend of a valley
(Transtrum & Sethna 2012). SciPy's solvers take one start at a time, which costs far more.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics._robust import MAD_TO_STD, row_quantiles
from ..._typing import Array
from ._relation import Curve
from ._tangent import find_slopes, measure_scales, natural_scales

SOFT, CAUCHY = 0.5, 1.0  # The powers of those losses; 0 is least squares.
_DAMPINGS = np.array([1e-4, 0.03, 1.0, 100.0])  # All are tried, as multiples of the last that won.
_FIRST_DAMPING, _LATER_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-6, 1e-11, 1e6
_FIRST_WALK, _LATER_WALK = 15, 6  # Steps: most problems settle in one, and a leap in the other.
_SINGULAR = 1e-15  # Added to the eigenvalues of a correlation matrix.
_LONGEST_STEP = 30.0  # In a parameter's size plus its scale: a flat direction must not run off.
_LONGEST_LEAP = 0.15  # In the same unit.
_FILL_DISTANCE = 1e5  # In widths. Further residuals would leave the loss no digits for the rest.
_SETTLED = 1e-3  # A gain in the loss, whose unit is a chi-squared.
_LARGEST = 1e100


class Target(NamedTuple):
    """Values for a curve to pass through."""

    curve: Curve
    X: Array
    y: Array
    weight: Array
    units: Array  # Each row's relative noise.
    least_width: float

    def residuals(self, points: Array) -> Array:
        """Return them in each row's unit, and huge where the model is not finite."""
        return self.from_values(self.curve.evaluate(self.X, points))

    def from_values(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.fmax(np.fmin((self.y - values) / self.units, _LARGEST), -_LARGEST)

    def scaled_jacobian(self, params: Array) -> Array:
        """Return it for a point of shape (1, n_parameters), by each parameter's own scale."""
        scales = measure_scales(self.curve, self.X, params)
        return find_slopes(self.curve, self.X, params, scales).jacobians[0] * scales.T

    def widths(self, residuals: Array, n_fitted: int) -> Array:
        """Return a robust scale of each point's residuals, as a column."""
        level = min(0.5 + 0.5 * n_fitted / len(self.y), 0.9)  # A fit can zero that many rows.
        middle = row_quantiles(np.abs(residuals), self.weight, level)
        return np.maximum(MAD_TO_STD * middle, self.least_width)


def _loss(scaled: Array, power: float) -> Array:
    """Return the loss whose weights are (1 + r²) ** -power: squares, soft absolute or Cauchy's."""
    if not power:
        return scaled**2
    squares = np.minimum(scaled**2, _FILL_DISTANCE**2)
    return np.log1p(squares) if power == CAUCHY else 2 * np.sqrt(1 + squares)


def descend_holding(target: Target, points: Array, is_held: Array) -> Array:
    """Fit by least squares all but the parameters that each point holds."""
    counts = np.tile(target.weight, (len(points), 1))
    return _walk(target, points, 0, _FIRST_WALK, counts, is_held=is_held)[0]


def descend(
    target: Target, points: Array, power: float, most_steps: int, kept: Array | None = None
) -> Array:
    """Improve each point, on its own ``kept`` rows, until its loss settles."""
    counts = target.weight * (np.ones((len(points), 1)) if kept is None else kept)
    points, active = _walk(target, points, power, min(most_steps, _FIRST_WALK), counts)
    for _ in range((most_steps - _FIRST_WALK) // _LATER_WALK):
        if not len(active):
            break
        # In a valley too bent for short steps, a leap uphill lands further along it.
        both = np.tile(active, 2)
        leaps = np.arange(len(both)) >= len(active)
        walked, unsettled = _walk(target, points[both], power, _LATER_WALK, counts[both], leaps)
        residuals = target.residuals(walked)
        widths = np.tile(target.widths(residuals[~leaps], points.shape[1]), (2, 1))
        losses = (_loss(residuals / widths, power) * counts[both]).sum(axis=1)
        is_defined = np.abs(residuals[leaps]).max(axis=1) < _LARGEST / 2
        chosen = np.arange(len(active)) + len(active) * (
            (losses[leaps] < losses[~leaps]) & is_defined
        )
        points[active], active = walked[chosen], active[np.isin(chosen, unsettled)]
    return points


def _walk(
    target: Target,
    points: Array,
    power: float,
    most_steps: int,
    counts: Array,
    leaps: Array | None = None,
    is_held: Array | None = None,
) -> tuple[Array, Array]:
    """Return the points, and the indices of those that have not settled."""
    curve, X, size = target.curve, target.X, points.shape[1]
    points, active = curve.inside(points).copy(), np.arange(len(points))
    scales = measure_scales(curve, X, points)
    damping = np.full(len(points), _FIRST_DAMPING if leaps is None else _LATER_DAMPING)
    for _ in range(most_steps):
        own, count = points[active], counts[active]
        with np.errstate(all="ignore"):
            slopes = find_slopes(curve, X, own, scales[active])
            scales[active] = natural_scales(curve, own, slopes)
            residuals = target.from_values(slopes.values)
            widths = target.widths(residuals, size)
            scaled, design = residuals / widths, slopes.jacobians / (target.units * widths)[:, None]
            weights = count * (1 + scaled**2) ** -power
            weights *= (np.abs(scaled) < _FILL_DISTANCE) | (power == 0)
            dampings = damping[active, None] * _DAMPINGS
            is_free = _is_free(curve, own, design, weights * scaled)
            is_free &= is_held is None or ~is_held[active]
            solver = _Solver.of(design, weights, dampings, is_free)
            if leaps is not None:
                full = solver._replace(dampings=0 * dampings[:, :1]).solve(scaled[:, None])[:, 0]
                length = np.abs(full / (np.abs(own) + scales)).max(axis=1, keepdims=True)
                points[leaps] = curve.inside(own + full / np.maximum(length / _LONGEST_LEAP, 1.0))[
                    leaps
                ]
                leaps = None
                continue
            reach = _LONGEST_STEP * (np.abs(own) + scales[active])[:, None]
            steps = solver.solve(scaled[:, None]).clip(-reach, reach)
            first = curve.inside(own[:, None] + steps)
            at_first = _scaled_residuals(target, first, widths)
            expected = scaled[:, None] - (first - own[:, None]) @ design
            second = curve.inside(first + solver.solve(at_first - expected).clip(-reach, reach))
            trials = np.hstack([first, second])
            at_trials = np.hstack([at_first, _scaled_residuals(target, second, widths)])
            losses = (_loss(at_trials, power) @ count[..., None])[..., 0]
            is_defined = (np.abs(at_trials) * widths[:, None] < _LARGEST / 2).all(axis=2)
            losses = np.where(is_defined & np.isfinite(losses), losses, np.inf)
            best, each = losses.argmin(axis=1), np.arange(len(own))
            gains = (_loss(scaled, power) * count).sum(axis=1) - losses[each, best]
        is_better = gains > 0
        points[active[is_better]] = trials[each, best][is_better]
        won = np.where(
            is_better, dampings[each, best % len(_DAMPINGS)], dampings[:, -1] * _DAMPINGS[-1]
        )
        damping[active] = np.maximum(won, _LEAST_DAMPING)
        # A small gain under heavy damping says only that the step was short.
        is_damped = (won > 10 * solver.values.min(axis=1)) & (dampings[:, 0] > _LEAST_DAMPING)
        goes_on = np.where(is_better, (gains > _SETTLED) | is_damped, won < _MOST_DAMPING)
        active = active[goes_on & (solver.promise(scaled) > _SETTLED)]
        if not len(active):
            break
    return points, active


def _scaled_residuals(target: Target, trials: Array, widths: Array) -> Array:
    residuals = target.residuals(trials.reshape(-1, trials.shape[2]))
    return residuals.reshape(*trials.shape[:2], -1) / widths[:, None]


def _is_free(curve: Curve, points: Array, design: Array, pulls: Array) -> Array:
    """Return which parameters are not pressed against a bound."""
    if curve.bounds is None:
        return np.ones(points.shape, dtype=bool)
    (low, high), gradient = curve.bounds, (design @ pulls[..., None])[..., 0]
    return ~(((points <= low) & (gradient < 0)) | ((points >= high) & (gradient > 0)))


class _Solver(NamedTuple):
    """Each point's normal equations, diagonalised once for all dampings."""

    axes: Array  # (n_points, n_parameters, n_parameters): a row is a change of the parameters.
    projector: Array  # (n_points, n_rows, n_parameters)
    values: Array
    dampings: Array

    @classmethod
    def of(cls, design: Array, weights: Array, dampings: Array, is_free: Array) -> "_Solver":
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
