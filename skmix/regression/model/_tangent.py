"""A curve's derivatives by its parameters, for many lines at once."""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .parts._relation import ROUNDING, Curve

# Steps for differences, as shares of a parameter's scale: forwards, and to both sides.
_STEP, _CENTRAL_STEP = 1e-7, 1e-5
_RESCALINGS = 3  # The steps depend on the scales, which settle by then.
_LARGEST_SCALE = 10.0  # Times the parameter: a flat direction must not make its scale endless.


class Slopes(NamedTuple):
    values: Array  # (n_lines, n_rows)
    jacobians: Array  # (n_lines, n_moved, n_rows), with 0 where the model is not finite.


def find_slopes(
    curve: Curve,
    X: Array,
    lines: Array,
    scales: Array,
    moved: Array | None = None,
    step: float = _STEP,
) -> Slopes:
    """Differentiate by the ``moved`` parameters, or by all, stepping away from any near bound."""
    lines, (n_lines, size) = curve.inside(lines), lines.shape
    moved = np.arange(size) if moved is None else moved
    steps = np.sign(step) * np.maximum(abs(step) * scales, ROUNDING * np.abs(lines))
    if curve.bounds is not None:
        steps = np.where(curve.inside(lines + steps) == lines + steps, steps, -steps)
    ends = curve.inside(lines + steps)[:, moved]
    points = np.repeat(lines[:, None], len(moved) + 1, axis=1)
    points[:, np.arange(len(moved)), moved] = ends
    values = curve.evaluate(X, points.reshape(-1, size)).reshape(n_lines, -1, len(X))
    with np.errstate(all="ignore"):
        jacobians = (values[:, :-1] - values[:, -1:]) / (ends - lines[:, moved])[..., None]
    jacobians[~np.isfinite(jacobians)] = 0.0
    return Slopes(values[:, -1], jacobians)


def first_scales(lines: Array) -> Array:
    return np.where(lines == 0, 1.0, np.abs(lines))


def natural_scales(lines: Array, slopes: Slopes) -> Array:
    """Return the change in each parameter that would move some row by the curve's whole range."""
    fallback, size = first_scales(lines), np.abs(slopes.jacobians).max(axis=2)
    with np.errstate(all="ignore"):
        scales = np.fmax(np.ptp(slopes.values, axis=1, keepdims=True), 1.0) / size
    scales = np.where(np.isfinite(scales), scales, fallback)
    return np.where(lines == 0, scales, np.minimum(scales, _LARGEST_SCALE * fallback))


def measure_scales(curve: Curve, X: Array, lines: Array) -> Array:
    scales = first_scales(lines)
    for _ in range(_RESCALINGS):
        scales = natural_scales(lines, find_slopes(curve, X, lines, scales))
    return scales


def central_slopes(curve: Curve, X: Array, line: Array, scales: Array) -> Slopes:
    """Return one line's values, of shape (n_rows,), and Jacobian, of (n_parameters, n_rows)."""
    up, down = (
        find_slopes(curve, X, line[None], scales, step=side * _CENTRAL_STEP) for side in (1, -1)
    )
    n_sides = 1.0 + ((up.jacobians != 0) & (down.jacobians != 0))
    return Slopes(up.values[0], ((up.jacobians + down.jacobians) / n_sides)[0])


class Tangent:
    """A curve made linear in its parameters about one line.

    On a bent ridge, differences of the true posterior would measure the bend and not the width.
    """

    def __init__(self, curve: Curve, line: Array, scales: Array) -> None:
        self.curve, self.line, self.scales = curve, curve.inside(line), scales
        self._last: tuple[Array, Slopes] | None = None

    def evaluate(self, X: Array, lines: Array) -> Array:
        last = self._last  # Another thread may replace it.
        if last is None or last[0] is not X:
            self._last = last = X, central_slopes(self.curve, X, self.line, self.scales)
        _, slopes = last
        return slopes.values + (self.curve.inside(lines) - self.line) @ slopes.jacobians
