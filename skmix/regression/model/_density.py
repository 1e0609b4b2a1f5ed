"""A row's density, put together from its parts. Everything is standardised.

    (1 - rate) shape((y - mean) / std) / std + rate (the same for an outlier) + floor

For a limit, each density becomes the probability of lying beyond y.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._numerics._compile import allocator, helper, kernel
from ..._numerics._normal import LOG_ROOT_TWO_PI, Shape
from ..._numerics._scalar import vector_exp, vector_log
from ..._typing import Array
from .parts._counts import Counts, log_count
from .parts._outlier_shape import OutlierShape, outlier_shape_at

_IMPOSSIBLE = -1e300  # The log-density of a component whose rate is 0.


class Observed(NamedTuple):
    """Rows as kernels take them. The arrays up to ``side`` have one value a row."""

    y: Array
    weight: Array
    floor: Array  # The density of gross errors.
    known_rate: Array  # NaN where a fitted rate applies.
    far: Array
    side: Array  # Of a limit, -1 or 1.
    limits: Array | None  # Their indices. With None, their code is not compiled.
    counts: Counts
    log_factorials: Array  # Empty unless y is a count.


class Baseline(NamedTuple):
    """Each row's moments from the relation and its measurement errors, before any fitted noise.

    For many points each has shape (n_points, n_rows). An axis of length 1 holds for all.
    """

    mean: Array
    variance: Array
    outlier_mean: Array
    outlier_variance: Array


class NoiseValues(NamedTuple):
    """The blocks of values that the density reads: numbers, or for many points arrays of them."""

    scatter: Any
    outlier_fraction: Any
    outlier_mean: Any
    outlier_std: Any
    leverage_outlier_fraction: Any
    outlier_split: Any
    outlier_middle: Any


class Terms(NamedTuple):
    """A row's density is ``exp(shift) * (inlier + outlier + floor)``."""

    inlier: Array
    outlier: Array
    shift: Array
    narrow: Array  # The inverse of the inliers' standard deviation,
    wide: Array  # and of the outliers'.


class Shares(NamedTuple):
    """Each row's probability of being an ordinary outlier, and a gross error."""

    outlier: Array
    gross: Array

    def either(self) -> Array:
        return np.minimum(self.outlier + self.gross, 1.0)


class Sums(NamedTuple):
    """Each row's weighted sums over points."""

    outlier_share: Array
    outlier_share_square: Array
    gross_share: Array
    inlier: Array  # That term of the density,
    inlier_square: Array
    outlier: Array  # and this.
    outlier_square: Array
    z: Array  # The standardised residual, as an inlier.
    z_square: Array


@allocator
def new_terms(n: int) -> Terms:
    return Terms(np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n))


@helper
def row_rate(rows: Observed, row: int, noise: NoiseValues) -> float:
    fitted = noise.leverage_outlier_fraction if rows.far[row] else noise.outlier_fraction
    return fitted if np.isnan(rows.known_rate[row]) else rows.known_rate[row]


@helper
def _fill_inverse_stds(variance: Array, extra: float, result: Array) -> None:
    if len(variance) == 1:  # Equal errors save a root and a division a row.
        inverse = 1.0 / np.sqrt(variance[0] + extra)
        for row in range(len(result)):
            result[row] = inverse
    else:
        for row in range(len(result)):
            result[row] = 1.0 / np.sqrt(variance[row] + extra)


@helper
def _weigh(
    log_inlier: float, log_outlier: float, rate: float, floor: float
) -> tuple[float, float, float]:
    log_inlier = log_inlier if rate < 1.0 else _IMPOSSIBLE
    log_outlier = log_outlier if rate > 0.0 else _IMPOSSIBLE
    # With a floor the sum cannot underflow; without one, factor out the larger term.
    shift = 0.0 if floor > 0.0 else (log_inlier if log_inlier > log_outlier else log_outlier)
    inlier, outlier = vector_exp(log_inlier - shift), vector_exp(log_outlier - shift)
    return (1.0 - rate) * inlier, rate * outlier, shift


@helper
def fill_terms(
    shape: Shape,
    other: OutlierShape,
    rows: Observed,
    baseline: Baseline,
    noise: NoiseValues,
    terms: Terms,
) -> None:
    """Evaluate every row at one point. ``other`` is the outliers' shape."""
    fill_widths(baseline, noise, terms)
    if len(rows.log_factorials):
        _fill_counts(rows, baseline, terms)
    else:
        for row in range(len(rows.y)):
            z, _ = row_scores(rows, row, baseline, noise, terms)
            terms.inlier[row] = shape.log_density(z)
    weigh_terms(shape, other, rows, baseline, noise, terms)


@helper
def fill_widths(baseline: Baseline, noise: NoiseValues, terms: Terms) -> None:
    own_variance = noise.scatter * noise.scatter
    outlier_variance = own_variance + noise.outlier_std * noise.outlier_std
    _fill_inverse_stds(baseline.variance, own_variance, terms.narrow)
    _fill_inverse_stds(baseline.outlier_variance, outlier_variance, terms.wide)


@helper
def _fill_counts(rows: Observed, baseline: Baseline, terms: Terms) -> None:
    for row in range(len(rows.y)):
        value, _, _ = log_count(rows.counts, rows.y[row], baseline.mean[row], terms.narrow[row])
        terms.inlier[row] = value - rows.log_factorials[row]


@helper
def weigh_terms(
    shape: Shape,
    other: OutlierShape,
    rows: Observed,
    baseline: Baseline,
    noise: NoiseValues,
    terms: Terms,
) -> None:
    """Complete the terms, while ``terms.inlier`` holds the log-density of each inlier's score."""
    if other.is_student:
        _weigh_student(rows, baseline, noise, terms)
    else:
        _weigh_normals(other, rows, baseline, noise, terms)
    _fill_limits(rows.limits, shape, other, rows, baseline, noise, terms)


@helper
def _weigh_student(rows: Observed, baseline: Baseline, noise: NoiseValues, terms: Terms) -> None:
    """Complete the terms for Student-t outliers.

    Its density needs no exponential, and cannot underflow.

    Loops are kept short, so that the processor overlaps their turns.
    """
    for row in range(len(rows.y)):
        _, z = row_scores(rows, row, baseline, noise, terms)
        terms.outlier[row] = terms.wide[row] / ((2.0 + z * z) * np.sqrt(2.0 + z * z))
    for row in range(len(rows.y)):
        rate, log_inlier = row_rate(rows, row, noise), terms.inlier[row]
        shift = 0.0 if rate + rows.floor[row] > 0.0 else log_inlier
        terms.inlier[row] = (1.0 - rate) * terms.narrow[row] * vector_exp(log_inlier - shift)
        terms.outlier[row], terms.shift[row] = rate * terms.outlier[row], shift


@helper
def _weigh_normals(
    other: OutlierShape, rows: Observed, baseline: Baseline, noise: NoiseValues, terms: Terms
) -> None:
    if other.gap > 0.0:
        _fill_split(other, rows, baseline, noise, terms)
    else:
        for row in range(len(rows.y)):
            _, z = row_scores(rows, row, baseline, noise, terms)
            terms.outlier[row] = -0.5 * z * z - LOG_ROOT_TWO_PI
    for row in range(len(rows.y)):
        inlier, outlier, terms.shift[row] = _weigh(
            terms.inlier[row], terms.outlier[row], row_rate(rows, row, noise), rows.floor[row]
        )
        terms.inlier[row] = terms.narrow[row] * inlier
        terms.outlier[row] = terms.wide[row] * outlier


@helper
def _fill_split(
    other: OutlierShape, rows: Observed, baseline: Baseline, noise: NoiseValues, terms: Terms
) -> None:
    for row in range(len(rows.y)):
        _, z = row_scores(rows, row, baseline, noise, terms)
        terms.outlier[row] = other.log_density(z)


@helper
def _fill_limits(
    limits: Array | None,
    shape: Shape,
    other: OutlierShape,
    rows: Observed,
    baseline: Baseline,
    noise: NoiseValues,
    terms: Terms,
) -> None:
    """Replace the terms of the limits, which have been evaluated as measurements."""
    if limits is None:
        return
    for row in limits:
        z, outlier_z = row_scores(rows, row, baseline, noise, terms)
        rate, side = row_rate(rows, row, noise), rows.side[row]
        inlier, outlier, shift = _weigh(
            shape.log_tail(z, side), other.log_tail(outlier_z, side), rate, rows.floor[row]
        )
        terms.inlier[row], terms.outlier[row], terms.shift[row] = inlier, outlier, shift


@helper
def row_scores(
    rows: Observed, row: int, baseline: Baseline, noise: NoiseValues, terms: Terms
) -> tuple[float, float]:
    """Return a row's standardised residuals, as an inlier and as an outlier."""
    other = rows.y[row] - baseline.outlier_mean[row] - noise.outlier_mean
    return (rows.y[row] - baseline.mean[row]) * terms.narrow[row], other * terms.wide[row]


@helper
def row_total(rows: Observed, row: int, terms: Terms) -> float:
    return terms.inlier[row] + terms.outlier[row] + rows.floor[row]


@helper
def row_log_density(rows: Observed, row: int, terms: Terms) -> float:
    return terms.shift[row] + vector_log(row_total(rows, row, terms))


@helper
def _add_to_sums(rows: Observed, mean: Array, weight: float, terms: Terms, sums: Sums) -> None:
    """Add one point's terms to each row's sums.

    The ``terms`` are spent. In one loop, so many arrays would not vectorise.
    """
    for row in range(len(sums.z)):
        inverse = 1.0 / row_total(rows, row, terms)
        share = terms.outlier[row] * inverse
        sums.outlier_share[row] += weight * share
        sums.gross_share[row] += weight * rows.floor[row] * inverse
        terms.wide[row] = share
    for row in range(len(sums.z)):
        sums.outlier_share_square[row] += weight * terms.wide[row] * terms.wide[row]
    for row in range(len(sums.z)):
        factor = vector_exp(terms.shift[row])
        terms.inlier[row] *= factor
        terms.outlier[row] *= factor
        terms.shift[row] = (rows.y[row] - mean[row]) * terms.narrow[row]
    for values, first, second in (
        (terms.inlier, sums.inlier, sums.inlier_square),
        (terms.outlier, sums.outlier, sums.outlier_square),
        (terms.shift, sums.z, sums.z_square),
    ):
        for row in range(len(first)):
            first[row] += weight * values[row]
            second[row] += weight * values[row] * values[row]


@helper
def _fill_point(
    shape: Shape,
    is_student: bool,
    rows: Observed,
    baseline: Baseline,
    noise: NoiseValues,
    point: int,
    terms: Terms,
) -> None:
    own_baseline = Baseline(
        baseline.mean[point],
        baseline.variance[min(point, len(baseline.variance) - 1)],
        baseline.outlier_mean[min(point, len(baseline.outlier_mean) - 1)],
        baseline.outlier_variance[min(point, len(baseline.outlier_variance) - 1)],
    )
    own = NoiseValues(
        noise.scatter[point],
        noise.outlier_fraction[point],
        noise.outlier_mean[point],
        noise.outlier_std[point],
        noise.leverage_outlier_fraction[point],
        noise.outlier_split[point],
        noise.outlier_middle[point],
    )
    other = outlier_shape_at(is_student, own.outlier_split, own.outlier_middle)
    fill_terms(shape, other, rows, own_baseline, own, terms)


@kernel
def evaluate_rows(
    shape: Shape,
    shapes: Array,
    is_student: bool,
    rows: Observed,
    baseline: Baseline,
    noise: NoiseValues,
    log_densities: Array,
    weights: Array,
    sums: Sums,
) -> None:
    """Fill ``log_densities``, of shape (n_points, n_rows), and add to ``sums``, unless empty."""
    terms = new_terms(len(rows.y))
    for point in range(len(shapes)):
        _fill_point(shape.given(shapes[point]), is_student, rows, baseline, noise, point, terms)
        for row in range(log_densities.shape[1]):
            log_densities[point, row] = row_log_density(rows, row, terms)
        if len(weights):
            _add_to_sums(rows, baseline.mean[point], weights[point], terms, sums)
