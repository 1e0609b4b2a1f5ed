"""What a curve's formula shows when probed: parameters that enter linearly, and symmetries."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._numerics._blocks import blocks, thinned
from ..._typing import Array, Generator
from ._relation import Curve

_PROBED_ROWS = 100
_TOLERANCE = 1e-9  # Relative: smaller differences are rounding.
_NUDGE = 0.01  # Of a scale: makes equal parameters differ, which would pass for a symmetry.
_LONGEST_TERM, _MOST_PARAMETERS = 5, 24  # The swaps to try grow as the cube of the second.


def find_linear(curve: Curve, X: Array, points: Array, changes: Array) -> Array:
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


class Symmetry(NamedTuple):
    """``signs * point[order]`` draws the same curve. The point to keep has ``point @ key >= 0``."""

    order: Array
    signs: Array
    key: Array


def find_symmetries(
    curve: Curve,
    X: Array,
    params: Array,
    scales: Array,
    p0: Array,
    is_linear: Array,
    generator: Generator,
) -> list[Symmetry]:
    """Find terms that can swap places and signs that can turn, where ``p0`` prefers one way."""
    size = len(params)
    if size > _MOST_PARAMETERS:
        return []
    orders, signs = _list_changes(size)
    if curve.bounds is not None:
        is_allowed = np.sort(curve.bounds[:, orders] * signs, axis=0) == curve.bounds[:, None]
        orders, signs = (each[is_allowed.all(axis=(0, 2))] for each in (orders, signs))
    point = curve.inside(params + _NUDGE * scales * generator.standard_normal(size))
    for rows in (thinned(X, _PROBED_ROWS), X):
        (values,) = curve.evaluate(rows, point[None])
        is_same, changed = np.zeros(len(orders), dtype=bool), signs * point[orders]
        with np.errstate(all="ignore"):
            limit = _TOLERANCE * (np.abs(values).max() + abs(curve.y_center / curve.y_scale))
            for block in blocks(len(orders), len(rows)):
                gaps = np.abs(curve.evaluate(rows, changed[block]) - values)
                is_same[block] = gaps.max(axis=1) < limit
        orders, signs = orders[is_same], signs[is_same]
    found = []
    for order, sign in zip(orders, signs, strict=True):
        # Amplitudes are guessed least well, so they decide only if nothing else does.
        key = (p0 - sign * p0[order]) / (scales + scales[order]) / (scales + scales[order])
        key = key * ~is_linear if (key * ~is_linear).any() else key
        found += [Symmetry(order, sign, key)] * bool(key.any())
    return found


def _list_changes(size: int) -> tuple[Array, Array]:
    """List turns of one sign or two, and swaps of evenly spaced parameters with their like."""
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
    return np.array(orders), np.array(signs)


def put_in_order(points: Array, symmetries: list[Symmetry]) -> Array:
    """Of the points that draw the same curve, return those with the guess's order and signs."""
    for _ in symmetries:  # As in a bubble sort, one pass may not be enough.
        before = points
        for each in symmetries:
            is_wrong = (points @ each.key < 0)[:, None]
            points = np.where(is_wrong, each.signs * points[:, each.order], points)
        if (before == points).all():
            break
    return points
