"""The user's curve, standardised."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..._inputs._units import convert, unit_of
from ..._numerics._blocks import thinned
from ..._typing import Array, Draws
from ..data._rows import Rows
from ..data._scaling import ROUNDING, Scaling
from ..model._relation import Nodes
from ..model.parts._x_errors import Gains
from ._population import Population, locate_true_x
from ._x_errors import find_local_line, local_gains, split_errors

_FEW_POINTS = 8  # Up to here, checking that the model broadcasts costs more than it saves.
_AVERAGED_POINTS = 1_000  # This many draws give the mean curve to 3% of its sd.


class Curve(NamedTuple):
    model: Callable[..., Any]
    y_center: float
    y_scale: float
    y_unit: str | None
    bounds: Array | None = None  # (2, n_parameters). The model is never called outside them.
    is_searching: bool = False  # Whether arithmetic that fails in the model counts as NaN.
    scaling: Scaling | None = None  # For x_err: X stays in the user's units,
    populations: list[Population] | None = None  # and the true X has about these.
    fixed: Array | None = None  # The model's parameters, with NaN for those that a point has.
    origin: Array | None = None  # From which the model measures X, if that is not the user's.
    wrapping: Array | None = None  # (2, n_parameters): a bounded phase's low end, and its period.
    least_scales: Array | float = 0.0  # A parameter near zero is no smaller in kind.
    bent_column: int | None = None  # Across whose errors the curve is too bent to pass for a line.

    @property
    def block_factor(self) -> int:
        return 16  # A call of the user's model costs more than a miss of the cache.

    def forgiving(self) -> "Curve":
        return self._replace(is_searching=True)

    def with_true_x(self, rows: Rows) -> Rows:
        X, populations = cast(Scaling, self.scaling).standard_x(rows.X), self.populations or []
        shift, covariance = locate_true_x(populations, X, cast(Array, rows.x_err))
        return rows._replace(x_shift=shift, x_covariance=covariance)

    def nodes(self, rows: Rows) -> Nodes | None:
        if self.bent_column is None:
            return None
        scaling = cast(Scaling, self.scaling)
        return split_errors(rows, self.bent_column, scaling, self.populations or [])

    def gains(self, rows: Rows, values: Draws, mean: Array, evaluate: Any = None) -> Gains:
        relation = partial(evaluate or self.evaluate, points=values["relation"])
        with np.errstate(all="ignore"):  # A wild draw's curve may overflow.
            local = find_local_line(relation, mean, rows, cast(Scaling, self.scaling).x_scale)
            return local_gains(local, mean, rows, values["x_shift"])

    def for_mean(self, points: Array, estimate: Array) -> Array:
        return thinned(points, _AVERAGED_POINTS)

    def for_std(self, points: Array) -> Array:
        return points

    def inside(self, points: Array) -> Array:
        return points if self.bounds is None else points.clip(*self.bounds)

    def arguments(self, points: Array) -> Array:
        """Return the parameters as the model takes them."""
        points = points if self.wrapping is None else wrap(points, *self.wrapping)
        if self.fixed is None:
            return points
        every = np.tile(self.fixed, (len(points), 1))
        every[:, np.isnan(self.fixed)] = points
        return every

    def evaluate(self, X: Array, points: Array) -> Array:
        """Return the standardised values, in shape (n_points, n_rows)."""
        points = self.arguments(self.inside(points))
        X = X.view() if self.origin is None else X - self.origin
        X.flags.writeable = False
        with np.errstate(all="ignore"):
            values = self._broadcast(X, points) if len(points) > _FEW_POINTS else None
            if values is None:
                values = np.array([self._call_once(X, params) for params in points])
            return np.ascontiguousarray((values - self.y_center) / self.y_scale)

    def _call(self, X: Array, parameters: Array) -> Array:
        values = self.model(X, *parameters)
        if self.y_unit is not None and (unit := unit_of(values)) is not None:
            return convert("The model's result", np.asarray(values), unit, self.y_unit, False)
        return np.asarray(values, dtype=float)

    def _call_once(self, X: Array, params: Array) -> Array:
        """Return the model's values at one point, in shape (n_rows,)."""
        try:
            values = self._call(X, params)
        except (ArithmeticError, ValueError):  # As the math module raises, where NumPy gives NaN.
            if not self.is_searching:
                raise
            return np.full(len(X), np.nan)
        if values.shape not in ((len(X),), (len(X), 1)):
            raise ValueError(
                f"model returned shape {values.shape} for X of shape {X.shape}. Return one value "
                f"a row, in shape ({len(X)},); X is 2D, so its first column is X[:, 0]."
            )
        return values.reshape(-1)

    def _broadcast(self, X: Array, points: Array) -> Array | None:
        """Evaluate all points in one call, if the model gives the right answer that way."""
        for trailing in ((1,), (1, 1)):
            try:
                values = self._call(X, points.T.reshape(-1, len(points), *trailing))
            except Exception:  # Any failure only means that the model does not broadcast.
                continue
            if values.shape == (len(points), len(X), *trailing[1:]):
                values = values.reshape(len(points), len(X))
                ends = np.array([self._call_once(X, points[0]), self._call_once(X, points[-1])])
                gaps = np.abs(values[[0, -1]] - ends)
                is_same = gaps <= ROUNDING * np.fmax.reduce(np.abs(ends), axis=1, keepdims=True)
                if (is_same | ~(np.isfinite(values[[0, -1]]) | np.isfinite(ends))).all():
                    return values
        return None


def wrap(points: Array, low: Array, periods: Array) -> Array:
    """Move each parameter that has a period by whole ones, to the first value from ``low`` on."""
    with np.errstate(all="ignore"):
        return np.where(periods > 0, low + (points - low) % periods, points)
