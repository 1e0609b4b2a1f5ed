"""The standardised relation: a straight line, or the user's curve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...._inputs._units import convert, unit_of
from ...._typing import Array

LEVEL, SLOPES = 0, slice(1, None)  # A line is its level at the center of X, then its slopes.
_FEW_LINES = 8  # Up to here, checking that the model broadcasts costs more than it saves.
ROUNDING = 1e-13  # Relative: what a few operations lose.


def straight_line(X: Array, lines: Array) -> Array:
    if len(lines) > X.shape[1]:  # Copying X is then cheaper than adding the levels.
        design = np.empty((lines.shape[1], len(X)))
        design[LEVEL], design[SLOPES] = 1.0, X.T
        return np.ascontiguousarray(lines) @ design
    values = np.ascontiguousarray(lines[:, SLOPES]) @ X.T
    values += lines[:, LEVEL, None]
    return values


class Curve(NamedTuple):
    model: Callable[..., Any]
    y_center: float
    y_scale: float
    y_unit: str | None
    bounds: Array | None = None  # (2, n_parameters). The model is never called outside them.
    is_searching: bool = False  # Whether arithmetic that fails in the model counts as NaN.

    def inside(self, lines: Array) -> Array:
        return lines if self.bounds is None else lines.clip(*self.bounds)

    def evaluate(self, X: Array, lines: Array) -> Array:
        lines = self.inside(lines)
        X = X.view()
        X.flags.writeable = False
        with np.errstate(all="ignore"):
            values = self._broadcast(X, lines) if len(lines) > _FEW_LINES else None
            if values is None:
                values = np.array([self._call_once(X, line) for line in lines])
            return (values - self.y_center) / self.y_scale

    def _call(self, X: Array, parameters: Array) -> Array:
        values = self.model(X, *parameters)
        if self.y_unit is not None and (unit := unit_of(values)) is not None:
            return convert("The model's result", np.asarray(values), unit, self.y_unit, False)
        return np.asarray(values, dtype=float)

    def _call_once(self, X: Array, line: Array) -> Array:
        try:
            values = self._call(X, line)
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

    def _broadcast(self, X: Array, lines: Array) -> Array | None:
        """Evaluate all lines in one call, if the model gives the right answer that way."""
        for trailing in ((1,), (1, 1)):
            try:
                values = self._call(X, lines.T.reshape(-1, len(lines), *trailing))
            except Exception:  # Any failure only means that the model does not broadcast.
                continue
            if values.shape == (len(lines), len(X), *trailing[1:]):
                values = values.reshape(len(lines), len(X))
                ends = np.array([self._call_once(X, lines[0]), self._call_once(X, lines[-1])])
                gaps = np.abs(values[[0, -1]] - ends)
                is_same = gaps <= ROUNDING * np.fmax.reduce(np.abs(ends), axis=1, keepdims=True)
                if (is_same | ~(np.isfinite(values[[0, -1]]) | np.isfinite(ends))).all():
                    return values
        return None
