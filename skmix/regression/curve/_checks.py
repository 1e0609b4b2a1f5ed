"""Signs that a curve was not found, or that the data do not fix it."""

from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np

from ..._numerics._robust import MAD_TO_STD
from ..._typing import Array
from ..checks._finished import Finished
from ._descent import Target
from ._local_line import find_local_line
from ._quality import explains_little
from ._ridge import Ridge
from ._space import CurveSpace
from ._tangent import find_slopes

_SPARE_ROWS = 5  # On fewer, even a good curve hardly beats a constant.
_LEAST_WIDTH = 0.5  # Of the noise, or a constant would win by fitting equal rows exactly.
_NO_EFFECT = 1e-2  # A chi-squared, from changing a parameter by its own size.
# A parameter is not fixed if its sd is this share of its prior's scale, or so many times its size.
_UNFIXED, _LOOSE = 0.3, 2.0
# Or if its draws reach that share of its value, and their sd is so many times their robust one (the
# exponential has 1.4) or that at the mode.
_LONG_TAIL, _PLATEAU = 2.0, 3.0
_SEEN = 0.03  # Of the sd at the mode: draws that spread less overrule it.
_BENT_SHARE, _BENT_ROWS = 0.2, 0.1  # Of a row's variance from the bend, in this share of the rows.
_EXTRAPOLATED = 2.0  # The curve's variance at a row that it was fitted without, over the row's own.
_ADVICE = "Try another p0: plot model(X, *p0) over the data to find one."


def lost_curve(fit: Finished) -> Iterator[str]:
    rows, noise = fit.rows.without_limits(), fit.posterior.likelihood.noise
    (params,) = fit.posterior.layout.values(fit.modes[0].position[None])["relation"]
    curve = cast(CurveSpace, fit.pilot.space).relation
    units = np.hypot(rows.y_err / noise, np.ones(len(rows.y)))
    target = Target(curve, rows.X, rows.y, rows.weight, units, _LEAST_WIDTH * noise)
    has_enough = len(rows.y) >= len(params) + _SPARE_ROWS and np.ptp(rows.y) > 0
    if has_enough and explains_little(target, params):
        yield (
            f"The curve explains little: a constant fits about as well. {_ADVICE} If the data "
            "hold no such signal, the parameters mean little."
        )


def unfixed_parameters(names: list[str], fit: Finished) -> Iterator[str]:
    if "params" in (fit.options.priors or {}):  # They may be meant to fix what the data do not.
        return
    posterior, ridge = fit.posterior, Ridge.at(fit.posterior, fit.modes[0].position)

    def listed(chosen: Array) -> str:
        return f"parameter{'s' * bool(chosen.sum() > 1)} {', '.join(np.array(names)[chosen])}"

    widths = (
        cast(CurveSpace, fit.pilot.space).default_widths(posterior.likelihood.noise) / ridge.scales
    )
    ridge = ridge._replace(prior_precision=0 * widths)
    changes = np.diag(np.maximum(np.abs(ridge.params), ridge.scales)) / 2
    is_idle = (
        np.maximum(*(ridge.misfit(ridge.params + side * changes) for side in (-1, 1))) < _NO_EFFECT
    )
    ends = [ridge.curve.inside(ridge.params + side * changes).diagonal() for side in (-1, 1)]
    is_idle &= np.ptp(ends, axis=0) > changes.diagonal() / 2  # Tight bounds are the user's wish.
    if is_idle.any():
        yield (
            f"At the fit, {listed(is_idle)} can change with no effect on the curve. {_ADVICE} "
            "Otherwise take what is not needed out of the model and p0."
        )
    information = ridge._replace(prior_precision=widths**-2).information(ridge.params)
    stds, points = np.sqrt(np.linalg.inv(information).diagonal()), fit.predictor.draws["relation"]
    is_loose = (stds > _UNFIXED * widths) | (stds > _LOOSE * _sizes(ridge))
    middle = np.median(points, axis=0)
    offsets = (points - middle) / ridge.scales
    spread, core = offsets.std(axis=0), MAD_TO_STD * np.median(np.abs(offsets), axis=0)
    is_loose &= spread > _SEEN * stds  # A step has no slope, yet the data fix its place.
    is_long = (spread > _LONG_TAIL * core) | (spread > _PLATEAU * stds)
    is_loose |= is_long & (spread * ridge.scales > _UNFIXED * np.abs(middle))
    if (is_loose := is_loose & ~is_idle).any():
        yield (
            f"The data do not fix {listed(is_loose)}: very different values draw nearly the same "
            "curve, so the intervals depend on the prior. Predictions within the data still hold. "
            "Give bounds or priors, simplify the model, or measure over a wider range."
        )


def _sizes(ridge: Ridge) -> Array:
    """Return, in scales, each parameter or the change that alone moves the curve by its range."""
    slopes = find_slopes(ridge.curve, ridge.X, ridge.params[None], ridge.scales)
    with np.errstate(divide="ignore"):
        reach = max(np.ptp(slopes.values), 1.0) / np.abs(slopes.jacobians[0]).max(axis=1)
    return np.maximum(np.abs(ridge.params), reach) / ridge.scales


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
    (is_bent,) = local.bend_variance > _BENT_SHARE * fit.std**2
    if (share := np.average(is_bent, weights=fit.rows.weight)) > _BENT_ROWS:
        yield (
            f"In {share:.0%} of the rows the curve bends too much within x_err to be taken for a "
            "line there, so good rows may be flagged and the parameters biased. Check x_err, or "
            "transform X so that the curve is straighter."
        )
