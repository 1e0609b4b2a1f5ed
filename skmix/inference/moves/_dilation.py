"""A move along a funnel: offsets from a center grow with the widths that allow them.

With nearly as many coefficients as rows, the scatter and the residuals pin each other, and a step
in either alone is tiny.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics._compile import helper
from ..._typing import Array, Generator


class Dilation(NamedTuple):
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
