"""The move between modes: an independence proposal from a mixture of Student-t densities.

It starts as one component a mode and is refitted to warm-up draws. The
Metropolis-Hastings rule then gives each mode its true weight, whatever the proposal's.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics._blocks import BLOCK_CELLS, thinned
from ..._numerics._compile import helper
from ..._numerics._linear_algebra import lower_root
from ..._numerics._random import draw_gamma
from ..._numerics._scalar import vector_exp
from ..._typing import Array, Generator

_FREEDOM = 8.0  # Tails heavier than the posterior's, at little cost in acceptance.

MOST_FITTED_DRAWS = 3000  # More cost time, and hardly raise the acceptance rate.
_DRAWS_PER_PARAMETER = 20  # With fewer, the modes' own curvature is the better guide.
# A component with this many draws for each parameter is cut in two, and then refitted by a few
# steps of EM. Two rounds make up to four pieces of a mode.
_DRAWS_TO_HALVE = 60
_HALVINGS = 2
_EM_STEPS = 4
_ORIGINAL_SHARE = 0.15  # Kept for the modes as found, in case warm-up missed one.
_NARROWING = 0.85  # A Student-t with the draws' own covariance as its scale would be too wide.
_MOST_ROUNDS = 8  # The most rounds of importance sampling.
_ROUND_POINTS = 1500  # Drawn in each round.
_RESAMPLED = 1500  # Points that a round refits the proposal to.
_GOOD_EFFICIENCY = 0.4  # The effective share of a round's points, at which the proposal will do.
_CLIPPED = 30  # The largest weights are made equal, so that no few points set a component.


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


def whiten_points(inverse_roots: Array, centers: Array, points: Array) -> Array:
    """Return shape (n_components, n_parameters, n_points): NumPy wants the long axis last."""
    return inverse_roots @ (np.ascontiguousarray(points.T) - centers[..., None])


def _component_densities(jumps: Jumps, points: Array) -> tuple[Array, Array]:
    """Return densities of shape (n_components, n_points) over their maxima, and the log maxima."""
    whitened = whiten_points(jumps.inverse_roots, jumps.centers, points)
    distance = np.einsum("ckp,ckp->cp", whitened, whitened)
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
    """Return draws from the proposal, in shape (count, n_parameters)."""
    chosen = np.searchsorted(np.cumsum(jumps.weights[:-1]), generator.random(count))
    noise = generator.standard_normal((count, jumps.centers.shape[1]))
    noise *= np.sqrt(_FREEDOM / generator.chisquare(_FREEDOM, count))[:, None]
    points = jumps.centers[chosen]
    if count * jumps.roots[0].size <= BLOCK_CELLS:
        return points + np.einsum("pjk,pk->pj", jumps.roots[chosen], noise)
    for component, root in enumerate(jumps.roots):  # A root for each point would fill the memory.
        points[chosen == component] += noise[chosen == component] @ root.T
    return points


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
def pick_component(jumps: Jumps, generator: Generator) -> int:
    remaining = generator.random()
    for component in range(len(jumps.weights) - 1):
        remaining -= jumps.weights[component]
        if remaining < 0.0:
            return component
    return len(jumps.weights) - 1


@helper
def add_noise(
    roots: Array, component: int, scale: float, generator: Generator, point: Array
) -> None:
    """Add normal noise, shaped by one component, to ``point``."""
    for column in range(len(point)):
        noise = scale * generator.standard_normal()
        for row in range(column, len(point)):
            point[row] += roots[component, row, column] * noise


@helper
def propose_jump(jumps: Jumps, generator: Generator, point: Array) -> float:
    """Overwrite ``point`` with a proposal, and return the log Hastings factor."""
    backward = log_jump_density(jumps, point)
    component = pick_component(jumps, generator)
    for index in range(len(point)):
        point[index] = jumps.centers[component, index]
    scale = np.sqrt(0.5 * _FREEDOM / draw_gamma(generator, 0.5 * _FREEDOM))
    add_noise(jumps.roots, component, scale, generator, point)
    return backward - log_jump_density(jumps, point)


def adapt_jumps(
    log_density: Callable[[Array], Array], original: Jumps, generator: Generator
) -> Jumps:
    """Refit the proposal to all its draws so far, in rounds (Cornuet et al. 2012)."""
    proposals, points, heights = [original], np.empty((0, original.centers.shape[1])), np.empty(0)
    offered = np.empty(0)  # The log of the proposals' summed densities.
    for _ in range(_MOST_ROUNDS):
        new = draw_points(proposals[-1], generator, _ROUND_POINTS)
        each = np.array([log_densities(jumps, new) for jumps in proposals])
        own = log_density(new)
        if not np.isfinite(own).any():
            break
        weights = special.softmax(own - each[-1])
        if 1 / (weights @ weights) > _GOOD_EFFICIENCY * _ROUND_POINTS:
            break
        offered = np.logaddexp(offered, log_densities(proposals[-1], points))
        offered = np.append(offered, np.logaddexp.reduce(each))
        points, heights = np.vstack([points, new]), np.append(heights, own)
        ranked = np.sort((logs := heights - offered)[np.isfinite(heights)])
        totals = np.cumsum(special.softmax(np.minimum(logs, ranked[-_CLIPPED:].min())))
        chosen = np.searchsorted(totals, (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED)
        proposals.append(refit_jumps(original, points[chosen], True))
    return proposals[-1]


def refit_jumps(original: Jumps, draws: Array, detailed: bool) -> Jumps:
    """Fit the proposal to draws. If ``detailed``, cut modes into pieces that follow their shape."""
    size = draws.shape[-1]
    if size == 0 or draws.size < _DRAWS_PER_PARAMETER * size**2:
        return original
    points = thinned(draws.reshape(-1, size), MOST_FITTED_DRAWS)
    fitted = _fit_components(original, points, responsibilities(original, points))
    for _ in range(_HALVINGS if detailed else 0):
        shares = responsibilities(fitted, points)
        fitted = _fit_components(fitted, points, *_halve(fitted, points, shares))
        for _ in range(_EM_STEPS):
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
        if share.sum() < _DRAWS_TO_HALVE * points.shape[1]:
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
    whitened = whiten_points(previous.inverse_roots[parents][kept], centers, points)
    scatter = (whitened * shares[:, None]) @ whitened.swapaxes(1, 2)
    covariance = (_NARROWING * scatter + size * np.eye(size)) / (counts + size)[:, None, None]
    values, vectors = np.linalg.eigh(covariance)
    roots = previous.roots[parents][kept] @ (vectors * np.sqrt(np.abs(values))[:, None])
    return make_jumps(counts, centers, roots)
