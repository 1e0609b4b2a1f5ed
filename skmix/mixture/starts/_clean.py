"""Preferring a clean split on an uneven grid.

Transformed counts are skewed. A wide component can then gain likelihood by taking one group's tail
along with all of the other group, across an empty gap.
"""

import numpy as np
from scipy import special

from ..._typing import Array
from ..data._column import SPREAD, VALUE, WEIGHT

# The most log-likelihood a row that it gains so. A clean mode further down loses.
SHAPE_MISFIT = 0.1
# A mode is clean if under this share of each component's rows is in doubt, and each has this share
# of all rows.
_DOUBTFUL, _LEAST_SHARE = 0.02, 0.005


def is_clean(points: Array, components: Array) -> bool:
    weights, means, variances = components[..., None]
    squares = (points[VALUE] - means) ** 2 + points[SPREAD]
    logs = np.log(weights) - (np.log(variances) + squares / variances) / 2
    shares = special.softmax(logs, axis=0)
    doubtful, rows = (each @ points[WEIGHT] for each in (shares * (1 - shares), shares))
    return bool((doubtful < _DOUBTFUL * rows).all() and rows.min() > _LEAST_SHARE * rows.sum())
