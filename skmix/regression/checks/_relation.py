"""Signs that the relation lacks something, which the noise or the outliers then describe."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics._blocks import thinned
from ..._typing import Array
from ..model.parts._apart import APART
from ..model.parts._scatter import FITTED
from ._finished import FALSE_ALARMS, Finished
from ._flags import rival_modes

# On many rows any table bends a little. So a bend counts only if it holds _BEND_SHARE of the
# variance, or if it takes one of the stretches of rows _STRAYED sd away from the relation.
_BEND_SHARE = 0.1
_STRETCHES = 25
_STRAYED = 0.7
_LONGEST_END = 0.25  # Rows that leave the relation at an end are at most this share.
# Unlike a cluster's, the residuals of those rows grow: they span at least this power of their
# number, and have this correlation with their places.
_GROWTH = 0.4
_STEADY = 0.5
# Ratios of the fit's root mean square error to that of least squares. A _NOTICEABLE one is worth
# mending, and a _WORSE one is reported. Either must have a chance under _UNLIKELY if the relation
# were exact. A _FAR_WORSE one need not, since the scatter that excuses it may be the misfit.
_NOTICEABLE = 1.08
_WORSE = 1.125
_UNLIKELY = 0.01
_FAR_WORSE = 2.5
_UNSEEN = 1e-8  # A direction this weak, beside the strongest, is only rounding.
COLUMN = "column {} of X (counting from 0)"
_PRIOR = "If you gave a prior on the relation, it may be at odds with the data."


def missing_term(fit: Finished) -> Iterator[str]:
    if sign := describe_bend(fit):
        if fit.neighbours and fit.neighbours.is_series:
            sign += " In a series, that may be noise that drifts."
        yield f"{sign} A term seems to be missing. {fit.missing_term} {_PRIOR}"


def describe_bend(fit: Finished) -> str:
    """Say whether the residuals bend with the fitted value or a column, or else nothing."""
    if fit.is_exact or fit.flagged.all():
        return ""
    # Weights count repeats, but a repeated row is no further sign of a bend.
    weight = fit.rows.weight * (1 - fit.proba)
    weight = weight * min(np.count_nonzero(weight) / weight.sum(), 1.0)
    # Nor is a row whose noise is much its neighbour's.
    alike = fit.neighbours.noise_correlation if fit.neighbours else 0.0
    weight, z = weight * (1 - alike) / (1 + alike), fit.z.clip(-APART, APART)
    z = z - np.average(z, weights=weight)
    # Counts where none are expected have no residual, which is no sign of a small noise.
    variance = max(np.average(z**2, weights=weight), bool(fit.posterior.likelihood.counts.step))
    covariates = [fit.fitted, *fit.rows.X.T]
    chance = FALSE_ALARMS / len(covariates)
    for index, covariate in enumerate(covariates, FITTED):
        order = np.argsort(covariate)
        name = "the fitted value" if index == FITTED else COLUMN.format(index)
        if _bends(covariate[order], z[order], weight[order], variance, chance):
            return f"The residuals bend with {name}."
    return ""


def _bends(covariate: Array, z: Array, weight: Array, variance: float, chance: float) -> bool:
    """Whether some stretch of the ordered rows is clearly off, to one side of the others."""
    # Rows come sorted by y, so a stretch must not cut through ties in the covariate.
    edges = np.searchsorted(covariate, thinned(covariate, _STRETCHES))
    edges = np.append(edges[np.append(True, np.diff(edges) > 0)], len(covariate))
    counts, sums = (np.append(0.0, np.cumsum(each))[edges] for each in (weight, weight * z))
    counts, sums = (np.abs(each - each[:, None]) for each in (counts, sums))  # From edge to edge.
    total = weight.sum()
    squares = sums**2 / np.maximum(counts * (1 - counts / total), 1.0)
    is_large = (squares > _BEND_SHARE * total) | (sums > _STRAYED * counts)
    # Stretches overlap, so that they make about as many independent tests as they have edges.
    bar = special.chdtri(1, chance / len(edges)) * variance
    return bool((is_large & (squares > bar)).any())


def leaving_rows(X: Array, fitted: Array, z: Array, flagged: Array) -> Array:
    """Tell the flagged rows that leave the relation ever further, towards an end of the data.

    That is what a formula does where it stops holding, and what most of the errors seldom do.
    """
    is_leaving, length = np.zeros(len(z), bool), int(_LONGEST_END * len(z)) + 1
    if flagged.sum() < 2:
        return is_leaving
    for covariate in (fitted, *X.T):
        order = np.argsort(covariate, kind="stable")
        for end, side in itertools.product((order[:length], order[::-1][:length]), (1, -1)):
            is_off = flagged[end] & (side * z[end] > 0)
            # The stretch ends where the rows that are off lead the others by most.
            stop = np.argmax(np.cumsum(2 * is_off - 1)) + 1
            run = end[:stop][is_off[:stop]]
            sizes, depths = np.abs(z[run]), np.abs(covariate[run] - covariate[end[0]])
            is_most = 1 < len(run) <= stop < length and 2 * len(run) > max(stop, flagged.sum())
            if is_most and sizes.max() > len(run) ** _GROWTH * sizes.min():
                is_leaving[run] |= (
                    depths[-1] > depths[0] and np.corrcoef(depths, sizes)[0, 1] < -_STEADY
                )
    return is_leaving


class Comparison(NamedTuple):
    """The fit beside least squares, on the rows that are not flagged."""

    ratio: float = 1.0  # Of their root mean square errors.
    is_clear: bool = False  # Whether they differ beyond chance.


def compare_least_squares(fit: Finished) -> Comparison:
    """Compare the fit with least squares on its unflagged rows.

    If the relation is right, the two agree (Hausman 1978).
    """
    kept = ~fit.flagged & fit.rows.is_measured()
    if fit.is_exact or fit.rows.censored is not None or not kept.any():
        return Comparison()
    root, std = np.sqrt(fit.rows.weight[kept]), fit.std[kept]
    slopes = fit.pilot.space.jacobian(fit.rows.X[kept], fit.predictor.point["relation"][0])
    if not slopes.size:
        return Comparison()
    # SciPy's orth would wake a second pool of BLAS threads, which slows a large fit by a tenth.
    axes, sizes, _ = np.linalg.svd(np.nan_to_num(slopes * root).T, full_matrices=False)
    basis, own = axes[:, sizes > _UNSEEN * sizes[0]], root * fit.z[kept] * std
    excess, total = np.sum((own @ basis) ** 2), own @ own
    if not np.min(std) ** 2 < excess < total:  # Less is within the fit's own error.
        return Comparison()
    # The difference has the variance of least squares, less that of the weighted fit.
    weighted = np.linalg.inv((basis.T / std**2) @ basis)
    precision = np.linalg.pinv((basis.T * std**2) @ basis - weighted, _UNSEEN, hermitian=True)
    chance = special.chdtrc(len(precision), own @ basis @ precision @ (own @ basis))
    ratio = math.sqrt(total / (total - excess))
    return Comparison(ratio, chance < _UNLIKELY or ratio > _FAR_WORSE)


def unweighted_fit(fit: Finished) -> Iterator[str]:
    ratio, is_clear = compare_least_squares(fit)
    if is_clear and ratio > _WORSE and not any(rival_modes(fit)):
        yield (
            f"On the rows that are not flagged, the fit's root mean square error is "
            f"{ratio:.2f} times that of least squares, so the noise may be "
            f"describing a term that is missing. {fit.missing_term} {_PRIOR}"
        )


def absorbs_misfit(fit: Finished) -> bool:
    """Whether the residuals bend, or the noise has let the relation follow only the quiet rows."""
    ratio, is_clear = compare_least_squares(fit)
    is_misfit = (ratio > _NOTICEABLE and is_clear) or bool(describe_bend(fit))
    return is_misfit and not any(rival_modes(fit))  # A mean of two relations fits neither.
