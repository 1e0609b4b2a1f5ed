"""Fitting another model of the noise, from the fit of the last one."""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from ..._numerics._robust import MAD_TO_STD, trimmed_std, weighted_median
from ..._typing import Array
from ..data._options import ModelOptions
from ..data._preparation import Data
from ..data._rows import Rows
from ..model._likelihood import SHAPES, take
from ..model._pilot import Pilot, PilotNoise, residuals_of
from ..model._posterior import Posterior
from ..model.parts._scatter import VaryingScatter
from ._evidence import Fitted
from ._guesses import guess_outliers
from ._modes import find_mode

_ROUGH_ITERATIONS, ROUGH_TOL = 40, 0.05  # Enough to compare models, or to start a sampler.
MANY_OUTLIERS = 100  # Fewer bias no fit by their shape.
_FIRST_CUT, _CUT_STEPS = 3.5, 5  # A first width takes in all residuals within this many of itself.


class Setting(NamedTuple):
    data: Data
    pilot: Pilot
    noise: PilotNoise
    options: ModelOptions
    rows: Rows  # That judge the models.

    def fit(self, posterior: Posterior, start: Array) -> Fitted:
        posterior = posterior.on(self.rows)
        return Fitted.at(posterior, find_mode(posterior, start, _ROUGH_ITERATIONS, ROUGH_TOL))

    def refit(
        self,
        last: Fitted,
        shape: str,
        varying: VaryingScatter | None,
        width: float = 0.0,
        outlier_parts: int = 1,
        is_clean: bool = False,
    ) -> Fitted:
        """Fit another model of the noise, with priors scaled to it, starting from the last fit."""
        old, rows, line = last.posterior.likelihood, self.rows, last.values["line"]
        parts: dict[str, Any] = {"shape": shape, "varying": varying, "outlier_parts": outlier_parts}
        parts.update(
            background=old.background, center=old.center, has_even_outliers=old.has_even_outliers
        )
        (relative,) = old._replace(varying=varying).relative_scatter(rows)
        residuals = residuals_of(rows, last.fitted) / relative
        width = max(
            width or inclusive_width(residuals, core_weight(last)),
            float(np.median(rows.y_err)),
            self.pilot.resolution,
            self.pilot.floor,
        )
        if varying is not None or shape != "normal":
            parts["rounding"] = max(self.data.ties.step / math.sqrt(12), self.pilot.floor)
        noise = self.noise._replace(width=width, residuals=residuals, is_clean=is_clean)
        is_apart = self.options.has_default_outliers
        posterior = Posterior.build(
            self.data, self.pilot._replace(lines=line), noise, self.options, is_apart, **parts
        )
        guess = take(last.values, [0]) | {"scatter": np.array([width])}
        guess |= {
            name: last.values.get(name, np.array([prior.center]))
            for name, prior in SHAPES[shape].priors().items()
        }
        if varying is not None:
            guess["scatter_coef"] = varying.coef[None]
        guess |= guess_outliers(posterior.on(rows), guess)
        if is_clean:
            del guess["outlier_fraction"]
        (start,) = posterior.layout.locate(guess)
        return self.fit(posterior, start)


def measured_weight(rows: Rows) -> Array:
    """Leave out limits: those that the fit obeys would pass for rows with no noise at all."""
    is_measured = rows.is_measured()
    return rows.weight * is_measured if is_measured.any() else rows.weight


def core_weight(fit: Fitted) -> Array:
    """Also leave out a group across a gap: if it is large, a width would grow to take it in."""
    weight = measured_weight(fit.posterior.rows)
    return weight * (1 - fit.shares.either()) if fit.has_gap() else weight


def inclusive_width(residuals: Array, weight: Array, width: float = 0.0) -> float:
    """Return a standard deviation that takes in heavy tails, but not what stands apart."""
    sizes = np.abs(residuals)
    width = width or MAD_TO_STD * float(weighted_median(sizes, weight))
    for _ in range(_CUT_STEPS):
        width = trimmed_std(residuals, weight, sizes <= _FIRST_CUT * width, 0)
    return width


def own_scatter(fit: Fitted) -> VaryingScatter | None:
    """Return the same terms, centered on this fit's own coefficients."""
    varying, rows = fit.posterior.likelihood.varying, fit.posterior.rows
    if varying is None:
        return None
    return varying._replace(coef=fit.values["scatter_coef"][0]).centered(
        cast(Array, rows.scatter_terms), rows.weight
    )
