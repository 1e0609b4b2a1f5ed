"""The log-posterior as a function of position."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np

from ..._numerics._blocks import BLOCK_CELLS, blocks
from ..._typing import Array, Draws
from ...inference._layout import Layout
from ..data._chunked import ChunkedRows
from ..data._options import ModelOptions
from ..data._preparation import Data
from ..data._rows import Rows
from ._density import Observed
from ._likelihood import Likelihood, take
from ._pilot import Pilot, PilotNoise
from ._priors import list_blocks
from .parts._apart import shortfall

_POINTS_TOGETHER = 16  # Blocks of rows are sized for this many points at a time.
# Rough seconds for a point, for each of its rows, and for each pair of columns with errors or of
# parameters. They size the segments of a run, so they must not be timed.
_POINT_SECONDS, _ROW_SECONDS, _ERROR_SECONDS, _PARAMETER_SECONDS = 5e-6, 2e-8, 5e-9, 2e-10
_TERM_SECONDS = 1e-9  # For each row and term of the line.
_LIMIT_SECONDS = 1e-7  # A limit's tails do not vectorise.


@dataclass(frozen=True)
class Posterior:
    rows: Rows
    likelihood: Likelihood
    layout: Layout
    is_apart: bool = False  # Whether the prior keeps outliers apart from the inliers.
    typical_error: float = 0.0
    far_share: float = 0.0  # Of the rows, which have the other rate.
    source: ChunkedRows | None = None  # If given, ``rows`` only stand for its rows.

    @classmethod
    def build(
        cls,
        data: Data,
        pilot: Pilot,
        noise: PilotNoise,
        options: ModelOptions,
        is_apart: bool = False,
        **parts: Any,
    ) -> Self:
        """Build the posterior on the sample. ``parts`` replace those of the simplest likelihood."""
        simplest = (
            bool(options.background),
            noise.width,
            options.fit_scatter,
            options.has_default_outliers,
        )
        likelihood = Likelihood(
            pilot.curve, *simplest, rounding=pilot.floor, is_resting=pilot.floor > 0
        )._replace(**parts)
        if pilot.populations is not None:
            scaling = data.standardiser.scaling
            likelihood = likelihood._replace(scaling=scaling, populations=pilot.populations)
        layout = Layout(
            list_blocks(data, pilot, noise, likelihood, options), flat=options.priors is None
        )
        error = float(np.median(likelihood.errors(data.searched))) if is_apart else 0.0
        rows = likelihood.with_terms(data.sample)
        has_far = "leverage_outlier_fraction" in layout.slices
        far_share = has_far * float(rows.weight @ cast(Array, rows.far) / rows.weight.sum())
        return cls(rows, likelihood, layout, is_apart, error, far_share)

    def overall_rate(self, values: Draws) -> Array:
        near, far = values["outlier_fraction"], values["leverage_outlier_fraction"]
        return near + self.far_share * (far - near)

    @property
    def is_plain_line(self) -> bool:
        """Whether given the flags it is a normal linear model, which has an algebra of its own."""
        likelihood = self.likelihood
        is_measured = self.rows.x_err is None and self.rows.censored is None
        is_simple = (
            likelihood.shape == "normal"
            and likelihood.varying is None
            and likelihood.outlier_parts == 1
            and not self.is_apart
        )
        return is_measured and is_simple and likelihood.curve is None

    @cached_property
    def _few_observed(self) -> Observed:
        return self.likelihood.observed(self.rows)

    def by_block(self, width: int) -> Iterator[tuple[Rows, Observed]]:
        """Yield the rows in blocks that suit ``width`` numbers a row."""
        if len(self.rows.y) * width <= BLOCK_CELLS:
            yield self.rows, self._few_observed
            return
        for block in blocks(len(self.rows.y), width):
            rows = self.rows.take(block)
            yield rows, self.likelihood.observed(rows)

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
            if self.is_apart:
                variance = values["scatter"] ** 2 + self.typical_error**2
                square = values["outlier_mean"] ** 2 + values["outlier_std"] ** 2
                total -= shortfall(square, variance, self.overall_rate(values)) ** 2 / 2
        return np.where(np.isfinite(total), total, -np.inf)

    def log_likelihood(self, values: Draws) -> Array:
        return self.total(partial(Posterior._log_likelihood, values=values))

    def _log_likelihood(self, values: Draws) -> Array:
        total = np.zeros(len(values["line"]))
        for rows, observed in self.by_block(min(len(total), _POINTS_TOGETHER)):
            for points in blocks(len(total), len(rows.y)):
                densities = self.likelihood.log_density(rows, observed, take(values, points))
                total[points] += densities @ rows.weight
        return total

    def seconds_per_point(self) -> float:
        n_pairs = 0 if self.rows.x_err is None else self.rows.X.shape[1] ** 2
        of_rows = len(self.rows.y) * (
            _ROW_SECONDS + _TERM_SECONDS * self.layout.n_linear + _ERROR_SECONDS * n_pairs
        )
        if self.rows.censored is not None:
            of_rows += _LIMIT_SECONDS * int(np.count_nonzero(self.rows.censored))
        return _POINT_SECONDS + of_rows + _PARAMETER_SECONDS * self.layout.size**2


def _compute_on(compute: Callable[[Posterior], Any], posterior: Posterior, rows: Rows) -> Any:
    with np.errstate(all="ignore"):  # A worker does not inherit the climber's settings.
        return compute(posterior.on(rows))
