"""The log-likelihood's derivatives by each row's moments, and by the rates and shapes."""

import numpy as np

from ..._numerics._compile import helper
from ..._numerics._normal_equations import fill_product
from ..._numerics._scalar import vector_exp
from ..._typing import Array
from ._density import (
    Baseline,
    Noise,
    Observed,
    Terms,
    fill_widths,
    row_log_density,
    row_rate,
    row_scores,
    row_total,
    weigh_terms,
)
from ._packing import LinearModel, Places
from ._workspace import Workspace
from .parts._counts import log_count
from .parts._outlier_shape import OutlierShape, outlier_shape_at

_SHAPE_STEP = 1e-6  # A limit's derivative by the shape is a difference over this step.
_NEGLIGIBLE = 1e-200  # A smaller share is exactly zero, or a fill value would still pull.


@helper
def _shares(rows: Observed, row: int, terms: Terms) -> tuple[float, float]:
    inverse = 1.0 / row_total(rows, row, terms)
    inlier, outlier = terms.inlier[row] * inverse, terms.outlier[row] * inverse
    weight = rows.weight[row]
    return (
        weight * inlier if inlier > _NEGLIGIBLE else 0.0,
        weight * outlier if outlier > _NEGLIGIBLE else 0.0,
    )


@helper
def _share(rows: Observed, row: int, terms: Terms, rate: float, log_term: float) -> float:
    """Return another term's weighted share of the row's total."""
    share = rate * vector_exp(log_term - terms.shift[row]) / row_total(rows, row, terms)
    return rows.weight[row] * share * (share > _NEGLIGIBLE)


@helper
def fill_row_slopes(model: LinearModel, rates: Noise, work: Workspace, gradient: Array) -> float:
    """Return the log-likelihood. Fill in its derivatives by the moments, rates and shape."""
    rows, moments, terms, by, places = model.rows, work.moments, work.terms, work.by, model.places
    shape = model.shape.given(work.values[places.shape : places.shape + places.n_shape])
    other = outlier_shape_at(model.is_student, rates.outlier_split, rates.outlier_middle)
    fill_widths(moments, rates, terms)
    if len(rows.log_factorials):
        _score_counts(rows, moments, terms, by)
    else:
        for row in range(len(rows.y)):  # In one loop, the density and its slopes share their work.
            z = (rows.y[row] - moments.mean[row]) * terms.narrow[row]
            value, slopes = shape.log_density(z), shape.slopes(z)
            terms.inlier[row], by.mean[row] = value, slopes[0]
            for index in range(1, len(slopes)):
                work.by_shape[index - 1, row] = slopes[index]
    weigh_terms(shape, other, rows, moments, rates, terms)
    total = near = far = 0.0
    for row in range(len(rows.y)):  # As one loop, or with branches, these would not vectorise.
        total += rows.weight[row] * row_log_density(rows, row, terms)
    for row in range(len(rows.y)):
        work.inliers[row], work.outliers[row] = _shares(rows, row, terms)
    for row in range(len(rows.y)):
        inlier, outlier = work.inliers[row], work.outliers[row]
        is_fitted, is_far = np.isnan(rows.known_rate[row]), rows.far[row]
        near += (outlier - rates.outlier_fraction * (inlier + outlier)) * (is_fitted & (not is_far))
        far += (outlier - rates.leverage_outlier_fraction * (inlier + outlier)) * (
            is_fitted & is_far
        )
    gradient[places.outlier_fraction] = near / _bernoulli_variance(rates.outlier_fraction)
    if places.leverage_outlier_fraction >= 0:
        gradient[places.leverage_outlier_fraction] = far / _bernoulli_variance(
            rates.leverage_outlier_fraction
        )
    _leave_out(rows.limits, work)
    if len(rows.log_factorials):
        _weigh_slopes(work.inliers, by)
    else:
        _chain(rows.y, moments.mean, terms.narrow, work.inliers, by.mean, by.variance)
    fill_product(work.by_shape, work.inliers, gradient[places.shape :])
    if other.gap > 0.0:
        _score_split(other, rows.y, places, work, gradient)
    else:
        for row in range(len(rows.y)):
            z = (rows.y[row] - moments.outlier_mean[row]) * terms.wide[row]
            by.outlier_mean[row] = -3.0 * z / (2.0 + z * z) if other.is_student else -z
    mean, variance = by.outlier_mean, by.outlier_variance
    _chain(rows.y, moments.outlier_mean, terms.wide, work.outliers, mean, variance)
    _by_limits(rows.limits, model, other, rates, work, gradient)
    return total


@helper
def _leave_out(limits: Array | None, work: Workspace) -> None:
    if limits is None:
        return
    for row in limits:
        work.inliers[row] = work.outliers[row] = 0.0


@helper
def _chain(
    y: Array, mean: Array, inverse_std: Array, weight: Array, by_mean: Array, by_variance: Array
) -> None:
    """Turn the slopes by the score, in ``by_mean``, into weighted ones by the moments."""
    for row in range(len(y)):
        slope, inverse = by_mean[row], inverse_std[row]
        factor, z = -weight[row] * inverse, (y[row] - mean[row]) * inverse
        by_mean[row], by_variance[row] = factor * slope, 0.5 * factor * inverse * (slope * z + 1.0)


@helper
def _score_counts(rows: Observed, moments: Baseline, terms: Terms, by: Baseline) -> None:
    """The mean's own variance is in its slope."""
    for row in range(len(rows.y)):
        value, by.mean[row], by.variance[row] = log_count(
            rows.counts, rows.y[row], moments.mean[row], terms.narrow[row]
        )
        terms.inlier[row] = value - rows.log_factorials[row]


@helper
def _weigh_slopes(weight: Array, by: Baseline) -> None:
    for row in range(len(weight)):
        by.mean[row] *= weight[row]
        by.variance[row] *= weight[row]


@helper
def _score_split(
    other: OutlierShape, y: Array, places: Places, work: Workspace, gradient: Array
) -> None:
    by_split = by_middle = 0.0
    for row in range(len(y)):
        z = (y[row] - work.moments.outlier_mean[row]) * work.terms.wide[row]
        work.by.outlier_mean[row], of_split, of_middle = other.slopes(z)
        by_split += work.outliers[row] * of_split
        by_middle += work.outliers[row] * of_middle
    gradient[places.outlier_split] = by_split
    if places.outlier_middle >= 0:
        gradient[places.outlier_middle] = by_middle


@helper
def _by_limits(
    limits: Array | None,
    model: LinearModel,
    other: OutlierShape,
    rates: Noise,
    work: Workspace,
    gradient: Array,
) -> None:
    """Replace the limits' derivatives, which have been taken as those of measurements."""
    if limits is None:
        return
    if not len(limits):
        return
    rows, moments, terms, by, places = model.rows, work.moments, work.terms, work.by, model.places
    parameters = work.values[places.shape : places.shape + places.n_shape]
    shape = model.shape.given(parameters)
    for row in limits:  # A tail's derivative is the density.
        z, outlier_z = row_scores(rows, row, moments, rates, terms)
        rate, side, wide = row_rate(rows, row, rates), rows.side[row], terms.wide[row]
        pull = side * terms.narrow[row] * _share(rows, row, terms, 1 - rate, shape.log_density(z))
        by.mean[row], by.variance[row] = pull, 0.5 * pull * z * terms.narrow[row]
        pull = side * wide * _share(rows, row, terms, rate, other.log_density(outlier_z))
        by.outlier_mean[row], by.outlier_variance[row] = pull, 0.5 * pull * outlier_z * wide
    for index in range(places.n_shape):
        for each in range(places.n_shape):
            work.moved[each] = parameters[each] + _SHAPE_STEP * (each == index)
        moved, change = model.shape.given(work.moved), 0.0
        for row in limits:
            inlier, _ = _shares(rows, row, terms)
            z, _ = row_scores(rows, row, moments, rates, terms)
            log_tail, rate = moved.log_tail(z, rows.side[row]), row_rate(rows, row, rates)
            change += _share(rows, row, terms, 1 - rate, log_tail) - inlier
        gradient[places.shape + index] += change / _SHAPE_STEP
    for index in range((places.outlier_split >= 0) + (places.outlier_middle >= 0)):
        split, middle = other.split + _SHAPE_STEP * (1 - index), other.middle + _SHAPE_STEP * index
        wider, change = outlier_shape_at(False, split, middle), 0.0
        for row in limits:
            _, outlier = _shares(rows, row, terms)
            _, z = row_scores(rows, row, moments, rates, terms)
            log_tail, rate = wider.log_tail(z, rows.side[row]), row_rate(rows, row, rates)
            change += _share(rows, row, terms, rate, log_tail) - outlier
        gradient[places.outlier_middle if index else places.outlier_split] += change / _SHAPE_STEP


@helper
def _bernoulli_variance(rate: float) -> float:
    return max(rate * (1.0 - rate), _NEGLIGIBLE)
