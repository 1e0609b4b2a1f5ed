"""From a backend's output to the result and the public attributes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._typing import Array, Draws
from ...inference._averaging import Condensed, condense
from ...inference._chains import RunOptions, Sample, by_chain
from ...inference._diagnostics import Diagnosis
from ...inference._layout import Layout
from ...inference._newton import Mode
from ...inference._parallel import Stream, task_generator
from ..backends._running import diagnose_reported
from ..data._preparation import Data
from ..data._reading import Inputs
from ..model._likelihood import take
from ..model._posterior import Posterior
from ._predictor import Predictor, with_gross_errors
from ._result import Result
from ._series import Neighbours
from ._training import Flagging, RowResults

_KNOTS = 32
_SOME_GROSS_ERRORS = 0.5  # Rows. Fewer are just the floor's trace under every row.


class Fit(NamedTuple):
    result: Result
    backend: str
    draws: Draws
    diagnosis: Diagnosis
    converged: bool
    per_row: RowResults | None  # None if the rows have no order.
    log_likelihood: float
    acceptance_rate: float
    n_iter: int
    n_divergences: int
    neighbours: Neighbours


def gather_fit(
    inputs: Inputs,
    data: Data,
    posterior: Posterior,
    best: Mode,
    sample: Sample,
    run: RunOptions,
    judge: Callable[[Predictor], Flagging],
) -> Fit:
    generator = task_generator(run.seed, Stream.REPORT)
    layout, is_mode = posterior.layout, run.backend == "em"
    if is_mode:
        point = layout.values(best.position[None])
    else:
        point = {name: values.mean(axis=0, keepdims=True) for name, values in sample.draws.items()}
        point["relation"] = posterior.space.estimate(posterior, best, sample.draws["relation"])
    likelihood = posterior.likelihood._replace(relation=posterior.space.finished())
    condensed, n_rows = _condense(layout, sample), len(data.rows.y)
    predictor = Predictor(
        likelihood, data.standardiser, sample.draws, condensed, point, is_mode, n_rows
    )
    columns, totals = judge(predictor)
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

    counts = {"n_rows": totals.n_rows, "n_flagged": totals.n_flagged}
    return Fit(
        Result.of(predictor, estimates, inputs, run.plan, x_knots=x_knots(data), **counts),
        run.backend,
        draws,
        diagnosis,
        best.converged if is_mode else diagnosis.failure is None,
        None if columns is None else RowResults.of(columns),
        totals.log_likelihood,
        sample.acceptance_rate,
        sample.n_sweeps,
        sample.n_divergences,
        totals.neighbours,
    )


def x_knots(data: Data) -> Array | None:
    """Return values that span a single column, in the user's units."""
    if data.rows.X.shape[1] != 1:
        return None
    scaling, _, keep_x = data.standardiser
    ends = data.rows.X.min(), data.rows.X.max()
    # Means of neighbours, since a pickle must not hold the rows themselves.
    ordered = np.sort(data.sample.X[:, 0])
    parts = np.array_split(ordered, np.clip(len(ordered) // 4, 1, _KNOTS))
    knots = np.union1d(np.clip([each.mean() for each in parts], *ends), ends)
    return knots if keep_x else scaling.x_center + scaling.x_scale * knots


def _condense(layout: Layout, sample: Sample) -> list[Condensed]:
    """Return ever larger sets of points that stand for the draws.

    The relation comes from the draws, where what the positions leave open has been settled.
    """
    relations, n_relation = sample.draws["relation"], layout.blocks["relation"].size

    def to_values(points: Array) -> Draws:
        own, others = np.split(points, [relations.shape[1]], axis=1)
        return layout.values(np.pad(others, ((0, 0), (n_relation, 0)))) | {"relation": own.copy()}

    others = sample.positions.reshape(len(relations), -1)[:, n_relation:]
    return list(condense(np.hstack([relations, others]), to_values))
