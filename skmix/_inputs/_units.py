"""astropy units. A fit remembers them as text, so that its pickle does not need astropy."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._typing import Array

DIMENSIONLESS = ""
_KELVINS_PER_DEGREE = {"deg_C": 1.0, "deg_F": 5 / 9, "deg_R": 5 / 9}


def unit_of(given: Any) -> Any:
    """Return the astropy unit that a container carries, or None."""
    if type(given) is np.ma.MaskedArray:  # It does not pass on the attributes of its data.
        given = given.data
    unit = getattr(given, "unit", None)
    return unit if hasattr(type(unit), "is_equivalent") else None  # Not a column named so.


def label_of(unit: Any) -> str:
    """Return text that reads back as ``unit``: its name, or for a user's own unit its size."""
    if _parse(unit.to_string()) == unit:
        return unit.to_string()
    if hasattr(unit, "function_unit"):
        return f"{unit.function_unit}({label_of(unit.physical_unit)})"
    plain = unit.decompose()
    return f"{float(plain.scale)!r} {type(plain)(1, plain.bases, plain.powers)}".removeprefix(
        "1.0 "
    )


def _parse(label: str, beside: Any = None) -> Any:
    """Read a label, which may name imperial units, or the user's own that ``beside`` is made of."""
    from astropy import units

    unit = units.Unit(label, parse_strict="silent")
    if not isinstance(unit, units.UnrecognizedUnit):
        return unit
    with units.add_enabled_units(units.imperial):
        with suppress(AttributeError, ValueError):  # It has no bases, or their names are taken.
            units.add_enabled_units(getattr(beside, "physical_unit", beside).decompose().bases)
        return units.Unit(label, parse_strict="silent")


def _of_differences(unit: Any) -> Any:
    """Drop the zero point: magnitudes differ by plain magnitudes, and degrees by kelvins."""
    from astropy import units

    unit = getattr(unit, "function_unit", unit)
    for base, power in zip(unit.bases, unit.powers, strict=True):
        if base.name in _KELVINS_PER_DEGREE:
            unit = units.Unit(unit * (_KELVINS_PER_DEGREE[base.name] * units.K / base) ** power)
    return unit


def product_label(*factors: tuple[str | None, int]) -> str | None:
    """Label a product of powers of differences, as in a slope. Unknown factors are left out."""
    known = [(label, power) for label, power in factors if label is not None]
    if not known:
        return None
    product = _parse(DIMENSIONLESS)
    for label, power in known:
        try:
            product *= _of_differences(_parse(label)) ** power
        except ValueError:  # astropy does no arithmetic on a unit that it cannot read.
            return " ".join(f"({label})^{power}" for label, power in known)
    return label_of(product)


def convert(name: str, values: Array, unit: Any, wanted: str, is_difference: bool) -> Array:
    """Return ``values``, which are in ``unit``, in the unit labelled ``wanted``."""
    if wanted == unit.to_string():
        return values
    with suppress(TypeError, ValueError):
        target = _parse(wanted, unit)
        if not is_difference:
            return unit.to(target, values)
        # An equivalency such as that of wavelength and frequency gives no one factor.
        once, twice = _of_differences(unit).to(_of_differences(target), [1.0, 2.0])
        if np.isclose(twice / once, 2):
            return values * once
    kind = f"{wanted!r}. Give {name} in a unit of that kind"
    raise ValueError(
        f"{name} is in {unit.to_string()!r}, which cannot be converted to "
        f"{kind if wanted else 'a plain number. Give it without a unit'}."
    )
