"""The "gibbs" backend: a compiled sampler over the flags.

A sweep draws the flags, then the line and the rates given them. Metropolis moves with the
flags summed out follow: a jump between modes, and a random walk on a width or the rate.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..inference._chains import Sampler, advance_compiled
from ..inference._compile import helper, kernel
from ..inference._distributions import CENTER, HIGH, LOW, WIDTH, log_density
from ..inference._jumps import Jumps, propose_jump, refit_jumps
from ..inference._robust import padded_indices
from ..inference._scalar import (
    accepts,
    draw_beta,
    draw_binomial,
    vector_log,
)
from ._compiled import (
    FAR_RATE,
    FITTED_RATE,
    FLOOR,
    RATE,
    TARGET,
    VARIANCE,
    WEIGHT,
    fill_inverse_stds,
    pack_rows,
    row_rate,
    row_terms,
)
from ._likelihood import straight_line
from ._posterior import Posterior

_SCATTER, _OUTLIER_STD, _FRACTION, _FAR_FRACTION = range(4)


class GibbsModel(NamedTuple):
    design: Array  # (n_line, n_rows)
    rows: Array  # (5, n_rows), with the residuals from the pilot line as targets
    outlier_target: Array
    equal_errors: bool
    tied: float  # 1 if the outliers follow the line, else 0.
    mean_unit: float
    noise: float
    slots: Array  # Where each scale is in a position, or -1.
    scale_priors: Array
    linear_priors: Array
    prior_map: Array  # The priors' arguments are this times the position and a final 1.
    stand_in: Array  # The precision, then the linear term, of a normal stand-in for them.
    conjugate: bool  # Whether the stand-in is the prior itself.


def gibbs_sampler(posterior: Posterior, jumps: Jumps, best: Array) -> Sampler:
    model = pack_model(posterior, best)
    n_line, n_rows = model.design.shape
    seconds = 2e-6 + n_rows * (2e-8 + 1e-10 * n_line**2)
    advance = partial(advance_compiled, _run_sweeps, model)
    # Few rows make an awkward posterior, and sweeps that cost little beside the rest of a fit.
    thin = 2 if n_rows < 50 else 1
    return Sampler(advance, jumps, partial(refit_jumps, jumps), seconds, base_thin=thin)


def pack_model(posterior: Posterior, best: Array) -> GibbsModel:
    rows, background = posterior.rows, posterior.likelihood.background
    padded = padded_indices(len(rows.y))
    weight = np.append(rows.weight, np.zeros(len(padded) - len(rows.y)))
    rows = rows.take(padded)._replace(weight=weight)
    packed = pack_rows(rows)
    packed[TARGET] -= straight_line(rows.X, posterior.pilot_line[None])[0]

    slots, scale_priors = np.full(4, -1), np.zeros((4, 9))
    slots[posterior.free] = np.arange(posterior.scales.start, posterior.scales.stop)
    scale_priors[posterior.free] = posterior.scale_priors.table

    # A stand-in sits at the mode, because a heavy-tailed prior may be far from its own center.
    table = posterior.linear_priors.table.copy()
    other = np.array([not prior.is_normal for prior in posterior.linear_priors.priors])
    table[other, CENTER] = posterior.prior_values(best[None])[0, other]
    table[other, WIDTH] *= 2
    scaled = posterior.prior_map / table[:, [WIDTH]]
    shift = (table[:, CENTER] - posterior.prior_offset) / table[:, WIDTH]
    return GibbsModel(
        np.ascontiguousarray(straight_line(rows.X, posterior.basis.T)),
        packed,
        np.array(rows.y if background else packed[TARGET]),
        not np.ptp(rows.y_err),
        float(not background),
        float(posterior.mean_unit),
        float(posterior.noise),
        slots,
        scale_priors,
        table,
        np.ascontiguousarray(np.column_stack([posterior.prior_map, posterior.prior_offset])),
        np.ascontiguousarray(np.vstack([scaled.T @ scaled, shift @ scaled])),
        not other.any(),
    )


@helper
def _log_linear_prior(table: Array, prior_map: Array, position: Array, relative: float) -> float:
    """Return the log-prior of the linear block, less ``relative`` times the stand-in's."""
    size = prior_map.shape[1] - 1
    total = 0.0
    for row in range(len(table)):
        value = prior_map[row, size]
        for index in range(size):
            value += prior_map[row, index] * position[index]
        z = (value - table[row, CENTER]) / table[row, WIDTH]
        total += log_density(table, row, value) + 0.5 * relative * z * z
    return total


@helper
def _evaluate(
    model: GibbsModel, position: Array, fitted: Array, inverses: Array, terms: Array, scales: Array
) -> float:
    """Return the log-posterior. Fill in the scales, and each row's inlier and outlier term."""
    total = _log_linear_prior(model.linear_priors, model.prior_map, position, 0.0)
    table, design, rows = model.scale_priors, model.design, model.rows
    for slot in range(4):
        scales[slot] = 0.0
        if model.slots[slot] >= 0:
            coordinate = position[model.slots[slot]]
            if abs(coordinate) > 150.0:
                return -math.inf
            growth, span = np.exp(coordinate), table[slot, HIGH] - table[slot, LOW]
            if span < math.inf:
                scales[slot] = table[slot, LOW] + span * growth / (1.0 + growth)
                total -= 2.0 * np.log(1.0 + growth)
            else:
                scales[slot] = table[slot, LOW] + model.noise * growth
            total += log_density(table, slot, scales[slot]) + coordinate
    if not total > -math.inf:
        return -math.inf

    (n_line, n_rows), outlier_target = design.shape, model.outlier_target
    for row in range(n_rows):
        fitted[row] = 0.0
    for index in range(n_line):
        coordinate = position[index]
        for row in range(n_rows):
            fitted[row] += design[index, row] * coordinate
    mean, tied = position[n_line] * model.mean_unit, model.tied
    fraction, far_fraction = scales[_FRACTION], scales[_FAR_FRACTION]
    fill_inverse_stds(rows, model.equal_errors, scales[_SCATTER], scales[_OUTLIER_STD], inverses)
    for row in range(n_rows):
        inlier, outlier, shift = row_terms(
            rows[TARGET, row] - fitted[row],
            outlier_target[row] - tied * fitted[row] - mean,
            inverses[0, row],
            inverses[1, row],
            row_rate(rows[RATE, row], fraction, far_fraction),
            rows[FLOOR, row],
        )
        terms[row], terms[n_rows + row] = inlier, outlier
        total += rows[WEIGHT, row] * (vector_log(inlier + outlier + rows[FLOOR, row]) - shift)
    return total


@helper
def _draw_flags_and_rates(
    model: GibbsModel,
    terms: Array,
    scales: Array,
    position: Array,
    generator: np.random.Generator,
    counts: Array,
) -> None:
    rows, table, n_rows = model.rows, model.scale_priors, model.rows.shape[1]
    for row in range(n_rows):
        inlier, outlier, weight = terms[row], terms[n_rows + row], rows[WEIGHT, row]
        others = outlier + rows[FLOOR, row]
        if weight <= 1.0:
            point = generator.random() * (inlier + others)
            counts[0, row] = weight * (point < inlier)
            counts[1, row] = weight * ((point >= inlier) & (point < inlier + outlier))
        else:
            counts[0, row] = draw_binomial(generator, weight, inlier / (inlier + others))
            counts[1, row] = draw_binomial(generator, weight - counts[0, row], outlier / others)
    for slot in range(_FRACTION, 4):
        if model.slots[slot] < 0:
            continue
        code = FITTED_RATE if slot == _FRACTION else FAR_RATE
        n_inliers, n_outliers = 1.0, 1.0
        for row in range(n_rows):
            n_inliers += counts[0, row] * (rows[RATE, row] == code)
            n_outliers += counts[1, row] * (rows[RATE, row] == code)
        rate = draw_beta(generator, n_outliers, n_inliers)
        log_ratio = log_density(table, slot, rate) - log_density(table, slot, scales[slot])
        if table[slot, LOW] < rate < table[slot, HIGH] and accepts(generator, log_ratio):
            odds = (rate - table[slot, LOW]) / (table[slot, HIGH] - rate)
            position[model.slots[slot]] = np.log(odds)


@helper
def _normal_equations(model: GibbsModel, scales: Array, work: Array, system: Array) -> None:
    """Fill the lower triangle of the linear block's precision, and a last row with its linear term.

    The first two rows of ``work`` come in as the counts of inliers and outliers.
    """
    design, rows, tied, unit = model.design, model.rows, model.tied, model.mean_unit
    (n_line, n_rows), outlier_target = design.shape, model.outlier_target
    scatter, spread = (
        scales[_SCATTER] * scales[_SCATTER],
        scales[_OUTLIER_STD] * scales[_OUTLIER_STD],
    )
    mean_precision, mean_term = 0.0, 0.0
    for row in range(n_rows):
        inlier = work[0, row] / (rows[VARIANCE, row] + scatter)
        outlier = work[1, row] / (rows[VARIANCE, row] + scatter + spread)
        mean_precision += outlier
        mean_term += outlier * outlier_target[row]
        work[0, row], work[1, row] = inlier + tied * outlier, tied * outlier
    for i in range(n_line):
        with_mean, term = 0.0, 0.0
        for row in range(n_rows):
            with_mean += design[i, row] * work[1, row]
            term += design[i, row] * work[0, row] * rows[TARGET, row]
        system[n_line, i], system[n_line + 1, i] = with_mean * unit, term
        for j in range(i + 1):
            product = 0.0
            for row in range(n_rows):
                product += design[i, row] * design[j, row] * work[0, row]
            system[i, j] = product
    system[n_line, n_line], system[n_line + 1, n_line] = (
        mean_precision * unit * unit,
        mean_term * unit,
    )


@helper
def _draw_linear_block(
    model: GibbsModel, system: Array, position: Array, generator: np.random.Generator, work: Array
) -> None:
    """Draw the line and the outliers' mean given the flags."""
    size = system.shape[1]
    # Factorising the linear term's row along with the precision also solves for it.
    for i in range(size + 1):
        for j in range(min(i + 1, size)):
            rest = system[i, j] + model.stand_in[i, j]
            for k in range(j):
                rest -= system[i, k] * system[j, k]
            if i == j and not rest > 0.0:
                return
            system[i, j] = np.sqrt(rest) if i == j else rest / system[j, j]
    for i in range(size - 1, -1, -1):
        center, noise = system[size, i], generator.standard_normal()
        for k in range(i + 1, size):
            center -= system[k, i] * work[0, k]
            noise -= system[k, i] * work[1, k]
        work[0, i], work[1, i] = center / system[i, i], noise / system[i, i]
    if model.conjugate:
        for i in range(size):
            position[i] = work[0, i] + work[1, i]
        return

    # Elliptical slice sampling (Murray, Adams & MacKay 2010) corrects for the stand-in.
    table, prior_map = model.linear_priors, model.prior_map
    level = _log_linear_prior(table, prior_map, position, 1.0) + np.log(generator.random())
    for i in range(size):
        work[2, i] = position[i] - work[0, i]
    angle = 2 * math.pi * generator.random()
    low, high = angle - 2 * math.pi, angle
    for attempt in range(101):
        angle = angle if attempt < 100 else 0.0
        for i in range(size):
            position[i] = work[0, i] + work[2, i] * math.cos(angle) + work[1, i] * math.sin(angle)
        if _log_linear_prior(table, prior_map, position, 1.0) > level:
            return
        low, high = (angle, high) if angle < 0.0 else (low, angle)
        angle = low + (high - low) * generator.random()


@kernel
def _run_sweeps(
    model: GibbsModel,
    jumps: Jumps,
    position: Array,
    generator: np.random.Generator,
    thin: int,
    kept: Array,
) -> float:
    n_line, n_rows = model.design.shape
    size = len(position)
    terms, trial_terms, fitted = np.empty(2 * n_rows), np.empty(2 * n_rows), np.empty(n_rows)
    scales, trial_scales, trial = np.empty(4), np.empty(4), np.empty(size)
    counts, system = np.empty((2, n_rows)), np.empty((n_line + 2, n_line + 1))
    work, inverses = np.empty((3, n_line + 1)), np.empty((2, n_rows))
    value = _evaluate(model, position, fitted, inverses, terms, scales)
    n_jumps = 0
    for sweep in range(len(kept) * thin):
        for move in range(3):
            for index in range(size):
                trial[index] = position[index]
            log_factor = 0.0
            if move == 0:
                _draw_flags_and_rates(model, terms, scales, trial, generator, counts)
                _normal_equations(model, scales, counts, system)
                _draw_linear_block(model, system, trial, generator, work)
                log_factor = math.inf
            elif move == 1:
                log_factor = propose_jump(jumps, generator, trial)
            else:
                choice = generator.random()
                index = model.slots[_FRACTION if choice < 0.1 else _OUTLIER_STD]
                if choice > 0.4 and model.slots[_SCATTER] >= 0:
                    index = model.slots[_SCATTER]
                trial[index] += 2.6 * jumps.steps[index] * generator.standard_normal()
            trial_value = _evaluate(model, trial, fitted, inverses, trial_terms, trial_scales)
            if accepts(generator, trial_value - value + log_factor):
                value, position, trial = trial_value, trial, position
                terms, trial_terms = trial_terms, terms
                scales, trial_scales = trial_scales, scales
                n_jumps += move == 1
        for index in range(size):
            kept[sweep // thin, index] = position[index]
    return n_jumps / (len(kept) * thin)
