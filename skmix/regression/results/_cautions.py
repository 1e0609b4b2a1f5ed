"""What a user should be told about a fitted regression."""

import math

import numpy as np

from ..._numerics._robust import overstatement, typical_deviation
from ..._typing import Array
from ...inference._laplace import Peaks
from ...inference._newton import Mode
from ...inference._summary import describe_overstatement, describe_rival_modes
from ..data._preparation import Data
from ..model._pilot import Pilot
from ..model._posterior import Posterior
from ..starts._guesses import choose_starts
from ..starts._modes import find_mode
from ..starts._selection import Choice
from ._curve_cautions import about_curve, about_passed
from ._misfit import find_misfit
from ._predictor import Predictor

_EXCESS_SUSPECTED = 1.2  # The first fit's scale over the error bars, from which it is tested.
# No test is needed if this share of the rows are inliers with no more than this mean square.
_MOST_ROWS, _FAIR_SQUARE, _LARGEST_SQUARE = 0.6, 1.1, 100
_EXCESS_GAIN, _EXCESS_RATIO = 3.0, 1.3  # A log-likelihood beyond chance, and a size that matters.
_ROUGH_ITERATIONS, _ROUGH_TOL = 30, 1e-2  # Enough for that test.
_LEAST_MOVED = 0.6  # Of the rows: with fewer off its commonest value, y rests there.
_OVERSTATEMENTS = {
    "y_err": ("the residuals", "outliers go unflagged and intervals are too wide"),
    "x_err": ("the spread of X itself", "the slopes are overcorrected"),
}


def find_cautions(
    data: Data,
    pilot: Pilot,
    choice: Choice,
    positions: Array | None,
    predictor: Predictor,
    names: list[str] | None,
    has_priors: bool,
) -> list[str]:
    """Judge a fit on its sample of rows. ``positions`` are a sampler's draws, if any.

    ``names`` are a curve's parameters, and ``has_priors`` says whether the user gave them priors.
    """
    posterior, modes = choice.posterior, choice.modes
    of_curve, found = list[str](), []
    if names is not None:
        of_curve, is_lost = about_curve(
            posterior, pilot, modes[0].position, predictor, names, has_priors
        )
        if is_lost:
            return of_curve
        of_curve += about_passed(choice.passed, names)
    if ratio := _excess_scatter(posterior, pilot, modes[0]):
        found.append(
            f"The rows scatter about {ratio:.1f} times as much as their error bars "
            "allow, so good rows may be flagged and intervals are too narrow. Check y_err, or "
            "set fit_scatter=True."
        )
    for name, factor in _overstated_errors(posterior, pilot).items():
        found.append(describe_overstatement(name, factor, *_OVERSTATEMENTS[name]))
    found = found or find_misfit(data, pilot, choice, predictor)
    weights = Peaks.of(modes).weights(positions, posterior.layout.slices["line"])
    if rivals := describe_rival_modes(weights, "relation", positions is not None):
        found.append(f"{rivals} To choose one, mark trusted rows with outlier_prior.")
    return of_curve + found


def _excess_scatter(posterior: Posterior, pilot: Pilot, best: Mode) -> float | None:
    """Return how many times its error bar a typical row scatters, if that is clearly too much.

    The test is a likelihood ratio against the same model with a fitted scatter.
    """
    rows, likelihood, layout = posterior.rows, posterior.likelihood, posterior.layout
    if likelihood.has_scatter or not pilot.scale > _EXCESS_SUSPECTED * typical_deviation(
        rows.y_err
    ):
        return None
    plain = layout.values(best.position[None])
    baseline, _ = likelihood.baseline(rows, plain)
    inliers = (1 - likelihood.shares(rows, plain).either()) * rows.weight
    (squares,) = np.minimum((rows.y - baseline.mean) ** 2 / baseline.variance, _LARGEST_SQUARE)
    if (
        inliers.sum() > _MOST_ROWS * rows.weight.sum()
        and inliers @ squares < _FAIR_SQUARE * inliers.sum()
    ):
        return None
    rival = posterior.with_scatter()
    (start,) = choose_starts(rival, pilot.lines[:1], 1)
    fitted = rival.layout.values(
        find_mode(rival, start, _ROUGH_ITERATIONS, _ROUGH_TOL).position[None]
    )
    gain = (rival.log_likelihood(fitted) - rival.log_likelihood(plain)).item()
    ratio = math.sqrt(1 + fitted["scatter"].item() ** 2 / np.median(baseline.variance))
    return ratio if gain > _EXCESS_GAIN and ratio > _EXCESS_RATIO else None


def _overstated_errors(posterior: Posterior, pilot: Pilot) -> dict[str, float]:
    """Return the factor by which y_err, or a column's x_err, is clearly too large for the data."""
    rows, likelihood, layout = posterior.rows, posterior.likelihood, posterior.layout
    measured, factors = rows.without_limits(), []
    # The rows that escape heavy censoring are the ones that lie together in a tail.
    if rows.y_err.any() and 2 * len(measured.y) > len(rows.y):
        is_moved = measured.y != np.median(measured.y)
        if 0 < is_moved.mean() < _LEAST_MOVED:  # Empty wings have no residual, whatever their bars.
            measured = measured.take(is_moved)
        (residuals,) = measured.y - likelihood.relation(measured.X, pilot.lines[:1])
        errors = np.broadcast_to(measured.y_err, len(residuals))
        factors += [("y_err", overstatement(residuals, errors, layout.blocks["line"].size))]
    if rows.x_err is not None:
        X = likelihood.with_standard_x(rows).X
        columns = zip((X - np.median(X, axis=0)).T, rows.x_err.T, strict=True)
        factors += [("x_err", overstatement(values, errors, 1)) for values, errors in columns]
    return {name: factor for name, factor in factors if factor is not None}
