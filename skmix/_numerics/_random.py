"""Random draws for kernels. numba's own gamma alone takes over a second to compile."""

import numpy as np

from .._typing import Generator
from ._compile import helper

_FEW_TRIALS = 16.0  # Up to here, a uniform for each trial is quicker than halving.


@helper
def draw_gamma(generator: Generator, shape: float) -> float:
    """Draw from Gamma(shape, 1) by Marsaglia and Tsang's method."""
    boost = 1.0
    if shape < 1.0:
        boost = generator.random() ** (1.0 / shape)
        shape += 1.0
    offset = shape - 1.0 / 3.0
    slope = 1.0 / np.sqrt(9.0 * offset)
    while True:
        normal = generator.standard_normal()
        root = 1.0 + slope * normal
        if root > 0.0:
            cube, square, uniform = root * root * root, normal * normal, generator.random()
            if uniform < 1.0 - 0.0331 * square * square or np.log(uniform) < (
                0.5 * square + offset * (1.0 - cube + np.log(cube))
            ):
                return boost * offset * cube + 1e-300


@helper
def draw_beta(generator: Generator, first: float, second: float) -> float:
    share = draw_gamma(generator, first)
    return share / (share + draw_gamma(generator, second))


@helper
def draw_binomial(generator: Generator, trials: float, chance: float) -> float:
    """Draw exactly in O(log trials), by halving on the median of the trials' uniforms."""
    successes = 0.0
    while trials > _FEW_TRIALS:
        rank = np.floor(trials / 2) + 1.0
        median = draw_beta(generator, rank, trials + 1.0 - rank)
        if median < chance:
            successes += rank
            trials -= rank
            chance = (chance - median) / (1.0 - median)
        else:
            trials = rank - 1.0
            chance /= median
    for _ in range(int(trials)):
        successes += generator.random() < chance
    return successes
