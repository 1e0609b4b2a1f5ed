"""Bending Laplace draws along the ridge that truncation leaves.

A truncated normal's log-likelihood is nearly quadratic in its precision, its mean times that, and
its weight among the recorded rows. So each draw's step from the mode is taken straight in those.
"""

import numpy as np

from ..._typing import Array
from ..data._limits import Window
from ..data._scaling import MEAN, PROPORTION, STD

# The bend is full once a component has lost this share. A whole one keeps its log variance normal.
_FULLY_CUT = 0.5
# A draw keeps this share of the mode's precision, or a step could pass zero.
_LEAST_PRECISION = 0.2
_STEP = 1e-4  # The share of a draw's step over which the recorded share's slope is taken.


def bend_draws(draws: Array, mode: Array, window: Window, is_free: Array, shared: bool) -> Array:
    """Return draws of shape (..., 3, K). ``is_free`` tells the weights that were fitted."""
    shifts, changes = draws[..., MEAN, :] - mode[MEAN], 2 * np.log(draws[..., STD, :] / mode[STD])
    base = np.log(window.masses(mode[MEAN], mode[STD]))
    bends = np.clip(-np.expm1(base) / _FULLY_CUT, _STEP, 1.0)
    bends = bends.max() if shared else bends
    precisions = np.maximum(1 - bends * changes, _LEAST_PRECISION)
    bent = draws.copy()
    bent[..., MEAN, :] = mode[MEAN] + shifts / precisions
    straight = changes - (1 - precisions) / bends  # What the least precision left of the step.
    bent[..., STD, :] = mode[STD] * np.exp((straight - np.log(precisions) / bends) / 2)
    if is_free.any():
        near = window.masses(mode[MEAN] + _STEP * shifts, mode[STD] * np.exp(_STEP * changes / 2))
        actual = window.masses(bent[..., MEAN, :], bent[..., STD, :])
        logs = (base + (np.log(near) - base) / _STEP - np.log(actual))[..., is_free]
        before = draws[..., PROPORTION, is_free]
        weights = before * np.exp(logs - logs.max(axis=-1, keepdims=True))
        totals = before.sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)
        bent[..., PROPORTION, is_free] = weights * totals
    return bent
