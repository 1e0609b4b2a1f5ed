"""Least squares under many sets of row weights at once."""

import numpy as np

from ..._typing import Array

_MOST_LEVERAGE = 1e4  # Times a usual row's: more would swamp the normal equations.
_MOST_PRODUCTS = 2e6  # Numbers in a table of each row's products, which makes a refit one product.
_RIDGE = 1e-13  # Of the trace: keeps a singular subset solvable.
_TRACE, _LEAST_REACH = 1e-7, 1e-3  # A rejected row's weight; it falls off beyond the cutoff.
# Reweighting towards least absolute deviations: its steps, and the share of the median residual
# under which rows weigh alike.
_ABSOLUTE_STEPS, _SMOOTHING = 10, 0.3


class LeastSquares:
    """Solves one design under many sets of row weights at once."""

    def __init__(self, design: Array, y: Array, weight: Array) -> None:
        self.design, self.y = design, y
        n_rows, size = design.shape
        norms = (design**2).sum(axis=1)
        limit = _MOST_LEVERAGE * max(float(np.mean(np.sort(norms)[: n_rows * 3 // 4 + 1])), size, 1)
        self.weight = weight * limit / np.maximum(norms, limit)
        self.products = None
        if n_rows * size**2 < _MOST_PRODUCTS:
            self.products = (design[:, :, None] * design[:, None]).reshape(n_rows, -1)

    def residuals(self, lines: Array) -> Array:
        return self.y - lines @ self.design.T

    def gram(self, weights: Array) -> Array:
        size = self.design.shape[1]
        if self.products is None:
            gram = np.array([(self.design.T * each) @ self.design for each in weights])
        else:
            gram = (weights @ self.products).reshape(len(weights), size, size)
        diagonal = np.arange(size)
        gram[:, diagonal, diagonal] += _RIDGE * gram.trace(axis1=1, axis2=2)[:, None] + 1e-200
        return gram

    def solve(self, shares: Array, target: Array) -> Array:
        weights = shares * self.weight
        moments = (weights * target) @ self.design
        return np.linalg.solve(self.gram(weights), moments[..., None])[..., 0]

    def refit(self, lines: Array, residuals: Array, cutoffs: Array | float) -> Array:
        """Refit to the rows within ``cutoffs``.

        The others keep a trace of weight, which settles what the kept rows leave
        open: a rare category's coefficient, say.
        """
        sizes = np.abs(residuals)
        reach = np.maximum(cutoffs, _LEAST_REACH)
        shares = np.where(sizes <= cutoffs, 1.0, _TRACE * reach / np.maximum(sizes, reach))
        return lines + self.solve(shares, residuals)

    def least_absolute(self, shares: Array) -> Array:
        line = np.zeros((1, self.design.shape[1]))
        for _ in range(_ABSOLUTE_STEPS):
            residuals = self.residuals(line)
            sizes = np.abs(residuals)
            smallest = _SMOOTHING * np.sort(sizes, axis=None)[sizes.size // 2] + 1e-9
            line = line + self.solve(shares * smallest / np.maximum(sizes, smallest), residuals)
        return line
