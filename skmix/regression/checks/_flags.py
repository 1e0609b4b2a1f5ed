"""Signs that the flags describe something other than wrong rows."""

from collections.abc import Iterator
from typing import cast

import numpy as np
from scipy import special

from ..._typing import Array
from ...inference._laplace import NormalModes
from ...inference._summary import describe_rival_modes
from ..data._scaling import ROUNDING
from ..model._priors import MINORITY
from ..model.parts._apart import APART
from ._finished import FALSE_ALARMS, Finished

# Flags deserve a warning only if they reach both this share of the rows and this number.
MANY_FLAGGED = 0.1
_FEWEST_FLAGGED = 5
_ON_BOUND = 0.9  # A rate is on its bound from this share of the largest that the prior allows.


def piles(fit: Finished) -> Iterator[str]:
    scaling = fit.data.standardiser.scaling
    for pile in fit.noise.piles:
        kind = "floor" if pile.side < 0 else "ceiling"
        value = scaling.y_center + scaling.y_scale * pile.value
        value = 0.0 if abs(value) < ROUNDING * scaling.y_scale else value
        yield (
            f"y piles up on a {kind}: {pile.share:.0%} of the rows are at {value:.6g}. Taken as "
            "measurements, they flatten the relation. If the truth may lie beyond, pass "
            f"censored={pile.side} for those rows and 0 for the others."
        )


def exact_fit(fit: Finished) -> Iterator[str]:
    y, flagged = fit.rows.y, fit.flagged
    is_flat = len(set(y[~flagged])) == 1
    if not (fit.is_exact or is_flat) or flagged.sum() < _FEWEST_FLAGGED:
        return
    share = np.average(flagged, weights=fit.rows.weight)
    # One far value, however often it occurs, is a fill value.
    if is_flat or (share > MANY_FLAGGED and len(set(y[flagged])) > 1):
        yield (
            f"The fit passes exactly through {1 - share:.0%} of the rows, so it flags all the "
            "others, however near they are. If those rows sit on a limit, mark them with censored. "
            "If they hold a default or computed value, drop them. If y is rounded, pass its error "
            "as y_err."
        )


def rate_on_bound(fit: Finished) -> Iterator[str]:
    (prior,) = fit.posterior.layout.blocks["outlier_fraction"].priors
    is_on_bound = fit.predictor.point["outlier_fraction"].item() > _ON_BOUND * prior.high
    if (
        is_on_bound
        and prior.high == MINORITY.high
        and fit.rows.weight @ fit.flagged > _FEWEST_FLAGGED
    ):
        yield (
            "The outlier rate is on its bound of one half, so the inliers may be one of two "
            f"populations, or the noise may be of another kind. {fit.other_noise} If most rows "
            "are outliers, mark trusted ones with outlier_prior."
        )


def flags_not_apart(fit: Finished) -> Iterator[str]:
    """Warn if many flagged rows lie close to the rest.

    Rows that are far out in X, or that the user suspects, are flagged for that too.
    """
    rows, flagged = fit.rows, fit.flagged
    near = flagged & (np.abs(fit.z) < APART) & ~cast(Array, rows.far)
    if rows.outlier_prior is not None:
        near &= np.isnan(rows.outlier_prior)
    share, of_near = (np.average(each, weights=rows.weight) for each in (flagged, near))
    if near.sum() >= _FEWEST_FLAGGED and of_near > max(MANY_FLAGGED / 2, share / 3):
        yield (
            f"{share:.0%} of the rows are flagged, and many of them are not clearly apart from "
            f"the rest, so they may be ordinary noise. {fit.other_noise}"
        )


def gathered_flags(fit: Finished) -> Iterator[str]:
    """Warn if the flagged rows gather at some fitted values.

    Under a constant scatter, the flags would mark where the true one is large.
    """
    flagged = fit.flagged & ~cast(Array, fit.rows.far)
    is_two_sided = min(np.count_nonzero(flagged & (side * fit.z > 0)) for side in (1, -1)) > 2
    if fit.posterior.likelihood.varying is None and is_two_sided and not flagged.all():
        # Kolmogorov and Smirnov's test. SciPy's takes as long as a twentieth of the fit.
        ours, others = np.sort(fit.fitted[flagged]), np.sort(fit.fitted[~flagged])
        below = [each.searchsorted(fit.fitted, "right") / len(each) for each in (ours, others)]
        gap, size = np.abs(below[0] - below[1]).max(), len(ours) * len(others) / len(flagged)
        if gap > 0.5 and special.kolmogorov(gap * np.sqrt(size)) < FALSE_ALARMS:
            yield (
                "The flagged rows gather at some fitted values, on both sides of the relation, so "
                f"they may just be the noisier ones. {fit.other_noise}"
            )


def rival_modes(fit: Finished) -> Iterator[str]:
    weights = NormalModes.of(fit.modes).weights(
        fit.positions, fit.posterior.layout.slices["relation"]
    )
    if rivals := describe_rival_modes(weights, "relation", fit.positions is not None):
        yield f"{rivals} To choose one, mark trusted rows with outlier_prior."
