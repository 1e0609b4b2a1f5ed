"""A far origin of X that a curve's phases and amplitudes can take up.

From there, those parameters follow the others along a ridge too thin for any search or sampler, and
their priors would weigh the others' values. So the fit measures X from the data's own start, and
each draw is carried back to the parameters that give the same curve from the user's origin.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._numerics._blocks import thinned
from ..._typing import Array, Generator
from ._descent import CurveData
from ._relation import Curve
from ._structure import read_guess
from ._tangent import find_slopes, first_scales
from ._trials import solve_linear

_ROWS_PER_PARAMETER = 8  # The rows on which two curves are matched.
_TRIED_PHASES = 6  # Evenly spread over a period.
_NEWTON_STEPS = 3  # The steps that each phase gets.
_PHASE_STEP = 1e-5  # The step of finite differences, as a share of a period.
_SAME = 1e-4  # Two curves are the same if they differ by under this share of their range.
_PROBE_SPREAD = 0.05  # The sd of a log factor on a probe, which keeps it off special values.
_LARGEST = 1e150  # An amplitude's square must be finite.


class Origin(NamedTuple):
    curve: Curve  # From the new origin.
    X: Array
    periods: Array  # Of the phases that are solved for, and otherwise 0.
    linear: Array  # The indices of the other parameters that are.

    def restore(self, points: Array) -> Array:
        """Return the points for the user's origin."""
        with np.errstate(all="ignore"):
            return self._restore(self.curve.evaluate(self.X, points), points.copy())

    def _restore(self, target: Array, points: Array) -> Array:
        """Return points that draw ``target`` (n_points, n_rows) from the user's origin."""
        curve, phases = self.curve._replace(origin=None), np.flatnonzero(self.periods)
        steps, points[:, self.linear] = first_scales(curve, points), 0.0
        points = curve.inside(points)
        design = find_slopes(curve, self.X, points, steps, self.linear, 1.0).jacobians
        lengths = np.abs(design).max(axis=2, keepdims=True) + 1 / _LARGEST**2
        inverse = np.linalg.pinv(design := design / lengths)

        def unexplained(values: Array) -> Array:
            return np.nan_to_num(values - values @ inverse @ design, posinf=0.0, neginf=0.0)

        def gaps(trials: Array) -> Array:
            return (target - curve.evaluate(self.X, trials))[:, None]

        for phase in phases:
            turns = np.outer(np.arange(_TRIED_PHASES), np.eye(len(self.periods))[phase])
            turns = turns * self.periods / _TRIED_PHASES
            losses = [(unexplained(gaps(points + each)) ** 2).sum(axis=(1, 2)) for each in turns]
            points += turns[np.argmin(losses, axis=0)]
        for _ in range(_NEWTON_STEPS * len(phases)):
            slopes = find_slopes(curve, self.X, points, self.periods, phases, _PHASE_STEP)
            along = unexplained(slopes.jacobians)
            gram = along @ along.swapaxes(1, 2) + np.eye(len(phases)) / _LARGEST
            pulls = along @ unexplained((target - slopes.values)[:, None]).swapaxes(1, 2)
            points[:, phases] += np.linalg.solve(gram, pulls)[..., 0]
        solved = (gaps(points) @ inverse)[:, 0] / lengths[..., 0]
        points[:, self.linear] += np.nan_to_num(solved).clip(-_LARGEST, _LARGEST)
        return curve.inside(points)

    def holds_at(self, points: Array, X: Array) -> bool:
        own = self.curve.evaluate(X, points)
        with np.errstate(all="ignore"):
            gaps = self.curve._replace(origin=None).evaluate(X, self.restore(points)) - own
            return bool((np.abs(gaps).max(axis=1) < _SAME * np.ptp(own, axis=1)).all())


class Moved(NamedTuple):
    origin: Origin
    p0: Array  # For that origin.


def move_origin(target: CurveData, p0: Array, periods: Array, generator: Generator) -> Moved | None:
    """Return a nearer origin, if X is further from zero than its range and the formula allows."""
    low, high = target.X.min(axis=0), target.X.max(axis=0)
    start = low * (np.maximum(low, -high) > high - low) * (high > low)
    with suppress(Exception):  # The model need not be defined so far from the data.
        if start.any():
            curve = target.curve._replace(origin=start)
            return _try_origin(target._replace(curve=curve), p0, periods, generator)
    return None


def _try_origin(target: CurveData, p0: Array, periods: Array, generator: Generator) -> Moved | None:
    curve, X = target.curve._replace(y_center=0.0), target.X
    is_linear = read_guess(curve, X, p0, generator).is_linear
    if is_linear.all():  # Its ridge is straight.
        return None
    probes = (p0 + (p0 == 0)) * np.exp(_PROBE_SPREAD * generator.standard_normal((3, len(p0))))
    solved, _ = solve_linear(target, points := np.vstack([p0, probes]), is_linear)
    guess, probes = np.split(np.where(solved == 0, points, solved), [1])  # 0 is at a bound.
    # The amplitude of a wave stays as it is, or it could stand in for half a turn.
    slopes, turned = (
        find_slopes(curve, X, each[:1], first_scales(curve, probes[:1]), step=1.0).jacobians[0]
        for each in (probes, probes + periods / 3)
    )
    is_level = np.abs(turned - slopes).max(axis=1) <= _SAME * np.abs(slopes).max(axis=1)
    few = thinned(X, _ROWS_PER_PARAMETER * len(p0))
    for linear in (np.empty(0, int), np.flatnonzero(is_linear & is_level)):
        if (origin := Origin(curve, few, periods, linear)).holds_at(probes, X):
            is_moved = ~np.isclose(origin.restore(probes), probes, _SAME, 0).all(axis=0)
            ends = np.zeros(0) if curve.bounds is None else curve.bounds[:, is_moved]
            if is_moved.any() and np.isin(ends, [-np.inf, 0, np.inf]).all():
                return Moved(origin, np.where(is_moved, guess[0], p0))
    return None
