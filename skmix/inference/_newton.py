"""Maximisation by safeguarded Newton steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics._linear_algebra import covariance_root
from .._typing import Array

SETTLED = 0.1  # An iteration ends with a move of fewer posterior sd.
LONGEST_LOG_STEP = 2.0  # The longest step on a log or logit scale, beyond which curvature changes.
# The steps of finite differences, in posterior sd.
CENTRAL_STEP = 1e-3
FORWARD_STEP = 1e-4
_BATCH_NUMBERS = 1_000_000  # Bounds the memory of the points, whose number grows as size**2.
# A failed step is divided by this factor, until rounding would hide any gain.
_SHRINK = 3.0
_MOST_SHRINKS = 20
# A step is taken unchecked if it is under this share of the longest, and promises a gain under
# this.
_SURE_LENGTH = 0.01
_SURE_PROMISE = 0.5
_HARMLESS_PROMISE = 0.1  # Getting stuck this close to the top is no failure.


class Derivatives(NamedTuple):
    value: float
    gradient: Array
    information: Array  # Minus the Hessian.


class Mode(NamedTuple):
    position: Array
    value: float
    information: Array
    n_iter: int
    converged: bool


def maximise(
    objective: Callable[[Array], Array],
    derivatives: Callable[[Array], Derivatives],
    start: Array,
    longest_step: Array,
    max_iter: int,
    tol: float,
    n_observations: float,
    advance: Callable[[Array, Array], Array] = np.add,
) -> Mode:
    """Climb from ``start`` until a Newton step promises less than ``tol``.

    ``advance(position, step)`` takes a step, and may bend it along a ridge.
    """
    position, last_promise = start, 0.0
    value, gradient, information = derivatives(position)
    for iteration in range(1, max_iter + 1):
        if not np.isfinite(value + gradient.sum() + information.sum()):
            return Mode(position, -np.inf, np.eye(len(start)), iteration, False)
        root = covariance_root(information)
        step = root @ (gradient @ root)
        promise = gradient @ step / 2
        if promise < tol:
            return Mode(position, value, information, iteration, True)
        length = np.abs(step / longest_step).max(initial=0)
        sure = max(_SURE_PROMISE, np.sqrt(tol * last_promise))
        if promise < min(np.sqrt(tol * n_observations), sure) and length < _SURE_LENGTH:
            # Convergence is quadratic by now, so checking this last step would waste a pass.
            return Mode(advance(position, step), value + promise, information, iteration, True)
        step /= max(1.0, length)
        trial = derivatives(moved := advance(position, step))
        if not trial.value > value:
            for _ in range(_MOST_SHRINKS):
                step /= _SHRINK
                if objective((moved := advance(position, step))[None])[0] > value:
                    break
            else:
                # Rounding, or a kink in a prior, hides any further gain.
                return Mode(
                    position, value, information, iteration, bool(promise < _HARMLESS_PROMISE)
                )
            trial = derivatives(moved)
        position, last_promise = moved, promise
        value, gradient, information = trial
    return Mode(position, value, information, max_iter, False)


def numerical_derivatives(
    objective: Callable[[Array], Array], steps: Array, position: Array
) -> Derivatives:
    """Differentiate by central differences, in few calls of a vectorised ``objective``."""
    size = len(position)
    first, second = np.triu_indices(size, 1)
    # Each point is a sum of two rows of this table: the steps, none, and the steps backwards.
    moves = np.vstack([np.diag(steps), np.zeros(size), -np.diag(steps)])
    forwards = np.array([[*range(size), *first], [*[size] * size, *second]])
    pairs = np.hstack(
        [[[size], [size]], forwards, np.where(forwards < size, forwards + size + 1, size)]
    )
    batch = max(_BATCH_NUMBERS // size, 1)
    values = np.concatenate(
        [
            objective(position + moves[pairs[:, start : start + batch]].sum(axis=0))
            for start in range(0, pairs.shape[1], batch)
        ]
    )
    forward, backward = values[1:].reshape(2, -1)
    bend = 2 * values[0] - forward - backward
    information = np.diag(bend[:size])
    mixed = (bend[size:] - bend[first] - bend[second]) / 2
    information[first, second] = information[second, first] = mixed
    gradient = (forward[:size] - backward[:size]) / (2 * steps)
    return Derivatives(float(values[0]), gradient, information / steps / steps[:, None])
