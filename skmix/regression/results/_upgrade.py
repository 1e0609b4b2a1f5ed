"""Reading the pickles of earlier formats."""

from functools import partial
from typing import Any

import numpy as np

from ..._numerics._matrices import lower_root
from ..._pickling import tagged
from ..._typing import Draws
from ..data._options import NORMAL, THREE_NORMALS, TWO_NORMALS

_RENAMED = {"fraction": "outlier_fraction", "far_fraction": "leverage_outlier_fraction"}


def upgrade_regression(state: dict[str, Any], version: int, relation: str) -> dict[str, Any]:
    for step in (_from_first, _from_second, partial(_from_third, relation))[version - 1 :]:
        state = step(state)
    return state


def _from_third(relation: str, state: dict[str, Any]) -> dict[str, Any]:
    if "_result" not in state:
        return state
    predictor = state["_result"]["predictor"]
    likelihood = predictor["likelihood"]
    likelihood = likelihood | {"relation": tagged(relation, likelihood["relation"])}
    result = state["_result"] | {"predictor": predictor | {"likelihood": likelihood}}
    return state | {"_result": result}


def _from_second(state: dict[str, Any]) -> dict[str, Any]:
    state = state | {"serial_correlation": "warn"}
    if "_result" not in state:
        return state
    result, predictor = dict(state["_result"]), dict(state["_result"]["predictor"])
    predictor["likelihood"] = _likelihood(dict(predictor["likelihood"]))
    for name in ("draws", "point"):
        predictor[name] = _renamed(predictor[name], line="relation")
    if predictor.get("condensed") is not None:
        predictor["condensed"] = [
            each | {"draws": _renamed(each["draws"], line="relation")}
            for each in predictor["condensed"]
        ]
    if "n_rows" not in result:
        counts = {"n_rows": ~np.isnan(state["outlier_proba_"]), "n_flagged": state["outliers_"]}
        result |= {name: int(np.count_nonzero(each)) for name, each in counts.items()}
    rows = result["rows"] and _renamed(result["rows"], lot="priority")
    return state | {"_result": result | {"predictor": predictor, "rows": rows}}


def _likelihood(old: dict[str, Any]) -> dict[str, Any]:
    of_errors = {name: old.pop(name, None) for name in ("scaling", "populations")}
    curve, shapes = old.pop("curve"), {1: NORMAL, 2: TWO_NORMALS, 3: THREE_NORMALS}
    changed = {
        "relation": curve | of_errors if curve else {},
        "outlier_shape": shapes[old.pop("outlier_parts", 1)],
        "has_even_outliers": old.pop("is_resting", False) or old.get("has_even_outliers", False),
        "varying": old.get("varying") and _renamed(old["varying"], line="params"),
    }
    return old | changed | {"gross_noise": old["noise"], "has_local_gross_errors": True}


def _renamed(old: dict[str, Any], **names: str) -> dict[str, Any]:
    return {names.get(name, name): each for name, each in old.items()}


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
    choice = {"scatter_model_": "constant", "noise_shape_": NORMAL}
    choice["outlier_model_"] = "background" if old["background"] else "residual"
    return state | choice | {"cautions_": list(result["cautions"])}


def _values(old: dict[str, Any]) -> Draws:
    values = {_RENAMED.get(name, name): each for name, each in old.items() if each is not None}
    if "x_covariance" in values:  # Cholesky's own method could fail on a nearly singular one.
        squares, axes = np.linalg.eigh(values.pop("x_covariance"))
        root = lower_root(axes * np.sqrt(np.abs(squares))[:, None])
        values["x_root"] = root[:, *np.tril_indices(root.shape[-1])]
    return values
