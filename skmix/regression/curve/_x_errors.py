"""A curve with errors in X: where each true X lies, and the curve's slope and bend there.

A line needs only the mean and covariance of the true X. A curve that is steep where X ends needs
their shape too: rows measured beyond that end truly lie within. So a mixture of normals is fitted
once, by extreme deconvolution (Bovy, Hogg & Roweis 2011). Its own uncertainty is that of a few
bootstrap fits, whose differences the posterior may add. The curve is then taken as locally straight
(Bartlett & Desmond 2023).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from ..._numerics._blocks import blocks
from ..._typing import Array, Generator
from ..data._rows import Rows
from ..model.parts._x_errors import Gains, in_population

_MOST_COMPONENTS = 6
_ROWS_PER_COMPONENT = 30  # And for each column.
N_BOOTSTRAPS = 8
_STEPS = 40  # Of EM. Stopping early also smooths.
_PRIOR_ROWS = 2.0  # Each component has so many imaginary rows as wide as the errors.
_LEAST_VARIANCE = 1e-4  # Keeps a component from collapsing on to equal values,
_EXACT_VARIANCE = 0.1  # and an exact column's categories from using up the components.

_REACH = math.sqrt(3)  # In sd: the nodes of three-point Gauss-Hermite quadrature.


class Population(NamedTuple):
    weights: Array
    means: Array  # (n_components, n_columns)
    covariances: Array

    def _solve(self, X: Array, variances: Array) -> tuple[Array, Array, Array]:
        """Return each row's shares, inverse covariances and pulls, by component."""
        totals = self.covariances + variances[:, None, :, None] * np.eye(X.shape[1])
        inverses: Array
        if X.shape[1] == 1:  # Ten times quicker.
            inverses, log_determinants = 1 / totals, np.log(totals[..., 0, 0])
        else:
            inverses, log_determinants = np.linalg.inv(totals), np.linalg.slogdet(totals).logabsdet
        offsets = X[:, None] - self.means
        pulls = np.einsum("nkij,nkj->nki", inverses, offsets)
        costs = ((offsets * pulls).sum(axis=2) + log_determinants) / 2
        return special.softmax(np.log(self.weights) - costs, axis=1), inverses, pulls

    def locate(self, X: Array, x_err: Array) -> tuple[Array, Array]:
        """Return the mean of the true X less the measured one, and its covariance."""
        shifts, covariances = np.empty(X.shape), np.empty((*X.shape, X.shape[1]))
        for block in blocks(len(X), self.covariances.size):
            variances, is_member = x_err[block] ** 2, in_population(X[block])[:, None]
            shares, inverses, pulls = self._solve(X[block] * is_member, variances)
            pull = np.einsum("nk,nki->ni", shares, pulls)
            gaps = pulls - pull[:, None]
            bend = np.einsum("nk,nkij->nij", shares, gaps[..., None] * gaps[:, :, None] - inverses)
            shifts[block] = -variances * pull * is_member
            bend *= variances[:, None] * is_member[..., None]
            covariances[block] = variances[..., None] * (np.eye(X.shape[1]) + bend)
        return shifts, covariances


def fit_populations(
    X: Array, x_err: Array, weight: Array, generator: Generator
) -> list[Population]:
    """Return the fit to the rows as they are, and then to Bayesian bootstraps of them."""
    weights = [weight, *generator.gamma(weight, size=(N_BOOTSTRAPS, len(X)))]
    return [_fit(X, x_err, each) for each in weights]


def locate_true_x(populations: list[Population], X: Array, x_err: Array) -> tuple[Array, Array]:
    """Return the true X's shifts (n_rows, n_fits, p), and its covariances (n_rows, p, p).

    The first shift is the best estimate, and the others are possible errors in it.
    """
    (shift, covariance), *others = (each.locate(X, x_err) for each in populations)
    errors = [(other - shift) / math.sqrt(len(others)) for other, _ in others]
    return np.stack([shift, *errors], axis=1), covariance


def _fit(X: Array, x_err: Array, weight: Array) -> Population:
    is_member = in_population(X)
    X, variances, weight = X[is_member], x_err[is_member] ** 2, weight[is_member]
    size = X.shape[1]
    count = int(np.clip(len(X) // (_ROWS_PER_COMPONENT * size), 1, _MOST_COMPONENTS))
    ridge = np.diag(np.where(variances.any(axis=0), _LEAST_VARIANCE, _EXACT_VARIANCE))
    # The components start as equal slices along the column with the largest errors.
    shares, order = np.zeros((len(X), count)), np.argsort(X[:, variances.mean(axis=0).argmax()])
    shares[order, np.arange(len(X)) * count // len(X)] = 1.0
    truths, spreads = np.repeat(X[:, None], count, axis=1), np.zeros((len(X), count, size, size))
    for step in range(_STEPS):
        shares = shares * weight[:, None] + np.finfo(float).tiny
        totals = shares.sum(axis=0)
        means = np.einsum("nk,nki->ki", shares / totals, truths)
        gaps = truths - means
        covariances = np.einsum(
            "nk,nkij->kij", shares / totals, gaps[..., None] * gaps[:, :, None] + spreads
        )
        if not step:  # Overlapping slices start smooth.
            covariances *= 2
        covariances += (_PRIOR_ROWS / totals.clip(1.0))[:, None, None] * np.diag(
            variances.mean(axis=0)
        )
        population = Population(totals / totals.sum(), means, covariances + ridge)
        shares, inverses, pulls = population._solve(X, variances)
        truths = X[:, None] - variances[:, None] * pulls
        spreads = variances[:, None, :, None] * (np.eye(size) - inverses * variances[:, None, None])
    return population


class LocalLine(NamedTuple):
    """Arrays with first axes (n_points, n_rows)."""

    mean: Array  # Of the curve over the true X.
    slopes: Array  # By each standardised column.
    bend_variance: Array


def find_local_line(
    relation: Callable[[Array], Array], measured: Array, rows: Rows, x_scale: Array
) -> LocalLine:
    """Return the curve's mean, slopes and bend round each row's true X.

    ``relation(rows.X)`` gives ``measured``. X is in the user's units, and the rest is not.
    """
    X, stds = rows.X + cast(Array, rows.x_shift)[:, 0] * x_scale, _stds(rows)
    values = relation(X)
    values = np.where(np.isfinite(values), values, measured)
    mean, slopes = values.copy(), np.zeros((*values.shape, X.shape[1]))
    variance = np.zeros(values.shape)
    for column in np.flatnonzero(stds.any(axis=0)):
        reach, change = _REACH * stds[:, column], np.zeros(X.shape)
        change[:, column] = reach * x_scale[column]
        with np.errstate(all="ignore"):
            rise, fall = relation(X + change) - values, values - relation(X - change)
            # Where the model ends within an error bar, the other side stands for both.
            rise = np.where(np.isfinite(rise), rise, fall)
            fall = np.where(np.isfinite(fall), fall, rise)
            slopes[..., column] = (rise + fall) / (2 * np.where(reach > 0, reach, np.inf))
            shift = (rise - fall) / (2 * _REACH**2)  # Half the second derivative, times a variance.
            mean += shift
            variance += 2 * shift**2
    return LocalLine(mean, slopes, variance)


def _stds(rows: Rows) -> Array:
    return np.sqrt(np.abs(cast(Array, rows.x_covariance).diagonal(axis1=1, axis2=2)))


def local_gains(local: LocalLine, measured: Array, rows: Rows, amounts: Array) -> Gains:
    """Return what errors in X add to the moments, in arrays of shape (n_points, n_rows).

    ``amounts`` says how much of each possible error in the true X's place to add.
    """
    x_err, shifts = cast(Array, rows.x_err), cast(Array, rows.x_shift)
    # The error in y is a multiple of those in X, plus a part of its own.
    correlation = 0.0 if rows.xy_corr is None else rows.xy_corr
    multiples = correlation * rows.y_err[:, None] / np.where(x_err > 0, x_err, np.inf)
    extra = np.tensordot(amounts, shifts[:, 1:], (1, 1))
    shared = ((multiples * x_err) ** 2).sum(axis=1)
    of_error = -(multiples * (shifts[:, 0] + extra)).sum(axis=2)

    def variance(slopes: Array) -> Array:
        own = slopes - multiples
        return np.einsum("pni,nij,pnj->pn", own, cast(Array, rows.x_covariance), own) - shared

    return Gains(
        local.mean - measured + (local.slopes * extra).sum(axis=2) + of_error,
        variance(local.slopes) + local.bend_variance,
        of_error,
        variance(np.zeros((1, *x_err.shape))),
        np.zeros(1),
    )
