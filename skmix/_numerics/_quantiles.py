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
_TOLERANCE = 1e-12  # The relative error allowed in the mass of the tail.


class Components(NamedTuple):
    """Components of one shape in n mixtures. A second axis of length 1 holds for all of them."""

    weights: Array  # (n_components, n)
    shapes: Array  # (n_components, n_shape_parameters)
    means: Array
    stds: Array


Groups = Sequence[tuple[Shape, Components]]  # Each with as many components.


class Quantiles(NamedTuple):
    values: Array
    masses: Array  # Each component's in the tail, summed over the groups, before the last step.
    density: Array


def mixture_quantiles(groups: Groups, levels: Array) -> Array:
    """Return each mixture's quantile at its level. ``levels``, of shape (n,), lie in (0, 1)."""
    return rough_quantiles(groups, levels, _TOLERANCE).values


def rough_quantiles(groups: Groups, levels: Array, tolerance: float) -> Quantiles:
    """Stop when the tail's mass is within ``tolerance``, after a step that about squares that."""
    groups = _in_full(groups, len(levels))
    # Upper quantiles go by the upper tail, so that a small mass is never found by subtraction.
    side, tail = np.where(levels > 0.5, 1.0, -1.0), np.minimum(levels, 1 - levels)
    low, high = np.full(len(tail), np.inf), np.full(len(tail), -np.inf)
    x = np.zeros(len(tail))
    scores = -side * special.ndtri(tail)
    for shape, components in groups:
        each = np.empty((len(components.weights), len(levels)))
        _fill_quantiles(shape, components.shapes, scores, each)
        each = components.means + components.stds * each
        low, high = np.minimum(low, each.min(axis=0)), np.maximum(high, each.max(axis=0))
        x += np.einsum("ij,ij->j", components.weights, each)
    last_step, done = high - low, np.zeros(len(tail), dtype=bool)
    at = x  # A finished mixture stays where it was last evaluated, whatever the others need.
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            masses, density = np.zeros(each.shape), np.zeros(len(x))
            for shape, components in groups:
                _add_tails(shape, components, at, side, masses, density)
            mass = masses.sum(axis=0)
            error = -side * np.log(mass / tail)  # Positive where x is too high.
            low, high = np.where(error < 0, x, low), np.where(error < 0, high, x)
            step = -error * mass / density
            useful = (x + step > low) & (x + step < high) & (np.abs(step) < np.abs(last_step) / 2)
            is_close = np.abs(error) < (np.where(useful, tolerance, _TOLERANCE))
            is_last = is_close | (high - low <= 2 * np.spacing(np.abs(x)))
            last_step = np.where(useful, step, (low + high) / 2 - x)
            x = np.where(done | (is_last & ~useful), x, x + last_step)
            done |= is_last
            if done.all():
                break
            at = np.where(done, at, x)
    return Quantiles(x, masses, density)


def mixture_tails(shape: Shape, components: Components, x: Array, side: Array) -> Array:
    """Return each mixture's mass below its x if ``side`` is -1, or above if it is 1."""
    ((_, own),) = _in_full([(shape, components)], len(x))
    masses = np.zeros(own.weights.shape)
    _add_tails(shape, own, np.array(x), np.array(side, float), masses, np.empty(0))
    return masses.sum(axis=0)


def _in_full(groups: Groups, n: int) -> Groups:
    """Give every mixture its own numbers, so that the loop over them vectorises."""

    def full(values: Array) -> Array:
        return np.array(np.broadcast_to(values, (len(values), n)), order="C")

    return [
        (
            shape,
            Components(full(own.weights), np.array(own.shapes), full(own.means), full(own.stds)),
        )
        for shape, own in groups
    ]


@kernel
def _fill_quantiles(shape: Shape, parameters: Array, scores: Array, result: Array) -> None:
    for component in range(len(result)):
        own = shape.given(parameters[component])
        for i in range(len(scores)):
            is_repeat = i > 0 and scores[i] == scores[i - 1]
            result[component, i] = (
                result[component, i - 1] if is_repeat else own.from_normal(scores[i])
            )


@kernel
def _add_tails(
    shape: Shape, components: Components, x: Array, side: Array, masses: Array, density: Array
) -> None:
    for component in range(len(components.weights)):  # Iterating would hide that rows are dense.
        own, weights = shape.given(components.shapes[component]), components.weights[component]
        means, stds = components.means[component], components.stds[component]
        mass = masses[component]
        for i in range(len(x)):
            log_tail = own.log_tail((x[i] - means[i]) / stds[i], side[i])
            # As a square, it reaches the smallest floats.
            root = vector_exp(0.5 * log_tail)
            mass[i] += weights[i] * (root * root)
        for i in range(len(density)):
            z = (x[i] - means[i]) / stds[i]
            density[i] += weights[i] / stds[i] * vector_exp(own.log_density(z))
