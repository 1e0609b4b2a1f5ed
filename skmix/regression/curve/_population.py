"""The population of a curve's true X.

A line needs only its mean and covariance. A curve that is steep where X ends needs its shape too:
rows measured beyond that end truly lie within. So a mixture of normals is fitted once, by extreme
deconvolution (Bovy, Hogg & Roweis 2011), and the posterior may then move and stretch it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics._blocks import blocks
from ..._typing import Array
from ..model.parts._x_errors import in_population

_MOST_COMPONENTS = 6
_ROWS_PER_COMPONENT = 30  # A component needs this many rows for each column.
_STEPS = 40  # The steps of EM. Stopping early also smooths the population.
_PRIOR_ROWS = 2.0  # Each component has this many imaginary rows, as wide as the errors.
_LEAST_VARIANCE = 1e-4  # Keeps a component from collapsing on to equal values.
_EXACT_VARIANCE = 0.1  # Keeps the categories of an exact column from using up the components.


class Population(NamedTuple):
    weights: Array
    means: Array  # (n_components, n_columns)
    covariances: Array

    def _solve(self, X: Array, variances: Array) -> tuple[Array, Array, Array]:
        """Return each row's log-densities, inverse covariances and pulls, by component."""
        totals = self.covariances + variances[:, None, :, None] * np.eye(X.shape[1])
        inverses: Array
        if X.shape[1] == 1:  # Ten times quicker.
            inverses, log_determinants = 1 / totals, np.log(totals[..., 0, 0])
        else:
            inverses, log_determinants = np.linalg.inv(totals), np.linalg.slogdet(totals).logabsdet
        offsets = X[:, None] - self.means
        pulls = np.einsum("nkij,nkj->nki", inverses, offsets)
        costs = ((offsets * pulls).sum(axis=2) + log_determinants) / 2
        return np.log(self.weights) - costs, inverses, pulls

    def locate(self, X: Array, x_err: Array) -> tuple[Array, Array]:
        """Return the mean of the true X less the measured one, and its covariance."""
        shifts, covariances = np.empty(X.shape), np.empty((*X.shape, X.shape[1]))
        for block in blocks(len(X), self.covariances.size):
            variances, is_member = x_err[block] ** 2, in_population(X[block])[:, None]
            logs, inverses, pulls = self._solve(X[block] * is_member, variances)
            shares = special.softmax(logs, axis=1)
            pull = np.einsum("nk,nki->ni", shares, pulls)
            gaps = pulls - pull[:, None]
            bend = np.einsum("nk,nkij->nij", shares, gaps[..., None] * gaps[:, :, None] - inverses)
            shifts[block] = -variances * pull * is_member
            bend *= variances[:, None] * is_member[..., None]
            covariances[block] = variances[..., None] * (np.eye(X.shape[1]) + bend)
        return shifts, covariances


def fit_populations(X: Array, x_err: Array, weight: Array) -> list[Population]:
    """Return the best fit, and then its moves and stretches along each column with errors."""
    best, n_members = _fit(X, x_err, weight), weight @ in_population(X)
    center = best.weights @ best.means
    offsets = best.means - center
    stds = np.sqrt(best.weights @ (offsets**2 + best.covariances.diagonal(axis1=1, axis2=2)))
    axes, others = np.eye(X.shape[1])[x_err.any(axis=0)], []
    # A standard error of the mean or of the sd, once _changes has divided it.
    size = math.sqrt(2 * len(axes) / n_members)
    for axis in axes:
        stretch = np.exp(axis * size / math.sqrt(2))
        covariances = best.covariances * np.outer(stretch, stretch)
        others.append(best._replace(means=best.means + axis * size * stds))
        others.append(Population(best.weights, center + offsets * stretch, covariances))
    return [best, *others]


def _changes(best: Array, others: list[Array]) -> list[Array]:
    """Return what the best population gives, then the changes that the posterior may add to it."""
    return [best, *((other - best) / math.sqrt(len(others)) for other in others)]


def locate_true_x(populations: list[Population], X: Array, x_err: Array) -> tuple[Array, Array]:
    """Return the true X's shifts (n_rows, n_populations, p), and its covariances (n_rows, p, p)."""
    (shift, covariance), *others = (each.locate(X, x_err) for each in populations)
    return np.stack(_changes(shift, [other for other, _ in others]), axis=1), covariance


def log_densities(populations: list[Population], X: Array, x_err: Array) -> Array:
    """Return the measured X's log-density and its changes, in shape (n_populations, n_rows)."""
    members = X * in_population(X)[:, None]
    logs = [special.logsumexp(each._solve(members, x_err**2)[0], axis=1) for each in populations]
    return np.array(_changes(logs[0], logs[1:]))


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
        logs, inverses, pulls = population._solve(X, variances)
        shares = special.softmax(logs, axis=1)
        truths = X[:, None] - variances[:, None] * pulls
        spreads = variances[:, None, :, None] * (np.eye(size) - inverses * variances[:, None, None])
    return population
