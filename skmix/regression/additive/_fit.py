"""One additive fit: learn the relation, and pass its rows' moments through the usual stages."""

import copy
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...inference._chains import RunOptions, Sample, by_chain
from ...inference._diagnostics import Diagnosis
from ...inference._parallel import Runner, Stream, task_generator
from .._fit import Form, fit_regression, search
from ..backends._choice import choose_backend
from ..backends._running import diagnose_reported
from ..checks._errors import overstated_errors
from ..checks._list import CHECKS
from ..data._options import ModelOptions
from ..data._reading import Inputs
from ..data._rows import Rows
from ..data._scaling import log_stretch, take_logarithms
from ..results._gathering import Fit
from ..results._series import review_series
from ..results._training import judge_rows
from ._joint import adopt_draws, sample_jointly
from ._learning import keep, learn
from ._marginal import MEAN, first_fit
from ._noise import Model
from ._relation import Additive
from ._series import shared_at, widened
from ._terms import MOST_PAIRS, Request

_ADVICE = "Name pairs of columns in interactions, add a column, or set target_scale."


class AdditiveFit(NamedTuple):
    fit: Fit
    relation: Additive


def fit_additive(
    inputs: Inputs, request: Request, options: ModelOptions, run: RunOptions, runner: Runner
) -> AdditiveFit:
    choose_backend(run, inputs.rows, options, (), 0)  # For its refusals.
    learned = learn(inputs.rows, request, options, run)
    relation, generator = keep(learned, inputs.rows), task_generator(run.seed, Stream.LAPLACE)
    # The rows' errors will hold the relation's doubt, which is no user's overstatement.
    checks = tuple(
        each for each in CHECKS if each is not overstated_errors or inputs.rows.y_err.any()
    )
    search_noise = partial(first_fit, relation.link.is_log)
    form = Form(search_noise, 1, {}, (), _ADVICE, keep_x=True, n_guarded=MEAN, checks=checks)
    wanted, options = options.serial_correlation, options._replace(serial_correlation="ignore")
    if run.backend == "em":
        fit = fit_regression(_judged(inputs, relation), form, options, run, runner)
        scores = generator.standard_normal((np.prod(run.plan.shape), len(relation.gaussian.mean)))
        coefficients = relation.gaussian.mean + scores @ relation.gaussian.root.T
    else:
        fit, relation, coefficients = _sample(inputs, learned, form, options, run, runner)
    shared = partial(shared_at, relation, inputs.rows, fit.result.predictor)
    matrix, caution = review_series(wanted, fit.neighbours, shared)
    if matrix is not None:
        relation, coefficients = widened(relation, coefficients, matrix)
    fit.result.cautions.extend([caution] if caution else [])
    if run.backend == "em":
        fit = fit._replace(converged=fit.converged and learned.converged, n_iter=learned.n_passes)
    n_found = sum(len(each.columns) == 2 for each in relation.basis.blocks if each.is_optional)
    if n_found > MOST_PAIRS // 2:
        fit.result.cautions.append(
            f"Many pairs of columns interact, and only the {MOST_PAIRS} strongest were tried. To "
            "fit others, name them all in interactions."
        )
    fit = _in_units_of_y(fit, inputs.rows, relation)
    return AdditiveFit(_with_lines(fit, relation, coefficients, request.linear, run), relation)


def _judged(inputs: Inputs, relation: Additive) -> Inputs:
    rows = relation.summarise(inputs.rows, True)
    return inputs._replace(rows=take_logarithms(rows, relation.link.smallest))


def _in_units_of_y(fit: Fit, given: Rows, relation: Additive) -> Fit:
    """After a fit to logarithms, give the noise the size that it has at a typical row."""
    if not (smallest := relation.link.smallest):
        return fit
    result, factor = fit.result, math.exp(relation.link.center)
    standardiser = result.predictor.standardiser._replace(smallest=smallest)
    sizes = ("scatter", "outlier_mean", "outlier_std")
    result = result._replace(
        predictor=result.predictor._replace(standardiser=standardiser),
        estimates=result.estimates | {name: factor * result.estimates[name] for name in sizes},
        rows=result.rows
        and result.rows._replace(y=given.y.copy(), censored=copy.copy(given.censored)),
    )
    return fit._replace(
        result=result,
        draws=fit.draws | {name: factor * fit.draws[name] for name in sizes},
        log_likelihood=fit.log_likelihood - given.weight @ log_stretch(given, smallest),
    )


def _sample(
    inputs: Inputs,
    learned: Model,
    form: Form,
    options: ModelOptions,
    run: RunOptions,
    runner: Runner,
) -> tuple[Fit, Additive, Array]:
    state, summary = learned.state, learned.judged_rows()
    found = search(inputs, summary, form, options, run, runner.silent())
    state.ungroup()
    joint = sample_jointly(state, summary, found, run, runner)
    adopt_draws(state, coefficients := joint.draws["relation"])
    relation, (alone, modes, _) = keep(learned, inputs.rows), found.choice
    # From here on the coefficients are a normal distribution, and a draw holds one score of it.
    points = alone.space.widen(coefficients, None, task_generator(run.seed, Stream.EXTRA))
    others = joint.positions[..., coefficients.shape[1] :]
    sample: Sample = joint._replace(
        positions=np.concatenate([points[:, -1].reshape(*run.plan.shape, 1), others], axis=-1),
        draws=joint.draws | {"relation": points},
    )
    judged = _judged(inputs, relation)
    judge = partial(judge_rows, inputs=judged, judged=judged.rows, fitted=judged.rows.weighted())
    fit = found._replace(inputs=judged).conclude(alone, modes, sample, run, judge)
    return fit, relation, coefficients


def _with_lines(
    fit: Fit, relation: Additive, coefficients: Array, linear: list[int], run: RunOptions
) -> Fit:
    """Report the intercept, and the slopes of the columns that are held to a line."""
    matrix, offset = relation.to_lines(linear)
    lines, best = (each @ matrix.T for each in (coefficients, relation.gaussian.mean))
    draws = by_chain({"coef": lines[:, 1:], "intercept": lines[:, 0] + offset}, run.plan)
    estimates = fit.result.estimates | {"coef": best[1:], "intercept": best[0] + offset}
    own, (rhat, ess, failure) = diagnose_reported(draws, run.backend != "em"), fit.diagnosis
    return fit._replace(
        result=fit.result._replace(estimates=estimates),
        draws=draws | fit.draws,
        diagnosis=Diagnosis(rhat | own.rhat, ess | own.ess, failure),
    )
