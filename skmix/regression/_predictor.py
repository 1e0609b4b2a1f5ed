"""Predictions as averages over draws, a block of rows at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ..inference._newton import triangle
from ..inference._quantiles import mixture_quantiles
from ..inference._robust import blocks, spread_indices
from ._compiled import summed_shares
from ._leverage import Guard
from ._likelihood import (
    GROSS_SHARE,
    Likelihood,
    Parameters,
    outlier_rates,
    straight_line,
)
from ._rows import Rows, Scaling
from ._setup import allow_for_noise, standardise

_AVERAGED_CELLS = 400_000
_FEWEST_AVERAGED = 16
_MOST_FOR_BANDS = 4_000


class Predictor(NamedTuple):
    """A fit's standardised draws, and all that is needed to apply them to new rows."""

    likelihood: Likelihood
    scaling: Scaling
    guard: Guard | None
    draws: Parameters
    point: Parameters
    n_training_rows: int
    noise: float
    has_scatter: bool
    has_gross_errors: bool
    gross_fraction: float = 0.0  # The share of gross errors seen in the fit.

    def to_state(self) -> dict[str, Any]:
        """Return plain data for a pickle. The likelihood is rebuilt from the estimator."""
        state = {name: value for name, value in self._asdict().items() if name != "likelihood"}
        return {
            name: value._asdict() if hasattr(value, "_asdict") else value
            for name, value in state.items()
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], likelihood: Likelihood) -> "Predictor":
        kinds = {"scaling": Scaling, "guard": Guard, "draws": Parameters, "point": Parameters}
        fields = {name: kind(**state[name]) for name, kind in kinds.items() if state[name]}
        return cls(likelihood, **{**state, **fields})

    @property
    def is_linear(self) -> bool:
        return self.likelihood.relation is straight_line

    def _some_draws(self, count: int) -> Parameters:
        return self.draws.take(spread_indices(len(self.draws.line), count))

    def _averaged_draws(self) -> Parameters:
        """The more rows a fit had, the tighter its posterior, and the fewer draws it needs."""
        return self._some_draws(max(_AVERAGED_CELLS // self.n_training_rows, _FEWEST_AVERAGED))

    def _by_block(self, rows: Rows, width: int, compute: Callable[[Rows], Array]) -> Array:
        """Gather ``compute`` over blocks of rows, standardised unless the fit has done so."""
        results = None
        for block in blocks(len(rows.y), width if self.is_linear else width // 16):
            part = rows.take(block)
            result = compute(part if part.far is not None else self._prepare(part))
            if results is None:
                results = np.empty((len(rows.y), *result.shape[1:]))
            results[block] = result
        return np.empty(0) if results is None else results

    def _prepare(self, rows: Rows) -> Rows:
        rows = standardise(rows, self.scaling, self.guard, self.is_linear)
        return allow_for_noise(rows, self.noise, self.has_scatter, self.has_gross_errors)

    def _in_user_units(self, values: Array) -> Array:
        return self.scaling.y_center + self.scaling.y_scale * values

    def mean(self, rows: Rows, plug_in: bool) -> Array:
        lines = self.point.line if plug_in or self.is_linear else self._some_draws(1000).line
        relation = self.likelihood.relation
        plain = self._replace(guard=None)
        means = plain._by_block(rows, len(lines), lambda part: relation(part.X, lines).mean(axis=0))
        return self._in_user_units(means)

    def std(self, rows: Rows) -> Array:
        lines, relation = self._some_draws(_MOST_FOR_BANDS).line, self.likelihood.relation
        if self.is_linear:  # The triangle of a QR factorisation has the draws' covariance.
            lines = triangle((lines - lines.mean(axis=0)) / np.sqrt(len(lines)))

        def compute(part: Rows) -> Array:
            values = relation(part.X, lines)
            return np.linalg.norm(values, axis=0) if self.is_linear else values.std(axis=0)

        return self.scaling.y_scale * self._replace(guard=None)._by_block(rows, len(lines), compute)

    def mean_interval(self, rows: Rows, levels: Array) -> Array:
        lines = self._some_draws(_MOST_FOR_BANDS).line

        def compute(part: Rows) -> Array:
            return np.quantile(self.likelihood.relation(part.X, lines), levels, axis=0).T

        return self._in_user_units(self._by_block(rows, len(lines), compute))

    def prediction_interval(self, rows: Rows, levels: Array) -> Array:
        draws = self._averaged_draws()
        if not self.has_scatter:  # The line's own uncertainty may be all there is.
            draws = self._some_draws(_MOST_FOR_BANDS)
        weight = np.full((1, 1), 1 / len(draws.line))

        def compute(part: Rows) -> Array:
            moments = self.likelihood.moments(part, draws)
            arguments = weight, moments.inlier_mean, np.sqrt(moments.inlier_variance)
            ends = [mixture_quantiles(*arguments, np.full(len(part.y), level)) for level in levels]
            return np.column_stack(ends)

        return self._in_user_units(self._by_block(rows, len(draws.line), compute))

    def prior_rates(self, rows: Rows) -> Array:
        def compute(part: Rows) -> Array:
            fraction = self.point.fraction + self.gross_fraction * (1 - self.point.fraction)
            rates = outlier_rates(part, self.point._replace(fraction=fraction))
            return np.broadcast_to(rates[0], len(part.y))

        return self._by_block(rows, rows.X.shape[1], compute)

    def memberships(self, rows: Rows) -> Array:
        """Return each row's probability of being an outlier of any kind, and a gross one."""
        draws = self._averaged_draws()

        def compute(part: Rows) -> Array:
            totals = np.zeros((2, len(part.y)))
            for some in blocks(len(draws.line), len(part.y) // 4):
                if part.x_err is None and part.censored is None:
                    totals += summed_shares(self.likelihood, part, draws.take(some))
                else:
                    _, *outliers = self.likelihood.shares(part, draws.take(some))
                    totals[: len(outliers)] += [share.sum(axis=0) for share in outliers]
            totals[0] += totals[1]
            return np.minimum(totals.T / len(draws.line), 1.0)

        return self._by_block(rows, 8, compute).reshape(-1, 2)

    def log_densities(self, rows: Rows, draws: Parameters, average: bool) -> Array:
        """Return log p(y | X) of shape (n_rows,) if ``average``, else (n_rows, n_draws)."""
        gross_share = min(GROSS_SHARE + self.gross_fraction, 0.9)

        def compute(part: Rows) -> Array:
            values = self.likelihood.log_predictive(part, draws, gross_share)
            measured = 1.0 if part.censored is None else part.censored == 0
            values = values - measured * np.log(self.scaling.y_scale)
            if not average:
                return values.T
            if len(values) == 1:
                return values[0]
            return special.logsumexp(values, axis=0) - np.log(len(values))

        return self._by_block(rows, max(len(draws.line), 8), compute)

    def log_predictive_density(self, rows: Rows) -> Array:
        return self.log_densities(rows, self._averaged_draws(), True)
