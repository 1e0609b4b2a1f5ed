"""The "em" backend: the posterior mode, and draws from the Laplace approximation.

For a line, each iteration is an E-step and one Newton step on the expected complete-data
posterior (Lange 1995). Subtracting the missing information (Louis 1982), as far as the
curvature stays positive, makes it converge quadratically. Other models are differentiated
numerically.
"""

import math
from functools import partial

import numpy as np
from scipy.linalg import lapack

from .._typing import Array
from ..inference._compile import kernel
from ..inference._newton import (
    Derivatives,
    Mode,
    covariance_root,
    lower_root,
    maximise,
    numerical_derivatives,
)
from ..inference._robust import blocks
from ..inference._scalar import LOG_ROOT_TWO_PI, vector_log
from ._compiled import (
    FAR_RATE,
    FITTED_RATE,
    FLOOR,
    RATE,
    TARGET,
    VARIANCE,
    WEIGHT,
    pack_rows,
    row_rate,
    row_terms,
)
from ._likelihood import Parameters, straight_line
from ._posterior import Posterior
from ._rows import Rows

_STEP = 1e-4
_STENCIL = np.array([[-_STEP], [0.0], [_STEP]])


def is_plain_line(posterior: Posterior) -> bool:
    rows = posterior.rows
    linear = posterior.likelihood.relation is straight_line
    return linear and rows.x_err is None and rows.censored is None


def find_mode(posterior: Posterior, start: Array, max_iter: int, tol: float) -> Mode:
    objective = partial(posterior.log_density, soft=True)
    longest_step = np.full(posterior.size, 2.0)
    longest_step[posterior.linear] = np.inf
    if is_plain_line(posterior):
        derivatives = partial(line_derivatives, posterior)
    else:
        steps = np.full(posterior.size, 0.02 / math.sqrt(posterior.total_weight))
        steps[posterior.linear] = 0.01
        derivatives = partial(numerical_derivatives, objective, steps)
    with np.errstate(all="ignore"):
        mode = maximise(
            objective, derivatives, start, longest_step, max_iter, tol, posterior.total_weight
        )
        inside = posterior.move_inside(mode.position[None])[0]
        if np.isfinite(mode.value) and (inside != mode.position).any():
            mode = mode._replace(position=inside, information=derivatives(inside)[2])
    return mode._replace(information=mode.information + posterior.stand_in_information())


def laplace_draws(
    posterior: Posterior, mode: Mode, count: int, generator: np.random.Generator
) -> Array:
    """Draw from the normal approximation at ``mode``, truncated to the priors' bounds."""
    root = lower_root(covariance_root(mode.information)).T
    draws = np.empty((count, posterior.size))
    missing = np.arange(count)
    for _ in range(200):
        noise = generator.standard_normal((len(missing), posterior.size))
        draws[missing] = mode.position + noise @ root
        missing = missing[~posterior.inside(draws[missing])]
        if not len(missing):
            return draws
    draws[missing] = posterior.move_inside(draws[missing])
    return draws


def line_derivatives(posterior: Posterior, position: Array) -> Derivatives:
    """Return the log-posterior of a plain line, its gradient and the curvature to step with."""
    scales, log_priors = posterior.constrain(position[posterior.scales] + _STENCIL)
    parameters = posterior.parameters(position[None], scales[1:2])
    n_line, rows = posterior.n_line, posterior.rows
    parts = [
        _expectation_step(posterior, rows.take(block), parameters)
        for block in blocks(len(rows.y), 16)
    ]
    value, gradient, information = (sum(each[1:], each[0]) for each in zip(*parts, strict=True))

    # From the mean, the variances and the rates to their coordinates.
    natural = np.where(posterior.free < 2, scales**2, scales)
    used = np.concatenate([np.arange(n_line + 1), n_line + 1 + posterior.free])
    gradient, information = gradient[used], information[:, used[:, None], used]
    slope, bend = _differences(natural, _STEP)
    prior_slope, prior_bend = _differences(log_priors, _STEP)
    chain = np.concatenate([np.ones(n_line), [posterior.mean_unit], slope])
    complete, missing = information * chain * chain[:, None]
    diagonal = np.arange(posterior.scales.start, posterior.size)
    complete[diagonal, diagonal] -= gradient[posterior.scales] * bend + prior_bend
    gradient = gradient * chain
    gradient[posterior.scales] += prior_slope

    prior_value, prior_gradient, prior_information = _linear_prior_derivatives(posterior, position)
    gradient[posterior.linear] += prior_gradient
    complete[posterior.linear, posterior.linear] += prior_information
    for share in (1.0, 0.95, 0.7, 0.0):
        information = complete - share * missing
        if lapack.dpotrf(information)[1] == 0:
            break
    else:
        information = complete - missing
    return value + prior_value + log_priors[1].sum(), gradient, information


def _differences(values: Array, step: Array | float) -> tuple[Array, Array]:
    below, middle, above = values
    return (above - below) / (2 * step), (above - 2 * middle + below) / step**2


def _linear_prior_derivatives(posterior: Posterior, position: Array) -> Derivatives:
    values, walls = posterior.prior_values(position[None])[0], posterior.walls
    clipped = posterior.clip_to_bounds(values, 0.5)
    terms = posterior.linear_priors.log_densities(clipped + _STENCIL * (0.4 / _STEP * walls))
    slope, bend = _differences(terms, 0.4 * walls)
    excess = (values - clipped) / walls
    slope = np.where(excess == 0, slope, -excess / walls)
    bend = np.where(excess == 0, bend, -1 / walls**2)
    functions = posterior.prior_map
    return (
        terms[1].sum() - excess @ excess / 2,
        slope @ functions,
        -(functions.T * bend) @ functions,
    )


def _expectation_step(
    posterior: Posterior, rows: Rows, parameters: Parameters
) -> tuple[float, Array, Array]:
    """Return the log-likelihood, its gradient, and the complete and the missing information.

    A row depends on six numbers: the line's value there, the outliers' mean, the two
    variances and the two rates. The line's coordinates enter through the first.
    """
    n_line = posterior.n_line
    values = straight_line(rows.X, np.vstack([posterior.basis.T, parameters.line]))
    design, scores, with_line = (
        values[:-1],
        np.empty((6, len(rows.y))),
        np.empty((2, 6, len(rows.y))),
    )
    totals, tied = np.zeros((2, 6, 6)), float(not posterior.likelihood.background)
    nuisance = np.concatenate(parameters[1:6])
    value = _row_derivatives(pack_rows(rows), values[-1], nuisance, tied, scores, with_line, totals)

    information = np.empty((2, n_line + 5, n_line + 5))
    information[:, :n_line, :n_line] = (design * with_line[:, :1]) @ design.T
    information[:, n_line:, :n_line] = with_line[:, 1:] @ design.T
    information[:, :n_line, n_line:] = information[:, n_line:, :n_line].swapaxes(1, 2)
    information[:, n_line:, n_line:] = totals[:, 1:, 1:]
    return value, np.concatenate([design @ scores[0], scores[1:].sum(axis=1)]), information


@kernel
def _row_derivatives(
    rows: Array,
    fitted: Array,
    nuisance: Array,
    tied: float,
    scores: Array,
    with_line: Array,
    totals: Array,
) -> float:
    """Fill in each row's scores and information with the line, and the rest's total information.

    The missing information is the variance of a row's score over its three possible flags.
    """
    mean, scatter, outlier_std, fraction, far_fraction = (
        nuisance[0],
        nuisance[1],
        nuisance[2],
        nuisance[3],
        nuisance[4],
    )
    value, complete, missing = 0.0, totals[0], totals[1]
    for row in range(len(fitted)):
        weight, code, floor = rows[WEIGHT, row], rows[RATE, row], rows[FLOOR, row]
        rate, residual = row_rate(code, fraction, far_fraction), rows[TARGET, row] - fitted[row]
        other = rows[TARGET, row] - tied * fitted[row] - mean
        narrow = 1.0 / (rows[VARIANCE, row] + scatter * scatter)
        wide = 1.0 / (rows[VARIANCE, row] + scatter * scatter + outlier_std * outlier_std)
        inlier, outlier, shift = row_terms(
            residual, other, np.sqrt(narrow), np.sqrt(wide), rate, floor
        )
        density = inlier + outlier + floor
        value += weight * (vector_log(density) - shift - LOG_ROOT_TWO_PI)
        inlier = inlier / density if inlier > 1e-200 * density else 0.0
        outlier = outlier / density if outlier > 1e-200 * density else 0.0

        pull, other_pull = residual * narrow * (inlier > 0.0), other * wide * (outlier > 0.0)
        stretch, other_stretch = (pull * pull - narrow) / 2, (other_pull * other_pull - wide) / 2
        near, far = 1.0 * (code == FITTED_RATE), 1.0 * (code == FAR_RATE)
        down, up = -1.0 / max(1.0 - rate, 1e-100), 1.0 / max(rate, 1e-100)
        first = (pull, 0.0, stretch, 0.0, near * down, far * down)
        second = (tied * other_pull, other_pull, other_stretch, other_stretch, near * up, far * up)
        own, other_own, shared = (
            weight * inlier * (1 - inlier),
            weight * outlier * (1 - outlier),
            weight * inlier * outlier,
        )
        for i in range(6):
            scores[i, row] = weight * (inlier * first[i] + outlier * second[i])
            left, right = (
                own * first[i] - shared * second[i],
                other_own * second[i] - shared * first[i],
            )
            with_line[1, i, row] = left * first[0] + right * second[0]
            for j in range(1, 6):
                missing[i, j] += left * first[j] + right * second[j]

        flat, other_flat = weight * inlier * narrow, weight * outlier * wide
        mixed = other_flat * other_pull
        with_line[0, 0, row], with_line[0, 1, row] = flat + tied * other_flat, tied * other_flat
        with_line[0, 2, row], with_line[0, 3, row] = flat * pull + tied * mixed, tied * mixed
        with_line[0, 4, row], with_line[0, 5, row] = 0.0, 0.0
        complete[1, 1] += other_flat
        complete[1, 3] += mixed
        complete[2, 2] += flat * (pull * pull - narrow / 2)
        complete[3, 3] += other_flat * (other_pull * other_pull - wide / 2)
        of_rate = weight * (inlier * down * down + outlier * up * up)
        complete[4, 4] += near * of_rate
        complete[5, 5] += far * of_rate
    # The scatter's variance is part of the outliers' too.
    complete[1, 2] = complete[2, 1] = complete[3, 1] = complete[1, 3]
    complete[2, 3] = complete[3, 2] = complete[3, 3]
    complete[2, 2] += complete[3, 3]
    return value
