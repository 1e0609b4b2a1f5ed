"""The peer: emcee as people write it, with a scalar log-probability and 32 walkers."""

import emcee
import numpy as np


def effective_draws(log_probability, start, arguments, n_steps=2000):
    """Run, drop the first quarter, and return the first parameter's draws and their ESS."""
    generator = np.random.RandomState(0)
    walkers = start + 1e-3 * generator.randn(32, len(start))
    sampler = emcee.EnsembleSampler(32, len(start), log_probability, args=arguments)
    sampler.run_mcmc(emcee.State(walkers, random_state=generator.get_state()), n_steps)
    draws = sampler.get_chain(discard=n_steps // 4)[..., 0]
    return draws, draws.size / emcee.autocorr.integrated_time(draws, tol=0)[0]


def log_normal(residual, variance):
    return -0.5 * (residual**2 / variance + np.log(variance))


def hogg_line(parameters, x, y, y_err):
    slope, intercept, fraction, mean, log_std = parameters
    bounds = [(0.1, 1.9), (-0.9, 0.9), (0, 1), (-2.4, 2.4), (-3.6, 2.6)]
    if not all(low < value < high for value, (low, high) in zip(parameters, bounds, strict=True)):
        return -np.inf
    inlier = np.log(1 - fraction) + log_normal(y - slope * x - intercept, y_err**2)
    outlier = np.log(fraction) + log_normal(y - mean, y_err**2 + np.exp(2 * log_std))
    return np.logaddexp(inlier, outlier).sum()


def line_with_x_errors(parameters, x, y, x_err, y_err):
    slope, intercept, log_scatter, fraction, mean, log_std, center, log_spread = parameters
    if not (0 < fraction < 0.5 and abs(mean) < 30 and 1 < log_std < 4 and -3 < log_scatter < 3):
        return -np.inf
    spread = np.exp(2 * log_spread)
    shrinkage = spread / (spread + x_err**2)
    residual = y - intercept - slope * (center + shrinkage * (x - center))
    variance = y_err**2 + np.exp(2 * log_scatter) + slope**2 * shrinkage * x_err**2
    inlier = np.log(1 - fraction) + log_normal(residual, variance)
    outlier = np.log(fraction) + log_normal(residual - mean, variance + np.exp(2 * log_std))
    return (np.logaddexp(inlier, outlier) + log_normal(x - center, spread + x_err**2)).sum()
