"""What a user should be told about a fitted mixture."""

import numpy as np

from .._typing import Array
from ..inference._robust import overstatement, spread_indices
from ..inference._summary import describe_overstatement, describe_rival_modes
from ._column import Column
from ._labels import order_components
from ._model import VARIANCE
from ._search import Optimum

COMPRESSION_TOO_COARSE = (
    "The compressed values do not reproduce the likelihood at every draw, so the posterior is "
    'only approximate. Use backend="gibbs", which works on every row, or fewer components.'
)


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


def about_errors(column: Column) -> list[str]:
    """Notice error bars too large even for one component of no width, at the median of 0."""
    if column.error_variances is None:
        return []
    factor = overstatement(column.values, np.sqrt(column.error_variances), 1)
    effect = "the spread of the values", "the components merge and their widths vanish"
    return [] if factor is None else [describe_overstatement("x_err", factor, *effect)]


def about_modes(weights: Array, sampled: bool) -> list[str]:
    message = describe_rival_modes(weights, "grouping", sampled)
    return [f"{message} More components may suit the data better."] if message else []


def about_labels(draws: Array, groups: Array) -> list[str]:
    """Notice components that share a mean and differ in width, which sorting by mean blends."""
    by_mean = draws.reshape(-1, *draws.shape[2:])
    by_mean = by_mean[spread_indices(len(by_mean), 300)]

    def blur(values: Array) -> float:
        weights, means, stds = values.swapaxes(0, 1)
        offsets = np.minimum(np.abs(means - np.median(means, axis=0)) / stds, 3.0)
        return float(weights.mean(axis=0) @ (np.log(stds).var(axis=0) + (offsets**2).mean(axis=0)))

    if blur(order_components(by_mean, groups, VARIANCE)) < 0.4 * blur(by_mean):
        return [
            "Sorting by mean blends components that have about the same mean and different widths, "
            'so weights_ and stds_ describe neither. Set order_by="std".'
        ]
    return []
