"""The columns' fits as an estimator shows them: attributes, the summary and ArviZ data."""

from typing import Any

import numpy as np

from .._typing import Array, Draws
from ..inference._chains import ChainPlan
from ..inference._diagnostics import diagnose, independent
from ..inference._export import export_to_arviz
from ..inference._parallel import task_generator
from ..inference._summary import Summary, SummaryRow, format_summary
from ._posterior import Predictive, posterior_draws
from ._specification import NAMES
from ._thresholds import find_thresholds

# Columns with fewer components get zero weights, and repeat their last mean and width.
_PADDING = {"weights": 0.0, "thresholds": np.nan}


def by_column(arrays: list[Any], axis: int = 0, name: str = "") -> Any:
    """Stack the columns' results along a new ``axis``; with one column, leave it out."""
    if len(arrays) == 1:
        return arrays[0]
    shapes = {np.shape(array) for array in arrays}
    if len(shapes) > 1:
        lengths = np.max(list(shapes), axis=0)
        arrays = [_pad(array, lengths, _PADDING.get(name)) for array in arrays]
    return np.stack(arrays, axis=axis)


def _pad(array: Array, lengths: Array, fill: float | None) -> Array:
    """Lengthen each axis by repeating its end, or the last axis with any ``fill``."""
    n_kept = array.shape[-1]
    if n_kept == 0:
        return np.full(lengths, fill)
    for axis, length in enumerate(lengths):
        if length > array.shape[axis]:
            array = array.take(np.arange(length), axis=axis, mode="clip")
    if fill is not None:
        array[..., n_kept:] = fill
    return array


def _gather(named: list[Draws], axis: int = 0) -> Draws:
    return {name: by_column([each[name] for each in named], axis, name) for name in named[0]}


def _estimates(fit: dict[str, Any]) -> Draws:
    return {**dict(zip(NAMES, fit["values"], strict=True)), "thresholds": fit["thresholds"]}


def _add_thresholds(fits: list[dict[str, Any]]) -> None:
    """Cut the optimisers' fits, all those of one size at once."""
    waiting = [fit for fit in fits if "thresholds" not in fit]
    for shape in {fit["values"].shape for fit in waiting}:
        alike = [fit for fit in waiting if fit["values"].shape == shape]
        for fit, cuts in zip(
            alike, find_thresholds(np.array([fit["values"] for fit in alike])), strict=True
        ):
            fit["thresholds"] = cuts


def fitted_attributes(fits: list[dict[str, Any]], plan: ChainPlan) -> dict[str, Any]:
    _add_thresholds(fits)
    found: dict[str, Any] = _gather([_estimates(fit) for fit in fits])
    found["n_components"] = by_column([fit["values"].shape[1] for fit in fits])
    found["log_likelihood"] = float(sum(fit["log_likelihood"] for fit in fits))
    found["converged"] = all(fit["failure"] is None for fit in fits)
    found["n_iter"] = max(fit["n_iter"] for fit in fits)
    found["trace"] = _gather([fit.pop("trace") for fit in fits], axis=1)
    if len(fits) > 1:
        for name in ("log_likelihood", "log_posterior"):
            found["trace"][name] = found["trace"][name].sum(axis=1)
    optional = {
        "acceptance_rate": "acceptance_rate",
        "bic_scores": "bic_scores",
        "size_proba": "n_components_proba",
    }
    for key, name in optional.items():
        if key in fits[0]:
            found[name] = by_column([fit[key] for fit in fits])
    if "draws" in fits[0]:
        for position, name in enumerate(("rhat", "ess")):
            stacked = {key: by_column([fit[name][key] for fit in fits]) for key in NAMES}
            if "size_diagnosis" in fits[0]:
                stacked["n_components"] = by_column(
                    [fit["size_diagnosis"][position] for fit in fits]
                )
            found[name] = stacked
    else:
        shapes = {name: np.broadcast_to(0.0, (*plan[:2], *found[name].shape)) for name in NAMES}
        found["rhat"], found["ess"], _ = independent(shapes)
    return {f"{name}_": value for name, value in found.items()}


def column_draws(state: dict[str, Any], index: int) -> Array:
    generator = task_generator(state["seed"], index, 3)
    return posterior_draws(state["fits"][index], tuple(state["draw_shape"]), generator)


def _named_draws(state: dict[str, Any], index: int) -> Draws:
    draws, fit = column_draws(state, index), state["fits"][index]
    named = dict(zip(NAMES, np.moveaxis(draws, 2, 0), strict=True))
    named["thresholds"] = find_thresholds(draws)
    return {**named, "n_components": fit["size_draws"]} if "size_draws" in fit else named


def gather_posterior(state: dict[str, Any]) -> Draws:
    return _gather([_named_draws(state, index) for index in range(len(state["fits"]))], axis=2)


def summarise(state: dict[str, Any], names: list[str], backend: str) -> Summary:
    rows, notes, fits = [], [], state["fits"]
    sampled = "draws" in fits[0]
    for index, (column, fit) in enumerate(zip(names, fits, strict=True)):
        prefix = f"{column}: " if len(fits) > 1 else ""
        draws = _named_draws(state, index)
        cuts = diagnose(
            {"thresholds": np.nan_to_num(draws["thresholds"], nan=np.min(draws["means"]))}
        )
        rhat, ess = {**fit.get("rhat", {}), **cuts.rhat}, {**fit.get("ess", {}), **cuts.ess}
        for name, values in _estimates(fit).items():
            for k, value in enumerate(values):
                checks = (rhat[name][k], ess[name][k]) if sampled else (np.nan, np.nan)
                rows.append(SummaryRow(f"{prefix}{name}[{k}]", value, draws[name][..., k], *checks))
        own = [
            f"thresholds[{k}] is NaN: the two neighbours' densities do not cross between their "
            "means, so one of them is the likelier all the way."
            for k in np.flatnonzero(np.isnan(fit["thresholds"]))
        ]
        if "size_proba" in fit:
            shown = [f"{k + 1}: {p:.2f}" for k, p in enumerate(fit["size_proba"]) if p >= 0.005]
            own.append(f"P(K) is {', '.join(shown)}.")
        if "bic_scores" in fit:
            own.append(f"BIC chose {fit['values'].shape[1]} component(s).")
        if fit["failure"]:
            own.append("The fit has not converged.")
        notes += [prefix + note for note in own + fit["cautions"]]
    title = f"BayesianGaussianMixture1D ({backend}) of {', '.join(names)}"
    return format_summary(title, rows, notes, sampled)


def export(state: dict[str, Any], names: list[str]) -> Any:
    posterior = {name: draws for name, draws in gather_posterior(state).items() if draws.size}
    column = ["column"] * (len(names) > 1)
    dims = {name: [*column, "component"] for name in NAMES}
    dims.update(
        thresholds=[*column, "cut"], n_components=column, X=["row", "column"][: len(column) + 1]
    )
    if state["rows"] is None:
        return export_to_arviz(posterior, dims, {"column": names}, None, None)
    X, weights, errors = state["rows"]
    counted = np.flatnonzero((weights > 0) & ~np.isnan(X).all(axis=1))
    total = np.zeros((np.prod(state["draw_shape"]), len(counted)))
    for index in range(len(names)):
        draws = column_draws(state, index)
        own = None if errors is None else errors[counted, index]
        densities = Predictive(draws.reshape(-1, *draws.shape[2:])).log_density_by_draw(
            X[counted, index], own
        )
        total += np.where(np.isnan(X[counted, index]), 0.0, densities * weights[counted])
    dims["row_density"] = ["row"]
    observed = {"X": X[counted] if column else X[counted, 0]}
    pointwise = {"row_density" if column else "X": total.reshape(*state["draw_shape"], -1)}
    return export_to_arviz(posterior, dims, {"column": names, "row": counted}, observed, pointwise)
