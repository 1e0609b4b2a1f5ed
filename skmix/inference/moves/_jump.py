"""The move between modes: an independence proposal from a mixture of Student-t densities.

It starts as one component a mode and is refitted to warm-up draws. The
Metropolis-Hastings rule then gives each mode its true weight, whatever the proposal's.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._numerics._blocks import BLOCK_CELLS
from ..._numerics._compile import helper
from ..._numerics._matrices import lower_root
from ..._numerics._scalar import vector_exp
from ..._typing import Array, Generator

_FREEDOM = 8  # Tails heavier than the posterior's, at little cost in acceptance.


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
    chi_squared = 0.0  # numba's own takes a second to compile.
    for _ in range(_FREEDOM):
        chi_squared += generator.standard_normal() ** 2.0
    add_noise(jumps.roots, component, np.sqrt(_FREEDOM / chi_squared), generator, point)
    return backward - log_jump_density(jumps, point)
