"""Climbing to the posterior's modes: restarts on a sample, and the best of them on all rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._typing import Array
from ...inference._chains import RunOptions
from ...inference._cost import STEP_SECONDS
from ...inference._modes import require_modes, search_modes
from ...inference._newton import LONGEST_LOG_STEP, Derivatives, Mode, maximise
from ...inference._parallel import Runner
from ..data._sampling import subsample
from ..model._posterior import Posterior
from ._guesses import choose_starts, guess_outliers

# Modes are refined on this many rows first, if all the rows are several times as many.
_MIDDLE_ROWS = 50_000
_WORTH_A_STAGE = 4
_MOST_CARRIED = 3  # Modes that go on to more rows.
_CARRIED_MARGIN = 20  # How far they may trail the best, in log-density.
# Enough to compare models, or to start a sampler.
ROUGH_ITERATIONS = 40
ROUGH_TOL = 0.05
_SAME_MODE = 0.5  # A squared distance in posterior sd.


def find_mode(
    posterior: Posterior, start: Array, max_iter: int, tol: float, is_held: Array | None = None
) -> Mode:
    layout, total_weight = posterior.layout, float(posterior.rows.weight.sum())
    objective = partial(posterior.log_density, soft=True)
    is_linear = np.arange(layout.size) < layout.n_linear
    derivatives, advance = posterior.space.climber(posterior, start)
    if is_held is not None:
        derivatives, total_weight = partial(_holding, is_held, derivatives), 0.0
    longest_step = np.where(is_linear, np.inf, LONGEST_LOG_STEP)
    with np.errstate(all="ignore"):
        mode = maximise(
            objective, derivatives, start, longest_step, max_iter, tol, total_weight, advance
        )
        (inside,) = layout.move_inside(mode.position[None])
        if np.isfinite(mode.value) and (inside != mode.position).any():
            mode = mode._replace(position=inside, information=derivatives(inside).information)
    return mode._replace(information=mode.information + layout.stand_in_information())


def _holding(
    is_held: Array, derivatives: Callable[[Array], Derivatives], position: Array
) -> Derivatives:
    value, gradient, information = derivatives(position)
    return Derivatives(
        value, gradient * ~is_held, information * np.outer(~is_held, ~is_held) + np.diag(is_held)
    )


def climb_from(posterior: Posterior, starts: Any, run: RunOptions, runner: Runner) -> list[Mode]:
    """Return the distinct modes, best first."""
    layout = posterior.layout

    def are_same(mode: Mode, other: Mode) -> bool:
        gap = mode.position - other.position
        return bool(abs(gap @ other.information @ gap) <= _SAME_MODE)

    def is_collapsed(mode: Mode) -> bool:
        lowest = layout.blocks["scatter"].priors[0].low
        return layout.flat and 0 < layout.values(mode.position[None])["scatter"].item() < 2 * lowest

    seconds = ROUGH_ITERATIONS * (STEP_SECONDS + layout.size * posterior.seconds_per_point())
    one = partial(find_mode, posterior, max_iter=run.max_iter, tol=run.tol)
    return search_modes(
        one, starts, are_same, is_collapsed, np.inf, runner, seconds, compiled=False
    )


def restart(posterior: Posterior, points: Array, run: RunOptions, runner: Runner) -> list[Mode]:
    modes = climb_from(posterior, choose_starts(posterior, points, run.n_init), run, runner)
    return require_modes(modes, "a curve's model is finite near p0")


def finish_modes(full: Posterior, modes: list[Mode], run: RunOptions, runner: Runner) -> list[Mode]:
    """Carry the best of a sample's modes on to all rows."""
    stages = [full]
    if len(full.rows.y) > _WORTH_A_STAGE * _MIDDLE_ROWS:
        stages.insert(0, full.on(subsample(full.rows, _MIDDLE_ROWS)))
    for posterior in stages:
        lowest = modes[0].value - _CARRIED_MARGIN
        best, *rest = (mode.position for mode in modes[:_MOST_CARRIED] if mode.value > lowest)
        if posterior is stages[0]:
            best = with_guessed_outliers(posterior, best)
        modes = climb_from(posterior, [best, *rest], run, runner) or modes
    return modes


def with_guessed_outliers(posterior: Posterior, position: Array) -> Array:
    """Return the better of a position, and the same with its outliers guessed afresh.

    Rare outliers can be missing from a sample, so more rows suggest a start too.
    """
    values = posterior.layout.values(position[None])
    both = np.vstack(
        [position, posterior.layout.locate(values | guess_outliers(posterior, values))]
    )
    return both[posterior.log_density(both, soft=True).argmax()]


def order_modes(
    posterior: Posterior, modes: list[Mode], run: RunOptions, runner: Runner
) -> list[Mode]:
    """Mirror any mode that a climb has carried to another order of the relation's terms."""
    layout = posterior.layout
    values = layout.values(np.array([mode.position for mode in modes]))
    points = posterior.space.in_order(values["relation"])
    if (points == values["relation"]).all():
        return modes
    return climb_from(posterior, layout.locate(values | {"relation": points}), run, runner) or modes
