"""The mixture's density at each point, and its mass in each range. Everything is built on them."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics._compile import allocator, helper
from ..._numerics._normal import NORMAL_SHAPE, log_normal
from ..._numerics._scalar import vector_exp, vector_log
from ..._typing import Array
from ..data._column import ERROR, SPREAD, VALUE, WEIGHT
from ..data._limits import HIGH, LOW
from ..data._scaling import MEAN, PROPORTION, VARIANCE
from ._layout import MixtureModel, outlier_fraction

_EMPTY = -1e300  # The log of no mass, kept finite so that shares stay defined.
_NARROW = 1e-3  # Over a shorter range the tails cancel, and a series is good to 1e-14.

_NEGLIGIBLE = -500.0  # A smaller log share is exactly zero, or a value at 1e60 would still pull.
# The log of a window's share of the population, 20 sd out. Beyond, rounding could pass for a fit.
_LEAST_RECORDED = -200.0


@helper
def scores(ranges: Array, j: int, mean: float, std: float) -> tuple[float, float, float]:
    """Return a range's ends and width in standard deviations."""
    low, high = ranges[LOW, j], ranges[HIGH, j]
    return (low - mean) / std, (high - mean) / std, (high - low) / std


@helper
def log_mass(low: float, high: float, width: float) -> float:
    """Return the log of the standard normal's mass between two scores.

    The ``width`` comes apart, as the ends' difference may have lost it.
    """
    middle = 0.5 * (low + high)
    if width * (1.0 + abs(middle)) < _NARROW:
        bend = width * width * (middle * middle - 1.0) / 24.0
        return max(NORMAL_SHAPE.log_density(middle) + np.log(width) + bend, _EMPTY)
    if low > -high:  # Mirrored, so that a small mass is never the difference of two near 1.
        low, high = -high, -low
    result = NORMAL_SHAPE.log_tail(high, -1.0)
    if low > -math.inf:
        result += np.log(-np.expm1(NORMAL_SHAPE.log_tail(low, -1.0) - result))
    return result if result > _EMPTY else _EMPTY


@helper
def range_moments(
    low: float, high: float, width: float, own_log_mass: float
) -> tuple[float, float]:
    """Return the mean and the mean square of the scores in the range."""
    middle, variance = 0.5 * (low + high), width * width / 12.0
    if width * (1.0 + abs(middle)) < _NARROW:
        return middle * (1.0 - variance), middle * middle * (1.0 - 2.0 * variance) + variance
    mean, square = 0.0, 1.0
    for end, sign in ((low, 1.0), (high, -1.0)):
        if math.isfinite(end):
            height = sign * vector_exp(NORMAL_SHAPE.log_density(end) - own_log_mass)
            mean += height
            square += end * height
    return mean, square


class PointTerms(NamedTuple):
    """A point's density is ``exp(top) * total``, and ``total`` is the sum of its ``parts``.

    With outliers, it holds their part too. Ranges follow the points, with their probabilities.
    """

    parts: Array  # (K, n_points + n_ranges)
    top: Array
    total: Array


class ComponentSums(NamedTuple):
    """Sums over each component's share of the rows.

    With d = x - mean, and s the true variance's part of the row's variance (1 without errors),
    they are of 1, s, s d, s², s² d and s² d².
    """

    rows: Array
    shrunk: Array
    shrunk_offset: Array
    squared: Array
    squared_offset: Array
    squared_square: Array


@allocator
def new_terms(points: Array, ranges: Array, n_components: int) -> PointTerms:
    length = points.shape[1] + ranges.shape[1]
    return PointTerms(np.empty((n_components, length)), np.empty(length), np.empty(length))


@allocator
def new_sums(n: int) -> ComponentSums:
    return ComponentSums(
        np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    )


@helper
def _part(log_share: float) -> float:
    return vector_exp(log_share) if log_share > _NEGLIGIBLE else 0.0


@helper
def fill_terms(
    points: Array,
    ranges: Array,
    outlier_logs: Array,
    log_outliers: float,
    has_errors: bool,
    components: Array,
    n_components: int,
    terms: PointTerms,
) -> None:
    n_points, top, total = points.shape[1], terms.top, terms.total
    for i in range(len(top)):
        top[i], total[i] = -1e308, 0.0
    for i in range(len(outlier_logs)):
        top[i] = log_outliers + outlier_logs[i]
    for k in range(n_components):
        mean, variance, own = components[MEAN, k], components[VARIANCE, k], terms.parts[k]
        log_weight = np.log(components[PROPORTION, k])
        if has_errors:
            for i in range(n_points):
                offset = points[VALUE, i] - mean
                own[i] = log_weight + log_normal(offset * offset, variance + points[ERROR, i])
        else:  # One variance saves a logarithm and a division a point.
            height, half_precision = log_weight + log_normal(0.0, variance), 0.5 / variance
            for i in range(n_points):
                offset = points[VALUE, i] - mean
                own[i] = height - half_precision * (offset * offset + points[SPREAD, i])
        if ranges.shape[1]:
            _fill_log_masses(ranges, log_weight, mean, variance, own[n_points:])
        for i in range(len(top)):
            top[i] = own[i] if own[i] > top[i] else top[i]
    for i in range(len(outlier_logs)):
        total[i] = _part(log_outliers + outlier_logs[i] - top[i])
    for k in range(n_components):
        own = terms.parts[k]
        for i in range(len(top)):
            own[i] = _part(own[i] - top[i])
            total[i] += own[i]


@helper
def _fill_log_masses(
    ranges: Array, log_weight: float, mean: float, variance: float, result: Array
) -> None:
    for j in range(ranges.shape[1]):
        low, high, width = scores(ranges, j, mean, np.sqrt(variance + ranges[ERROR, j]))
        result[j] = log_weight + log_mass(low, high, width)


@helper
def point_log_density(terms: PointTerms, i: int) -> float:
    return terms.top[i] + vector_log(terms.total[i])


@helper
def log_likelihood(
    model: MixtureModel, components: Array, n_components: int, terms: PointTerms
) -> float:
    """Return the log-likelihood under the first components, and fill ``terms``."""
    points, ranges, result = model.points, model.ranges, 0.0
    log_outliers = vector_log(outlier_fraction(model, components, n_components) + 1e-300)
    fill_terms(
        points,
        ranges,
        model.outlier_logs,
        log_outliers,
        model.has_errors,
        components,
        n_components,
        terms,
    )
    for i in range(points.shape[1]):
        result += points[WEIGHT, i] * point_log_density(terms, i)
    for j in range(ranges.shape[1]):
        own = point_log_density(terms, points.shape[1] + j)
        if ranges[WEIGHT, j] < 0.0 and not own > _LEAST_RECORDED:
            return -math.inf
        result += ranges[WEIGHT, j] * own
    return result


@helper
def fill_sums(
    model: MixtureModel, components: Array, terms: PointTerms, unseen: bool, sums: ComponentSums
) -> float:
    """Fill ``sums`` from ``terms``, whose totals are overwritten. Return the outliers' rows.

    A window's sums count against the others, as the gradient needs. With ``unseen``, those of the
    whole population are added, which leaves the rows that were cut away, as EM needs.
    """
    points, factor, n_rows = model.points, terms.total[: model.points.shape[1]], 0.0
    for i in range(len(factor)):
        factor[i] = points[WEIGHT, i] / factor[i]
        n_rows += points[WEIGHT, i]
    for k in range(components.shape[1]):
        mean, variance, own = components[MEAN, k], components[VARIANCE, k], terms.parts[k]
        count = shrunk = shrunk_offset = squared = squared_offset = squared_square = 0.0
        if model.has_errors:
            for i in range(len(factor)):
                share, offset = own[i] * factor[i], points[VALUE, i] - mean
                part = variance / (variance + points[ERROR, i])
                count += share
                shrunk += share * part
                shrunk_offset += share * part * offset
                squared += share * part * part
                squared_offset += share * part * part * offset
                squared_square += share * part * part * offset * offset
        else:
            for i in range(len(factor)):
                share, offset = own[i] * factor[i], points[VALUE, i] - mean
                count += share
                shrunk_offset += share * offset
                squared_square += share * (offset * offset + points[SPREAD, i])
            shrunk, squared, squared_offset = count, count, shrunk_offset
        sums.rows[k], sums.shrunk[k], sums.shrunk_offset[k] = count, shrunk, shrunk_offset
        sums.squared[k], sums.squared_offset[k] = squared, squared_offset
        sums.squared_square[k] = squared_square
    for j in range(model.ranges.shape[1]):
        n_rows += _add_range(model, j, components, terms, unseen, sums)
    for k in range(components.shape[1]):
        n_rows -= sums.rows[k]
    return n_rows


@helper
def _add_range(
    model: MixtureModel,
    j: int,
    components: Array,
    terms: PointTerms,
    unseen: bool,
    sums: ComponentSums,
) -> float:
    """Add one range's expected sums, and return its rows."""
    ranges, i = model.ranges, model.points.shape[1] + j
    weight, population = ranges[WEIGHT, j], 0.0
    if unseen and weight < 0.0:
        population = -weight * vector_exp(-point_log_density(terms, i))
    for k in range(components.shape[1]):
        proportion, mean = components[PROPORTION, k], components[MEAN, k]
        variance = components[VARIANCE, k] + ranges[ERROR, j]
        count, offset = population * proportion, 0.0
        square = count * variance
        if terms.parts[k, i] > 0.0:
            share, std = weight * terms.parts[k, i] / terms.total[i], np.sqrt(variance)
            low, high, width = scores(ranges, j, mean, std)
            own_log_mass = terms.top[i] + np.log(terms.parts[k, i] / proportion)
            first, second = range_moments(low, high, width, own_log_mass)
            count += share
            offset = share * std * first
            square += share * variance * second
        part = components[VARIANCE, k] / variance
        sums.rows[k] += count
        sums.shrunk[k] += part * count
        sums.shrunk_offset[k] += part * offset
        sums.squared[k] += part * part * count
        sums.squared_offset[k] += part * part * offset
        sums.squared_square[k] += part * part * square
    return weight + population
