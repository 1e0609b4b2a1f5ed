"""The "gibbs" backend: a compiled sampler over the flags, for a conjugate model.

A sweep draws the flags, then the relation and the rates given them. Metropolis moves with the
flags summed out follow: a jump between modes, and a random walk on a width or the rate.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._numerics._blocks import LANES, padded_indices
from ..._numerics._compile import helper, kernel
from ..._numerics._linear_algebra import add_product, fill_gram
from ..._numerics._normal import LOG_ROOT_TWO_PI, Normal
from ..._numerics._random import draw_beta, draw_binomial, draw_gamma
from ..._typing import Array, Generator
from ...inference._chains import Sampler, advance_compiled
from ...inference._cost import evaluation_seconds
from ...inference._layout import Tables, log_position_prior, untransform
from ...inference._priors import log_prior_density
from ...inference.moves._jump import Jumps, propose_jump, refit_jumps
from ...inference.moves._linear import (
    LinearWorkspace,
    StandIn,
    draw_linear,
    find_stand_in,
    new_linear_workspace,
)
from ...inference.moves._metropolis import Dilation, accepts, dilate, step_one
from ..data._options import STUDENT
from ..model._density import (
    Baseline,
    NoiseValues,
    Observed,
    Terms,
    fill_terms,
    new_terms,
    row_log_density,
)
from ..model._posterior import Posterior
from ..model.parts._apart import compiled_log_apart
from ..model.parts._outlier_shape import outlier_shape_at

_STAY, _CONDITIONALS, _JUMP, _WALK, _DILATION = range(5)
_RATE_CHANCE = 0.1  # The walk moves the rate with this chance, as the flags already do.
_SPREAD_CHANCE = 0.4  # Up to this it moves the outliers' width, and otherwise the scatter.
_FUNNEL_ROWS = 2.5  # With fewer rows for each term, the posterior is a funnel.
# In a funnel a sweep ends with a few dilations, whose step is about 2 posterior sd.
_DILATIONS = 4
_DILATION_STEP = 1.4
# Rows are taken off a running sum only if none is over this multiple of the median, since that
# would cost too many digits.
_LARGEST_ROW = 1e4
_ROUNDING = 1e-14  # A row whose precision is this near an inlier's is one.


class GibbsModel(NamedTuple):
    rows: Observed
    variance: Array
    design: Array  # (n_line, n_rows)
    gram: Array  # Its weighted products, or empty if each sweep must sum them afresh.
    pilot: Array  # The relation at the coordinates' origin.
    center: Array  # What a background's mean is measured from, for each row.
    follows: float  # 1 if the outliers follow the line, else 0.
    mean_unit: float
    is_student: bool
    is_apart: bool
    typical_variance: float
    places: NoiseValues  # Where each value is in a position, or -1.
    tables: Tables
    stand_in: StandIn
    dilation: Dilation


class _State(NamedTuple):
    position: Array
    values: Array  # The transformed ones, at their places.
    terms: Terms


class _Flags(NamedTuple):
    """How many of each row's repeats are inliers and outliers; the rest are gross errors."""

    inliers: Array
    outliers: Array


class _GibbsWorkspace(NamedTuple):
    baseline: Baseline
    flags: _Flags
    linear: LinearWorkspace
    rows: Array  # Those whose products are summed,
    scaled: Array  # and their part of the design, times the roots of their factors.


def gibbs_sampler(posterior: Posterior, jumps: Jumps, best: Array) -> Sampler:
    rows, likelihood, layout = posterior.rows, posterior.likelihood, posterior.layout
    padded = padded_indices(len(rows.y))
    rows = rows.take(padded)._replace(weight=np.pad(rows.weight, (0, len(padded) - len(rows.y))))
    line, variance = layout.linear("relation"), likelihood.errors(rows) ** 2
    design = np.ascontiguousarray(likelihood.relation.evaluate(rows.X, line.basis.T))
    model = GibbsModel(
        likelihood.observed(rows),
        variance if np.ptp(variance) else variance[:1],
        design,
        _known_gram(design, rows.weight, variance),
        likelihood.relation.evaluate(rows.X, line.origin[None]).ravel(),
        np.full(len(padded), likelihood.center),
        float(not likelihood.background),
        layout.linear("outlier_mean").basis.item(),
        likelihood.outlier_shape == STUDENT,
        likelihood.has_gross_errors,
        posterior.typical_error**2,
        NoiseValues._make(
            layout.slices[name].start if name in layout.slices else -1
            for name in NoiseValues._fields
        ),
        layout.tables,
        find_stand_in(layout, best),
        _dilation(posterior, best),
    )
    seconds = evaluation_seconds(len(padded), len(design) ** 2 / LANES)
    advance = partial(advance_compiled, _run_sweeps, model)
    return Sampler(advance, jumps, partial(refit_jumps, jumps), seconds)


def _known_gram(design: Array, weight: Array, variance: Array) -> Array:
    """Return the design's weighted products (k, k), or an empty array if they will not serve."""
    sizes = weight * np.square(design).sum(axis=0)
    if np.ptp(variance) or sizes.max() > _LARGEST_ROW * np.median(sizes):
        return np.empty((0, 0))
    # Not by BLAS, whose rounding depends on its threads.
    return np.einsum("ir,jr->ij", design * weight, design)


def _dilation(posterior: Posterior, best: Array) -> Dilation:
    layout, n_rows = posterior.layout, posterior.rows.weight.sum()
    n_relation, is_width = layout.blocks["relation"].size, np.zeros(layout.size)
    for name in layout.slices.keys() & {"scatter", "outlier_std"}:
        is_width[layout.slices[name]] = 1.0
    is_funnel = "scatter" in layout.slices and n_rows < _FUNNEL_ROWS * n_relation
    step = is_funnel * _DILATION_STEP / math.sqrt(max(n_rows - n_relation, 0) + 1)
    return Dilation(best[: layout.n_linear].copy(), is_width, float(step))


@helper
def _noise(model: GibbsModel, state: _State) -> NoiseValues:
    places, values = model.places, state.values
    return NoiseValues(
        values[places.scatter] if places.scatter >= 0 else 0.0,
        values[places.outlier_fraction],
        state.position[places.outlier_mean] * model.mean_unit,
        values[places.outlier_std],
        values[places.leverage_outlier_fraction],  # If it has no place, no row reads it.
        0.0,
        0.0,
    )


@helper
def _log_apart(model: GibbsModel, state: _State) -> float:
    noise = _noise(model, state)
    variance = noise.scatter * noise.scatter + model.typical_variance
    value = compiled_log_apart(
        noise.outlier_mean, noise.outlier_std, variance, noise.outlier_fraction
    )
    return value[0] if model.is_apart else 0.0


@helper
def _evaluate(model: GibbsModel, state: _State, baseline: Baseline) -> float:
    """Return the log-posterior without ``_log_apart``, and bring ``state`` up to date."""
    total = log_position_prior(model.tables, state.position, state.values)
    if not total > -math.inf:
        return -math.inf
    fitted, design, rows = baseline.mean, model.design, model.rows
    for row in range(len(fitted)):
        fitted[row] = model.pilot[row]
    add_product(state.position, design, fitted)
    normal, other = Normal(-LOG_ROOT_TWO_PI), outlier_shape_at(model.is_student, 0.0, 0.0)
    fill_terms(normal, other, rows, baseline, _noise(model, state), state.terms)
    for row in range(len(fitted)):
        total += rows.weight[row] * row_log_density(rows, row, state.terms)
    return total


@helper
def _draw_flags(rows: Observed, terms: Terms, generator: Generator, flags: _Flags) -> None:
    for row, weight in enumerate(rows.weight):
        inlier, outlier = terms.inlier[row], terms.outlier[row]
        others = outlier + rows.floor[row]
        if weight <= 1.0:
            point = generator.random() * (inlier + others)
            flags.inliers[row] = weight * (point < inlier)
            flags.outliers[row] = weight * ((point >= inlier) & (point < inlier + outlier))
        else:
            flags.inliers[row] = draw_binomial(generator, weight, inlier / (inlier + others))
            flags.outliers[row] = draw_binomial(
                generator, weight - flags.inliers[row], outlier / others
            )


@helper
def _draw_rates(
    model: GibbsModel, flags: _Flags, values: Array, generator: Generator, position: Array
) -> None:
    """Offer each rate a draw from its posterior under a uniform prior, and correct for its own."""
    rows = model.rows
    for is_far in (False, True):
        place = model.places.leverage_outlier_fraction if is_far else model.places.outlier_fraction
        if place < 0:
            continue
        n_inliers, n_outliers = 1.0, 1.0
        for row in range(len(rows.y)):
            counts = np.isnan(rows.known_rate[row]) & (rows.far[row] == is_far)
            n_inliers += flags.inliers[row] * counts
            n_outliers += flags.outliers[row] * counts
        prior = model.tables.priors[place - model.tables.functions.shape[1]]
        rate = draw_beta(generator, n_outliers, n_inliers)
        log_ratio = log_prior_density(prior, rate) - log_prior_density(prior, values[place])
        if prior.low < rate < prior.high and accepts(generator, log_ratio):
            position[place] = untransform(prior, rate)


@helper
def _draw_precisions(model: GibbsModel, state: _State, generator: Generator, flags: _Flags) -> None:
    """Multiply each row's count of outliers by a draw of their precision's factor.

    A Student-t outlier is a normal one whose precision has a gamma factor. Count it by that.
    """
    center = _noise(model, state).outlier_mean
    for row, count in enumerate(flags.outliers):
        if count > 0.0:
            offset = model.rows.y[row] - model.pilot[row] - center
            for index in range(len(model.design)):
                offset -= model.design[index, row] * state.position[index]
            z = offset * state.terms.wide[row]
            flags.outliers[row] = draw_gamma(generator, 1.5 * count) / (1.0 + z * z / 2)


@helper
def _fill_precision(model: GibbsModel, terms: Terms, on_line: Array, work: _GibbsWorkspace) -> None:
    """Sum the rows' products: only the outliers', if the sum for all inliers is known."""
    design, system, count = model.design, work.linear.system, 0
    usual = terms.narrow[0] * terms.narrow[0] if len(model.gram) else 0.0
    for row in range(len(on_line)):  # An outlier may have drawn more than an inlier's precision.
        usual *= on_line[row] <= usual * model.rows.weight[row] * (1.0 + _ROUNDING)
    for row in range(len(on_line)):
        full = usual * model.rows.weight[row]
        if abs(on_line[row] - full) > _ROUNDING * full:
            work.rows[count], on_line[count] = row, np.sqrt(abs(on_line[row] - full))
            count += 1
    for i in range(len(design)):
        for place in range(count):
            work.scaled[i, place] = design[i, work.rows[place]] * on_line[place]
    fill_gram(work.scaled, count, work.linear.tile, system)
    for i in range(len(design) if usual else 0):
        for j in range(i + 1):
            system[i, j] = usual * model.gram[i, j] - system[i, j]


@helper
def _normal_equations(
    model: GibbsModel, terms: Terms, flags: _Flags, work: _GibbsWorkspace
) -> None:
    """Fill in the linear coordinates' system, as ``solve_normal`` takes it. ``flags`` is spent."""
    design, y, pilot, follows = model.design, model.rows.y, model.pilot, model.follows
    mean, right = len(design), len(design) + 1  # The rows of the outliers' mean and the right side.
    on_line, on_both = flags.inliers, flags.outliers  # From here on, precisions.
    system, mean_precision, mean_term = work.linear.system, 0.0, 0.0
    for row in range(len(y)):
        inlier = flags.inliers[row] * terms.narrow[row] * terms.narrow[row]
        outlier = flags.outliers[row] * terms.wide[row] * terms.wide[row]
        mean_precision += outlier
        mean_term += outlier * (y[row] - (pilot[row] if follows else model.center[row]))
        on_line[row], on_both[row] = inlier + follows * outlier, follows * outlier
    for i in range(len(design)):
        with_mean, term = 0.0, 0.0
        for row in range(len(y)):
            with_mean += design[i, row] * on_both[row]
            term += design[i, row] * on_line[row] * (y[row] - pilot[row])
        system[mean, i], system[right, i] = with_mean * model.mean_unit, term
    system[mean, mean] = mean_precision * model.mean_unit * model.mean_unit
    system[right, mean] = mean_term * model.mean_unit
    _fill_precision(model, terms, on_line, work)


@kernel
def _run_sweeps(
    model: GibbsModel, jumps: Jumps, start: Array, generator: Generator, thin: int, kept: Array
) -> float:
    (n_relation, n_rows), size = model.design.shape, len(start)
    state = _State(start, np.empty(size), new_terms(n_rows))
    trial = _State(np.empty(size), np.empty(size), new_terms(n_rows))
    fitted, flags = np.empty(n_rows), _Flags(np.empty(n_rows), np.empty(n_rows))
    baseline = Baseline(
        fitted, model.variance, fitted if model.follows else model.center, model.variance
    )
    linear, chosen = new_linear_workspace(n_relation + 1), np.empty(n_rows, np.uint64)
    work = _GibbsWorkspace(baseline, flags, linear, chosen, np.empty((n_relation, n_rows)))
    return _sweep(model, jumps, state, trial, work, generator, thin, kept)


@helper
def _sweep(
    model: GibbsModel,
    jumps: Jumps,
    state: _State,
    trial: _State,
    work: _GibbsWorkspace,
    generator: Generator,
    thin: int,
    kept: Array,
) -> float:
    """Fill ``kept``, of shape (n_kept, n_parameters), and return the jumps' acceptance rate.

    As a helper, this exchanges its states without counting references.
    """
    size, places, flags = len(state.position), model.places, work.flags
    value, apart, n_jumps = -math.inf, 0.0, 0
    n_moves = _DILATION + _DILATIONS * (model.dilation.step > 0)
    for sweep in range(len(kept) * thin):
        # The start is evaluated as a move, since each call of a helper is compiled afresh.
        for move in range(_CONDITIONALS if sweep else _STAY, n_moves):
            for index in range(size):
                trial.position[index] = state.position[index]
            log_factor = 0.0
            if move == _CONDITIONALS:
                _draw_flags(model.rows, state.terms, generator, flags)
                _draw_rates(model, flags, state.values, generator, trial.position)
                if model.is_student:
                    _draw_precisions(model, state, generator, flags)
                _normal_equations(model, state.terms, flags, work)
                draw_linear(model.stand_in, work.linear, generator, trial.position)
            elif move == _JUMP:
                log_factor = propose_jump(jumps, generator, trial.position)
            elif move == _WALK:
                choice = generator.random()
                index = places.outlier_fraction if choice < _RATE_CHANCE else places.outlier_std
                if choice > _SPREAD_CHANCE and places.scatter >= 0:
                    index = places.scatter
                step_one(jumps, index, generator, trial.position)
            elif move >= _DILATION:
                log_factor = dilate(model.dilation, generator, trial.position)
            trial_value = _evaluate(model, trial, work.baseline)
            trial_apart = _log_apart(model, trial)
            # The conditionals are exact but for the prior that keeps outliers apart.
            log_factor += (
                trial_apart - apart + (0.0 if move == _CONDITIONALS else trial_value - value)
            )
            if move == _STAY or (trial_value > -math.inf and accepts(generator, log_factor)):
                value, apart, state, trial = trial_value, trial_apart, trial, state
                n_jumps += move == _JUMP
        for index in range(size):
            kept[sweep // thin, index] = state.position[index]
    return n_jumps / (len(kept) * thin)
