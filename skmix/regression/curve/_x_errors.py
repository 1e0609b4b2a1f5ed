"""A curve with errors in X: its slope and bend round each row's true X.

The curve is taken as locally straight (Bartlett & Desmond 2023). Where it bends too much for that,
the likelihood is a sum over nodes across the error bar, each with a smaller error of its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from ..._typing import Array
from ..data._rows import Rows
from ..data._scaling import Scaling
from ..model._relation import Nodes
from ..model.parts._x_errors import Gains
from ._population import Population, log_densities

_REACH = math.sqrt(3)  # The outer nodes of three-point Gauss-Hermite quadrature, in sd.
# The nodes' places, in sd of the part of x_err that they stand for.
_NODES = np.linspace(-2.7, 2.7, 7)
_NODE_ERROR = 0.5  # The share of x_err that a node keeps, so that neighbours overlap smoothly.
# The bend's mean share of a row's variance. At 0.003, a 90% interval without nodes can cover 80%.
_BEND_MATTERS = 0.001


class LocalLine(NamedTuple):
    """Arrays with first axes (n_points, n_rows)."""

    mean: Array  # Of the curve over the true X.
    slopes: Array  # By each standardised column.
    bend_variances: Array  # What each column's bend adds to the variance of y.


def find_local_line(
    relation: Callable[[Array], Array], measured: Array, rows: Rows, x_scale: Array
) -> LocalLine:
    """Return the curve's mean, slopes and bend round each row's true X.

    ``relation(rows.X)`` gives ``measured``. X is in the user's units, and the rest is not.
    """
    X, stds = rows.X + cast(Array, rows.x_shift)[:, 0] * x_scale, _stds(rows)
    values = relation(X)
    values = np.where(np.isfinite(values), values, measured)
    mean, slopes = values.copy(), np.zeros((*values.shape, X.shape[1]))
    variances = np.zeros(slopes.shape)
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
            variances[..., column] = 2 * shift**2
    return LocalLine(mean, slopes, variances)


def _stds(rows: Rows) -> Array:
    return np.sqrt(np.abs(cast(Array, rows.x_covariance).diagonal(axis1=1, axis2=2)))


def local_gains(local: LocalLine, measured: Array, rows: Rows, amounts: Array) -> Gains:
    """Return what errors in X add to the moments, in arrays of shape (n_points, n_rows).

    ``amounts`` says how much of each possible error in the true X's place to add.
    """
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
        variance(local.slopes) + local.bend_variances.sum(axis=2),
        of_error,
        variance(np.zeros((1, *x_err.shape))),
        np.zeros(1),
    )


def find_bent_column(local: LocalLine, rows: Rows, noise: float) -> int | None:
    """Return the column whose errors span the largest bend, if that matters.

    ``local`` is for one point, and ``noise`` is the least sd that y can have.
    """
    slope_variance = np.sum((local.slopes[0] * _stds(rows)) ** 2, axis=1)
    variance = slope_variance + local.bend_variances[0].sum(axis=1) + rows.y_err**2 + noise**2
    shares = np.nan_to_num(local.bend_variances[0] / variance[:, None])
    means = np.average(shares, axis=0, weights=rows.weight)
    return int(means.argmax()) if means.max() > _BEND_MATTERS else None


def split_errors(rows: Rows, column: int, scaling: Scaling, populations: list[Population]) -> Nodes:
    """Return each row as it might have been measured with a smaller error in this column."""
    n_rows, spanned = len(rows.y), math.sqrt(1 - _NODE_ERROR**2)
    nodes, offsets = rows.take(np.tile(np.arange(n_rows), len(_NODES))), _NODES.repeat(n_rows)
    X, x_err = nodes.X.copy(), np.array(nodes.x_err)
    X[:, column] += offsets * spanned * x_err[:, column] * scaling.x_scale[column]
    x_err[:, column] *= _NODE_ERROR
    nodes = nodes._replace(X=X, x_err=x_err, x_shift=None, x_covariance=None)
    if nodes.xy_corr is not None:  # The part of y's error that goes with the offset is known too.
        correlation = nodes.xy_corr * (x_err > 0)
        known = spanned * correlation[:, column]
        correlation[:, column] *= _NODE_ERROR
        left = np.sqrt(1 - known**2)
        nodes = nodes._replace(
            y=nodes.y + known * offsets * nodes.y_err,
            y_err=left * nodes.y_err,
            xy_corr=correlation / left[:, None],
        )
    logs = log_densities(populations, scaling.standard_x(X), x_err).reshape(-1, len(_NODES), n_rows)
    return Nodes(nodes, logs[0] - _NODES[:, None] ** 2 / 2, logs[1:])
