"""The constructor's arguments, checked and in a column's units."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._inputs._containers import read_values
from ..._inputs._options import (
    check_between,
    check_choice,
    check_count,
    check_priors,
    check_storage,
    read_run_options,
)
from ..._inputs._priors import PROBABILITY, Measure, read_prior
from ..._inputs._units import DIMENSIONLESS, product_label
from ..._typing import Array
from ...inference._chains import RunOptions
from ...inference._priors import COMPILED_FAMILIES, FOREIGN, POWER, Prior
from ._grouping import Grouping
from ._limits import Window
from ._scaling import MEAN, NAMES, PROPORTION, STD

SAMPLERS = ("gibbs", "metropolis")
ORDER_KEYS = {"mean": MEAN, "weight": PROPORTION, "std": STD, None: None}
MAX_COMPONENTS = 200
_MOST_RESTARTED_COMPONENTS = 500_000  # Each keeps a path of up to 2.4 kB.
_SUM_TOLERANCE = 1e-6  # Weights typed as decimals sum to 1 only so well.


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
    allow_outliers: bool
    may_add_outliers: bool  # Whether the user left these two to the fit.
    may_reshape: bool
    window: Window = Window()

    def resized(self, n_components: int) -> "Specification":
        """Repeat the first component's specification, with no starting values."""
        return self._replace(
            fixed=self.fixed[:, :1].repeat(n_components, axis=1),
            start=np.full((len(self.start), n_components), np.nan),
            concentrations=self.concentrations[:1].repeat(n_components),
            mean_priors=self.mean_priors and self.mean_priors[:1] * n_components,
            variance_priors=self.variance_priors and self.variance_priors[:1] * n_components,
        )

    def with_outliers(self) -> "Specification":
        return self._replace(allow_outliers=True, may_add_outliers=False)

    def may_adopt(self, grouping: Grouping | None) -> bool:
        """Whether a more general model leaves what the user asked for as it is.

        A preset is a published model. Priors and a shared variance are about single components.
        """
        is_about_components = self.equal_variance or self.mean_priors or self.variance_priors
        return self.preset is None and not (grouping and is_about_components)

    @property
    def has_fixed(self) -> bool:
        return not np.isnan(self.fixed).all()

    @property
    def known_means(self) -> Array:
        """The fixed and starting means, with NaN for the others."""
        return np.append(self.fixed[MEAN], self.start[MEAN])

    @property
    def can_grow(self) -> bool:
        """Whether the size was given, and one more component would need no other argument."""
        priors = self.concentrations, self.mean_priors or [], self.variance_priors or []
        are_alike = all(each == own[0] for own in priors for each in own)
        return are_alike and not self.is_auto and not self.has_fixed

    @property
    def guards_rounding(self) -> bool:
        """Whether to keep components off single rounded values. Others' priors stay exact."""
        return self.preset is None and not self.variance_priors

    @property
    def is_conjugate(self) -> bool:
        return all(prior.is_normal for prior in self.mean_priors or []) and all(
            prior.family == POWER and prior.shape_b == -1 and prior.location == 0
            for prior in self.variance_priors or []
        )


class Options(NamedTuple):
    specification: Specification  # With "auto", of one component.
    most_components: int
    order_by: str | None
    step_size: float | None
    run: RunOptions
    grouping: Grouping | None = None  # Set if the fit makes a group of several components.

    @property
    def is_sampled(self) -> bool:
        return self.run.backend in SAMPLERS

    def specified(self, **changes: Any) -> "Options":
        return self._replace(specification=self.specification._replace(**changes))


def read_options(estimator: Any, n_columns: int, unit: str | None) -> Options:
    """Read the constructor's arguments for a column in ``unit``."""
    check_count("n_components", estimator.n_components, 1, MAX_COMPONENTS, auto=True)
    check_count("max_components", estimator.max_components, 1, MAX_COMPONENTS)
    check_choice("equal_variance", estimator.equal_variance, (True, False))
    check_choice("allow_outliers", estimator.allow_outliers, ("auto", True, False))
    check_choice("group_shape", estimator.group_shape, ("auto", "normal"))
    check_choice("order_by", estimator.order_by, list(ORDER_KEYS))
    check_priors(estimator.priors, ("flat", "richardson-green"), ("weights", "means", "variances"))
    run = read_run_options(estimator, ("em", "lbfgs", *SAMPLERS))
    if estimator.step_size is not None:
        check_between("step_size", estimator.step_size, 0)
        if estimator.backend != "metropolis":
            raise ValueError(
                f"step_size has no meaning for backend={estimator.backend!r}. "
                'Use backend="metropolis", or step_size=None.'
            )
    is_auto = estimator.n_components == "auto"
    if is_auto:
        _check_auto(estimator)
    size = int(estimator.max_components if is_auto else estimator.n_components)
    check_storage(*run.plan.shape, 3 * size * (n_columns if estimator.backend in SAMPLERS else 1))
    if estimator.n_init * size > _MOST_RESTARTED_COMPONENTS:
        raise ValueError(
            f"n_init={estimator.n_init:,} times {size} components is over the memory limit of "
            f"{_MOST_RESTARTED_COMPONENTS:,}. Lower n_init."
        )
    specification = read_specification(estimator, 1 if is_auto else size, unit)
    step_size = None if estimator.step_size is None else float(estimator.step_size)
    return Options(specification, size, estimator.order_by, step_size, run)


def check_cuts(options: Options, name: str) -> None:
    """Refuse "gibbs" where values are unseen: its steps are conjugate only for measured ones."""
    if options.run.backend != "gibbs":
        return
    fix = 'Use backend="metropolis" to sample, or "em" or "lbfgs".'
    if options.specification.is_auto:
        fix = (
            'Use backend="em" or "lbfgs" to choose the number of components, and "metropolis" '
            "with that number to sample."
        )
    raise ValueError(f'backend="gibbs" cannot do {name}. {fix}')


def _check_auto(estimator: Any) -> None:
    if estimator.backend == "metropolis":
        raise ValueError(
            'backend="metropolis" cannot do n_components="auto". Use "gibbs" for the posterior '
            'over the number of components, or "em" or "lbfgs" to choose it by BIC.'
        )
    per_component = [form.format(name) for name in NAMES for form in ("fixed_{}", "{}_init")]
    given = [name for name in per_component if getattr(estimator, name) is not None]
    if isinstance(estimator.priors, dict) and "weights" in estimator.priors:
        given.append("priors['weights']")
    if given:
        raise ValueError(
            f'{given[0]} has one value a component, so it cannot go with n_components="auto". '
            "Give n_components as a number, or remove it."
        )


def read_specification(estimator: Any, n_components: int, unit: str | None) -> Specification:
    fixed, start = (
        np.array([_read_vector(estimator, form.format(name), n_components, unit) for name in NAMES])
        for form in ("fixed_{}", "{}_init")
    )
    _check_weights("fixed_weights", fixed[PROPORTION])
    _check_weights("weights_init", start[PROPORTION])
    known = np.unique(fixed[STD][~np.isnan(fixed[STD])])
    if estimator.equal_variance and len(known):
        if len(known) > 1:
            raise ValueError(
                f"fixed_stds holds different widths, {known.tolist()}, but equal_variance=True. "
                "Make them equal, or set equal_variance=False."
            )
        fixed[STD] = known[0]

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
    priors, is_auto = (preset, concentrations, means, variances), estimator.n_components == "auto"
    specification = Specification(
        fixed,
        start,
        bool(estimator.equal_variance),
        *priors,
        is_auto,
        allow_outliers=estimator.allow_outliers not in ("auto", False),
        may_add_outliers=estimator.allow_outliers == "auto",
        may_reshape=estimator.group_shape == "auto",
    )
    _check_backend(specification, estimator.backend)
    return specification


def _read_vector(estimator: Any, name: str, n_components: int, unit: str | None) -> Array:
    """Return an argument's value for each component, in shape (K,), with NaN if it is free."""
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
    elif abs(total - 1) > _SUM_TOLERANCE:
        raise ValueError(
            f"{name} must sum to 1, but its sum is {total:g}. Divide by the sum, or put NaN for a "
            "weight that is left free."
        )


def _read_concentrations(frozen: Any, n_components: int) -> Array:
    """Return the Dirichlet prior's parameters, in shape (K,)."""
    concentrations: Any = getattr(frozen, "alpha", None)
    if getattr(getattr(frozen, "dist", None), "name", None) == "beta":
        (prior,) = read_prior("weights", frozen, PROBABILITY)
        concentrations = (
            [prior.shape_a, prior.shape_b] if (prior.low, prior.high) == (0, 1) else None
        )
    if np.shape(concentrations) != (n_components,):
        raise ValueError(
            f"priors['weights'] is not a Dirichlet distribution of {n_components} weights. Pass "
            f"scipy.stats.dirichlet(alpha), with {n_components} values in alpha."
        )
    return np.array(concentrations, dtype=float)


def _check_backend(specification: Specification, backend: str) -> None:
    if specification.preset == "flat" and backend in SAMPLERS:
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
