"""Whether the thresholds can be trusted as gates between groups."""

import numpy as np

from ..._typing import Array
from ..data._scaling import Scaling
from ..starts._neighbours import Neighbour
from ._peaks import find_landscape, has_one_peak
from ._result import ColumnFit, Recording, Tally
from ._thresholds import find_thresholds

_MOVED_SHARE = 0.03  # Of the rows on a gate's lesser side, that must change sides.


def about_moved_gates(fit: ColumnFit, better: list[Neighbour], scaling: Scaling) -> dict[str, str]:
    others = [(each, scaling.in_user_units(each.components)) for each in better]
    moved = (_describe_move(fit, *other) for other in others)
    # Only the best decides: true zeros beside a skewed group also pass, less well, for limits.
    if first := next(moved, None):
        return {
            "gates": f"The data are not {fit.values.shape[1]} normal groups, so thresholds_ "
            f"({_listed(fit.thresholds)}) may be wrong. {' '.join([first, *filter(None, moved)])}"
        }
    return {}


def about_one_peak(fit: ColumnFit) -> dict[str, str]:
    if np.isfinite(fit.thresholds).any() and has_one_peak(fit):
        return {
            "one peak": "The fitted density has one peak, which thresholds_ cuts at "
            f"{_listed(fit.thresholds)}. The components may only describe the shape of one group, "
            "and where they meet rests on their being normal. Gate there only if you know that "
            "there are such groups."
        }
    return {}


def _describe_move(fit: ColumnFit, neighbour: Neighbour, values: Array) -> str | None:
    """Return None if the neighbour parts the rows as the fit does."""
    gates = cuts = find_thresholds(values)
    if values.shape != fit.values.shape:  # Several components may make one group.
        recording = Recording(fit.recording.window)
        other = fit._replace(values=values, sampled=None, sizes=None, recording=recording)
        gates = find_landscape(other).valleys
    tally = fit.tally
    if _agree(tally, gates, fit.thresholds) and _agree(tally, fit.thresholds, np.r_[gates, cuts]):
        return None
    gates = gates[~np.isnan(gates)]
    where = f"parts them at {_listed(gates)}" if len(gates) else "does not part them"
    return f"A fit with {neighbour.argument} gains {neighbour.gain:,.0f} in BIC, and {where}."


def _agree(tally: Tally, gates: Array, others: Array) -> bool:
    """Whether each gate has one of the others with hardly any rows between them."""
    ours, theirs = (tally.rows_below(each[~np.isnan(each)]) for each in (gates, others))
    lesser = np.minimum(ours, tally.weights.sum() - ours)
    allowed = np.maximum(_MOVED_SHARE * lesser, 1)
    return bool((np.abs(ours - theirs[:, None]) <= allowed).any(axis=0).all())


def _listed(cuts: Array) -> str:
    return ", ".join(f"{cut:.5g}" for cut in cuts)
