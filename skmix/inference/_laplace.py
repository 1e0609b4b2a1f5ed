"""Normal approximations at the modes: their weights, and draws and starts from them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._numerics._blocks import thinned
from .._numerics._matrices import covariance_root, lower_root
from .._typing import Array, Generator
from ._newton import Mode
from .moves._jump import Jumps, draw_points, make_jumps, responsibilities

_NEGLIGIBLE = 1e-7  # No chain of any usual length would visit a mode of less weight.
# Light modes get more than their share, of proposals and of the benefit of the doubt over which
# mode a draw is from: their weights are only approximate.
_LEAST_PROPOSED, _LEAST_CREDITED = 0.02, 1e-3
_MOST_WEIGHED_DRAWS = 1000  # Enough to weigh modes to 2%.
_APART = 14  # A squared distance, beyond two a coordinate, at which two normals hardly overlap.
_IMPLAUSIBLE = 20  # A log-density this far under the best, beyond two a coordinate.
_MOST_HALVINGS = 60  # A start from a very vague prior that needs more becomes the mode.
_SCORES = np.linspace(-5.0, 5.0, 41)  # At which a beta's quantiles are tabled.
_SHAPES = 1.0, 1e6  # Of a beta: a flat prior gives the first, and the second is as good as normal.


class Peaks(NamedTuple):
    """The modes, best first."""

    centers: Array
    values: Array
    roots: list[Array]  # Of their covariances.

    @classmethod
    def of(cls, modes: Sequence[Mode]) -> Self:
        centers, values = np.array([m.position for m in modes]), np.array([m.value for m in modes])
        return cls(centers, values, [covariance_root(mode.information) for mode in modes])

    def masses(self) -> Array:
        return special.softmax(self.values + np.linalg.slogdet(np.array(self.roots)).logabsdet)

    def jumps(self) -> Jumps:
        masses = self.masses()
        kept = masses > _NEGLIGIBLE
        weights = np.sqrt(masses[kept]) + _LEAST_PROPOSED
        return make_jumps(weights, self.centers[kept], np.array(self.roots)[kept])

    def weights(self, draws: Array | None = None, judged: slice = slice(None)) -> Array:
        """Return the descending weights of the modes that clearly differ in ``judged`` coordinates.

        They come from the draws if there are any, and otherwise from the approximations.
        """
        weights = self.masses()
        if draws is not None and len(weights) > 1:
            points = thinned(draws.reshape(-1, draws.shape[-1]), _MOST_WEIGHED_DRAWS)
            mixture = make_jumps(weights + _LEAST_CREDITED, self.centers, self.roots)
            weights = responsibilities(mixture, points).mean(axis=1)
        totals: dict[int, float] = {}
        for index in np.argsort(-weights):
            for leader in totals:
                gap = self.centers[index, judged] - self.centers[leader, judged]
                both = np.hstack([self.roots[index][judged], self.roots[leader][judged]])
                if np.sum(np.linalg.solve(lower_root(both), gap) ** 2) < _APART + 2 * len(gap):
                    totals[leader] += weights[index]
                    break
            else:
                totals[index] = weights[index]
        return np.sort(list(totals.values()))[::-1]

    def scatter(
        self, log_density: Callable[[Array], Array], jumps: Jumps, count: int, generator: Generator
    ) -> Array:
        """Spread starts over the modes, pulling any unlikely one towards the best."""
        points = draw_points(jumps, generator, count)
        lowest = self.values[0] - _IMPLAUSIBLE - 2 * points.shape[1]
        for _ in range(_MOST_HALVINGS):
            poor = ~(log_density(points) > lowest)
            if not poor.any():
                break
            points[poor] = (points[poor] + self.centers[0]) / 2
        else:
            points[poor] = self.centers[0]
        return points


def laplace_draws(
    position: Array, information: Array, shape: tuple[int, ...], generator: Generator
) -> Array:
    """Draw from the normal approximation at a mode, in shape (*shape, n_parameters)."""
    root = lower_root(covariance_root(information))
    return position + generator.standard_normal((*shape, len(position))) @ root.T


def with_beta_margin(draws: Array, mode: Mode, index: int) -> Array:
    """Give normal draws of a logit the beta distribution that has the same mode and curvature.

    A rate that few rows tell is far from normal in its logit, whose upper tail would be too long.
    The other coordinates follow by their regression on it.
    """
    root = covariance_root(mode.information)
    covariances, center = root @ root[index], mode.position[index]
    std = np.sqrt(covariances[index])
    first, second = np.clip(1 / (std**2 * special.expit([-center, center])), *_SHAPES)
    logits = special.logit(special.betaincinv(first, second, special.ndtr(_SCORES)))
    skewed = (logits - np.log(first / second)) / np.sqrt(1 / first + 1 / second)
    scores = (draws[:, index] - center) / std
    return draws + np.outer(np.interp(scores, _SCORES, skewed - _SCORES), covariances / std)
