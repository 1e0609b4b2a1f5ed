"""One fit, from checked rows to draws in the user's units."""

from typing import Any, NamedTuple

import numpy as np

from .._options import check_storage
from .._typing import Array, Draws
from ..inference._chains import ChainPlan
from ..inference._diagnostics import Diagnosis, diagnose, independent
from ..inference._parallel import Runner, task_generator
from ._backends import LAPLACE_ROWS, choose_backend, run_backend
from ._forms import Form
from ._likelihood import Parameters
from ._predictor import Predictor
from ._rows import Rows, merge_equal_rows
from ._setup import ModelOptions, Problem, excess_scatter, find_modes, overstated_errors, set_up

_MOST_ROWS_MERGED = 50_000


class RunOptions(NamedTuple):
    backend: str
    n_init: int
    max_iter: int
    tol: float
    plan: ChainPlan
    seed: int


class Fit(NamedTuple):
    backend: str
    predictor: Predictor
    estimates: dict[str, Any]
    draws: Draws
    diagnosis: Diagnosis
    outlier_proba: Array
    log_likelihood: float
    acceptance_rate: float
    n_iter: int
    optimiser_converged: bool
    line_weights: Array
    excess_scatter: float | None
    overstated_errors: dict[str, float]


def fit_regression(
    given: Rows, form: Form, model: ModelOptions, run: RunOptions, runner: Runner
) -> Fit:
    rows = given if given.weight.all() else given.take(given.weight > 0)
    if len(rows.y) <= _MOST_ROWS_MERGED:
        rows = merge_equal_rows(rows)
    generator = task_generator(run.seed, 0)
    problem = set_up(rows, form, model, run.n_init, generator, runner)
    posterior = problem.posterior
    backend = choose_backend(run.backend, posterior)
    check_storage(run.plan, posterior.size + len(posterior.pilot_line) - posterior.n_line)

    # The bar counts restarts for "em" and sweeps for a sampler.
    restart_runner = runner if backend == "em" else runner.silent()
    tol = run.tol if backend == "em" else max(run.tol, 0.05)  # A sampler needs only rough modes.
    modes = find_modes(problem, run.n_init, run.max_iter, tol, generator, restart_runner)

    latest: list[Parameters] = []

    def report(positions: Array) -> Draws:
        drawn = posterior.parameters(positions.reshape(-1, posterior.size))
        latest[:] = [drawn._replace(line=form.widen(drawn.line, task_generator(run.seed, 2)))]
        named = _in_user_units(problem, form, latest[0])
        return {name: v.reshape(*positions.shape[:2], *v.shape[1:]) for name, v in named.items()}

    sample, line_weights = run_backend(
        backend, posterior, modes, run.plan, report, run.seed, runner
    )
    (parameters,) = latest  # Of the run that was kept.
    if backend == "em":
        point = posterior.parameters(modes[0].position[None])
    else:
        point = Parameters._make(
            None if field is None else field.mean(axis=0, keepdims=True) for field in parameters
        )
    predictor = Predictor(
        posterior.likelihood,
        problem.scaling,
        problem.guard,
        parameters,
        point,
        # Whoever samples many rows has paid for more draws in the averages than a mode needs.
        len(rows.y) if backend == "em" else min(len(rows.y), LAPLACE_ROWS),
        posterior.noise,
        model.fit_scatter,
        posterior.rows.log_floor is not None,
    )
    estimates = {name: v[0] for name, v in _in_user_units(problem, form, point).items()}
    outlier_proba, gross_proba = predictor.memberships(posterior.rows if rows is given else given).T
    fit = Fit(
        backend,
        predictor,
        estimates,
        sample.draws,
        sample.diagnosis,
        outlier_proba.copy(),
        float(predictor.log_densities(posterior.rows, point, True) @ rows.weight),
        sample.acceptance_rate,
        sample.n_sweeps,
        modes[0].converged,
        line_weights,
        excess_scatter(problem, modes[0]),
        overstated_errors(problem),
    )
    n_gross = float(given.weight @ gross_proba)
    return (
        _count_gross_errors(fit, n_gross, given.weight.sum(), generator) if n_gross > 0.5 else fit
    )


def _count_gross_errors(
    fit: Fit, n_gross: float, total: float, generator: np.random.Generator
) -> Fit:
    """Add gross errors to the reported outlier fraction, where users expect them."""
    name, share = "outlier_fraction", n_gross / total
    fraction = fit.draws[name]
    fraction += generator.beta(n_gross, total - n_gross + 1e-9, fraction.shape) * (1 - fraction)
    mode = fit.estimates[name] + share * (1 - fit.estimates[name])
    fit.estimates[name] = mode if fit.backend == "em" else fraction.mean()
    changed = (independent if fit.backend == "em" else diagnose)({name: fraction})
    fit.diagnosis.rhat.update(changed.rhat)
    fit.diagnosis.ess.update(changed.ess)
    return fit._replace(predictor=fit.predictor._replace(gross_fraction=float(share)))


def _in_user_units(problem: Problem, form: Form, parameters: Parameters) -> Draws:
    scaling, posterior = problem.scaling, problem.posterior
    origin = scaling.y_center * posterior.likelihood.background
    named = {
        **form.report(parameters.line, scaling),
        "scatter": parameters.scatter * scaling.y_scale,
        "outlier_fraction": parameters.fraction.copy(),
        "outlier_mean": origin + parameters.outlier_mean * scaling.y_scale,
        "outlier_std": parameters.outlier_std * scaling.y_scale,
    }
    if 3 in posterior.free:
        named["leverage_outlier_fraction"] = parameters.far_fraction.copy()
    if parameters.x_mean is not None and parameters.x_covariance is not None:
        named["x_mean"] = scaling.x_center + scaling.x_scale * parameters.x_mean
        named["x_covariance"] = parameters.x_covariance * np.outer(scaling.x_scale, scaling.x_scale)
    return named
