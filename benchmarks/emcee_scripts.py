"""The peer: emcee with 32 walkers, as people first write it and as an expert would."""

from functools import partial

import emcee
import numpy as np


def effective_draws(log_probability, start, arguments, is_expert, n_steps=2000):
    """Run, drop the first quarter, and return the first parameter's draws and their ESS.

    The expert evaluates all walkers at once, and takes DEMove for the stretch move.
    """
    generator = np.random.RandomState(0)
    walkers = start + 1e-3 * generator.randn(32, len(start))
    options = {"vectorize": True, "moves": emcee.moves.DEMove()} if is_expert else {}
    sampler = emcee.EnsembleSampler(32, len(start), log_probability, args=arguments, **options)
    sampler.run_mcmc(emcee.State(walkers, random_state=generator.get_state()), n_steps)
    draws = sampler.get_chain(discard=n_steps // 4)[..., 0]
    return draws, draws.size / emcee.autocorr.integrated_time(draws, tol=0)[0]


def log_normal(residual, variance):
    return -0.5 * (residual**2 / variance + np.log(variance))


HOGG_LOW, HOGG_HIGH = np.array([(0.1, 1.9), (-0.9, 0.9), (0, 1), (-2.4, 2.4), (-3.6, 2.6)]).T
X_LOW = np.array([-np.inf, -np.inf, -3, 0, -30, 1, -np.inf, -np.inf])
X_HIGH = np.array([np.inf, np.inf, 3, 0.5, 30, 4, np.inf, np.inf])


def bounded(log_likelihood, low, high, parameters, *data):
    is_inside = ((low < parameters) & (parameters < high)).all(axis=-1)
    if parameters.ndim == 1:
        return log_likelihood(*parameters, *data) if is_inside else -np.inf
    result = np.full(len(parameters), -np.inf)
    result[is_inside] = log_likelihood(*parameters[is_inside].T[..., None], *data)
    return result


def hogg_likelihood(slope, intercept, fraction, mean, log_std, x, y, y_err):
    inlier = np.log(1 - fraction) + log_normal(y - slope * x - intercept, y_err**2)
    outlier = np.log(fraction) + log_normal(y - mean, y_err**2 + np.exp(2 * log_std))
    return np.logaddexp(inlier, outlier).sum(axis=-1)


def x_errors_likelihood(
    slope, intercept, log_scatter, fraction, mean, log_std, center, log_spread, x, y, x_err, y_err
):
    spread = np.exp(2 * log_spread)
    shrinkage = spread / (spread + x_err**2)
    residual = y - intercept - slope * (center + shrinkage * (x - center))
    variance = y_err**2 + np.exp(2 * log_scatter) + slope**2 * shrinkage * x_err**2
    inlier = np.log(1 - fraction) + log_normal(residual, variance)
    outlier = np.log(fraction) + log_normal(residual - mean, variance + np.exp(2 * log_std))
    of_x = log_normal(x - center, spread + x_err**2)
    return (np.logaddexp(inlier, outlier) + of_x).sum(axis=-1)


hogg_line = partial(bounded, hogg_likelihood, HOGG_LOW, HOGG_HIGH)
line_with_x_errors = partial(bounded, x_errors_likelihood, X_LOW, X_HIGH)
