"""A search for a stretch of rows whose residuals lie to one side of the relation."""

import numpy as np
from scipy import special

from ..._numerics._blocks import thinned
from ..._typing import Array
from ..model.parts._apart import APART
from ..model.parts._scatter import FITTED
from ._finished import FALSE_ALARMS, Finished

# On many rows any table bends a little. So a bend counts only if it holds _BEND_SHARE of the
# variance, or if it takes one of the stretches of rows _STRAYED sd away from the relation.
_BEND_SHARE = 0.1
_STRETCHES = 25
_STRAYED = 0.7
COLUMN = "column {} of X (counting from 0)"


def find_bend(fit: Finished, correlation: float = 0.0) -> str:
    """Say what the residuals bend with, if anything. Neighbours' noise has this ``correlation``."""
    if fit.is_exact or fit.flagged.all():
        return ""
    # Weights count repeats, but a repeated row is no further sign of a bend.
    weight = fit.rows.weight * (1 - fit.proba)
    weight *= min(np.count_nonzero(weight) / weight.sum(), 1.0)
    weight *= (1 - correlation) / (1 + correlation)
    z = fit.z.clip(-APART, APART)
    z -= np.average(z, weights=weight)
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
