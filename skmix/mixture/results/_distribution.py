"""The distribution of recorded values: its distribution function, quantiles and draws."""

import numpy as np
from scipy import special, stats

from ..._numerics._blocks import blocks
from ..._numerics._normal import NORMAL_SHAPE
from ..._numerics._quantiles import Components, mixture_quantiles
from ..._typing import Array, Generator
from ..data._limits import ABOVE, BELOW
from ..data._reading import Cells
from ._predictor import Predictor

_HALVINGS = 64  # Of the floats between the window's ends, counted in order, one is then left.
_SIGN_BIT = np.int64(-(2**63))
OUTLIER_LABEL = -1


def _is_plain(predictor: Predictor) -> bool:
    return predictor.recording.strays is None and not predictor.window.is_cut


def _pooled(predictor: Predictor) -> tuple[Array, Array, Array]:
    """Return all draws' components as one mixture, each array a column."""
    used = predictor.weights[..., 0] > 0
    return predictor.weights[used] / len(used), predictor.means[used], predictor.stds[used]


def _tails(predictor: Predictor, x: Array, sides: Array) -> Array:
    return np.minimum(np.exp(predictor.log_density(Cells(x, None, sides))), 1.0)


def cdf(predictor: Predictor, x: Array) -> Array:
    if not _is_plain(predictor):
        below, beyond = (_tails(predictor, x, np.full(len(x), side)) for side in (BELOW, ABOVE))
        return np.where(below < 0.5, below, 1 - beyond)
    weights, means, stds = _pooled(predictor)
    result = np.empty(len(x))
    for block in blocks(len(x), len(weights)):
        z = (x[block] - means) / stds
        small, above = special.ndtr(-np.abs(z)), z > 0
        below = (weights * np.where(above, 1 - small, small)).sum(axis=0)
        beyond = (weights * np.where(above, small, 1 - small)).sum(axis=0)
        result[block] = np.where(below < 0.5, below, 1 - beyond)
    return result


def ppf(predictor: Predictor, levels: Array) -> Array:
    window = predictor.recording.window
    result = np.where(levels > 0, window.high, window.low)
    inside = np.flatnonzero((levels > 0) & (levels < 1))
    weights, means, stds = _pooled(predictor)
    pooled = [(NORMAL_SHAPE, Components(weights, np.empty((len(weights), 0)), means, stds))]
    for block in blocks(len(inside), len(weights)):
        own = levels[inside[block]]
        result[inside[block]] = (
            mixture_quantiles(pooled, own) if _is_plain(predictor) else _bisect(predictor, own)
        )
    return result


def _ranks(bits: Array) -> Array:
    """Turn floats' bits into integers in the same order, or back."""
    return np.where(bits < 0, _SIGN_BIT - bits, bits)


def _bisect(predictor: Predictor, levels: Array) -> Array:
    sides, wanted = np.where(levels > 0.5, ABOVE, BELOW), np.minimum(levels, 1 - levels)
    ends = _ranks(np.array(predictor.recording.window).view(np.int64))
    low, high = np.repeat(ends[:, None], len(levels), axis=1)
    for _ in range(_HALVINGS):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        tails = _tails(predictor, _ranks(middle).view(float), sides)
        is_under = sides * (tails - wanted) > 0
        low, high = np.where(is_under, middle, low), np.where(is_under, high, middle)
    return _ranks(high).view(float)


def sample(predictor: Predictor, count: int, generator: Generator) -> tuple[Array, Array]:
    """Return values and their components."""
    weights, means, stds = (
        each.ravel() for each in (predictor.weights, predictor.means, predictor.stds)
    )
    window, strays = predictor.recording.window, predictor.recording.strays
    recorded = predictor.recorded_shares()
    if window.is_cut:
        weights = (predictor.weights[..., 0] / recorded).ravel() * window.masses(means, stds)
    chosen = generator.choice(len(weights), count, p=weights / weights.sum())
    place, labels = (means[chosen], stds[chosen]), chosen % predictor.means.shape[1]
    if window.is_cut:
        low, high = ((end - means[chosen]) / stds[chosen] for end in window)
        drawn = stats.truncnorm.ppf(generator.random(count), low, high, *place)
        values = np.clip(drawn, *window)
    else:
        values = generator.normal(*place)
    if strays:
        is_stray = generator.random(count) < np.mean(predictor.strays / recorded)
        values[is_stray] = strays.quantiles(generator.random(is_stray.sum()))
        labels[is_stray] = OUTLIER_LABEL
    return values, labels
