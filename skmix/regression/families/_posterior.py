"""Draws of the noise's parameters, and their values in the user's units."""

import numpy as np
from scipy import linalg, special

from ..._numerics._blocks import thinned
from ..._numerics._robust import weighted_median
from ..._typing import Array, Draws, Generator
from ..data._rows import Rows
from ._noise import OUTLIER_MEAN, OUTLIER_STD, RATE, SCATTER, SHAPE, NoiseModel, RowNoise
from ._predictor import NoisePredictor
from ._priors import Priors

_POINTS = 16  # More than there can be parameters, so that these have the posterior's covariance.


def approximate(
    noise: NoiseModel, priors: Priors, information: Array, n_draws: int, generator: Generator
) -> tuple[Array, Array]:
    """Return a few points that stand for the normal about the mode, and draws from it."""
    root = posterior_root(priors, information)
    even = linalg.hadamard(_POINTS)[:, 1 : root.shape[1] + 1]
    scores = np.vstack([even, generator.standard_normal((n_draws, root.shape[1]))])
    points = priors.clip(noise.point + scores @ root.T)
    return points[:_POINTS], points[_POINTS:]


def posterior_root(priors: Priors, information: Array) -> Array:
    """Return a root of the parameters' covariance, of shape (n_parameters, n_free)."""
    free = np.flatnonzero(priors.is_free)
    root = np.zeros((len(information), len(free)))
    root[free] = np.linalg.inv(np.linalg.cholesky(information[free][:, free])).T
    return root


def summarise_draws(draws: Array) -> Array:
    """Return enough of a sampler's draws to give a probability to about 0.01."""
    return thinned(draws, _POINTS**2)


def report(
    predictor: NoisePredictor, priors: Priors, rows: Rows, proba: Array, generator: Generator
) -> Draws:
    """Return each estimate followed by its draws. Sizes are those at a row whose y is typical."""
    noise, scale = predictor.noise, predictor.noise.scale
    points = np.vstack([noise.point, predictor.draws["noise"]])
    unit = 1 / scale.slope(scale.restore(np.zeros(1))).item()
    is_off = ~np.isin(rows.y, predictor.piles) & (rows.weight > 0)
    rows, proba = rows.take(is_off), proba[is_off]
    typical = Rows(rows.X[:1], rows.y[:1], np.ones(1), np.zeros(1))._replace(
        total=weighted_median(rows.total[:, None], rows.weight),
        total_variance=np.zeros(1),
        scatter_terms=np.zeros((1, len(noise.point[noise.coefficients]))),
    )
    values = {
        "scatter": unit
        * RowNoise(noise, typical).inliers_at(points).std[:, 0]
        * (priors.is_free[SCATTER] or not noise.kind.has_scatter),
        "outlier_fraction": special.expit(points[:, RATE]),
    }
    if noise.outlier_model == "auto":
        mean, std = _describe_errors(noise, rows, proba, len(points), generator)
    else:
        mean, std = points[:, OUTLIER_MEAN], np.exp(points[:, OUTLIER_STD])
    is_placed = noise.outlier_model == "background"
    values["outlier_mean"] = scale.restore(mean) if is_placed else unit * mean
    values["outlier_std"] = unit * std
    if priors.is_free[SHAPE : noise.coefficients.start].any():
        values |= noise.kind.report(*points[:, SHAPE : noise.coefficients.start].T)
    if (is_free := priors.is_free[noise.coefficients]).any():
        values["scatter_coef"] = points[:, noise.coefficients][:, is_free]
    return values


def _describe_errors(
    noise: NoiseModel, rows: Rows, proba: Array, count: int, generator: Generator
) -> tuple[Array, Array]:
    """Return the mean and sd of the errors' offsets: their estimates, and then draws.

    The model fixes the errors' sizes, so these only describe them, as a normal's conjugate
    posterior does. Its prior is one offset of y's spread.
    """
    scale, weight = noise.scale, rows.weight * proba * rows.is_measured()
    offsets, size = scale.standardise(rows.y) - scale.mean(rows.total)[0], weight.sum() + 1
    mean = weight @ offsets / size
    squares = weight @ (offsets - mean) ** 2 + mean**2 + scale.spread**2
    std = np.sqrt(squares / np.append(size, generator.chisquare(size + 2, count - 1)))
    return mean + std / np.sqrt(size) * np.append(0.0, generator.standard_normal(count - 1)), std
