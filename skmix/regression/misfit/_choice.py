"""Whether to take the relation for an approximation, and which rows then start as good."""

from typing import cast

import numpy as np

from ..._numerics._robust import FAR_SPREADS, MAD_TO_STD, robust_spread
from ..._typing import Array
from ..checks._finished import Finished
from ..checks._flags import MANY_FLAGGED
from ..checks._list import OF_ORDINARY_ROWS
from ..checks._relation import absorbs_misfit, describe_bend, leaving_rows
from ..data._options import FLEXIBLE
from ..data._preparation import JUDGED_ROWS
from ..data._repeats import find_piles, grid_step, rating_range
from ..data._rows import Rows, merge_equal_rows
from ..data._sampling import subsample
from ..model.parts._apart import APART
from ..results._series import relation_steps
from ..results._training import is_flagged
from ._loop import ApproximationLoop
from ._predictor import LeastSquares

_ROWS_PER_TERM = 4  # With fewer, least squares follows the noise, and its residuals hide that.
_SOME_FLAGGED = 0.02  # Fewer flags are not worth another model.
_GAP = 1.5  # The ratio of two neighbouring residuals. Within a tail they lie closer.


def fit_if_better(first: Finished, given: Rows) -> ApproximationLoop | None:
    """Return the approximation on a sample of the user's rows, or None to keep the ``first`` fit.

    It is better if the first has piles or a misfit, or if it halves flags that look ordinary.
    """
    if not 0 < _ROWS_PER_TERM * first.posterior.layout.blocks["relation"].size <= len(first.rows.y):
        return None
    if first.noise.piles or absorbs_misfit(first):
        return _fit_sample(first, given)
    if not _flags_ordinary_rows(first):
        return None
    loop = _fit_sample(first, given)
    before = np.average(first.flagged, weights=first.rows.weight)
    return loop if np.average(~loop.is_good, weights=loop.rows.weight) <= before / 2 else None


def describe_approximation(loop: ApproximationLoop, first: Finished) -> str:
    if len(piles := loop.model.noise.piles):
        return (
            f"Many rows have a y of {' or '.join(f'{each:.6g}' for each in piles)}, which is taken "
            "as ordinary. The relation is that of least squares on the good rows, these included. "
            "If they are at a limit of measurement, mark them with censored."
        )
    sentences = [
        "The relation does not follow the rows exactly.",
        describe_bend(first),
        "The fit is its best approximation to the good rows, by least squares, and its intervals "
        "allow for the misfit.",
        first.missing_term,
    ]
    return " ".join(filter(None, sentences))


def _flags_ordinary_rows(fit: Finished) -> bool:
    rows = fit.rows
    if leaving_rows(rows.X, fit.fitted, fit.z, fit.flagged & ~cast(Array, rows.far)).any():
        return True
    if (share := np.average(fit.flagged, weights=rows.weight)) <= _SOME_FLAGGED:
        return False
    # Where the noise is not normal, many outliers on one side may be the rest of its tail.
    above = np.average(fit.flagged & (fit.z > 0), weights=rows.weight)
    is_one_sided = abs(2 * above - share) > max(MANY_FLAGGED, share / 2)
    is_tail = is_one_sided and fit.posterior.likelihood.shape == FLEXIBLE
    fit = fit._replace(neighbours=None)  # Rows that drift are as ordinary as those on a bend.
    is_rating = rating_range(rows.y, rows.weight, grid_step(rows.y)) > 0
    has_ties = is_rating or len(find_piles(rows.y, rows.weight)) > 0
    return is_tail or has_ties or any(any(check(fit)) for check in OF_ORDINARY_ROWS)


def _fit_sample(first: Finished, given: Rows) -> ApproximationLoop:
    """Start from the mixture's ``first`` fit and its flags, on a sample of the user's rows."""
    rows = given.weighted() if given.priority is not None else merge_equal_rows(given.weighted())
    rows = subsample(rows, max(JUDGED_ROWS, len(first.rows.y)))
    standardiser, predictor = first.data.standardiser._replace(guard=None), first.predictor
    basis = relation_steps(first.posterior, first.modes[0])
    identity, (point,) = np.eye(len(basis)), predictor.point["relation"]
    start = LeastSquares(first.pilot.space.relation, point, basis, 0 * identity, identity)
    is_good, piles = ~is_flagged(predictor.outlier_proba(rows)), find_piles(rows.y, rows.weight)
    z, standard = predictor.standardised_residuals(rows), first.data.standardiser.apply(rows)
    fitted, is_off = start.values(standard.X), ~np.isin(rows.y, piles)
    is_leaving = leaving_rows(standard.X, fitted, z, ~(is_good | standard.far))
    is_good = is_leaving | (is_good & ~_beyond_gap(np.abs(standard.y - fitted)))
    if len(piles) and (first.is_exact or np.average(is_good[is_off]) < 0.5):
        # The mixture has settled on a pile, so its flags say nothing of the other rows.
        y, weight = rows.y[is_off], rows.weight[is_off]
        is_good = np.abs(rows.y - np.median(y)) < FAR_SPREADS * robust_spread(y, weight)
    return ApproximationLoop(
        rows, is_good | ~is_off, piles, standardiser, start, first.options
    ).settle()


def _beyond_gap(sizes: Array) -> Array:
    """Tell the residuals that a gap parts from the rest, which a varying scatter can take in."""
    upper = np.sort(sizes)[len(sizes) // 2 :]
    is_after_gap = (upper[1:] > _GAP * upper[:-1]) & (upper[1:] > APART * MAD_TO_STD * upper[0])
    return sizes >= upper[1:][is_after_gap].min(initial=np.inf)
