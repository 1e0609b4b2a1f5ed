"""A model that is linear in the relation, packed as kernels take it, and room to work in."""

from typing import NamedTuple, cast

import numpy as np

from ..._numerics._blocks import padded_indices
from ..._numerics._compile import allocator
from ..._numerics._normal import Shape
from ..._typing import Array
from ...inference._layout import Tables
from ..data._options import STUDENT
from ..data._rows import Rows
from ._density import Baseline, Observed, Terms, new_terms
from ._likelihood import SHAPES
from ._posterior import Posterior
from .parts._x_errors import SLOPES, Gains, Solved, XErrors, new_solved


class Places(NamedTuple):
    """Where each block starts in a position, or -1."""

    scatter: int
    outlier_fraction: int
    outlier_mean: int
    outlier_std: int
    leverage_outlier_fraction: int
    outlier_split: int
    outlier_middle: int
    scatter_coef: int
    x_mean: int
    x_root: int
    shape: int
    n_shape: int


class LinearModel(NamedTuple):
    shape: Shape
    rows: Observed
    variance: Array  # Of the errors in y.
    design: Array  # (n_line, n_rows)
    pilot: Array  # The relation at the coordinates' origin.
    terms: Array  # (n_terms, n_rows), of the scatter.
    errors: XErrors | None
    slopes: Array  # (n_columns, n_line + 1): the slopes by each coordinate, then at their origin.
    tables: Tables
    places: Places
    offset: float
    center: float
    follows: float  # 1 if the outliers follow the line, else 0.
    is_local: float  # The same, for the scatter.
    mean_unit: float
    is_student: bool
    is_apart: bool
    typical_variance: float


def linear_model(posterior: Posterior, rows: Rows, with_apart: bool = True) -> LinearModel:
    likelihood, layout, n_rows = posterior.likelihood, posterior.layout, len(rows.y)
    padded = padded_indices(n_rows)
    if len(padded) > n_rows:
        rows = rows.take(padded)._replace(weight=np.pad(rows.weight, (0, len(padded) - n_rows)))
    line, names = layout.linear("relation"), list(SHAPES[likelihood.shape].priors())
    starts = {name: place.start for name, place in layout.slices.items()}
    starts.update(shape=starts[names[0]] if names else 0, n_shape=len(names))
    terms = np.empty((len(rows.y), 0)) if likelihood.varying is None else rows.scatter_terms
    observed, errors = likelihood.observed(rows), None
    # Each combination of parts is compiled on its own, so these two rare ones come together.
    if rows.x_err is not None or rows.censored is not None:
        observed, errors = observed._replace(limits=np.flatnonzero(observed.side)), XErrors.of(rows)
    return LinearModel(
        SHAPES[likelihood.shape],
        observed,
        np.full(len(rows.y), likelihood.errors(rows) ** 2),
        np.ascontiguousarray(likelihood.relation.evaluate(rows.X, line.basis.T)),
        likelihood.relation.evaluate(rows.X, line.origin[None]).ravel(),
        np.ascontiguousarray(np.transpose(cast(Array, terms))),
        errors,
        np.ascontiguousarray(np.column_stack([line.basis, line.origin])[SLOPES]),
        layout.tables,
        Places._make(starts.get(name, -1) for name in Places._fields),
        0.0 if likelihood.varying is None else likelihood.varying.offset,
        float(likelihood.center),
        float(not likelihood.background),
        float(likelihood.has_local_outliers),
        layout.linear("outlier_mean").basis.item(),
        likelihood.outlier_shape == STUDENT,
        with_apart and likelihood.has_gross_errors,
        posterior.typical_error**2,
    )


class XWorkspace(NamedTuple):
    """The part for errors in X."""

    errors: XErrors
    gains: Gains
    solved: Solved
    slopes: Array  # (n_columns,): the line's,
    by_slopes: Array  # and the log-likelihood's derivatives by them.


class Workspace(NamedTuple):
    values: Array  # The transformed values, at their places,
    slopes: Array  # and their derivatives.
    relative: Array
    moments: Baseline
    by: Baseline  # The log-likelihood's derivatives by the moments.
    terms: Terms
    inliers: Array  # Each row's weight as a measured inlier,
    outliers: Array  # and outlier.
    x: XWorkspace | None
    moved: Array
    by_shape: Array  # (n_shape, n_rows)


@allocator
def _new_baseline(n: int) -> Baseline:
    return Baseline(np.empty(n), np.empty(n), np.empty(n), np.empty(n))


@allocator
def _new_x_workspace(errors: XErrors | None, n: int) -> XWorkspace | None:
    if errors is None:
        return None
    gains = Gains(np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n))
    return XWorkspace(
        errors, gains, new_solved(errors), np.empty(len(errors.X)), np.empty(len(errors.X))
    )


@allocator
def new_workspace(model: LinearModel, size: int) -> Workspace:
    n = len(model.pilot)
    return Workspace(
        np.empty(size),
        np.empty(size),
        np.empty(n),
        _new_baseline(n),
        _new_baseline(n),
        new_terms(n),
        np.empty(n),
        np.empty(n),
        _new_x_workspace(model.errors, n),
        np.empty(model.places.n_shape),
        np.empty((model.places.n_shape, n)),
    )
