"""Sampling the coefficients and the noise together, on the model that the loop chose.

The blocks' scales, what the scatter follows and the errors' density stay as the loop left them.
"""

import math
from functools import partial

import numpy as np

from ..._numerics._blocks import blocks
from ..._numerics._linear_algebra import lower_root
from ..._typing import Array, Draws, Generator
from ...inference._chains import (
    ChainPlan,
    ChainState,
    RunOptions,
    Sample,
    Sampler,
    by_chain,
    run_chains,
)
from ...inference._cost import STEP_SECONDS, evaluation_seconds
from ...inference._diagnostics import Diagnosis, diagnose
from ...inference._newton import FORWARD_STEP
from ...inference._parallel import Runner, Stream, task_generator
from ...inference.moves._jump import make_jumps
from ..backends._running import count_walkers
from ..families._noise import SCATTER, RowNoise
from ..families._posterior import posterior_root
from ._loop import Loop


class Joint:
    """The posterior, in coordinates that its normal approximation makes a unit normal."""

    def __init__(self, loop: Loop) -> None:
        solver = loop.solver
        solver.ungroup()
        self.loop, self.size, rows = loop, len(solver.gaussian.mean), loop.rows
        self.mixture = RowNoise(loop.noise, rows)
        self.hidden = rows.total_variance - solver.variance_without
        self.slopes = np.vstack([solver.gaussian.scores(each) for _, each in solver.designs()]).T
        self.noise_root = posterior_root(loop.priors, loop.last.information)
        self.precisions = 1 / solver.owners.of_shared(solver.variances)

    def seconds_per_point(self) -> float:
        return evaluation_seconds(self.slopes.shape[1], self.size)

    def split(self, positions: Array) -> tuple[Array, Array]:
        """Return the coefficients and the noise's parameters, of positions along the first axis."""
        gaussian = self.loop.solver.gaussian
        coefficients = gaussian.mean + positions[:, : self.size] @ gaussian.root.T
        return coefficients, self.loop.noise.point + positions[:, self.size :] @ self.noise_root.T

    def totals(self, positions: Array) -> Array:
        return self.loop.solver.total + positions[:, : self.size] @ self.slopes

    def log_likelihoods(self, totals: Array, points: Array) -> Array:
        """Return each row's log-likelihood at each point, in shape (n_points, n_rows)."""
        return np.log(np.add(*self.mixture.about(totals, self.hidden).parts(points)))

    def log_density(self, positions: Array) -> Array:
        """Return the log-posterior of each position, in shape (n_positions,)."""
        (coefficients, points), priors = self.split(positions), self.loop.priors
        inside = priors.clip(points)
        logs = self.log_likelihoods(self.totals(positions), inside) @ self.mixture.rows.weight
        logs += priors.log_density(inside) - coefficients**2 @ self.precisions / 2
        return np.where((inside == points).all(axis=1), logs, -np.inf)

    def gradient(self, positions: Array) -> Array:
        """Return the log-posterior's gradient by the coefficients' coordinates."""
        (coefficients, points), solver = self.split(positions), self.loop.solver
        step, totals = FORWARD_STEP * np.sqrt(solver.variance), self.totals(positions)
        low, high = self.log_likelihoods(np.array([totals, totals + step]), points)
        pulls = (high - low) / step * self.mixture.rows.weight
        return pulls @ self.slopes.T - coefficients * self.precisions @ solver.gaussian.root


def sample_jointly(loop: Loop, run: RunOptions, runner: Runner) -> tuple[Sample, Array, Array]:
    """Return the sample, coefficients and noise's parameters. The loop takes their moments."""
    joint, (n_chains, n_draws), plan = Joint(loop), run.plan.shape, run.plan
    size = joint.size + joint.noise_root.shape[1]
    if run.backend == "emcee":
        from ..backends._emcee import emcee_sampler  # Importing emcee takes a while.

        jumps = make_jumps(np.ones(1), np.zeros((1, size)), [np.eye(size)])
        n_walkers = count_walkers(size)
        sampler = emcee_sampler(joint, jumps, n_walkers)
    else:  # The chains go as one ensemble, since NumPy takes no longer for all than for one.
        seconds = 10 * (STEP_SECONDS + n_chains * joint.seconds_per_point())
        sampler = Sampler(partial(_sweep, joint), None, None, seconds, compiled=False)
        n_walkers, plan = n_chains, ChainPlan(1, n_chains * n_draws, plan.n_warmup, plan.thin)

    def assess(positions: Array) -> tuple[Draws, Diagnosis]:
        coefficients, points = joint.split(positions.reshape(-1, size))
        is_named = loop.solver.owners.is_wide[loop.solver.owners.shared]
        draws = {"coef": coefficients[:, is_named], "scatter": points[:, SCATTER]}
        others = {"terms": coefficients[:, ~is_named], "noise": points}
        return {}, diagnose(by_chain(draws | others, run.plan), others)

    generators = [task_generator(run.seed, Stream.CHAINS, each) for each in range(plan.n_chains)]
    states = [
        ChainState(_first_positions(joint, n_walkers, size, each), each) for each in generators
    ]
    sample = run_chains(sampler, states, plan, assess, runner)
    coefficients, points = joint.split(positions := sample.positions.reshape(-1, size))
    _adopt(joint, positions, coefficients, points)
    return sample, coefficients, points


def _first_positions(joint: Joint, count: int, size: int, generator: Generator) -> Array:
    positions = generator.standard_normal((count, size))
    for _ in range(10):  # Draws outside the noise's bounds are drawn towards the mode, and turned.
        is_outside = np.isinf(joint.log_density(positions))
        positions[is_outside, joint.size :] *= -0.8
    positions[np.isinf(joint.log_density(positions)), joint.size :] = 0.0
    return positions


def _sweep(
    joint: Joint, _: None, state: ChainState, n_kept: int, thin: int
) -> tuple[ChainState, Array, float]:
    """Update in turn the coefficients, by Hamiltonian steps, and the noise, by Metropolis's."""
    position, generator, size = state.position.copy(), state.generator, joint.size
    kept, height = np.empty((n_kept, *position.shape)), joint.log_density(position)
    n_steps, rates, n_divergences = math.ceil(1.3 * size**0.25), [], state.n_divergences

    def offer(new: Array, correction: Array) -> Array:
        with np.errstate(invalid="ignore"):
            log_ratio = (heights := joint.log_density(new)) - height + correction
        is_taken = -generator.standard_exponential(len(new)) < log_ratio
        position[is_taken], height[is_taken] = new[is_taken], heights[is_taken]
        return log_ratio

    for index in range(n_kept * thin):
        # A unit normal forgets its place in a quarter of a turn.
        step = generator.uniform(0.3, 1.3, (len(position), 1)) * np.pi / 2 / n_steps
        new, first = position.copy(), generator.standard_normal((len(position), size))
        momentum = first.copy()
        for _step in range(n_steps):
            new[:, :size] += step / 2 * momentum
            momentum += step * joint.gradient(new)
            new[:, :size] += step / 2 * momentum
        log_ratio = offer(new, np.sum(first**2 - momentum**2, axis=1) / 2)
        rates.append(np.exp(np.fmin(log_ratio, 0.0)).mean())
        n_divergences += int(np.sum(~(log_ratio > -1e3)))
        for _step in range(2):  # These proposals keep a unit normal (Neal 1998).
            new, angle = position.copy(), generator.uniform(0, np.pi / 2, (len(position), 1))
            old = position[:, size:]
            new[:, size:] = np.cos(angle) * old + np.sin(angle) * generator.standard_normal(
                old.shape
            )
            offer(new, np.sum(new[:, size:] ** 2 - old**2, axis=1) / 2)
        kept[index // thin] = position
    return ChainState(position, generator, n_divergences), kept, float(np.mean(rates))


def _adopt(joint: Joint, positions: Array, coefficients: Array, points: Array) -> None:
    """Leave a row out by weighing the draws (Gelfand 1996), unless that would rest on a few."""
    solver, sums = joint.loop.solver, np.zeros((3, joint.slopes.shape[1]))
    for part in blocks(len(positions), len(solver.total)):
        totals = joint.totals(positions[part])
        weights = np.exp(
            np.minimum(-solver.alone * joint.log_likelihoods(totals, points[part]), 600)
        )
        offsets = totals - solver.total
        sums += np.sum([weights, weights * offsets, weights * offsets**2], axis=1)
    shift, square = sums[1:] / sums[0]
    is_sure = (solver.leverage < 1 / 3) & (square > shift**2)
    total = np.where(is_sure, solver.total + shift, solver.rows.total)
    variance = np.where(is_sure, square - shift**2, solver.variance_without)
    mean = coefficients.mean(axis=0)
    offsets = np.pad(coefficients - mean, ((0, len(mean)), (0, 0))) / math.sqrt(len(coefficients))
    solver.adopt(solver.gaussian._replace(mean=mean, root=lower_root(offsets.T)))
    solver.rows, solver.variance_without = solver.rows._replace(total=total), variance
    joint.loop.noise = joint.loop.noise._replace(point=points.mean(axis=0))
