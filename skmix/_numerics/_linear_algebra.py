"""Square roots of covariance matrices, and linear algebra for kernels.

A kernel cannot call BLAS, which would round differently with its threads.
"""

from typing import Any

import numpy as np

from .._typing import Array, Generator
from ._compile import helper

_LARGEST_RATIO = 1e6  # Of an entry to its diagonal ones. A positive definite matrix stays under 1.


def covariance_root(information: Array, smallest: float = 1e-12) -> Array:
    """Return F with F F' the inverse of ``information``, made positive definite if need be."""
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    # Beside a zero on the diagonal, a scaled entry could overflow.
    scaled = information.clip(-(limits := _LARGEST_RATIO * np.outer(scale, scale)), limits)
    values, vectors = np.linalg.eigh(scaled / scale / scale[:, None])
    return vectors / np.sqrt(np.maximum(np.abs(values), smallest)) / scale[:, None]


def triangle(matrices: Array) -> Array:
    """Return the R of a QR factorisation with a positive diagonal.

    Being unique, it gives the same draws in any units.
    """
    upper: Any = np.linalg.qr(matrices, mode="r")
    return upper * np.where(upper.diagonal(axis1=-2, axis2=-1) < 0, -1.0, 1.0)[..., None]


def lower_root(roots: Array) -> Array:
    """Return the Cholesky factors of F F'."""
    return triangle(roots.swapaxes(-1, -2)).swapaxes(-1, -2)


@helper
def add_product(vector: Array, matrix: Array, result: Array) -> None:
    """Add ``vector[: len(matrix)] @ matrix`` to ``result``."""
    for i in range(len(matrix)):
        factor = vector[i]
        for k in range(len(result)):
            result[k] += factor * matrix[i, k]


@helper
def fill_product(matrix: Array, vector: Array, result: Array) -> None:
    """Start ``result`` with ``matrix @ vector``."""
    for i in range(len(matrix)):
        total = 0.0
        for k in range(len(vector)):
            total += matrix[i, k] * vector[k]
        result[i] = total


@helper
def solve_normal(system: Array, generator: Generator, mean: Array, noise: Array) -> bool:
    """Fill in a normal distribution's mean, and a draw's offset from it. False if it is singular.

    ``system``, of shape (n + 1, n), holds the lower triangle of the precision, then a row with the
    precision times the mean. It is overwritten: factorising that row with the rest solves for it.
    """
    size = len(mean)
    for i in range(size + 1):
        for j in range(min(i + 1, size)):
            rest = system[i, j]
            for k in range(j):
                rest -= system[i, k] * system[j, k]
            if i == j and not rest > 0.0:
                return False
            system[i, j] = np.sqrt(rest) if i == j else rest / system[j, j]
    for i in range(size):
        mean[i], noise[i] = system[size, i], generator.standard_normal()
    for i in range(size - 1, -1, -1):
        center, offset = mean[i] / system[i, i], noise[i] / system[i, i]
        mean[i], noise[i] = center, offset
        for k in range(i):
            mean[k] -= system[i, k] * center
            noise[k] -= system[i, k] * offset
    return True
