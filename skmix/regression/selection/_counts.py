"""The models of counts, where y could be counts. One that could not win is left out."""

import math

import numpy as np

from ..._numerics._robust import weighted_median
from ..._typing import Array
from ..data._options import COUNTS
from ..model._pilot import residuals_of
from ..model.parts._apart import APART
from ..model.parts._counts import Counts
from ..model.parts._scatter import VaryingScatter, law_term
from ._candidate import Candidate, Proposal, Setting, fit_candidate

# Whole numbers are counts only if their variance is within these multiples of Poisson's.
_LEAST_DISPERSION = 0.2
_MOST_DISPERSION = 30.0
# Counts that are all over _MANY, and within a ratio of _EVEN, have a plain normal noise.
_MANY = 20.0
_EVEN = 2.0
_EXACT = 0.01  # Whole numbers with a noise of fewer steps than this must follow an exact relation.
_FEWEST = 1e-4  # A smaller mean is as good as none.
# The further scatter grows as this power of the mean, between the two usual negative binomials.
_POWER = 0.75
_MEDIAN_SQUARE = 0.455  # The median square of a standard normal.


def fit_counts(setting: Setting, simple: Candidate, other: Candidate) -> list[Candidate]:
    """Fit Poisson noise and, if the rows scatter more, a negative binomial."""
    rows, step = setting.rows, setting.data.ties.count_step
    counts = Counts(setting.data.standardiser.scaling.y_zero, step)
    points = np.vstack([other.values["relation"], setting.pilot.points])
    each = simple.likelihood.relation.evaluate(rows.X, points)
    with np.errstate(all="ignore"):  # Under this loss, a relation that is all zeros gains nothing.
        scales = APART * (counts.variance(each) + counts.variance(rows.y) + step**2)
        best = np.nanargmin(np.log1p((rows.y - each) ** 2 / scales) @ rows.weight)
    variance, residuals = counts.variance(each[best]), residuals_of(rows, each[best])
    squares, weight = residuals**2 / variance, rows.weight * np.minimum(variance, step**2)
    typical = weighted_median(squares, weight) / _MEDIAN_SQUARE
    mean = np.average(np.minimum(squares, APART**2), weights=weight)
    is_normal = variance.min() > max(_MANY * step**2, variance.max() / _EVEN)
    is_exact = simple.noise.width < _EXACT * step
    is_unlike = mean < _LEAST_DISPERSION or typical > _MOST_DISPERSION
    if setting.options.shape != COUNTS and (is_normal or is_exact or is_unlike):
        return []
    std = math.sqrt(np.average(variance, weights=rows.weight))
    noise = simple.noise._replace(width=max(std, step), residuals=residuals, piles=[])
    likelihood = simple.likelihood._replace(
        shape=COUNTS, noise=noise.width, counts=counts._replace(typical_std=std), rounding=0.0
    )
    likelihood = likelihood._replace(gross_noise=max(likelihood.gross_noise, _EXACT * step))
    poisson = fit_candidate(setting, Proposal(likelihood, noise, {"relation": points[[best]]}))
    squares = np.minimum((poisson.residuals / poisson.std) ** 2, APART**2)
    excess = max(float(np.average(squares, weights=weight)), float(typical)) - 1
    if not excess > math.sqrt(2 / rows.weight.sum()):  # Its standard error.
        return [poisson]
    return [poisson, fit_candidate(setting, _overdispersed(poisson, excess, rows.weight))]


def _overdispersed(poisson: Candidate, excess: float, weight: Array) -> Proposal:
    """Propose a negative binomial, whose further variance is a power of the mean."""
    zero, step, std = poisson.likelihood.counts
    term = law_term(zero, _FEWEST * step, max(poisson.fitted.max() - zero, step), _POWER)
    varying = VaryingScatter(poisson.values["relation"][0], [term], np.ones(1), 0.0)
    varying = varying.centered(varying.design(poisson.posterior.rows.X, poisson.fitted), weight)
    noise = poisson.noise._replace(width=poisson.noise.width * math.sqrt(1 + excess))
    guess = {"scatter": np.array([std * math.sqrt(excess)]), "scatter_coef": varying.coef[None]}
    likelihood = poisson.likelihood._replace(
        varying=varying, noise=noise.width, has_even_outliers=True
    )
    return Proposal(likelihood, noise, guess | {"relation": poisson.values["relation"]})


def log_odds_on_grid(fit: Candidate, step: float) -> float:
    """Return the model's log odds, with each y taken as a whole step.

    A density can gain without limit on equal values, and their probability cannot.
    """
    rows, likelihood = fit.posterior.rows, fit.likelihood
    with np.errstate(all="ignore"):
        (on_grid,), (plain,) = (
            likelihood.log_density_on_grid(rows, fit.values, each) for each in (step, 0.0)
        )
    return fit.log_odds + (on_grid - plain) @ rows.weight
