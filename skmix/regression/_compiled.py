"""The plain line's row formula in compiled form, for the loops where speed matters."""

import numpy as np

from .._typing import Array
from ..inference._compile import helper, kernel
from ..inference._scalar import LOG_ROOT_TWO_PI, vector_exp
from ._likelihood import Likelihood, Parameters
from ._rows import Rows

TARGET, VARIANCE, WEIGHT, FLOOR, RATE = range(5)
FITTED_RATE, FAR_RATE = -1.0, -2.0  # Any other rate is a row's known one.


def pack_rows(rows: Rows) -> Array:
    """Return an array of shape (5, n_rows)."""
    packed = np.empty((5, len(rows.y)))
    packed[TARGET], packed[VARIANCE], packed[WEIGHT] = rows.y, rows.y_err**2, rows.weight
    packed[FLOOR] = 0.0 if rows.log_floor is None else np.exp(rows.log_floor + LOG_ROOT_TWO_PI)
    packed[RATE] = FITTED_RATE if rows.far is None else np.where(rows.far, FAR_RATE, FITTED_RATE)
    if rows.outlier_prior is not None:
        packed[RATE] = np.where(np.isnan(rows.outlier_prior), packed[RATE], rows.outlier_prior)
    return packed


@helper
def fill_inverse_stds(
    rows: Array, equal_errors: bool, scatter: float, outlier_std: float, inverses: Array
) -> None:
    """Fill an array of shape (2, n_rows). Equal errors save two roots and divisions a row."""
    for component in range(2):
        extra = scatter * scatter + component * outlier_std * outlier_std
        if equal_errors:
            inverse = 1.0 / np.sqrt(rows[VARIANCE, 0] + extra)
            for row in range(rows.shape[1]):
                inverses[component, row] = inverse
        else:
            for row in range(rows.shape[1]):
                inverses[component, row] = 1.0 / np.sqrt(rows[VARIANCE, row] + extra)


@helper
def row_terms(
    inlier_residual: float,
    outlier_residual: float,
    narrow: float,
    wide: float,
    rate: float,
    floor: float,
) -> tuple[float, float, float]:
    """Return the inlier's and the outlier's term, each times exp(shift) sqrt(2 pi), and shift.

    ``narrow`` and ``wide`` are the inverses of their standard deviations.
    """
    inlier, outlier = inlier_residual * narrow, outlier_residual * wide
    inlier = 0.5 * inlier * inlier if rate < 1.0 else 1e300
    outlier = 0.5 * outlier * outlier if rate > 0.0 else 1e300
    # With a floor the sum cannot underflow; without one, factor out the larger term.
    shift = 0.0 if floor > 0.0 else (inlier if inlier < outlier else outlier)
    return (
        (1.0 - rate) * narrow * vector_exp(shift - inlier),
        rate * wide * vector_exp(shift - outlier),
        shift,
    )


@helper
def row_rate(code: float, fraction: float, far_fraction: float) -> float:
    return fraction if code == FITTED_RATE else (far_fraction if code == FAR_RATE else code)


def summed_shares(likelihood: Likelihood, rows: Rows, draws: Parameters) -> Array:
    """Return each row's outlier and gross share, summed over draws, of shape (2, n_rows)."""
    totals = np.zeros((2, len(rows.y)))
    fitted = np.ascontiguousarray(likelihood.relation(rows.X, draws.line))
    tied = float(not likelihood.background)
    nuisance, inverses = np.array(draws[1:6]), np.empty_like(totals)
    _add_shares(pack_rows(rows), not np.ptp(rows.y_err), fitted, nuisance, tied, inverses, *totals)
    return totals


@kernel
def _add_shares(
    rows: Array,
    equal_errors: bool,
    fitted: Array,
    nuisance: Array,
    tied: float,
    inverses: Array,
    outliers: Array,
    gross: Array,
) -> None:
    for draw in range(fitted.shape[0]):
        mean, fraction, far_fraction = nuisance[0, draw], nuisance[3, draw], nuisance[4, draw]
        fill_inverse_stds(rows, equal_errors, nuisance[1, draw], nuisance[2, draw], inverses)
        for row in range(fitted.shape[1]):
            inlier, outlier, _ = row_terms(
                rows[TARGET, row] - fitted[draw, row],
                rows[TARGET, row] - tied * fitted[draw, row] - mean,
                inverses[0, row],
                inverses[1, row],
                row_rate(rows[RATE, row], fraction, far_fraction),
                rows[FLOOR, row],
            )
            inverse = 1.0 / (inlier + outlier + rows[FLOOR, row])
            outliers[row] += outlier * inverse
            gross[row] += rows[FLOOR, row] * inverse
