"""Signs that the stated errors are too small or too large."""

import math
from collections.abc import Iterator

import numpy as np

from ..._numerics._robust import overstatement, typical_deviation
from ...inference._summary import describe_overstatement
from ..starts._guesses import choose_starts
from ..starts._modes import ROUGH_ITERATIONS, ROUGH_TOL, find_mode
from ._finished import Finished

_EXCESS_GAIN = 3.0  # A log-likelihood beyond chance.
_EXCESS_RATIO = 1.3  # A ratio of widths that matters.
_LEAST_MOVED = 0.6  # If a smaller share of the rows is off y's commonest value, y lies flat there.


def excess_scatter(fit: Finished) -> Iterator[str]:
    """Compare the fit with the same model and a fitted scatter."""
    posterior = fit.posterior
    if posterior.likelihood.has_scatter or not fit.pilot.scale > typical_deviation(fit.std):
        return
    rival = posterior.with_scatter()
    (start,) = choose_starts(rival, fit.pilot.points[:1], 1)
    values = rival.layout.values(
        find_mode(rival, start, ROUGH_ITERATIONS, ROUGH_TOL).position[None]
    )
    point = posterior.layout.values(fit.modes[0].position[None])
    gain = (rival.log_likelihood(values) - rival.log_likelihood(point)).item()
    ratio = math.hypot(1, values["scatter"].item() / np.median(fit.std))
    if gain > _EXCESS_GAIN and ratio > _EXCESS_RATIO:
        yield (
            f"The rows scatter about {ratio:.1f} times as much as their error bars "
            "allow, so good rows may be flagged and intervals are too narrow. Check y_err, or "
            "set fit_scatter=True."
        )


def overstated_errors(fit: Finished) -> Iterator[str]:
    rows, measured = fit.rows, fit.rows.without_limits()
    # The rows that escape heavy censoring are the ones that lie together in a tail.
    if rows.y_err.any() and 2 * len(measured.y) > len(rows.y):
        is_moved = measured.y != np.median(measured.y)
        if 0 < is_moved.mean() < _LEAST_MOVED:  # Empty wings have no residual, whatever their bars.
            measured = measured.take(is_moved)
        (fitted,) = fit.pilot.space.relation.evaluate(measured.X, fit.pilot.points[:1])
        errors = np.broadcast_to(measured.y_err, len(fitted))
        n_fitted = fit.posterior.layout.blocks["relation"].size
        if factor := overstatement(measured.y - fitted, errors, n_fitted):
            effect = "outliers go unflagged and intervals are too wide"
            yield describe_overstatement("y_err", factor, "the residuals", effect)
    if rows.x_err is not None:
        standardiser = fit.data.standardiser
        X = standardiser.scaling.standard_x(rows.X) if standardiser.keep_x else rows.X
        columns = zip((X - np.median(X, axis=0)).T, rows.x_err.T, strict=True)
        if factor := max(overstatement(values, errors, 1) or 0 for values, errors in columns):
            effect = "the slopes are overcorrected"
            yield describe_overstatement("x_err", factor, "the spread of X itself", effect)
