"""The "hmc" backend: a compiled sampler for any linear relation, with the flags summed out.

A sweep is a jump, which moves between modes, and a Hamiltonian trajectory, whose metric is one
component of the jump proposal chosen at random. Where a trial run shows the posterior to be near
its normal approximation, most sweeps are instead a rotation that follows it, in fewer steps.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._numerics._compile import kernel
from ..._typing import Array, Generator
from ...inference._chains import ChainState, Sampler, advance_chains
from ...inference._layout import add_prior_gradient
from ...inference._newton import Mode
from ...inference._parallel import Runner
from ...inference.moves._hamiltonian import (
    QUARTER_TURN,
    Guide,
    drift,
    kick,
    kinetic_energy,
    leapfrog_steps,
    start_trajectory,
    turn,
    whiten,
)
from ...inference.moves._jump import Jumps, pick_component, propose_jump, refit_jumps
from ...inference.moves._metropolis import accepts
from ..model._gradient import log_likelihood_gradient
from ..model._packing import LinearModel, linear_model, new_workspace
from ..model._posterior import Posterior

_STAY, _JUMP, _TRAJECTORY = range(3)
_EVALUATIONS = 5  # The evaluations of the density in a usual sweep.
# Each number of steps in a rotation gets a short trial, and the first to reach this rate is taken.
_TRIED_STEPS = (1, 2, 3, 5, 8)
_TRIAL_SWEEPS = 60
_GOOD_ACCEPTANCE = 0.75
_JUMP_EVERY = 10  # Every tenth sweep is a jump, which reaches tails heavier than the guide's.
# With few outliers their mean has a narrow peak, but its mass is as wide as its prior. So steps of
# that width are tried too: once for each jump, or this many times if the other sweeps rotate.
_WALKS = 4
# Those steps stop if that mean's sd in the warm-up is under this share of its prior's width.
_WORTH_WALKS = 0.1
_TURN = 1.65  # Past a quarter, so that the next draw's opposite lean offsets the rejections.
_DIVERGENT = 1000.0  # An error in a trajectory's energy, as in Stan.
_SHORTENED = 0.2  # The share of rotations that are cut short, to leave such tails again.


class _Tuning(NamedTuple):
    jumps: Jumps
    guide: Guide
    walks: int = _WALKS


def hmc_sampler(posterior: Posterior, jumps: Jumps, best: Mode, generator: Generator) -> Sampler:
    model = linear_model(posterior, posterior.rows)
    seconds, guide = posterior.seconds_per_point(), Guide.of(best)
    sampler = Sampler(partial(_advance, model), _Tuning(jumps, guide), None, _EVALUATIONS * seconds)
    state = ChainState(best.position, generator)
    for n_steps in _TRIED_STEPS if len(jumps.weights) == 1 else ():
        if n_steps > 1 + QUARTER_TURN * len(best.position) ** 0.25:  # Leapfrog takes no more.
            break
        trial = _Tuning(jumps, guide._replace(n_steps=n_steps))
        (state,), _, rate = advance_chains(sampler, trial, [state], _TRIAL_SWEEPS, 1, Runner())
        if rate > _GOOD_ACCEPTANCE:
            guide = trial.guide
            break

    def retune(draws: Array, has_failed: bool) -> _Tuning:
        own = guide._replace(n_steps=0) if has_failed else guide
        spread = draws[..., model.places.outlier_mean].std() * model.mean_unit
        is_known = spread < _WORTH_WALKS * model.tables.linear_priors[-1]["width"]
        walks = 0 if own.n_steps and is_known else _WALKS
        return _Tuning(refit_jumps(jumps, draws, has_failed), own, walks)

    return sampler._replace(tuning=_Tuning(jumps, guide), retune=retune)


def _advance(
    model: LinearModel, tuning: _Tuning, state: ChainState, n_kept: int, thin: int
) -> tuple[ChainState, Array, float]:
    """Return the state, the positions (n_kept, n_parameters) and the acceptance rate."""
    kept = np.empty((n_kept, len(state.position)))
    rate, count = _run_sweeps(model, tuning, state.position.copy(), state.generator, thin, kept)
    return ChainState(kept[-1].copy(), state.generator, state.n_divergences + count), kept, rate


@kernel
def _run_sweeps(
    model: LinearModel,
    tuning: _Tuning,
    position: Array,
    generator: Generator,
    thin: int,
    kept: Array,
) -> tuple[float, int]:
    (jumps, guide, walks), size, value, n_accepted = tuning, len(position), -math.inf, 0
    work, momentum, n_divergences = new_workspace(model, size), np.empty(size), 0
    gradient, trial, trial_gradient = np.empty(size), np.empty(size), np.empty(size)
    scores, change = np.empty(size), np.empty(size)
    reach = model.tables.linear_priors[-1].width / model.mean_unit
    for sweep in range(len(kept) * thin):
        # All moves share one evaluation, since each call of a helper is compiled afresh.
        for move in range(_JUMP if sweep else _STAY, _TRAJECTORY + 1):
            chance = generator.random() * (_JUMP_EVERY if guide.n_steps else 2.0)
            if move == _JUMP and chance > walks + 1.0:
                continue
            for index in range(size):
                trial[index], trial_gradient[index] = position[index], gradient[index]
                scores[index] = 0.0
            root, step, n_steps, log_factor, trial_value = guide.root, 0.0, 1, 0.0, value
            half = 0.0
            if move == _JUMP and chance > 1.0:
                trial[model.places.outlier_mean] += reach * generator.standard_normal()
            elif move == _JUMP:
                log_factor = propose_jump(jumps, generator, trial)
            elif move == _TRAJECTORY:
                share = start_trajectory(generator, momentum)
                log_factor = kinetic_energy(momentum)
                if guide.n_steps:
                    whiten(guide, trial, scores)
                    share = share if generator.random() < _SHORTENED else 1.0
                    step, n_steps = share * _TURN / guide.n_steps, guide.n_steps
                    half = np.tan(step / 2)  # Exact even if the guide's center is off.
                else:
                    root = jumps.roots[pick_component(jumps, generator)]
                    step, n_steps = leapfrog_steps(size)
                    step *= share
                    half = step / 2
            for taken in range(n_steps + 1):
                if step:
                    kick(root, trial_gradient, scores, half * (1 + (0 < taken < n_steps)), momentum)
                if taken == n_steps:
                    break
                if step:
                    if guide.n_steps:
                        turn(step, scores, momentum, change)
                    drift(
                        root,
                        change if guide.n_steps else momentum,
                        1.0 if guide.n_steps else step,
                        trial,
                    )
                trial_value = log_likelihood_gradient(model, trial, work, trial_gradient)
                trial_value += add_prior_gradient(model.tables, trial, trial_gradient)
                if not trial_value > -math.inf:
                    break
            if move == _TRAJECTORY:
                log_factor -= kinetic_energy(momentum)
                # A trajectory that meets a prior's bound is only rejected.
                error = value - trial_value - log_factor
                n_divergences += trial_value != -math.inf and not error < _DIVERGENT
            if move == _STAY or accepts(generator, trial_value - value + log_factor):
                value, n_accepted = trial_value, n_accepted + (move == _TRAJECTORY)
                for index in range(size):
                    position[index], gradient[index] = trial[index], trial_gradient[index]
        for index in range(size):
            kept[sweep // thin, index] = position[index]
    return n_accepted / (len(kept) * thin), n_divergences
