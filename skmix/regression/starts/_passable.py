"""Rows that a curve can pass through, though a robust fit would rather drop them.

A formula is seldom exact. Without the rows at one end it may follow the others far more closely,
and independent noise would count that as strong evidence against those rows.
"""

import itertools
from typing import NamedTuple, cast

import numpy as np

from ..._typing import Array
from ..data._preparation import Data, noise_units
from ..data._rows import Rows
from ..model._descent import SOFT, Target, descend
from ..model._pilot import ROUNDING_MARGIN, Pilot
from ..model.parts._relation import Curve
from ._curve_quality import find_neighbours, neighbours_agree
from ._evidence import Fitted

# A forward search (Atkinson & Riani 2000) takes in each row within this many sd of its prediction.
_TAKEN, _MOST_ROUNDS, _STEPS = 9.0, 15, 50
_EXTRAPOLATED = 1.15  # A row's prediction error, over the noise, where few others hold the curve.
_ABSORBED = 0.3  # Least squares must leave less than this share of those rows' squared residuals,
_STANDS_OUT = 4.5  # and none of them this many sd out.
_MATERIAL = 9.0  # A chi-squared between the two curves, under which the choice does not matter.
_BULK = 0.7  # The share of the rows that scales the residuals of a soft fit.
_STEP_EDGE = 5.0  # In sd: a larger jump between neighbours is the edge of a block of bad rows.
_SPARE_ROWS = 3


class Passed(NamedTuple):
    """Least squares through the rows that a robust fit dropped."""

    line: Array
    width: float
    n_rows: int
    dropped_line: Array  # The robust fit, without them.


def _target(pilot: Pilot, rows: Rows) -> Target:
    curve = cast(Curve, pilot.curve)
    return Target(curve, rows.X, rows.y, rows.weight, noise_units(rows, True), pilot.resolution)


def is_systematic(fit: Fitted) -> bool:
    """Whether the inliers' residuals run smoothly, so that they are misfit more than noise."""
    kept = fit.posterior.rows.is_credible() & (fit.shares.either() < 0.5)
    return bool(kept.any()) and neighbours_agree(
        fit.z[kept], find_neighbours(fit.posterior.rows.X[kept])
    )


def pass_through(fits: list[Fitted], pilot: Pilot) -> Passed | None:
    """Look for least squares that takes in what one of the modes drops, and loses nothing."""
    is_open = fits[0].posterior.rows.is_credible()
    inliers = [fit.shares.either()[is_open] < 0.5 for fit in fits]
    if min(map(sum, inliers)) < fits[0].values["line"].size + _SPARE_ROWS or np.all(inliers):
        return None
    target = _target(pilot, fits[0].posterior.rows.take(is_open))
    smooth = _smooth_fit(target, fits[0].values["line"])
    for fit, first in zip(fits, inliers, strict=True):
        robust = fit.values["line"]
        (before,), errors = target.residuals(robust), _prediction_errors(target, robust, first)
        # The last try leaves alone the outliers that lie among the other rows.
        tries = (
            _search_forward(target, robust, first, each)
            for each in (~first, errors > _EXTRAPOLATED)
        )
        for line, kept, width in itertools.chain(smooth, tries):
            (after,), weight = target.residuals(line), target.weight * (kept & ~first)
            if (
                after**2 @ weight < _ABSORBED * before**2 @ weight
                and np.abs(after[weight > 0]).max() < _STANDS_OUT * width
                and np.sum((before - after)[kept] ** 2) > _MATERIAL * width**2
                and kept.sum() >= max(map(sum, inliers))
                and width > ROUNDING_MARGIN * pilot.resolution
            ):
                return Passed(line[0], width, int(np.count_nonzero(weight)), robust[0])
    return None


def _smooth_fit(target: Target, line: Array) -> list[tuple[Array, Array, float]]:
    """Return least squares of all that a soft loss leaves near, if its residuals run smoothly."""
    line = descend(target, line, SOFT, _STEPS)
    (sizes,) = np.abs(target.residuals(line))
    kept = sizes <= _STANDS_OUT * np.quantile(sizes, _BULK)
    line, kept, width = _search_forward(
        target, descend(target, line, 0, _STEPS, kept[None]), kept, ~kept
    )
    residuals, neighbours = target.residuals(line)[0, kept], find_neighbours(target.X[kept])
    is_smooth = np.abs(residuals[:, None] - residuals[neighbours]).max() < _STEP_EDGE * width
    return [(line, kept, width)] * bool(is_smooth and neighbours_agree(residuals, neighbours))


def _search_forward(
    target: Target, line: Array, kept: Array, allowed: Array
) -> tuple[Array, Array, float]:
    for remaining in reversed(range(_MOST_ROUNDS)):
        (residuals,) = target.residuals(line)
        variance = np.average(residuals[kept] ** 2, weights=target.weight[kept])
        width = float(np.sqrt(variance * kept.sum() / (kept.sum() - line.size)))
        is_near = np.abs(residuals) < _TAKEN * width * _prediction_errors(target, line, kept)
        if not (remaining and (is_near & allowed & ~kept).any()):
            break
        kept = kept | (is_near & allowed)
        line = descend(target, line, 0, _STEPS, kept[None])
    return line, kept, width


def _prediction_errors(target: Target, line: Array, kept: Array) -> Array:
    """Return each row's, over the noise, under least squares on the kept rows."""
    design = target.scaled_jacobian(line) / target.units
    inverse = np.linalg.pinv(design[:, kept] * np.sqrt(target.weight[kept]), 1e-7)
    return np.sqrt(1 + ((np.linalg.qr(inverse, mode="r") @ design) ** 2).sum(axis=0))


def trust_rows(pilot: Pilot, passed: Passed, rows: Rows) -> Rows:
    """Make inliers of all the rows near that curve, or the fit would drop some others."""
    (residuals,) = _target(pilot, rows).residuals(passed.line[None])
    given = np.full(len(rows.y), np.nan if rows.outlier_prior is None else rows.outlier_prior)
    is_near = np.isnan(given) & (np.abs(residuals) < _STANDS_OUT * passed.width)
    return rows._replace(outlier_prior=np.where(is_near & rows.is_measured(), 0.0, given))


def trust_near(data: Data, pilot: Pilot, passed: Passed) -> Data:
    rows = trust_rows(pilot, passed, data.rows)
    sample = rows if data.sample is data.rows else trust_rows(pilot, passed, data.sample)
    return data._replace(rows=rows, sample=sample, is_as_given=False)
