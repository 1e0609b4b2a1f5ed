"""Replacing many sorted values by a few hundred weighted points.

Restarts run on bins that keep their count, mean and variance. That gives a lower bound on
the likelihood, in which no component can collapse on to a bin. The final fit runs on finer
bins, each as the two points that match its first three moments.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics._compile import helper, kernel
from ..._typing import Array
from ._column import SPREAD, Column
from ._scaling import MEAN, VARIANCE

_FIRST_BINS = 32  # Enough for a smooth density.
_MOST_BINS = 2_000  # Bounds the cost.
_MOST_SPLITS = 64  # This many rounds of splitting isolate any far value.
_PROBES = 16  # Places in a bin at which its filling is checked.
_UNEVEN = 1.6  # Kolmogorov's statistic: chance alone takes it over this in one bin of a hundred.
_WIDE_GAP = 0.6  # A short bin is cut at a gap of this share of its width.
# Spikes are sought in runs of these lengths, in columns that are at least this many runs long.
_RUNS = (24, 192, 1536)
_LEAST_RUNS = 200
# A spike is _CROWDED times as dense as the runs that lie _ASIDE places to either side.
_CROWDED = 2.5
_ASIDE = 4
_MOST_SPIKES = 40
_REACH = 6  # Standard deviations over which a component gets finer bins.
_NONE = np.empty(0)


class Bins(NamedTuple):
    means: Array
    weights: Array
    variances: Array
    third_moments: Array
    edges: Array  # Indices into the column's values.

    def as_spread_points(self) -> Array:
        return Column(self.means, self.weights, np.sqrt(self.variances)).points()

    def as_point_pairs(self) -> Array:
        """Return each bin's two-point Gaussian quadrature rule. A single value stays as it is."""
        wide = (self.variances > 1e-200) & (self.edges[1:] > self.edges[:-1] + 1)
        mean, weight, variance = self.means[wide], self.weights[wide], self.variances[wide]
        lean = self.third_moments[wide] / variance / 2
        reach = np.sqrt(lean**2 + variance)
        values = [self.means[~wide], mean + lean - reach, mean + lean + reach]
        weights = [
            self.weights[~wide],
            weight * (1 + lean / reach) / 2,
            weight * (1 - lean / reach) / 2,
        ]
        points = Column(np.concatenate(values), np.concatenate(weights)).points()
        points[SPREAD, : len(wide) - len(mean)] = self.variances[~wide]
        return points


def coarse_edges(column: Column) -> Array:
    """Return indices that cut the values into bins, each about evenly filled."""
    n_values = len(column.values)
    tail = 2 ** np.arange(int(math.log2(n_values / _FIRST_BINS)) + 1)
    edges = [np.arange(_FIRST_BINS + 1) * n_values // _FIRST_BINS, tail, n_values - tail]
    edges += [_edges_of_spikes(column.values, run) for run in _RUNS if n_values > _LEAST_RUNS * run]
    weights = _NONE
    if column.weights is not None:
        weights, cumulative = column.weights, np.cumsum(column.weights)
        edges.append(
            np.searchsorted(cumulative, np.arange(_FIRST_BINS) / _FIRST_BINS * cumulative[-1])
        )
    return np.sort(_split_uneven(column.values, weights, np.unique(np.concatenate(edges))))


def _edges_of_spikes(values: Array, run: int) -> Array:
    """Cut out runs of values far denser than their surroundings, too few to skew a whole bin."""
    spans = np.diff(values[::run])
    crowding = np.minimum(spans[: -2 * _ASIDE], spans[2 * _ASIDE :]) / (
        spans[_ASIDE:-_ASIDE] + 1e-200
    )
    found = np.flatnonzero(crowding > _CROWDED)
    found = found[np.argsort(-crowding[found])[:_MOST_SPIKES]] + _ASIDE
    return (found[:, None] + np.arange(-1, 3)).ravel() * run


def refine_edges(column: Column, edges: Array, fits: list[Array], per_std: int) -> Array:
    """Add ``per_std`` edges a standard deviation across every component of ``fits``."""
    components = np.concatenate(fits, axis=1)
    grid = np.arange(-_REACH * per_std, _REACH * per_std + 1)[:, None] / per_std
    places = components[MEAN] + grid * np.sqrt(components[VARIANCE])
    return np.union1d(edges, np.searchsorted(column.values, places.ravel()))


def bin_moments(column: Column, edges: Array) -> Bins:
    bins = Bins._make([*np.empty((len(Bins._fields) - 1, len(edges) - 1)), edges])
    weights, spreads = (
        _NONE if each is None else each for each in (column.weights, column.spreads)
    )
    _fill_moments(column.values, weights, spreads, bins)
    return bins


@helper
def _split_place(values: Array, weights: Array, start: int, stop: int) -> int:
    """Return where a bin departs furthest from an even filling, or 0 if it hardly does."""
    length, width = stop - start, values[stop - 1] - values[start]
    if width == 0.0:
        return 0
    place, largest = 0, 0.0
    if length <= _PROBES:
        for index in range(start + 1, stop):
            if values[index] - values[index - 1] > largest:
                place, largest = index, values[index] - values[index - 1]
        if largest > _WIDE_GAP * width:
            return place
    total = float(length)
    if len(weights):
        total = 0.0
        for index in range(start, stop):
            total += weights[index]
    below, reached, largest = 0.0, start, 0.0
    for probe in range(_PROBES + 1):
        index = start + 1 + probe * (length - 2) // _PROBES
        if len(weights):
            for earlier in range(reached, index):
                below += weights[earlier]
        else:
            below = float(index - start)
        reached = index
        for side in range(2):
            departure = abs(below / total - (values[index - side] - values[start]) / width)
            if departure > largest:
                place, largest = index, departure
    return place if largest * np.sqrt(max(total, length)) > _UNEVEN else 0


@kernel
def _split_uneven(values: Array, weights: Array, first_edges: Array) -> Array:
    """Return the edges, unsorted, after splitting each bin until it is evenly filled."""
    edges, stops = np.empty(_MOST_BINS, np.int64), np.empty(_MOST_BINS, np.int64)
    count = len(first_edges)
    for index in range(count):
        edges[index], stops[index] = first_edges[index], first_edges[min(index + 1, count - 1)]
    for _ in range(_MOST_SPLITS):
        before = count
        for index in range(before):
            place = 0
            if stops[index] - edges[index] > 1 and count < _MOST_BINS:
                place = _split_place(values, weights, edges[index], stops[index])
            if place:
                edges[count], stops[count] = place, stops[index]
                count += 1
            stops[index] = place  # 0 marks a bin as settled.
        if count == before:
            break
    return edges[:count]


@kernel
def _fill_moments(values: Array, weights: Array, spreads: Array, bins: Bins) -> None:
    for index in range(len(bins.means)):
        start, stop = bins.edges[index], bins.edges[index + 1]
        own, own_weights, own_spreads = values[start:stop], weights[start:stop], spreads[start:stop]
        total, shift = 0.0, 0.0
        for row in range(len(own)):
            weight = own_weights[row] if len(weights) else 1.0
            total += weight
            shift += weight * (own[row] - own[0])
        mean, second, third = own[0] + shift / total, 0.0, 0.0
        for row in range(len(own)):
            weight = own_weights[row] if len(weights) else 1.0
            spread = own_spreads[row] * own_spreads[row] if len(spreads) else 0.0
            offset = own[row] - mean
            second += weight * (offset * offset + spread)
            third += weight * offset * (offset * offset + 3.0 * spread)
        bins.means[index], bins.weights[index] = mean, total
        bins.variances[index], bins.third_moments[index] = second / total, third / total
