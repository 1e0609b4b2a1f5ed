"""Errors in X, whose true values have a normal population (Kelly 2007)."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ...._numerics._blocks import LANES
from ...._numerics._compile import allocator, helper, kernel
from ...._numerics._normal import LOG_ROOT_TWO_PI
from ...._numerics._scalar import vector_log
from ...._typing import Array, Draws
from ....inference._layout import Block, rescaled
from ....inference._priors import normal, root_inverse_gamma
from ...data._rows import Rows
from ...data._scaling import Scaling

SLOPES = slice(1, None)  # Of a line's parameters, the first of which is its level.
# A value beyond this many robust sd would stretch the population without limit.
_FILL_DISTANCE = 100
_WEAK = normal(0.0, 10.0)  # In standardised X.
_SPREAD = root_inverse_gamma(0.5, 0.02)  # Keeps a constant column from collapsing.
_CHUNK_NUMBERS = 25_000  # A chunk of rows whose matrices hold this many numbers stays in the cache.
_GUESS_RIDGE = 1e-3  # Makes the first guess of the covariance positive definite.


class XErrors(NamedTuple):
    """Arrays of shape (n_columns, n_rows), as kernels take them."""

    X: Array
    variances: Array
    covariances: Array  # With the error in y.
    is_member: Array  # (n_rows,): 1 for the population's members, else 0.
    is_uniform: bool = True  # Whether all rows have the same variances.
    is_correlated: bool = False

    @classmethod
    def of(cls, rows: Rows) -> Self:
        if rows.x_err is None:
            return cls(np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0)), np.empty(0))
        with_y = rows.x_err * rows.y_err[:, None] * (0.0 if rows.xy_corr is None else rows.xy_corr)
        arrays = (np.array(each.T, order="C") for each in (rows.X, rows.x_err**2, with_y))
        is_uniform = bool((rows.x_err == rows.x_err[0]).all())
        return cls._make([*arrays, 1.0 * in_population(rows.X), is_uniform, bool(with_y.any())])


class Gains(NamedTuple):
    """What the errors add to the moments of y: on the line, and unrelated to it."""

    mean: Array
    variance: Array
    unrelated_mean: Array
    unrelated_variance: Array
    log_x_density: Array


class Solved(NamedTuple):
    """Room for S⁻¹ times each row's x - mean, k and -c, and for what goes into them."""

    offset: Array
    pull: Array
    unrelated_pull: Array
    inverse: Array  # (n_columns, n_columns, a chunk of rows): the lower triangle of -S⁻¹.
    pivots: Array  # (n_columns + 1, a chunk): a column of that, and the log-determinant.
    total: Array  # The weighted sum of the members' S⁻¹; in the end, a gradient by S.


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


def in_population(X: Array) -> Array:
    return np.abs(X).max(axis=1) < _FILL_DISTANCE


def guess_population(rows: Rows) -> Draws:
    members = rows.take(in_population(rows.X))
    covariance = np.atleast_2d(np.cov(members.X.T, aweights=members.weight, ddof=0))
    root = np.linalg.cholesky(
        covariance + np.diag(_GUESS_RIDGE * (1 + _GUESS_RIDGE * covariance.diagonal()))
    )
    mean = np.average(members.X, axis=0, weights=members.weight)
    return {"x_mean": mean[None], "x_root": root[np.tril_indices(len(root))][None]}


def condition_on_x(rows: Rows, values: Draws) -> Gains:
    """Return arrays of shape (n_points, n_rows)."""
    gains = Gains._make(np.empty((len(values["relation"]), len(rows.y))) for _ in Gains._fields)
    slopes = np.array(values["relation"][:, SLOPES], order="C")
    means = np.array(values["x_mean"], order="C")
    roots = np.array(values["x_root"], order="C")
    _condition_points(XErrors.of(rows), np.ones(len(rows.y)), slopes, means, roots, gains)
    return gains


@kernel
def _condition_points(
    errors: XErrors, weight: Array, slopes: Array, means: Array, roots: Array, gains: Gains
) -> None:
    solved = new_solved(errors)
    for i in range(len(slopes)):
        own = Gains(
            gains.mean[i],
            gains.variance[i],
            gains.unrelated_mean[i],
            gains.unrelated_variance[i],
            gains.log_x_density[i],
        )
        fill_gains(errors, weight, slopes[i], means[i], roots[i], solved, own)


@allocator
def new_solved(errors: XErrors) -> Solved:
    long, (size, n_rows) = errors.X.shape, errors.X.shape
    chunk = min(max(_CHUNK_NUMBERS // max(size * size, 1) // LANES, 1) * LANES, n_rows)
    return Solved(
        np.empty(long),
        np.empty(long),
        np.empty(long),
        np.empty((size, size, chunk)),
        np.empty((size + 1, chunk)),
        np.empty((size, size)),
    )


@helper
def _invert(root: Array, variances: Array, start: int, count: int, solved: Solved) -> None:
    """Invert each row's S, the population's covariance plus its errors, by sweeps.

    Here and below the innermost loop is over the rows, so that it vectorises.
    """
    size, matrix, column = len(variances), solved.inverse, solved.pivots
    for i in range(size):
        own = variances[i, start:]
        for j in range(i + 1):
            entry = 0.0
            for k in range(j + 1):
                entry += root[i * (i + 1) // 2 + k] * root[j * (j + 1) // 2 + k]
            for row in range(count):
                matrix[i, j, row] = entry + (own[row] if i == j else 0.0)
    for k in range(size):
        for row in range(count):
            pivot = matrix[k, k, row]
            column[size, row] = vector_log(pivot) + (column[size, row] if k else 0.0)
            matrix[k, k, row] = -1.0 / pivot
        for i in range(size):
            edge = matrix[max(i, k), min(i, k)]
            for row in range(count if i != k else 0):
                column[i, row] = edge[row]
                edge[row] *= -matrix[k, k, row]
            for j in range(i + 1 if i != k else 0):
                for row in range(count if j != k else 0):
                    matrix[i, j, row] -= edge[row] * column[j, row]


@helper
def fill_gains(
    errors: XErrors,
    weight: Array,
    slopes: Array,
    mean: Array,
    root: Array,
    solved: Solved,
    gains: Gains,
) -> None:
    """Condition y on the measured X, at one point.

    With D the errors' variances, c their covariances with y's, S = population + D and
    k = D b - c for slopes b, the mean of y gains -k' S⁻¹ (x - mean) and its variance
    b' D b - 2 b' c - k' S⁻¹ k. What is unrelated to the line has b = 0.
    """
    (size, n_rows), chunk = errors.X.shape, solved.inverse.shape[2]
    for start in range(0, n_rows, chunk):
        count = min(chunk, n_rows - start)
        if not (start and errors.is_uniform):
            _invert(root, errors.variances, start, count, solved)
        _solve(errors, weight[start:], slopes, mean, start, count, solved)
        log_density, member = gains.log_x_density[start:], errors.is_member[start:]
        for row in range(count):
            log_density[row] = -member[row] * (
                0.5 * solved.pivots[size, row] + size * LOG_ROOT_TWO_PI
            )
    for row in range(n_rows):
        gains.mean[row] = gains.variance[row] = 0.0
        gains.unrelated_mean[row] = gains.unrelated_variance[row] = 0.0
    for i in range(size):
        slope, center, with_y, offset = slopes[i], mean[i], errors.covariances[i], solved.offset[i]
        for row in range(n_rows):
            own = errors.variances[i, row] * slope - with_y[row]
            gains.mean[row] -= own * offset[row]
            gains.variance[row] += slope * (own - with_y[row]) - own * solved.pull[i, row]
            gains.log_x_density[row] -= 0.5 * (errors.X[i, row] - center) * offset[row]
        for row in range(n_rows if errors.is_correlated else 0):
            gains.unrelated_mean[row] += with_y[row] * offset[row]
            gains.unrelated_variance[row] += with_y[row] * solved.unrelated_pull[i, row]


@helper
def _solve(
    errors: XErrors,
    weight: Array,
    slopes: Array,
    mean: Array,
    start: int,
    count: int,
    solved: Solved,
) -> None:
    """Fill in a chunk's products with S⁻¹, and add to their total."""
    member = errors.is_member[start:]
    for i in range(len(slopes)):
        offset, pull = solved.offset[i, start:], solved.pull[i, start:]
        other = solved.unrelated_pull[i, start:]
        for row in range(count):
            offset[row] = pull[row] = other[row] = 0.0
        for j in range(len(slopes)):
            entry, x = solved.inverse[max(i, j), min(i, j)], errors.X[j, start:]
            variance, with_y = errors.variances[j, start:], errors.covariances[j, start:]
            slope, center, total = slopes[j], mean[j], solved.total[i, j] if start else 0.0
            for row in range(count):
                of_member = entry[row] * member[row]
                offset[row] -= of_member * (x[row] - center)
                pull[row] -= entry[row] * (variance[row] * slope - with_y[row])
                total -= weight[row] * of_member
            solved.total[i, j] = total
            for row in range(count if errors.is_correlated else 0):
                other[row] += entry[row] * with_y[row]


@helper
def add_gains_gradient(
    errors: XErrors,
    slopes: Array,
    root: Array,
    solved: Solved,
    by: Gains,
    by_slopes: Array,
    by_mean: Array,
    by_root: Array,
) -> None:
    """Carry a total's derivatives ``by`` each row's gains back to the parameters."""
    (size, n_rows), total, weight = errors.X.shape, solved.total, by.log_x_density
    for i in range(size):
        offset, pull, other = solved.offset[i], solved.pull[i], solved.unrelated_pull[i]
        slope, of_slope, of_mean = slopes[i], 0.0, 0.0
        for row in range(n_rows):
            variance = errors.variances[i, row]
            own = variance * (slope - pull[row]) - errors.covariances[i, row]
            of_slope += 2.0 * by.variance[row] * own - by.mean[row] * variance * offset[row]
            mixed = by.mean[row] * pull[row] + by.unrelated_mean[row] * other[row]
            of_mean += errors.is_member[row] * (mixed + weight[row] * offset[row])
        by_slopes[i] = of_slope
        by_mean[i] += of_mean
        for j in range(size):
            entry = -0.5 * total[i, j]
            for row in range(n_rows):
                mixed = by.mean[row] * pull[row] + 0.5 * weight[row] * offset[row]
                entry += mixed * solved.offset[j, row]
                entry += by.variance[row] * pull[row] * solved.pull[j, row]
            for row in range(n_rows if errors.is_correlated else 0):
                entry += other[row] * by.unrelated_mean[row] * solved.offset[j, row]
                entry += other[row] * by.unrelated_variance[row] * solved.unrelated_pull[j, row]
            total[i, j] = entry
    for i in range(size):
        for j in range(i + 1):
            for k in range(j, size):
                by_root[i * (i + 1) // 2 + j] += (total[i, k] + total[k, i]) * root[
                    k * (k + 1) // 2 + j
                ]
