"""The mixture's density at each point, which every backend and prediction is built on."""

from typing import NamedTuple

import numpy as np

from ..._numerics._compile import allocator, helper
from ..._numerics._normal import log_normal
from ..._numerics._scalar import vector_exp, vector_log
from ..._typing import Array
from ..data._column import ERROR, SPREAD, VALUE, WEIGHT
from ..data._scaling import MEAN, PROPORTION, VARIANCE
from ._layout import Model

_NEGLIGIBLE = -500.0  # A smaller log share is exactly zero, or a value at 1e60 would still pull.


class Terms(NamedTuple):
    """A point's density is ``exp(top) * total``, and ``total`` is the sum of its ``parts``."""

    parts: Array  # (K, n_points)
    top: Array
    total: Array


class Sums(NamedTuple):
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
def new_terms(points: Array, n_components: int) -> Terms:
    n_points = points.shape[1]
    return Terms(np.empty((n_components, n_points)), np.empty(n_points), np.empty(n_points))


@allocator
def new_sums(n: int) -> Sums:
    return Sums(np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n))


@helper
def fill_terms(
    points: Array, has_errors: bool, components: Array, n_components: int, terms: Terms
) -> None:
    n_points, top, total = points.shape[1], terms.top, terms.total
    for i in range(n_points):
        top[i], total[i] = -1e308, 0.0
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
        for i in range(n_points):
            top[i] = own[i] if own[i] > top[i] else top[i]
    for k in range(n_components):
        own = terms.parts[k]
        for i in range(n_points):
            own[i] = vector_exp(own[i] - top[i]) if own[i] - top[i] > _NEGLIGIBLE else 0.0
            total[i] += own[i]


@helper
def point_log_density(terms: Terms, i: int) -> float:
    return terms.top[i] + vector_log(terms.total[i])


@helper
def log_likelihood(model: Model, components: Array, n_components: int, terms: Terms) -> float:
    """Return the log-likelihood under the first components, and fill ``terms``."""
    fill_terms(model.points, model.has_errors, components, n_components, terms)
    result = 0.0
    for i in range(len(terms.top)):
        result += model.points[WEIGHT, i] * point_log_density(terms, i)
    return result


@helper
def fill_sums(model: Model, components: Array, terms: Terms, sums: Sums) -> None:
    """Fill ``sums`` from ``terms``, whose totals are overwritten."""
    points, factor = model.points, terms.total
    for i in range(len(factor)):
        factor[i] = points[WEIGHT, i] / factor[i]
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
