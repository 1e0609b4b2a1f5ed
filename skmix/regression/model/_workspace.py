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
from .parts._x_errors import Gains, Solved, XErrors, new_solved


class XWorkspace(NamedTuple):
    """The part for errors in X."""

    errors: XErrors
    gains: Gains
    solved: Solved
    slopes: Array  # (n_columns,): the line's,
    by_slopes: Array  # and the log-likelihood's derivatives by them.


class Workspace(NamedTuple):
    values: Array  # The transformed values, at their places,
    slopes: Array  # and their derivatives.
    relative: Array
    moments: Baseline
    by: Baseline  # The log-likelihood's derivatives by the moments.
    terms: Terms
    inliers: Array  # Each row's weight as a measured inlier,
    outliers: Array  # and outlier.
    x: XWorkspace | None
    moved: Array
    by_shape: Array  # (n_shape, n_rows)


@allocator
def _new_baseline(n: int) -> Baseline:
    return Baseline(np.empty(n), np.empty(n), np.empty(n), np.empty(n))


@allocator
def _new_x_workspace(errors: XErrors | None, n: int) -> XWorkspace | None:
    if errors is None:
        return None
    gains = Gains(np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n))
    return XWorkspace(
        errors, gains, new_solved(errors), np.empty(len(errors.X)), np.empty(len(errors.X))
    )


@allocator
def new_workspace(model: LinearModel, size: int) -> Workspace:
    n = len(model.pilot)
    return Workspace(
        np.empty(size),
        np.empty(size),
        np.empty(n),
        _new_baseline(n),
        _new_baseline(n),
        new_terms(n),
        np.empty(n),
        np.empty(n),
        _new_x_workspace(model.errors, n),
        np.empty(model.places.n_shape),
        np.empty((model.places.n_shape, n)),
    )
