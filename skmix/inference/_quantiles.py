"""Quantiles of mixtures of normal distributions."""

import numpy as np
from scipy import special

from .._typing import Array
from ._scalar import LOG_ROOT_TWO_PI


def mixture_quantiles(weights: Array, means: Array, stds: Array, levels: Array) -> Array:
    """Solve ``sum(weights * ndtr((x - means) / stds)) = levels`` for each of n problems.

    The first three broadcast to (n_components, n); ``levels``, of shape (n,), lie in (0, 1).
    """
    # Upper quantiles are mirrored, so that a small tail is never found by subtraction.
    sign = np.where(levels > 0.5, -1.0, 1.0)
    tail = np.minimum(levels, 1 - levels)
    means = means * sign
    each = means + stds * special.ndtri(tail)
    low, high = each.min(axis=0), each.max(axis=0)
    x = (weights * each).sum(axis=0)
    last_step = high - low
    done = np.zeros(len(tail), dtype=bool)
    with np.errstate(all="ignore"):
        for _ in range(300):
            z = (x - means) / stds
            mass = (weights * special.ndtr(z)).sum(axis=0)
            density = (weights / stds * np.exp(-0.5 * z * z - LOG_ROOT_TWO_PI)).sum(axis=0)
            error = np.log(mass / tail)
            low, high = np.where(error < 0, x, low), np.where(error < 0, high, x)
            done |= (np.abs(error) < 1e-12) | (high - low <= 2 * np.spacing(np.abs(x)))
            if done.all():
                break
            step = -error * mass / density
            useful = (x + step > low) & (x + step < high) & (np.abs(step) < np.abs(last_step) / 2)
            last_step = np.where(useful, step, (low + high) / 2 - x)
            x = np.where(done, x, x + last_step)
    return sign * x
