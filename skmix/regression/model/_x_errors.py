"""Errors in X, whose true values have a normal population (Kelly 2007)."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._numerics._normal import LOG_ROOT_TWO_PI
from ..._typing import Array, Draws
from ...inference._layout import Block, rescaled
from ...inference._priors import normal, root_inverse_gamma
from ..data._rows import Rows
from ..data._scaling import Scaling
from ._relation import SLOPES

_FILL_DISTANCE = 100  # In robust sd: such a value would stretch the population without limit.
_WEAK = normal(0.0, 10.0)  # In standardised X.
_SPREAD = root_inverse_gamma(0.5, 0.02)  # Keeps a constant column from collapsing.
_GUESS_RIDGE = 1e-3  # Makes the first guess of the covariance positive definite.


class Gains(NamedTuple):
    """What the errors add to the mean and variance of y, of shape (n_points, n_rows)."""

    mean: Array
    variance: Array


def population_blocks(scaling: Scaling) -> list[Block]:
    """Return the population's mean, and the lower triangle of its covariance's Cholesky factor."""
    size = len(scaling.x_scale)
    report_mean = partial(rescaled, "x_mean", scaling.x_scale, scaling.x_center)
    priors = [_SPREAD if i == j else _WEAK for i, j in zip(*np.tril_indices(size), strict=True)]
    return [
        Block("x_mean", [_WEAK] * size, report_mean, is_scalar=False),
        Block("x_root", priors, partial(_report_covariance, scaling.x_scale), is_scalar=False),
    ]


def _covariance(triangles: Array, size: int) -> Array:
    root = np.zeros((len(triangles), size, size))
    root[:, *np.tril_indices(size)] = triangles
    return root @ root.swapaxes(1, 2)


def _report_covariance(scale: Array, triangles: Array) -> Draws:
    return {"x_covariance": _covariance(triangles, len(scale)) * np.outer(scale, scale)}


def _in_population(X: Array) -> Array:
    return np.abs(X).max(axis=1) < _FILL_DISTANCE


def guess_population(rows: Rows) -> Draws:
    members = rows.take(_in_population(rows.X))
    covariance = np.atleast_2d(np.cov(members.X.T, aweights=members.weight, ddof=0))
    root = np.linalg.cholesky(
        covariance + np.diag(_GUESS_RIDGE * (1 + _GUESS_RIDGE * covariance.diagonal()))
    )
    mean = np.average(members.X, axis=0, weights=members.weight)
    return {"x_mean": mean[None], "x_root": root[np.tril_indices(len(root))][None]}


def condition_on_x(rows: Rows, values: Draws) -> tuple[Array, Gains, Gains]:
    """Return log p(x), and the gains given the measured X: on the line, and unrelated to it.

    With D the errors' variances, c their covariances with y's, S = population + D and
    k = D b - c for slopes b, the mean of y gains -k' S⁻¹ (x - mean) and its variance
    b' D b - 2 b' c - k' S⁻¹ k. What is unrelated to the line has b = 0.
    """
    assert rows.x_err is not None
    n_columns, error_variance = rows.X.shape[1], rows.x_err.T**2
    population = _covariance(values["x_root"], n_columns)
    slopes = values["line"][:, SLOPES].T[..., None]
    covariance = np.zeros((n_columns, 1))
    if rows.xy_corr is not None:
        covariance = (rows.xy_corr * rows.x_err).T * rows.y_err

    # A Cholesky factorisation written over the columns runs over all rows and points at once.
    lower: dict[tuple[int, int], Array] = {}
    for i in range(n_columns):
        for j in range(i + 1):
            rest = population[:, i, j, None]
            rest = rest - sum(lower[i, m] * lower[j, m] for m in range(j))
            lower[i, j] = np.sqrt(rest + error_variance[i]) if i == j else rest / lower[j, j]

    def whiten(vector: Array) -> Array:
        solved: list[Array] = []
        for i in range(n_columns):
            solved.append(
                (vector[i] - sum(lower[i, m] * solved[m] for m in range(i))) / lower[i, i]
            )
        return np.array(solved)

    member = _in_population(rows.X)
    offset = whiten((rows.X.T[:, None] - values["x_mean"].T[..., None]) * member)
    pull = error_variance[:, None] * slopes - covariance[:, None]
    white_pull = whiten(pull)
    own_variance = (slopes * (pull - covariance[:, None])).sum(axis=0)
    on_line = Gains(-(white_pull * offset).sum(axis=0), own_variance - (white_pull**2).sum(axis=0))
    unrelated = Gains(np.zeros((1, len(rows.y))), np.zeros((1, 1)))
    if rows.xy_corr is not None:
        white = whiten(covariance)
        unrelated = Gains((white * offset).sum(axis=0), -(white**2).sum(axis=0))
    log_volume = sum(np.log(lower[i, i]) + LOG_ROOT_TWO_PI for i in range(n_columns))
    return -0.5 * (offset**2).sum(axis=0) - log_volume * member, on_line, unrelated
