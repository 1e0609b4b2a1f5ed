"""Errors in X, whose true values have a normal population (Kelly 2007)."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ...._numerics._compile import allocator, helper, kernel
from ...._numerics._normal import LOG_ROOT_TWO_PI
from ...._numerics._scalar import vector_log
from ...._typing import Array, Draws
from ....inference._layout import Block, rescaled
from ....inference._priors import normal, root_inverse_gamma
from ...data._rows import Rows
from ...data._scaling import Scaling
from ._relation import SLOPES

_FILL_DISTANCE = 100  # In robust sd: such a value would stretch the population without limit.
_WEAK = normal(0.0, 10.0)  # In standardised X.
_SPREAD = root_inverse_gamma(0.5, 0.02)  # Keeps a constant column from collapsing.
_GUESS_RIDGE = 1e-3  # Makes the first guess of the covariance positive definite.


class XErrors(NamedTuple):
    """Arrays of shape (n_rows, n_columns), as kernels take them."""

    X: Array
    variances: Array
    covariances: Array  # With the error in y.
    is_member: Array  # (n_rows,): 1 for the population's members, else 0.

    @classmethod
    def of(cls, rows: Rows) -> Self:
        if rows.x_err is None:
            return cls(np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0)), np.empty(0))
        with_y = rows.x_err * rows.y_err[:, None] * (0.0 if rows.xy_corr is None else rows.xy_corr)
        arrays = (np.array(each, order="C") for each in (rows.X, rows.x_err**2, with_y))
        return cls._make([*arrays, 1.0 * in_population(rows.X)])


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
    lower: Array
    inverse: Array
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
    gains = Gains._make(np.empty((len(values["line"]), len(rows.y))) for _ in Gains._fields)
    slopes = np.array(values["line"][:, SLOPES], order="C")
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
    long, square = errors.X.shape, (errors.X.shape[1], errors.X.shape[1])
    return Solved(
        np.empty(long),
        np.empty(long),
        np.empty(long),
        np.empty(square),
        np.empty(square),
        np.empty(square),
    )


@helper
def _invert(root: Array, variances: Array, lower: Array, inverse: Array) -> float:
    """Invert S, the population's covariance plus a row's errors. Return its log-determinant."""
    size, log_determinant = len(variances), 0.0
    for i in range(size):
        for j in range(i + 1):
            rest = variances[i] if i == j else 0.0
            for k in range(j + 1):
                rest += root[i * (i + 1) // 2 + k] * root[j * (j + 1) // 2 + k]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            # The diagonal holds reciprocals, ready for the triangle's inverse.
            lower[i, j] = 1.0 / np.sqrt(rest) if i == j else rest * lower[j, j]
        log_determinant -= 2.0 * vector_log(lower[i, i])
    for i in range(size):  # That inverse goes, transposed, above the diagonal.
        for j in range(i):
            rest = 0.0
            for k in range(j, i):
                rest -= lower[i, k] * lower[j, k]
            lower[j, i] = rest * lower[i, i]
    for i in range(size):
        for j in range(i + 1):
            product = 0.0
            for k in range(i, size):
                product += lower[i, k] * lower[j, k]
            inverse[i, j] = inverse[j, i] = product
    return log_determinant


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
    (n_rows, size), variances, with_y = errors.X.shape, errors.variances, errors.covariances
    for i in range(size):
        for j in range(size):
            solved.total[i, j] = 0.0
    log_determinant = 0.0
    for row in range(n_rows):
        is_new, member = row == 0, errors.is_member[row]
        for i in range(size):
            is_new = is_new or variances[row, i] != variances[row - 1, i]
        if is_new:
            log_determinant = _invert(root, variances[row], solved.lower, solved.inverse)
        shift = spread = other_shift = other_spread = distance = 0.0
        for i in range(size):
            offset = pull = other = 0.0
            for j in range(size):
                entry = solved.inverse[i, j]
                offset += entry * (errors.X[row, j] - mean[j]) * member
                pull += entry * (variances[row, j] * slopes[j] - with_y[row, j])
                other -= entry * with_y[row, j]
                solved.total[i, j] += weight[row] * member * entry
            solved.offset[row, i], solved.pull[row, i] = offset, pull
            solved.unrelated_pull[row, i] = other
            own = variances[row, i] * slopes[i] - with_y[row, i]
            shift -= own * offset
            spread += slopes[i] * (own - with_y[row, i]) - own * pull
            other_shift += with_y[row, i] * offset
            other_spread += with_y[row, i] * other
            distance += (errors.X[row, i] - mean[i]) * offset
        gains.mean[row], gains.variance[row] = shift, spread
        gains.unrelated_mean[row], gains.unrelated_variance[row] = other_shift, other_spread
        gains.log_x_density[row] = (
            -0.5 * (distance + member * log_determinant) - member * size * LOG_ROOT_TWO_PI
        )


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
    (n_rows, size), total = errors.X.shape, solved.total
    for i in range(size):
        by_slopes[i] = 0.0
        for j in range(size):
            total[i, j] *= -0.5
    for row in range(n_rows):
        weight = by.log_x_density[row]
        for i in range(size):
            offset, pull = solved.offset[row, i], solved.pull[row, i]
            other = solved.unrelated_pull[row, i]
            variance = errors.variances[row, i]
            own = variance * (slopes[i] - pull) - errors.covariances[row, i]
            by_slopes[i] += 2.0 * by.variance[row] * own - by.mean[row] * variance * offset
            mixed = by.mean[row] * pull + by.unrelated_mean[row] * other
            by_mean[i] += errors.is_member[row] * (mixed + weight * offset)
            for j in range(size):
                total[i, j] += (mixed + 0.5 * weight * offset) * solved.offset[row, j]
                total[i, j] += by.variance[row] * pull * solved.pull[row, j]
                total[i, j] += by.unrelated_variance[row] * other * solved.unrelated_pull[row, j]
    for i in range(size):
        for j in range(i + 1):
            for k in range(j, size):
                by_root[i * (i + 1) // 2 + j] += (total[i, k] + total[k, i]) * root[
                    k * (k + 1) // 2 + j
                ]
