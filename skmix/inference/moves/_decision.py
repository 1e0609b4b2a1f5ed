"""The Metropolis-Hastings decision."""

import numpy as np

from ..._numerics._compile import helper
from ..._typing import Generator


@helper
def accepts(generator: Generator, log_ratio: float) -> bool:
    """Make a Metropolis-Hastings decision. NaN is a rejection."""
    uniform = generator.random()  # Always drawn, so that a rounding cannot shift the stream.
    return log_ratio >= 0.0 or np.log(uniform) < log_ratio
