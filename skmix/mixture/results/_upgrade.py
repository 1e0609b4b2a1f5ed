"""Reading the pickles of earlier formats."""

from typing import Any

import numpy as np

from ..._pickling import tagged
from ..._typing import Array
from ...inference._priors import RECORD
from ._attributes import by_column
from ._predictor import MixtureDensity
from ._result import ColumnFit
from ._tabulated import average_draws

_UNKNOWN_ROWS = 1_000  # Stands in for their number, which a fit with x_err in format 1 lacks.


class UntabulatedFit(ColumnFit):
    """A fit of format 1 or 2. If sampled, its answers are plain averages over some of the draws."""


@average_draws.register
def _plain_average(
    fit: UntabulatedFit, draws: Array, each: MixtureDensity, typical: Array
) -> MixtureDensity:
    return each


def upgrade_mixture(state: dict[str, Any], version: int) -> dict[str, Any]:
    if version == 1:
        state = _from_format_1(state)
    if version < 4:
        state = _from_format_3(state | {"group_shape": "normal"})
    return state


def _from_format_3(state: dict[str, Any]) -> dict[str, Any]:
    if "_result" not in state:
        return state
    result = state["_result"]
    fits = list(map(_with_tally, result["fits"]))
    stream = state["_stream"] | {"is_from_fit": result["rows"] is not None}
    return state | {"_result": result | {"fits": fits}, "_stream": stream}


def _with_tally(old: dict[str, Any]) -> dict[str, Any]:
    fit = dict(old)
    if not fit.get("tally"):
        unknown = {"values": np.empty(0), "weights": np.empty(0), "n_rows": _UNKNOWN_ROWS}
        fit |= {"tally": unknown, "stretches": []}
    return fit if fit.pop("is_tabulated", False) else tagged("untabulated column", fit)


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    state = {**state, "truncation": None, "allow_outliers": False}
    if stream := state.get("_stream"):
        sketches = [each and _named("means weights stds step", each) for each in stream["sketches"]]
        state["_stream"] = {**stream, "sketches": sketches}
    if old := state.pop("_state", None):
        fits = list(map(_column_fit, old["fits"]))
        for index, sketch in enumerate(stream["sketches"] if stream else []):
            if sketch:
                means, weights, *_ = sketch
                fits[index]["tally"] = {
                    "values": means,
                    "weights": weights,
                    "n_rows": weights.sum(),
                }
        state["outlier_fraction_"] = by_column([0.0] * len(fits))
        state["_result"] = {
            "fits": fits,
            "rows": old["rows"] and _named("X weights errors sides", old["rows"]),
            **_picked("backend units seed", old),
            **_named("n_chains n_draws", old["draw_shape"]),
        }
    return state


def _column_fit(old: dict[str, Any]) -> dict[str, Any]:
    fit = _picked("values thresholds log_likelihood n_free n_iter failure bic_scores", old)
    fit["cautions"] = {text: text for text in old["cautions"]}
    if "draws" in old:
        fit["sampled"] = _picked("draws n_averaged rhat ess acceptance_rate", old)
    if "size_draws" in old:
        sizes = old["size_draws"], old["size_proba"], *old["size_diagnosis"], old["density_draws"]
        fit["sizes"] = _named("draws proba rhat ess components", sizes)
    if laplace := old.get("laplace"):
        model = dict(laplace["model"])
        priors = np.array([tuple(row) for row in model.pop("priors")], dtype=RECORD)
        model["mean_priors"], model["variance_priors"] = np.split(priors, 2)
        hierarchy = map(model.pop, ("shape", "beta_shape", "beta_rate", "shared_beta"))
        model["hierarchy"] = _named("shape beta_shape beta_rate is_shared", hierarchy)
        fit["laplace"] = _picked("position information order", laplace)
        fit["laplace"] |= {"model": model, "scaling": _picked("center scale", laplace)}
    return fit


def _named(keys: str, values: Any) -> dict[str, Any]:
    return dict(zip(keys.split(), values, strict=False))


def _picked(keys: str, old: dict[str, Any]) -> dict[str, Any]:
    return {key: old.get(key) for key in keys.split()}
