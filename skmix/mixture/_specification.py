"""The user's fixed values, starting values and priors: checked, then standardised to a model."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._containers import read_values
from .._frozen import PROBABILITY, Measure, read_prior
from .._typing import Array
from .._units import DIMENSIONLESS, product_label
from ..inference._distributions import (
    COMPILED_FAMILIES,
    FLAT,
    FOREIGN,
    POWER,
    Prior,
    PriorTable,
    normal,
)
from ._column import Column, local_width, measure_resolution
from ._model import MEAN, PROPORTION, VARIANCE, Model
from ._objective import Objective

NAMES = ("weights", "means", "stds")

# A narrower normal gains likelihood just by sitting on a grid point; this one under 0.002 a row.
_STEPS_PER_STD = 0.6


class Specification(NamedTuple):
    """In the user's units. Arrays are (3, K): weights, means and standard deviations."""

    fixed: Array
    start: Array
    equal_variance: bool
    preset: str | None
    concentrations: Array
    mean_priors: list[Prior] | None
    variance_priors: list[Prior] | None
    is_auto: bool

    def resized(self, n_components: int) -> "Specification":
        """Repeat a specification of one component."""
        return self._replace(
            fixed=self.fixed.repeat(n_components, axis=1),
            start=self.start.repeat(n_components, axis=1),
            concentrations=self.concentrations.repeat(n_components),
            mean_priors=self.mean_priors and self.mean_priors * n_components,
            variance_priors=self.variance_priors and self.variance_priors * n_components,
        )

    @property
    def is_conjugate(self) -> bool:
        return all(prior.is_normal for prior in self.mean_priors or []) and all(
            prior.family == POWER and prior.shape_b == -1 and prior.location == 0
            for prior in self.variance_priors or []
        )


def read_specification(estimator: Any, n_components: int, unit: str | None) -> Specification:
    fixed, start = (
        np.array([_read_vector(estimator, form.format(name), n_components, unit) for name in NAMES])
        for form in ("fixed_{}", "{}_init")
    )
    _check_weights("fixed_weights", fixed[PROPORTION])
    _check_weights("weights_init", start[PROPORTION])
    known = np.unique(fixed[VARIANCE][~np.isnan(fixed[VARIANCE])])
    if estimator.equal_variance and len(known):
        if len(known) > 1:
            raise ValueError(
                f"fixed_stds holds different widths, {known.tolist()}, but equal_variance=True. "
                "Make them equal, or set equal_variance=False."
            )
        fixed[VARIANCE] = known[0]

    preset = estimator.priors if isinstance(estimator.priors, str) else None
    given = {} if preset else estimator.priors or {}
    means = variances = None
    if "means" in given:
        means = read_prior("means", given["means"], Measure([unit] * n_components))
    if "variances" in given:
        count = 1 if estimator.equal_variance else n_components
        squared = Measure([product_label((unit, 2))] * count, is_difference=True)
        own = read_prior("variances", given["variances"], squared) * (n_components // count)
        variances = [prior.truncated("variances", 0.0, math.inf) for prior in own]
    concentrations = np.ones(n_components)
    if "weights" in given:
        concentrations = _read_concentrations(given["weights"], n_components)
    equal = bool(estimator.equal_variance)
    specification = Specification(
        fixed,
        start,
        equal,
        preset,
        concentrations,
        means,
        variances,
        estimator.n_components == "auto",
    )
    _check_backend(specification, estimator.backend)
    return specification


def _read_vector(estimator: Any, name: str, n_components: int, unit: str | None) -> Array:
    given = getattr(estimator, name)
    if given is None:
        return np.full(n_components, np.nan)
    units = [DIMENSIONLESS if "weights" in name else unit]
    values = read_values(name, given, units, is_difference="stds" in name).data
    if values.shape != (n_components,):
        raise ValueError(
            f"{name} has shape {values.shape}, but n_components={n_components}. Give one value a "
            "component, with NaN for any that is left free."
        )
    if np.isinf(values).any():
        raise ValueError(f"{name} contains infinity. Give finite values, or NaN to leave one free.")
    if "means" not in name and (values <= 0).any():
        raise ValueError(
            f"{name}={values.tolist()} has a value that is not positive. Give positive "
            f"{'weights' if 'weights' in name else 'widths'}, or NaN to leave one free."
        )
    return values


def _check_weights(name: str, weights: Array) -> None:
    total = np.nansum(weights)
    if np.isnan(weights).any():
        if total >= 1 - 1e-12:
            raise ValueError(
                f"{name} cannot sum to 1: the given ones sum to {total:g}, which leaves nothing "
                "for the free ones. Lower them."
            )
    elif abs(total - 1) > 1e-6:
        raise ValueError(
            f"{name} must sum to 1, but its sum is {total:g}. Divide by the sum, or put NaN for a "
            "weight that is left free."
        )


def _read_concentrations(frozen: Any, n_components: int) -> Array:
    concentrations: Any = getattr(frozen, "alpha", None)
    if getattr(getattr(frozen, "dist", None), "name", None) == "beta":
        (prior,) = read_prior("weights", frozen, PROBABILITY)
        concentrations = [prior.shape_a, prior.shape_b] if prior[5:7] == (0, 1) else None
    if np.shape(concentrations) != (n_components,):
        raise ValueError(
            f"priors['weights'] is not a Dirichlet distribution of {n_components} weights. Pass "
            f"scipy.stats.dirichlet(alpha), with {n_components} values in alpha."
        )
    return np.array(concentrations, dtype=float)


def _check_backend(specification: Specification, backend: str) -> None:
    if specification.preset == "flat" and backend in ("gibbs", "metropolis"):
        raise ValueError(
            f'priors="flat" has no proper posterior for backend={backend!r} to sample. '
            'Use backend="em" or "lbfgs", or priors=None.'
        )
    priors = [*(specification.mean_priors or []), *(specification.variance_priors or [])]
    if backend != "lbfgs" and any(prior.family == FOREIGN for prior in priors):
        raise ValueError(
            f'backend={backend!r} cannot use these priors. Use backend="lbfgs", which takes any, '
            f'or "metropolis" with priors from the families {COMPILED_FAMILIES}.'
        )
    if backend in ("em", "gibbs") and not specification.is_conjugate:
        raise ValueError(
            f"backend={backend!r} needs priors that are normal for the means and inverse gamma for "
            'the variances. For others use backend="metropolis" or "lbfgs".'
        )


def standardised(values: Array, center: float, scale: float) -> Array:
    """Turn the user's weights, means and widths into components."""
    return np.array([values[0], (values[1] - center) / scale, (values[2] / scale) ** 2])


def in_user_units(components: Array, center: float, scale: float) -> Array:
    """Undo ``standardised`` on an array of shape (..., 3, K)."""
    values = components.copy()
    values[..., MEAN, :] = center + scale * components[..., MEAN, :]
    # Round a mean of 1e30, floating point has no room for a width of 1.
    stds = scale * np.sqrt(components[..., VARIANCE, :])
    values[..., VARIANCE, :] = np.maximum(stds, 2 * np.spacing(np.abs(values[..., MEAN, :])))
    return values


def variance_floor(specification: Specification, column: Column, n_components: int) -> float:
    smallest_gap, step = measure_resolution(column, n_components)
    if specification.variance_priors:
        return 1e-100
    floor = (0.05 * smallest_gap) ** 2  # Reached only by a component on one value.
    if specification.preset is None:
        errors = 0.0 if column.error_variances is None else column.error_variances.min()
        floor = max(floor, (_STEPS_PER_STD * step) ** 2 - errors)
    return floor


def build_objective(
    specification: Specification, column: Column, center: float, scale: float, floor: float
) -> Objective:
    """Return the objective, with no points yet."""
    fixed = standardised(specification.fixed, center, scale)
    n_components = fixed.shape[1]
    lowest, highest = column.values[0], column.values[-1]
    width = float(highest - lowest) or 1.0
    flat = Prior(FLAT, width=width)
    # The wider the means' prior, the more evidence a further component needs. At one range, the
    # posterior over K too often splits a single normal group.
    default = normal(0.0, 3 * width if specification.is_auto else width)
    means = [
        normal((lowest + highest) / 2, width) if specification.preset else default
    ] * n_components
    variances = [flat] * n_components
    if specification.preset == "flat":
        means = variances
    if specification.mean_priors:
        means = [prior.standardised(center, scale) for prior in specification.mean_priors]
    if specification.variance_priors:
        own = specification.variance_priors
        variances = [prior.standardised(0.0, scale).standardised(0.0, scale) for prior in own]
        if specification.equal_variance:
            variances[1:] = [flat] * (n_components - 1)
    priors = PriorTable([*means, *variances])

    # The last free weight is the reference, and a shared variance has one slot.
    has_slot = np.isnan(fixed)
    has_slot[PROPORTION, np.flatnonzero(has_slot[PROPORTION])[-1:]] = False
    slots = np.where(has_slot, has_slot.cumsum().reshape(3, -1) - 1, -1)
    if specification.equal_variance:
        slots[VARIANCE] = slots[VARIANCE, 0]
    model = Model(
        np.empty((4, 0)),
        fixed,
        slots,
        _find_groups(specification),
        specification.concentrations,
        priors.table,
        *_variance_hierarchy(specification, column, width),
        float(floor),
        0.0,
        1.0 - float(np.nansum(fixed[PROPORTION])),
        specification.equal_variance,
        column.error_variances is not None,
    )
    return Objective(model, priors)


def _variance_hierarchy(
    specification: Specification, column: Column, width: float
) -> tuple[float, float, float, bool]:
    if specification.preset == "flat" or specification.variance_priors:
        return 0.0, 0.0, 0.0, False
    if specification.preset == "richardson-green":
        return 2.0, 0.2, 10 / width**2, True
    # A beta each, so that one spike of tied values does not make spikes of the other components.
    return 1.5, 1.5, local_width(column) ** -2, False


def _find_groups(specification: Specification) -> Array:
    """Label each component by the first one that the user did not tell apart from it."""
    priors = [each for each in specification[5:7] if each]
    marks = [
        (specification.fixed[:, k].tobytes(), concentration, *(each[k][:9] for each in priors))
        for k, concentration in enumerate(specification.concentrations)
    ]
    return np.array([marks.index(mark) for mark in marks])
