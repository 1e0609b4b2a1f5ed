"""From a sample's modes to that of all the chunks, in few passes.

Newton's method needs a close start. A sample gives one for the relation, but not for outliers that
are rare or absent. So one pass draws a core of rows whose residuals have the histogram of all.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy import optimize

from ..._typing import Array, Draws
from ...inference._chains import RunOptions
from ...inference._modes import require_modes
from ...inference._newton import Mode
from ...inference._parallel import Runner
from ..data._chunked import ChunkedRows, ends_of
from ..data._lottery import lowest
from ..data._rows import RARE, Rows, stack_rows
from ..data._scaling import measure_scaling
from ..model._likelihood import Likelihood
from ..model._line import find_directions, largest_offset
from ..model._posterior import Posterior
from ..model.parts._relation import straight_line
from ._modes import climb_from, find_mode, with_guessed_outliers

_SEEN = 1e-6  # A row that lies this far along a direction, in standard units, tells of it.
# Cells of the histogram: of the inverse sinh of a residual in sd, and of the logarithm of its
# variance. Each has a step, and so many to either side.
_RESIDUAL_CELLS, _VARIANCE_CELLS = (0.01, 800), (0.2, 20)
_MOST_PER_CELL, _SPARE = 32, 4  # Rows; and the factor by which more are looked at.
_CORE_TOL, _PASS_TOL = 1e-6, 1e-3  # The second is a distance of 0.045 posterior sd.
_LARGEST_SHIFT, _SHIFT_ERROR = 0.1, 1e-6  # In noise widths: for the fewest rows, and for the most.
_NOT_IN_HISTOGRAM = ("line", "scatter_coef", "x_mean", "x_root", "x_shift")


def with_unseen_rows(rows: Rows, source: ChunkedRows, centered: bool) -> Rows:
    """Add rows of any rare category that has no column of its own, at a pass for each."""
    lots = cast(Array, rows.lot)
    usual = lowest(lots, max(len(lots) // RARE, RARE * rows.X.shape[1])).chosen
    seen = rows.take(np.unique(np.concatenate([usual, *ends_of(rows.X.T, lots)])))
    scaling = measure_scaling(seen, centered)
    for _ in range(rows.X.shape[1]):
        standard = scaling.standardise(seen, keep_x=False)
        space = find_directions(standard, scaling, centered, largest_offset(standard, scaling))
        if not space.unseen.size:
            break
        pick = partial(_along, space.unseen.T, scaling.standard_x)
        found = source.reduce(pick, partial(_stack_then, pick))
        if np.isin(found.lot, cast(Array, seen.lot)).all():
            break
        seen = stack_rows([seen, found])
        rows = stack_rows([rows, found.take(~np.isin(found.lot, cast(Array, rows.lot)))])
    return rows


def _stack_then(pick: Callable[[Rows], Rows], parts: list[Rows]) -> Rows:
    return pick(stack_rows(parts))


def _along(lines: Array, standardise: Callable[[Array], Array], rows: Rows) -> Rows:
    X, lots = standardise(rows.X), cast(Array, rows.lot)
    limits = _SEEN * np.maximum(np.abs(X).max(axis=1, initial=0), 1.0)
    groups = [np.flatnonzero(np.abs(straight_line(X, line[None])[0]) > limits) for line in lines]
    return rows.take(np.unique(np.concatenate([g[lowest(lots[g], RARE).chosen] for g in groups])))


class _Histogram(NamedTuple):
    likelihood: Likelihood
    point: Draws
    most_rows: int

    def cells(self, rows: Rows) -> Array:
        moments = self.likelihood.moments(rows, self.point)
        with np.errstate(all="ignore"):
            residuals = np.arcsinh((rows.y - moments.mean) / np.sqrt(moments.variance))
            variances = np.log(moments.variance / self.likelihood.noise**2)
        cells = (
            np.zeros(len(rows.y), int) if rows.censored is None else rows.censored.astype(int) % 3
        )
        for (values,), (step, count) in (
            (residuals, _RESIDUAL_CELLS),
            (variances, _VARIANCE_CELLS),
        ):
            own = np.fmax(np.fmin(values / step, count), -count) + count
            cells = cells * (2 * count + 1) + own.astype(int)
        return 2 * cells + rows.far

    def thin(self, rows: Rows) -> Rows:
        """Keep the lowest lots of each cell. If some rows go, the others share its weight."""
        cells, lots = self.cells(rows), cast(Array, rows.lot)
        totals, counts = np.bincount(cells, rows.weight), np.bincount(cells)
        is_near = lots * totals[cells] < _SPARE * _MOST_PER_CELL
        near = np.flatnonzero(is_near | (counts[cells] <= _MOST_PER_CELL))
        near = near[np.lexsort([lots[near], cells[near]])]
        ranks = np.arange(len(near)) - np.searchsorted(cells[near], cells[near])
        n_ranks = np.searchsorted(np.bincount(ranks).cumsum(), self.most_rows)
        kept = near[ranks < np.clip(n_ranks, 1, _MOST_PER_CELL)]
        own = cells[kept]
        left = np.bincount(own)[own]
        weight = np.where(left < counts[own], totals[own] / left, rows.weight[kept])
        return rows.take(kept)._replace(weight=weight)


def start_on_core(sample: Posterior, mode: Mode, source: ChunkedRows, run: RunOptions) -> Array:
    """Move the parameters that the histogram fixes. The others would follow the core's luck."""
    layout = sample.layout
    point = layout.values(mode.position[None])
    histogram = _Histogram(sample.likelihood, point, len(sample.rows.y))
    core = sample.on(source.reduce(histogram.thin, partial(_stack_then, histogram.thin)))
    core = _levelled(core, point)
    is_held = np.zeros(layout.size, bool)
    for name in layout.slices.keys() & _NOT_IN_HISTOGRAM:
        is_held[layout.slices[name]] = True
    start = with_guessed_outliers(core, mode.position)
    found = find_mode(core, start, run.max_iter, max(run.tol, _CORE_TOL), is_held)
    return found.position if np.isfinite(found.value) else mode.position


def _levelled(core: Posterior, point: Draws) -> Posterior:
    """Take out the sample's error in the level, which false outliers would otherwise explain."""

    def shifted(shift: float) -> Posterior:
        return core.on(core.rows._replace(y=core.rows.y + shift * core.likelihood.noise))

    with np.errstate(all="ignore"):
        best = optimize.minimize_scalar(
            lambda shift: -shifted(shift).log_likelihood(point).item(),
            bounds=(-_LARGEST_SHIFT, _LARGEST_SHIFT),
            options={"xatol": _SHIFT_ERROR},
        )
    return shifted(best.x)


def climb_chunks(whole: Posterior, starts: list[Array], run: RunOptions) -> list[Mode]:
    modes = climb_from(whole, starts, run._replace(tol=max(run.tol, _PASS_TOL)), Runner())
    return require_modes(modes, "a curve's model is finite at every row")
