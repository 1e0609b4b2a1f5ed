"""From candidate relations to the distinct starting positions worth optimising."""

from typing import NamedTuple, cast

import numpy as np

from ..._numerics._robust import row_quantiles
from ..._typing import Array, Draws
from ..data._options import NORMAL
from ..data._rows import Rows
from ..model._pilot import residuals_of
from ..model._posterior import Posterior
from ..model._priors import GROSS_DISTANCE
from ..model.parts._apart import APART

CORE = 0.35  # This share of the rows are inliers even if the inliers are only half.
# A few relations are compared for each start, as long as their fitted values fit in _MOST_CELLS.
_RELATIONS_PER_START = 4
_MOST_CELLS = 20_000
# Two relations lead to the same mode if they are within SAME_EVERYWHERE noise widths at every row.
# They also do if they are within _SAME_AT_WORST everywhere, and close on average. The limit of that
# average is looser if their flags differ in under _OTHER_FLAGS of the rows.
SAME_EVERYWHERE = 0.5
_SAME_AT_WORST = 6.0
_SAME_ON_AVERAGE = 0.8
_SAME_IF_FLAGS_AGREE = 2.0
_OTHER_FLAGS = 0.04
# How far a start's log-density may trail the best: a fixed amount, plus some for each row.
_MARGIN = 12
_MARGIN_PER_ROW = 0.05
_FLAGGED = 3.0  # A guess flags the rows beyond this many noise widths.
_CORE_TO_STD = 1 / 0.454  # Turns the CORE quantile of a normal's absolute values into its sd.
# A relation this many times as wide as the first fit suits another population.
_OTHER_POPULATION = 5.0
_NARROWEST = 0.4  # None is narrower than this share of it.
# A start's scatter has at least this share of the variance, since at zero it has no gradient.
_LEAST_SCATTER = 0.1
_PRIOR_ROWS = 0.1  # In a guess of the outliers' mean, its prior counts as this many rows.
_PRIOR_WIDTHS = 3.0  # That guess stays within this many of the prior's sd.


class _StartingValues(NamedTuple):
    values: Draws
    widths: Array  # Of each relation's noise.
    flagged: Array  # The rows that each relation rejects.


def choose_starts(posterior: Posterior, points: Array, count: int) -> Array:
    """Return up to ``count`` positions: the best distinct relations, then no outliers at all."""
    rows, likelihood, layout = posterior.rows, posterior.likelihood, posterior.layout
    fitted = likelihood.relation.evaluate(rows.X, points)
    squares = np.average(residuals_of(rows, fitted) ** 2, axis=1, weights=rows.weight)
    apart = _relations_apart(rows, fitted, likelihood.noise, count)
    fitted, guess = fitted[apart], _guess_noise(posterior, points[apart], fitted[apart])
    population = {} if rows.x_err is None else posterior.space.guess_x(rows)
    positions = layout.locate(guess.values | population)
    heights = posterior.log_density(positions, soft=True)
    first, *others = np.argsort(-heights)
    lowest = heights[first] - _MARGIN - _MARGIN_PER_ROW * rows.weight.sum()
    chosen = [first]
    for index in others:
        if len(chosen) == count or not heights[index] > lowest:
            break
        gaps = np.abs(fitted[chosen] - fitted[index]) / guess.widths[index]
        same_rows = (guess.flagged[chosen] != guess.flagged[index]).mean(axis=1) < _OTHER_FLAGS
        close = gaps.mean(axis=1) < np.where(same_rows, _SAME_IF_FLAGS_AGREE, _SAME_ON_AVERAGE)
        if not (close & (gaps.max(axis=1) < _SAME_AT_WORST)).any():
            chosen.append(index)

    starts = positions[chosen]
    plain = layout.locate(_without_outliers(posterior, points, squares) | population)
    is_rival = count > 1 and guess.flagged[first].any() and "scatter" in layout.slices
    if is_rival and posterior.log_density(plain, soft=True) > lowest:
        return np.concatenate([starts, plain])
    return starts


def _without_outliers(posterior: Posterior, points: Array, squares: Array) -> Draws:
    """Guess that every row is an inlier. On few rows, that can be a mode of much weight."""
    best, none = np.nanargmin(squares), np.zeros((1, len(posterior.rows.y)))
    values = {"relation": points[[best]], "scatter": np.sqrt(squares[[best]])}
    return values | _describe_outliers(posterior, none, none > 0)


def coverage(share: float, n_fitted: int, n_rows: int) -> float:
    """Return the share of rows that holds the fitted ones, and ``share`` of the others."""
    return share + (1 - share) * min(n_fitted / n_rows, 1.0)


def _relations_apart(rows: Rows, fitted: Array, noise: float, count: int) -> list[int]:
    """Return the first fit, then the best of the relations that differ by more than the noise."""
    waiting, apart = np.flatnonzero(np.isfinite(fitted).all(axis=1)), list[int]()
    losses = np.minimum(np.abs(rows.y - fitted) / noise, _FLAGGED) ** 2 @ rows.weight
    waiting = waiting[np.argsort(np.append(0.0, losses[waiting[1:]]), kind="stable")]
    affordable = _MOST_CELLS // len(rows.y)
    while len(waiting) and len(apart) < max(count, min(_RELATIONS_PER_START * count, affordable)):
        apart.append(waiting[0])
        gaps = np.abs(fitted[waiting] - fitted[waiting[0]]).max(axis=1)
        waiting = waiting[gaps > SAME_EVERYWHERE * noise][
            : _RELATIONS_PER_START * count + 2 * affordable
        ]
    return apart


def _guess_noise(posterior: Posterior, points: Array, fitted: Array) -> _StartingValues:
    rows, likelihood, layout = posterior.rows, posterior.likelihood, posterior.layout
    residuals, errors, noise = residuals_of(rows, fitted), likelihood.errors(rows), likelihood.noise
    sizes, typical_error = np.abs(residuals), float(np.median(errors))
    widths = np.full(len(points), noise)
    if "scatter" in layout.slices:
        level = coverage(CORE, layout.blocks["relation"].size, len(rows.y))
        own = _CORE_TO_STD * row_quantiles(sizes, rows.weight, level).ravel()
        widths = np.where(
            own > _OTHER_POPULATION * noise, own / 2, own.clip(_NARROWEST * noise, noise)
        )
    elif rows.x_err is None:
        widths[:] = typical_error
    flagged = sizes > _FLAGGED * np.maximum(errors, widths[:, None])

    scatter = np.sqrt(np.maximum(widths**2 - typical_error**2, _LEAST_SCATTER * widths**2))
    values = {
        "relation": points,
        "scatter": scatter,
        **_describe_outliers(posterior, residuals, flagged),
    }
    return _StartingValues(values, widths, flagged)


def guess_outliers(posterior: Posterior, values: Draws) -> Draws:
    """Guess the outliers' blocks, given the others."""
    rows, likelihood = posterior.rows, posterior.likelihood
    moments = likelihood.moments(rows, values)
    residuals = residuals_of(rows, moments.mean)
    flagged = (
        residuals**2 > (_FLAGGED if likelihood.shape == NORMAL else APART) ** 2 * moments.variance
    )
    if likelihood.has_local_outliers:
        residuals = residuals / likelihood.relative_scatter(rows, values)
    return _describe_outliers(posterior, residuals, flagged)


def _describe_outliers(posterior: Posterior, residuals: Array, flagged: Array) -> Draws:
    rows, likelihood, layout = posterior.rows, posterior.likelihood, posterior.layout
    sizes, noise = np.abs(residuals), likelihood.noise
    weights = flagged * rows.weight
    if likelihood.has_gross_errors:
        weights = weights * (sizes < GROSS_DISTANCE * noise)
    counts = weights.sum(axis=1)
    target = rows.y - likelihood.center if likelihood.background else residuals
    # An imaginary outlier from the prior's bulk keeps these finite when no row is rejected. A
    # vague prior has its bulk where no row could be, and no slope there to climb back by.
    (mean_prior,), (std_prior,) = (
        layout.blocks[name].priors for name in ("outlier_mean", "outlier_std")
    )
    furthest = GROSS_DISTANCE * max(noise, 1.0)
    prior_mean, prior_std = np.clip([mean_prior.center, std_prior.center], -furthest, furthest)
    mean = ((weights * target).sum(axis=1) + _PRIOR_ROWS * prior_mean) / (counts + _PRIOR_ROWS)
    if not layout.flat:  # A fill value must not take the start where its prior is nil.
        reach = _PRIOR_WIDTHS * mean_prior.width
        mean = mean.clip(mean_prior.center - reach, mean_prior.center + reach)
    squares = (weights * (target - mean[:, None]) ** 2).sum(axis=1)
    far = cast(Array, rows.far)
    return {
        "outlier_fraction": (weights @ ~far + 1) / (rows.weight @ ~far + 2),
        "outlier_mean": mean,
        "outlier_std": np.sqrt((squares + max(prior_std, noise) ** 2) / (counts + 1)),
        "leverage_outlier_fraction": (weights @ far + 1) / (rows.weight @ far + 2),
    }
