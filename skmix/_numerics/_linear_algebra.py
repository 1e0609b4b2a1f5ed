"""Square roots of covariance matrices, and linear algebra for kernels.

A kernel cannot call BLAS, which would round differently with its threads.
"""

from typing import Any

import numpy as np

from .._typing import Array, Generator
from ._compile import helper

RIDGE = 1e-12  # This share of the diagonal is added to normal equations, to keep them solvable.
# Entries are clipped at this multiple of their diagonal ones. A positive definite matrix stays
# under 1.
_LARGEST_RATIO = 1e6
# Products of rows are summed in tiles of this side. Each number that is loaded then serves four
# sums, which on hundreds of columns is three times as quick as one sum at a time.
TILE = 4
_Four = tuple[float, float, float, float]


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
def _add_multiple(sums: _Four, factor: float, others: _Four) -> _Four:
    (a, b, c, d), (e, f, g, h) = sums, others
    return a + factor * e, b + factor * f, c + factor * g, d + factor * h


@helper
def _fill_tile(matrix: Array, top: int, left: int, length: int, tile: Array) -> None:
    """Multiply the rows from ``top`` by those from ``left``, over the first ``length`` columns."""
    last = len(matrix) - 1  # It stands in for rows past the end.
    i1, i2, i3 = min(top + 1, last), min(top + 2, last), min(top + 3, last)
    j1, j2, j3 = min(left + 1, last), min(left + 2, last), min(left + 3, last)
    first = second = third = fourth = (0.0, 0.0, 0.0, 0.0)
    for k in range(length):
        others = matrix[left, k], matrix[j1, k], matrix[j2, k], matrix[j3, k]
        first = _add_multiple(first, matrix[top, k], others)
        second = _add_multiple(second, matrix[i1, k], others)
        third = _add_multiple(third, matrix[i2, k], others)
        fourth = _add_multiple(fourth, matrix[i3, k], others)
    for j in range(TILE):
        tile[0, j], tile[1, j], tile[2, j], tile[3, j] = first[j], second[j], third[j], fourth[j]


@helper
def fill_gram(matrix: Array, length: int, tile: Array, gram: Array) -> None:
    """Fill in the lower triangle of M M', where M is the first ``length`` columns."""
    size = len(matrix)
    for top in range(0, size, TILE):
        for left in range(0, top + 1, TILE):
            _fill_tile(matrix, top, left, length, tile)
            for i in range(top, min(top + TILE, size)):
                for j in range(left, min(left + TILE, i + 1)):
                    gram[i, j] = tile[i - top, j - left]


@helper
def solve_normal(
    system: Array, tile: Array, generator: Generator, mean: Array, noise: Array
) -> bool:
    """Fill in a normal distribution's mean, and a draw's offset from it. False if it is singular.

    ``system`` holds the lower triangle of the precision, then a row with the precision times the
    mean. It is overwritten: factorising that row along with the rest also solves for it.
    """
    size = len(mean)
    for top in range(0, size + 1, TILE):
        for left in range(0, min(top + 1, size), TILE):
            _fill_tile(system, top, left, left, tile)
            for i in range(top, min(top + TILE, size + 1)):
                for j in range(left, min(left + TILE, i + 1, size)):
                    rest = system[i, j] - tile[i - top, j - left]
                    for k in range(left, j):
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
