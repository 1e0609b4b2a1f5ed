"""The log-posterior as a function of position."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ..._numerics._blocks import BLOCK_CELLS, blocks
from ..._typing import Array, Draws
from ...inference._cost import evaluation_seconds
from ...inference._layout import Layout
from ..data._chunked import ChunkedRows
from ..data._options import NORMAL, ModelOptions
from ..data._preparation import Data
from ..data._rows import Rows
from ._likelihood import Likelihood, take
from ._pilot import Pilot, PilotNoise
from ._priors import list_blocks
from ._relation import Space
from .parts._apart import log_apart

_POINTS_TOGETHER = 16  # Blocks of rows are sized for this many points at a time.
_TERMS_PER_PAIR = 5  # The cost of a pair of columns with errors, in terms of the relation.
_ROWS_PER_LIMIT = 5  # The cost of a limit, whose tails do not vectorise.

Density = Callable[[Draws], Array]  # Some rows' log-densities, in shape (n_points, n_rows).


@dataclass(frozen=True)
class Posterior:
    rows: Rows
    likelihood: Likelihood
    layout: Layout
    space: Space
    typical_error: float
    source: ChunkedRows | None = None  # If given, ``rows`` only stand for its rows.

    @classmethod
    def build(
        cls, data: Data, pilot: Pilot, noise: PilotNoise, options: ModelOptions, model: Likelihood
    ) -> Self:
        """Build the posterior on the sample."""
        layout = Layout(list_blocks(data, pilot, noise, model, options), options.priors is None)
        error = float(np.hypot(np.median(model.errors(data.searched)), model.counts.typical_std))
        return cls(model.with_terms(data.sample), model, layout, pilot.space, error)

    @property
    def is_conjugate(self) -> bool:
        """Whether, given the flags, the noise is normal and of known widths."""
        model, rows = self.likelihood, self.rows
        is_simple = model.shape == NORMAL and model.varying is None
        is_measured = rows.x_err is None and rows.censored is None
        return is_simple and is_measured and "outlier_split" not in self.layout.slices

    def _density_of(self, rows: Rows) -> Density:
        model = self.likelihood
        if rows.x_err is None or (nodes := model.relation.nodes(rows)) is None:
            return partial(model.log_density, rows, model.observed(rows))
        rows = model.with_terms(nodes.rows)
        return partial(nodes.log_density, partial(model.log_density, rows, model.observed(rows)))

    @cached_property
    def _density_of_few(self) -> Density:
        return self._density_of(self.rows)

    @cached_property
    def _n_nodes(self) -> int:
        nodes = self.likelihood.relation.nodes(self.rows.take([0]))
        return 1 if nodes is None else len(nodes.rows.y)

    def _by_block(self, width: int) -> Iterator[tuple[Rows, Density]]:
        """Yield the rows in blocks that suit ``width`` numbers a row."""
        if len(self.rows.y) * width <= BLOCK_CELLS:
            yield self.rows, self._density_of_few
            return
        for block in blocks(len(self.rows.y), width):
            rows = self.rows.take(block)
            yield rows, self._density_of(rows)

    def on(self, rows: Rows) -> Self:
        return replace(self, rows=self.likelihood.with_terms(rows), source=None)

    def total(self, compute: Callable[["Posterior"], Any]) -> Any:
        """Return a sum over the rows, which ``compute`` takes over those in memory."""
        if self.source is None:
            return compute(self)
        light = replace(self, rows=self.rows.take([0]), source=None)
        return self.source.total(partial(_compute_on, compute, light))

    def with_scatter(self) -> Self:
        listed = {
            **self.layout.blocks,
            "scatter": self.layout.blocks["scatter"]._replace(fixed=None),
        }
        return replace(self, layout=Layout(list(listed.values()), self.layout.flat))

    def log_density(self, positions: Array, soft: bool = False) -> Array:
        """Return the log-posterior up to a constant. ``soft`` turns bounds into steep slopes."""
        with np.errstate(all="ignore"):
            transformed = self.layout.transform(positions)
            total = self.layout.log_prior(positions, transformed, soft)
            values, allowed = self.layout.values(positions, transformed), np.isfinite(total)
            total[allowed] += self.log_likelihood(
                values if allowed.all() else take(values, allowed)
            )
            if self.likelihood.has_gross_errors:
                variance = values["scatter"] ** 2 + self.typical_error**2
                outliers = values["outlier_mean"], values["outlier_std"]
                total += log_apart(*outliers, variance, values["outlier_fraction"])[0]
        return np.where(np.isfinite(total), total, -np.inf)

    def log_likelihood(self, values: Draws) -> Array:
        return self.total(partial(Posterior._log_likelihood, values=values))

    def _log_likelihood(self, values: Draws) -> Array:
        """Return each point's log-likelihood of the rows in memory, in shape (n_points,)."""
        total = np.zeros(len(values["relation"]))
        for rows, density in self._by_block(min(len(total), _POINTS_TOGETHER)):
            for points in blocks(len(total), len(rows.y) * self._n_nodes):
                total[points] += density(take(values, points)) @ rows.weight
        return total

    def seconds_per_point(self) -> float:
        rows = self.rows
        n_pairs = 0 if rows.x_err is None else rows.X.shape[1] ** 2
        n_limits = np.count_nonzero(~rows.is_measured())
        return evaluation_seconds(
            (len(rows.y) + _ROWS_PER_LIMIT * int(n_limits)) * self._n_nodes,
            self.layout.n_linear + _TERMS_PER_PAIR * n_pairs,
        )


def _compute_on(compute: Callable[[Posterior], Any], posterior: Posterior, rows: Rows) -> Any:
    with np.errstate(all="ignore"):  # A worker does not inherit the climber's settings.
        return compute(posterior.on(rows))
