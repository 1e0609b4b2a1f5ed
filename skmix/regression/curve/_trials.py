"""Random starts for a curve, ever further from the guess."""

from typing import NamedTuple

import numpy as np

from ..._numerics._blocks import blocks
from ..._numerics._linear_algebra import RIDGE
from ..._typing import Array, Generator
from ._descent import CurveData
from ._tangent import find_slopes, first_scales

_TRIALS_PER_START = 30
# The sd of each round's changes. A trial multiplies a parameter by a factor with this sd in its
# logarithm, or adds this many of its scales.
SPREADS = (0.7, 1.5, 3.0, 6.0)
_CHANGED = 0.8  # The chance that a trial changes a parameter.
# In a wide round, the chances that a trial turns a parameter's sign, or takes its value from X.
_TURNED = 0.1
_FROM_X = 0.35
# A size from X is a tenth of a column's range, or its inverse, times a factor with this log sd.
_SIZE_SPREAD = 1.5
_REWEIGHTINGS = 2  # Towards least absolute deviations.


class Guess(NamedTuple):
    p0: Array
    scales: Array
    is_linear: Array


def draw_trials(
    guess: Guess, X: Array, spread: float, is_wide: bool, count: int, generator: Generator
) -> Array:
    """Return random changes to the guess, in shape (count, n_parameters)."""
    p0, shape = guess.p0, (count, len(guess.p0))
    noise = generator.standard_normal(shape) * spread * generator.uniform(0.3, 1, (count, 1))
    is_factor = (generator.random(shape) < (0.8 if is_wide else 0.5)) & (p0 != 0)
    trials = np.where(is_factor, p0 * np.exp(noise), p0 + 2 * guess.scales * noise)
    if is_wide:
        # A parameter is often a place, a width or a rate along some column.
        columns = generator.integers(X.shape[1], size=shape)
        places = X[generator.integers(len(X), size=shape), columns]
        ranges = np.subtract(*np.quantile(X, [0.95, 0.05], axis=0))
        sizes = np.where(ranges > 0, ranges / 10, 1.0)[columns] ** generator.choice([-1, 1], shape)
        sizes *= np.exp(_SIZE_SPREAD * generator.standard_normal(shape)) * np.where(p0 < 0, -1, 1)
        from_x = np.where(generator.random(shape) < 1 / 3, places, sizes)
        trials = np.where(generator.random(shape) < _FROM_X, from_x, trials)
        trials *= np.where(generator.random(shape) < _TURNED, -1, 1)
    return np.where(generator.random(shape) < _CHANGED, trials, p0)


def solve_linear(target: CurveData, points: Array, is_linear: Array) -> tuple[Array, Array]:
    """Fit the linear parameters robustly, given the others. Return points and residuals."""
    points, moved = target.curve.inside(points).copy(), np.flatnonzero(is_linear)
    residuals = np.empty((len(points), len(target.y)))
    for block in blocks(len(points), len(target.y) // 4):
        if len(moved):
            # From the least amplitudes, or a wild term would leave the others no digits.
            own = target.curve.inside(np.where(is_linear, 0.0, points[block]))
            slopes = find_slopes(
                target.curve, target.X, own, first_scales(target.curve, points[block]), moved, 1.0
            )
            with np.errstate(all="ignore"):
                rest = target.from_values(slopes.values)
                own[:, moved] += _least_absolute(target, slopes.jacobians / target.units, rest)
            points[block] = target.curve.inside(own)
        residuals[block] = target.residuals(points[block])
    return points, residuals


def _least_absolute(target: CurveData, design: Array, y: Array) -> Array:
    """Return robust coefficients (n_points, k) of y (n_points, n) on design (n_points, k, n)."""
    lengths = np.abs(design).max(axis=2, keepdims=True) + np.finfo(float).tiny ** 0.5
    design, residuals = design / lengths, y - np.median(y, axis=1, keepdims=True)
    for _ in range(_REWEIGHTINGS + 1):
        sizes = np.maximum(np.abs(residuals), target.widths(residuals, 0))
        weighted = design * (target.weight * sizes.min(axis=1, keepdims=True) / sizes)[:, None]
        gram = weighted @ design.swapaxes(1, 2) + RIDGE * len(y.T) * np.eye(design.shape[1])
        solved = np.linalg.solve(gram, weighted @ y[..., None])
        residuals = y - (solved * design).sum(axis=1)
    return np.nan_to_num(solved / lengths, posinf=0.0, neginf=0.0)[..., 0]


def draw_starts(
    target: CurveData, guess: Guess, index: int, count: int, generator: Generator
) -> Array:
    """Return the best of each of ``count`` batches of trials, in the round of this index."""
    n_trials = _TRIALS_PER_START * (1 + index)
    trials = draw_trials(guess, target.X, SPREADS[index], index > 0, count * n_trials, generator)
    trials, residuals = solve_linear(target, trials, guess.is_linear)
    # Beyond the range of y, a residual is a fill value's or a wild curve's.
    sizes = np.abs(residuals)
    losses = np.log1p(sizes / max(np.subtract(*np.quantile(target.y, [0.99, 0.01])), 1.0))
    best = (losses @ target.weight).reshape(count, n_trials).argmin(axis=1)
    return trials.reshape(count, n_trials, -1)[np.arange(count), best]
