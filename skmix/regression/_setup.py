"""From rows in the user's units to a posterior and its modes."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ..inference._newton import Mode
from ..inference._parallel import Runner
from ..inference._robust import overstatement, typical_deviation
from ._em import find_mode, is_plain_line
from ._forms import Form, Pilot
from ._leverage import Guard, fit_guard
from ._likelihood import Likelihood, gross_log_floor
from ._posterior import Posterior
from ._priors import allows_gross_errors, default_scatter_prior, nuisance_priors
from ._rows import Rows, Scaling, measure_scaling, subsample
from ._starts import choose_starts

_SAMPLE_ROWS = 2_000  # Scales, leverage and restarts are judged on this many rows, or 30 a column.
_MIDDLE_ROWS = 50_000  # A stage on the way to very many rows.
_SEARCH_ROWS = 300  # The trimmed search runs on this many, or 15 a column.


class ModelOptions(NamedTuple):
    background: bool
    guard_leverage: bool
    fit_scatter: bool
    priors: dict[str, Any] | None  # None for flat priors.


class Problem(NamedTuple):
    posterior: Posterior
    sample: Rows
    pilot: Pilot
    scaling: Scaling
    guard: Guard | None


def standardise(rows: Rows, scaling: Scaling, guard: Guard | None, is_linear: bool) -> Rows:
    far = np.zeros(len(rows.y), dtype=bool) if guard is None else guard.find_far(rows.X)
    return scaling.standardise(rows, keep_x=not is_linear)._replace(far=far)


def allow_for_noise(rows: Rows, noise: float, has_scatter: bool, has_gross_errors: bool) -> Rows:
    if not has_scatter:  # A limit with no error bar gets a sharp but finite edge.
        rows = rows._replace(y_err=np.where(rows.y_err > 0, rows.y_err, 1e-2 * noise))
    return rows._replace(log_floor=gross_log_floor(rows, noise)) if has_gross_errors else rows


def set_up(
    rows: Rows,
    form: Form,
    options: ModelOptions,
    n_starts: int,
    generator: np.random.Generator,
    runner: Runner,
) -> Problem:
    n_columns = rows.X.shape[1]
    sample = subsample(rows, max(_SAMPLE_ROWS, 30 * n_columns), generator)
    is_whole = sample is rows
    scaling = measure_scaling(sample, form.centered)
    # With no more rows than terms, no residual could clear a far row.
    is_guarded = options.guard_leverage and len(rows.y) > n_columns + 1
    guard = fit_guard(sample.X, sample.weight) if is_guarded else None
    rows = standardise(rows, scaling, guard, form.is_linear)
    sample = rows if is_whole else standardise(sample, scaling, guard, form.is_linear)
    searched = _credible_rows(sample)
    if form.is_linear:
        searched = subsample(searched, max(_SEARCH_ROWS, 15 * n_columns), generator)
    units = _noise_units(searched, options.fit_scatter)
    pilot = form.search(rows, searched, units, scaling, n_starts, generator, runner)
    likelihood = Likelihood(form.relation(scaling), options.background)
    residuals = rows.y - likelihood.relation(rows.X, pilot.lines[:1])[0]
    if rows.censored is not None:
        residuals[rows.censored * residuals < 0] = 0.0
    is_measured = math.isfinite(pilot.scale)
    step = _rounding_step(residuals, rows.weight, pilot) if not rows.y_err.any() else 0.0
    scale = pilot.scale if is_measured else 0.3 * options.fit_scatter
    noise = max(scale, float(np.median(searched.y_err)), pilot.resolution, 0.6 * step)
    allowances = noise, options.fit_scatter, allows_gross_errors(options.priors, options.background)

    scatter = default_scatter_prior(
        noise, bool((rows.y_err > 0).all()), is_measured, step, options.priors is None
    )
    posterior = Posterior(
        allow_for_noise(rows, *allowances),
        likelihood,
        pilot.lines[0],
        form.priors(options.priors, pilot, noise, scaling),
        nuisance_priors(options.priors, options.background, scaling, noise, residuals, scatter),
        noise,
        fit_scatter=options.fit_scatter,
        flat=options.priors is None,
    )
    sample = posterior.rows if is_whole else allow_for_noise(sample, *allowances)
    return Problem(posterior, sample, pilot, scaling, guard)


def _rounding_step(residuals: Array, weight: Array, pilot: Pilot) -> float:
    """Return the step of y's grid if the pilot is exact only because y is rounded, else 0."""
    if not pilot.scale < pilot.resolution:
        return 0.0
    off = np.abs(residuals) > 100 * pilot.resolution
    step = float(np.abs(residuals[off]).min(initial=np.inf))
    below, above, further = (
        weight[np.abs(each / step - 1) < 1e-3].sum()
        for each in (-residuals, residuals, np.abs(residuals) / 2)
    )
    is_grid = below + above > 0.1 * weight.sum() and (below * above > 0 or further > 0)
    return step if is_grid else 0.0


def _credible_rows(rows: Rows) -> Rows:
    """Leave out limits and declared outliers, if enough rows remain to search."""
    credible = np.ones(len(rows.y), dtype=bool)
    if rows.censored is not None:
        credible &= rows.censored == 0
    if rows.outlier_prior is not None:
        credible &= ~(rows.outlier_prior > 0.5)
    return rows.take(credible) if rows.X.shape[1] + 3 <= credible.sum() < len(credible) else rows


def _noise_units(rows: Rows, fit_scatter: bool) -> Array:
    """Return each row's likely noise relative to a typical row's."""
    errors = np.broadcast_to(rows.y_err, len(rows.y))
    typical = typical_deviation(errors)
    if typical == 0:
        return np.ones(len(errors))
    if fit_scatter or rows.x_err is not None or not errors.all():
        return np.hypot(errors / typical, 1.0) / math.sqrt(2)
    return errors / typical


def excess_scatter(problem: Problem, best: Mode) -> float | None:
    """Return how many times its error bar a typical row scatters, if that is clearly too much.

    The test is a likelihood ratio against the same model with a fitted scatter.
    """
    posterior, rows = problem.posterior, problem.sample
    typical_error = typical_deviation(rows.y_err)
    if 0 in posterior.free or not problem.pilot.scale > 1.2 * typical_error:
        return None
    plain = posterior.parameters(best.position[None])
    moments = posterior.likelihood.moments(rows, plain)
    inliers = posterior.likelihood.shares(rows, plain)[0][0] * rows.weight
    squares = np.minimum((rows.y - moments.inlier_mean[0]) ** 2 / moments.inlier_variance[0], 100)
    if inliers.sum() > 0.6 * rows.weight.sum() and inliers @ squares < 1.1 * inliers.sum():
        return None  # Most rows fit as well as their errors say.
    rival = posterior.on_rows(rows, fit_scatter=True)
    start = choose_starts(rival, problem.pilot.lines[:1], 1)[0]
    fitted = rival.parameters(find_mode(rival, start, 30, 1e-2).position[None])
    gain = (
        rows.weight
        @ (rival.likelihood.log_density(rows, fitted) - rival.likelihood.log_density(rows, plain))[
            0
        ]
    )
    variance = float(np.median(moments.inlier_variance))
    ratio = math.sqrt(1 + fitted.scatter[0] ** 2 / variance)
    return ratio if gain > 3.0 and ratio > 1.3 else None


def overstated_errors(problem: Problem) -> dict[str, float]:
    """Return the factor by which y_err, or a column's x_err, is clearly too large for the data."""
    rows, posterior = problem.sample, problem.posterior
    factors = []
    measured = slice(None) if rows.censored is None else rows.censored == 0
    # The rows that escape heavy censoring are the ones that lie together in a tail.
    if rows.y_err.any() and 2 * len(rows.y[measured]) > len(rows.y):
        residuals = rows.y - posterior.likelihood.relation(rows.X, problem.pilot.lines[:1])[0]
        errors = np.broadcast_to(rows.y_err, len(rows.y))
        factors += [
            ("y_err", overstatement(residuals[measured], errors[measured], posterior.n_line))
        ]
    if rows.x_err is not None:
        columns = zip((rows.X - np.median(rows.X, axis=0)).T, rows.x_err.T, strict=True)
        factors += [("x_err", overstatement(values, errors, 1)) for values, errors in columns]
    return {name: factor for name, factor in factors if factor is not None}


def find_modes(
    problem: Problem,
    n_init: int,
    max_iter: int,
    tol: float,
    generator: np.random.Generator,
    runner: Runner,
) -> list[Mode]:
    """Restart on the sample, finish on all rows, and return the distinct modes, best first."""
    full = problem.posterior

    def climb(posterior: Posterior, starts: Any) -> list[Mode]:
        points = 10 if is_plain_line(posterior) else posterior.size**2
        seconds = 10 * (2e-4 + points * posterior.seconds_per_point())
        runner.expect(len(starts))
        tasks = [(posterior, start, max_iter, tol) for start in starts]
        return _distinct(posterior, runner.map(find_mode, tasks, seconds, compiled=False))

    stages = [full if problem.sample is full.rows else full.on_rows(problem.sample)]
    n_rows = len(full.rows.y)
    if n_rows > 4 * _MIDDLE_ROWS:
        stages.append(full.on_rows(subsample(full.rows, _MIDDLE_ROWS, generator)))
    stages += [] if stages[0] is full else [full]
    modes = climb(stages[0], choose_starts(stages[0], problem.pilot.lines, n_init))
    for posterior in stages[1:] if modes else []:
        starts = [mode.position for mode in modes[:3] if mode.value > modes[0].value - 20]
        if posterior is stages[1]:
            # Rare outliers can be missing from the sample, so these rows suggest a start too.
            other = choose_starts(posterior, full.parameters(starts[0][None]).line, 1)[0]
            values = posterior.log_density(np.array([starts[0], other]), soft=True)
            starts[0] = other if values[1] > values[0] else starts[0]
        modes = climb(posterior, starts) or modes
    if not modes:
        raise ValueError(
            "The posterior is zero or undefined at every start. Check that priors are in the "
            "data's units and leave room for them, and that a curve's model is finite near p0."
        )
    return modes


def _distinct(posterior: Posterior, modes: list[Mode]) -> list[Mode]:
    def rank(mode: Mode) -> tuple[bool, float]:
        lowest = posterior.nuisance.scatter.low
        scatter = posterior.parameters(mode.position[None]).scatter[0]
        return bool(posterior.flat and 0 < scatter < 2 * lowest), -mode.value

    kept: list[Mode] = []
    for mode in sorted((mode for mode in modes if np.isfinite(mode.value)), key=rank):
        gaps = [(mode.position - other.position, other.information) for other in kept]
        if all(abs(gap @ information @ gap) > 0.5 for gap, information in gaps):
            kept.append(mode)
    return kept
