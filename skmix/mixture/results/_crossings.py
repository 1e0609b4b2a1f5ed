"""Where labels and thresholds disagree: a wide component wins again beyond a narrow one."""

import numpy as np

from ..._typing import Array
from ..data._column import Cells
from ..data._scaling import MEAN
from ._predictor import MixtureDensity
from ._result import ColumnFit, Stretch
from ._tabulated import for_groups

# A crossing is narrowed down to a millionth of the gap that it lies in.
_PROBES = 33
_ROUNDS = 4


def outer_stretches(fit: ColumnFit) -> list[Stretch]:
    """Return the stretches of x where labels and thresholds disagree, if inliers lie there."""
    if fit.stretches is not None:
        return fit.stretches
    predictor, means = for_groups(fit), fit.groups[MEAN]
    weights = fit.tally.weights * (predictor.outlier_proba(Cells(fit.tally.values)) < 0.5)
    places = np.append(fit.tally.values[weights > 0], means)
    order = np.argsort(places)
    places, weights = places[order], np.append(weights[weights > 0], 0 * means)[order]
    labels = predictor.labels(Cells(places))
    firsts = np.flatnonzero(np.diff(labels, prepend=-1))
    cuts = [_crossing(predictor, *places[first - 1 : first + 1]) for first in firsts[1:]]
    ends = np.array([-np.inf, *cuts, np.inf])
    shares = np.add.reduceat(weights, firsts) / fit.tally.n_rows
    stretches = map(Stretch, labels[firsts], ends[:-1], ends[1:], shares)
    return [
        each
        for each in stretches
        if each.share and not each.low < means[each.component] < each.high
    ]


def outer_crossings(fit: ColumnFit) -> Array:
    ends = np.unique([[each.low, each.high] for each in outer_stretches(fit)])
    return ends[np.isfinite(ends)]


def describe_stretch(stretch: Stretch) -> str:
    where = f"From {stretch.low:.4g} to {stretch.high:.4g}"
    if np.isinf(stretch.low):
        where = f"Below {stretch.high:.4g}"
    elif np.isinf(stretch.high):
        where = f"Above {stretch.low:.4g}"
    return (
        f"{where}, past an outer crossing, the wider component {stretch.component} is the likelier "
        f"again: predict gives it about {100 * stretch.share:.2g}% of the fitted rows "
        "there. To label by thresholds_ alone, use numpy.digitize."
    )


def _crossing(predictor: MixtureDensity, low: float, high: float) -> float:
    for _ in range(_ROUNDS):
        probes = np.linspace(low, high, _PROBES)
        labels = predictor.labels(Cells(probes))
        first = max(int(np.argmax(labels != labels[0])), 1)
        low, high = probes[first - 1 : first + 1]
    return low / 2 + high / 2
