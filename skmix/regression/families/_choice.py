"""The kinds of noise, and the scales, that a column of y allows."""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..data._options import COUNTS, ModelOptions
from ..data._rows import Rows
from ._counts import NegativeBinomial
from ._noise import Noise
from ._repeats import are_low_counts, find_piles, grid_step
from ._scale import IDENTITY, Scale
from ._student import Student

_MOST_NEGATIVE = 0.1  # Of y, which errors may explain, for the log scale to be tried.
_COUNT_LOG_ODDS = 3.0  # Low whole numbers are mostly counts, which a skewed t can match by luck.
_BEYOND_CHANCE = 3.0  # Honest error bars lose so much log-likelihood once in a hundred fits.
_MATTERS = 0.02  # A row's loss where they are 15% too small.


class Candidate(NamedTuple):
    noise: Noise
    options: ModelOptions
    piles: Array  # The values of y that it leaves to a model of their own.
    log_odds: float = 0.0  # Its prior's.


def list_candidates(
    rows: Rows, is_log: bool | None, may_scatter: bool, options: ModelOptions
) -> list[Candidate]:
    """``is_log`` says whether the terms are to multiply, and None leaves that open.

    With ``may_scatter``, a scatter beside the stated errors is tried too.
    """
    measured, errors = rows.without_limits(), _outlier_model(options)
    piles = find_piles(measured.y, measured.weight) if options.fit_scatter else np.empty(0)
    y, weight = (each[~np.isin(measured.y, piles)] for each in (measured.y, measured.weight))
    step, candidates = grid_step(y) * options.fit_scatter, []
    is_open = options.shape is None and options.varying is not False and not rows.y_err.any()
    is_open &= rows.censored is None and (piles == 0).all()
    if options.shape == COUNTS or (is_open and are_low_counts(measured.y, step)):
        scale = _scale_of_counts(rows, step, is_log is not False)
        noise = Noise.of(NegativeBinomial, scale, errors)
        candidates.append(Candidate(noise, options, np.empty(0), _COUNT_LOG_ODDS))
    if options.shape == COUNTS:
        return candidates
    scales = [] if is_log and (y > 0).any() else [Scale.linear(y, weight)]
    may_multiply = np.mean(y < 0) <= _MOST_NEGATIVE < np.mean(y > 0) if is_log is None else is_log
    if may_multiply and (y > 0).any() and (is_log or np.ptp(y)):
        # Errors and priors that are in y's units need a noise that is too.
        is_absolute = rows.y_err.any() or set(options.priors or ()) - {"outlier_fraction"}
        scales.append(
            Scale.log_link(y, weight) if is_absolute else Scale.of_logarithms(y, weight, step)
        )
    noises = [Noise.of(Student, scale._replace(step=step), errors) for scale in scales]
    candidates += [Candidate(noise, options, piles) for noise in noises]
    if may_scatter and not options.fit_scatter:
        wider = options._replace(fit_scatter=True)
        log_odds = -_BEYOND_CHANCE - _MATTERS * rows.weight.sum()
        candidates += [Candidate(noise, wider, piles, log_odds) for noise in noises]
    return candidates


def _outlier_model(options: ModelOptions) -> str:
    if options.background is None:
        return "auto"
    return "background" if options.background else "residual"


def _scale_of_counts(rows: Rows, step: float, multiplies: bool) -> Scale:
    y = rows.y
    if rows.censored is not None or not (y > 0).any() or not (step or np.mean(y % 1 == 0) > 0.5):
        raise ValueError(
            'noise_shape="counts" needs a y of whole numbers from zero up, not all zero, and '
            'none censored. Use noise_shape="auto".'
        )
    scale = Scale.log_link(y, rows.weight)._replace(step=step if are_low_counts(y, step) else 1.0)
    return scale if multiplies else scale._replace(link=IDENTITY)
