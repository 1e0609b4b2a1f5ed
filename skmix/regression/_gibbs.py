"""The "gibbs" backend: a compiled sampler over the flags.

A sweep draws the flags, then the line and the rates given them. Metropolis moves with the
flags summed out follow: a jump between modes, and random walks on the widths.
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
from ..inference._scalar import (
    LOG_ROOT_TWO_PI,
    accepts,
    draw_beta,
    draw_binomial,
    vector_exp,
    vector_log,
)
from ._likelihood import straight_line
from ._posterior import Posterior

_TARGET, _OUTLIER_TARGET, _VARIANCE, _WEIGHT, _FLOOR, _RATE = range(6)
_FITTED_RATE, _FAR_RATE = -1.0, -2.0  # Any other rate is a row's known one.
_SCATTER, _OUTLIER_STD, _FRACTION, _FAR_FRACTION = range(4)


class GibbsModel(NamedTuple):
    design: Array  # (n_line, n_rows)
    rows: Array  # (6, n_rows)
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
    return Sampler(advance, jumps, partial(refit_jumps, jumps), seconds)


def pack_model(posterior: Posterior, best: Array) -> GibbsModel:
    rows, background = posterior.rows, posterior.likelihood.background
    packed = np.zeros((6, len(rows.y)))
    packed[_TARGET] = rows.y - straight_line(rows.X, posterior.pilot_line[None])[0]
    packed[_OUTLIER_TARGET] = rows.y if background else packed[_TARGET]
    packed[_VARIANCE], packed[_WEIGHT], packed[_RATE] = rows.y_err**2, rows.weight, _FITTED_RATE
    if rows.log_floor is not None:
        packed[_FLOOR] = np.exp(rows.log_floor + LOG_ROOT_TWO_PI)
    if rows.far is not None:
        packed[_RATE, rows.far] = _FAR_RATE
    if rows.outlier_prior is not None:
        packed[_RATE] = np.where(np.isnan(rows.outlier_prior), packed[_RATE], rows.outlier_prior)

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
    model: GibbsModel, position: Array, fitted: Array, shares: Array, scales: Array
) -> float:
    """Return the log-posterior. Fill in the scales, and each row's inlier and outlier share."""
    total = _log_linear_prior(model.linear_priors, model.prior_map, position, 0.0)
    table, design, rows = model.scale_priors, model.design, model.rows
    for slot in range(4):
        scales[slot] = 0.0
        if model.slots[slot] >= 0:
            coordinate = position[model.slots[slot]]
            if abs(coordinate) > 150.0:
                return -math.inf
            growth, span = math.exp(coordinate), table[slot, HIGH] - table[slot, LOW]
            if span < math.inf:
                scales[slot] = table[slot, LOW] + span * growth / (1.0 + growth)
                total -= 2.0 * math.log(1.0 + growth)
            else:
                scales[slot] = table[slot, LOW] + model.noise * growth
            total += log_density(table, slot, scales[slot]) + coordinate
    if not total > -math.inf:
        return -math.inf

    n_line, n_rows = design.shape
    for row in range(n_rows):
        fitted[row] = 0.0
    for index in range(n_line):
        coordinate = position[index]
        for row in range(n_rows):
            fitted[row] += design[index, row] * coordinate
    mean, tied = position[n_line] * model.mean_unit, model.tied
    scatter, spread = (
        scales[_SCATTER] * scales[_SCATTER],
        scales[_OUTLIER_STD] * scales[_OUTLIER_STD],
    )
    fraction, far_fraction = scales[_FRACTION], scales[_FAR_FRACTION]
    for row in range(n_rows):
        rate, floor = rows[_RATE, row], rows[_FLOOR, row]
        rate = fraction if rate == _FITTED_RATE else (far_fraction if rate == _FAR_RATE else rate)
        narrow = 1.0 / math.sqrt(rows[_VARIANCE, row] + scatter)
        wide = 1.0 / math.sqrt(rows[_VARIANCE, row] + scatter + spread)
        inlier = (rows[_TARGET, row] - fitted[row]) * narrow
        outlier = (rows[_OUTLIER_TARGET, row] - tied * fitted[row] - mean) * wide
        inlier = 0.5 * inlier * inlier if rate < 1.0 else 1e300
        outlier = 0.5 * outlier * outlier if rate > 0.0 else 1e300
        # With a floor the sum cannot underflow; without one, factor out the larger term.
        shift = 0.0 if floor > 0.0 else (inlier if inlier < outlier else outlier)
        inlier = (1.0 - rate) * narrow * vector_exp(shift - inlier)
        outlier = rate * wide * vector_exp(shift - outlier)
        density = inlier + outlier + floor
        shares[row], shares[n_rows + row] = inlier / density, outlier / density
        total += rows[_WEIGHT, row] * (vector_log(density) - shift)
    return total


@helper
def _draw_flags_and_rates(
    model: GibbsModel,
    shares: Array,
    scales: Array,
    position: Array,
    generator: np.random.Generator,
    counts: Array,
) -> None:
    rows, table, n_rows = model.rows, model.scale_priors, model.rows.shape[1]
    for row in range(n_rows):
        inlier, outlier, weight = shares[row], shares[n_rows + row], rows[_WEIGHT, row]
        if weight == 1.0:
            uniform = generator.random()
            counts[0, row] = uniform < inlier
            counts[1, row] = (uniform >= inlier) & (uniform < inlier + outlier)
        else:
            counts[0, row] = draw_binomial(generator, weight, inlier)
            rest = outlier / (1.0 - inlier) if inlier < 1.0 else 0.0
            counts[1, row] = draw_binomial(generator, weight - counts[0, row], rest)
    for slot in range(_FRACTION, 4):
        if model.slots[slot] < 0:
            continue
        code = _FITTED_RATE if slot == _FRACTION else _FAR_RATE
        n_inliers, n_outliers = 1.0, 1.0
        for row in range(n_rows):
            n_inliers += counts[0, row] * (rows[_RATE, row] == code)
            n_outliers += counts[1, row] * (rows[_RATE, row] == code)
        rate = draw_beta(generator, n_outliers, n_inliers)
        log_ratio = log_density(table, slot, rate) - log_density(table, slot, scales[slot])
        if table[slot, LOW] < rate < table[slot, HIGH] and accepts(generator, log_ratio):
            odds = (rate - table[slot, LOW]) / (table[slot, HIGH] - rate)
            position[model.slots[slot]] = math.log(odds)


@helper
def _normal_equations(model: GibbsModel, scales: Array, work: Array, system: Array) -> None:
    """Fill the lower triangle of the linear block's precision, and a last row with its linear term.

    The first two rows of ``work`` come in as the counts of inliers and outliers.
    """
    design, rows, tied, unit = model.design, model.rows, model.tied, model.mean_unit
    n_line, n_rows = design.shape
    scatter, spread = (
        scales[_SCATTER] * scales[_SCATTER],
        scales[_OUTLIER_STD] * scales[_OUTLIER_STD],
    )
    mean_precision, mean_term = 0.0, 0.0
    for row in range(n_rows):
        inlier = work[0, row] / (rows[_VARIANCE, row] + scatter)
        outlier = work[1, row] / (rows[_VARIANCE, row] + scatter + spread)
        mean_precision += outlier
        mean_term += outlier * rows[_OUTLIER_TARGET, row]
        work[0, row], work[1, row] = inlier + tied * outlier, tied * outlier
    for i in range(n_line):
        with_mean, term = 0.0, 0.0
        for row in range(n_rows):
            with_mean += design[i, row] * work[1, row]
            term += design[i, row] * work[0, row] * rows[_TARGET, row]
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
            system[i, j] = math.sqrt(rest) if i == j else rest / system[j, j]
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
    level = _log_linear_prior(table, prior_map, position, 1.0) + math.log(generator.random())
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
    shares, trial_shares, fitted = np.empty(2 * n_rows), np.empty(2 * n_rows), np.empty(n_rows)
    scales, trial_scales, trial = np.empty(4), np.empty(4), np.empty(size)
    counts, system = np.empty((2, n_rows)), np.empty((n_line + 2, n_line + 1))
    work = np.empty((3, n_line + 1))
    value = _evaluate(model, position, fitted, shares, scales)
    n_jumps = 0
    for sweep in range(len(kept) * thin):
        for move in range(4):
            for index in range(size):
                trial[index] = position[index]
            log_factor = 0.0
            if move == 0:
                _draw_flags_and_rates(model, shares, scales, trial, generator, counts)
                _normal_equations(model, scales, counts, system)
                _draw_linear_block(model, system, trial, generator, work)
                log_factor = math.inf
            elif move == 1:
                log_factor = propose_jump(jumps, generator, trial)
            else:
                index = model.slots[_SCATTER if move == 2 else _OUTLIER_STD]
                if index < 0 or (move == 3 and generator.random() < 0.25):
                    index = model.slots[_FRACTION]
                trial[index] += 2.6 * jumps.steps[index] * generator.standard_normal()
            trial_value = _evaluate(model, trial, fitted, trial_shares, trial_scales)
            if accepts(generator, trial_value - value + log_factor):
                value, position, trial = trial_value, trial, position
                shares, trial_shares = trial_shares, shares
                scales, trial_scales = trial_scales, scales
                n_jumps += move == 1
        for index in range(size):
            kept[sweep // thin, index] = position[index]
    return n_jumps / (len(kept) * thin)
