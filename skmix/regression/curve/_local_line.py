"""A curve with errors in X: its slope (Bartlett & Desmond 2023) and bend round each true X."""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from ..._typing import Array
from ..data._rows import Rows
from ..model.parts._x_errors import Gains

_REACH = math.sqrt(3)  # In sd: the nodes of three-point Gauss-Hermite quadrature.


class LocalLine(NamedTuple):
    """Arrays with first axes (n_points, n_rows)."""

    mean: Array  # Of the curve over the true X.
    slopes: Array  # By each standardised column.
    bend_variance: Array


def find_local_line(
    relation: Callable[[Array], Array], measured: Array, rows: Rows, x_scale: Array
) -> LocalLine:
    """``relation(rows.X)`` gives ``measured``. X is in the user's units, and the rest is not."""
    X, stds = rows.X + cast(Array, rows.x_shift)[:, 0] * x_scale, _stds(rows)
    values = relation(X)
    values = np.where(np.isfinite(values), values, measured)
    mean, slopes = values.copy(), np.zeros((*values.shape, X.shape[1]))
    variance = np.zeros(values.shape)
    for column in np.flatnonzero(stds.any(axis=0)):
        reach, change = _REACH * stds[:, column], np.zeros(X.shape)
        change[:, column] = reach * x_scale[column]
        with np.errstate(all="ignore"):
            rise, fall = relation(X + change) - values, values - relation(X - change)
            # Where the model ends within an error bar, the other side stands for both.
            rise = np.where(np.isfinite(rise), rise, fall)
            fall = np.where(np.isfinite(fall), fall, rise)
            slopes[..., column] = (rise + fall) / (2 * np.where(reach > 0, reach, np.inf))
            shift = (rise - fall) / (2 * _REACH**2)  # Half the second derivative, times a variance.
            mean += shift
            variance += 2 * shift**2
    return LocalLine(mean, slopes, variance)


def _stds(rows: Rows) -> Array:
    return np.sqrt(np.abs(cast(Array, rows.x_covariance).diagonal(axis1=1, axis2=2)))


def local_gains(local: LocalLine, measured: Array, rows: Rows, amounts: Array) -> Gains:
    """``amounts`` says how much of each possible error in the true X's place to add."""
    x_err, shifts = cast(Array, rows.x_err), cast(Array, rows.x_shift)
    # The error in y is a multiple of those in X, plus a part of its own.
    correlation = 0.0 if rows.xy_corr is None else rows.xy_corr
    multiples = correlation * rows.y_err[:, None] / np.where(x_err > 0, x_err, np.inf)
    extra = np.tensordot(amounts, shifts[:, 1:], (1, 1))
    shared = ((multiples * x_err) ** 2).sum(axis=1)
    of_error = -(multiples * (shifts[:, 0] + extra)).sum(axis=2)

    def variance(slopes: Array) -> Array:
        own = slopes - multiples
        return np.einsum("pni,nij,pnj->pn", own, cast(Array, rows.x_covariance), own) - shared

    return Gains(
        local.mean - measured + (local.slopes * extra).sum(axis=2) + of_error,
        variance(local.slopes) + local.bend_variance,
        of_error,
        variance(np.zeros((1, *x_err.shape))),
        np.zeros(1),
    )
