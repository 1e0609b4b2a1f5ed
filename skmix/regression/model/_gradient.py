"""The gradient of any model that is linear in the relation, through each row's moments."""

from typing import NamedTuple

import numpy as np

from ..._numerics._compile import allocator, helper
from ..._numerics._scalar import vector_exp
from ..._typing import Array
from ...inference._layout import transform
from ._density import (
    Baseline,
    Noise,
    Observed,
    Terms,
    fill_counts,
    fill_limits,
    fill_terms,
    new_terms,
    row_log_density,
    row_rate,
    row_scores,
    row_total,
)
from ._packing import LinearModel
from .parts._apart import compiled_log_apart
from .parts._counts import compiled_expected_count, log_count
from .parts._outlier_shape import outlier_shape_at
from .parts._x_errors import Gains, Solved, add_gains_gradient, fill_gains, new_solved

_SHAPE_STEP = 1e-6  # A limit's derivative by the shape is a difference over this step.
_NEGLIGIBLE = 1e-200  # A smaller share is exactly zero, or a fill value would still pull.


class Workspace(NamedTuple):
    values: Array  # The transformed values, at their places,
    slopes: Array  # and their derivatives.
    relative: Array
    moments: Baseline
    by: Baseline  # The log-likelihood's derivatives by the moments.
    terms: Terms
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
        gains,
        new_solved(model.errors),
        np.empty(n_columns),
        np.empty(n_columns),
        np.empty(model.places.n_shape),
        np.empty((model.places.n_shape, n)),
    )


@helper
def _fill_moments(model: LinearModel, position: Array, noise: Noise, work: Workspace) -> float:
    """Fill in the whole moments. Return the log-density of X."""
    moments, relative = work.moments, work.relative
    follows, n_rows = model.follows, len(model.pilot)
    for row in range(n_rows):
        moments.mean[row], relative[row] = model.pilot[row], -model.offset
    for index in range(len(model.design)):
        coordinate = position[index]
        for row in range(n_rows):
            moments.mean[row] += model.design[index, row] * coordinate
    for index in range(len(model.terms)):
        coef = work.values[model.places.scatter_coef + index]
        for row in range(n_rows):
            relative[row] += model.terms[index, row] * coef
    for row in range(n_rows):
        relative[row] = vector_exp(relative[row]) if len(model.terms) else 1.0
    for row in range(n_rows):
        local = model.is_local * relative[row] + (1.0 - model.is_local)
        own = noise.scatter * relative[row]
        variance, spread = model.variance[row] + own * own, noise.outlier_std * local
        moments.variance[row], moments.outlier_variance[row] = variance, variance + spread * spread
        origin = follows * moments.mean[row] + (1.0 - follows) * model.center
        moments.outlier_mean[row] = origin + noise.outlier_mean * local
    total, gains, places = 0.0, work.gains, model.places
    if len(work.line):
        for column in range(len(work.line)):
            work.line[column] = model.slopes[column, len(model.design)]
            for index in range(len(model.design)):
                work.line[column] += model.slopes[column, index] * position[index]
        mean, root = work.values[places.x_mean :], work.values[places.x_root :]
        fill_gains(model.errors, model.rows.weight, work.line, mean, root, work.solved, gains)
        for row in range(n_rows):
            moments.mean[row] += gains.mean[row]
            moments.variance[row] += gains.variance[row]
            moments.outlier_mean[row] += gains.mean[row] if follows else gains.unrelated_mean[row]
            moments.outlier_variance[row] += (
                gains.variance[row] if follows else gains.unrelated_variance[row]
            )
            total += model.rows.weight[row] * gains.log_x_density[row]
    zero, step, _ = model.rows.counts
    for row in range(len(model.rows.log_factorials)):
        moments.variance[row] += step**2 * compiled_expected_count(
            (moments.mean[row] - zero) / step
        )
    return total


@helper
def _shares(rows: Observed, row: int, terms: Terms) -> tuple[float, float]:
    inverse = 1.0 / row_total(rows, row, terms)
    inlier, outlier = terms.inlier[row] * inverse, terms.outlier[row] * inverse
    weight = rows.weight[row]
    return weight * inlier * (inlier > _NEGLIGIBLE), weight * outlier * (outlier > _NEGLIGIBLE)


@helper
def _share(rows: Observed, row: int, terms: Terms, rate: float, log_term: float) -> float:
    """Return another term's weighted share of the row's total."""
    share = rate * vector_exp(log_term - terms.shift[row]) / row_total(rows, row, terms)
    return rows.weight[row] * share * (share > _NEGLIGIBLE)


@helper
def _by_moments(model: LinearModel, rates: Noise, work: Workspace, gradient: Array) -> float:
    """Return the log-likelihood. Fill in its derivatives by the moments, rates and shape."""
    rows, moments, terms, by, places = model.rows, work.moments, work.terms, work.by, model.places
    parameters = work.values[places.shape : places.shape + places.n_shape]
    shape = model.shape.given(parameters)
    split = outlier_shape_at(model.is_student, rates.outlier_split, rates.outlier_middle)
    fill_terms(shape, split, rows, moments, rates, terms)
    fill_counts(rows, moments, rates, terms)
    fill_limits(shape, split, rows, moments, rates, terms)
    total = near = far = by_split = by_middle = 0.0
    for row in range(len(rows.y)):
        total += rows.weight[row] * row_log_density(rows, row, terms)
    for row in range(len(rows.y)):  # As one loop, or with branches, these would not vectorise.
        by.mean[row], by.outlier_mean[row] = _shares(rows, row, terms)
    for row in range(len(rows.y)):
        inlier, outlier = by.mean[row], by.outlier_mean[row]
        is_fitted, is_far = np.isnan(rows.known_rate[row]), rows.far[row]
        near += (outlier - rates.outlier_fraction * (inlier + outlier)) * (is_fitted & (not is_far))
        far += (outlier - rates.leverage_outlier_fraction * (inlier + outlier)) * (
            is_fitted & is_far
        )
    for row in range(len(rows.y)):
        inlier, narrow = by.mean[row] * (rows.side[row] == 0.0), terms.narrow[row]
        z = (rows.y[row] - moments.mean[row]) * narrow
        slopes = shape.slopes(z)
        slope = slopes[0]
        for index in range(1, len(slopes)):
            work.by_shape[index - 1, row] = inlier * slopes[index]
        by.mean[row] = -inlier * slope * narrow
        by.variance[row] = -0.5 * inlier * (slope * z + 1.0) * narrow * narrow
    for row in range(len(rows.log_factorials)):  # The mean's own variance is in its slope.
        inlier, _ = _shares(rows, row, terms)
        _, by_mean, by_excess = log_count(
            rows.counts, rows.y[row], moments.mean[row], moments.variance[row]
        )
        by.mean[row], by.variance[row] = inlier * by_mean, inlier * by_excess
    for row in range(len(rows.y)):  # ``by.outlier_variance`` holds the slope for a while.
        by.outlier_variance[row] = (moments.outlier_mean[row] - rows.y[row]) * terms.wide[row]
    for row in range(len(rows.y) if split.is_student else 0):
        by.outlier_variance[row] *= 3.0 / (2.0 + by.outlier_variance[row] ** 2)
    for row in range(len(rows.y) if split.gap > 0.0 else 0):
        outlier = by.outlier_mean[row] * (rows.side[row] == 0.0)
        by.outlier_variance[row], of_split, of_middle = split.slopes(-by.outlier_variance[row])
        by_split += outlier * of_split
        by_middle += outlier * of_middle
    for row in range(len(rows.y)):
        outlier, wide = by.outlier_mean[row] * (rows.side[row] == 0.0), terms.wide[row]
        z, slope = (rows.y[row] - moments.outlier_mean[row]) * wide, by.outlier_variance[row]
        by.outlier_mean[row] = -outlier * slope * wide
        by.outlier_variance[row] = -0.5 * outlier * (slope * z + 1.0) * wide * wide
    for row in rows.limits:  # A tail's derivative is the density.
        z, other = row_scores(rows, row, moments, rates, terms)
        rate, side = row_rate(rows, row, rates), rows.side[row]
        pull = side * terms.narrow[row] * _share(rows, row, terms, 1 - rate, shape.log_density(z))
        by.mean[row], by.variance[row] = pull, 0.5 * pull * z * terms.narrow[row]
        pull = side * terms.wide[row] * _share(rows, row, terms, rate, split.log_density(other))
        by.outlier_mean[row], by.outlier_variance[row] = pull, 0.5 * pull * other * terms.wide[row]
    for index in range(places.n_shape):
        own = 0.0
        for row in range(len(rows.y)):
            own += work.by_shape[index, row]
        for each in range(places.n_shape):
            work.moved[each] = parameters[each] + _SHAPE_STEP * (each == index)
        moved = model.shape.given(work.moved) if len(rows.limits) else shape
        for row in rows.limits:
            (inlier, _), (z, _) = (
                _shares(rows, row, terms),
                row_scores(rows, row, moments, rates, terms),
            )
            log_tail, rate = moved.log_tail(z, rows.side[row]), row_rate(rows, row, rates)
            own += (_share(rows, row, terms, 1 - rate, log_tail) - inlier) / _SHAPE_STEP
        gradient[places.shape + index] = own
    for index in range((places.outlier_split >= 0) + (places.outlier_middle >= 0)):
        own = by_middle if index else by_split
        wider = outlier_shape_at(
            False, split.split + _SHAPE_STEP * (1 - index), split.middle + _SHAPE_STEP * index
        )
        for row in rows.limits:
            (_, outlier), (_, z) = (
                _shares(rows, row, terms),
                row_scores(rows, row, moments, rates, terms),
            )
            log_tail, rate = wider.log_tail(z, rows.side[row]), row_rate(rows, row, rates)
            own += (_share(rows, row, terms, rate, log_tail) - outlier) / _SHAPE_STEP
        gradient[places.outlier_middle if index else places.outlier_split] = own
    gradient[places.outlier_fraction] = near / _bernoulli_variance(rates.outlier_fraction)
    if places.leverage_outlier_fraction >= 0:
        gradient[places.leverage_outlier_fraction] = far / _bernoulli_variance(
            rates.leverage_outlier_fraction
        )
    return total


@helper
def _bernoulli_variance(rate: float) -> float:
    return max(rate * (1.0 - rate), _NEGLIGIBLE)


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
    noise = Noise(scatter, near, mean, std, far, split, middle)
    total = _fill_moments(model, position, noise, work)
    total += _by_moments(model, Noise(0.0, near, 0.0, 0.0, far, split, middle), work, gradient)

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
    for index in range(len(model.design)):
        gradient[index] = _dot(model.design[index], by.mean)
    for index in range(len(model.terms)):
        gradient[places.scatter_coef + index] = _dot(model.terms[index], work.relative)
    if len(work.line):
        by_gains = Gains(
            by.mean, by.variance, by.outlier_mean, by.outlier_variance, model.rows.weight
        )
        root, by_x_mean = values[places.x_root :], gradient[places.x_mean :]
        by_root = gradient[places.x_root :]
        add_gains_gradient(
            model.errors, work.line, root, work.solved, by_gains, work.by_line, by_x_mean, by_root
        )
        for column in range(len(work.line)):
            for index in range(len(model.design)):
                gradient[index] += model.slopes[column, index] * work.by_line[column]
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
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total
