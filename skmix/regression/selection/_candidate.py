"""A model at its mode, and the one number that ranks it: its evidence times its prior odds."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array, Draws
from ...inference._newton import Mode
from ..data._options import COUNTS, NORMAL, ModelOptions
from ..data._preparation import Data
from ..data._rows import Rows
from ..model._density import Shares
from ..model._likelihood import Likelihood
from ..model._pilot import Pilot, PilotNoise, residuals_of
from ..model._posterior import Posterior
from ..model.parts._scatter import LAW, log_term_prior
from ..starts._guesses import guess_outliers
from ..starts._modes import ROUGH_ITERATIONS, ROUGH_TOL, find_mode

# Each departure from the simplest model has prior odds of about 1 to 7.
DEPARTURE_COST = 2.0
# On few rows, one outlier can pass for a noisy stretch. So each term of the scatter that is no
# known law costs this much more, times the relation's terms over the rows that they leave.
_FEW_ROWS = 15.0


class Setting(NamedTuple):
    """What the candidates share."""

    data: Data
    pilot: Pilot
    options: ModelOptions
    rows: Rows  # That judge them.


class Proposal(NamedTuple):
    """A model, the residuals that scale its priors, and where to start."""

    likelihood: Likelihood
    noise: PilotNoise
    guess: Draws


class Candidate(NamedTuple):
    posterior: Posterior
    noise: PilotNoise
    mode: Mode
    values: Draws
    fitted: Array
    residuals: Array
    std: Array  # Of each row, as an inlier.
    shares: Shares
    log_odds: float  # Of the model, given the data, but for a constant.

    @classmethod
    def at(cls, setting: Setting, posterior: Posterior, noise: PilotNoise, mode: Mode) -> Self:
        rows, likelihood, layout = posterior.rows, posterior.likelihood, posterior.layout
        values = layout.values(mode.position[None])
        with np.errstate(all="ignore"):
            moments, shares = likelihood.moments(rows, values), likelihood.shares(rows, values)
            log_odds = layout.log_evidence(mode) + log_prior_odds(likelihood, setting)
        (fitted,), (std,) = moments.mean, np.sqrt(moments.variance)
        log_odds = log_odds if math.isfinite(log_odds) else -math.inf
        residuals = residuals_of(rows, fitted)
        return cls(posterior, noise, mode, values, fitted, residuals, std, shares, log_odds)

    @property
    def likelihood(self) -> Likelihood:
        return self.posterior.likelihood

    def with_parts(self, guess: Draws, **parts: object) -> Proposal:
        """Propose the model that differs from this one in ``parts``."""
        return Proposal(self.likelihood._replace(**parts), self.noise, self.values | guess)  # type: ignore[arg-type]


def log_prior_odds(likelihood: Likelihood, setting: Setting) -> float:
    """Return a model's against the simplest."""
    departures = [
        likelihood.shape not in (NORMAL, COUNTS),  # Whole numbers are as often counts as not.
        likelihood.varying is not None and likelihood.has_local_outliers,
        likelihood.outlier_shape != setting.options.outlier_shapes[0],
        likelihood.background and likelihood.outlier_shape != NORMAL,
    ]
    terms = [] if likelihood.varying is None else likelihood.varying.terms
    n_columns, n_free = setting.rows.X.shape[1], sum(term.form != LAW for term in terms)
    n_terms = setting.pilot.points.shape[1]
    n_free += likelihood.shape == COUNTS  # Its scatter varies too, and y need not be counts.
    of_few_rows = _FEW_ROWS * n_free * n_terms / max(setting.rows.weight.sum() - n_terms, 1)
    return log_term_prior(terms, n_columns).sum() - DEPARTURE_COST * sum(departures) - of_few_rows


def fit_candidate(setting: Setting, proposal: Proposal) -> Candidate:
    likelihood, noise, guess = proposal
    pilot = setting.pilot._replace(points=guess["relation"])
    posterior = Posterior.build(setting.data, pilot, noise, setting.options, likelihood)
    posterior = posterior if setting.rows is setting.data.sample else posterior.on(setting.rows)
    if "outlier_std" not in guess:  # Under another noise, other rows are outliers.
        guess = posterior.layout.values(posterior.layout.locate(guess))
        guess |= guess_outliers(posterior, guess)
    (start,) = posterior.layout.locate(guess)
    mode = find_mode(posterior, start, ROUGH_ITERATIONS, ROUGH_TOL)
    return Candidate.at(setting, posterior, noise, mode)
