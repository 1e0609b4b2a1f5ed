"""The kinds of noise, and the scales, that a column of y allows."""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..data._options import ModelOptions
from ..data._repeats import find_piles, grid_step
from ..data._rows import Rows
from ._family import Target
from ._noise import FAMILIES, NoiseModel

_BEYOND_CHANCE = 3.0  # Honest error bars lose this much log-likelihood once in a hundred fits.
_MATTERS = 0.02  # The log-likelihood that a row loses if its bar is 15% too small.


class NoiseCandidate(NamedTuple):
    noise: NoiseModel
    options: ModelOptions
    piles: Array  # The values of y that it leaves to a model of their own.
    log_odds: float = 0.0  # Its prior's.


def list_candidates(
    rows: Rows,
    options: ModelOptions,
    scale: str | None,
    bounds: tuple[float, float] | None,
    may_scatter: bool,
) -> list[NoiseCandidate]:
    """Return the models of the noise that y allows.

    ``scale`` names what the terms are to add up to, and None leaves that open.

    With ``may_scatter``, a scatter beside the stated errors is tried too.
    """
    measured, errors = rows.without_limits(), _outlier_model(options)
    piles = find_piles(measured.y, measured.weight) if options.fit_scatter else np.empty(0)
    y, weight = (each[~np.isin(measured.y, piles)] for each in (measured.y, measured.weight))
    step = grid_step(y) * options.fit_scatter
    target, candidates = Target(rows, options, scale, bounds, piles, y, weight, step), []
    for kind in FAMILIES.values():
        for offer in kind.offers(target):
            noise = NoiseModel.of(kind, offer.scale, errors, offer.most_rate)
            own = piles if kind.is_continuous else piles[:0]
            if offer.log_odds == np.inf:
                return [NoiseCandidate(noise, options, own)]
            candidates.append(NoiseCandidate(noise, options, own, offer.log_odds))
    if may_scatter and not options.fit_scatter:
        wider = options._replace(fit_scatter=True)
        log_odds = -_BEYOND_CHANCE - _MATTERS * rows.weight.sum()
        candidates += [each._replace(options=wider, log_odds=log_odds) for each in candidates]
    return candidates


def _outlier_model(options: ModelOptions) -> str:
    if options.background is None:
        return "auto"
    return "background" if options.background else "residual"
