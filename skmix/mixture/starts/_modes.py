"""Finding the modes, by restarts on compressed values, and where any outliers lie."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._numerics._compile import kernel
from ..._typing import Array, Generator
from ...inference._cost import evaluation_seconds
from ...inference._modes import require_modes, search_modes
from ...inference._parallel import Runner
from ..data._column import VALUE, WEIGHT
from ..data._preparation import ColumnData
from ..data._scaling import PROPORTION
from ..model._density import log_likelihood, new_terms, point_log_density
from ..model._layout import FEWEST_OUTLIERS, MixtureModel
from ..model._objective import Objective
from ..model._outliers import OutlierDensity, span_of
from ._climbs import ALSO_CHECK, ROUGH_TOL, Climb, Optimiser, make_sieve
from ._guesses import constrain, make_starts, split_starts

SETTLING = {"max_iter": 4, "tol": 0.1}  # Between two steps of the build-up.
_OUTLIER_ROUNDS = 3  # Each about halves the error of the outliers' density under the components.

_SHARING_STEPS = 20  # A cell that only limits reach starts nearly empty, and grows by a factor.


class Search(NamedTuple):
    objective: Objective
    climbs: list[Climb]  # To distinct modes, the best first.


def search(
    data: ColumnData,
    objective: Objective,
    given: Array,
    smaller: Array | None,
    optimiser: Optimiser,
    generator: Generator,
    runner: Runner,
) -> Search:
    """Climb roughly from every start. The first has the ``given`` values.

    ``smaller`` is a fit of one component fewer, whose components are split for further starts.
    """
    objective = objective.on(data.search)
    settle = partial(optimiser.by_em, **SETTLING)
    starts = make_starts(data, objective, given, optimiser.n_init, settle, generator)
    rough = optimiser.rough()
    if smaller is not None:
        starts = np.concatenate([starts, constrain(objective.model, split_starts(smaller))])
        rough["tol"] = max(optimiser.tol, ROUGH_TOL)  # A collapse can be slow to show.
    are_same, is_collapsed, margin = make_sieve(objective.model, optimiser)
    seconds = rough["max_iter"] * evaluation_seconds(data.search.points.shape[1], given.size)
    climbs = search_modes(
        partial(optimiser.climb, objective, **rough),
        starts,
        are_same,
        is_collapsed,
        margin,
        runner,
        seconds,
        compiled=True,
    )
    climbs = require_modes(climbs, ALSO_CHECK)
    return with_outliers(data, Search(objective, climbs), optimiser)


def with_outliers(data: ColumnData, found: Search, optimiser: Optimiser) -> Search:
    """Fit any outliers' distribution and the best mode to each other, in turns."""
    objective, (best, *rest) = found
    for _ in range(_OUTLIER_ROUNDS * objective.model.has_outliers):
        objective = refit_outliers(data, objective, best.components)
        best = optimiser.by_em(objective, best.components, **optimiser.rough())
    return Search(objective, [best, *rest])


def refit_outliers(data: ColumnData, objective: Objective, components: Array) -> Objective:
    """Lay the cells round the components, and fill them with each row's share as an outlier."""
    weights = components[PROPORTION]
    is_filled = weights >= min(1 / data.total_weight, weights.max())
    assumed = OutlierDensity.around(*span_of(components[:, is_filled]), data)
    rows = data.final_rows([components], 0, assumed.edges)
    model = objective.on(rows).model

    logs, n_points = np.empty(len(model.outlier_logs)), model.points.shape[1]
    _fill_log_densities(model, components, logs)
    shares = max(1 - weights.sum(), FEWEST_OUTLIERS) * np.exp(model.outlier_logs - logs)
    cells, outliers = assumed.cells(model.points[VALUE]), shares[:n_points] * model.points[WEIGHT]
    counts = np.bincount(cells, outliers, len(assumed.masses))
    fitted = assumed.updated(counts)
    if data.limits:  # EM shares each censored outlier among the cells that its range overlaps.
        outliers = shares[n_points:] * np.maximum(model.ranges[WEIGHT], 0)
        parts = assumed.overlaps(model.ranges) / assumed.masses
        for _ in range(_SHARING_STEPS):
            pulls = outliers / np.maximum(parts @ fitted.masses, 1e-200) @ parts
            fitted = assumed.updated(counts + pulls * fitted.masses)
    return objective.on(rows, fitted)


@kernel
def _fill_log_densities(model: MixtureModel, components: Array, logs: Array) -> None:
    terms = new_terms(model.points, model.ranges, components.shape[1])
    log_likelihood(model, components, components.shape[1], terms)
    for i in range(len(logs)):
        logs[i] = point_log_density(terms, i)
