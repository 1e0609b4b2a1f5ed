"""The first fit, under Student-t noise of one width, which a minority of rows cannot capture."""

import numpy as np

from ..._numerics._robust import FAR_SPREADS, MAD_TO_STD, shortest_half, weighted_median
from ..._typing import Array
from ..data._rows import Rows
from ..families._noise import RESOLUTION, NoiseModel
from ._solver import Solver

_DEGREES = 2.0  # With fewer, a fit that can pass through many rows collapses on them.
_HUBER = 1.345  # In sd: Huber's usual constant.


def first_pass(solver: Solver, noise: NoiseModel, may_guard: bool) -> None:
    """Solve once, with far values of y clipped, and less weight for rows far out in X."""
    rows, distance = solver.rows, np.ones(len(solver.alone))
    for feature, x in zip(solver.basis.features, rows.X.T, strict=True):
        if may_guard and feature.scale and not feature.n_levels:
            distance = np.maximum(distance, np.abs(feature.line(x)) / FAR_SPREADS)
    response, _ = noise.first_response(rows)
    solver.move_sites(_prior_weight(rows) / distance**4, response.clip(-FAR_SPREADS, FAR_SPREADS))
    solver.solve()


def robust_pass(
    solver: Solver, noise: NoiseModel, std: float, prune: bool = False, is_huber: bool = False
) -> float:
    """Weigh the rows and solve again. Return the noise's sd, of which ``std`` is the last value.

    Under Huber's weights a far row keeps its pull, so the fit follows wherever most rows go.
    """
    rows, is_measured = solver.rows, solver.rows.is_measured()
    response, known = noise.first_response(rows)
    if rows.censored is not None:  # A limit that the fit obeys stands where the fit is.
        response = np.where(rows.censored * (rows.total - response) > 0, rows.total, response)
    # Outliers on one side pull the whole fit, so residuals count from where they are densest.
    residuals, weight = response - rows.total, rows.weight[is_measured]
    residuals -= shortest_half(residuals[is_measured], weight)
    of_noise = np.abs(residuals) / np.sqrt(1 + rows.total_variance / (known + std**2))
    std = MAD_TO_STD * float(weighted_median(of_noise[is_measured], weight))
    variance = known + rows.total_variance + std**2
    squares = residuals**2 / variance
    if is_huber:
        factor = _prior_weight(rows) / np.maximum(np.sqrt(squares) / _HUBER, 1.0)
    else:
        factor = _prior_weight(rows) * (_DEGREES + 1) / (_DEGREES + squares)
    left = variance - np.minimum(factor, 1 - RESOLUTION) * solver.variance_without
    solver.move_sites(factor / left, response)
    solver.solve(prune)
    return std


def _prior_weight(rows: Rows) -> Array:
    return np.where(rows.is_credible() | ~rows.is_measured(), 1.0, RESOLUTION)
