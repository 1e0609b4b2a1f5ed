"""Building the model: the user's choices, and defaults scaled by the column for the rest."""

import numpy as np

from ..._typing import Array
from ...inference._priors import FLAT, Prior, PriorTable, normal
from ..data._column import Column
from ..data._options import Specification
from ..data._preparation import Data
from ..data._resolution import local_width, measure_resolution
from ..data._scaling import PROPORTION, VARIANCE
from ._layout import Hierarchy, Model
from ._objective import Objective

# A narrower normal gains likelihood just by sitting on a grid point; this one under 0.002 a row.
_STEPS_PER_STD = 0.6
_GAPS_PER_STD = 0.05  # Of the smallest gap: reached only by a component on one value.
_NO_FLOOR = 1e-100
# The wider the means' prior, the more evidence a further component needs. At one range, the
# posterior over K too often splits a single normal group.
_RANGES_FOR_AUTO = 3
_SHAPE = 1.5  # Of a precision and of its beta: tails heavy enough for widths a hundredfold apart.
_RICHARDSON_GREEN = Hierarchy(2.0, 0.2, 10.0, True)  # For a range of 1.


def variance_floor(specification: Specification, column: Column) -> float:
    if specification.variance_priors:
        return _NO_FLOOR
    smallest_gap, step = measure_resolution(column, specification.fixed.shape[1])
    floor = (_GAPS_PER_STD * smallest_gap) ** 2
    if specification.preset is None:
        error = 0.0 if column.errors is None else column.errors.min()
        floor = max(floor, (_STEPS_PER_STD * step) ** 2 - error**2)
    return float(floor)


def build_objective(specification: Specification, data: Data, floor: float) -> Objective:
    """Return the objective, with no points yet."""
    column, (center, scale) = data.column, data.scaling
    fixed = data.scaling.standardise(specification.fixed)
    n_components, lowest, highest = fixed.shape[1], column.values[0], column.values[-1]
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
    model = Model(
        points=column.points(slice(0)),
        fixed=fixed,
        slots=slots,
        groups=_find_groups(specification),
        concentrations=specification.concentrations,
        mean_priors=priors.records[:n_components],
        variance_priors=priors.records[n_components:],
        hierarchy=hierarchy,
        floor=floor,
        offset=0.0,
        free_weight=1.0 - float(np.nansum(fixed[PROPORTION])),
        shared_variance=specification.equal_variance,
        has_errors=column.errors is not None,
    )
    return Objective(model, priors)


def _find_groups(specification: Specification) -> Array:
    """Label each component by the first one that the user did not tell apart from it."""
    priors = [each for each in (specification.mean_priors, specification.variance_priors) if each]
    marks = [
        (specification.fixed[:, k].tobytes(), concentration, *(each[k].numbers for each in priors))
        for k, concentration in enumerate(specification.concentrations)
    ]
    return np.array([marks.index(mark) for mark in marks])
