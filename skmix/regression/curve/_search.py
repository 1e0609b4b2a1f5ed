"""The first fit of a curve: robust least squares from the guess, and wider while that is poor."""

import math
import warnings
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy import optimize

from ..._numerics._blocks import blocks
from ..._numerics._robust import FILL_DISTANCE, small_sample_factor
from ..._typing import Array, Generator
from ..data._options import ModelOptions
from ..data._preparation import Data, credible_rows, noise_units, with_key_rows
from ..data._rows import Rows
from ..data._sampling import subsample
from ..data._scaling import ROUNDING, Scaling
from ..data._ties import find_ties
from ..model._pilot import LEAST_STEPS, RESOLUTION, Pilot
from ..starts._guesses import SAME_EVERYWHERE
from ._descent import CurveData, descend
from ._origin import Origin, move_origin
from ._population import fit_populations
from ._quality import explains_little, rank_points
from ._relation import Curve, wrap
from ._space import CurveSpace
from ._structure import find_periods, find_symmetries, put_in_order, read_guess
from ._tangent import central_slopes, find_slopes, measure_scales
from ._trials import SPREADS, Guess, draw_starts, solve_linear
from ._x_errors import find_bent_column, find_local_line

_LEAST_SCALE = 0.01  # A parameter's scale stays above this share of its scale at the guess.
# The most steps of a descent from a start, from a point that is close already, and from the best.
_ROUGH_STEPS = 40
_STEPS = 15
_LAST_STEPS = 200
_TRIMMINGS = 2
_SAME_COST = 1.0  # Two points fit equally well if their log-likelihoods are this close.
_OTHER_SIGN = 10.0  # Added to the log of a distance from the guess: signs are guessed best.
_FEW_ROWS_PER_PARAMETER = 10  # With fewer rows, residuals cannot show that a fit is poor.
_LEFT_OUT = 0.25  # The share of the rows that a start from the best point goes without.
_UNFIXED = 1e-6  # A singular value of the Jacobian, with columns of length 1.
# Least squares may call the model as often as curve_fit would. On very many rows it gets fewer
# calls, so as to compute no more than _MOST_VALUES values.
_CALLS_PER_PARAMETER = 200
_FEWEST_CALLS_PER_PARAMETER = 15
_MOST_VALUES = 3e7
_KEY_LEVERAGE = 0.005  # A sample would hold too few rows of this leverage.
_KEYS_PER_PARAMETER = 25  # The most of them that it adds.


def search_curve(
    curve: Curve, p0: Array, data: Data, options: ModelOptions, n_starts: int, generator: Generator
) -> tuple[Data, Pilot]:
    scaling = data.standardiser.scaling
    curve = curve._replace(y_center=scaling.y_center, y_scale=scaling.y_scale, is_searching=True)
    resolution = RESOLUTION + ROUNDING * abs(scaling.y_center) / scaling.y_scale

    rows = data.searched
    target = CurveData(curve, rows.X, rows.y, rows.weight, np.ones(len(rows.y)), resolution)
    periods, moved = np.zeros(len(p0)), None
    if "params" not in (options.priors or {}):  # A user's prior is for the parameters as they are.
        periods = find_periods(curve, rows.X, p0)
        target = target._replace(curve=_without_phase_bounds(curve, periods))
        moved = move_origin(target, p0, periods, generator)
    if moved is not None:
        near = target.curve._replace(origin=moved.origin.curve.origin)
        found = _search(near, moved.p0, periods, resolution, data, options, n_starts, generator)
        if moved.origin.holds_at(found[1].points[:1], rows.X):
            return _from_origin(*found, moved.origin, p0)
    return _search(target.curve, p0, periods, resolution, data, options, n_starts, generator)


def _without_phase_bounds(curve: Curve, periods: Array) -> Curve:
    """Return the curve with its phases free, and wrapped into their bounds when reported.

    Bounds that hold a whole turn only say which of the equal phases to use.
    """
    if curve.bounds is None or not periods.any():
        return curve
    (low, high), bounds = curve.bounds, np.where(periods, [[-np.inf], [np.inf]], curve.bounds)
    low = np.where(np.isfinite(low), low, high - periods)
    return curve._replace(bounds=bounds, wrapping=np.array([low, periods * np.isfinite(low)]))


def _from_origin(data: Data, pilot: Pilot, origin: Origin, p0: Array) -> tuple[Data, Pilot]:
    space = cast(CurveSpace, pilot.space)
    (found,) = wrap(origin.restore(pilot.points[:1]), p0 - space.periods / 2, space.periods)
    return data, pilot._replace(space=space._replace(origin=origin, restored=found))


def _search(
    curve: Curve,
    p0: Array,
    periods: Array,
    resolution: float,
    data: Data,
    options: ModelOptions,
    n_starts: int,
    generator: Generator,
) -> tuple[Data, Pilot]:
    scaling, guess = data.standardiser.scaling, read_guess(curve, data.searched.X, p0, generator)
    curve = curve._replace(least_scales=_LEAST_SCALE * guess.scales)

    def target_of(rows: Rows) -> CurveData:
        units = noise_units(rows, options.fit_scatter)
        return CurveData(curve, rows.X, rows.y, rows.weight, units, resolution)

    is_sampled, searched = data.sample is not data.rows, data.searched
    credible = credible_rows(data.rows, data.ties)
    whole = target_of(credible)
    plain = _least_squares(whole, p0)
    if is_sampled:
        # A narrow feature that least squares has missed shows as the largest residuals.
        is_key = _carry_parameters(curve, credible.X, np.array([p0, plain]))
        is_key[_largest(np.abs(whole.residuals(plain[None])[0]), len(p0))] = True
        searched = subsample(credible._replace(is_key=is_key), len(data.sample.y))
    step = data.ties.step or find_ties(searched, scaling.y_zero).step
    least_width = max(resolution, LEAST_STEPS * step, data.ties.zeros_step)
    target = target_of(searched)._replace(least_width=least_width)
    found = _widening_search(target, guess, plain, n_starts, generator)
    if is_sampled:
        is_key = _carry_parameters(curve, data.rows.X, found.points[:1])
        data = with_key_rows(data, is_key)

    X, best = (data.sample if is_sampled else searched).X, found.points[:1]
    (scales,) = measure_scales(curve, X, best)
    symmetries = find_symmetries(curve, X, best[0], scales, guess, periods, generator)
    points = wrap(put_in_order(found.points, symmetries), p0 - periods / 2, periods)
    if "params" in (options.priors or {}):  # The prior may prefer another order than p0 does.
        points, symmetries = np.vstack([points, found.points]), []
    (scales,) = measure_scales(curve, X, points[:1])
    slopes = central_slopes(curve, X, points[0], scales)
    resolution = max(
        resolution, RESOLUTION * float(np.subtract(*np.quantile(slopes.values, [0.99, 0.01])))
    )
    n_spare = len(searched.y) - len(p0)
    width = found.width if n_spare > 1 else math.nan
    if not found.kept.all():
        width *= small_sample_factor(len(searched.y), len(p0))
    if data.sample.x_err is not None:
        curve = _with_x_errors(curve._replace(scaling=scaling), data.sample, points[:1], resolution)
    space = CurveSpace(
        curve, p0, points[0], slopes.jacobians.T, scales, guess.is_linear, symmetries, periods
    )
    return data, Pilot(space, points, width, resolution, has_zero=True)


def _with_x_errors(curve: Curve, rows: Rows, point: Array, resolution: float) -> Curve:
    """Add the population of the true X, and the column whose errors need nodes."""
    scaling = cast(Scaling, curve.scaling)
    populations = fit_populations(scaling.standard_x(rows.X), cast(Array, rows.x_err), rows.weight)
    curve = curve._replace(populations=populations)
    rows, relation = curve.with_true_x(rows), partial(curve.evaluate, points=point)
    with np.errstate(all="ignore"):
        local = find_local_line(relation, relation(rows.X), rows, scaling.x_scale)
        return curve._replace(bent_column=find_bent_column(local, rows, resolution))


def _least_squares(target: CurveData, p0: Array) -> Array:
    """Solve as curve_fit does, so that whatever it finds is a candidate."""
    roots = np.sqrt(target.weight) * (np.abs(target.y) < FILL_DISTANCE)
    affordable = max(int(_MOST_VALUES / len(roots)), _FEWEST_CALLS_PER_PARAMETER * (len(p0) + 1))
    most_calls, bounds = min(_CALLS_PER_PARAMETER * (len(p0) + 1), affordable), target.curve.bounds

    def residuals(params: Array) -> Array:
        return roots * target.residuals(params[None])[0]

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        if bounds is None and len(roots) >= len(p0):
            params, _ = optimize.leastsq(residuals, p0, maxfev=most_calls)
        else:
            limits = (-np.inf, np.inf) if bounds is None else tuple(bounds)
            options = {"bounds": limits, "x_scale": "jac", "max_nfev": most_calls // (len(p0) + 1)}
            params = optimize.least_squares(residuals, p0, **options).x
    return params if np.isfinite(params).all() else p0


def _largest(sizes: Array, n_parameters: int) -> Array:
    count = min(_KEYS_PER_PARAMETER * n_parameters, len(sizes))
    return np.argpartition(sizes, -count)[-count:]


def _carry_parameters(curve: Curve, X: Array, points: Array) -> Array:
    """Return which rows have a high leverage under any of the points."""
    is_key = np.zeros(len(X), dtype=bool)
    for params in points[:, None]:
        scales = measure_scales(curve, X[:: 1 + len(X) // 100_000], params)
        parts = (
            find_slopes(curve, X[block], params, scales).jacobians[0] for block in blocks(len(X), 1)
        )
        design = np.hstack(list(parts))
        design /= np.abs(design).max(axis=1, keepdims=True) + np.finfo(float).tiny
        inverse = np.linalg.pinv(design @ design.T, _UNFIXED**2, hermitian=True)
        leverage = np.einsum("ij,ij->j", inverse @ design, design)
        top = _largest(leverage, len(design))
        is_key[top[leverage[top] > _KEY_LEVERAGE]] = True
    return is_key


class _BestPoints(NamedTuple):
    points: Array  # Distinct ones, the best first.
    width: float
    kept: Array  # The best point's inliers.


def _widening_search(
    target: CurveData, guess: Guess, plain: Array, n_starts: int, generator: Generator
) -> _BestPoints:
    X, p0 = target.X, guess.p0
    points = np.array([plain])
    starts = np.vstack([plain, p0, solve_linear(target, p0[None], guess.is_linear)[0]])
    for index in range(len(SPREADS)):
        count = n_starts if index else n_starts - len(starts)
        if count > 0:
            starts = np.vstack([starts, draw_starts(target, guess, index, count, generator)])
        broad = descend(target, starts, _ROUGH_STEPS, is_robust=True)
        found = _polish(target, np.vstack([points, broad]), guess)
        if len(X) < _FEW_ROWS_PER_PARAMETER * len(p0):
            # One outlier can then hold a parameter, whatever the loss.
            kept = generator.random((n_starts, len(X))) > _LEFT_OUT
            copies = found.points[[0] * n_starts]
            others = descend(target, copies, _ROUGH_STEPS, is_robust=True, kept=kept)
            found = _polish(target, np.vstack([found.points, others]), guess)
        elif not _is_poor(target, found):
            break
        points, starts = found.points[:n_starts], starts[:0]
    is_turned = (found.points[0] * p0 < 0) & ~guess.is_linear
    if is_turned.any():  # Other amplitudes may draw the same curve with the guess's signs.
        mirrored = np.where(is_turned, -1, 1) * found.points[:1]
        mirrored, _ = solve_linear(target, mirrored, guess.is_linear)
        mirrored = descend(target, mirrored, _STEPS, is_robust=True)
        found = _sift(
            target, np.vstack([found.points, _polish(target, mirrored, guess).points]), guess
        )
    best = descend(target, found.points[:1], _LAST_STEPS, is_robust=False, kept=found.kept[None])
    return _sift(target, np.vstack([best, found.points[1:]]), guess)


def _polish(target: CurveData, points: Array, guess: Guess) -> _BestPoints:
    """Refit each distinct point by least squares on its own inliers."""
    points = _sift(target, points, guess).points
    for _ in range(_TRIMMINGS):
        kept = rank_points(target, target.residuals(points), points.shape[1]).kept
        points = descend(target, points, _STEPS, is_robust=False, kept=kept)
    return _sift(target, points, guess)


def _sift(target: CurveData, points: Array, guess: Guess) -> _BestPoints:
    """Return the distinct curves among points of shape (n_points, n_parameters), the best first.

    Of parameters that draw the same curve, keep the ones nearest the guess.
    """
    residuals = target.residuals(points)
    costs, widths, inliers = rank_points(target, residuals, points.shape[1])
    distances = np.log1p(np.abs(points - guess.p0) / guess.scales).sum(axis=1)
    distances += _OTHER_SIGN * (points * guess.p0 < 0).sum(axis=1)
    chosen, waiting = list[int](), np.argsort(costs, kind="stable")
    while len(waiting):
        first = waiting[0]
        gaps = np.abs(residuals[waiting] - residuals[first]).max(axis=1)
        is_same = gaps <= SAME_EVERYWHERE * widths[first]
        same = waiting[is_same & (costs[waiting] <= costs[first] + _SAME_COST)]
        chosen, waiting = [*chosen, same[distances[same].argmin()]], waiting[~is_same]
    return _BestPoints(points[chosen], float(widths[chosen[0]]), inliers[chosen[0]])


def _is_poor(target: CurveData, found: _BestPoints) -> bool:
    """Whether the best point leaves a parameter without effect, or hardly beats a constant."""
    params = found.points[:1]
    singular = np.linalg.svd(target.scaled_jacobian(params) * found.kept, compute_uv=False)
    return not singular[-1] > _UNFIXED * singular[0] or explains_little(target, params[0])
