"""Users' scipy.stats distributions, of either interface, as priors in the data's units."""

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from .._typing import Array
from .._warnings import warn
from ..inference._priors import FAMILIES, FOREIGN, Prior
from ._containers import Units, read_values
from ._units import DIMENSIONLESS, unit_of

_ONE_SIGMA_LEVELS = np.array([[0.16], [0.5], [0.84]])


class Measure(NamedTuple):
    """What a parameter is measured in."""

    units: Units  # One for each of its values; None where the data had none.
    is_difference: bool = False
    is_certain: bool = True  # False if only some of the data that it depends on had units.


PROBABILITY = Measure([DIMENSIONLESS])


def read_prior(name: str, given: Any, measure: Measure) -> list[Prior]:
    """Split a possibly array-valued distribution into one prior for each of the values."""
    where = f"priors[{name!r}]"
    if hasattr(given, "icdf") and not isinstance(given, type) and not _is_discrete(given):
        variable = _mended(given)
        parameters = getattr(variable, "_original_parameters", {})
        if isinstance(variable, stats.Normal):
            given = stats.norm(parameters.get("mu", 0), parameters.get("sigma", 1))
        elif type(variable) is stats.Uniform:
            low, high = (np.asanyarray(parameters[end]) for end in "ab")
            given = stats.uniform(low, high - low)
        else:
            return _read_variable(where, variable, len(measure.units))
    if not isinstance(getattr(given, "dist", None), stats.rv_continuous):
        raise ValueError(
            f"{where} is {given!r}, not a frozen continuous distribution of one "
            "variable. Pass one such as scipy.stats.norm(0, 1), with its arguments."
        )
    return _read_frozen(where, given, measure)


def _read_frozen(where: str, frozen: Any, measure: Measure) -> list[Prior]:
    generic, size = frozen.dist, len(measure.units)
    names = [*(generic.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    has_bounds = generic.name in ("loguniform", "reciprocal")  # Its shapes are its bounds.
    arguments = {key: _spread(where, given[key], size) for key in names}
    table = np.empty((len(names), size))
    for index, unit in enumerate(measure.units):
        own = {key: values[index] for key, values in arguments.items()}
        table[:, index] = _in_unit(where, own, unit, measure, has_bounds)
    *shapes, location, scale = table
    with np.errstate(all="ignore"):
        low, high = generic.support(*shapes, loc=location, scale=scale)
        quantiles = generic.ppf(_ONE_SIGMA_LEVELS, *shapes, location, scale)
    if np.isnan(quantiles).any() or not np.isfinite([location, scale]).all():
        raise ValueError(
            f"{where} has invalid arguments for scipy.stats.{generic.name}. "
            "Use finite values and a positive scale."
        )
    # A subclass may reuse a name with another density.
    known = generic.name in FAMILIES and type(generic) is type(getattr(stats, generic.name))
    priors = []
    for index in range(size):
        own_shapes = [shape[index] for shape in shapes]
        if known:
            prior = Prior(*FAMILIES[generic.name](*own_shapes))
        else:
            prior = Prior(FOREIGN, foreign=generic(*own_shapes).logpdf)
        prior = prior._replace(location=location[index], scale=scale[index])
        priors.append(_placed(prior, low[index], high[index], *quantiles[:, index]))
    return priors


def _placed(
    prior: Prior, low: float, high: float, lower: float, median: float, upper: float
) -> Prior:
    """Add the support, and a centre and width, finite even where the quantiles overflow."""
    largest = np.finfo(float).max / 4
    lower, median, upper = np.clip([lower, median, upper], -largest, largest)
    return prior._replace(
        low=low, high=high, center=median, width=(upper - lower) / 2 or abs(median)
    )


def _spread(where: str, argument: Any, size: int) -> list[Any]:
    """Return an argument's ``size`` values, each with its own unit."""
    if not isinstance(argument, list | tuple):
        unit = unit_of(argument)
        argument = np.asarray(argument) if unit is None else np.asarray(argument) << unit
    shape = (len(argument),) if isinstance(argument, list | tuple) else argument.shape
    if shape not in ((), (1,), (size,)):
        raise ValueError(
            f"{where} has arguments of shape {shape}, but the parameter has {size} value(s). "
            f"Give each argument as one number or as {size}."
        )
    return list(argument) * (size // shape[0]) if shape else [argument] * size


def _in_unit(
    where: str, arguments: dict[str, Any], unit: str | None, measure: Measure, has_bounds: bool
) -> list[float]:
    """Return one distribution's arguments as plain numbers."""
    if all(unit_of(argument) is None for argument in arguments.values()):
        return list(arguments.values())
    sized = arguments.keys() if has_bounds else ("loc", "scale")

    def read(key: str, unit: str | None) -> float:
        is_difference = measure.is_difference or key == "scale"
        wanted = unit if key in sized else DIMENSIONLESS
        return read_values(where, arguments[key], [wanted], is_difference=is_difference).data.item()

    own = [read_values(where, arguments[key]).units[0] for key in sized]
    own_unit = next((label for label in own if label is not None), None)
    if own_unit is None or unit is not None:
        try:
            return [read(key, unit) for key in arguments]
        except ValueError:
            if measure.is_certain:
                raise
    warn(
        f"{where} is in {own_unit!r}, but the data do not say what unit that parameter has, so it "
        "is taken to be the same. Give the data units too, or give the prior plain numbers."
    )
    return [read(key, own_unit) for key in arguments]


def _is_discrete(variable: Any) -> bool:
    return any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__)


def _mended(variable: Any) -> Any:
    """Undo SciPy's fault that a copied or pickled ``Normal(mu, sigma)`` is a standard normal.

    Every clone of an estimator makes such a copy. The true arguments survive in a private field.
    """
    if isinstance(variable, stats.Normal):
        return stats.Normal(**variable._original_parameters)
    variable = copy.copy(variable)
    fields = vars(variable)
    if "_dist" in fields:  # It is truncated, shifted or otherwise transformed.
        fields["_dist"] = _mended(fields["_dist"])
    if "_components" in fields:
        fields["_components"] = [_mended(component) for component in fields["_components"]]
    return variable


class _LogDensity:
    """The log-density of one element of a distribution of SciPy's newer classes."""

    def __init__(self, variable: Any, index: int) -> None:
        self.variable, self.index = _mended(variable), index

    def __call__(self, values: Array) -> Array:
        densities = self.variable.logpdf(values[:, None])
        return densities[:, self.index % densities.shape[1]]

    def __reduce__(self) -> tuple[Any, ...]:
        return _LogDensity, (self.variable, self.index)  # So that a worker mends its copy.


def _read_variable(where: str, variable: Any, size: int) -> list[Prior]:
    low, high = (_spread(where, end, size) for end in variable.support())
    quantiles = np.broadcast_to(variable.icdf(_ONE_SIGMA_LEVELS), (3, size))
    if np.isnan(quantiles).any():
        raise ValueError(f"{where} has invalid arguments. Use finite values and a positive scale.")
    return [
        _placed(
            Prior(FOREIGN, foreign=_LogDensity(variable, index)),
            float(low[index]),
            float(high[index]),
            *quantiles[:, index],
        )
        for index in range(size)
    ]
