"""The "emcee" backend: ensembles on the likelihood with the flags summed out."""

from functools import partial
from typing import Any, Protocol

import emcee
import numpy as np

from ..._typing import Array
from ...inference._chains import ChainState, Sampler
from ...inference._cost import STEP_SECONDS
from ...inference.moves._jump import Jumps, draw_points, log_densities, refit_jumps

_JUMP_SHARE = 0.75  # An accepted jump is an independent draw; the rest explore where jumps miss.
_BASE_THIN = 8  # Walkers need a few steps to forget their place.
_MOST_STEPS = 5_000  # A step costs fifty evaluations.


class EmceeTarget(Protocol):
    def log_density(self, positions: Array, /) -> Array: ...

    def seconds_per_point(self) -> float: ...


def emcee_sampler(posterior: EmceeTarget, jumps: Jumps, n_walkers: int) -> Sampler:
    seconds = STEP_SECONDS + n_walkers * posterior.seconds_per_point()
    return Sampler(
        partial(_advance, posterior),
        jumps,
        partial(refit_jumps, jumps),
        seconds,
        warmup_stages=2,
        base_thin=_BASE_THIN,
        max_sweeps=_MOST_STEPS,
        compiled=False,
    )


class _JumpMove(emcee.moves.Move):
    """Offer every walker a point from the jump proposal."""

    def __init__(self, posterior: EmceeTarget, jumps: Jumps) -> None:
        self.posterior, self.jumps = posterior, jumps

    def propose(self, model: Any, state: Any) -> tuple[Any, Array]:
        n_walkers = len(state.coords)
        points = draw_points(self.jumps, model.random, n_walkers)
        # emcee's own wrapper would loop over the results in Python.
        values = self.posterior.log_density(points)
        densities = log_densities(self.jumps, np.concatenate([state.coords, points]))
        log_ratio = values - state.log_prob + densities[:n_walkers] - densities[n_walkers:]
        accepted = -model.random.standard_exponential(n_walkers) < log_ratio
        state.coords[accepted], state.log_prob[accepted] = points[accepted], values[accepted]
        return state, accepted


def _advance(
    posterior: EmceeTarget, jumps: Jumps, state: ChainState, n_kept: int, thin: int
) -> tuple[ChainState, Array, float]:
    """Return the state, the walkers (n_kept, n_walkers, n_parameters) and the acceptance rate."""
    # DESnookerMove is left out on purpose: in emcee 3.1.6 it is biased.
    moves = [(_JumpMove(posterior, jumps), _JUMP_SHARE), (emcee.moves.DEMove(), 1 - _JUMP_SHARE)]
    n_walkers, size = state.position.shape
    sampler = emcee.EnsembleSampler(
        n_walkers, size, posterior.log_density, moves=moves, vectorize=True
    )
    seeded = np.random.RandomState(state.generator.integers(2**32, size=4))
    start = emcee.State(state.position, random_state=seeded.get_state())
    sampler.run_mcmc(start, n_kept, thin_by=thin, skip_initial_state_check=True)
    kept = sampler.get_chain()
    return ChainState(kept[-1], state.generator), kept, float(sampler.acceptance_fraction.mean())
