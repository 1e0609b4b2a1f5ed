"""One additive fit: learn the model, draw from its posterior, and judge the training rows."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._numerics._robust import overstatement
from ..._typing import Array, Draws, Generator
from ...inference._chains import RunOptions, by_chain
from ...inference._parallel import Runner, Stream, task_generator
from ...inference._summary import describe_overstatement
from ..backends._choice import choose_backend
from ..backends._running import diagnose_reported
from ..data._options import ModelOptions
from ..data._reading import Inputs
from ..data._rows import Rows
from ..families._noise import RowNoise
from ..families._posterior import approximate, report, summarise_draws
from ..families._predictor import NoisePredictor
from ..results._gathering import Fit
from ..results._result import Result
from ..results._series import Neighbours, review_series, shared_information
from ..results._training import RowResults, is_flagged, row_columns
from ..table._score_tests import MOST_PAIRS
from ..table._terms import TermRequest
from ._candidates import learn
from ._model import AdditiveModel
from ._relation import AdditiveRelation
from ._sampler import sample_jointly


def fit_additive(
    inputs: Inputs, request: TermRequest, options: ModelOptions, run: RunOptions, runner: Runner
) -> tuple[Fit, AdditiveModel]:
    choose_backend(run, inputs.rows, options, (), 0)  # For its refusals.
    learned = learn(inputs.rows, request, options, run.max_iter, runner)
    loop, generator = learned.loop, task_generator(run.seed, Stream.LAPLACE)
    n_draws, sample, coefficients = run.plan.n_chains * run.plan.n_draws, None, None
    if run.backend == "em":
        points, draws = approximate(
            loop.noise, loop.priors, loop.last.information, n_draws, generator
        )
    else:
        sample, coefficients, draws = sample_jointly(loop, run, runner)
        points = summarise_draws(draws)
    model = AdditiveModel.of(learned)
    covariates = np.array(loop.scatter_terms.covariates(loop.solver.basis))
    covariates = covariates[loop.priors.is_free[loop.noise.coefficients]]
    predictor = NoisePredictor(
        loop.noise, points, {"noise": draws}, model.piles, covariates.tolist()
    )

    rows = model.prepare(inputs.rows, is_judged=True)
    proba, z = predictor.outlier_proba(rows), predictor.standardised_residuals(rows)
    is_inlier = ~is_flagged(proba) & (rows.weight > 0) & rows.is_measured()
    predictor = predictor if request.linear else predictor.bounded_by(rows.y[is_inlier])
    is_inlier &= ~np.isin(rows.y, model.piles)
    neighbours = Neighbours.of(rows.y, rows.total, z, is_inlier)
    shared = partial(_shared_information, model.relation, predictor, rows, is_inlier)
    widening, notes, cautions = review_series(options.serial_correlation, neighbours, shared)
    relation = model.relation._replace(widening=widening)
    cautions += _cautions(relation, predictor, rows.take(is_inlier))

    lines = _draw_lines(relation, request.linear, coefficients, n_draws, generator)
    values = lines | report(predictor, loop.priors, rows, proba, generator)
    reported = by_chain({name: each[1:] for name, each in values.items()}, run.plan)
    diagnosis = diagnose_reported(reported, sample is not None)
    if sample is not None:
        diagnosis = diagnosis._replace(failure=sample.diagnosis.failure)
    result = Result.of(
        predictor,
        {name: each[0] for name, each in values.items()},
        inputs._replace(rows=rows),
        run.plan,
        cautions=cautions,
        n_rows=len(proba),
        n_flagged=int(is_flagged(proba).sum()),
        notes=tuple(notes),
    )
    is_settled = all(each.converged for each in (loop, *learned.of_piles))
    fit = Fit(
        result,
        run.backend,
        reported,
        diagnosis,
        converged=diagnosis.failure is None if sample else is_settled,
        per_row=RowResults.of(inputs.unmask(row_columns(proba, z))),
        log_likelihood=predictor.log_likelihood(rows),
        acceptance_rate=sample.acceptance_rate if sample else np.nan,
        n_iter=sample.n_sweeps if sample else loop.n_passes,
        n_divergences=sample.n_divergences if sample else 0,
        neighbours=neighbours,
    )
    return fit, model._replace(relation=relation)


def _draw_lines(
    relation: AdditiveRelation,
    linear: list[int],
    sampled: Array | None,
    count: int,
    generator: Generator,
) -> Draws:
    """Return the intercept and the named slopes: their estimates, and then ``count`` draws."""
    (matrix, origin), gaussian = relation.to_lines(linear), relation.gaussian
    if sampled is None:
        root = np.linalg.qr((matrix @ relation.widened.root).T, mode="r")
        offsets = generator.standard_normal((count, len(root))) @ root
    else:
        stretch = relation.widened.root @ np.linalg.pinv(gaussian.root)
        offsets = (sampled - gaussian.mean) @ (matrix @ stretch).T
    lines = matrix @ gaussian.mean + np.pad(offsets, ((1, 0), (0, 0)))
    return {"coef": lines[:, 1:], "intercept": lines[:, 0] + origin}


def _shared_information(
    relation: AdditiveRelation,
    predictor: NoisePredictor,
    rows: Rows,
    is_inlier: Array,
    correlation: float,
) -> Array:
    """Return the information of the shared coefficients in a series. A group's are left out."""
    _, slopes = relation.scale.mean(rows.total)
    factors = is_inlier * slopes / RowNoise(predictor.noise, rows).inliers.std
    total = np.zeros(relation.gaussian.root.shape)
    for part, design in relation.basis.designs(relation.basis.read(rows.X), len(total)):
        scores = relation.gaussian.scores(design) * factors[part, None]
        total += shared_information(scores, correlation)
    return total


def _cautions(
    relation: AdditiveRelation, predictor: NoisePredictor, inliers: Rows
) -> Iterator[str]:
    n_found = sum(len(each.columns) == 2 for each in relation.basis.blocks if each.is_optional)
    if n_found > MOST_PAIRS // 2:
        yield (
            f"Many pairs of columns interact, and only the {MOST_PAIRS} strongest were tried. To "
            "fit others, name them all in interactions."
        )
    if inliers.y_err.any():
        errors = np.broadcast_to(inliers.y_err, len(inliers.y))
        if factor := overstatement(inliers.y - predictor.mean(inliers), errors, 0):
            effect = "outliers go unflagged and intervals are too wide"
            yield describe_overstatement("y_err", factor, "the residuals", effect)
