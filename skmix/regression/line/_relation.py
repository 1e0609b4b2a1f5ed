"""The standardised straight line: its level at the center of X, then its slopes."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics._linear_algebra import triangle
from ..._typing import Array, Draws
from ..data._rows import Rows
from ..model.parts._x_errors import SLOPES, Gains, condition_on_x

LEVEL = 0


class Line(NamedTuple):
    @property
    def block_factor(self) -> int:
        return 1

    def evaluate(self, X: Array, points: Array) -> Array:
        """Return the lines' values, in shape (n_points, n_rows)."""
        if len(points) > X.shape[1]:  # Copying X is then cheaper than adding the levels.
            design = np.empty((points.shape[1], len(X)))
            design[LEVEL], design[SLOPES] = 1.0, X.T
            return np.ascontiguousarray(points) @ design
        values = np.ascontiguousarray(points[:, SLOPES]) @ X.T
        values += points[:, LEVEL, None]
        return values

    def forgiving(self) -> "Line":
        return self

    def with_true_x(self, rows: Rows) -> Rows:
        return rows

    def nodes(self, rows: Rows) -> None:
        return None

    def gains(self, rows: Rows, values: Draws, mean: Array) -> Gains:
        return condition_on_x(rows, values)

    def for_mean(self, points: Array, estimate: Array) -> Array:
        return estimate

    def for_std(self, points: Array) -> Array:
        """Return a few points (2 n_terms, n_terms) that have the covariance of these."""
        root = triangle(points - points.mean(axis=0))
        return np.vstack([root, -root]) * math.sqrt(len(root) / len(points))


LINE = Line()
