"""Whether a more general model would move the thresholds, and whether the fit may adopt it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array
from ..data._grouping import Grouping
from ..data._options import ORDER_KEYS, Options
from ..data._scaling import ColumnScaling
from ..model._layout import find_order
from ..starts._neighbours import Neighbour
from ._cautions import LEAST_MEASURED
from ._peaks import count_maxima, find_landscape
from ._result import ColumnFit, Recording, Tally
from ._thresholds import find_thresholds

_MOVED_SHARE = 0.03  # A threshold has moved if this share of its smaller side changes sides.
_STRONG_GAIN = 6  # Kass & Raftery (1995) call this gain in BIC strong evidence.


class Finding(NamedTuple):
    """A better model that parts the rows elsewhere."""

    neighbour: Neighbour
    thresholds: Array
    has_same_groups: bool  # Whether it finds as many as were asked for.
    grouping: Grouping | None = None  # If it has more components than that.


def find_remedy(
    fit: ColumnFit, better: list[Neighbour], scaling: ColumnScaling, options: Options
) -> Finding | None:
    """Return the best neighbour that may stand in for the fit, if the very best moves a threshold.

    Only that one decides: true zeros beside a skewed group also pass, less well, for limits.
    """
    for rank, neighbour in enumerate(better):
        finding = _examine(fit, neighbour, scaling, options)
        if finding is None and not rank:
            break
        if (
            finding
            and finding.has_same_groups
            and options.specification.may_adopt(finding.grouping)
        ):
            return finding
    return None


def about_moved_thresholds(
    fit: ColumnFit, better: list[Neighbour], scaling: ColumnScaling, options: Options
) -> dict[str, str]:
    """Report a neighbour that cannot stand in for the fit, if the evidence for it is strong."""
    gains = [each.bic_gain(fit.tally.n_rows) for each in better]
    if max(gains, default=0) < _STRONG_GAIN:
        return {}
    finding = _examine(fit, better[int(np.argmax(gains))], scaling, options)
    if finding is None:
        return {}
    thresholds = finding.thresholds[~np.isnan(finding.thresholds)]
    where = f"parts them at {_listed(thresholds)}" if len(thresholds) else "does not part them"
    fix = "Check the number of groups, n_components."
    if finding.has_same_groups:
        fix = "With the default priors and equal_variance, the fit could use that model."
    return {
        "thresholds": f"The data are not {len(fit.thresholds) + 1} normal groups, so thresholds_ "
        f"({_listed(fit.thresholds)}) may be wrong. A fit with {finding.neighbour.change} gains "
        f"{max(gains):,.0f} in BIC, and {where}. {fix}"
    }


def _examine(
    fit: ColumnFit, neighbour: Neighbour, scaling: ColumnScaling, options: Options
) -> Finding | None:
    """Return None if the neighbour parts the rows as the fit does."""
    values, n_groups = scaling.in_user_units(neighbour.components), len(fit.thresholds) + 1
    other = fit._replace(values=values, recording=Recording(fit.recording.window))
    thresholds = cuts = find_thresholds(values)
    if values.shape[1] > n_groups:
        peaks, thresholds = find_landscape(other)
    if _agree(fit.tally, thresholds, fit.thresholds) and _agree(
        fit.tally, fit.thresholds, np.r_[thresholds, cuts]
    ):
        return None
    if values.shape[1] == n_groups:
        return Finding(
            neighbour, thresholds, count_maxima(other) == n_groups and _is_seen(neighbour)
        )
    if len(peaks) != n_groups:
        return Finding(neighbour, thresholds, False)
    grouping, key = Grouping.of(values, peaks), ORDER_KEYS[options.order_by]
    order = find_order(grouping.groups(values), np.zeros(n_groups, int), key)
    return Finding(neighbour, thresholds, True, grouping._replace(order=np.array(order)))


def _is_seen(neighbour: Neighbour) -> bool:
    """Whether no component hides beyond a pile's limit. Such a pile is a group in itself."""
    _, means, variances = neighbour.components
    scores = [side * (limit - means) / np.sqrt(variances) for side, limit, _ in neighbour.piles]
    return bool(np.all(special.ndtr(scores) > LEAST_MEASURED))


def about_one_peak(fit: ColumnFit) -> dict[str, str]:
    if np.isfinite(fit.thresholds).any() and count_maxima(fit) == 1:
        return {
            "one peak": "The fitted density has one peak, which thresholds_ cuts at "
            f"{_listed(fit.thresholds)}. The components may only describe the shape of one group, "
            "and where they meet rests on their being normal. Cut there only if you know that "
            "there are such groups."
        }
    return {}


def _agree(tally: Tally, thresholds: Array, others: Array) -> bool:
    """Whether each threshold has one of the others with hardly any rows between them."""
    ours, theirs = (tally.rows_below(each[~np.isnan(each)]) for each in (thresholds, others))
    lesser = np.minimum(ours, tally.weights.sum() - ours)
    allowed = np.maximum(_MOVED_SHARE * lesser, 1)
    return bool((np.abs(ours - theirs[:, None]) <= allowed).any(axis=0).all())


def _listed(cuts: Array) -> str:
    return ", ".join(f"{cut:.5g}" for cut in cuts)
