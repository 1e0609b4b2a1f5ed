"""Bins and an axis that suit a column as it comes: rounded, on an uneven grid, or with a spike."""

import numpy as np

from .._typing import Array

_FEWEST_BINS = 25
_MOST_BINS = 100
_FINE_GRID = 5  # With more grid points in a bin, no pattern shows.
_SPIKE_WIDTH = 0.5  # A component narrower than this share of a bin is a spike.
# A spike that is _TOWERING times as high as the rest is cut off at _HEADROOM times their height.
_TOWERING = 3.0
_HEADROOM = 1.5


def default_edges(values: Array, is_uneven: bool) -> Array:
    """Return the bins' edges. For rounded values, every bin gets whole cells of their grid."""
    count = int(np.clip(2 * np.sqrt(len(values)), _FEWEST_BINS, _MOST_BINS))
    distinct = np.unique(values)
    if len(distinct) == 1:
        return distinct + np.array([-0.5, 0.5]) * (abs(distinct[0]) or 1)
    gaps, even = np.diff(distinct), np.linspace(distinct[0], distinct[-1], count + 1)
    if len(distinct) < 3:
        return even
    if is_uneven:
        outer = distinct[0] - gaps[0] / 2, distinct[-1] + gaps[-1] / 2
        gaps_cut = np.searchsorted(distinct, even[1:-1]) - 1
        return np.unique([*outer, *(distinct[:-1] + gaps / 2)[gaps_cut]])
    step = gaps.min()
    if np.ptp(distinct) / step > _FINE_GRID * count:
        return even
    width = step * max(round(np.ptp(distinct) / step / count), 1)
    return np.arange(distinct[0] - step / 2, distinct[-1] + width, width)


def axis_top(
    edges: Array, heights: Array, means: Array, stds: Array, components: Array
) -> float | None:
    """Return the height that shows all but the spikes, or None if they are no trouble."""
    is_spike = stds < _SPIKE_WIDTH * np.median(np.diff(edges))
    if is_spike.all() or not is_spike.any():
        return None
    reach = 3 * stds[is_spike, None]
    is_under = (edges[1:] >= means[is_spike, None] - reach) & (
        edges[:-1] <= means[is_spike, None] + reach
    )
    rest = max(
        heights[~is_under.any(axis=0)].max(initial=0), components[~is_spike].sum(axis=0).max()
    )
    return _HEADROOM * rest if components.max() > _TOWERING * rest > 0 else None
