"""The move between modes: an independence proposal from a mixture of Student-t densities.

It starts as one component a mode and is refitted to warm-up draws. The
Metropolis-Hastings rule then gives each mode its true weight, whatever the proposal's.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ._compile import helper
from ._newton import lower_root
from ._robust import BLOCK_CELLS, spread_indices
from ._scalar import draw_gamma, vector_exp

_FREEDOM = 8.0
_ORIGINAL_SHARE = 0.15  # Kept for the modes as found, in case warm-up missed one.


class Jumps(NamedTuple):
    weights: Array  # (n_components,)
    centers: Array  # (n_components, n_parameters)
    roots: Array  # (n_components, n_parameters, n_parameters), lower Cholesky factors
    inverse_roots: Array
    log_heights: Array  # The log of each weight over its root's determinant.
    steps: Array  # (n_parameters,), conditional standard deviations for random walks


def make_jumps(weights: Array, centers: Array, roots: Sequence[Array] | Array) -> Jumps:
    """Build the proposal from any square roots of the components' covariances."""
    lower = lower_root(np.asarray(roots))
    inverse = np.linalg.inv(lower)
    weights = weights / weights.sum()
    log_heights = np.log(weights) - np.log(np.abs(lower.diagonal(axis1=1, axis2=2))).sum(axis=1)
    steps = weights @ (inverse**2).sum(axis=1) ** -0.5
    fields = (weights, centers, lower, inverse, log_heights, steps)
    return Jumps(*map(np.ascontiguousarray, fields))


def laplace_weights(values: Array, roots: Sequence[Array]) -> Array:
    """Return each mode's share of the posterior under the Laplace approximation."""
    log_mass = values + np.linalg.slogdet(np.array(roots))[1]
    mass = np.exp(log_mass - log_mass.max())
    return mass / mass.sum()


def jumps_between(centers: Array, values: Array, roots: Sequence[Array]) -> Jumps:
    """Build the proposal from modes, leaving out those with no weight to speak of."""
    weights = laplace_weights(values, roots)
    kept = weights > 1e-7
    return make_jumps(np.sqrt(weights[kept]) + 0.02, centers[kept], np.array(roots)[kept])


def mode_weights(
    centers: Array,
    values: Array,
    roots: Sequence[Array],
    draws: Array | None = None,
    judged: slice = slice(None),
) -> Array:
    """Return the descending weights of the modes that clearly differ in the ``judged`` coordinates.

    They come from the draws if there are any, and otherwise from the Laplace approximation.
    """
    weights = laplace_weights(values, roots)
    if draws is not None and len(values) > 1:
        points = draws.reshape(-1, draws.shape[-1])
        points = points[spread_indices(len(points), 1000)]
        weights = responsibilities(make_jumps(weights + 1e-3, centers, roots), points).mean(axis=1)
    totals: dict[int, float] = {}
    for index in np.argsort(-weights):
        for leader in totals:
            gap = centers[index, judged] - centers[leader, judged]
            both = np.hstack([roots[index][judged], roots[leader][judged]])
            if np.sum(np.linalg.solve(lower_root(both), gap) ** 2) < 14 + 2 * len(gap):
                totals[leader] += weights[index]
                break
        else:
            totals[index] = weights[index]
    return np.sort(list(totals.values()))[::-1]


def _component_densities(jumps: Jumps, points: Array) -> tuple[Array, Array]:
    """Return densities of shape (n_components, n_points) over their maxima, and the log maxima."""
    whitened = (points - jumps.centers[:, None]) @ jumps.inverse_roots.swapaxes(1, 2)
    distance = np.einsum("cpk,cpk->cp", whitened, whitened)
    power = (_FREEDOM + points.shape[1]) / 2
    terms = jumps.log_heights[:, None] - power * np.log1p(distance / _FREEDOM)
    top = terms.max(axis=0)
    return np.exp(terms - top), top


def responsibilities(jumps: Jumps, points: Array) -> Array:
    """Return each component's share of each point, of shape (n_components, n_points)."""
    densities, _ = _component_densities(jumps, points)
    return densities / densities.sum(axis=0)


def log_densities(jumps: Jumps, points: Array) -> Array:
    densities, top = _component_densities(jumps, points)
    return top + np.log(densities.sum(axis=0))


def draw_points(
    jumps: Jumps, generator: np.random.Generator | np.random.RandomState, count: int
) -> Array:
    chosen = np.searchsorted(np.cumsum(jumps.weights[:-1]), generator.random(count))
    noise = generator.standard_normal((count, jumps.centers.shape[1]))
    noise *= np.sqrt(_FREEDOM / generator.chisquare(_FREEDOM, count))[:, None]
    points = jumps.centers[chosen]
    if count * jumps.roots[0].size <= BLOCK_CELLS:
        return points + np.einsum("pjk,pk->pj", jumps.roots[chosen], noise)
    for component, root in enumerate(jumps.roots):  # A root for each point would fill the memory.
        points[chosen == component] += noise[chosen == component] @ root.T
    return points


def refit_jumps(original: Jumps, draws: Array, detailed: bool) -> Jumps:
    """Fit the proposal to draws. If ``detailed``, cut modes into pieces that follow their shape."""
    size = draws.shape[-1]
    if size == 0 or draws.size < 20 * size**2:
        return original
    points = draws.reshape(-1, size)
    points = points[spread_indices(len(points), 3000)]
    fitted = _fit_components(original, points, responsibilities(original, points))
    for _ in range(2 if detailed else 0):
        shares = responsibilities(fitted, points)
        fitted = _fit_components(fitted, points, *_halve(fitted, points, shares))
        for _ in range(4):
            fitted = _fit_components(fitted, points, responsibilities(fitted, points))
    return make_jumps(
        np.append(fitted.weights * (1 - _ORIGINAL_SHARE), original.weights * _ORIGINAL_SHARE),
        np.concatenate([fitted.centers, original.centers]),
        np.concatenate([fitted.roots, original.roots]),
    )


def _halve(jumps: Jumps, points: Array, shares: Array) -> tuple[Array, Array]:
    """Cut each well-filled component across its most skewed coordinate."""
    pieces, parents = [], []
    for index, share in enumerate(shares):
        offsets = points - jumps.centers[index]
        if share.sum() < 60 * points.shape[1]:
            sides = [share]
        else:
            squares = offsets**2
            skew = share @ (squares * offsets) / (share @ squares + 1e-100) ** 1.5
            above = offsets[:, np.abs(skew).argmax()] > 0
            sides = [share * above, share * ~above]
        pieces += sides
        parents += [index] * len(sides)
    return np.array(pieces), np.array(parents)


def _fit_components(
    previous: Jumps, points: Array, shares: Array, parents: Array | slice = slice(None)
) -> Jumps:
    """Match moments, shrunk towards the previous components so that none is singular."""
    size = points.shape[1]
    counts = shares.sum(axis=1)
    kept = (counts > 2 * size) | (counts == counts.max())
    shares, counts = shares[kept], counts[kept]
    centers = shares @ points / counts[:, None]
    whitened = (points - centers[:, None]) @ previous.inverse_roots[parents][kept].swapaxes(1, 2)
    scatter = (whitened * shares[..., None]).swapaxes(1, 2) @ whitened
    # A Student-t with the draws' own covariance as its scale would be too wide.
    covariance = (0.85 * scatter + size * np.eye(size)) / (counts + size)[:, None, None]
    values, vectors = np.linalg.eigh(covariance)
    roots = previous.roots[parents][kept] @ (vectors * np.sqrt(np.abs(values))[:, None])
    return make_jumps(counts, centers, roots)


@helper
def log_jump_density(jumps: Jumps, point: Array) -> float:
    size = len(point)
    top, total = -math.inf, 0.0
    for component in range(len(jumps.weights)):
        distance = 0.0
        for row in range(size):
            whitened = 0.0
            for column in range(row + 1):
                offset = point[column] - jumps.centers[component, column]
                whitened += jumps.inverse_roots[component, row, column] * offset
            distance += whitened * whitened
        decay = 0.5 * (_FREEDOM + size) * np.log(1.0 + distance / _FREEDOM)
        term = jumps.log_heights[component] - decay
        ratio = vector_exp(-abs(term - top))
        total = total * ratio + 1.0 if term > top else total + ratio
        top = max(top, term)
    return top + np.log(total)


@helper
def pick_component(jumps: Jumps, generator: np.random.Generator) -> int:
    remaining = generator.random()
    for component in range(len(jumps.weights) - 1):
        remaining -= jumps.weights[component]
        if remaining < 0.0:
            return component
    return len(jumps.weights) - 1


@helper
def add_noise(
    roots: Array, component: int, scale: float, generator: np.random.Generator, point: Array
) -> None:
    """Add normal noise, shaped by one component, to ``point``."""
    for column in range(len(point)):
        noise = scale * generator.standard_normal()
        for row in range(column, len(point)):
            point[row] += roots[component, row, column] * noise


@helper
def propose_jump(jumps: Jumps, generator: np.random.Generator, point: Array) -> float:
    """Overwrite ``point`` with a proposal, and return the log Hastings factor."""
    backward = log_jump_density(jumps, point)
    component = pick_component(jumps, generator)
    for index in range(len(point)):
        point[index] = jumps.centers[component, index]
    scale = np.sqrt(0.5 * _FREEDOM / draw_gamma(generator, 0.5 * _FREEDOM))
    add_noise(jumps.roots, component, scale, generator, point)
    return backward - log_jump_density(jumps, point)
