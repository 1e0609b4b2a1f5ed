"""Predictions as averages over draws, a block of rows at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ..._numerics._blocks import blocks, thinned
from ..._numerics._compile import kernel
from ..._typing import Array
from ...inference._averaging import log_mean_exp
from ..data._column import POINT_ROWS, Cells, Column
from ..data._limits import HIGH, LOW, NO_RANGES, Window
from ..data._scaling import PROPORTION, VARIANCE
from ..model._density import fill_terms, new_terms, point_log_density
from ..model._layout import FEWEST_OUTLIERS, NO_OUTLIERS
from ._result import ColumnFit, Recording

_FURTHEST = 1e140  # Values are clipped at this many widths, or their squares would overflow.
MOST_TERMS = 2048  # Blocks are no shorter than for this many draws, so that their loops vectorise.


class _RowTerms(NamedTuple):
    rows: slice
    logs: Array  # (n_draws, n_rows): each value's log-density, or a limit's log-probability.
    shares: Array  # (K, n_rows): the mean memberships.
    outlier_logs: Array | None  # As ``logs``, of the outliers' part.


class MixtureDensity:
    """A mixture averaged over draws of shape (n_draws, 3, K). A point estimate is one draw."""

    def __init__(self, draws: Array, recording: Recording | None = None) -> None:
        self.draws, self.recording = draws, recording or Recording()
        self.weights, self.means, self.stds = draws.swapaxes(0, 1)[..., None]
        # A unit in which variances are finite. As a power of two, it changes no digit.
        self.scale = 2.0 ** round((math.log2(self.stds.min()) + math.log2(self.stds.max())) / 2)
        self.components = np.array(draws / self.scale, order="C")
        self.components[:, PROPORTION] = draws[:, PROPORTION]
        self.components[:, VARIANCE] **= 2
        self.window = Window(*(end / self.scale for end in self.recording.window))
        self.outliers = np.zeros((len(draws), 1))  # Their fraction before any cut.
        if self.recording.outliers:
            self.outliers = np.maximum(1 - self.weights.sum(axis=1), FEWEST_OUTLIERS)

    @classmethod
    def of_components(cls, fit: ColumnFit) -> Self:
        if fit.sampled is None:
            return cls(fit.values[None], fit.recording)
        draws = fit.sampled.draws.reshape(-1, *fit.values.shape)
        return cls(thinned(draws, fit.sampled.n_averaged), fit.recording)

    @classmethod
    def of_density(cls, fit: ColumnFit) -> Self:
        """As ``of_components``, but averaged over the number of components if that was sampled."""
        if fit.sizes is None:
            return cls.of_components(fit)
        return cls(fit.sizes.components, fit.recording)

    def _evaluate(self, points: Array, ranges: Array, has_errors: bool) -> tuple[Array, Array]:
        """Return the components' log-densities by draw, and the mean memberships."""
        n_draws, _, n_components = self.components.shape
        length = points.shape[1] + ranges.shape[1]
        logs, shares = np.empty((n_draws, length)), np.zeros((n_components, length))
        _evaluate_draws(points, ranges, NO_OUTLIERS, has_errors, self.components, logs, shares)
        logs[:, : points.shape[1]] -= math.log(self.scale)
        return logs, shares / n_draws

    def recorded_shares(self, points: Array | None = None) -> Array:
        """Return the share of the population in the window, by draw and by each point's error."""
        if not self.window.is_cut:
            return np.ones_like(self.outliers)
        ranges = self.window.whole(np.zeros((len(POINT_ROWS), 1)) if points is None else points)
        return np.exp(self._evaluate(NO_RANGES, ranges, False)[0]) + self.outliers

    def _blocks(self, cells: Cells) -> Iterator[_RowTerms]:
        n_draws, _, n_components = self.components.shape
        for rows in blocks(len(cells.values), min(max(n_draws, 2 * n_components), MOST_TERMS)):
            yield self._block(rows, cells.take(rows))

    def _block(self, rows: slice, cells: Cells) -> _RowTerms:
        values, errors, sides = cells
        with np.errstate(over="ignore"):
            own = None if errors is None else np.minimum(errors / self.scale, _FURTHEST)
            scaled = np.clip(values / self.scale, -_FURTHEST, _FURTHEST)
        points = every = Column(scaled, errors=own).points()
        ranges = NO_RANGES
        order: slice | Array = slice(None)
        if sides is not None:
            points, limits = (every.compress(kept, axis=1) for kept in (sides == 0, sides != 0))
            ranges = self.window.beyond(limits, sides[sides != 0])
            order = np.argsort(sides != 0, kind="stable").argsort()
        logs, shares = self._evaluate(points, ranges, errors is not None)
        logs, shares, outlier_logs = logs[:, order], shares[:, order], None
        if outliers := self.recording.outliers:
            measured = Column(values if sides is None else values[sides == 0]).points()
            ranges = ranges.copy()
            ranges[[LOW, HIGH]] *= self.scale
            outlier_logs = np.log(self.outliers) + outliers.log_densities(measured, ranges)[order]
            logs = np.logaddexp(logs, outlier_logs)
        if self.window.is_cut:
            recorded = self.recorded_shares(None if errors is None else every)
            recorded = np.log(np.maximum(recorded, np.finfo(float).tiny))
            logs = np.where(self.recording.window.excludes(values, sides), -np.inf, logs - recorded)
            outlier_logs = None if outlier_logs is None else outlier_logs - recorded
        return _RowTerms(rows, logs, shares, outlier_logs)

    def fill_memberships(self, cells: Cells, result: Array) -> None:
        """Fill ``result``, of shape (n_rows, K)."""
        for block in self._population()._blocks(cells):
            result[block.rows] = block.shares.T

    def memberships(self, cells: Cells) -> Array:
        result = np.empty((len(cells.values), self.components.shape[-1]))
        self.fill_memberships(cells, result)
        return result

    def labels(self, cells: Cells) -> Array:
        parts = self._population()._blocks(cells)
        return np.concatenate([block.shares.argmax(axis=0) for block in parts])

    def _population(self) -> "MixtureDensity":
        """Leave out the outliers, which memberships do not depend on."""
        if self.recording.outliers is None:
            return self
        return MixtureDensity(self.draws, Recording(self.recording.window))

    def outlier_proba(self, cells: Cells) -> Array:
        """Return each value's probability of being an outlier or a fill value, in shape (n,)."""
        if self.recording.outliers is None:
            return np.zeros(len(cells.values))
        is_fill = np.isin(cells.values, self.recording.fills)
        is_fill &= True if cells.sides is None else cells.sides == 0
        return np.where(is_fill, 1.0, self.outlier_shares(cells))

    def outlier_shares(self, cells: Cells) -> Array:
        """Return the outliers' share of the density at each value, in shape (n,)."""
        parts = [
            np.exp(np.minimum(block.outlier_logs - block.logs, 0)).mean(axis=0)
            for block in self._blocks(cells)
        ]
        return np.concatenate(parts)

    def outlier_fractions(self) -> Array:
        """Return each draw's share of outliers among the recorded rows, with the fill values."""
        fills = self.recording.fill_share
        return fills + (1 - fills) * (self.outliers / self.recorded_shares())[:, 0]

    def log_density(self, cells: Cells) -> Array:
        parts = [log_mean_exp(block.logs) for block in self._blocks(cells)]
        return np.concatenate(parts) if parts else np.empty(0)

    def log_density_by_draw(self, cells: Cells) -> Array:
        """Return shape (n_draws, n_rows)."""
        return np.hstack([block.logs for block in self._blocks(cells)])

    def component_densities(self, x: Array) -> Array:
        """Return each component's part of the recorded density, of shape (K, n_rows)."""
        draws = self.draws.copy()
        draws[:, PROPORTION] /= self.recorded_shares()
        each = draws.transpose(2, 0, 1)[..., None]
        densities = np.exp([MixtureDensity(own).log_density(Cells(x)) for own in each])
        return densities * ~self.recording.window.excludes(x)


@kernel
def _evaluate_draws(
    points: Array,
    ranges: Array,
    outlier_logs: Array,
    has_errors: bool,
    draws: Array,
    log_densities: Array,
    shares: Array,
) -> None:
    terms = new_terms(points, ranges, len(shares))
    for draw in range(len(draws)):
        fill_terms(points, ranges, outlier_logs, 0.0, has_errors, draws[draw], len(shares), terms)
        for i in range(len(terms.top)):
            log_densities[draw, i] = point_log_density(terms, i)
        for k in range(len(shares)):
            for i in range(len(terms.top)):
                shares[k, i] += terms.parts[k, i] / terms.total[i]
