"""The columns' fits as an estimator's attributes."""

from typing import Any

import numpy as np

from ..._typing import Array, Draws
from ...inference._diagnostics import independent
from ..data._grouping import group_values
from ..data._scaling import NAMES, by_name
from ._predictor import MixtureDensity
from ._result import ColumnFit, MixtureResult
from ._thresholds import find_thresholds

# Columns with fewer components get zero weights, and repeat their last mean and width.
_PADDING = {"weights": 0.0, "thresholds": np.nan, "places": np.nan, "proba": 0.0}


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
    """Stack the columns' entries. Only some may have an outlier fraction; the others' is 0."""
    every = {name: np.zeros_like(values) for each in named for name, values in each.items()}
    return {
        name: by_column([each.get(name, every[name]) for each in named], axis, name)
        for name in every
    }


def estimates_of(fit: ColumnFit) -> Draws:
    return {**_named(fit, fit.values, fit.groups), "thresholds": fit.thresholds}


def _named(fit: ColumnFit, values: Array, groups: Array) -> Draws:
    named = by_name(groups, fit.has_outliers)
    if fit.has_outliers:
        predictor = MixtureDensity(values.reshape(-1, *fit.values.shape), fit.recording)
        named["outlier_fraction"] = predictor.outlier_fractions().reshape(values.shape[:-2])[()]
    return named


def fitted_attributes(result: MixtureResult, traces: list[Draws]) -> dict[str, Any]:
    fits = result.fits
    found: dict[str, Any] = _gather([estimates_of(fit) for fit in fits])
    found.setdefault("outlier_fraction", by_column([0.0] * len(fits)))
    names = [*NAMES, "outlier_fraction"] if any(fit.has_outliers for fit in fits) else NAMES
    found["n_components"] = by_column([len(fit.thresholds) + 1 for fit in fits])
    found["log_likelihood"] = float(sum(fit.log_likelihood for fit in fits))
    found["converged"] = all(fit.failure is None for fit in fits)
    found["n_iter"], found["trace"] = max(fit.n_iter for fit in fits), _gather(traces, axis=1)
    if len(fits) > 1:
        for name in ("log_likelihood", "log_posterior"):
            found["trace"][name] = found["trace"][name].sum(axis=1)
    if scores := [fit.bic_scores for fit in fits if fit.bic_scores is not None]:
        found["bic_scores"] = by_column(scores)
    if sampled := [fit.sampled for fit in fits if fit.sampled]:
        found["acceptance_rate"] = by_column([each.acceptance_rate for each in sampled])
        # A column without outliers has a constant fraction of them.
        n_draws = float(result.n_chains * result.n_draws)
        found["rhat"] = {
            name: by_column([each.rhat.get(name, 1.0) for each in sampled]) for name in names
        }
        found["ess"] = {
            name: by_column([each.ess.get(name, n_draws) for each in sampled]) for name in names
        }
    else:
        shapes = {name: (result.n_chains, result.n_draws, *np.shape(found[name])) for name in names}
        found["rhat"], found["ess"], _ = independent(
            {name: np.broadcast_to(0.0, shapes[name]) for name in names}
        )
    if sizes := [fit.sizes for fit in fits if fit.sizes]:
        found["n_components_proba"] = by_column([each.proba for each in sizes])
        found["rhat"]["n_components"] = by_column([each.rhat for each in sizes])
        found["ess"]["n_components"] = by_column([each.ess for each in sizes])
    return {f"{name}_": value for name, value in found.items()}


def named_draws(result: MixtureResult, index: int) -> Draws:
    draws, fit = result.draws(index), result.fits[index]
    named = _named(fit, draws, group_values(draws, fit.grouping))
    named["thresholds"] = find_thresholds(draws, fit.grouping)
    return named if fit.sizes is None else {**named, "n_components": fit.sizes.draws}


def gather_posterior(result: MixtureResult) -> Draws:
    return _gather([named_draws(result, index) for index in range(len(result.fits))], axis=2)
