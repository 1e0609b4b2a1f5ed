"""What a user should be told about a fitted mixture, by kind."""

import numpy as np

from ..._numerics._blocks import thinned
from ..._numerics._linear_algebra import covariance_root
from ..._numerics._robust import overstatement
from ..._typing import Array
from ...inference._laplace import NormalModes
from ...inference._summary import describe_overstatement, describe_rival_modes
from ..backends._choice import Run
from ..data._column import Cells, Column
from ..data._options import Options
from ..data._scaling import MEAN, PROPORTION, STD
from ..model._layout import order_components, to_positions
from ..starts._optimum import Optimum
from ._predictor import MixtureDensity
from ._result import ColumnFit

_COINCIDENT = 1e-3  # Components this many widths apart differ only by the optimiser's tolerance.
_EMPTY = 1e-3  # A component with fewer rows than this is empty.
_LESS_BLUR = 0.4  # Sorting by width is clearly better if it leaves this share of the blur.
_BLURRED_DRAWS = 300  # Enough to measure that.
_FURTHEST_BLUR = 3.0  # A mean's offset counts for at most this many widths.
_MANY_OUTLIERS = 0.2  # Beyond this share they are hardly outliers.
LEAST_MEASURED = 0.1  # With a smaller share of its rows measured, a component's middle is unknown.


def about_errors(column: Column) -> dict[str, str]:
    """Notice error bars too large even for one component of no width, at the median of 0."""
    if column.errors is None or not (factor := overstatement(column.values, column.errors, 1)):
        return {}
    effect = "the spread of the values", "the components merge and their widths vanish"
    return {"errors": describe_overstatement("x_err", factor, *effect)}


def about_recording(fit: ColumnFit, is_censored: bool) -> dict[str, str]:
    """Notice too many outliers, and a component of which hardly anything was measured."""
    recording, tally = fit.recording, fit.tally
    found: dict[str, str] = {}
    is_cut = is_censored or recording.window.is_cut
    if not (is_cut or fit.has_outliers):
        return found
    predictor = MixtureDensity(fit.values[None], recording)
    recorded = float(predictor.recorded_shares()[0, 0])
    if (outliers := float(predictor.outliers[0, 0]) / recorded) > _MANY_OUTLIERS:
        found["outliers"] = (
            f"{outliers:.0%} of the rows belong to no component, so a group may be missing. Raise "
            'n_components, or use "auto".'
        )
    if not is_cut or fit.grouping is not None:
        return found
    shares = np.empty((len(tally.values), fit.values.shape[1]))
    predictor.fill_memberships(Cells(tally.values), shares)
    populations = tally.n_rows * fit.values[PROPORTION] / recorded
    is_hidden = (tally.weights @ shares < LEAST_MEASURED * populations) & (populations > 1)
    if is_hidden.any():
        found["hidden"] = (
            f"Component {is_hidden.argmax()} lies almost wholly beyond the limits, so its mean and "
            "width rest on a normal tail and on the priors, and so do the weights if it is "
            "truncated. Lower n_components, or give fixed_means or priors for it."
        )
    return found


def about_optimum(optimum: Optimum, total_weight: float, options: Options) -> dict[str, str]:
    if options.grouping is not None:  # How a group divides into components is of no concern.
        return {}
    objective, model = optimum.objective, optimum.objective.model
    weights, means, variances = optimum.climbs[0].components
    stds, found = np.sqrt(variances), {}
    gaps = (np.abs(means - means[:, None]) + np.abs(stds - stds[:, None])) / stds
    if optimum.is_collapsed:
        found["collapsed"] = (
            "In every restart a component collapsed on to one value, where the likelihood has no "
            "maximum. Use priors=None, or fewer components."
        )
    elif np.count_nonzero(gaps < _COINCIDENT) > len(gaps):
        found["coincident"] = (
            "Some components coincide, so this is a fit of fewer groups. Start them apart, raise "
            "n_init, or lower n_components."
        )
    if weights.min() * max(total_weight, 1.0) < _EMPTY:
        found["empty"] = (
            "A component holds no rows, so its mean and width say nothing. Lower n_components."
        )
    if len(optimum.climbs) > 1:
        fits = np.array([climb.components for climb in optimum.climbs])
        centers = to_positions(model, order_components(fits, model.groups, MEAN))
        roots = [covariance_root(objective.derivatives(center).information) for center in centers]
        peaks = NormalModes(centers, np.array([climb.value for climb in optimum.climbs]), roots)
        found |= _about_modes(peaks.weights(), sampled=False)
    return found


def about_sample(run: Run, groups: Array, options: Options) -> dict[str, str]:
    found = {}
    if not run.is_faithful:
        found["compression"] = (
            "The compressed values do not reproduce the likelihood at every draw, so the posterior "
            'is only approximate. Use backend="gibbs", which takes every row, or fewer components.'
        )
    if options.grouping is not None:
        return found
    if not options.specification.is_auto:
        found |= _about_modes(run.mode_weights, sampled=True)
    by_mean = thinned(run.sample.draws["values"].reshape(-1, 3, len(groups)), _BLURRED_DRAWS)
    if options.order_by == "mean" and _blur(
        order_components(by_mean, groups, STD)
    ) < _LESS_BLUR * _blur(by_mean):
        found["labels"] = (
            "Sorting by mean blends components that have about the same mean and different widths, "
            'so weights_ and stds_ describe neither. Set order_by="std".'
        )
    return found


def _about_modes(weights: Array, sampled: bool) -> dict[str, str]:
    message = describe_rival_modes(weights, "grouping", sampled)
    return {"modes": f"{message} More components may suit the data better."} if message else {}


def _blur(draws: Array) -> float:
    """Measure how much each component's draws differ from one another."""
    weights, means, stds = draws.swapaxes(0, 1)
    offsets = np.minimum(np.abs(means - np.median(means, axis=0)) / stds, _FURTHEST_BLUR)
    return float(weights.mean(axis=0) @ (np.log(stds).var(axis=0) + (offsets**2).mean(axis=0)))
