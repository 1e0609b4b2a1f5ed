"""Whether something is so: 1 or 0."""

import numpy as np

from ..._typing import Array
from ._family import Family


class Bernoulli(Family):
    name = "bernoulli"
    has_scatter = False

    def __init__(self, mean: Array, variance: Array, scatter: Array, step: Array) -> None:
        self.mean, self.std = mean, np.sqrt(mean * (1 - mean))

    def density(self, y: Array) -> Array:
        return np.where(y == 1, self.mean, 1 - self.mean)

    def working(self, y: Array, fitted: Array) -> tuple[Array, Array]:
        return 1 / (fitted * (1 - fitted)), y
