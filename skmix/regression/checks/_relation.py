"""Signs that the relation lacks something, which the noise or the outliers then describe."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array
from ._bends import find_bend
from ._finished import Finished
from ._flags import rival_modes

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
_PRIOR = "If you gave a prior on the relation, it may be at odds with the data."


def missing_term(fit: Finished) -> Iterator[str]:
    if sign := describe_bend(fit):
        if fit.neighbours and fit.neighbours.is_series:
            sign += " In a series, that may be noise that drifts."
        yield f"{sign} A term seems to be missing. {fit.missing_term} {_PRIOR}"


def describe_bend(fit: Finished) -> str:
    """Say whether the residuals bend with the fitted value or a column, or else nothing."""
    if not (fit.bend and fit.neighbours):
        return fit.bend
    # A row whose noise is much like its neighbour's is less of a sign.
    return find_bend(fit, fit.neighbours.noise_correlation)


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
