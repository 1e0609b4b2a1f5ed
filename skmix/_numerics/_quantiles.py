"""Quantiles of mixtures, by Newton steps that bisection keeps safe."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ._compile import kernel
from ._normal import Shape
from ._scalar import vector_exp

_MOST_STEPS = 400  # Enough for bisection alone to cross any gap between components.
_TOLERANCE = 1e-12  # Of the tail's mass, relative to itself.


class Components(NamedTuple):
    """Components of one shape in n mixtures. A second axis of length 1 holds for all of them."""

    weights: Array  # (n_components, n)
    shapes: Array  # (n_components, n_shape_parameters)
    means: Array
    stds: Array


def mixture_quantiles(groups: Sequence[tuple[Shape, Components]], levels: Array) -> Array:
    """Return each mixture's quantile at its level. ``levels``, of shape (n,), lie in (0, 1)."""
    groups = [
        (shape, Components._make(np.array(each, order="C") for each in own))
        for shape, own in groups
    ]
    # Upper quantiles go by the upper tail, so that a small mass is never found by subtraction.
    side, tail = np.where(levels > 0.5, 1.0, -1.0), np.minimum(levels, 1 - levels)
    low, high, x = np.full(len(tail), np.inf), np.full(len(tail), -np.inf), np.zeros(len(tail))
    for shape, components in groups:
        each = np.empty((len(components.weights), len(levels)))
        _fill_quantiles(shape, components.shapes, -side * special.ndtri(tail), each)
        each = components.means + components.stds * each
        low, high = np.minimum(low, each.min(axis=0)), np.maximum(high, each.max(axis=0))
        x += (components.weights * each).sum(axis=0)
    last_step, done = high - low, np.zeros(len(tail), dtype=bool)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            mass, density = np.zeros((2, len(x)))
            for shape, components in groups:
                _add_tails(shape, components, x, side, mass, density)
            error = -side * np.log(mass / tail)  # Positive where x is too high.
            low, high = np.where(error < 0, x, low), np.where(error < 0, high, x)
            done |= (np.abs(error) < _TOLERANCE) | (high - low <= 2 * np.spacing(np.abs(x)))
            if done.all():
                break
            step = -error * mass / density
            useful = (x + step > low) & (x + step < high) & (np.abs(step) < np.abs(last_step) / 2)
            last_step = np.where(useful, step, (low + high) / 2 - x)
            x = np.where(done, x, x + last_step)
    return x


@kernel
def _fill_quantiles(shape: Shape, parameters: Array, scores: Array, result: Array) -> None:
    for component in range(len(result)):
        own = shape.given(parameters[component])
        for i in range(len(scores)):
            result[component, i] = own.from_normal(scores[i])


@kernel
def _add_tails(
    shape: Shape, components: Components, x: Array, side: Array, mass: Array, density: Array
) -> None:
    for component, weights in enumerate(components.weights):
        own = shape.given(components.shapes[component])
        means, stds = components.means[component], components.stds[component]
        for i in range(len(x)):
            weight = weights[min(i, len(weights) - 1)]
            std = stds[min(i, len(stds) - 1)]
            z = (x[i] - means[min(i, len(means) - 1)]) / std
            mass[i] += weight * np.exp(own.log_tail(z, side[i]))
            density[i] += weight / std * vector_exp(own.log_density(z))
