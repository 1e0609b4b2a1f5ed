"""Predictions as averages over draws, a block of rows at a time."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy import special

from ..._numerics._blocks import blocks, thinned
from ..._numerics._compile import kernel
from ..._numerics._normal import NORMAL_SHAPE
from ..._numerics._quantiles import Components, mixture_quantiles
from ..._typing import Array, Generator
from ...inference._averaging import log_mean_exp
from ..data._column import Column
from ..data._scaling import PROPORTION, VARIANCE
from ..model._density import fill_terms, new_terms, point_log_density
from ._result import ColumnFit

_FURTHEST = 1e140  # In widths: a further value's square would overflow.
_MOST_TERMS = 2048  # Blocks are no shorter than for this many draws, so that their loops vectorise.


class Predictor:
    """A mixture averaged over draws of shape (n_draws, 3, K). A point estimate is one draw."""

    def __init__(self, draws: Array) -> None:
        self.weights, self.means, self.stds = draws.swapaxes(0, 1)[..., None]
        # A unit in which variances are finite. As a power of two, it changes no digit.
        self.scale = 2.0 ** round((math.log2(self.stds.min()) + math.log2(self.stds.max())) / 2)
        self.components = np.array(draws / self.scale, order="C")
        self.components[:, PROPORTION] = draws[:, PROPORTION]
        self.components[:, VARIANCE] **= 2

    @classmethod
    def of_components(cls, fit: ColumnFit) -> Self:
        if fit.sampled is None:
            return cls(fit.values[None])
        return cls(
            thinned(fit.sampled.draws.reshape(-1, *fit.values.shape), fit.sampled.n_averaged)
        )

    @classmethod
    def of_density(cls, fit: ColumnFit) -> Self:
        """As ``of_components``, but averaged over the number of components if that was sampled."""
        return cls.of_components(fit) if fit.sizes is None else cls(fit.sizes.components)

    def _blocks(self, x: Array, errors: Array | None) -> Iterator[tuple[slice, Array, Array]]:
        """Yield each block, with its log-densities by draw and its mean memberships."""
        n_draws, _, n_components = self.components.shape
        for block in blocks(len(x), min(max(n_draws, 2 * n_components), _MOST_TERMS)):
            with np.errstate(over="ignore"):
                own = None if errors is None else np.minimum(errors[block] / self.scale, _FURTHEST)
                points = Column(
                    np.clip(x[block] / self.scale, -_FURTHEST, _FURTHEST), errors=own
                ).points()
            log_densities = np.empty((n_draws, points.shape[1]))
            shares = np.zeros((n_components, points.shape[1]))
            _evaluate_draws(points, errors is not None, self.components, log_densities, shares)
            yield block, log_densities - math.log(self.scale), shares / n_draws

    def fill_memberships(self, x: Array, errors: Array | None, result: Array) -> None:
        """Fill ``result``, of shape (n_rows, K)."""
        for block, _, shares in self._blocks(x, errors):
            result[block] = shares.T

    def labels(self, x: Array, errors: Array | None) -> Array:
        return np.concatenate([shares.argmax(axis=0) for _, _, shares in self._blocks(x, errors)])

    def log_density(self, x: Array, errors: Array | None = None) -> Array:
        return np.concatenate([log_mean_exp(logs) for _, logs, _ in self._blocks(x, errors)])

    def log_density_by_draw(self, x: Array, errors: Array | None = None) -> Array:
        """Return shape (n_draws, n_rows)."""
        return np.hstack([logs for _, logs, _ in self._blocks(x, errors)])

    def component_densities(self, x: Array) -> Array:
        """Return each component's weighted density, of shape (K, n_rows)."""
        each = np.stack([self.weights, self.means, self.stds], axis=1).transpose(2, 0, 1, 3)
        return np.exp([Predictor(draws).log_density(x) for draws in each])

    def _pooled(self) -> tuple[Array, Array, Array]:
        """Return all draws' components as one mixture, each array a column."""
        used = self.weights[..., 0] > 0
        return self.weights[used] / len(self.weights), self.means[used], self.stds[used]

    def cdf(self, x: Array) -> Array:
        weights, means, stds = self._pooled()
        result = np.empty(len(x))
        for block in blocks(len(x), len(weights)):
            z = (x[block] - means) / stds
            small, above = special.ndtr(-np.abs(z)), z > 0
            below = (weights * np.where(above, 1 - small, small)).sum(axis=0)
            beyond = (weights * np.where(above, small, 1 - small)).sum(axis=0)
            result[block] = np.where(below < 0.5, below, 1 - beyond)
        return result

    def ppf(self, levels: Array) -> Array:
        weights, means, stds = self._pooled()
        pooled = Components(weights, np.empty((len(weights), 0)), means, stds)
        result = np.where(levels > 0, np.inf, -np.inf)
        inside = np.flatnonzero((levels > 0) & (levels < 1))
        for block in blocks(len(inside), len(weights)):
            result[inside[block]] = mixture_quantiles(
                [(NORMAL_SHAPE, pooled)], levels[inside[block]]
            )
        return result

    def sample(self, count: int, generator: Generator) -> tuple[Array, Array]:
        weights = self.weights.ravel()
        chosen = generator.choice(len(weights), count, p=weights / weights.sum())
        values = generator.normal(self.means.ravel()[chosen], self.stds.ravel()[chosen])
        return values, chosen % self.means.shape[1]


@kernel
def _evaluate_draws(
    points: Array, has_errors: bool, draws: Array, log_densities: Array, shares: Array
) -> None:
    terms = new_terms(points, len(shares))
    for draw in range(len(draws)):
        fill_terms(points, has_errors, draws[draw], len(shares), terms)
        for i in range(points.shape[1]):
            log_densities[draw, i] = point_log_density(terms, i)
        for k in range(len(shares)):
            for i in range(points.shape[1]):
                shares[k, i] += terms.parts[k, i] / terms.total[i]
