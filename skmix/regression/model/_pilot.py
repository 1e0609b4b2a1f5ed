"""The first robust fit, and the noise that it shows. The default priors are scaled by these."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ..._typing import Array, Draws, Generator
from ...inference._priors import Prior
from ..data._options import Priors
from ..data._preparation import Data
from ..data._rows import Rows
from .parts._population import Population
from .parts._relation import Curve, straight_line

_UNSEEN_NOISE = 0.3  # Of y's spread, if the rows are too few to leave a residual.
_STEPS_PER_NOISE = 0.6  # A narrower normal gains likelihood just by sitting on a grid point.
# y is on a grid if this share of the rows is one step off the fit, to this relative precision.
_GRID_SHARE, _GRID_PRECISION = 0.1, 1e-3
ROUNDING_MARGIN = 100  # Residuals within this many resolutions may be arithmetic alone.


class LinePriors(NamedTuple):
    """The free directions of a line, and priors on linear functions of it."""

    basis: Array  # (n_terms, n_free)
    design_root: Array  # R, with R' R the mean square of the design along the basis
    functions: Array  # (n_priors, n_terms)
    priors: list[Prior]


class LineSpace(Protocol):
    """The parameters of a relation: a level and slopes, or those of a curve."""

    def priors(self, given: Priors | None, noise: float) -> LinePriors:
        """Combine the user's priors with the defaults; ``given`` is None for flat priors."""

    def report(self, lines: Array) -> Draws:
        """Name the parameters and give them the user's units."""

    def widen(self, lines: Array, given: Priors | None, generator: Generator) -> Array:
        """Settle what the fit left open in the draws: unseen slopes, or the order of terms."""


class Pilot(NamedTuple):
    curve: Curve | None
    space: LineSpace
    lines: Array  # (n_candidates, n_terms), the most robust first
    scale: float  # Of its residuals, in each row's unit; NaN if it cannot be measured.
    resolution: float  # Smaller residuals are rounding.
    floor: float = 0.0  # Under the scatter, if the rows where the relation rests have no noise.
    populations: list[Population] | None = None  # Of the true X, for a curve with x_err.


class PilotNoise(NamedTuple):
    width: float
    residuals: Array
    is_measured: bool
    rounding_step: float  # Of y's grid, if the pilot is exact only because y is rounded.
    is_clean: bool = False  # Whether the evidence is against outliers in any number.


def residuals_of(rows: Rows, fitted: Array) -> Array:
    """A limit that the fit obeys has no residual."""
    residuals = rows.y - fitted
    if rows.censored is not None:
        residuals[rows.censored * residuals < 0] = 0.0
    return residuals


def measure_noise(data: Data, pilot: Pilot, fit_scatter: bool) -> PilotNoise:
    rows, relation = data.rows, straight_line if pilot.curve is None else pilot.curve.evaluate
    residuals = residuals_of(rows, relation(rows.X, pilot.lines[:1])[0])
    is_measured, step = math.isfinite(pilot.scale), 0.0
    if pilot.scale < pilot.resolution and not rows.y_err.any():
        step = _rounding_step(residuals, rows.weight, pilot.resolution)
    scale = pilot.scale if is_measured else _UNSEEN_NOISE * fit_scatter
    width = max(
        scale, float(np.median(data.searched.y_err)), pilot.resolution, _STEPS_PER_NOISE * step
    )
    return PilotNoise(width, residuals, is_measured, step)


def _rounding_step(residuals: Array, weight: Array, resolution: float) -> float:
    sizes = np.abs(residuals)
    step = float(sizes[sizes > ROUNDING_MARGIN * resolution].min(initial=np.inf))
    below, above, further = (
        weight[np.abs(each / step - 1) < _GRID_PRECISION].sum()
        for each in (-residuals, residuals, sizes / 2)
    )
    is_grid = below + above > _GRID_SHARE * weight.sum() and (below * above > 0 or further > 0)
    return step if is_grid else 0.0
