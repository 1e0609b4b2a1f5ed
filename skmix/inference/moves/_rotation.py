"""Hamiltonian steps that follow a normal approximation exactly (Shahbaba et al. 2014).

In the coordinates that whiten it, position and momentum turn in a circle, and only the rest of the
gradient kicks. Near a normal posterior one or two steps make a quarter turn, in any dimension.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._numerics._compile import helper
from ..._numerics._matrices import covariance_root, lower_root
from ..._typing import Array
from .._newton import Mode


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
