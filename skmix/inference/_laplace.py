"""Normal approximations at the modes: their weights, draws from them, and whether they hold.

With many coefficients, the mass is not at the mode: its scatter is too small, as a least-squares
fit's is before it is divided by the degrees of freedom. ``recenter`` moves it there.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._numerics._blocks import thinned
from .._numerics._linear_algebra import covariance_root, lower_root
from .._typing import Array, Generator
from ._newton import SETTLED, Mode
from .moves._jump import Jumps, draw_points, make_jumps, responsibilities

_NEGLIGIBLE = 1e-7  # No chain of any usual length would visit a mode of less weight.
_LEAST_PROPOSED = 0.02  # Added to a mode's share of the proposals, as its weight is approximate.
_LEAST_CREDITED = 1e-3  # Added to its weight when draws are assigned to modes.
_MOST_WEIGHED_DRAWS = 1000  # Enough to weigh modes to 2%.
# Two normals hardly overlap if their squared distance exceeds this plus twice the dimension.
_APART = 14
# A start is implausible if its log-density trails the best by this plus twice the dimension.
_IMPLAUSIBLE = 20
_MOST_HALVINGS = 60  # A start from a very vague prior that needs more becomes the mode.
_SCORES = np.linspace(-5.0, 5.0, 41)  # The normal scores at which a beta's quantiles are tabled.
# The range of a beta's shapes. A flat prior gives the first, and the second is as good as normal.
_SHAPES = 1.0, 1e6

# Pairs of opposite offsets of the line. With many coefficients, a few tell as much as all.
_PAIRS = 4
_MOST_RECENTERINGS = 8
_DIFFERENCE = 0.1  # The step of finite differences, in posterior sd.
_LONGEST_STEP = 5.0  # The furthest that the center moves at once, in posterior sd.
_MOST_BEND = 1.5  # A larger change of curvature is that of a skewed coordinate, and only local.
_CHECKED_PAIRS = 24  # The pairs of opposite draws at which the approximation is checked.
_MISFIT = 0.16  # The variance of the densities' log-ratio that a shift of 0.4 sd gives.
_MISFIT_PER_COORDINATE = 0.004  # Each coordinate may add this, which no single one would show.

LogDensity = Callable[[Array], Array]


class NormalModes(NamedTuple):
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

    def weights(self, draws: Array | None = None, checked: slice = slice(None)) -> Array:
        """Return the weights, descending, of the modes that differ in ``checked`` coordinates.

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
                gap = self.centers[index, checked] - self.centers[leader, checked]
                both = np.hstack([self.roots[index][checked], self.roots[leader][checked]])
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


class _Center(NamedTuple):
    position: Array
    width: float  # Of the line's coordinates, over that at the mode.
    height: float
    bends: Array  # The curvature along each axis of the others, likewise.


def recenter(log_density: LogDensity, mode: Mode, n_line: int, generator: Generator) -> Mode:
    """Climb the other coordinates' density with the first ``n_line`` integrated out.

    That integral is Laplace's, with a curvature that is the mode's times a measured factor.
    """
    line, others = slice(n_line), slice(n_line, None)
    information, size = mode.information, len(mode.position)
    own_root = lower_root(covariance_root(information[line, line]))
    follows = -own_root @ (own_root.T @ information[line, others])
    marginal = information[others, others] + information[others, line] @ follows
    axes = np.vstack([follows, np.eye(size - n_line)]) @ lower_root(covariance_root(marginal))
    scores = generator.standard_normal((_PAIRS, n_line))
    scores *= np.sqrt(n_line) / np.linalg.norm(scores, axis=1, keepdims=True)
    offsets = np.zeros((2 * _PAIRS + 1, size))
    offsets[1:, line] = np.vstack([scores, -scores]) @ own_root.T
    moves = _DIFFERENCE * np.vstack([np.zeros(size), axes.T, -axes.T])

    best = _Center(mode.position, 1.0, -np.inf, np.ones(size - n_line))
    center = mode.position
    for _ in range(_MOST_RECENTERINGS):
        points = (center + moves)[:, None] + best.width * offsets
        values = log_density(points.reshape(-1, size)).reshape(len(moves), -1)
        with np.errstate(all="ignore"):
            drops = values[:, 0] - values[:, 1:].mean(axis=1)
            widths = best.width * np.sqrt(n_line / 2 / drops)
            heights = values[:, 0] + n_line * np.log(widths)
        if not (np.isfinite(heights).all() and heights[0] > best.height):
            break
        forward, backward = np.split(heights[1:], 2)
        bends = (2 * heights[0] - forward - backward) / _DIFFERENCE**2
        best = _Center(center, widths[0], heights[0], bends.clip(1 / _MOST_BEND, _MOST_BEND))
        step = (forward - backward) / (2 * _DIFFERENCE)
        if (length := np.linalg.norm(step)) < SETTLED:
            break
        center = center + axes @ step * min(_LONGEST_STEP / length, 1.0)

    narrowed, whitener = information / best.width**2, np.linalg.inv(axes[others])
    narrowed[others, others] += (whitener.T * (best.bends - 1 / best.width**2)) @ whitener
    return mode._replace(position=best.position, information=narrowed)


def is_normal(log_density: LogDensity, mode: Mode, checked: Array, generator: Generator) -> bool:
    """Whether the normal approximation holds along the ``checked`` coordinates."""
    root = lower_root(covariance_root(mode.information[np.ix_(checked, checked)]))
    scores = generator.standard_normal((_CHECKED_PAIRS, len(checked)))
    scores = np.vstack([scores, -scores])
    points = np.tile(mode.position, (len(scores), 1))
    points[:, checked] += scores @ root.T
    ratios = log_density(points) + (scores**2).sum(axis=1) / 2
    allowed = _MISFIT + _MISFIT_PER_COORDINATE * len(checked)
    return bool(np.isfinite(ratios).all() and ratios.var() < allowed)
