"""Steps of Hamiltonian Monte Carlo (Neal 2011), under a fixed metric.

The momentum is standard normal in the coordinates that ``root`` whitens. A trajectory is a kick of
half a step, then drifts and kicks in turn, and half a kick to end.

In place of a drift, a rotation follows a normal approximation exactly (Shahbaba et al. 2014), and
only the rest of the gradient kicks. Near a normal posterior, one or two steps then make a quarter
turn, in any dimension.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._numerics._compile import helper
from ..._numerics._linear_algebra import covariance_root, lower_root
from ..._typing import Array, Generator
from .._newton import Mode

_STEP = 1.1  # Over the fourth root of the dimension: about 80% acceptance on a normal target.
# A step is shortened by a log factor of up to this, mostly by little, so that narrow places are
# left in the end without any tuning.
_SHORTENING = 2.5
QUARTER_TURN = 1.5  # Nearly: after it, a normal target has forgotten the start.


@helper
def start_trajectory(generator: Generator, momentum: Array) -> float:
    """Draw the momentum, and return the share of their full length that the steps take."""
    for index in range(len(momentum)):
        momentum[index] = generator.standard_normal()
    uniform = generator.random()
    return np.exp(-_SHORTENING * uniform * uniform * uniform)


@helper
def leapfrog_steps(size: int) -> tuple[float, int]:
    """Return the full length of a leapfrog step in ``size`` dimensions, and how many to take."""
    longest = _STEP / np.sqrt(np.sqrt(size))
    return longest, int(QUARTER_TURN / longest + 0.5)


@helper
def kick(root: Array, gradient: Array, scores: Array, step: float, momentum: Array) -> None:
    """Add ``step`` times the whitened gradient to the momentum.

    ``scores`` are 0, or where a rotation is, whose own pull they cancel.
    """
    for row in range(len(momentum)):
        momentum[row] += step * scores[row]
        for column in range(row + 1):
            momentum[column] += step * root[row, column] * gradient[row]


@helper
def drift(root: Array, momentum: Array, step: float, position: Array) -> None:
    for row in range(len(momentum)):
        change = 0.0
        for column in range(row + 1):
            change += root[row, column] * momentum[column]
        position[row] += step * change


@helper
def kinetic_energy(momentum: Array) -> float:
    total = 0.0
    for each in momentum:
        total += 0.5 * each * each
    return total


class Guide(NamedTuple):
    center: Array
    root: Array  # The lower Cholesky factor of the covariance.
    inverse_root: Array
    n_steps: int = 0  # To a quarter turn. With none, it is not used.

    @classmethod
    def of(cls, mode: Mode) -> Self:
        root = lower_root(covariance_root(mode.information))
        inverse = np.ascontiguousarray(np.linalg.inv(root))
        return cls(mode.position.copy(), np.ascontiguousarray(root), inverse)


@helper
def whiten(guide: Guide, position: Array, scores: Array) -> None:
    for row in range(len(scores)):
        total = 0.0
        for column in range(row + 1):
            total += guide.inverse_root[row, column] * (position[column] - guide.center[column])
        scores[row] = total


@helper
def turn(angle: float, scores: Array, momentum: Array, change: Array) -> None:
    """Rotate both, and fill in the ``change`` of the scores."""
    sine, cosine = np.sin(angle), np.cos(angle)
    for index in range(len(scores)):
        change[index] = sine * momentum[index] + (cosine - 1.0) * scores[index]
        momentum[index] = cosine * momentum[index] - sine * scores[index]
        scores[index] += change[index]
