"""A curve's derivatives by its parameters, for many points at once."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..data._scaling import ROUNDING
from ._relation import Curve

# The steps of forward and of central differences, as shares of a parameter's scale.
_STEP = 1e-7
_CENTRAL_STEP = 1e-5
_RESCALINGS = 3  # The steps depend on the scales, which settle by then.
# A scale is at most this multiple of its parameter, even in a flat direction.
_LARGEST_SCALE = 10.0


class Slopes(NamedTuple):
    values: Array  # (n_points, n_rows)
    jacobians: Array  # (n_points, n_moved, n_rows), with 0 where the model is not finite.


def find_slopes(
    curve: Curve,
    X: Array,
    points: Array,
    scales: Array,
    moved: Array | None = None,
    step: float = _STEP,
) -> Slopes:
    """Differentiate by the ``moved`` parameters, or by all, stepping away from any near bound."""
    points, (n_points, size) = curve.inside(points), points.shape
    moved = np.arange(size) if moved is None else moved
    steps = np.sign(step) * np.maximum(abs(step) * scales, ROUNDING * np.abs(points))
    if curve.bounds is not None:
        steps = np.where(curve.inside(points + steps) == points + steps, steps, -steps)
    ends = curve.inside(points + steps)[:, moved]
    trials = np.repeat(points[:, None], len(moved) + 1, axis=1)
    trials[:, np.arange(len(moved)), moved] = ends
    values = curve.evaluate(X, trials.reshape(-1, size)).reshape(n_points, -1, len(X))
    with np.errstate(all="ignore"):
        jacobians = (values[:, :-1] - values[:, -1:]) / (ends - points[:, moved])[..., None]
    jacobians[~np.isfinite(jacobians)] = 0.0
    return Slopes(values[:, -1], jacobians)


def first_scales(curve: Curve, points: Array) -> Array:
    sizes = np.maximum(np.abs(points), curve.least_scales)
    return np.where(sizes == 0, 1.0, sizes)


def natural_scales(curve: Curve, points: Array, slopes: Slopes) -> Array:
    """Return the change in each parameter that would move some row by the curve's whole range."""
    fallback, size = first_scales(curve, points), np.abs(slopes.jacobians).max(axis=2)
    with np.errstate(all="ignore"):
        scales = np.fmax(np.ptp(slopes.values, axis=1, keepdims=True), 1.0) / size
    scales = np.where(np.isfinite(scales), scales, fallback)
    return np.where(points == 0, scales, np.minimum(scales, _LARGEST_SCALE * fallback))


def measure_scales(curve: Curve, X: Array, points: Array) -> Array:
    """Return each parameter's natural scale, in the shape of ``points``."""
    scales = first_scales(curve, points)
    for _ in range(_RESCALINGS):
        scales = natural_scales(curve, points, find_slopes(curve, X, points, scales))
    return scales


def central_slopes(curve: Curve, X: Array, params: Array, scales: Array) -> Slopes:
    """Return one point's values, of shape (n_rows,), and Jacobian, of (n_parameters, n_rows)."""
    up, down = (
        find_slopes(curve, X, params[None], scales, step=side * _CENTRAL_STEP) for side in (1, -1)
    )
    n_sides = 1.0 + ((up.jacobians != 0) & (down.jacobians != 0))
    return Slopes(up.values[0], ((up.jacobians + down.jacobians) / n_sides)[0])


class Tangent:
    """A curve made linear in its parameters about one point.

    On a bent ridge, differences of the true posterior would measure the bend and not the width.
    """

    def __init__(self, curve: Curve, params: Array, scales: Array) -> None:
        self.curve, self.params, self.scales = curve, curve.inside(params), scales
        self._last: tuple[Array, Slopes] | None = None
        self.with_true_x, self.nodes = curve.with_true_x, curve.nodes
        self.gains = partial(curve.gains, evaluate=self.evaluate)

    def evaluate(self, X: Array, points: Array) -> Array:
        """Return the tangent's values, in shape (n_points, n_rows)."""
        last = self._last  # Another thread may replace it.
        if last is None or last[0] is not X:
            self._last = last = X, central_slopes(self.curve, X, self.params, self.scales)
        _, slopes = last
        return slopes.values + (self.curve.inside(points) - self.params) @ slopes.jacobians
