"""The first robust fit, and the noise that it shows. The default priors are scaled by these."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics._robust import MAD_TO_STD, weighted_median
from ..._typing import Array
from ..data._preparation import Data
from ..data._rows import Rows
from ..data._ties import Pile
from ._relation import Space
from .parts._scatter import LEAST_RELATIVE

RESOLUTION = 1e-8  # No data are more exact than this share of y's spread.
ROUNDING_MARGIN = 100  # Residuals within this many resolutions may be arithmetic alone.
_UNSEEN_NOISE = 0.3  # The noise, as a share of y's spread, if the rows leave no residual.
# The least sd, in steps of y's grid. A narrower normal gains just by sitting on a grid point.
LEAST_STEPS = 0.4
_GRID_SHARE = 0.1  # y is on a grid if this share of the rows is one step off an exact fit.
# Within this many noise widths of a pile's rows, the relation itself lies flat there.
_ON_PILE = 0.25


class Pilot(NamedTuple):
    space: Space
    points: Array  # (n_candidates, n_terms), the most robust first
    scale: float  # Of its residuals, in each row's unit; NaN if it cannot be measured.
    resolution: float  # Smaller residuals are rounding.
    has_zero: bool = False  # Whether the formula is for y as it is, and not from any origin.

    @property
    def is_exact(self) -> bool:
        return self.scale < ROUNDING_MARGIN * self.resolution


class PilotNoise(NamedTuple):
    width: float
    residuals: Array
    is_measured: bool
    widest: float  # The width where the relation is furthest from its middle, if that is more.
    least: float  # No scatter under this could be told from none.
    piles: list[Pile]  # Those that the relation does not explain.


def residuals_of(rows: Rows, fitted: Array) -> Array:
    """Return y less ``fitted``, of shape (..., n_rows), with 0 for a limit that it obeys."""
    residuals = rows.y - fitted
    if rows.censored is not None:
        residuals[rows.censored * residuals < 0] = 0.0
    return residuals


def measure_noise(data: Data, pilot: Pilot, fit_scatter: bool) -> PilotNoise:
    rows, sample, evaluate = data.rows, data.sample.without_limits(), pilot.space.relation.evaluate
    residuals = residuals_of(rows, evaluate(rows.X, pilot.points[:1])[0])
    is_measured, step = math.isfinite(pilot.scale), 0.0
    if pilot.scale < pilot.resolution and not rows.y_err.any():
        step = _rounding_step(residuals, rows.weight, pilot.resolution)
    if data.ties.zeros_step:  # Unless the fit passes through the other counts too.
        others = residuals[rows.y > data.standardiser.scaling.y_zero + data.ties.zeros_step / 2]
        is_exact = np.median(np.abs(others)) < ROUNDING_MARGIN * pilot.resolution
        step = step if is_exact else data.ties.zeros_step
    (fitted,) = evaluate(sample.X, pilot.points[:1])
    sizes, outer = np.abs(sample.y - fitted), _outer_width(sample, fitted)
    piles = [
        pile
        for pile in data.ties.piles
        if sizes[sample.y == pile.value].mean() > _ON_PILE * outer + data.ties.step
    ]
    scale = pilot.scale if is_measured else _UNSEEN_NOISE * fit_scatter
    # Ties would pass for an exact fit: those of a pile, of a grid, or of a peak's empty wings.
    of_ties = scale / 2 if piles else min(LEAST_STEPS * data.ties.step, scale)
    least = max(of_ties, LEAST_STEPS * step, LEAST_RELATIVE * outer)
    width = max(scale, float(np.median(data.searched.y_err)), pilot.resolution, 1.5 * least)
    return PilotNoise(width, residuals, is_measured, max(width, outer), least, piles)


def _outer_width(rows: Rows, fitted: Array) -> float:
    """Weigh each row by its height over the relation's middle, if it follows the relation there."""
    heights, sizes = np.abs(fitted - weighted_median(fitted, rows.weight)), np.abs(rows.y - fitted)
    weight = rows.weight * heights * (sizes < heights / 2)
    return MAD_TO_STD * float(weighted_median(sizes, weight)) if weight.any() else 0.0


def _rounding_step(residuals: Array, weight: Array, resolution: float) -> float:
    """Return the step of a grid that an exact fit misses many rows by, or else 0."""
    sizes = np.abs(residuals)
    step = float(sizes[sizes > ROUNDING_MARGIN * resolution].min(initial=np.inf))
    below, above, further = (
        weight[np.isclose(each / step, 1, rtol=1e-3)].sum()
        for each in (-residuals, residuals, sizes / 2)
    )
    is_grid = below + above > _GRID_SHARE * weight.sum() and (below * above > 0 or further > 0)
    return step if is_grid else 0.0
