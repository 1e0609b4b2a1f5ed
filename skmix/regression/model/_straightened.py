"""A curve's posterior in coordinates where its ridge is straight."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._numerics._matrices import covariance_root
from ..._typing import Array
from ...inference._newton import Mode
from ._posterior import Posterior
from ._ridge import Chart, Ridge

_PROBES, _PROBE_WIDTH, _PROBE_SEED = (
    60,
    1.5,
    0,
)  # Draws that judge a chart, and their sd in the mode's.
_WORST = 20.0  # A probe's error in chi-squared counts up to this.
# The mean error under which no dearer chart is tried, and the share of it that one must leave.
_STRAIGHT_ENOUGH, _WORTH_A_CHART = 2.0, 0.6
_SETTLING_STEPS = 3
_STEP = 1e-3  # For differences of the chart, in a mode's sd.


@dataclass(frozen=True)
class Straightened:
    """The posterior as a backend sees it. With no chart, its positions are the true ones."""

    posterior: Posterior
    chart: Chart | None = None

    @classmethod
    def about(cls, posterior: Posterior, mode: Mode, is_linear: Array) -> Self:
        """Choose the cheapest chart under which the likelihood is about normal."""
        ridge, linear = Ridge.at(posterior, mode.position), np.flatnonzero(is_linear)
        every = np.arange(len(ridge.line))
        information = ridge.information(ridge.line)
        scores = _PROBE_WIDTH * np.random.default_rng(_PROBE_SEED).standard_normal(
            (_PROBES, len(every))
        )
        lines = ridge.line + scores @ np.linalg.inv(np.linalg.cholesky(information)) * ridge.scales
        is_inside = (ridge.curve.inside(lines) == lines).all(axis=1)
        lines, expected = lines[is_inside], (scores[is_inside] ** 2).sum(axis=1)
        if is_linear.all() or not len(lines):
            return cls(posterior)

        def error(chart: Chart | None) -> float:
            true = lines if chart is None else chart.convert(lines)[0]
            return float(np.minimum(np.abs(ridge.misfit(true) - expected), _WORST).mean())

        kinds = [[(linear, 0)] * bool(len(linear))]
        if len(every) > len(linear) + 1:
            kinds += [[(np.delete(every, held), _SETTLING_STEPS) for held in every[~is_linear]]]
        best, least = None, error(None)
        for kind in kinds:
            if least > _STRAIGHT_ENOUGH and kind:
                charts = [Chart.of(ridge, moved, linear, n_steps) for moved, n_steps in kind]
                errors = [error(chart) for chart in charts]
                if min(errors) < _WORTH_A_CHART * least:
                    best, least = charts[int(np.argmin(errors))], min(errors)
        return cls(posterior, best)

    def convert(self, positions: Array, to_true: bool = True) -> tuple[Array, Array | float]:
        """As ``Chart.convert``, for positions with any leading axes."""
        if self.chart is None:
            return positions, 0.0
        linear, place = self.posterior.layout.linear("line"), self.posterior.layout.slices["line"]
        flat = positions.reshape(-1, positions.shape[-1]).copy()
        with np.errstate(all="ignore"):
            lines = linear.origin + flat[:, place] @ linear.basis.T
            converted, log_determinants = self.chart.convert(lines, to_true)
            flat[:, place] += (converted - lines) @ linear.inverse.T
        return flat.reshape(positions.shape), log_determinants

    def log_density(self, positions: Array) -> Array:
        true, log_determinants = self.convert(positions)
        return self.posterior.log_density(true) + log_determinants

    def straighten(self, mode: Mode) -> Mode:
        """Carry a mode's normal approximation over to these coordinates."""
        if self.chart is None:
            return mode
        root = covariance_root(mode.information)
        points = mode.position + _STEP * np.vstack([root.T, -root.T, 0 * mode.position])
        converted, log_determinants = self.convert(points, to_true=False)
        up, down = np.split(converted[:-1], 2)
        inverse = np.linalg.pinv((up - down).T / (2 * _STEP))
        value = mode.value + np.ravel(log_determinants)[-1]
        return mode._replace(position=converted[-1], value=value, information=inverse.T @ inverse)

    def seconds_per_point(self) -> float:
        n_calls = (
            0 if self.chart is None else (len(self.chart.moved) + 1) * (self.chart.n_steps + 1)
        )
        return self.posterior.seconds_per_point() * (1 + n_calls / 2)
