"""The gradient of any model that is linear in the relation.

The chain rule leads from each row's density to its moments, and from those to the parameters.
"""

import numpy as np

from ..._numerics._compile import helper
from ..._numerics._linear_algebra import add_product, fill_product
from ..._numerics._scalar import vector_exp
from ..._typing import Array
from ...inference._layout import transform
from ._density import (
    Baseline,
    NoiseValues,
    Observed,
    Terms,
    fill_widths,
    row_log_density,
    row_rate,
    row_scores,
    row_total,
    weigh_terms,
)
from ._packing import LinearModel, Places, Workspace, XWorkspace
from .parts._apart import compiled_log_apart
from .parts._counts import Counts, compiled_expected_count, log_count
from .parts._outlier_shape import OutlierShape, outlier_shape_at
from .parts._x_errors import Gains, add_gains_gradient, fill_gains

_SHAPE_STEP = 1e-6  # A limit's derivative by the shape is a difference over this step.
_NEGLIGIBLE = 1e-200  # A smaller share is exactly zero, or a fill value would still pull.


@helper
def _fill_moments(
    model: LinearModel, position: Array, noise: NoiseValues, work: Workspace
) -> float:
    """Fill in the whole moments. Return the log-density of X."""
    moments, relative = work.moments, work.relative
    follows, n_rows = model.follows, len(model.pilot)
    for row in range(n_rows):
        moments.mean[row], relative[row] = model.pilot[row], -model.offset
    add_product(position, model.design, moments.mean)
    add_product(work.values[model.places.scatter_coef :], model.terms, relative)
    for row in range(n_rows):
        relative[row] = vector_exp(relative[row]) if len(model.terms) else 1.0
    for row in range(n_rows):
        local = model.is_local * relative[row] + (1.0 - model.is_local)
        own = noise.scatter * relative[row]
        variance, spread = model.variance[row] + own * own, noise.outlier_std * local
        moments.variance[row], moments.outlier_variance[row] = variance, variance + spread * spread
        origin = follows * moments.mean[row] + (1.0 - follows) * model.center
        moments.outlier_mean[row] = origin + noise.outlier_mean * local
    total = _add_x_errors(work.x, model, position, work)
    if len(model.rows.log_factorials):
        _add_counting_noise(model.rows.counts, moments)
    return total


@helper
def _add_x_errors(
    x: XWorkspace | None, model: LinearModel, position: Array, work: Workspace
) -> float:
    """Add what errors in X do to the moments, and return the log-density of X."""
    if x is None:
        return 0.0
    if not len(x.slopes):
        return 0.0
    total, gains, moments, follows = 0.0, x.gains, work.moments, model.follows
    for column in range(len(x.slopes)):
        x.slopes[column] = model.slopes[column, len(model.design)]
        for index in range(len(model.design)):
            x.slopes[column] += model.slopes[column, index] * position[index]
    mean, root = work.values[model.places.x_mean :], work.values[model.places.x_root :]
    fill_gains(x.errors, model.rows.weight, x.slopes, mean, root, x.solved, gains)
    for row in range(len(model.pilot)):
        moments.mean[row] += gains.mean[row]
        moments.variance[row] += gains.variance[row]
        moments.outlier_mean[row] += gains.mean[row] if follows else gains.unrelated_mean[row]
        moments.outlier_variance[row] += (
            gains.variance[row] if follows else gains.unrelated_variance[row]
        )
        total += model.rows.weight[row] * gains.log_x_density[row]
    return total


@helper
def _add_counting_noise(counts: Counts, moments: Baseline) -> None:
    per_step = 1 / counts.step
    for row in range(len(moments.mean)):
        level = (moments.mean[row] - counts.zero) * per_step
        moments.variance[row] += counts.step * counts.step * compiled_expected_count(level)


@helper
def log_likelihood_gradient(
    model: LinearModel, position: Array, work: Workspace, gradient: Array
) -> float:
    """Return the log-likelihood, plus any prior that keeps outliers apart; fill the gradient."""
    places, values, by, follows = model.places, work.values, work.by, model.follows
    n_linear, n_rows = places.outlier_mean + 1, len(model.pilot)
    for index in range(len(position)):
        gradient[index] = 0.0
    for index in range(len(model.tables.priors)):
        place = n_linear + index
        values[place], work.slopes[place], _ = transform(
            model.tables.priors[index], model.tables.spans[index], position[place]
        )
    scatter = values[places.scatter] if places.scatter >= 0 else 0.0
    std = values[places.outlier_std]
    mean, near = position[places.outlier_mean] * model.mean_unit, values[places.outlier_fraction]
    far = (
        values[places.leverage_outlier_fraction] if places.leverage_outlier_fraction >= 0 else near
    )
    split = values[places.outlier_split] if places.outlier_split >= 0 else 0.0
    middle = values[places.outlier_middle] if places.outlier_middle >= 0 else 0.0
    noise = NoiseValues(scatter, near, mean, std, far, split, middle)
    total = _fill_moments(model, position, noise, work)
    total += fill_row_slopes(
        model, NoiseValues(0.0, near, 0.0, 0.0, far, split, middle), work, gradient
    )

    by_scatter = by_mean = by_std = 0.0
    for row in range(n_rows):  # ``relative`` becomes the derivative by its logarithm.
        relative = work.relative[row]
        local = model.is_local * relative + (1.0 - model.is_local)
        of_scatter = (
            2.0 * (by.variance[row] + by.outlier_variance[row]) * scatter * relative * relative
        )
        of_mean = by.outlier_mean[row] * local
        of_std = 2.0 * by.outlier_variance[row] * std * local * local
        by_scatter, by_mean, by_std = by_scatter + of_scatter, by_mean + of_mean, by_std + of_std
        work.relative[row] = of_scatter * scatter + model.is_local * (of_mean * mean + of_std * std)
    for row in range(n_rows):  # From here on, ``by`` is by what is on the line and unrelated to it.
        by.mean[row] += follows * by.outlier_mean[row]
        by.variance[row] += follows * by.outlier_variance[row]
        by.outlier_mean[row] *= 1.0 - follows
        by.outlier_variance[row] *= 1.0 - follows
    fill_product(model.design, by.mean, gradient)
    fill_product(model.terms, work.relative, gradient[places.scatter_coef :])
    _by_x_errors(work.x, model, work, gradient)
    if model.is_apart:
        variance = scatter * scatter + model.typical_variance
        prior, of_mean, of_std, of_variance, of_rate = compiled_log_apart(mean, std, variance, near)
        total, by_scatter = total + prior, by_scatter + 2.0 * scatter * of_variance
        by_mean, by_std = by_mean + of_mean, by_std + of_std
        gradient[places.outlier_fraction] += of_rate
    gradient[places.outlier_mean], gradient[places.outlier_std] = by_mean * model.mean_unit, by_std
    if places.scatter >= 0:
        gradient[places.scatter] = by_scatter
    for index in range(n_linear, len(position)):
        gradient[index] *= work.slopes[index]
    return total


@helper
def _by_x_errors(
    x: XWorkspace | None, model: LinearModel, work: Workspace, gradient: Array
) -> None:
    """Add the derivatives that reach the parameters through the errors in X."""
    if x is None:
        return
    if not len(x.slopes):
        return
    places, by = model.places, work.by
    by_gains = Gains(by.mean, by.variance, by.outlier_mean, by.outlier_variance, model.rows.weight)
    root, by_x_mean = work.values[places.x_root :], gradient[places.x_mean :]
    by_root = gradient[places.x_root :]
    add_gains_gradient(
        x.errors, x.slopes, root, x.solved, by_gains, x.by_slopes, by_x_mean, by_root
    )
    for column in range(len(x.slopes)):
        for index in range(len(model.design)):
            gradient[index] += model.slopes[column, index] * x.by_slopes[column]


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
def fill_row_slopes(
    model: LinearModel, rates: NoiseValues, work: Workspace, gradient: Array
) -> float:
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
    """Fill in the counts' log-densities, and their derivatives by the moments.

    The mean's own variance is in its slope.
    """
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
    rates: NoiseValues,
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
