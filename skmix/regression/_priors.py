"""Priors of the scatter and the outliers. The line's are with its form."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ..inference._distributions import FLAT, POWER, STUDENT, Prior, normal
from ._rows import Scaling

NUISANCE_NAMES = ("scatter", "outlier_fraction", "outlier_mean", "outlier_std")

# In noise widths: further residuals are gross errors, and do not shape the outliers' prior.
GROSS_DISTANCE = 300.0


class NuisancePriors(NamedTuple):
    outlier_mean: Prior
    scatter: Prior
    outlier_std: Prior
    fraction: Prior
    far_fraction: Prior


def allows_gross_errors(given: dict[str, Any] | None, background: bool) -> bool:
    """Whoever states the outliers' distribution gets the two-component model exactly."""
    return given is not None and not background and not given.keys() & set(NUISANCE_NAMES[2:])


def default_scatter_prior(
    noise: float, all_have_errors: bool, is_measured: bool, rounding_step: float, flat: bool
) -> Prior:
    # Without error bars, a scatter near zero would reward any line through a few rows.
    if flat:
        return Prior(FLAT, low=0.0 if all_have_errors else 1e-3 * noise, center=noise, width=noise)
    if all_have_errors:
        return Prior(STUDENT, 1.0, scale=noise, low=0.0, center=noise, width=3 * noise)
    if not is_measured:  # No residual is left to say anything, so the prior has to.
        return _root_inverse_gamma(4.0, 2 * noise)
    return _root_inverse_gamma(0.5, 0.35 * noise)._replace(low=0.4 * rounding_step)


def nuisance_priors(
    given: dict[str, Any] | None,
    background: bool,
    scaling: Scaling,
    noise: float,
    residuals: Array,
    scatter: Prior,
) -> NuisancePriors:
    """Scale the defaults by the pilot's ``noise`` and ``residuals``, and add the user's priors."""
    sizes = np.abs(residuals) / noise
    suspects = sizes[(sizes > max(4.0, math.sqrt(2 * math.log(len(sizes))) + 0.5))]
    suspects = suspects[suspects < GROSS_DISTANCE]
    reach = noise * max(10.0, 1.5 * float(np.median(suspects)) if len(suspects) else 0.0)
    rate = Prior(FLAT, low=0.0, high=1.0, center=0.5, width=0.34)
    if given is None:
        positive = Prior(FLAT, low=0.0, center=noise, width=noise)
        return NuisancePriors(Prior(FLAT, width=max(reach, 3.0)), scatter, positive, rate, rate)

    if background:
        mean, std = normal(0.0, max(reach, 3.0)), _root_inverse_gamma(1.0, max(0.5, 3 * noise))
    else:
        mean, std = normal(0.0, reach), _root_inverse_gamma(1.0, max(4 * noise, reach / 4))
        if allows_gross_errors(given, background):
            std = std._replace(high=10 * reach)
    # Outliers are a minority, or a tight group of them could change places with the inliers.
    fraction = rate._replace(high=0.5, center=0.25, width=0.17)

    def choose(name: str, default: Prior, origin: float, unit: float, *support: float) -> Prior:
        if name not in given:
            return default
        (prior,) = given[name]
        return (prior.truncated(name, *support) if support else prior).standardised(origin, unit)

    return NuisancePriors(
        choose("outlier_mean", mean, scaling.y_center * background, scaling.y_scale),
        choose("scatter", scatter, 0.0, scaling.y_scale, 0.0, math.inf),
        choose("outlier_std", std, 0.0, scaling.y_scale, 0.0, math.inf),
        choose("outlier_fraction", fraction, 0.0, 1.0, 0.0, 1.0),
        rate,
    )


def _root_inverse_gamma(shape: float, scale: float) -> Prior:
    """Return the prior of s when s² is inverse gamma with this shape and ``scale``²."""
    return Prior(POWER, -2 * shape, -2.0, scale=scale, low=0.0, center=1.2 * scale, width=scale)
