"""Running chains: warm-up, short segments through joblib, and longer runs where needed."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array, Draws, Generator
from ._diagnostics import MIN_ESS, Diagnosis
from ._parallel import Runner

_SEGMENT_SECONDS = 0.5  # Control returns to Python this often, for Ctrl-C and the progress bar.
_GROWTH = 3  # So that the runs thrown away cost half as much as the last, at most.
_WARMUP_DRAWS = 2_000  # The most draws that a chain keeps of its warm-up, to tune the proposal.
_WARMUP_NUMBERS = 10_000_000  # Bounds the memory of all chains' warm-up draws.
# The longest that a run is extended for. It is estimated, not timed, so results stay reproducible.
_LONGEST_EXTENSION_SECONDS = 120
_APART_RHAT = 1.5  # Chains with such an R-hat are in different modes.
_LONG_SHOT_SECONDS = 2  # A longer run seldom joins them, so it is tried only if it is this quick.


class ChainPlan(NamedTuple):
    n_chains: int
    n_draws: int
    n_warmup: int
    thin: int | str

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_chains, self.n_draws


class RunOptions(NamedTuple):
    """The arguments that all estimators share."""

    backend: str
    n_init: int
    max_iter: int
    tol: float
    plan: ChainPlan
    seed: int


class ChainState(NamedTuple):
    position: Array  # (n_parameters,), or (n_walkers, n_parameters) for an ensemble
    generator: Generator
    n_divergences: int = 0  # Of its trajectories so far.


class Sampler(NamedTuple):
    """A backend's transition, with what the loop needs to know about it."""

    # (tuning, state, n_kept, thin) -> (state, kept positions, acceptance rate)
    advance: Callable[[Any, ChainState, int, int], tuple[ChainState, Array, float]]
    tuning: Any
    # (draws, whether extra effort is due) -> tuning
    retune: Callable[[Array, bool], Any] | None
    seconds_per_sweep: float
    warmup_stages: int = 1
    base_thin: int = 1
    max_sweeps: int = 30_000  # thin="auto" stops lengthening a chain here.
    compiled: bool = True


class Sample(NamedTuple):
    positions: Array  # (chain, draw, n_parameters)
    draws: Draws
    diagnosis: Diagnosis
    acceptance_rate: float
    n_sweeps: int
    n_divergences: int = 0  # In the run whose draws are kept.


def by_chain(draws: Draws, plan: ChainPlan) -> Draws:
    return {name: each.reshape(*plan.shape, *each.shape[1:]) for name, each in draws.items()}


def run_chains(
    sampler: Sampler,
    states: list[ChainState],
    plan: ChainPlan,
    assess: Callable[[Array], tuple[Draws, Diagnosis]],
    runner: Runner,
) -> Sample:
    """Sample. With ``thin="auto"``, an unconverged run becomes warm-up for a longer one."""
    tuning = sampler.tuning
    n_walkers = math.prod(states[0].position.shape[:-1])
    n_kept = -(-plan.n_draws // n_walkers)
    thin = sampler.base_thin if isinstance(plan.thin, str) else plan.thin
    runner.expect(plan.n_chains * (plan.n_warmup + n_kept * thin))

    affordable = _WARMUP_NUMBERS // (plan.n_chains * max(states[0].position.size, 1))
    most_kept = min(max(affordable, 1), _WARMUP_DRAWS)
    for stage in range(sampler.warmup_stages):
        length = (plan.n_warmup + stage) // sampler.warmup_stages
        if length:
            spacing = max(1, length // most_kept)
            states, kept, _ = advance_chains(
                sampler, tuning, states, length // spacing, spacing, runner
            )
            runner.expect(-plan.n_chains * (length % spacing))
            if sampler.retune is not None:
                tuning = sampler.retune(kept[:, kept.shape[1] // 4 :], stage > 0)

    n_sweeps = plan.n_warmup
    # With too few draws kept, no amount of thinning reaches the ESS threshold.
    may_extend = plan.thin == "auto" and plan.n_chains * plan.n_draws >= 2 * MIN_ESS
    while True:
        states = [state._replace(n_divergences=0) for state in states]
        states, kept, acceptance_rate = advance_chains(
            sampler, tuning, states, n_kept, thin, runner
        )
        n_sweeps += n_kept * thin
        if kept.ndim == 4:
            # Walker after walker, so that the ESS sees each walker's autocorrelation.
            kept = kept.swapaxes(1, 2).reshape(plan.n_chains, -1, kept.shape[-1])[:, : plan.n_draws]
        draws, diagnosis = assess(kept)
        thin *= _GROWTH
        seconds = plan.n_chains * n_kept * thin * sampler.seconds_per_sweep
        too_long = n_kept * thin > sampler.max_sweeps or seconds > _LONGEST_EXTENSION_SECONDS
        too_long |= seconds > _LONG_SHOT_SECONDS and _are_apart(diagnosis)
        if diagnosis.failure is None or not may_extend or too_long:
            n_divergences = sum(state.n_divergences for state in states)
            return Sample(kept, draws, diagnosis, acceptance_rate, n_sweeps, n_divergences)
        if sampler.retune is not None:
            tuning = sampler.retune(kept, True)
        runner.expect(plan.n_chains * n_kept * thin)


def _are_apart(diagnosis: Diagnosis) -> bool:
    return any(np.max(rhat, initial=1.0) > _APART_RHAT for rhat in diagnosis.rhat.values())


def advance_chains(
    sampler: Sampler, tuning: Any, states: list[ChainState], n_kept: int, thin: int, runner: Runner
) -> tuple[list[ChainState], Array, float]:
    """Return the new states, the positions (n_chains, n_kept, ...) and the acceptance rate."""
    kept = np.empty((len(states), n_kept, *states[0].position.shape))
    accepted = 0.0
    for draws, n_sweeps in _segments(n_kept, thin, sampler.seconds_per_sweep):
        count = draws.stop - draws.start
        results = runner.map(
            sampler.advance,
            [(tuning, state, count, n_sweeps) for state in states],
            count * n_sweeps * sampler.seconds_per_sweep,
            compiled=sampler.compiled,
            ticks=count * n_sweeps,
        )
        states = [state for state, _, _ in results]
        for chain, (_, positions, rate) in enumerate(results):
            kept[chain, draws] = positions
            accepted += rate * count * (n_sweeps / thin)
    return states, kept, accepted / (n_kept * len(states))


def _segments(n_kept: int, thin: int, seconds_per_sweep: float) -> Iterator[tuple[slice, int]]:
    """Yield some draws and the sweeps for each. A draw that takes long comes in several parts."""
    n_segments = min(n_kept, math.ceil(n_kept * (seconds_per_sweep * thin) / _SEGMENT_SECONDS))
    n_parts = min(thin, math.ceil(thin * seconds_per_sweep / _SEGMENT_SECONDS))
    for segment in range(n_segments):
        draws = slice(segment * n_kept // n_segments, (segment + 1) * n_kept // n_segments)
        for part in range(n_parts):
            yield draws, (thin + part) // n_parts


def advance_compiled(
    sweeps: Callable[..., float], model: Any, tuning: Any, state: ChainState, n_kept: int, thin: int
) -> tuple[ChainState, Array, float]:
    """Run a kernel ``sweeps(model, tuning, position, generator, thin, kept)`` as a transition."""
    kept = np.empty((n_kept, len(state.position)))
    rate = sweeps(model, tuning, state.position.copy(), state.generator, thin, kept)
    return ChainState(kept[-1].copy(), state.generator), kept, rate
