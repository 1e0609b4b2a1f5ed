"""Starting values: the user's, quantiles, a greedy build-up, random ones, and a smaller fit's."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._numerics._compile import helper, kernel
from ..._numerics._normal import log_normal
from ..._typing import Array, Generator
from ..data._column import SPREAD, VALUE, WEIGHT
from ..data._preparation import ColumnData
from ..data._scaling import MEAN, PROPORTION, VARIANCE
from ..model._density import log_likelihood, new_terms, point_log_density
from ..model._layout import MixtureModel
from ..model._objective import Objective
from ..model._outliers import bulk_span

# How a start's centers are chosen. After the first, the last three take turns.
_QUANTILES, _DISTANT, _RANDOM, _OVERLAPPING = range(4)
_OVERLAP = 2.0  # The variance that makes one component span all the others.
_LEAST_EXCESS = 0.2  # An added component takes at least this share of its run's rows.
_MOST_ADDED = 0.9  # It takes at most this share of all rows.
_RUN_OVERLAP = 4  # Runs of one length start every quarter of it, and lengths grow by half.
_EVEN_RUN = 0.18  # An evenly filled run has a log-ratio of minus this.
_TIE_BREAK = 1e-4  # Ranks the runs by their log-ratio if none is a real excess.
_LIMIT_VARIANCE = 0.1  # Censored values lie somewhat beyond their limit, and are no spike.
_FIRST_OUTLIERS = 0.02  # Few enough to leave a poorly placed component its group.

_MOST_SPLIT = 6  # The heaviest components; each costs a restart for every way to split it.
# The new part's share of the weight, its offset in widths, and its share of the variance: two
# halves side by side, a core inside the rest, and a shoulder on either side.
_WAYS = ((0.5, 0.7, 0.5), (0.3, 0.0, 0.15), (0.15, -1.0, 0.15), (0.15, 1.0, 0.15))


def make_starts(
    data: ColumnData,
    objective: Objective,
    given: Array,
    count: int,
    settle: Callable[..., Any],
    generator: Generator,
) -> Array:
    """Return (count, 3, K). The first start has the ``given`` values, where they are not NaN."""
    model, n_components = objective.model, given.shape[1]
    has_given = not np.isnan(given).all()
    count = min(count, 1 + has_given) if n_components == 1 else count
    kinds = _DISTANT + np.arange(count) % len((_DISTANT, _RANDOM, _OVERLAPPING))
    kinds[: 1 + has_given] = _QUANTILES
    starts = np.empty((count, 3, n_components))
    centers = np.tile(model.fixed[MEAN], (count, 1))
    centers[0] = np.where(np.isnan(centers[0]), given[MEAN], centers[0])
    seeds = _seed_points(data, model)
    _fill_starts(seeds, kinds, centers, generator.random((count, n_components)), starts)
    starts[0] = np.where(np.isnan(given), starts[0], given)
    if count > 1 + has_given:
        starts[1 + has_given] = _build_up(objective, starts[int(has_given)], settle)
    if model.groups.any() and np.isnan(model.fixed[MEAN]).all():
        # Which component takes which group of values matters, so try other assignments.
        for index in range(2 + has_given, count):
            is_first = index == 2 + has_given
            order = (
                np.arange(n_components)[::-1] if is_first else generator.permutation(n_components)
            )
            starts[index] = starts[int(has_given) if is_first else index][:, order]
    return constrain(model, starts)


def _seed_points(data: ColumnData, model: MixtureModel) -> Array:
    """Return the points (4, n) that place a start: with any limits, and without outliers."""
    points = model.points
    if data.limits:
        limits = np.hstack([each.search_points() for each in data.limits])
        limits[SPREAD] += _LIMIT_VARIANCE
        points = np.hstack([points, limits])
        points = points.take(points[VALUE].argsort(kind="stable"), axis=1)
    if model.has_outliers:
        low, high = bulk_span(data)
        is_inside = (points[VALUE] >= low) & (points[VALUE] <= high)
        points = points.compress(is_inside, axis=1) if is_inside.any() else points
    return points


def constrain(model: MixtureModel, starts: Array) -> Array:
    """Impose the fixed values, the floor and a shared variance on (..., 3, K)."""
    fixed = model.fixed[:, : starts.shape[-1]]
    free = np.isnan(fixed)
    starts = np.where(free, starts, 0.0)
    weights, variances = starts[..., PROPORTION, :], starts[..., VARIANCE, :]
    weights *= model.free_weight / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)
    if model.shared_variance:
        variances[:] = variances.mean(axis=-1, keepdims=True)
    np.maximum(variances, 2 * model.floor, out=variances)
    starts = np.ascontiguousarray(np.where(free, starts, fixed))
    starts[..., PROPORTION, :] *= 1 - _FIRST_OUTLIERS * model.has_outliers
    return starts


def _build_up(objective: Objective, template: Array, settle: Callable[..., Any]) -> Array:
    """Return a start of shape (3, K), adding each component where values most exceed the fit.

    This finds far, small and narrow groups, which random starts miss. ``settle`` improves the
    fit so far by a few steps.
    """
    model = objective.model
    components = np.ascontiguousarray(template[:, :1])
    for _ in range(template.shape[1] - 1):
        settled = settle(objective, constrain(model, components))
        components = with_one_more(model, settled.components)
    return components


def with_one_more(model: MixtureModel, components: Array) -> Array:
    """Return (3, K + 1): a component is added where the values most exceed the fit."""
    added, others = np.empty((3, 1)), components.copy()
    _find_excess(model, others, added)
    others[PROPORTION] *= 1 - added[PROPORTION]
    return np.hstack([others, added])


@helper
def _pick(points: Array, chances: Array, level: float) -> float:
    """Return the value at which the running sum of ``chances`` passes ``level`` of their total."""
    total = 0.0
    for chance in chances:
        total += chance
    remaining = level * total
    for index in range(len(chances)):
        remaining -= chances[index]
        if remaining < 0.0:
            return points[VALUE, index]
    return points[VALUE, len(chances) - 1]


@kernel
def _fill_starts(
    points: Array, kinds: Array, centers: Array, uniforms: Array, starts: Array
) -> None:
    """Choose the centers that are NaN, and describe the values nearest to each center."""
    n_components = starts.shape[2]
    n_points = points.shape[1]
    distances, chances = np.empty(n_points), np.empty(n_points)
    nearest = np.empty(n_points, np.int64)
    for start in range(len(starts)):
        kind, own, n_placed = kinds[start], starts[start], 0
        for i in range(n_points):
            distances[i] = math.inf
        for step in range(2 * n_components):  # The given centers first.
            k = step % n_components
            if math.isnan(centers[start, k]) != (step >= n_components):
                continue
            center = centers[start, k]
            if math.isnan(center):
                for i in range(n_points):
                    chances[i] = points[WEIGHT, i]
                    if n_placed and kind != _QUANTILES:
                        chances[i] *= distances[i] if kind == _DISTANT else distances[i] > 0.0
                level = (k + 0.5) / n_components if kind == _QUANTILES else uniforms[start, k]
                center = _pick(points, chances, level)
            n_placed += 1
            own[PROPORTION, k], own[MEAN, k], own[VARIANCE, k] = 0.0, center, 0.0
            for i in range(n_points):
                distance = (points[VALUE, i] - center) * (points[VALUE, i] - center)
                if distance < distances[i]:
                    distances[i], nearest[i] = distance, k
        total, pooled = 0.0, 0.0
        for i in range(n_points):
            squares = points[WEIGHT, i] * (distances[i] + points[SPREAD, i])
            own[PROPORTION, nearest[i]] += points[WEIGHT, i]
            own[VARIANCE, nearest[i]] += squares
            total += points[WEIGHT, i]
            pooled += squares
        # Standardised values have a robust variance of 1, whatever a far one adds.
        pooled, padding = min(pooled / total, 1.0), total / n_points
        for k in range(n_components):
            count = own[PROPORTION, k] + padding
            own[PROPORTION, k] = count / (total + n_components * padding)
            own[VARIANCE, k] = (own[VARIANCE, k] + padding * pooled) / count
            if kind == _OVERLAPPING and k == 0:
                own[VARIANCE, k] += _OVERLAP


@kernel
def _find_excess(model: MixtureModel, components: Array, added: Array) -> None:
    """Describe the run of points that a Poisson test finds furthest above the fitted density."""
    points, n_components = model.points, components.shape[1]
    n_points, terms = points.shape[1], new_terms(points, model.ranges, n_components)
    log_likelihood(model, components, n_components, terms)
    log_densities, total, narrowest, best = np.empty(n_points), 0.0, 1.0, -1.0
    for i in range(n_points):
        log_densities[i] = point_log_density(terms, i)
        total += points[WEIGHT, i]
    for k in range(n_components):
        narrowest = min(narrowest, components[VARIANCE, k])
    length = 1
    while length <= n_points:
        for start in range(0, n_points - length + 1, max(length // _RUN_OVERLAP, 1)):
            count = first = second = fitted = 0.0
            for i in range(start, start + length):
                offset = points[VALUE, i] - points[VALUE, start]
                count += points[WEIGHT, i]
                first += points[WEIGHT, i] * offset
                second += points[WEIGHT, i] * (offset * offset + points[SPREAD, i])
                fitted += points[WEIGHT, i] * log_densities[i]
            variance = max(second / count - (first / count) * (first / count), 0.0)
            variance += model.floor + narrowest / max(count, 1.0) ** 4.0
            # A normal fitted to the run, against the fit so far.
            log_ratio = np.log(count / total) + log_normal(variance, variance) - fitted / count
            excess = 1.0 - np.exp(-max(log_ratio, 0.0))
            score = count * (
                max(log_ratio, 0.0) - excess + _TIE_BREAK * max(log_ratio + _EVEN_RUN, 0.0)
            )
            if score > best:
                best = score
                added[PROPORTION, 0] = min(max(excess, _LEAST_EXCESS) * count / total, _MOST_ADDED)
                added[MEAN, 0], added[VARIANCE, 0] = points[VALUE, start] + first / count, variance
        length += max(length // 2, 1)


def split_starts(smaller: Array) -> Array:
    """Return (n_starts, 3, K) from (3, K - 1). Every split keeps the mean and the variance."""
    heaviest = np.argsort(-smaller[PROPORTION])[:_MOST_SPLIT]
    return np.array([_split(smaller, k, *way) for k in heaviest for way in _WAYS])


def _split(smaller: Array, k: int, share: float, offset: float, narrowing: float) -> Array:
    """Return (3, K + 1), with component k in two parts that keep its mean and variance."""
    components, parts = np.column_stack([smaller, smaller[:, k]]), [k, -1]
    other_offset = -offset * share / (1 - share)
    rest = (1 - share * (narrowing + offset**2)) / (1 - share) - other_offset**2
    components[PROPORTION, parts] *= 1 - share, share
    components[MEAN, parts] += np.sqrt(smaller[VARIANCE, k]) * np.array([other_offset, offset])
    components[VARIANCE, parts] *= rest, narrowing
    return components
