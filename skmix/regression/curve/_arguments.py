"""Checking a curve's model and bounds, with the usual slips from curve_fit in mind."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..._inputs._containers import Units, read_values
from ..._numerics._blocks import thinned
from ..._typing import Array
from ..._warnings import warn
from ._relation import Curve

_PROBED_ROWS = 1000  # No more, since a model for a flat x can return their square.
# A model with an inner solver may depend on its batch by this share of its range.
_TOLERANCE = 1e-6


def parameter_names(model: Callable[..., Any], count: int) -> list[str]:
    numbered = [str(index) for index in range(count)]
    try:
        signature = inspect.signature(model)
    except (TypeError, ValueError):
        return numbered
    try:
        bound = signature.bind(None, *numbered).arguments
    except TypeError:
        raise ValueError(
            f"p0 has {count} value(s), which model{signature} cannot take after X. "
            "Give one guess for each parameter."
        ) from None
    names = {value: name for name, value in bound.items() if isinstance(value, str)}
    return [names.get(number, number) for number in numbered]


def read_bounds(given: Any, p0: Array, units: Units, names: list[str]) -> Array:
    """Return an array of shape (2, n_parameters)."""
    pair = (given.lb, given.ub) if hasattr(given, "lb") else given
    fix = f"Pass (lower, upper), each one number or {len(p0)}, with numpy.inf for no bound."
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"bounds={given!r} is not a pair. {fix}")
    bounds = np.empty((2, len(p0)))
    for side, ends in enumerate(pair):
        items = list(ends) if isinstance(ends, list | tuple) or np.ndim(ends) else [ends]
        if len(items) not in (1, len(p0)) or any(item is None or np.ndim(item) for item in items):
            raise ValueError(f"bounds has {ends!r} for {len(p0)} parameter(s). {fix}")
        for index, (item, unit) in enumerate(zip(items * len(p0), units, strict=False)):
            bounds[side, index] = read_values("bounds", item, None if unit is None else [unit]).data
    for name, guess, low, high in zip(names, p0, *bounds, strict=True):
        if not low <= high:
            raise ValueError(f"bounds leave parameter {name} no room, from {low} to {high}. {fix}")
        if not low <= guess <= high:
            raise ValueError(
                f"p0 has {guess} for parameter {name}, outside its bounds of {low} to {high}. "
                "Move the guess inside."
            )
    if (bounds[0] == bounds[1]).all():
        raise ValueError("bounds fix every parameter, which leaves no curve to fit. Free one.")
    return bounds


def bounded_curve(model: Callable[..., Any], y_unit: str | None, bounds: Array) -> Curve:
    """Return the curve of the parameters that equal bounds do not fix."""
    (low, high), own = bounds, bounds[:, bounds[0] < bounds[1]]
    fixed = None if (low < high).all() else np.where(low < high, np.nan, low)
    return Curve(model, 0.0, 1.0, y_unit, None if np.isinf(own).all() else own, fixed=fixed)


def check_model(curve: Curve, X: Array, p0: Array) -> None:
    """Require one finite value a row at p0, whatever the other rows."""
    few, (whole,) = thinned(X, _PROBED_ROWS).copy(), curve.arguments(p0[None])
    try:
        (values,) = curve.evaluate(few, p0[None])
    except Exception as error:
        raise ValueError(_explain(curve.model, few, whole, error)) from error
    (is_finite,) = np.isfinite(curve._replace(is_searching=True).evaluate(X, p0[None]))
    if not is_finite.all():
        raise ValueError(
            f"model returned NaN or infinity at p0={whole.tolist()}, for example at "
            f"X={X[np.argmin(is_finite)].tolist()}. Choose a p0 at which the "
            "model is finite on every row."
        )
    limit = _TOLERANCE * (np.ptp(values) + _TOLERANCE * np.abs(values).max())
    fix = "Compute what depends on other rows beforehand, as a constant or a column of X."
    order = np.roll(np.arange(len(few))[::-1], len(few) // 3)
    if np.abs(curve.evaluate(few[order], p0[None]) - values[order]).max() > limit:
        raise ValueError(f"model depends on the order of the rows, which the fit changes. {fix}")
    half = slice((len(few) + 1) // 2)
    if np.abs(curve.evaluate(few[half], p0[None]) - values[half]).max() > limit:
        warn(
            "model's value at a row depends on the other rows, as with X.mean(). It is called on "
            f"parts of X, so the fit and its predictions may be wrong. {fix}"
        )


def _explain(model: Callable[..., Any], X: Array, p0: Array, error: Exception) -> str:
    failure = f"At p0={p0.tolist()}, model failed with {type(error).__name__}: {error}"
    failure = str(error) if str(error).startswith(("model returned", "The model's")) else failure
    flat, kind = (X[:, 0], "a flat x") if X.shape[1] == 1 else (X.T, "x with one row a column")
    line = "x = X[:, 0]" if flat.ndim == 1 else "x = X.T"
    with suppress(Exception), np.errstate(all="ignore"):
        if np.shape(model(flat.copy(), *p0)) == (len(X),):
            return (
                f"{failure}\nIt is written for {kind}, as in curve_fit, but X arrives with shape "
                f"(n_samples, n_features). Begin it with {line}."
            )
    return (
        f"{failure}\nIt is called as model(X, *p0), with X read-only and of shape (n_samples, "
        "n_features). Check that p0 has one guess for each parameter, and that the model is "
        "finite there."
    )
