"""The mixture likelihood, for many parameter vectors at once. Everything is standardised."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ..inference._scalar import LOG_ROOT_TWO_PI
from ._rows import Rows

# (X, lines of shape (n_points, n_terms)) -> values of shape (n_points, n_rows)
Relation = Callable[[Array, Array], Array]

# Gross errors have this share, and a density that is flat out to this many noise widths.
GROSS_SHARE = 1e-3
_GROSS_REACH = 25.0


class Parameters(NamedTuple):
    """Parameter values; the first axis of each runs over points or draws."""

    line: Array  # The level and slopes, or a curve's parameters.
    outlier_mean: Array
    scatter: Array
    outlier_std: Array
    fraction: Array
    far_fraction: Array
    x_mean: Array | None = None
    x_covariance: Array | None = None

    def take(self, index: Any) -> "Parameters":
        return Parameters._make(None if field is None else field[index] for field in self)


class Moments(NamedTuple):
    """Each component's normal distribution for y given the measured X: (n_points, n_rows)."""

    inlier_mean: Array
    inlier_variance: Array
    outlier_mean: Array
    outlier_variance: Array
    log_x_density: Array | float


def straight_line(X: Array, lines: Array) -> Array:
    values = np.ascontiguousarray(lines[:, 1:]) @ X.T
    values += lines[:, :1]
    return values


class Likelihood(NamedTuple):
    relation: Relation
    background: bool

    def moments(self, rows: Rows, parameters: Parameters) -> Moments:
        mean = self.relation(rows.X, parameters.line)
        variance = rows.y_err**2 + parameters.scatter[:, None] ** 2
        other_mean, other_variance = parameters.outlier_mean[:, None], variance
        log_x_density: Array | float = 0.0
        if rows.x_err is not None:
            log_x_density, on_line, unrelated = _effects_of_x_errors(rows, parameters)
            mean, variance = mean + on_line[0], variance + on_line[1]
            if self.background:
                other_mean = other_mean + unrelated[0]
                other_variance = other_variance + unrelated[1]
        if not self.background:
            other_mean, other_variance = other_mean + mean, variance
        other_variance = other_variance + parameters.outlier_std[:, None] ** 2
        return Moments(mean, variance, other_mean, other_variance, log_x_density)

    def log_density(self, rows: Rows, parameters: Parameters) -> Array:
        """Return each row's term of the fitted likelihood, with the density of its X."""
        moments = self.moments(rows, parameters)
        _, log_total = normalise(log_terms(rows, parameters, moments))
        return log_total + moments.log_x_density

    def shares(self, rows: Rows, parameters: Parameters) -> list[Array]:
        """Return the inlier's and the outlier's share of each row, and a gross error's if any."""
        return normalise(log_terms(rows, parameters, self.moments(rows, parameters)))[0]

    def log_predictive(self, rows: Rows, parameters: Parameters, gross_share: float) -> Array:
        """Return the normalised log-density of y given X.

        The gross errors' flat density is given a tail that falls as 1 / (r log² r).
        """
        moments = self.moments(rows, parameters)
        terms = log_terms(rows, parameters, moments)
        if rows.log_floor is not None:
            allowed = _gross_allowance(rows)
            log_height = rows.log_floor + np.log(gross_share / GROSS_SHARE)
            with np.errstate(divide="ignore", invalid="ignore"):
                reach = allowed * GROSS_SHARE / 4 * np.exp(-rows.log_floor)
            beyond = np.log(np.fmax(np.abs(rows.y - moments.inlier_mean) / reach, 1.0))
            if rows.censored is not None:
                beyond = beyond * (rows.censored == 0)
            rest = np.log1p(-gross_share * allowed)
            terms = [terms[0] + rest, terms[1] + rest, log_height - beyond - 2 * np.log1p(beyond)]
        return normalise(terms)[1]


def outlier_rates(rows: Rows, parameters: Parameters) -> Array:
    rates = parameters.fraction[:, None]
    if rows.far is not None and rows.far.any():
        rates = np.where(rows.far, parameters.far_fraction[:, None], rates)
    if rows.outlier_prior is not None:
        rates = np.where(np.isnan(rows.outlier_prior), rates, rows.outlier_prior)
    return rates


def log_terms(rows: Rows, parameters: Parameters, moments: Moments) -> list[Array]:
    """Return the log of each component's weight times its density."""
    rates = outlier_rates(rows, parameters)
    with np.errstate(divide="ignore"):
        terms = [
            _log_normal(rows, moments.inlier_mean, moments.inlier_variance, np.log1p(-rates)),
            _log_normal(rows, moments.outlier_mean, moments.outlier_variance, np.log(rates)),
        ]
    return terms if rows.log_floor is None else [*terms, rows.log_floor]


def _log_normal(rows: Rows, mean: Array, variance: Array, log_weight: Array) -> Array:
    residual = rows.y - mean
    log_height = log_weight - 0.5 * np.log(variance) - LOG_ROOT_TWO_PI
    result = log_height - residual * residual * (0.5 / variance)
    if rows.censored is not None:
        limits = np.flatnonzero(rows.censored)
        residual, variance, log_weight = (
            np.broadcast_to(each, result.shape)[:, limits]
            for each in (residual, variance, log_weight)
        )
        z = -rows.censored[limits] * residual / np.sqrt(variance)
        result[:, limits] = log_weight + special.log_ndtr(z)
    return result


def normalise(terms: list[Array]) -> tuple[list[Array], Array]:
    """Return each term's share and the log of the total."""
    top = np.maximum(terms[0], terms[1])
    if len(terms) == 3:
        top = np.maximum(top, terms[2])
    parts = [np.exp(np.maximum(term - top, -700.0)) - 1e-300 for term in terms]
    parts = [np.maximum(part, 0.0, out=part) for part in parts]
    total = sum(parts[1:], parts[0])
    return [part / total for part in parts], top + np.log(total)


def _gross_allowance(rows: Rows) -> Array | float:
    """Trusted rows cannot be gross errors."""
    if rows.outlier_prior is None:
        return 1.0
    return np.fmin(rows.outlier_prior / (10 * GROSS_SHARE), 1.0)


def gross_log_floor(rows: Rows, noise: float) -> Array:
    """Return the density that any row has as a gross error, which bounds its pull on the fit."""
    floor = GROSS_SHARE / (4 * _GROSS_REACH * np.maximum(rows.y_err, noise))
    if rows.censored is not None:
        floor = np.where(rows.censored == 0, floor, GROSS_SHARE / 2)
    with np.errstate(divide="ignore"):
        return np.log(floor * _gross_allowance(rows))


def in_population(X: Array) -> Array:
    """A fill value in X is no member of the population, which it would stretch without limit."""
    return np.abs(X).max(axis=1) < 100


def _effects_of_x_errors(
    rows: Rows, parameters: Parameters
) -> tuple[Array, tuple[Any, Any], tuple[Any, Any]]:
    """Condition y on the measured X, whose true values have a normal population.

    With D the errors' variances, c their covariances with y's, S = population + D and
    k = D b - c for slopes b, the mean of y gains -k' S⁻¹ (x - mean) and its variance
    b' D b - 2 b' c - k' S⁻¹ k. Returns log p(x), and these gains for the line and for b = 0.
    """
    assert rows.x_err is not None
    assert parameters.x_mean is not None and parameters.x_covariance is not None
    n_columns = rows.X.shape[1]
    error_variance = rows.x_err.T**2
    covariance = np.zeros((n_columns, 1))
    if rows.xy_corr is not None:
        covariance = (rows.xy_corr * rows.x_err).T * rows.y_err
    slopes = parameters.line[:, 1:].T[..., None]

    # A Cholesky factorisation written over the columns runs over all rows and points at once.
    lower: dict[tuple[int, int], Array] = {}
    for i in range(n_columns):
        for j in range(i + 1):
            rest = parameters.x_covariance[:, i, j, None]
            rest = rest - sum(lower[i, m] * lower[j, m] for m in range(j))
            lower[i, j] = np.sqrt(rest + error_variance[i]) if i == j else rest / lower[j, j]

    def whiten(vector: Array) -> Array:
        solved: list[Array] = []
        for i in range(n_columns):
            solved.append(
                (vector[i] - sum(lower[i, m] * solved[m] for m in range(i))) / lower[i, i]
            )
        return np.array(solved)

    member = in_population(rows.X)
    offset = whiten((rows.X.T[:, None] - parameters.x_mean.T[..., None]) * member)
    pull = error_variance[:, None] * slopes - covariance[:, None]
    white_pull = whiten(pull)
    own_variance = (slopes * (pull - covariance[:, None])).sum(axis=0)
    on_line = -(white_pull * offset).sum(axis=0), own_variance - (white_pull**2).sum(axis=0)
    unrelated: tuple[Any, Any] = (0.0, 0.0)
    if rows.xy_corr is not None:
        white = whiten(covariance)
        unrelated = (white * offset).sum(axis=0), -(white**2).sum(axis=0)
    log_volume = sum(np.log(lower[i, i]) + LOG_ROOT_TWO_PI for i in range(n_columns))
    return -0.5 * (offset**2).sum(axis=0) - log_volume * member, on_line, unrelated
