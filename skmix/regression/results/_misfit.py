"""Signs that no model of the noise describes the data."""

import math
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from ..._numerics._blocks import thinned
from ..._numerics._sorting import stable_order
from ..._typing import Array
from ..data._preparation import Data
from ..data._rows import Rows
from ..model._pilot import ROUNDING_MARGIN, Pilot
from ..model.parts._apart import APART
from ..model.parts._relation import ROUNDING
from ..model.parts._scatter import FITTED, list_candidates, select_terms
from ..starts._selection import Choice
from ._predictor import Predictor

_MANY, _FEWEST_FLAGGED = 0.1, 5  # The share and the number of flagged rows that deserve a word.
_WHOLE_GROUP = 0.8  # If this share of the far rows is flagged, they are another population.
_ON_BOUND = 0.45  # The default prior on the rate stops at 0.5.
# A bend must pass this chi-squared, beyond the search for it, and hold this share of the noise's
# variance: on many rows, any real table bends a little.
_BEND_SQUARE, _BEND_SHARE, _BEND_CLIP = 15.0, 0.1, 3.0
_STRETCHES, _STRAYED = 25, 0.7  # Or some of so many stretches of rows are off by this many sd.
# A run is this many flagged neighbours on one side. It leaves gradually if no step, from the last
# good row on, is over this share of its reach, and if one end is within so many sd.
_SHORTEST_RUN, _GRADUAL, _JOINED = 6, 0.4, 6.0


class Judged(NamedTuple):
    """The sample's rows under the fit."""

    rows: Rows
    fitted: Array
    z: Array  # Standardised residuals.
    proba: Array


def find_misfit(data: Data, pilot: Pilot, choice: Choice, predictor: Predictor) -> list[str]:
    rows, likelihood, point = choice.posterior.rows, predictor.likelihood, predictor.point
    shares, moments = likelihood.shares(rows, point), likelihood.moments(rows, point)
    (z,) = (rows.y - moments.mean) / np.sqrt(moments.variance)
    if rows.censored is not None:
        # A limit counts at its expected residual. Without it, the measured rows lean away from it.
        z = np.where(rows.censored == 0, z, mean_beyond(z, rows.censored))
    judged = Judged(rows, moments.mean[0], z, shares.either())
    scaling, found = data.standardiser.scaling, []
    for pile in data.ties.piles:
        kind = "floor" if pile.side < 0 else "ceiling"
        value = scaling.y_center + scaling.y_scale * pile.value
        value = 0.0 if abs(value) < ROUNDING * scaling.y_scale else value
        found.append(
            f"y piles up on a {kind}: {pile.share:.0%} of the rows are at {value:.6g}. Taken as "
            "measurements, they flatten the relation. If the truth may lie beyond, pass "
            f"censored={pile.side} for those rows and 0 for the others."
        )
    if found:
        return found
    if np.sqrt(moments.variance.max()) < ROUNDING_MARGIN * pilot.resolution:
        return _about_exact_fit(judged)
    return _about_missing_term(judged, pilot.curve is not None) or _about_flags(
        judged, choice, point["outlier_fraction"].item()
    )


def mean_beyond(z: Array, side: Array) -> Array:
    """Return the mean of a standard normal that is below z, for a side of -1, or above it."""
    return side * np.sqrt(2 / np.pi) / special.erfcx(side * z / np.sqrt(2))


def _about_exact_fit(judged: Judged) -> list[str]:
    rows, flagged = judged.rows, judged.proba > 0.5
    share = np.average(flagged, weights=rows.weight)
    # One far value, however often it occurs, is a fill value.
    is_flat = np.ptp(rows.y[~flagged]) == 0 if not flagged.all() else False
    is_fill = len(set(rows.y[flagged])) == 1
    if flagged.sum() < _FEWEST_FLAGGED or not (is_flat or (share > _MANY and not is_fill)):
        return []
    return [
        f"The fit passes exactly through {1 - share:.0%} of the rows, so it flags all the others, "
        "however near they are. If those rows sit on a limit, mark them with censored. If they "
        "hold a default or computed value, drop them. If y is rounded, pass its error as y_err."
    ]


def _about_missing_term(judged: Judged, is_curve: bool) -> list[str]:
    rows, z = judged.rows, judged.z
    weight = rows.weight * (1 - judged.proba)
    fix = (
        "A term seems to be missing: add one, such as a square or a spline, or transform y. If you "
        "gave a prior on the relation, it may be at odds with the data."
    )
    fix += " Another p0 may find a better curve." * is_curve
    terms, design = list_candidates(rows.X, judged.fitted, rows.weight)
    if not terms or not weight.any():
        return []
    # Weights count repeats, but a repeated row is no further sign of a bend.
    weight = weight * min(np.count_nonzero(weight) / weight.sum(), 1.0)
    response, cost = np.clip(z, -_BEND_CLIP, _BEND_CLIP), _BEND_SQUARE + 2 * math.log(len(terms))
    response = response - np.average(response, weights=weight)
    costs = np.full(len(terms), max(cost, _BEND_SHARE * weight.sum()))
    for index in select_terms(design, response, weight, costs, 1):
        return [f"The residuals bend with {_name(terms[index].driver)}. {fix}"]
    sides = np.sign(z) * (judged.proba > 0.5)
    for index, driver in enumerate([judged.fitted, *rows.X.T], FITTED):
        order = stable_order(driver)
        if _strays(driver[order], response[order], weight[order], cost + 2 * math.log(_STRETCHES)):
            return [f"The residuals bend with {_name(index)}. {fix}"]
        if length := _gradual_run(driver[order], sides[order], z[order]):
            run = f"{length} flagged rows form a run that leaves the relation gradually"
            return [f"{run}, along {_name(index)}. {fix}"]
    return []


def _strays(driver: Array, response: Array, weight: Array, cost: float) -> bool:
    """Whether some stretch of the ordered rows is clearly off to one side."""
    # Rows come sorted by y, so a stretch must not cut through ties in the driver.
    edges = np.searchsorted(driver, thinned(driver, _STRETCHES))
    edges = np.append(edges[np.append(True, np.diff(edges) > 0)], len(driver))
    counts, sums = (np.append(0.0, np.cumsum(each))[edges] for each in (weight, weight * response))
    counts, sums = counts - counts[:, None], sums - sums[:, None]
    is_off = np.abs(sums) > _STRAYED * counts
    return bool((is_off & (counts > 0) & (sums**2 > cost * counts)).any())


def _name(driver: int) -> str:
    return "the fitted value" if driver == FITTED else f"column {driver} of X (counting from 0)"


def _gradual_run(driver: Array, sides: Array, z: Array) -> int:
    starts = np.flatnonzero(np.append(True, sides[1:] != sides[:-1]))
    lengths = np.diff(starts, append=len(sides))
    is_run = (lengths >= _SHORTEST_RUN) & (sides[starts] != 0)
    for start, length in zip(starts[is_run], lengths[is_run], strict=True):
        span = slice(max(start - 1, 0), start + length + 1)
        is_ordered = len(np.unique(driver[span])) >= _SHORTEST_RUN
        is_joined = np.abs(z[[start, start + length - 1]]).min() < _JOINED
        is_gradual = np.abs(np.diff(z[span])).max() < _GRADUAL * np.abs(z[span]).max()
        if is_ordered and is_joined and is_gradual:
            return int(length)
    return 0


def _about_flags(judged: Judged, choice: Choice, rate: float) -> list[str]:
    weight, flagged, layout = judged.rows.weight, judged.proba > 0.5, choice.posterior.layout
    near = flagged & (np.abs(judged.z) < APART)
    far = cast(Array, judged.rows.far)
    if weight @ (flagged & far) > _WHOLE_GROUP * weight @ far:  # They are apart in X.
        near &= ~far
    if judged.rows.outlier_prior is not None:
        near &= np.isnan(judged.rows.outlier_prior)
    fix = 'Try scatter_model="varying" and noise_shape="flexible", transform y, or add a term.'
    if choice.is_curbed:
        fix = 'backend="gibbs" allows only constant, normal noise: use backend="auto".'
    if (
        rate > _ON_BOUND
        and layout.blocks["outlier_fraction"].priors[0].high == 0.5
        and weight[flagged].sum() > _FEWEST_FLAGGED
    ):
        return [
            "The outlier rate is on its bound of one half, so the inliers may be one of two "
            f"populations, or the noise may be of another kind. {fix} If most rows are outliers, "
            "mark trusted ones with outlier_prior."
        ]
    likelihood = choice.posterior.likelihood
    if likelihood.is_resting and likelihood.varying is None and flagged.sum() >= _FEWEST_FLAGGED:
        return [
            "Most rows rest on one value with next to no noise, so under a constant scatter the "
            'others are flagged. Leave backend and scatter_model at "auto", or pass y_err.'
        ]
    share = weight[near].sum() / weight.sum()
    if (
        near.sum() >= _FEWEST_FLAGGED
        and share > _MANY / 2
        and 3 * weight[near].sum() > weight[flagged].sum()
    ):
        return [
            f"{np.average(flagged, weights=weight):.0%} of the rows are flagged, and many of them "
            f"are not clearly apart from the rest, so they may be ordinary noise. {fix}"
        ]
    return []
