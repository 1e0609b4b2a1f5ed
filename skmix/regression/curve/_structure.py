"""What a curve's formula shows when probed: parameters that enter linearly, phases, symmetries."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._numerics._blocks import blocks, thinned
from ..._typing import Array, Generator
from ._relation import Curve
from ._tangent import measure_scales
from ._trials import SPREADS, Guess, draw_trials

_PROBED_ROWS = 100
_PROBES = 8  # Points about which the parameters are tested for linearity, at each spread.
# The periods of a phase in turns, radians or degrees.
_PERIODS = (1.0, np.pi, 2 * np.pi, 180.0, 360.0)
_PHASE_TOLERANCE = 1e-6  # Beside a far origin, a wave has lost many digits.
_TOLERANCE = 1e-9  # Relative: smaller differences are rounding.
# Parameters are moved by this share of their scale, or equal ones would pass for a symmetry.
_NUDGE = 0.01
_LONGEST_TERM = 5  # The most parameters in a term that can swap places with another.
_MOST_PARAMETERS = 24  # The swaps to try grow as the cube of their number.


def read_guess(curve: Curve, X: Array, p0: Array, generator: Generator) -> Guess:
    guess = Guess(p0, measure_scales(curve, X, p0[None])[0], np.zeros(len(p0), dtype=bool))
    probes = np.vstack([draw_trials(guess, X, each, True, _PROBES, generator) for each in SPREADS])
    changes = generator.uniform(0.3, 1, probes.shape) * (np.abs(probes) + guess.scales)
    return guess._replace(is_linear=_find_linear(curve, X, probes, changes))


def _find_linear(curve: Curve, X: Array, points: Array, changes: Array) -> Array:
    """Return which parameters the curve is jointly linear in, about every one of ``points``."""
    X, is_linear = thinned(X, _PROBED_ROWS), np.zeros(points.shape[1], dtype=bool)
    points = curve.inside(points)
    ends = curve.inside(points + changes)
    start = curve.evaluate(X, points)
    for index in range(len(is_linear)):
        is_linear[index] = True
        end = np.where(is_linear, ends, points)
        middle, last = (curve.evaluate(X, each) for each in ((points + end) / 2, end))
        with np.errstate(all="ignore"):
            sizes = np.abs(start) + np.abs(last) + abs(curve.y_center / curve.y_scale)
            is_bent = np.abs(start + last - 2 * middle) > _TOLERANCE * sizes.max(axis=1)[:, None]
        is_linear[index] = not is_bent.any()
    return is_linear


def find_periods(curve: Curve, X: Array, p0: Array) -> Array:
    """Return each parameter's period, or 0.

    Bounds may leave room for just one. It then shows as a wave whose two halves are opposite.
    """
    X, periods = thinned(X, _PROBED_ROWS), np.zeros(len(p0))
    point = curve.inside(np.where(p0 == 0, _NUDGE, p0))
    low, high = (
        np.outer([-np.inf, np.inf], np.ones(len(p0))) if curve.bounds is None else curve.bounds
    )
    for index, period in itertools.product(range(len(p0)), _PERIODS):
        if periods[index] or high[index] - low[index] < period:
            continue
        first = max(min(point[index], high[index] - 1.3 * period), low[index])
        points = np.tile(point, (6, 1))
        points[:, index] = first + period * np.array([0, 0.3, 0.5, 0.8, 1, 1.3])
        with np.errstate(all="ignore"):
            start, early, half, late, whole, next_early = values = curve.evaluate(X, points)
            limit = _PHASE_TOLERANCE * np.ptp([start, early, half, late], axis=0).max()
            gaps = np.abs([whole - start, next_early - early, start + half - early - late])
            rounding = _TOLERANCE * (np.abs(values).max() + abs(curve.y_center / curve.y_scale))
        is_same = (gaps.max(axis=1) < limit) & (_PHASE_TOLERANCE * rounding < limit < np.inf)
        periods[index] = period * (is_same[0] and is_same[1:].any())
    return periods


class Symmetry(NamedTuple):
    """``signs * point[order] + shifts`` draws the same curve. Keep ``point @ key >= 0``."""

    order: Array
    signs: Array
    shifts: Array
    key: Array


def find_symmetries(
    curve: Curve,
    X: Array,
    params: Array,
    scales: Array,
    guess: Guess,
    periods: Array,
    generator: Generator,
) -> list[Symmetry]:
    """Find terms that can swap places and signs that can turn, where the guess prefers one way."""
    size, p0, is_linear = len(params), guess.p0, guess.is_linear
    if size > _MOST_PARAMETERS:
        return []
    changes = orders, signs, _ = _list_changes(periods)
    if curve.bounds is not None:
        is_allowed = np.sort(curve.bounds[:, orders] * signs, axis=0) == curve.bounds[:, None]
        changes = tuple(each[is_allowed.all(axis=(0, 2))] for each in changes)
    orders, signs, shifts = changes
    point = curve.inside(params + _NUDGE * scales * generator.standard_normal(size))
    for rows in (thinned(X, _PROBED_ROWS), X):
        (values,) = curve.evaluate(rows, point[None])
        is_same, changed = np.zeros(len(orders), dtype=bool), signs * point[orders] + shifts
        with np.errstate(all="ignore"):
            limit = _TOLERANCE * (np.abs(values).max() + abs(curve.y_center / curve.y_scale))
            for block in blocks(len(orders), len(rows)):
                gaps = np.abs(curve.evaluate(rows, changed[block]) - values)
                is_same[block] = gaps.max(axis=1) < limit
        orders, signs, shifts = orders[is_same], signs[is_same], shifts[is_same]
    found = []
    for order, sign, shift in zip(orders, signs, shifts, strict=True):
        # Amplitudes are guessed least well, so they decide only if nothing else does.
        key = (p0 - sign * p0[order]) / (scales + scales[order]) / (scales + scales[order])
        key *= periods == 0
        key = key * ~is_linear if (key * ~is_linear).any() else key
        if key.any():
            found.append(Symmetry(order, sign, shift, key))
    return found


def _list_changes(periods: Array) -> tuple[Array, ...]:
    """List turns of one sign or two, swaps of evenly spaced parameters, and half periods."""
    size = len(periods)
    identity, orders, signs = np.arange(size), [], []
    for pair in itertools.combinations_with_replacement(range(size), 2):
        orders.append(identity)
        signs.append(np.where(np.isin(identity, pair), -1.0, 1.0))
    for first, other in itertools.combinations(range(size), 2):
        for count, stride in itertools.product(range(1, _LONGEST_TERM + 1), range(1, size)):
            offsets = stride * np.arange(count)
            is_apart = other - first not in offsets
            if other + offsets[-1] < size and is_apart and (count > 1 or stride == 1):
                orders.append(identity.copy())
                orders[-1][first + offsets] = other + offsets
                orders[-1][other + offsets] = first + offsets
                signs.append(np.ones(size))
    shifts = [np.zeros(size)] * len(orders)
    for phase, amplitude in itertools.product(np.flatnonzero(periods), range(size)):
        orders.append(identity)
        signs.append(np.where(identity == amplitude, -1.0, 1.0))
        shifts.append(periods / 2 * (identity == phase))
    return np.array(orders), np.array(signs), np.array(shifts)


def put_in_order(points: Array, symmetries: list[Symmetry]) -> Array:
    """Of the points that draw the same curve, return those with the guess's order and signs."""
    for _ in symmetries:  # As in a bubble sort, one pass may not be enough.
        before = points
        for each in symmetries:
            is_wrong = (points @ each.key < 0)[:, None]
            points = np.where(is_wrong, each.signs * points[:, each.order] + each.shifts, points)
        if (before == points).all():
            break
    return points
