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
from ..inference._newton import Derivatives, Mode, covariance_root, maximise, numerical_derivatives
from ..inference._robust import blocks
from ._likelihood import Parameters, log_terms, normalise, straight_line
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
    root = np.linalg.qr(covariance_root(mode.information).T, mode="r")
    root *= np.sign(root.diagonal())[:, None]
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
        for block in blocks(len(rows.y), 8)
    ]
    value, gradient, information = (
        parts[0] if len(parts) == 1 else map(sum, zip(*parts, strict=True))
    )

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
    moments = posterior.likelihood.moments(rows, parameters)
    shares, log_total = normalise(log_terms(rows, parameters, moments))
    n_rows, n_line, weight = len(rows.y), posterior.n_line, rows.weight
    tied = float(not posterior.likelihood.background)
    uses_rate = np.zeros((2, n_rows))
    uses_rate[1] = False if rows.far is None else rows.far
    uses_rate[0] = 1 - uses_rate[1]
    if rows.outlier_prior is not None:
        uses_rate *= np.isnan(rows.outlier_prior)
    rates = np.array([parameters.fraction, parameters.far_fraction])

    score = np.zeros((6, n_rows))
    with_line = np.zeros((2, 6, n_rows))  # Each row's information between the line and the six.
    totals = np.zeros((2, 6, 6))
    for share, mean, variance, by_mean, by_variance, by_rate in (
        (shares[0][0], *moments[0:2], [1.0, 0.0], [1.0, 0.0], -1 / (1 - rates)),
        (shares[1][0], *moments[2:4], [tied, 1.0], [1.0, 1.0], 1 / rates),
    ):
        mean_axis, variance_axis = np.zeros((2, 6))
        mean_axis[:2], variance_axis[2:4] = by_mean, by_variance
        precision, count = 1 / variance[0], weight * share
        pull = (rows.y - mean[0]) * precision * (share > 0)
        own = np.empty((6, n_rows))
        own[:2] = mean_axis[:2, None] * pull
        own[2:4] = variance_axis[2:4, None] * ((pull * pull - precision) / 2)
        own[4:] = uses_rate * by_rate
        score += share * own
        weighted = own * count
        with_line[1] += weighted * own[0]
        totals[1] += weighted @ own.T

        flat, mixed = count * precision, count * precision * pull
        with_line[0, :2] += by_mean[0] * mean_axis[:2, None] * flat
        with_line[0, 2:4] += by_mean[0] * variance_axis[2:4, None] * mixed
        curvature = mixed @ pull - (flat * precision).sum() / 2
        axes = np.array([mean_axis, variance_axis])
        totals[0] += axes.T @ [[flat.sum(), mixed.sum()], [mixed.sum(), curvature]] @ axes
        totals[0, 4:, 4:] += weighted[4:] @ own[4:].T

    weighted = score * weight
    with_line[1] -= weighted * score[0]
    totals[1] -= weighted @ score.T

    design = straight_line(rows.X, posterior.basis.T)
    information = np.empty((2, n_line + 5, n_line + 5))
    information[:, :n_line, :n_line] = (design * with_line[:, :1]) @ design.T
    information[:, n_line:, :n_line] = with_line[:, 1:] @ design.T
    information[:, :n_line, n_line:] = information[:, n_line:, :n_line].swapaxes(1, 2)
    information[:, n_line:, n_line:] = totals[:, 1:, 1:]
    gradient = np.concatenate([design @ weighted[0], weighted[1:].sum(axis=1)])
    return float(log_total[0] @ weight), gradient, information
