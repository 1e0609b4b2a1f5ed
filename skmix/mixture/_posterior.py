"""A column's draws and predictions, from the plain data of its fit."""

from typing import Any

import numpy as np
from scipy import special

from .._typing import Array
from ..inference._newton import covariance_root, lower_root
from ..inference._quantiles import mixture_quantiles
from ..inference._robust import blocks, spread_indices
from ..inference._scalar import LOG_ROOT_TWO_PI
from ._lbfgs import position_bounds
from ._model import Model, to_components
from ._specification import in_user_units


def posterior_draws(
    fit: dict[str, Any], shape: tuple[int, int], generator: np.random.Generator
) -> Array:
    """Return (chain, draw, 3, K): a sampler's draws, or new ones from the Laplace approximation."""
    if "draws" in fit:
        return fit["draws"]
    laplace = fit["laplace"]
    model = Model(**laplace["model"])
    root = lower_root(covariance_root(laplace["information"])).T
    positions = laplace["position"] + generator.standard_normal((*shape, model.size)) @ root
    components = to_components(model, np.clip(positions, *position_bounds(model)))
    values = in_user_units(components, laplace["center"], laplace["scale"])[..., laplace["order"]]
    return np.where(np.isnan(model.fixed), values, fit["values"])


class Predictive:
    """A mixture averaged over draws of shape (n_draws, 3, K). A point estimate is one draw."""

    def __init__(self, draws: Array) -> None:
        self.weights, self.means, self.stds = draws.swapaxes(0, 1)[..., None]

    @classmethod
    def of_components(cls, fit: dict[str, Any]) -> "Predictive":
        if "draws" not in fit:
            return cls(fit["values"][None])
        draws = fit["draws"].reshape(-1, *fit["values"].shape)
        return cls(draws[spread_indices(len(draws), fit["n_averaged"])])

    @classmethod
    def of_density(cls, fit: dict[str, Any]) -> "Predictive":
        """As ``of_components``, but averaged over the number of components if that was sampled."""
        return cls(fit["density_draws"]) if "density_draws" in fit else cls.of_components(fit)

    def _relative_densities(self, x: Array, errors: Array | None, axes: Any) -> tuple[Array, Array]:
        """Return weighted densities (n_draws, K, n_rows) over their maxima, and the log maxima."""
        stds = self.stds if errors is None else np.hypot(self.stds, errors)
        with np.errstate(divide="ignore", over="ignore"):
            terms = np.clip((x - self.means) / stds, -1e150, 1e150)
            terms *= terms
            terms *= -0.5
            terms += np.log(self.weights) - np.log(stds) - LOG_ROOT_TWO_PI
        top = terms.max(axis=axes, keepdims=True)
        terms -= top
        return np.exp(terms, out=terms), top

    def _blocks(self, x: Array, errors: Array | None) -> Any:
        for block in blocks(len(x), min(self.means.size, 2048)):
            yield block, x[block], None if errors is None else errors[block]

    def fill_memberships(self, x: Array, errors: Array | None, result: Array) -> None:
        """Fill ``result``, of shape (n_rows, K)."""
        for block, values, own in self._blocks(x, errors):
            densities, _ = self._relative_densities(values, own, 1)
            densities /= densities.sum(axis=1, keepdims=True)
            result[block] = densities.mean(axis=0).T

    def labels(self, x: Array, errors: Array | None) -> Array:
        result = np.empty(len(x), dtype=np.intp)
        for block, values, own in self._blocks(x, errors):
            memberships = np.empty((len(values), self.means.shape[1]))
            self.fill_memberships(values, own, memberships)
            result[block] = memberships.argmax(axis=1)
        return result

    def log_density(self, x: Array, errors: Array | None = None) -> Array:
        result = np.empty(len(x))
        for block, values, own in self._blocks(x, errors):
            densities, top = self._relative_densities(values, own, (0, 1))
            result[block] = top[0, 0] + np.log(densities.sum(axis=(0, 1)) / len(self.means))
        return result

    def log_density_by_draw(self, x: Array, errors: Array | None = None) -> Array:
        """Return shape (n_draws, n_rows)."""
        result = np.empty((len(self.means), len(x)))
        for block, values, own in self._blocks(x, errors):
            densities, top = self._relative_densities(values, own, 1)
            result[:, block] = top[:, 0] + np.log(densities.sum(axis=1))
        return result

    def component_densities(self, x: Array) -> Array:
        """Return each component's weighted density, of shape (K, n_rows)."""
        densities, top = self._relative_densities(x, None, (0, 1))
        return densities.mean(axis=0) * np.exp(top[0])

    def _pooled(self) -> tuple[Array, Array, Array]:
        """Return all draws' components as one mixture."""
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
        pooled = self._pooled()
        result = np.where(levels > 0, np.inf, -np.inf)
        inside = np.flatnonzero((levels > 0) & (levels < 1))
        for block in blocks(len(inside), len(pooled[0])):
            result[inside[block]] = mixture_quantiles(*pooled, levels[inside[block]])
        return result

    def sample(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        weights = self.weights.ravel()
        chosen = generator.choice(len(weights), count, p=weights / weights.sum())
        values = generator.normal(self.means.ravel()[chosen], self.stds.ravel()[chosen])
        return values, chosen % self.means.shape[1]
