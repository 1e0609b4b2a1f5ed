"""Square roots of covariance matrices."""

from typing import Any

import numpy as np

from .._typing import Array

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
