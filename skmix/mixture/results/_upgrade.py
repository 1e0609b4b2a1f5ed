"""Reading the pickles of earlier formats."""

from typing import Any

import numpy as np

from ..._pickling import to_plain
from ...inference._priors import RECORD
from ..data._scaling import Scaling
from ..data._stream import Sketch
from ..model._layout import Hierarchy, Model
from ._attributes import by_column
from ._result import ColumnFit, KeptRows, Laplace, Result, Sampled, Sizes, Tally


def upgrade_mixture(state: dict[str, Any], version: int) -> dict[str, Any]:
    if version > 1:
        return state
    state = {**state, "truncation": None, "allow_outliers": False}
    if stream := state.get("_stream"):
        sketches = [each and to_plain(Sketch(*each)) for each in stream["sketches"]]
        state["_stream"] = {**stream, "sketches": sketches}
    if old := state.pop("_state", None):
        rows, fits = old["rows"] and KeptRows(*old["rows"]), list(map(_column_fit, old["fits"]))
        for index, sketch in enumerate(stream["sketches"] if stream else []):
            if sketch:
                means, weights, *_ = sketch
                fits[index] = fits[index]._replace(tally=Tally(means, weights, weights.sum()))
        state["outlier_fraction_"] = by_column([0.0] * len(fits))
        n_chains, n_draws = old["draw_shape"]
        result = Result(fits, old["backend"], old["units"], old["seed"], n_chains, n_draws, rows)
        state["_result"] = to_plain(result)
    return state


def _column_fit(old: dict[str, Any]) -> ColumnFit:
    fields = {
        name: old.get(name, ColumnFit._field_defaults.get(name)) for name in ColumnFit._fields
    }
    fields["cautions"] = {text: text for text in old["cautions"]}
    if "draws" in old:
        fields["sampled"] = Sampled(**{name: old[name] for name in Sampled._fields})
    if "size_draws" in old:
        rhat, ess = old["size_diagnosis"]
        fields["sizes"] = Sizes(
            old["size_draws"], old["size_proba"], rhat, ess, old["density_draws"]
        )
    if laplace := old.get("laplace"):
        model = dict(laplace["model"])
        priors = np.array([tuple(row) for row in model.pop("priors")], dtype=RECORD)
        model["mean_priors"], model["variance_priors"] = np.split(priors, 2)
        hierarchy = Hierarchy(*map(model.pop, ("shape", "beta_shape", "beta_rate", "shared_beta")))
        arrays = {name: laplace[name] for name in ("position", "information", "order")}
        scaling = Scaling(laplace["center"], laplace["scale"])
        fields["laplace"] = Laplace(Model(**model, hierarchy=hierarchy), **arrays, scaling=scaling)
    return ColumnFit._make(fields.values())
