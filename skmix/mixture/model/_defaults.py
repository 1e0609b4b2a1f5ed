"""Building the model: the user's choices, and defaults scaled by the column for the rest."""

import numpy as np

from ..._typing import Array
from ...inference._priors import FLAT, Prior, PriorTable, normal
from ..data._grid import local_width
from ..data._options import Specification
from ..data._preparation import ColumnData
from ..data._scaling import PROPORTION, VARIANCE
from ._layout import Hierarchy, MixtureModel
from ._objective import Objective
from ._outliers import first_outliers

# The least sd, in steps of a grid. A narrower normal gains likelihood just by sitting on a grid
# point, and this one gains under 0.002 a row.
STEPS_PER_STD = 0.6
_GAPS_PER_STD = 0.05  # The least sd, in smallest gaps. Only a component on one value reaches it.
_NO_FLOOR = 1e-100
# The wider the means' prior, the more evidence a further component needs. At one range, the
# posterior over K too often splits a single normal group.
_RANGES_FOR_AUTO = 3
# The shape of the gamma priors of a precision and of its rate. It allows widths that differ a
# hundredfold.
_SHAPE = 1.5
_RICHARDSON_GREEN = Hierarchy(2.0, 0.2, 10.0, True)  # For a range of 1.
# The beta prior of the outliers' fraction, as rows of each kind. A twentieth is usual, and over a
# fifth is rare.
_PRIOR_OUTLIERS = 1.0
_PRIOR_MEMBERS = 19.0


def _variance_floor(specification: Specification, data: ColumnData) -> float:
    if specification.variance_priors:
        return _NO_FLOOR
    floor = (_GAPS_PER_STD * data.resolution.smallest_gap) ** 2
    if specification.guards_rounding:
        error = 0.0 if data.column.errors is None else data.column.errors.min()
        floor = max(floor, (STEPS_PER_STD * data.resolution.step) ** 2 - error**2)
    return float(floor)


def build_objective(specification: Specification, data: ColumnData) -> Objective:
    """Return the objective, with no rows yet."""
    column, (center, scale) = data.column, data.scaling
    fixed = data.scaling.standardise(specification.fixed)
    if specification.allow_outliers and not np.isnan(fixed[PROPORTION]).any():
        fixed[PROPORTION] /= fixed[PROPORTION].sum()  # Or their rounding would count as outliers.
    n_components, (lowest, highest) = fixed.shape[1], data.extent
    width = float(highest - lowest) or 1.0
    flat, hierarchy = Prior(FLAT, width=width), Hierarchy()
    if specification.preset == "flat":
        mean = flat
    elif specification.preset == "richardson-green":
        mean = normal((lowest + highest) / 2, width)
        hierarchy = _RICHARDSON_GREEN._replace(beta_rate=_RICHARDSON_GREEN.beta_rate / width**2)
    else:
        mean = normal(0.0, width * (_RANGES_FOR_AUTO if specification.is_auto else 1))
        # A beta each, so that one spike of tied values does not make spikes of the others.
        hierarchy = Hierarchy(_SHAPE, _SHAPE, local_width(column) ** -2)
    means, variances = [mean] * n_components, [flat] * n_components
    if specification.mean_priors:
        means = [prior.standardised(center, scale) for prior in specification.mean_priors]
    if specification.variance_priors:
        own, hierarchy = specification.variance_priors, Hierarchy()
        variances = [prior.standardised(0.0, scale).standardised(0.0, scale) for prior in own]
        if specification.equal_variance:
            variances[1:] = [flat] * (n_components - 1)
    priors = PriorTable([*means, *variances])

    # The last free weight is the reference, and a shared variance has one slot.
    has_slot = np.isnan(fixed)
    has_slot[PROPORTION, np.flatnonzero(has_slot[PROPORTION])[-1:]] = False
    slots = np.where(has_slot, has_slot.cumsum().reshape(fixed.shape) - 1, -1)
    if specification.equal_variance:
        slots[VARIANCE] = slots[VARIANCE, 0]
    model = MixtureModel(
        points=column.points(slice(0)),
        fixed=fixed,
        slots=slots,
        groups=_find_groups(specification),
        concentrations=specification.concentrations,
        mean_priors=priors.records[:n_components],
        variance_priors=priors.records[n_components:],
        hierarchy=hierarchy,
        floor=_variance_floor(specification, data),
        offset=0.0,
        free_weight=1.0 - float(np.nansum(fixed[PROPORTION])),
        shared_variance=specification.equal_variance,
        has_errors=column.errors is not None,
    )
    if not specification.allow_outliers:
        return Objective(model, priors, None)
    model = model._replace(outlier_slot=model.size)
    if specification.preset != "flat":
        model = model._replace(prior_outliers=_PRIOR_OUTLIERS, prior_members=_PRIOR_MEMBERS)
    return Objective(model, priors, first_outliers(data))


def _find_groups(specification: Specification) -> Array:
    """Label each component by the first one that the user did not tell apart from it."""
    priors = [each for each in (specification.mean_priors, specification.variance_priors) if each]
    marks = [
        (specification.fixed[:, k].tobytes(), concentration, *(each[k].numbers for each in priors))
        for k, concentration in enumerate(specification.concentrations)
    ]
    return np.array([marks.index(mark) for mark in marks])
