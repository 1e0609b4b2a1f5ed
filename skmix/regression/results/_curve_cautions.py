"""Signs that a curve was not found, or that the data do not fix it."""

from typing import cast

import numpy as np

from ..._numerics._robust import MAD_TO_STD
from ..._typing import Array
from ..model._curve import CurveSpace
from ..model._descent import Target
from ..model._pilot import Pilot
from ..model._posterior import Posterior
from ..model._ridge import Ridge
from ..model._tangent import find_slopes
from ..starts._curve_quality import explains_little
from ..starts._passable import Passed
from ._predictor import Predictor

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
_ADVICE = "Try another p0: plot model(X, *p0) over the data to find one."


def about_curve(
    posterior: Posterior,
    pilot: Pilot,
    position: Array,
    predictor: Predictor,
    names: list[str],
    has_priors: bool,
) -> tuple[list[str], bool]:
    """Return the cautions, and whether they leave the residuals not worth judging."""
    rows, ridge = posterior.rows.without_limits(), Ridge.at(posterior, position)
    units = np.hypot(rows.y_err / posterior.likelihood.noise, np.ones(len(rows.y)))
    target = Target(
        ridge.curve, rows.X, rows.y, rows.weight, units, _LEAST_WIDTH * posterior.likelihood.noise
    )
    has_enough = len(rows.y) >= len(names) + _SPARE_ROWS and np.ptp(rows.y) > 0
    if has_enough and explains_little(target, ridge.line):
        lost = "The curve explains little: a constant fits about as well."
        return [
            f"{lost} {_ADVICE} If the data hold no such signal, the parameters mean little."
        ], True
    found = _about_bend(posterior, predictor)
    if has_priors:  # They may be meant to fix what the data do not.
        return found, False

    def listed(chosen: Array) -> str:
        return f"parameter{'s' * bool(chosen.sum() > 1)} {', '.join(np.array(names)[chosen])}"

    widths = cast(CurveSpace, pilot.space).default_widths(posterior.likelihood.noise) / ridge.scales
    ridge = ridge._replace(prior_precision=0 * widths)
    changes = np.diag(np.maximum(np.abs(ridge.line), ridge.scales)) / 2
    is_idle = (
        np.maximum(*(ridge.misfit(ridge.line + side * changes) for side in (-1, 1))) < _NO_EFFECT
    )
    ends = [ridge.curve.inside(ridge.line + side * changes).diagonal() for side in (-1, 1)]
    is_idle &= np.ptp(ends, axis=0) > changes.diagonal() / 2  # Tight bounds are the user's wish.
    if is_idle.any():
        found.append(
            f"At the fit, {listed(is_idle)} can change with no effect on the curve. {_ADVICE} "
            "Otherwise take what is not needed out of the model and p0."
        )
    information = ridge._replace(prior_precision=widths**-2).information(ridge.line)
    stds, lines = np.sqrt(np.linalg.inv(information).diagonal()), predictor.draws["line"]
    is_loose = (stds > _UNFIXED * widths) | (stds > _LOOSE * _sizes(ridge))
    middle = np.median(lines, axis=0)
    offsets = (lines - middle) / ridge.scales
    spread, core = offsets.std(axis=0), MAD_TO_STD * np.median(np.abs(offsets), axis=0)
    is_loose &= spread > _SEEN * stds  # A step has no slope, yet the data fix its place.
    is_long = (spread > _LONG_TAIL * core) | (spread > _PLATEAU * stds)
    is_loose |= is_long & (spread * ridge.scales > _UNFIXED * np.abs(middle))
    if (is_loose := is_loose & ~is_idle).any():
        found.append(
            f"The data do not fix {listed(is_loose)}: very different values draw nearly the same "
            "curve, so the intervals depend on the prior. Predictions within the data still hold. "
            "Give bounds or priors, simplify the model, or measure over a wider range."
        )
    return found, False


def _sizes(ridge: Ridge) -> Array:
    """Return, in scales, each parameter or the change that alone moves the curve by its range."""
    slopes = find_slopes(ridge.curve, ridge.X, ridge.line[None], ridge.scales)
    with np.errstate(divide="ignore"):
        reach = max(np.ptp(slopes.values), 1.0) / np.abs(slopes.jacobians[0]).max(axis=1)
    return np.maximum(np.abs(ridge.line), reach) / ridge.scales


def about_passed(passed: Passed | None, names: list[str]) -> list[str]:
    if passed is None:
        return []
    other = ", ".join(f"{name}={x:.4g}" for name, x in zip(names, passed.dropped_line, strict=True))
    return [
        f"The curve bends to pass through {passed.n_rows} row(s), so they are kept. Without them "
        f"it follows the others more closely, at {other}. Either the formula is not exact, and "
        "the intervals are too narrow, or those rows are bad: then mark them with outlier_prior."
    ]


def _about_bend(posterior: Posterior, predictor: Predictor) -> list[str]:
    rows, likelihood, point = posterior.rows, posterior.likelihood, predictor.point
    if rows.x_err is None:
        return []
    local = likelihood.local_line(rows, point["line"], likelihood.relation(rows.X, point["line"]))
    is_bent = local.bend_variance > _BENT_SHARE * likelihood.moments(rows, point).variance
    if not (share := np.average(is_bent[0], weights=rows.weight)) > _BENT_ROWS:
        return []
    return [
        f"In {share:.0%} of the rows the curve bends too much within x_err to be taken for a line "
        "there, so good rows may be flagged and the parameters biased. Check x_err, or transform "
        "X so that the curve is straighter."
    ]
