"""The posterior in coordinates where any ridge is straight."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._numerics._linear_algebra import covariance_root
from ..._typing import Array
from ...inference._newton import CENTRAL_STEP, Mode
from ._posterior import Posterior
from ._relation import Chart


@dataclass(frozen=True)
class Straightened:
    """The posterior as a backend sees it. With no chart, its positions are the true ones."""

    posterior: Posterior
    chart: Chart | None = None

    @classmethod
    def about(cls, posterior: Posterior, mode: Mode) -> Self:
        return cls(posterior, posterior.space.chart(posterior, mode))

    def convert(self, positions: Array, to_true: bool = True) -> tuple[Array, Array | float]:
        """As ``Chart.convert``, for positions with any leading axes."""
        if self.chart is None:
            return positions, 0.0
        linear = self.posterior.layout.linear("relation")
        place = self.posterior.layout.slices["relation"]
        flat = positions.reshape(-1, positions.shape[-1]).copy()
        with np.errstate(all="ignore"):
            points = linear.origin + flat[:, place] @ linear.basis.T
            converted, log_determinants = self.chart.convert(points, to_true)
            flat[:, place] += (converted - points) @ linear.inverse.T
        return flat.reshape(positions.shape), log_determinants

    def log_density(self, positions: Array) -> Array:
        true, log_determinants = self.convert(positions)
        return self.posterior.log_density(true) + log_determinants

    def straighten(self, mode: Mode) -> Mode:
        """Carry a mode's normal approximation over to these coordinates."""
        if self.chart is None:
            return mode
        root = covariance_root(mode.information)
        points = mode.position + CENTRAL_STEP * np.vstack([root.T, -root.T, 0 * mode.position])
        converted, log_determinants = self.convert(points, to_true=False)
        up, down = np.split(converted[:-1], 2)
        inverse = np.linalg.pinv((up - down).T / (2 * CENTRAL_STEP))
        value = mode.value + np.ravel(log_determinants)[-1]
        return mode._replace(position=converted[-1], value=value, information=inverse.T @ inverse)

    def seconds_per_point(self) -> float:
        n_calls = 0 if self.chart is None else self.chart.n_calls
        return self.posterior.seconds_per_point() * (1 + n_calls / 2)
