"""The "em" backend: draws from the normal approximation at the highest mode.

Only the rates of outliers are given a shape of their own.
"""

import numpy as np

from ..._typing import Array, Generator
from ...inference._chains import ChainPlan
from ...inference._laplace import laplace_draws, with_beta_margin
from ...inference._newton import Mode
from ..model._straightened import Straightened

_RATES = ("outlier_fraction", "leverage_outlier_fraction")
_MOST_REDRAWS = 200  # Draws still outside the bounds by then are moved inside.


def sample_at_mode(
    target: Straightened, mode: Mode, plan: ChainPlan, generator: Generator
) -> Array:
    """Return positions of shape (chain, draw, n_parameters), truncated to the priors' bounds."""
    layout, mode = target.posterior.layout, target.straighten(mode)
    draws = np.empty((plan.n_chains * plan.n_draws, layout.size))
    missing = np.arange(len(draws))
    for _ in range(_MOST_REDRAWS):
        straight = laplace_draws(mode.position, mode.information, missing.shape, generator)
        for name in _RATES:
            if name in layout.slices:
                straight = with_beta_margin(straight, mode, layout.slices[name].start)
        draws[missing], _ = target.convert(straight)
        missing = missing[~layout.inside(draws[missing])]
        if not len(missing):
            break
    draws[missing] = layout.move_inside(draws[missing])
    return draws.reshape(*plan.shape, -1)
