"""The "metropolis" backend: jumps alone, for a curve whose posterior the proposal can follow.

A jump does not depend on where the chain is, so the model is called for many at once.
"""

from functools import partial

import numpy as np

from ..._typing import Array
from ...inference._chains import ChainState, Sampler
from ...inference.moves._jump import Jumps, draw_points, log_densities, refit_jumps
from ..model._straightened import Straightened

_BASE_THIN = 3  # At the usual acceptance, draws this far apart are nearly independent.


def metropolis_sampler(posterior: Straightened, jumps: Jumps) -> Sampler:
    return Sampler(
        partial(_advance, posterior),
        jumps,
        lambda draws, has_failed: refit_jumps(jumps, draws, True) if has_failed else jumps,
        posterior.seconds_per_point(),
        base_thin=_BASE_THIN,
        compiled=False,
    )


def _advance(
    posterior: Straightened, jumps: Jumps, state: ChainState, n_kept: int, thin: int
) -> tuple[ChainState, Array, float]:
    """Return the state, the positions (n_kept, n_parameters) and the acceptance rate."""
    points = np.vstack([state.position, draw_points(jumps, state.generator, n_kept * thin)])
    log_weights = (posterior.log_density(points) - log_densities(jumps, points)).tolist()
    current, visited = 0, [0]
    for index, slack in enumerate(state.generator.standard_exponential(n_kept * thin).tolist(), 1):
        if log_weights[index] + slack > log_weights[current]:
            current = index
        visited.append(current)
    rate = float(np.mean(np.diff(visited) > 0))
    return ChainState(points[current], state.generator), points[visited[thin::thin]], rate
