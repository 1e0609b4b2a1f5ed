"""A finished fit as the checks see it, on its sample of rows."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np

from ..._numerics._normal import mean_beyond
from ..._typing import Array
from ...inference._newton import Mode
from ..data._options import ModelOptions
from ..data._preparation import Data
from ..data._rows import Rows
from ..model._pilot import ROUNDING_MARGIN, Pilot, PilotNoise
from ..model._posterior import Posterior
from ..results._predictor import Predictor
from ..results._series import Neighbours
from ..selection._search import Choice

FALSE_ALARMS = 0.002  # The chance that a test fires although the model is true.


class Finished(NamedTuple):
    data: Data
    pilot: Pilot
    options: ModelOptions
    posterior: Posterior
    modes: list[Mode]
    noise: PilotNoise
    positions: Array | None  # A sampler's draws.
    predictor: Predictor
    missing_term: str  # What to do about one.
    neighbours: Neighbours | None  # Not known before the rows have been judged.
    fitted: Array
    std: Array
    z: Array  # Standardised residuals.
    proba: Array
    bend: str = ""  # What the residuals bend with, if the rows are taken as independent.

    @classmethod
    def of(
        cls,
        data: Data,
        pilot: Pilot,
        options: ModelOptions,
        choice: Choice,
        positions: Array | None,
        predictor: Predictor,
        missing_term: str,
        neighbours: Neighbours | None,
    ) -> Self:
        rows, likelihood, point = choice.posterior.rows, predictor.likelihood, predictor.point
        moments, proba = likelihood.moments(rows, point), likelihood.shares(rows, point).either()
        (fitted,) = moments.mean
        (std,) = np.broadcast_to(np.sqrt(moments.variance), moments.mean.shape)
        z = (rows.y - fitted) / std
        if rows.censored is not None:
            # A limit counts at its expected residual. Without it, the measured rows lean away.
            z = np.where(rows.censored == 0, z, mean_beyond(z, rows.censored))
        return cls(
            data=data,
            pilot=pilot,
            options=options,
            posterior=choice.posterior,
            modes=choice.modes,
            noise=choice.noise,
            positions=positions,
            predictor=predictor,
            missing_term=missing_term,
            neighbours=neighbours,
            fitted=fitted,
            std=std,
            z=z,
            proba=proba,
        )

    @property
    def rows(self) -> Rows:
        return self.posterior.rows

    @property
    def flagged(self) -> Array:
        return self.proba > 0.5

    @property
    def is_exact(self) -> bool:
        return bool(self.std.max() < ROUNDING_MARGIN * self.pilot.resolution)

    @property
    def other_noise(self) -> str:
        """What to do if the noise is of another kind."""
        if self.options.varying is None and self.options.shape is None:
            return "Transform y, or add a term."
        return 'Leave backend, scatter_model, noise_shape and fit_scatter at "auto".'


Check = Callable[[Finished], Iterator[str]]  # Yields its cautions.
