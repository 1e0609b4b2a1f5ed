"""From candidate lines to the distinct starting positions worth optimising."""

import numpy as np

from .._typing import Array
from ._likelihood import Parameters, in_population
from ._posterior import Posterior
from ._priors import GROSS_DISTANCE
from ._trimmed import row_quantiles


def choose_starts(posterior: Posterior, lines: Array, count: int) -> Array:
    """Return up to ``count`` positions: the best distinct lines, then other outlier shapes."""
    rows = posterior.rows
    fitted = posterior.likelihood.relation(rows.X, lines)
    # Lines that agree within the noise would climb the same hill.
    apart: list[int] = []
    waiting = np.flatnonzero(np.isfinite(fitted).all(axis=1))
    losses = np.minimum(np.abs(rows.y - fitted) / posterior.noise, 3.0) ** 2 @ rows.weight
    waiting = waiting[np.argsort(np.append(0.0, losses[waiting[1:]]), kind="stable")]
    while len(waiting) and len(apart) < max(count, min(4 * count, 20_000 // len(rows.y))):
        apart.append(waiting[0])
        gaps = np.abs(fitted[waiting] - fitted[waiting[0]]).max(axis=1)
        waiting = waiting[gaps > 0.5 * posterior.noise]
        waiting = waiting[: 4 * count + 40_000 // len(rows.y)]
    lines, fitted = lines[apart], fitted[apart]

    guess, widths, flagged = _guess_nuisance(posterior, lines, fitted)
    positions = posterior.locate(guess)
    values = posterior.log_density(positions, soft=True)
    order = np.argsort(-values)
    margin = min(6 + 0.1 * rows.weight.sum(), 12 + 0.05 * rows.weight.sum())
    chosen = [order[0]]
    for index in order[1:]:
        if len(chosen) == count or not values[index] > values[order[0]] - margin:
            break
        gaps = np.abs(fitted[chosen] - fitted[index])
        same_rows = (flagged[chosen] != flagged[index]).mean(axis=1) < 0.04
        close = gaps.mean(axis=1) < np.where(same_rows, 2.0, 0.8) * widths[index]
        if not (close & (gaps.max(axis=1) < 6 * widths[index])).any():
            chosen.append(index)

    best = guess.take(order[:1])
    spread = np.hypot(best.outlier_mean, best.outlier_std)
    variants = [positions[chosen]]
    if np.abs(best.outlier_mean) > 0.5 * spread and not posterior.likelihood.background:
        variants.append(
            posterior.locate(best._replace(outlier_mean=0 * spread, outlier_std=spread))
        )
    if posterior.flat or posterior.likelihood.background:
        variants.append(posterior.locate(best._replace(outlier_std=best.outlier_std / 10)))
    return np.concatenate(variants)[:count]


def _guess_nuisance(
    posterior: Posterior, lines: Array, fitted: Array
) -> tuple[Parameters, Array, Array]:
    """Return parameters that suit each line, its noise width, and the rows that it rejects."""
    rows, noise = posterior.rows, posterior.noise
    residuals = rows.y - fitted
    if rows.censored is not None:
        residuals = np.where(rows.censored * residuals < 0, 0.0, residuals)
    sizes = np.abs(residuals)
    errors = np.broadcast_to(rows.y_err, len(rows.y))
    typical_error = float(np.median(errors))
    widths = np.full(len(lines), noise)
    if 0 in posterior.free:
        # A quantile that lies among the inliers even if they are only half the rows.
        level = 0.35 + 0.65 * min(posterior.n_line / len(rows.y), 1.0)
        own = row_quantiles(sizes, rows.weight, np.full(len(lines), level))[:, 0] / 0.454
        widths = np.where(own > 5 * noise, own / 2, np.clip(own, 0.4 * noise, noise))
    elif rows.x_err is None:
        widths[:] = typical_error
    scatter = np.sqrt(np.maximum(widths**2 - typical_error**2, 0.1 * widths**2))
    flagged = sizes > 3 * np.maximum(errors, widths[:, None])

    weights = flagged * rows.weight
    if rows.log_floor is not None:
        weights = weights * (sizes < GROSS_DISTANCE * noise)
    counts = weights.sum(axis=1)
    target = rows.y if posterior.likelihood.background else residuals
    # One imaginary outlier from the prior's bulk keeps these finite when no row is rejected.
    std_prior, mean_prior = posterior.nuisance.outlier_std, posterior.nuisance.outlier_mean
    # A vague prior has its bulk where no row could be, and no slope there to climb back by.
    furthest = GROSS_DISTANCE * max(noise, 1.0)
    prior_mean, prior_std = np.clip([mean_prior.center, std_prior.center], -furthest, furthest)
    mean = ((weights * target).sum(axis=1) + 0.1 * prior_mean) / (counts + 0.1)
    if not posterior.flat:  # A fill value must not take the start where its prior is nil.
        mean = mean.clip(*(mean_prior.center + np.array([-3, 3]) * mean_prior.width))
    squares = (weights * (target - mean[:, None]) ** 2).sum(axis=1)
    std = np.sqrt((squares + max(prior_std, noise) ** 2) / (counts + 1))

    far = np.zeros(len(rows.y), dtype=bool) if rows.far is None else rows.far
    rates = [(weights @ part + 1) / (rows.weight @ part + 2) for part in (~far, far)]
    guess = Parameters(lines, mean, scatter, std, *rates)
    if rows.x_err is not None:
        ordinary = in_population(rows.X)
        X, weight = rows.X[ordinary], rows.weight[ordinary]
        covariance = np.atleast_2d(np.cov(X.T, aweights=weight, ddof=0))
        guess = guess._replace(
            x_mean=np.tile(np.average(X, axis=0, weights=weight), (len(lines), 1)),
            x_covariance=np.tile(
                covariance + np.diag(1e-3 + 1e-6 * covariance.diagonal()), (len(lines), 1, 1)
            ),
        )
    return guess, widths, flagged
