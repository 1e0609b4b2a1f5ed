"""From a sample's modes to that of all the chunks, in few passes.

Newton's method needs a close start. A sample gives one for the relation, but not for outliers that
are rare or absent. So one pass draws a core of rows whose residuals have the histogram of all.
"""

from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ..._typing import Array, Draws
from ...inference._chains import RunOptions
from ...inference._modes import require_modes
from ...inference._newton import Mode
from ...inference._parallel import Runner
from ..data._chunked import ChunkedRows, stack_then
from ..data._rows import Rows
from ..model._likelihood import Likelihood
from ..model._posterior import Posterior
from ._modes import climb_from, find_mode, with_guessed_outliers

# The step of a histogram, and its cells to either side: in the inverse sinh of a standardised
# residual, and in the logarithm of its variance.
_RESIDUAL_CELLS = (0.01, 800)
_VARIANCE_CELLS = (0.2, 20)
# A cell keeps at most this many rows, out of _SPARE times as many that are looked at.
_MOST_PER_CELL = 32
_SPARE = 4
# The tolerances of the climbs on the core, and on all chunks. The second is 0.045 posterior sd.
_CORE_TOL = 1e-6
_PASS_TOL = 1e-3
_NOT_IN_HISTOGRAM = ("relation", "scatter_coef", "x_mean", "x_root", "x_shift")


class _Histogram(NamedTuple):
    likelihood: Likelihood
    point: Draws
    most_rows: int

    def cells(self, rows: Rows) -> Array:
        """Return each row's cell of the histogram, in shape (n_rows,)."""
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
        """Keep the lowest priorities of each cell. If some rows go, the others share its weight."""
        cells, priorities = self.cells(rows), cast(Array, rows.priority)
        totals, counts = np.bincount(cells, rows.weight), np.bincount(cells)
        is_near = priorities * totals[cells] < _SPARE * _MOST_PER_CELL
        near = np.flatnonzero(is_near | (counts[cells] <= _MOST_PER_CELL))
        near = near[np.lexsort([priorities[near], cells[near]])]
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
    core = sample.on(source.reduce(histogram.thin, partial(stack_then, histogram.thin)))
    is_held = np.zeros(layout.size, bool)
    for name in layout.slices.keys() & _NOT_IN_HISTOGRAM:
        is_held[layout.slices[name]] = True
    start = with_guessed_outliers(core, mode.position)
    found = find_mode(core, start, run.max_iter, max(run.tol, _CORE_TOL), is_held)
    return found.position if np.isfinite(found.value) else mode.position


def climb_chunks(whole: Posterior, starts: list[Array], run: RunOptions) -> list[Mode]:
    modes = climb_from(whole, starts, run._replace(tol=max(run.tol, _PASS_TOL)), Runner())
    return require_modes(modes, "a curve's model is finite at every row")
