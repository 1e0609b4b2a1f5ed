"""Averaging predictions over draws."""

import math
from typing import NamedTuple

import numpy as np

from .._typing import Array


class Budget(NamedTuple):
    """The more rows a fit had, the tighter its posterior, and the fewer draws an average needs."""

    cells: int  # Draws times training rows.
    fewest: int
    most: float = math.inf

    def count(self, n_rows: int) -> int:
        return int(min(max(self.cells // n_rows, self.fewest), self.most))


def log_mean_exp(log_densities: Array) -> Array:
    """Return the log of the mean density, from logs of shape (n_draws, n_rows)."""
    if len(log_densities) == 1:
        return log_densities[0]
    top = log_densities.max(axis=0)  # SciPy's logsumexp is several times slower.
    top[~np.isfinite(top)] = 0.0
    with np.errstate(divide="ignore", over="ignore"):
        return top + np.log(np.exp(log_densities - top).mean(axis=0))


def sum_unmasked(values: Array, weights: Array | None) -> Array:
    """Return the weighted sum of the values that are not NaN, and their weight."""
    weights = np.ones(len(values)) if weights is None else weights
    counted = ~np.isnan(values) & (weights > 0)  # A row that does not count may be impossible.
    return np.array([values[counted] @ weights[counted], weights[counted].sum()])
