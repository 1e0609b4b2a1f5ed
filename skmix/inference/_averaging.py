"""Averaging predictions over draws, or over a few weighted points that stand for them.

Each row takes the smallest set of points whose error, estimated from that row alone, is small
enough. So its result does not depend on the batch that it comes in.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np

from .._typing import Array, Draws

_SIZES = (16, 64, 250, 1000, 4000)  # The numbers of points that are tried in place of the draws.
_LEAST_SAVING = 4  # A set is worth trying if the draws are this many times as many.
_POINTS_PER_DIRECTION = 1.9  # With fewer, matching the covariance would move the points far.
_EXACT = 0
_UNSEEN = 1e-9  # A smaller eigenvalue of the correlation matrix counts as zero.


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


class Condensed(NamedTuple):
    draws: Draws
    weights: Array
    order: int  # 2 with the draws' mean and covariance, 1 with their mean, 0 if they are the draws.

    @classmethod
    def whole(cls, draws: Draws) -> Self:
        count = len(next(iter(draws.values())))
        return cls(draws, np.full(count, 1 / count), _EXACT)

    @property
    def is_whole(self) -> bool:
        return self.order == _EXACT

    def error(self, spread: Array) -> Array:
        """Estimate the error of a mean from the first term of a series that is not matched.

        ``spread`` is the sd over the draws, in units over which the function bends.
        """
        if self.is_whole:
            return np.zeros(spread.shape)
        power = self.order + 1
        return spread**power / math.sqrt(math.factorial(power) * len(self.weights))

    def std(self, mean: Array, mean_square: Array) -> Array:
        """Return the sd of values from their two weighted means over the points."""
        return np.sqrt(np.maximum(mean_square - mean**2, 0.0))

    def spread(self, values: Array) -> Array:
        """Return the sd of values whose first axis is over the points."""
        return np.sqrt(self.weights @ (values - self.weights @ values) ** 2)


def condense(points: Array, to_values: Callable[[Array], Draws]) -> Iterator[Condensed]:
    """Yield ever larger sets from draws of shape (n_draws, n), in coordinates with no bounds."""
    if len(points) < _LEAST_SAVING * _SIZES[0]:
        return
    center = points.mean(axis=0)
    scores, axes = _whiten(points - center)
    rank = max(len(axes), 1)
    distances = np.einsum("ij,ij->i", scores, scores) / rank
    order = np.argsort(distances)
    for size in _SIZES:
        if len(points) < _LEAST_SAVING * size:
            return
        # Outer draws are taken more often, at less weight: they rule the tails of any average.
        chances = np.minimum(1 + distances[order] ** 2, 2 * len(points) / size)
        marks = (np.arange(size) + 0.5) / size * chances.sum()
        picked = np.searchsorted(np.cumsum(chances), marks)
        weights = 1 / chances[picked]
        weights /= weights.sum()
        own = scores[order[picked]]
        own -= weights @ own
        is_matched = False
        if size >= _POINTS_PER_DIRECTION * rank and len(axes):
            values, vectors = np.linalg.eigh((own.T * weights) @ own)
            if is_matched := values.min() > _UNSEEN:
                own = own @ (vectors / np.sqrt(values)) @ vectors.T
        yield Condensed(to_values(center + own @ axes), weights, 1 + int(is_matched))


def _whiten(offsets: Array) -> tuple[Array, Array]:
    """Return scores of unit covariance, and the axes with which they give the offsets back."""
    scales = np.abs(offsets).max(axis=0) + np.finfo(float).tiny
    scaled = offsets / scales
    values, vectors = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    is_seen = values > _UNSEEN**1.5 * values.max()
    roots, vectors = np.sqrt(values[is_seen]), vectors[:, is_seen]
    return scaled @ (vectors / roots), (vectors * roots).T * scales
