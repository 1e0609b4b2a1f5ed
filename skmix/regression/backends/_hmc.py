"""The "hmc" backend: a compiled sampler for every straight-line model, with the flags summed out.

A sweep is a jump, which moves between modes, and a Hamiltonian trajectory, whose metric is one
component of the jump proposal chosen at random.
"""

import math
from functools import partial

import numpy as np

from ..._numerics._compile import kernel
from ..._typing import Array, Generator
from ...inference._chains import Sampler, advance_compiled
from ...inference._layout import add_prior_gradient
from ...inference.moves._decision import accepts
from ...inference.moves._hamiltonian import drift, kick, kinetic_energy, start_trajectory
from ...inference.moves._jump import Jumps, pick_component, propose_jump
from ...inference.moves._jump_fit import refit_jumps
from ..model._gradient import log_likelihood_gradient, new_workspace
from ..model._packing import LinearModel, linear_model
from ..model._posterior import Posterior

_STAY, _JUMP, _TRAJECTORY = range(3)
_EVALUATIONS = 5  # In a usual sweep.


def hmc_sampler(posterior: Posterior, jumps: Jumps) -> Sampler:
    advance = partial(advance_compiled, _run_sweeps, linear_model(posterior, posterior.rows))
    seconds = _EVALUATIONS * posterior.seconds_per_point()
    return Sampler(advance, jumps, partial(refit_jumps, jumps), seconds)


@kernel
def _run_sweeps(
    model: LinearModel, jumps: Jumps, position: Array, generator: Generator, thin: int, kept: Array
) -> float:
    size, value, n_accepted = len(position), -math.inf, 0
    work, momentum = new_workspace(model, size), np.empty(size)
    gradient, trial, trial_gradient = np.empty(size), np.empty(size), np.empty(size)
    for sweep in range(len(kept) * thin):
        # All moves share one evaluation, since each call of a helper is compiled afresh.
        for move in range(_JUMP if sweep else _STAY, _TRAJECTORY + 1):
            for index in range(size):
                trial[index] = position[index]
            root, step, n_steps, log_factor, trial_value = jumps.roots[0], 0.0, 1, 0.0, value
            if move == _JUMP:
                log_factor = propose_jump(jumps, generator, trial)
            elif move == _TRAJECTORY:
                root = jumps.roots[pick_component(jumps, generator)]
                step, n_steps = start_trajectory(generator, momentum)
                log_factor = kinetic_energy(momentum)
                kick(root, gradient, step / 2, momentum)
            for taken in range(1, n_steps + 1):
                if step:
                    drift(root, momentum, step, trial)
                trial_value = log_likelihood_gradient(model, trial, work, trial_gradient)
                trial_value += add_prior_gradient(model.tables, trial, trial_gradient)
                if not trial_value > -math.inf:
                    break
                if step:
                    kick(root, trial_gradient, step if taken < n_steps else step / 2, momentum)
            if move == _TRAJECTORY:
                log_factor -= kinetic_energy(momentum)
            if move == _STAY or accepts(generator, trial_value - value + log_factor):
                value, n_accepted = trial_value, n_accepted + (move == _TRAJECTORY)
                for index in range(size):
                    position[index], gradient[index] = trial[index], trial_gradient[index]
        for index in range(size):
            kept[sweep // thin, index] = position[index]
    return n_accepted / (len(kept) * thin)
