"""Other models of the outliers that a fit suggests. One that could not win is left out."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._numerics._robust import weighted_median
from ..._typing import Array, Draws
from ..data._options import NORMAL, STUDENT, THREE_NORMALS, TWO_NORMALS
from ..model._priors import MINORITY
from ._candidate import Candidate, Proposal, Setting, log_prior_odds

_FEWEST = 3.0  # Fewer outliers than this say nothing of their own distribution.
_STUDENT_QUARTILE = math.sqrt(2 / 3)
_SPLITS = (0.5, 0.98)  # A start beyond these has no slope, or is against the bound.


def other_outliers(setting: Setting, fit: Candidate) -> Iterator[Proposal]:
    """Describe the present outliers in each way, and propose the one that gains most by it."""
    rows, weight = fit.posterior.rows, setting.rows.weight * fit.shares.outlier
    if setting.options.background is not None or not weight.sum() > _FEWEST:
        return

    def height(proposal: Proposal) -> float:
        likelihood = proposal.likelihood
        with np.errstate(all="ignore"):
            (logs,) = likelihood.log_density(rows, likelihood.observed(rows), proposal.guess)
        total = logs @ rows.weight + log_prior_odds(likelihood, setting)
        return total if math.isfinite(total) else -math.inf

    def kind(proposal: Proposal) -> tuple[str, bool, bool]:
        model = proposal.likelihood
        return model.outlier_shape, model.background, model.has_even_outliers

    present = fit.with_parts({})
    others = [each for each in _describe(setting, fit, weight) if kind(each) != kind(present)]
    # The moments of limits are not known, so with them a poor start may still win.
    rivals = others if rows.censored is not None and others else [present, *others]
    if (best := max(rivals, key=height)) is not present:
        yield best


def _describe(setting: Setting, fit: Candidate, weight: Array) -> Iterator[Proposal]:
    """Match each model to the outliers' moments."""
    rows, own = fit.posterior.rows, fit.values["scatter"].item() ** 2
    if fit.log_odds > _log_odds_of_background_alone(fit):
        background = _background(fit, weight)
        yield background
        if TWO_NORMALS in setting.options.outlier_shapes:  # A flat one, as a uniform one is.
            mean = background.likelihood.center + background.guess["outlier_mean"]
            split = _split(rows.y - mean, weight, False)
            likelihood = background.likelihood._replace(outlier_shape=TWO_NORMALS)
            yield background._replace(likelihood=likelihood, guess=background.guess | split)

    (relative,) = fit.likelihood.relative_scatter(rows, fit.values)
    for is_even in [False] if fit.likelihood.varying is None else [False, True]:
        residuals = fit.residuals / (1.0 if is_even else relative)
        for shape in setting.options.outlier_shapes:
            guess = _moments(residuals, weight, own)
            if shape == THREE_NORMALS and abs(guess["outlier_mean"]) < guess["outlier_std"]:
                continue  # It is for outliers on one side: here its middle would be the inliers.
            if shape == STUDENT:
                guess = _student_moments(residuals, weight)
            if shape in (TWO_NORMALS, THREE_NORMALS):
                guess |= _split(residuals - guess["outlier_mean"], weight, shape == THREE_NORMALS)
            yield fit.with_parts(
                guess, outlier_shape=shape, background=False, has_even_outliers=is_even
            )


def _background(fit: Candidate, weight: Array) -> Proposal:
    """Propose a normal background with the moments of y under these weights, of shape (n_rows,)."""
    center = float(np.average(fit.fitted, weights=weight))
    guess = _moments(fit.posterior.rows.y - center, weight, fit.values["scatter"].item() ** 2)
    return fit.with_parts(
        guess, center=center, outlier_shape=NORMAL, background=True, has_even_outliers=False
    )


def _log_odds_of_background_alone(fit: Candidate) -> float:
    """Return about the log evidence of a background that holds every row, by BIC.

    The relation is then free, and pays nothing for its terms. If that beats the fit, a posterior
    with a background would flag every row.
    """
    rows = fit.posterior.rows
    likelihood, _, guess = _background(fit, rows.weight * (1 - fit.shares.gross))
    rates = dict.fromkeys(("outlier_fraction", "leverage_outlier_fraction"), np.ones(1))
    with np.errstate(all="ignore"):
        (logs,) = likelihood.log_density(rows, likelihood.observed(rows), guess | rates)
    # The rate stops at its bound, and the background has two parameters.
    return (logs + math.log(MINORITY.high)) @ rows.weight - math.log(rows.weight.sum())


def _moments(values: Array, weight: Array, own_variance: float) -> Draws:
    mean = np.average(values, weights=weight)
    variance = np.average((values - mean) ** 2, weights=weight)
    return _guess(mean, math.sqrt(max(variance - own_variance, own_variance)))


def _student_moments(values: Array, weight: Array) -> Draws:
    median = weighted_median(values, weight)
    return _guess(median, weighted_median(np.abs(values - median), weight) / _STUDENT_QUARTILE)


def _guess(mean: Any, std: Any) -> Draws:
    values = {"outlier_mean": mean, "outlier_std": std, "outlier_split": 0.0, "outlier_middle": 0.0}
    return {name: np.full(1, value) for name, value in values.items()}


def _split(deviations: Array, weight: Array, has_middle: bool) -> Draws:
    """Match the kurtosis, which is 3 - (3 - 1 / (1 - middle)) split**4."""
    squares = deviations**2
    second, fourth = np.average([squares, squares**2], axis=1, weights=weight)
    middle = has_middle / 3
    split = (max(3 - fourth / (second**2 or 1.0), 0.0) / (3 - 1 / (1 - middle))) ** 0.25
    return {"outlier_split": np.clip([split], *_SPLITS), "outlier_middle": np.array([middle])}
