"""Random-walk proposals, scaled by the jump proposal. Both are symmetric."""

import numpy as np

from ..._numerics._compile import helper
from ..._typing import Array, Generator
from ._jump import Jumps, add_noise, pick_component

# The steps that suit a normal target, in standard deviations (Gelman, Roberts & Gilks 1996): along
# one coordinate, a little longer for skewed widths; and along all, over the root of their number.
_SINGLE_STEP, _JOINT_STEP = 2.6, 2.4
_SHRINKING = 1.5  # Joint steps are shortened at random by up to this log factor, for narrow places.


@helper
def step_one(jumps: Jumps, index: int, generator: Generator, point: Array) -> None:
    point[index] += _SINGLE_STEP * jumps.steps[index] * generator.standard_normal()


@helper
def step_all(jumps: Jumps, generator: Generator, point: Array) -> None:
    scale = _JOINT_STEP / np.sqrt(max(len(point), 1)) * np.exp(-_SHRINKING * generator.random())
    add_noise(jumps.roots, pick_component(jumps, generator), scale, generator, point)
