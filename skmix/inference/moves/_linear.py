"""Drawing the linear coordinates given a normal likelihood for them, under any priors.

Elliptical slice sampling (Murray, Adams & MacKay 2010) corrects for a prior that is not normal. It
leaves a normal distribution times any further factor invariant, and needs no tuning.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._numerics._compile import allocator, helper, method
from ..._numerics._linear_algebra import TILE, solve_normal
from ..._typing import Array, Generator
from .._layout import Layout, Tables, linear_argument
from .._priors import log_prior_density

_MOST_SHRINKS = 100  # After this many shrinks, the slice's arc is a rounding error wide.

_WIDENING = 2.0  # A stand-in wider than the prior's bulk lets the slice reach into its tails.


@helper
def elliptical_slice(
    factor: Any, mean: Array, noise: Array, generator: Generator, point: Array, offset: Array
) -> None:
    """Move ``point`` round the ellipse through itself and the normal draw ``mean + noise``.

    ``factor.log_density(point)`` gives the further factor, and ``offset`` is scratch space.
    """
    level = factor.log_density(point) + np.log(generator.random())
    for i in range(len(mean)):
        offset[i] = point[i] - mean[i]
    angle = 2 * math.pi * generator.random()
    low, high = angle - 2 * math.pi, angle
    for attempt in range(_MOST_SHRINKS + 1):
        angle = angle if attempt < _MOST_SHRINKS else 0.0
        for i in range(len(mean)):
            point[i] = mean[i] + offset[i] * math.cos(angle) + noise[i] * math.sin(angle)
        if factor.log_density(point) > level:
            return
        low, high = (angle, high) if angle < 0.0 else (low, angle)
        angle = low + (high - low) * generator.random()


class Correction(NamedTuple):
    """The linear coordinates' own priors, and the normal ones that stand in for them."""

    tables: Tables
    centers: Array
    widths: Array

    @method
    def log_density(self, position: Array) -> float:
        """Return the log of the true prior over the stand-in."""
        total = 0.0
        for row, prior in enumerate(self.tables.linear_priors):
            argument = linear_argument(self.tables, row, position)
            z = (argument - self.centers[row]) / self.widths[row]
            total += log_prior_density(prior, argument) + 0.5 * z * z
        return total


class StandIn(NamedTuple):
    system: Array  # The normal priors' precision, then a row with that times their mean.
    correction: Correction | None  # None if they are the priors: then no slice is compiled.


class LinearWorkspace(NamedTuple):
    system: Array  # The likelihood's, as ``solve_normal`` takes it.
    mean: Array
    noise: Array
    offset: Array
    tile: Array


def find_stand_in(layout: Layout, best: Array) -> StandIn:
    """Return normal priors that stand in for the linear coordinates' own.

    A stand-in sits at the mode, because a heavy-tailed prior may be far from its own center.
    """
    priors = layout.linear_priors
    is_normal = np.array([prior.is_normal for prior in priors.priors])
    centers = np.where(
        is_normal, priors.records["center"], priors.arguments(best[: layout.n_linear])
    )
    widths = np.where(is_normal, 1.0, _WIDENING) * priors.records["width"]
    scaled = priors.functions / widths[:, None]
    system = np.vstack([scaled.T @ scaled, (centers - priors.offset) / widths @ scaled])
    correction = None if is_normal.all() else Correction(layout.tables, centers, widths)
    return StandIn(np.ascontiguousarray(system), correction)


@allocator
def new_linear_workspace(size: int) -> LinearWorkspace:
    system, tile = np.empty((size + 1, size)), np.empty((TILE, TILE))
    return LinearWorkspace(system, np.empty(size), np.empty(size), np.empty(size), tile)


@helper
def draw_linear(
    stand_in: StandIn, work: LinearWorkspace, generator: Generator, position: Array
) -> None:
    size = len(work.mean)
    for i in range(size + 1):
        for j in range(min(i + 1, size)):
            work.system[i, j] += stand_in.system[i, j]
    if solve_normal(work.system, work.tile, generator, work.mean, work.noise):
        _move(stand_in.correction, work, generator, position)


@helper
def _move(
    correction: Correction | None, work: LinearWorkspace, generator: Generator, position: Array
) -> None:
    if correction is None:
        for i in range(len(work.mean)):
            position[i] = work.mean[i] + work.noise[i]
    else:
        elliptical_slice(correction, work.mean, work.noise, generator, position, work.offset)
