"""Reading the pickles of earlier formats.

Where a release predicted in another way, a subclass here keeps that way for its pickles.
"""

from functools import partial
from typing import Any, Self

import numpy as np

from ..._numerics._blocks import thinned
from ..._numerics._linear_algebra import lower_root
from ..._pickling import tagged
from ..._typing import Array, Draws
from ...inference._averaging import Budget, Condensed
from ..data._options import NORMAL, THREE_NORMALS, TWO_NORMALS
from ..data._rows import Rows
from ..model._density import Shares
from ..model._likelihood import Likelihood
from ._predictor import MOST_FOR_BANDS, Predictor

_AVERAGED = Budget(cells=400_000, fewest=16)
_HALF_RANGE = 1.35  # Half the range of evenly spread values, in their robust sd.
_RENAMED = {"fraction": "outlier_fraction", "far_fraction": "leverage_outlier_fraction"}


class Format1Predictor(Predictor):
    """It has no condensed draws, and averages over an even share of them."""

    def _sets(self, by_sums: bool) -> list[Condensed]:
        return []

    def _thinned(self, count: int | None = None) -> Self:
        count = count or _AVERAGED.count(self.n_training_rows)
        return self._replace(
            draws={name: thinned(each, count) for name, each in self.draws.items()}
        )

    def scatter(self, rows: Rows) -> Array:
        return Predictor.scatter(self._thinned(), rows)

    def shares(self, rows: Rows) -> Shares:
        return Predictor.shares(self._thinned(), rows)

    def log_predictive_density(self, rows: Rows) -> Array:
        return Predictor.log_predictive_density(self._thinned(), rows)

    def prediction_interval(self, rows: Rows, levels: Array, with_outliers: bool) -> Array:
        some = self._thinned(None if self.has_scatter else MOST_FOR_BANDS)
        return Predictor.prediction_interval(some, rows, levels, with_outliers)


class Format2Likelihood(Likelihood):
    """Its gross errors are in proportion to a varying scatter."""

    def gross_widths(self, rows: Rows) -> Array:
        return np.maximum(self.errors(rows), self.gross_noise * self.relative_scatter(rows)[0])


class Format2Condensed(Condensed):
    """It does not ask how much a probability varies over its points."""

    def std(self, mean: Array, mean_square: Array) -> Array:
        return np.zeros(mean.shape)


def upgrade_regression(state: dict[str, Any], version: int, relation: str) -> dict[str, Any]:
    for step in (_from_first, _from_second, partial(_from_third, relation))[version - 1 :]:
        state = step(state)
    return state


def _from_third(relation: str, state: dict[str, Any]) -> dict[str, Any]:
    if "_result" not in state:
        return state
    result, predictor = dict(state["_result"]), dict(state["_result"]["predictor"])
    likelihood, standardiser = dict(predictor["likelihood"]), dict(predictor["standardiser"])
    likelihood["relation"] = tagged(relation, likelihood["relation"])
    if likelihood.pop("has_local_gross_errors", False):
        likelihood = tagged("likelihood 2", likelihood)
    if not standardiser.get("smallest"):  # Any other is an additive model's.
        standardiser.pop("smallest", None)
    if predictor.get("condensed") is None:
        predictor = tagged("predictor 1", predictor | {"condensed": []})
    predictor["condensed"] = list(map(_condensed, predictor["condensed"]))
    result["predictor"] = predictor | {"likelihood": likelihood, "standardiser": standardiser}
    center, scale = (standardiser["scaling"][name] for name in ("x_center", "x_scale"))
    if result.get("x_knots") is None and len(center) == 1:
        result["x_knots"] = center + _HALF_RANGE * scale * np.array([-1, 1])
    return state | {"_result": result}


def _condensed(old: dict[str, Any]) -> dict[str, Any]:
    new = dict(old)
    return new if new.pop("checks_shares", False) else tagged("condensed draws 2", new)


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
