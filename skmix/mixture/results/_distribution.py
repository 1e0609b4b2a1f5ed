"""The distribution of recorded values: its distribution function, quantiles and draws."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

from ..._numerics._blocks import blocks
from ..._numerics._normal import NORMAL_SHAPE
from ..._numerics._quantiles import Components, mixture_quantiles, mixture_tails
from ..._typing import Array, Generator
from ..data._column import Cells
from ..data._limits import ABOVE, BELOW
from ._predictor import MOST_TERMS, MixtureDensity

_HALVINGS = 64  # A float has 64 bits, so this many halvings of a range of floats leave one.
_TEMPORARIES = 4  # A draw counts as this many numbers in a block, since scipy makes many copies.
_SIGN_BIT = np.int64(-(2**63))
OUTLIER_LABEL = -1


def _is_plain(predictor: MixtureDensity) -> bool:
    return predictor.recording.outliers is None and not predictor.window.is_cut


def _pooled(predictor: MixtureDensity) -> Components:
    """Return all draws' components as one mixture."""
    used = predictor.weights[..., 0] > 0
    weights, shapes = predictor.weights[used] / len(used), np.empty((used.sum(), 0))
    return Components(weights, shapes, predictor.means[used], predictor.stds[used])


def _by_level(length: int, pooled: Components) -> Iterator[slice]:
    return blocks(length, min(len(pooled.weights), MOST_TERMS))


def tails(predictor: MixtureDensity, x: Array, sides: Array) -> Array:
    """Return the probability of lying on these sides of x."""
    if not _is_plain(predictor):  # Over its own draws, where a subclass would take fewer.
        return np.minimum(np.exp(MixtureDensity.log_density(predictor, Cells(x, None, sides))), 1.0)
    pooled, result = _pooled(predictor), np.empty(len(x))
    for block in _by_level(len(x), pooled):
        result[block] = mixture_tails(NORMAL_SHAPE, pooled, x[block], sides[block])
    return np.minimum(result, 1.0)


def cdf(predictor: MixtureDensity, x: Array) -> Array:
    """Return the probability of a recorded value below each x, in shape (n,)."""
    result = tails(predictor, x, np.full(len(x), BELOW))
    upper = np.flatnonzero(result >= 0.5)  # From the other end, so that it reaches 1 exactly.
    if len(upper):
        result[upper] = 1 - tails(predictor, x[upper], np.full(len(upper), ABOVE))
    return result


def ppf(predictor: MixtureDensity, levels: Array) -> Array:
    """Return the recorded values' quantiles, in shape (n_levels,)."""
    window = predictor.recording.window
    result = np.where(levels > 0, window.high, window.low)
    inside = np.flatnonzero((levels > 0) & (levels < 1))
    pooled = _pooled(predictor)
    for block in _by_level(len(inside), pooled):
        own = levels[inside[block]]
        result[inside[block]] = (
            mixture_quantiles([(NORMAL_SHAPE, pooled)], own)
            if _is_plain(predictor)
            else _search_quantiles(predictor, own)
        )
    return result


def _ranks(bits: Array) -> Array:
    """Turn floats' bits into integers in the same order, or back."""
    return np.where(bits < 0, _SIGN_BIT - bits, bits)


def _search_quantiles(predictor: MixtureDensity, levels: Array) -> Array:
    sides, wanted = np.where(levels > 0.5, ABOVE, BELOW), np.minimum(levels, 1 - levels)
    low, high = (np.full(len(levels), end, float) for end in predictor.recording.window)
    return bisect(lambda x: sides * (tails(predictor, x, sides) - wanted) > 0, low, high)


def bisect(is_under: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return for each pair of ends the first float that is not under what is sought."""
    low, high = _ranks(low.view(np.int64)), _ranks(high.view(np.int64))
    for _ in range(_HALVINGS):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        rises = is_under(_ranks(middle).view(float))
        low, high = np.where(rises, middle, low), np.where(rises, high, middle)
    return _ranks(high).view(float)


def fill_sample(
    predictor: MixtureDensity, values: Array, labels: Array, generator: Generator
) -> None:
    """Draw values and their components, a block at a time."""
    weights, means, stds = (
        each.ravel() for each in (predictor.weights, predictor.means, predictor.stds)
    )
    window, outliers = predictor.recording.window, predictor.recording.outliers
    recorded, parts = predictor.recorded_shares(), list(blocks(len(values), _TEMPORARIES))
    if window.is_cut:
        weights = (predictor.weights[..., 0] / recorded).ravel() * window.masses(means, stds)
    for block in parts:
        labels[block] = generator.choice(
            len(weights), len(labels[block]), p=weights / weights.sum()
        )
    for block in parts:
        place = mean, std = means[labels[block]], stds[labels[block]]
        labels[block] %= predictor.means.shape[1]
        if window.is_cut:
            low, high = ((end - mean) / std for end in window)
            drawn = stats.truncnorm.ppf(generator.random(len(mean)), low, high, *place)
            values[block] = np.clip(drawn, *window)
        else:
            values[block] = generator.normal(*place)
    if outliers:
        share = np.mean(predictor.outliers / recorded)
        for block in parts:
            labels[block][generator.random(len(labels[block])) < share] = OUTLIER_LABEL
        for block in parts:
            is_outlier = labels[block] == OUTLIER_LABEL
            values[block][is_outlier] = outliers.quantiles(generator.random(is_outlier.sum()))


def draw_labels(
    predictor: MixtureDensity, values: Array, labels: Array, generator: Generator
) -> None:
    """Label the values that are no outliers anew, by their memberships of these components."""
    for block in blocks(len(values), _TEMPORARIES):
        chances = predictor.memberships(Cells(values[block]))
        passed = chances.cumsum(axis=1)[:, :-1] < generator.random((len(chances), 1))
        labels[block] = np.where(labels[block] == OUTLIER_LABEL, OUTLIER_LABEL, passed.sum(axis=1))
