"""The gradient of any model that is linear in the relation, through each row's moments."""

from ..._numerics._compile import helper
from ..._numerics._normal_equations import add_product, fill_product
from ..._numerics._scalar import vector_exp
from ..._typing import Array
from ...inference._layout import transform
from ._density import (
    Baseline,
    Noise,
)
from ._packing import LinearModel
from ._row_slopes import fill_row_slopes
from ._workspace import Workspace, XWorkspace
from .parts._apart import compiled_log_apart
from .parts._counts import Counts, compiled_expected_count
from .parts._x_errors import Gains, add_gains_gradient, fill_gains


@helper
def _fill_moments(model: LinearModel, position: Array, noise: Noise, work: Workspace) -> float:
    """Fill in the whole moments. Return the log-density of X."""
    moments, relative = work.moments, work.relative
    follows, n_rows = model.follows, len(model.pilot)
    for row in range(n_rows):
        moments.mean[row], relative[row] = model.pilot[row], -model.offset
    add_product(position, model.design, moments.mean)
    add_product(work.values[model.places.scatter_coef :], model.terms, relative)
    for row in range(n_rows):
        relative[row] = vector_exp(relative[row]) if len(model.terms) else 1.0
    for row in range(n_rows):
        local = model.is_local * relative[row] + (1.0 - model.is_local)
        own = noise.scatter * relative[row]
        variance, spread = model.variance[row] + own * own, noise.outlier_std * local
        moments.variance[row], moments.outlier_variance[row] = variance, variance + spread * spread
        origin = follows * moments.mean[row] + (1.0 - follows) * model.center
        moments.outlier_mean[row] = origin + noise.outlier_mean * local
    total = _add_x_errors(work.x, model, position, work)
    if len(model.rows.log_factorials):
        _add_counting_noise(model.rows.counts, moments)
    return total


@helper
def _add_x_errors(
    x: XWorkspace | None, model: LinearModel, position: Array, work: Workspace
) -> float:
    """Add what errors in X do to the moments, and return the log-density of X."""
    if x is None:
        return 0.0
    if not len(x.slopes):
        return 0.0
    total, gains, moments, follows = 0.0, x.gains, work.moments, model.follows
    for column in range(len(x.slopes)):
        x.slopes[column] = model.slopes[column, len(model.design)]
        for index in range(len(model.design)):
            x.slopes[column] += model.slopes[column, index] * position[index]
    mean, root = work.values[model.places.x_mean :], work.values[model.places.x_root :]
    fill_gains(x.errors, model.rows.weight, x.slopes, mean, root, x.solved, gains)
    for row in range(len(model.pilot)):
        moments.mean[row] += gains.mean[row]
        moments.variance[row] += gains.variance[row]
        moments.outlier_mean[row] += gains.mean[row] if follows else gains.unrelated_mean[row]
        moments.outlier_variance[row] += (
            gains.variance[row] if follows else gains.unrelated_variance[row]
        )
        total += model.rows.weight[row] * gains.log_x_density[row]
    return total


@helper
def _add_counting_noise(counts: Counts, moments: Baseline) -> None:
    per_step = 1 / counts.step
    for row in range(len(moments.mean)):
        level = (moments.mean[row] - counts.zero) * per_step
        moments.variance[row] += counts.step * counts.step * compiled_expected_count(level)


@helper
def log_likelihood_gradient(
    model: LinearModel, position: Array, work: Workspace, gradient: Array
) -> float:
    """Return the log-likelihood, plus any prior that keeps outliers apart; fill the gradient."""
    places, values, by, follows = model.places, work.values, work.by, model.follows
    n_linear, n_rows = places.outlier_mean + 1, len(model.pilot)
    for index in range(len(position)):
        gradient[index] = 0.0
    for index in range(len(model.tables.priors)):
        place = n_linear + index
        values[place], work.slopes[place], _ = transform(
            model.tables.priors[index], model.tables.spans[index], position[place]
        )
    scatter = values[places.scatter] if places.scatter >= 0 else 0.0
    std = values[places.outlier_std]
    mean, near = position[places.outlier_mean] * model.mean_unit, values[places.outlier_fraction]
    far = (
        values[places.leverage_outlier_fraction] if places.leverage_outlier_fraction >= 0 else near
    )
    split = values[places.outlier_split] if places.outlier_split >= 0 else 0.0
    middle = values[places.outlier_middle] if places.outlier_middle >= 0 else 0.0
    noise = Noise(scatter, near, mean, std, far, split, middle)
    total = _fill_moments(model, position, noise, work)
    total += fill_row_slopes(model, Noise(0.0, near, 0.0, 0.0, far, split, middle), work, gradient)

    by_scatter = by_mean = by_std = 0.0
    for row in range(n_rows):  # ``relative`` becomes the derivative by its logarithm.
        relative = work.relative[row]
        local = model.is_local * relative + (1.0 - model.is_local)
        of_scatter = (
            2.0 * (by.variance[row] + by.outlier_variance[row]) * scatter * relative * relative
        )
        of_mean = by.outlier_mean[row] * local
        of_std = 2.0 * by.outlier_variance[row] * std * local * local
        by_scatter, by_mean, by_std = by_scatter + of_scatter, by_mean + of_mean, by_std + of_std
        work.relative[row] = of_scatter * scatter + model.is_local * (of_mean * mean + of_std * std)
    for row in range(n_rows):  # From here on, ``by`` is by what is on the line and unrelated to it.
        by.mean[row] += follows * by.outlier_mean[row]
        by.variance[row] += follows * by.outlier_variance[row]
        by.outlier_mean[row] *= 1.0 - follows
        by.outlier_variance[row] *= 1.0 - follows
    fill_product(model.design, by.mean, gradient)
    fill_product(model.terms, work.relative, gradient[places.scatter_coef :])
    _by_x_errors(work.x, model, work, gradient)
    if model.is_apart:
        variance = scatter * scatter + model.typical_variance
        prior, of_mean, of_std, of_variance, of_rate = compiled_log_apart(mean, std, variance, near)
        total, by_scatter = total + prior, by_scatter + 2.0 * scatter * of_variance
        by_mean, by_std = by_mean + of_mean, by_std + of_std
        gradient[places.outlier_fraction] += of_rate
    gradient[places.outlier_mean], gradient[places.outlier_std] = by_mean * model.mean_unit, by_std
    if places.scatter >= 0:
        gradient[places.scatter] = by_scatter
    for index in range(n_linear, len(position)):
        gradient[index] *= work.slopes[index]
    return total


@helper
def _by_x_errors(
    x: XWorkspace | None, model: LinearModel, work: Workspace, gradient: Array
) -> None:
    """Add the derivatives that reach the parameters through the errors in X."""
    if x is None:
        return
    if not len(x.slopes):
        return
    places, by = model.places, work.by
    by_gains = Gains(by.mean, by.variance, by.outlier_mean, by.outlier_variance, model.rows.weight)
    root, by_x_mean = work.values[places.x_root :], gradient[places.x_mean :]
    by_root = gradient[places.x_root :]
    add_gains_gradient(
        x.errors, x.slopes, root, x.solved, by_gains, x.by_slopes, by_x_mean, by_root
    )
    for column in range(len(x.slopes)):
        for index in range(len(model.design)):
            gradient[index] += model.slopes[column, index] * x.by_slopes[column]
