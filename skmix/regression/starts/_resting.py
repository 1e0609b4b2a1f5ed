"""Relations that rest on one value, where the rows then have next to no noise.

Those rows, such as the empty wings of a peak of counts, would pass for a limit or for an exact fit.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._numerics._robust import MAD_TO_STD, weighted_median
from ..data._preparation import Data, without_piles
from ..model._pilot import ROUNDING_MARGIN, Pilot
from ..model.parts._relation import straight_line

# A pile is the relation's own if at this share of its rows the first fit is within so many widths.
_EXPLAINED, _NEAR = 0.8, 0.25
_ACTIVE, _FEWEST_ACTIVE = 0.1, 3  # Rows off the rest by this share of the range; and spare ones.
_UNEXPLAINED = 0.5  # Of their height: their residuals are less, unless they are just far out in X.
_NOISIER = 10.0  # Than most rows.
_FLOOR = 0.01  # Of their noise: the scatter's terms can span that range.


def search_with_rest(
    search: Callable[[Data], tuple[Data, Pilot]], data: Data, is_linear: bool
) -> tuple[Data, Pilot]:
    """Run the search. If the relation rests, measure the noise where it moves, and set a floor."""
    if is_linear and not data.ties.piles:
        return search(data)
    if data.ties.piles and not is_linear:  # The pile may be all that fixes a baseline.
        whole, pilot = search(without_piles(data))
        if resting := _at_rest(
            whole._replace(ties=whole.ties._replace(piles=data.ties.piles)), pilot
        ):
            return resting
    data, pilot = search(data)
    return _at_rest(data, pilot) or (data, pilot)


def _at_rest(data: Data, pilot: Pilot) -> tuple[Data, Pilot] | None:
    rows, ties = data.sample.without_limits(), data.ties
    relation = straight_line if pilot.curve is None else pilot.curve.evaluate
    (fitted,) = relation(rows.X, pilot.lines[:1])
    heights, sizes = np.abs(fitted - weighted_median(fitted, rows.weight)), np.abs(rows.y - fitted)
    active = heights > _ACTIVE * heights.max()
    if active.sum() < pilot.lines.shape[1] + _FEWEST_ACTIVE:
        return None
    if not np.median(sizes[active] / heights[active]) < _UNEXPLAINED:
        return None
    own = MAD_TO_STD * float(weighted_median(sizes[active], rows.weight[active]))
    for pile in ties.piles:
        if np.mean(sizes[rows.y == pile.value] < _NEAR * own + ties.step) < _EXPLAINED:
            return None
    typical = max(MAD_TO_STD * float(weighted_median(sizes, rows.weight)), pilot.resolution)
    if not (ties.piles or own > _NOISIER * typical):
        return None
    data = data._replace(ties=ties._replace(piles=[]))
    if rows.y_err.all() or own < ROUNDING_MARGIN * pilot.resolution:  # No scatter can collapse.
        return data, pilot
    floor = max(_FLOOR * own, ties.step / math.sqrt(12))
    return data, pilot._replace(scale=max(own, floor), floor=floor)
