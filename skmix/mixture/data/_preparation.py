"""A standardised column, and the points that stand for it at each stage of a fit."""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from ..._numerics._blocks import spread_indices
from ..._typing import Array
from ._column import SPREAD, VALUE, WEIGHT, Column
from ._compression import Bins, bin_moments, coarse_edges, refine_edges
from ._scaling import Scaling, standardise_column
from ._stream import Sketch

_MOST_UNBINNED = 1_024  # Binning fewer values would save less than it costs.
# Rows with different errors cannot share a bin. Beyond this many, the restarts run on a spread of
# them and on the outermost, where a far group would be.
_MOST_WITH_ERRORS, _SPREAD_ROWS, _OUTERMOST = 4_096, 2_000, 50
# Final bins a standard deviation, below and from this many rows, since their error grows with the
# rows. Each further effort multiplies them, until there are too few values a bin to gain.
_COARSE, _FINE, MANY_ROWS, _REFINEMENT, _VALUES_PER_EDGE = 2, 6, 20_000, 4, 100
EXACT_EFFORT = 3


class Data(NamedTuple):
    column: Column
    scaling: Scaling
    search_points: Array
    edges: Array | None = None  # Of the bins that these stand for.

    @property
    def is_reduced(self) -> bool:
        return self.search_points.shape[1] < len(self.column.values)

    def final_bins(self, fits: list[Array], effort: int) -> Bins | None:
        """Return bins that suit ``fits``, or None if every row is needed."""
        per_std = (_COARSE if self.column.total_weight < MANY_ROWS else _FINE) * _REFINEMENT**effort
        if (
            self.edges is None
            or effort >= EXACT_EFFORT
            or len(self.column.values) < _VALUES_PER_EDGE * per_std
        ):
            return None
        return bin_moments(self.column, refine_edges(self.column, self.edges, fits, per_std))

    def points(self, bins: Bins | None) -> Array:
        return self.column.points() if bins is None else bins.as_point_pairs()

    def sketch(self, bins: Bins | None) -> Sketch | None:
        """Return what ``partial_fit`` needs to go on from here, if it can."""
        if self.column.errors is not None:
            return None
        points = self.search_points if bins is None else bins.as_spread_points()
        scale = self.scaling.scale
        means, stds = self.scaling.center + scale * points[VALUE], scale * np.sqrt(points[SPREAD])
        return Sketch(means, points[WEIGHT].copy(), stds)

    def in_user_likelihood(self, log_likelihood: Any) -> Any:
        return log_likelihood - self.column.total_weight * math.log(self.scaling.scale)


def prepare(given: Column) -> Data:
    column, scaling = standardise_column(given)
    n_values = len(column.values)
    if n_values > _MOST_UNBINNED and column.errors is None:
        edges = coarse_edges(column)
        return Data(column, scaling, bin_moments(column, edges).as_spread_points(), edges)
    if n_values <= _MOST_WITH_ERRORS:
        return Data(column, scaling, column.points())
    ends = np.arange(_OUTERMOST)
    chosen = np.unique([*spread_indices(n_values, _SPREAD_ROWS), *ends, *(n_values - 1 - ends)])
    points = column.points(chosen)
    points[WEIGHT] = np.add.reduceat(cast(Array, column.weights), chosen)  # Each stands for a run.
    return Data(column, scaling, points)
