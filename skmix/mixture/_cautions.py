"""What a user should be told about a fitted mixture."""

import numpy as np

from .._typing import Array
from ..inference._summary import describe_rival_modes
from ._search import Optimum


def about_components(optimum: Optimum, total_weight: float) -> list[str]:
    weights, means, variances = optimum.climbs[0].components
    stds = np.sqrt(variances)
    gaps = (np.abs(means - means[:, None]) + np.abs(stds - stds[:, None])) / stds
    found = []
    if optimum.is_collapsed:
        found.append(
            "In every restart a component collapsed on to one value, where the likelihood has no "
            "maximum. Use priors=None, or fewer components."
        )
    elif np.count_nonzero(gaps < 1e-3) > len(gaps):
        found.append(
            "Some components coincide, so this is a fit of fewer groups. Start them apart, raise "
            "n_init, or lower n_components."
        )
    if weights.min() * max(total_weight, 1.0) < 1e-3:
        found.append(
            "A component holds no rows, so its mean and width say nothing. Lower n_components."
        )
    return found


def about_modes(weights: Array, sampled: bool) -> list[str]:
    message = describe_rival_modes(weights, "grouping", sampled)
    return [f"{message} More components may suit the data better."] if message else []
