"""Signs that a curve was not found, or that the data do not fix it."""

from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np

from ..._typing import Array
from ..checks._finished import Finished
from ._descent import CurveData, descend
from ._quality import explains_little
from ._ridge import Ridge
from ._space import CurveSpace
from ._x_errors import find_local_line

_SPARE_ROWS = 5  # With fewer rows beyond its parameters, even a good curve hardly beats a constant.
# A constant's noise is at least this share of the curve's, or it would win by fitting equal rows
# exactly.
_LEAST_WIDTH = 0.5
_NO_EFFECT = 1e-2  # A chi-squared, from changing a parameter alone as far as its draws go.
_FLAT = 0.3  # A chi-squared at the ends of the 90% interval, where a normal's is 2.7.
_WIDE = 0.5  # A flat parameter matters if its interval is this share of its size.
# A normal's chi-squared is 20 at these multiples of the last draw, and of the 90% interval's end.
_BEYOND = 1.25
_BEYOND_INNER = 2.7
_AS_WELL = 6.6  # Under this, a value is inside the likelihood's 99% interval.
_BENT_SHARE = 0.2  # A row is bent if this share of its variance is from the bend.
_BENT_ROWS = 0.1  # The share of bent rows that deserves a warning.
_EXTRAPOLATED = 2.0  # The curve's variance at a row that it was fitted without, over the row's own.
_STEPS = 15  # The steps of each point of a profile, which starts near its best.
_ADVICE = "Try another p0: plot model(X, *p0) over the data to find one."


def lost_curve(fit: Finished) -> Iterator[str]:
    rows, noise = fit.rows.without_limits(), fit.posterior.likelihood.noise
    (params,) = fit.posterior.layout.values(fit.modes[0].position[None])["relation"]
    curve = cast(CurveSpace, fit.pilot.space).relation
    units = np.hypot(rows.y_err / noise, np.ones(len(rows.y)))
    target = CurveData(curve, rows.X, rows.y, rows.weight, units, _LEAST_WIDTH * noise)
    has_enough = len(rows.y) >= len(params) + _SPARE_ROWS and np.ptp(rows.y) > 0
    if has_enough and explains_little(target, params):
        yield (
            f"The curve explains little: a constant fits about as well. {_ADVICE} If the data "
            "hold no such signal, the parameters mean little."
        )


def unfixed_parameters(names: Array, fit: Finished) -> Iterator[str]:
    """Name each one that fits as well beyond all its draws, or equally well throughout them."""
    if "params" in (fit.options.priors or {}):  # They may be meant to fix what the data do not.
        return
    space, points = cast(CurveSpace, fit.pilot.space), fit.predictor.draws["relation"]
    ridge = Ridge.at(fit.posterior, fit.modes[0].position)._replace(prior_precision=0 * space.p0)

    def listed(chosen: Array) -> str:
        return f"parameter{'s' if chosen.sum() > 1 else ''} {', '.join(names[chosen])}"

    size, order = len(names), np.argsort(points, axis=0)
    places = (np.array([0, 1, 0.05, 0.95]) * (len(points) - 1)).round().astype(int)
    ends, inner = np.split(points[order[places].ravel()], 2)
    is_held, middle = np.tile(np.eye(size, dtype=bool), (2, 1)), np.median(points, axis=0)
    further = np.maximum(_BEYOND * np.abs(ends - middle), _BEYOND_INNER * np.abs(inner - middle))
    beyond = np.where(is_held, middle + np.sign(ends - middle) * further, ends)
    starts = np.vstack([inner, beyond, np.where(is_held, beyond, space.p0)])
    drops = _profile(fit, ridge, starts, np.tile(is_held, (3, 1))).reshape(3, 2, size)
    # A bound is the user's wish, and past a symmetry lie the same curves again.
    is_open = (space.in_order(ridge.curve.inside(beyond)) == beyond).all(axis=1)
    is_loose = ((drops[1:] < _AS_WELL).any(axis=0) & is_open.reshape(2, size)).any(axis=0)
    is_wide = np.ptp(inner[is_held].reshape(2, size), axis=0) > _WIDE * np.abs(middle)
    is_loose |= is_wide & (drops[0].max(axis=0) < _FLAT)
    alone = ridge.misfit(np.where(is_held, ends, ridge.params)).reshape(2, size)
    if (is_idle := is_loose & (alone.max(axis=0) < _NO_EFFECT)).any():
        yield (
            f"At the fit, {listed(is_idle)} can change with no effect on the curve. {_ADVICE} "
            "Otherwise take what is not needed out of the model and p0."
        )
    if (is_loose := is_loose & ~is_idle).any():
        yield (
            f"The data do not fix {listed(is_loose)}: very different values draw nearly the same "
            "curve, so the intervals depend on the prior. Predictions within the data still hold. "
            "Give bounds or priors, simplify the model, or measure over a wider range."
        )


def _profile(fit: Finished, ridge: Ridge, starts: Array, is_held: Array) -> Array:
    """Refit what each start does not hold, and return how much worse it is, as a chi-squared."""
    rows, posterior, ones = fit.rows, fit.posterior, np.ones(len(ridge.X))
    refit = partial(descend, points=starts, most_steps=_STEPS, is_robust=False, is_held=is_held)
    if fit.data.sample is not fit.data.rows:  # The sample's own noise would hide the difference.
        precision = ridge.precision * fit.data.rows.weight.sum() / rows.weight.sum()
        target = CurveData(ridge.curve, ridge.X, ridge.values, precision, ones, 1.0)
        return ridge._replace(precision=precision).misfit(refit(target))
    y = fit.fitted + fit.z * fit.std
    target = CurveData(ridge.curve, rows.X, y, rows.weight * (1 - fit.proba), fit.std, 1.0)
    points = np.vstack([ridge.params, refit(target)])
    values = posterior.layout.values(np.tile(fit.modes[0].position, (len(points), 1)))
    with np.errstate(all="ignore"):
        best, *others = posterior.log_likelihood(values | {"relation": points})
    return 2 * (best - np.array(others))


def extrapolated_flag(fit: Finished) -> Iterator[str]:
    """Notice a flagged row that an inexact formula would explain as well as an error does."""
    root, (params,) = np.sqrt(fit.rows.weight) / fit.std, fit.predictor.point["relation"]
    slopes = np.nan_to_num(fit.pilot.space.jacobian(fit.rows.X, params) * root)
    leverage = np.sum((np.linalg.pinv(slopes[:, ~fit.flagged]) @ slopes) ** 2, axis=0)
    # Taking the row in would at most double the scatter, as least squares would bend to it.
    is_cheap = fit.z**2 / (1 + leverage) < 3 * np.count_nonzero(~fit.flagged)
    if (doubtful := fit.flagged & is_cheap & (leverage > _EXTRAPOLATED)).any():
        yield (
            f"The flagged row at X={fit.rows.X[doubtful][0].tolist()} lies where the other rows "
            "hardly fix the curve, and least squares would bend to pass through it. If the formula "
            "may not be exact there, trust the row with outlier_prior=0 and compare the parameters."
        )


def bend_within_errors(fit: Finished) -> Iterator[str]:
    if fit.rows.x_err is None:
        return
    curve = partial(fit.pilot.space.relation.evaluate, points=fit.predictor.point["relation"])
    local = find_local_line(
        curve, curve(fit.rows.X), fit.rows, fit.data.standardiser.scaling.x_scale
    )
    (is_bent,) = local.bend_variances.sum(axis=2) > _BENT_SHARE * fit.std**2
    if (share := np.average(is_bent, weights=fit.rows.weight)) > _BENT_ROWS:
        yield (
            f"In {share:.0%} of the rows the curve bends too much within x_err to be taken for a "
            "line there, so good rows may be flagged. Check x_err, or transform X so that the "
            "curve is straighter."
        )
