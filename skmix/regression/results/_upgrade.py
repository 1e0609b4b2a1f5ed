"""Reading the pickles of earlier formats."""

from typing import Any

import numpy as np

from ..._numerics._matrices import lower_root
from ..._pickling import from_plain
from ..._typing import Draws
from ._result import Result, describe_choice

_RENAMED = {"fraction": "outlier_fraction", "far_fraction": "leverage_outlier_fraction"}


def upgrade_regression(state: dict[str, Any], version: int) -> dict[str, Any]:
    state = state if version > 1 else _from_first(state)
    if "_result" not in state or "n_rows" in state["_result"]:
        return state
    counts = {"n_rows": ~np.isnan(state["outlier_proba_"]), "n_flagged": state["outliers_"]}
    counts = {name: int(np.count_nonzero(each)) for name, each in counts.items()}
    return state | {"_result": state["_result"] | counts}


def _from_first(state: dict[str, Any]) -> dict[str, Any]:
    state = {**state, "scatter_model": "constant", "noise_shape": "normal"}
    if "p0" in state:
        state["bounds"] = (-np.inf, np.inf)
    if "_state" not in state:
        return state
    old = state.pop("_state")
    stored, curve = old["predictor"], None
    if "model" in old:
        curve = {name: stored["scaling"][name] for name in ("y_center", "y_scale")}
        curve.update(model=old["model"], y_unit=None)
    likelihood = {name: stored[name] for name in ("noise", "has_scatter", "has_gross_errors")}
    predictor = {
        "likelihood": {**likelihood, "curve": curve, "background": old["background"]},
        "standardiser": {
            "scaling": stored["scaling"],
            "guard": stored["guard"],
            "keep_x": bool(curve),
        },
        "is_mode": state["backend_"] == "em",
        **{name: _values(stored[name]) for name in ("draws", "point")},
        **{name: stored[name] for name in ("n_training_rows", "gross_fraction")},
    }
    result = {name: old[name] for name in old.keys() - {"background", "model"}}
    rows = old["rows"] and {name: each for name, each in old["rows"].items() if each is not None}
    state["_result"] = {**result, "predictor": predictor, "rows": rows}
    return state | describe_choice(from_plain(Result, state["_result"]))


def _values(old: dict[str, Any]) -> Draws:
    values = {_RENAMED.get(name, name): each for name, each in old.items() if each is not None}
    if "x_covariance" in values:  # Cholesky's own method could fail on a nearly singular one.
        squares, axes = np.linalg.eigh(values.pop("x_covariance"))
        root = lower_root(axes * np.sqrt(np.abs(squares))[:, None])
        values["x_root"] = root[:, *np.tril_indices(root.shape[-1])]
    return values
