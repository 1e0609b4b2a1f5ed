"""The choice of the inliers' noise: its shape, and the terms of its scatter."""

from dataclasses import replace

import numpy as np

from ..._numerics._robust import trimmed_std
from ..model._pilot import ROUNDING_MARGIN, residuals_of
from ._evidence import Fitted, looks_flexible, suggest_scatter
from ._refitting import (
    MANY_OUTLIERS,
    Setting,
    core_weight,
    inclusive_width,
    measured_weight,
    own_scatter,
)

# Residuals needed before any richer noise is tried, and then for each further parameter: on fewer,
# a flexible model explains away real outliers.
_SPARE_ROWS, _ROWS_PER_PARAMETER = 20, 10
# On fewer rows a term of the line, a peaked shape gains by putting as many residuals on its peak.
_ROWS_PER_TERM = 6
_ROUNDS = 3  # Of choosing the scatter's terms again, under the last fit.
_WORTH_A_ROUND = 1.0  # The least gain in the score for which another follows.
_OTHER_WIDTH = 1.3  # Starts whose widths differ by less reach the same fit.
# Outliers keep one size at any scatter only if they are this many, and gain this much by it.
_FEWEST_EVEN, _EVEN_GAIN = 8, 3.0


def _n_affordable(fit: Fitted) -> int:
    n_residuals = len(fit.z) - fit.posterior.layout.blocks["line"].size
    return max(n_residuals - _SPARE_ROWS, 0) // _ROWS_PER_PARAMETER


def _is_wide(fit: Fitted) -> bool:
    return len(fit.z) < _ROWS_PER_TERM * fit.posterior.layout.blocks["line"].size


def may_be_richer(setting: Setting, fit: Fitted) -> bool:
    options, most = setting.options, _n_affordable(fit)
    if options.varying or options.shape not in (None, "normal"):
        return True
    is_exact = (
        fit.values["scatter"].item() + np.median(setting.rows.y_err)
        < ROUNDING_MARGIN * setting.pilot.resolution
    )
    if (options.varying, options.shape) == (False, "normal") or is_exact or not most:
        return False
    return (
        fit.soaks()
        or (options.shape is None and not _is_wide(fit) and looks_flexible(fit))
        or (options.varying is None and suggest_scatter(fit, False, 1) is not None)
    )


def _with_scatter(setting: Setting, constant: Fitted, most: int) -> Fitted:
    """Choose the scatter's terms, and again under each new fit for as long as that gains."""
    fit = constant
    for _ in range(_ROUNDS):
        varying = suggest_scatter(fit, bool(setting.options.varying), max(most, 1))
        if varying is None:
            break
        last, fit = fit, setting.refit(fit, fit.posterior.likelihood.shape, varying)
        if last is not constant and fit.score() < last.score() + _WORTH_A_ROUND:
            return max(fit, last, key=Fitted.score)
    return fit


def _try_even_outliers(setting: Setting, constant: Fitted, varied: Fitted, most: int) -> Fitted:
    """Outliers of one size, such as a fixed offset, would flatten a scatter that they follow."""
    likelihood = varied.posterior.likelihood
    if (
        likelihood.varying is None
        or not likelihood.has_local_outliers
        or varied.n_held < _FEWEST_EVEN
    ):
        return varied
    even = constant.posterior.likelihood._replace(has_even_outliers=True)
    start = constant._replace(posterior=replace(constant.posterior, likelihood=even))
    rival = _with_scatter(setting, start, most)
    is_better = rival is not start and rival.score() > varied.score() + _EVEN_GAIN
    return rival if is_better else varied


def try_noises(setting: Setting, plain: Fitted) -> Fitted:
    options, most, rows = setting.options, _n_affordable(plain), setting.rows
    # A richer model would narrow on to a pile, whose rows are limits and not measurements.
    is_free = not setting.data.ties.piles
    may_bend = is_free and most >= 2 and not _is_wide(plain)
    shapes = [options.shape] if options.shape else ["flexible"] * may_bend + ["normal"]
    # Start from the core of the rows outwards, and if that differs from all of them inwards.
    residuals, weight = residuals_of(rows, plain.fitted), measured_weight(rows)
    core = inclusive_width(residuals, core_weight(plain))
    kept = plain.shares.gross < 0.5
    whole = inclusive_width(residuals, weight, trimmed_std(residuals, weight, kept, 0))
    fits = [
        setting.refit(plain, shapes[0], None, width)
        for width in [core, whole][: 1 + (whole > _OTHER_WIDTH * core)]
    ]
    if options.varying or (options.varying is None and is_free):
        varied = max((_with_scatter(setting, fit, most) for fit in fits), key=Fitted.score)
        varied = _try_even_outliers(setting, max(fits, key=Fitted.score), varied, most)
        constant = [] if options.varying else [max(fits, key=Fitted.score)]
        fits = constant + [varied] * (
            varied.posterior.likelihood.varying is not None or not constant
        )
    for shape in shapes[1:]:
        fits += [setting.refit(each, shape, own_scatter(each)) for each in fits]
    # The plain fit competes as it is, unless its outliers are only a description of the noise.
    if not (options.varying or options.shape not in (None, "normal") or plain.soaks()):
        # With hardly any outliers or very many, the flags' entropy must not decide on its own.
        is_settled = plain.is_idle() or plain.n_held > MANY_OUTLIERS
        fits = [plain] + [
            each
            for each in fits
            if (each.posterior.likelihood.shape != "normal" or each.posterior.likelihood.varying)
            and (not is_settled or each.evidence() > plain.evidence())
        ]
    best = max(fits, key=Fitted.score)
    if best.posterior.likelihood.varying is None:
        return best
    return setting.refit(best, best.posterior.likelihood.shape, own_scatter(best))
