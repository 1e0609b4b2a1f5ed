"""How much wider the posterior is if neighbouring rows' noise is correlated.

It is a sandwich, with a first-order autoregression for the noise. Slopes are each inlier's, over
its sd, in coordinates whose posterior is a unit normal if the rows are independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ._neighbours import Neighbours

_HIGHEST = 0.98
_DOUBT = 4.0  # Student's t, with half as many degrees of freedom as the rows are worth, adds this.
_FEWEST_INDEPENDENT = 22  # A series that is worth fewer rows does not show its own correlation.


class Widening(NamedTuple):
    matrix: Array | None  # For the draws' offsets, in those coordinates.
    notes: list[str]
    cautions: list[str]


def shared_information(slopes: Array, correlation: float) -> Array:
    """Sum the products of different rows' slopes, each times the correlation at its distance."""
    from scipy import signal  # Importing it takes a while.

    earlier = signal.lfilter([0.0, correlation], [1.0, -correlation], slopes, axis=0)
    half = slopes.T @ earlier
    return half + half.T


def review_series(
    wanted: str, neighbours: Neighbours, shared_at: Callable[[float], Array]
) -> Widening:
    """``shared_at`` gives ``shared_information`` for all rows."""
    if wanted == "correct" and neighbours.is_sorted_by_y:
        caution = (
            'The rows are sorted by y, so they are no series, and serial_correlation="correct" '
            "changed nothing. Pass them in the order in which they were measured."
        )
        return Widening(None, [], [caution] if neighbours.are_alike else [])
    if wanted == "ignore" or not (neighbours.is_series or wanted == "correct"):
        return Widening(None, [], [])
    seen, count = neighbours.correlation, max(neighbours.n_pairs[0], 1)
    # The fit has taken the slowest part of the noise, so the residuals show too little of it.
    shared = shared_at(correlation := float(np.clip(seen, 0, _HIGHEST)))
    taken = max(np.trace(shared), 0.0)
    correlation += ((1 - correlation) * (taken + 1) + 2 * correlation) / count
    correlation = min(correlation + min(seen, 0), _HIGHEST)
    values, axes = np.linalg.eigh(shared_at(max(correlation, 0.0)))
    worth = count * (1 - correlation) / (1 + correlation)
    # The scatter is too small for the same reason; and the correlation is itself uncertain.
    left, doubt = 1 - np.clip(values.sum() / count, 0, 0.5), 1 + _DOUBT / max(worth, _DOUBT)
    factors = np.sqrt((1 + doubt * values.clip(0)) / left)
    widest = factors.max(initial=1)
    found = f"Neighbouring rows' residuals have a correlation of {seen:.2f}"
    if wanted == "warn":
        caution = (
            f"{found}, so the relation's intervals should be up to {widest:.1f} "
            'times as wide. If the rows are a series, set serial_correlation="auto". A missing '
            "term, or groups whose rows lie together, do this too."
        )
        return Widening(None, [], [caution])
    note = f"{found}, so the relation's intervals are up to {widest:.1f} times as wide."
    caution = (
        f"{found}, so the series is worth only about {max(worth, 1):.0f} independent rows, and "
        "even the widened intervals may be too narrow. Fit differences, or a longer series. If "
        "the rows are no series, a term or their groups are missing."
    )
    is_short = neighbours.are_alike and worth < _FEWEST_INDEPENDENT
    return Widening(axes * factors @ axes.T, [note], [caution] if is_short else [])
