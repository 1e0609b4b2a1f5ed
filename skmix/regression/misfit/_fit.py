"""A fit that takes the relation for an approximation (Szpiro, Rice & Lumley 2010)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._numerics._blocks import blocks
from ..._typing import Array
from ...inference._chains import RunOptions, by_chain
from ...inference._diagnostics import independent
from ...inference._parallel import Stream, task_generator
from ..checks._finished import Finished
from ..data._chunked import add_up
from ..data._reading import Inputs
from ..data._rows import Rows
from ..families._posterior import approximate, report
from ..results._gathering import Fit, x_knots
from ..results._result import Result
from ..results._series import Neighbours, review_series, shared_information
from ..results._training import Flagging, RowResults, Totals, is_flagged, row_columns
from ._loop import ApproximationLoop, noise_variances, precisions
from ._predictor import Approximation, SandwichSums

_PASSES_ON_ALL = 2  # The first corrects the sample's fit, and the second the flags that it moves.


class Passes(NamedTuple):
    """How to go over all rows, in memory or in chunks."""

    total: Callable[[Callable[[Rows], Any]], Any]  # Sums over the user's rows, in their order.
    judge: Callable[[Callable[[Inputs], Flagging]], Flagging]


def finish_approximation(
    loop: ApproximationLoop, first: Finished, inputs: Inputs, passes: Passes, run: RunOptions
) -> Fit:
    """Carry the sample's fit on to all rows, and gather its results."""
    generator, n_draws = task_generator(run.seed, Stream.LAPLACE), int(np.prod(run.plan.shape))
    model, noise = loop.model, loop.model.noise.noise
    points, draws = approximate(noise, loop.priors, loop.last.information, n_draws, generator)
    covariates = np.array([term.covariate for term in model.scatter_terms], int)
    covariates = covariates[loop.priors.is_free[noise.coefficients]].tolist()
    predictor = model.noise._replace(
        points=points, draws={"noise": draws}, scatter_covariates=covariates
    )
    model = model._replace(noise=predictor)
    for _ in range(_PASSES_ON_ALL):
        sums = passes.total(partial(_sum_rows, model))
        pairs = zip(model.fits, sums, strict=False)
        model = model._replace(
            fits=[fit.step(own, loop.standard.X[loop.is_good]) for fit, own in pairs]
        )

    columns, totals = passes.judge(partial(_judge, model))
    shared = partial(_shared_at, model, passes)
    matrix, notes, cautions = review_series(
        first.options.serial_correlation, totals.neighbours, shared
    )
    if matrix is not None:
        main, *others = model.fits
        model = model._replace(fits=[main._replace(root=main.root @ matrix), *others])
        columns, totals = passes.judge(partial(_judge, model))

    space, main = first.pilot.space, model.fits[0]
    offsets = generator.standard_normal((n_draws, len(main.basis))) @ main.root.T @ main.basis
    values = space.report(space.in_order(main.point + np.pad(offsets, ((1, 0), (0, 0)))))
    rows = model.prepare(loop.rows)
    values |= report(predictor, loop.priors, rows, predictor.outlier_proba(rows), generator)
    reported = by_chain({name: each[1:] for name, each in values.items()}, run.plan)
    model = model._replace(fits=[each._replace(relation=space.finished()) for each in model.fits])
    result = Result.of(
        model,
        {name: each[0] for name, each in values.items()},
        inputs,
        run.plan,
        cautions=cautions,
        n_rows=totals.n_rows,
        n_flagged=totals.n_flagged,
        x_knots=x_knots(first.data),
        notes=tuple(notes),
    )
    return Fit(
        result,
        "em",
        reported,
        independent(reported),
        converged=True,
        per_row=None if columns is None else RowResults.of(columns),
        log_likelihood=totals.log_likelihood,
        acceptance_rate=np.nan,
        n_iter=loop.n_passes,
        n_divergences=0,
        neighbours=totals.neighbours,
    )


class _FitSums(NamedTuple):
    of_all: SandwichSums
    off_piles: SandwichSums


def _weigh(model: Approximation, rows: Rows) -> tuple[list[Array], Array]:
    """Return the rows' weights in each fit, and their noise's standardised variance."""
    prepared = model.prepare(rows)
    is_good = ~is_flagged(model.noise.outlier_proba(prepared))
    return precisions(model, rows, is_good), noise_variances(model, prepared)


def _sum_rows(model: Approximation, rows: Rows) -> _FitSums:
    parts: list[_FitSums] = []
    for block in blocks(len(rows.y), len(model.fits[0].basis)):
        part = rows.take(block)
        (weights, noise), standard = _weigh(model, part), model.standardiser.apply(part)
        sums = [
            fit.sums(standard, own, noise) for fit, own in zip(model.fits, weights, strict=True)
        ]
        parts = [add_up([*parts, _FitSums(sums[0], sums[-1])])]
    return parts[0]


def _shared_at(model: Approximation, passes: Passes, correlation: float) -> Array:
    return passes.total(partial(_shared_of_rows, model, correlation))


def _shared_of_rows(model: Approximation, correlation: float, rows: Rows) -> Array:
    """Return ``shared_information`` of the rows' pulls on the fit, in units of its covariance."""
    fit = model.fits[0]
    whitening, total = np.linalg.pinv(fit.root) @ fit.inverse, np.zeros(fit.root.shape)
    for block in blocks(len(rows.y), 1):
        part = rows.take(block)
        (precision, *_), noise = _weigh(model, part)
        slopes = whitening @ fit.slopes(model.standardiser.apply(part).X)
        pulls = slopes * precision * np.sqrt(part.weight * noise)
        total += shared_information(pulls.T, correlation)
    return total


def _judge(model: Approximation, inputs: Inputs) -> Flagging:
    rows, noise = model.prepare(inputs.rows), model.noise
    proba, z = noise.outlier_proba(rows), noise.standardised_residuals(rows)
    is_inlier = ~is_flagged(proba) & (rows.weight > 0) & ~np.isin(rows.y, noise.piles)
    totals = Totals(
        n_rows=len(proba),
        n_flagged=int(np.count_nonzero(is_flagged(proba))),
        weight=float(rows.weight.sum()),
        log_likelihood=noise.log_likelihood(rows),
        n_gross=0.0,
        gross_powers=np.zeros(3),
        neighbours=Neighbours.of(rows.y, rows.total, z, is_inlier),
    )
    return Flagging(inputs.unmask(row_columns(proba, z)), totals)
