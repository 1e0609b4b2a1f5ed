"""Dear log-probabilities of one variable at many points, by Chebyshev interpolation on panels.

Panels are halved until their series have converged, and only where there are points. A point's
panel, and so its value, does not depend on the other points.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from .._typing import Array
from ._blocks import blocks

_N_NODES = 16  # The length of each panel's Chebyshev series.
_N_JUDGED = 3  # The last few coefficients tell the error.
_TAIL_TOLERANCE = 3e-4  # However small a probability, its logarithm is this good, relatively.
_MOST_HALVINGS = 10  # A function that still bends too sharply is evaluated at each point.
_LEAST_SPACINGS = 1e6  # A panel spans at least this many floats, or rounding would move its nodes.
_NODES = chebyshev.chebpts1(_N_NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _N_NODES - 1))


class Panels:
    """About ``function(x)``, of shape (n_points, width). It must be smooth between the edges.

    The ``tolerance`` is that of the probabilities.
    """

    def __init__(
        self, function: Callable[[Array], Array], edges: Array, width: int, tolerance: float
    ) -> None:
        self.function, self.edges, self.width, self.tolerance = function, edges, width, tolerance
        self._series: dict[tuple[float, float], Array | None] = {}

    def __call__(self, x: Array) -> Array:
        """Return the function at x, of shape (n_points,), in shape (n_points, width)."""
        result = np.empty((len(x), self.width))
        for block in blocks(len(x), 1):
            self._fill(x[block], result[block])
        return result

    def _series_on(self, middle: float, radius: float) -> Array | None:
        if (middle, radius) not in self._series:
            values = self.function(middle + radius * _NODES)
            self._series[middle, radius] = _fit_series(values, self.tolerance)
        return self._series[middle, radius]

    def _fill(self, x: Array, result: Array) -> None:
        edges = self.edges
        panels = np.searchsorted(edges, x)
        is_inside = (panels > 0) & (x < edges[np.minimum(panels, len(edges) - 1)])
        panels = np.where(is_inside, panels, 0).astype(np.min_scalar_type(len(edges)))
        counts = np.bincount(panels, minlength=1)
        outside, *groups = np.split(np.argsort(panels, kind="stable"), np.cumsum(counts)[:-1])
        waiting = [(edges[i], edges[i + 1], group) for i, group in enumerate(groups) if len(group)]
        direct = [outside]
        for _ in range(_MOST_HALVINGS + 1):
            halves = []
            for low, high, group in waiting:
                middle, radius = low / 2 + high / 2, high / 2 - low / 2
                if not radius > _LEAST_SPACINGS * np.spacing(abs(middle)):
                    direct.append(group)
                elif (series := self._series_on(middle, radius)) is not None:
                    for block in blocks(len(group), _N_NODES):
                        places = (x[group[block]] - middle) / radius
                        result[group[block]] = chebyshev.chebvander(places, _N_NODES - 1) @ series
                else:
                    is_low = x[group] < middle
                    halves += [(low, middle, group[is_low]), (middle, high, group[~is_low])]
            waiting = [(low, high, group) for low, high, group in halves if len(group)]
        if len(rest := np.concatenate(direct + [group for _, _, group in waiting])):
            result[rest] = self.function(x[rest])


def _fit_series(values: Array, tolerance: float) -> Array | None:
    """Return the series (n_nodes, width) through the values, or None if it has not converged."""
    if not np.isfinite(values).all():
        return None
    series = _TO_SERIES @ values
    sizes = np.abs(values).min(axis=0)
    allowed = np.exp(np.minimum(np.log(tolerance) + sizes, np.log(_TAIL_TOLERANCE * (1 + sizes))))
    return series if (np.abs(series[-_N_JUDGED:]) < allowed).all() else None
