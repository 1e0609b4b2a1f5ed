"""The first fit of a curve: robust least squares from the guess, and from random changes to it."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import optimize

from ..._numerics._robust import MAD_TO_STD, trimmed_std, weighted_median
from ..._typing import Array, Generator
from ...inference._parallel import Runner
from ..data._preparation import Data
from ..data._rows import Rows
from ..model._curve import CurveSpace, differentiate
from ..model._pilot import Pilot
from ..model.parts._relation import ROUNDING, Curve

_TRIALS_PER_START = 40  # Random changes, of which the best becomes a start.
_CHANGE_SIZES = (0.3, 1.0)  # Near and far: log factors, or halves of a parameter's scale.
_TRIAL_CAP, _FIT_CAP = 10.0, 3.0  # Residuals count up to these, in y's spread and in the noise.
_SAME_CURVE = 0.5  # In noise widths, at every row.
# Each loss with its scale, in robust sd of the residuals. A broad first one is nearly least
# squares, and does not mistake a peak for outliers.
_LATER_LOSSES = (("soft_l1", 1.0), ("cauchy", 2.0), ("cauchy", 1.5), ("arctan", 3.0))
_FIRST_LOSSES = (("soft_l1", 0.5), ("soft_l1", 5.0))
_EVALUATIONS, _FIT_SECONDS = 30, 0.02  # For each loss, since the next continues; and for them all.
_FILL_DISTANCE = 1e3  # Squares of further residuals would leave no digits for the stopping test.
_LARGEST, _UNDEFINED = 1e9, 1e10  # Stand in for overflowing residuals, and for NaN.
_KEPT_WIDTHS, _SCALE_STEPS = 2.7, 8  # Normal rows lie within, bar a few; their scale soon settles.
_RESOLUTION = 1e-6  # Of y's spread: numerical derivatives see no finer.


def search_curve(
    model: Callable[..., Any],
    p0: Array,
    y_unit: str | None,
    data: Data,
    n_starts: int,
    generator: Generator,
    runner: Runner,
) -> Pilot:
    rows, sample, scaling = data.rows, data.searched, data.standardiser.scaling
    curve = Curve(model, scaling.y_center, scaling.y_scale, y_unit)
    (is_finite,) = np.isfinite(curve.evaluate(rows.X, p0[None]))
    if not is_finite.all():
        raise ValueError(
            f"model returned NaN or infinity at p0={p0.tolist()}, for example at "
            f"X={rows.X[np.argmin(is_finite)].tolist()}. Choose a p0 at which the "
            "model is finite on every row."
        )
    _, scales = differentiate(curve, sample.X, p0)
    starts = [p0, p0, *_random_starts(curve, data, p0, scales, max(n_starts - 2, 0), generator)]
    tasks = [
        (curve, sample, data.units, *pair) for pair in zip(starts, itertools.cycle(_FIRST_LOSSES))
    ]
    lines = np.array(runner.silent().map(_robust_fit, tasks, _FIT_SECONDS, compiled=False))

    residuals = _residuals(curve, sample, data.units, lines)
    scale = min(_core_scale(each, sample.weight, len(p0)) for each in residuals)
    resolution = _RESOLUTION + ROUNDING * abs(scaling.y_center) / scaling.y_scale
    residuals /= max(scale, resolution)
    # Of parameters that draw the same curve, such as a width and its negative, keep the ones
    # nearest the guess.
    kept: list[int] = []
    for index in np.argsort((np.abs(lines - p0) / scales).sum(axis=1)):
        if all(np.abs(residuals[index] - residuals[k]).max() > _SAME_CURVE for k in kept):
            kept.append(index)
    lines = lines[kept][np.argsort(residuals[kept].clip(-_FIT_CAP, _FIT_CAP) ** 2 @ sample.weight)]
    space = CurveSpace(p0, lines[0], *differentiate(curve, sample.X, lines[0]))
    return Pilot(
        curve, space, lines, scale if len(sample.y) > len(p0) + 1 else math.nan, resolution
    )


def _random_starts(
    curve: Curve, data: Data, p0: Array, scales: Array, count: int, generator: Generator
) -> Iterator[Array]:
    shape = (count, _TRIALS_PER_START, len(p0))
    noise = generator.standard_normal(shape) * generator.choice(_CHANGE_SIZES, (count, 1, 1))
    is_factor = (generator.random(shape) < 0.5) & (p0 != 0)
    for batch in np.where(is_factor, p0 * np.exp(noise), p0 + 2 * scales * noise):
        residuals = _residuals(curve, data.searched, data.units, batch)
        # A wrong baseline should not hide a well-placed feature.
        sizes = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
        loss = np.minimum(sizes, _TRIAL_CAP) @ data.searched.weight
        yield batch[np.lexsort([loss, (residuals == _UNDEFINED).any(axis=1)])[0]]


def _residuals(curve: Curve, sample: Rows, units: Array, lines: Array) -> Array:
    residuals = (sample.y - curve.evaluate(sample.X, lines)) / units
    return np.where(np.isfinite(residuals), residuals.clip(-_LARGEST, _LARGEST), _UNDEFINED)


def _core_scale(residuals: Array, weight: Array, n_fitted: int) -> float:
    scale = MAD_TO_STD * float(weighted_median(np.abs(residuals), weight))
    for _ in range(_SCALE_STEPS):
        scale = trimmed_std(residuals, weight, np.abs(residuals) <= _KEPT_WIDTHS * scale, n_fitted)
    return scale


def _robust_fit(
    curve: Curve, sample: Rows, units: Array, line: Array, first_loss: tuple[str, float]
) -> Array:
    """Descend through losses that give outliers less and less weight."""

    def shifted(change: Array, origin: Array, scales: Array, widths: Array) -> Array:
        return _residuals(curve, sample, widths, (origin + scales * change)[None])[0]

    for loss, factor in (first_loss, *_LATER_LOSSES):
        (sizes,) = np.abs(_residuals(curve, sample, units, line[None]))
        scale = MAD_TO_STD * float(weighted_median(sizes, sample.weight)) + 1e-9
        _, scales = differentiate(curve, sample.X, line)
        widths = units * factor * np.maximum(sizes / _FILL_DISTANCE, scale)
        arguments = line, scales, widths / np.sqrt(sample.weight / sample.weight.mean())
        with np.errstate(all="ignore"):
            found = optimize.least_squares(
                shifted, 0 * line, loss=loss, max_nfev=_EVALUATIONS, args=arguments
            )
        line = line + scales * found.x
    return line
