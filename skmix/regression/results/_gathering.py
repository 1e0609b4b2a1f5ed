"""From a backend's output to the result and the public attributes."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._numerics._blocks import thinned
from ..._typing import Array, Draws
from ...inference._chains import RunOptions, Sample, by_chain
from ...inference._condensing import Condensed, condense
from ...inference._diagnostics import Diagnosis
from ...inference._export import keeps_rows
from ...inference._layout import Layout
from ...inference._newton import Mode
from ...inference._parallel import Stream, task_generator
from ..backends._running import diagnose_reported
from ..data._preparation import Data
from ..data._reading import Inputs
from ..model._likelihood import take
from ..model._posterior import Posterior
from ..model._ridge import Ridge
from ._predictor import MOST_FOR_CURVES, Predictor, with_gross_errors
from ._result import Result
from ._verdicts import Verdicts, is_flagged

_SOME_GROSS_ERRORS = 0.5  # Rows. Fewer are just the floor's trace under every row.
_OFF_CURVE = 1.0  # A chi-squared: the curve's own posterior sd.
_SETTLING_STEPS = 8  # From the nearest draw, which is close already.


class Fit(NamedTuple):
    result: Result
    backend: str
    draws: Draws
    diagnosis: Diagnosis
    converged: bool
    outlier_proba: Any  # A Dask array after a lazy fit, and None if the rows have no order.
    outliers: Any
    log_likelihood: float
    acceptance_rate: float
    n_iter: int


def gather_fit(
    inputs: Inputs,
    data: Data,
    posterior: Posterior,
    best: Mode,
    sample: Sample,
    run: RunOptions,
    judge: Callable[[Predictor], Verdicts],
) -> Fit:
    generator = task_generator(run.seed, Stream.REPORT)
    layout, is_mode, given = posterior.layout, run.backend == "em", inputs.rows
    point = {name: values.mean(axis=0, keepdims=True) for name, values in sample.draws.items()}
    if is_mode:
        point = layout.values(best.position[None])
    likelihood = posterior.likelihood
    if likelihood.curve is not None:
        likelihood = likelihood._replace(curve=likelihood.curve._replace(is_searching=False))
        if not is_mode:
            point["line"] = _central_line(Ridge.at(posterior, best.position), sample.draws["line"])
    predictor = Predictor(
        likelihood, data.standardiser, sample.draws, point, is_mode, len(data.rows.y)
    )._replace(condensed=_condense(layout, sample))
    outlier_proba, totals = judge(predictor)
    draws, diagnosis = by_chain(layout.report(sample.draws), run.plan), sample.diagnosis
    estimates = take(layout.report(point), 0)

    n_gross, total = totals.n_gross, totals.weight
    name = "outlier_fraction"
    if n_gross > _SOME_GROSS_ERRORS:  # The model does not fit their rate, but users expect it here.
        mean, std = totals.gross_moments()
        predictor = predictor._replace(
            gross_fraction=n_gross / total, gross_mean=mean, gross_std=std
        )
        draws[name] = with_gross_errors(
            draws[name], generator.beta(n_gross, total - n_gross + 1e-9, run.plan.shape)
        )
        estimates[name] = (
            with_gross_errors(estimates[name], n_gross / total) if is_mode else draws[name].mean()
        )
        own = diagnose_reported({name: draws[name]}, not is_mode)
        diagnosis = Diagnosis(diagnosis.rhat | own.rhat, diagnosis.ess | own.ess, diagnosis.failure)

    kept = copy.deepcopy(given) if keeps_rows(given.X, run.plan) else None
    units, errors = (inputs.x_units, inputs.y_unit), inputs.remembered_errors
    return Fit(
        Result(
            predictor, estimates, [], *units, errors, kept, None, totals.n_rows, totals.n_flagged
        ),
        run.backend,
        draws,
        diagnosis,
        best.converged if is_mode else diagnosis.failure is None,
        outlier_proba,
        None if outlier_proba is None else is_flagged(outlier_proba),
        totals.log_likelihood,
        sample.acceptance_rate,
        sample.n_sweeps,
    )


def _condense(layout: Layout, sample: Sample) -> list[Condensed]:
    """The lines come from the draws, where what the positions leave open has been settled."""
    lines, n_line = sample.draws["line"], layout.blocks["line"].size

    def to_values(points: Array) -> Draws:
        own, others = np.split(points, [lines.shape[1]], axis=1)
        return layout.values(np.pad(others, ((0, 0), (n_line, 0)))) | {"line": own.copy()}

    others = sample.positions.reshape(len(lines), -1)[:, n_line:]
    return list(condense(np.hstack([lines, others]), to_values))


def _central_line(ridge: Ridge, lines: Array) -> Array:
    """Return the mean line or, if that is off a bent ridge, one that draws the mean curve."""
    mean, some = lines.mean(axis=0, keepdims=True), thinned(lines, MOST_FOR_CURVES)
    ridge = ridge._replace(
        line=np.median(some, axis=0), values=ridge.curve.evaluate(ridge.X, some).mean(axis=0)
    )
    if ridge.misfit(mean).item() < _OFF_CURVE:
        return mean
    nearest = some[[ridge.misfit(some).argmin()]]
    return ridge.settle(nearest, np.arange(lines.shape[1]), _SETTLING_STEPS)[0]
