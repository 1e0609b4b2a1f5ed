"""The Metropolis-Hastings decision, and symmetric proposals for it.

The random walks are scaled by the jump proposal.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics._compile import helper
from ..._typing import Array, Generator
from ._jump import Jumps, add_noise, pick_component

# In sd, along one coordinate. A little over the normal's best, for skewed widths.
_SINGLE_STEP = 2.6
_JOINT_STEP = 2.4  # Along all, over the root of their number (Gelman, Roberts & Gilks 1996).
# Joint steps are shortened at random by up to this log factor, for narrow places.
_MOST_SHORTENING = 1.5


@helper
def accepts(generator: Generator, log_ratio: float) -> bool:
    """Make a Metropolis-Hastings decision. NaN is a rejection."""
    uniform = generator.random()  # Always drawn, so that a rounding cannot shift the stream.
    return log_ratio >= 0.0 or np.log(uniform) < log_ratio


@helper
def step_one(jumps: Jumps, index: int, generator: Generator, point: Array) -> None:
    point[index] += _SINGLE_STEP * jumps.steps[index] * generator.standard_normal()


@helper
def step_all(jumps: Jumps, generator: Generator, point: Array) -> None:
    scale = (
        _JOINT_STEP / np.sqrt(max(len(point), 1)) * np.exp(-_MOST_SHORTENING * generator.random())
    )
    add_noise(jumps.roots, pick_component(jumps, generator), scale, generator, point)


class Dilation(NamedTuple):
    """A move along a funnel: offsets from a center grow with the widths that allow them.

    With nearly as many coefficients as rows, the scatter and the residuals pin each other, and a
    step in either alone is tiny.
    """

    center: Array  # Of the first coordinates, whose offsets are multiplied.
    is_width: Array  # Which coordinates are about the logarithm of a width.
    step: float  # The sd of the logarithm of the factor. With 0 the move is not used.


@helper
def dilate(dilation: Dilation, generator: Generator, position: Array) -> float:
    """Move ``position``, and return the logarithm of the Jacobian."""
    change = dilation.step * generator.standard_normal()
    factor = np.exp(change)
    for index, center in enumerate(dilation.center):
        position[index] = center + factor * (position[index] - center)
    for index, is_width in enumerate(dilation.is_width):
        position[index] += is_width * change
    return len(dilation.center) * change
