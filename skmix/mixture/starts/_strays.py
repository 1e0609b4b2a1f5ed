"""Learning where the strays lie, given the components."""

import numpy as np

from ..._numerics._compile import kernel
from ..._typing import Array
from ..data._column import VALUE, WEIGHT
from ..data._preparation import Data
from ..data._scaling import PROPORTION
from ..model._density import log_likelihood, new_terms, point_log_density
from ..model._layout import FEWEST_STRAYS, Model
from ..model._objective import Objective
from ..model._strays import Strays, span_of

_SHARING_STEPS = 20  # A cell that only limits reach starts nearly empty, and grows by a factor.


def refit_strays(data: Data, objective: Objective, components: Array) -> Objective:
    """Lay the cells round the components, and fill them with each row's share as a stray."""
    weights = components[PROPORTION]
    is_filled = weights >= min(1 / data.total_weight, weights.max())
    assumed = Strays.around(*span_of(components[:, is_filled]), data)
    rows = data.final_rows([components], 0, assumed.edges)
    model = objective.on(rows).model

    logs, n_points = np.empty(len(model.stray_logs)), model.points.shape[1]
    _fill_log_densities(model, components, logs)
    shares = max(1 - weights.sum(), FEWEST_STRAYS) * np.exp(model.stray_logs - logs)
    cells, strays = assumed.cells(model.points[VALUE]), shares[:n_points] * model.points[WEIGHT]
    counts = np.bincount(cells, strays, len(assumed.masses))
    fitted = assumed.updated(counts)
    if data.limits:  # EM shares each censored stray among the cells that its range overlaps.
        strays = shares[n_points:] * np.maximum(model.ranges[WEIGHT], 0)
        parts = assumed.overlaps(model.ranges) / assumed.masses
        for _ in range(_SHARING_STEPS):
            pulls = strays / np.maximum(parts @ fitted.masses, 1e-200) @ parts
            fitted = assumed.updated(counts + pulls * fitted.masses)
    return objective.on(rows, fitted)


@kernel
def _fill_log_densities(model: Model, components: Array, logs: Array) -> None:
    terms = new_terms(model.points, model.ranges, components.shape[1])
    log_likelihood(model, components, components.shape[1], terms)
    for i in range(len(logs)):
        logs[i] = point_log_density(terms, i)
