"""The arrays that a gradient is worked out in."""

from typing import NamedTuple

import numpy as np

from ..._numerics._compile import allocator
from ..._typing import Array
from ._density import (
    Baseline,
    Terms,
    new_terms,
)
from ._packing import LinearModel
from .parts._x_errors import Gains, Solved, new_solved


class Workspace(NamedTuple):
    values: Array  # The transformed values, at their places,
    slopes: Array  # and their derivatives.
    relative: Array
    moments: Baseline
    by: Baseline  # The log-likelihood's derivatives by the moments.
    terms: Terms
    inliers: Array  # Each row's weight as a measured inlier,
    outliers: Array  # and outlier.
    gains: Gains
    solved: Solved
    line: Array
    by_line: Array
    moved: Array
    by_shape: Array  # (n_shape, n_rows)


@allocator
def _new_baseline(n: int) -> Baseline:
    return Baseline(np.empty(n), np.empty(n), np.empty(n), np.empty(n))


@allocator
def new_workspace(model: LinearModel, size: int) -> Workspace:
    n, n_columns = len(model.pilot), len(model.errors.X)
    gains = Gains(np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n))
    return Workspace(
        np.empty(size),
        np.empty(size),
        np.empty(n),
        _new_baseline(n),
        _new_baseline(n),
        new_terms(n),
        np.empty(n),
        np.empty(n),
        gains,
        new_solved(model.errors),
        np.empty(n_columns),
        np.empty(n_columns),
        np.empty(model.places.n_shape),
        np.empty((model.places.n_shape, n)),
    )
