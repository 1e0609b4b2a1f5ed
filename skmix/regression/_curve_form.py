"""The user's curve: calling it, searching for it from a rough guess, and its priors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from .._typing import Array, Draws
from .._units import convert, unit_of
from ..inference._distributions import normal
from ..inference._newton import triangle
from ..inference._parallel import Runner
from ..inference._robust import MAD_TO_STD, weighted_median
from ._forms import LinePriors, Pilot
from ._likelihood import Relation
from ._rows import Rows, Scaling
from ._trimmed import trimmed_scale

_PRIOR_WIDTH = 10.0
_TRIALS_PER_START = 40


@dataclass(frozen=True)
class Curve:
    """``model`` as a standardised relation."""

    model: Callable[..., Any]
    y_center: float
    y_scale: float
    y_unit: str | None

    def __call__(self, X: Array, lines: Array) -> Array:
        X = X.view()
        X.flags.writeable = False
        with np.errstate(all="ignore"):
            values = self._broadcast(X, lines) if len(lines) > 8 else None
            if values is None:
                values = np.array([self._call_once(X, line) for line in lines])
            return (values - self.y_center) / self.y_scale

    def _call(self, X: Array, parameters: Array) -> Array:
        values = self.model(X, *parameters)
        if self.y_unit is not None and (unit := unit_of(values)) is not None:
            return convert("The model's result", np.asarray(values), unit, self.y_unit, False)
        return np.asarray(values, dtype=float)

    def _call_once(self, X: Array, line: Array) -> Array:
        values = self._call(X, line)
        if values.shape not in ((len(X),), (len(X), 1)):
            raise ValueError(
                f"model returned shape {values.shape} for X of shape {X.shape}. Return one value "
                f"a row, in shape ({len(X)},); X is 2D, so its first column is X[:, 0]."
            )
        return values.reshape(-1)

    def _broadcast(self, X: Array, lines: Array) -> Array | None:
        """Evaluate all lines in one call, if the model gives the right answer that way."""
        for trailing in ((1,), (1, 1)):
            try:
                values = self._call(X, lines.T.reshape(-1, len(lines), *trailing))
            except Exception:  # Any failure only means that the model does not broadcast.
                continue
            if values.shape == (len(lines), len(X), *trailing[1:]):
                values = values.reshape(len(lines), len(X))
                ends = np.array([self._call_once(X, lines[0]), self._call_once(X, lines[-1])])
                if (np.abs(values[[0, -1]] - ends) <= 1e-13 * np.abs(ends)).all():
                    return values
        return None


class CurveForm:
    """A line is the model's parameters, in the user's units."""

    is_linear = False
    centered = True

    def __init__(
        self, model: Callable[..., Any], p0: Array, names: list[str], y_unit: str | None
    ) -> None:
        self.model, self.p0, self.names, self.y_unit = model, p0, names, y_unit

    def relation(self, scaling: Scaling) -> Relation:
        return Curve(self.model, scaling.y_center, scaling.y_scale, self.y_unit)

    def search(
        self,
        rows: Rows,
        sample: Rows,
        units: Array,
        scaling: Scaling,
        n_starts: int,
        generator: np.random.Generator,
        runner: Runner,
    ) -> Pilot:
        curve = self.relation(scaling)
        guess = curve(rows.X, self.p0[None])[0]
        if not np.isfinite(guess).all():
            raise ValueError(
                f"model returned NaN or infinity at p0={self.p0.tolist()}, for example at "
                f"X={rows.X[np.argmin(np.isfinite(guess))].tolist()}. Choose a p0 at which the "
                "model is finite on every row."
            )
        _, scales = _jacobian(curve, sample.X, self.p0)
        starts = self._starts(curve, sample, units, scales, max(n_starts, 2), generator)
        tasks = [
            (curve, sample, units, start, index % 2 == 1) for index, start in enumerate(starts)
        ]
        lines = np.array(runner.silent().map(_robust_fit, tasks, 0.02, compiled=False))

        residuals = _residuals(curve, sample, units, lines)
        scale = min(trimmed_scale(each, sample.weight, len(self.p0)) for each in residuals)
        resolution = 1e-6 + 1e-13 * abs(scaling.y_center) / scaling.y_scale
        width = max(scale, resolution)
        # Of parameters that draw the same curve, such as a width and its negative, keep the
        # ones nearest the guess.
        kept: list[int] = []
        for index in np.argsort((np.abs(lines - self.p0) / scales).sum(axis=1)):
            if all(np.abs(residuals[index] - residuals[k]).max() > 0.5 * width for k in kept):
                kept.append(index)
        loss = np.minimum(residuals[kept] / width, 3.0).clip(-3.0) ** 2 @ sample.weight
        lines = lines[kept][np.argsort(loss)]
        self.jacobian, self.scales = _jacobian(curve, sample.X, lines[0])
        return Pilot(lines, scale if len(units) > len(self.p0) + 1 else math.nan, resolution)

    def _starts(
        self,
        curve: Relation,
        sample: Rows,
        units: Array,
        scales: Array,
        count: int,
        generator: np.random.Generator,
    ) -> Array:
        """Return p0 twice, then the best of each batch of random changes to it."""
        shape = (count - 2, _TRIALS_PER_START, len(self.p0))
        noise = generator.standard_normal(shape) * generator.choice([0.3, 1.0], (count - 2, 1, 1))
        trials = np.where(
            (generator.random(shape) < 0.5) & (self.p0 != 0),
            self.p0 * np.exp(noise),
            self.p0 + 2 * scales * noise,
        )
        starts = [self.p0, self.p0]
        for batch in trials:
            residuals = _residuals(curve, sample, units, batch)
            # A wrong baseline should not hide a well-placed feature.
            sizes = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
            loss = np.minimum(sizes, 10.0) @ sample.weight
            starts.append(batch[np.argmin(loss + 1e20 * (residuals == 1e10).any(axis=1))])
        return np.array(starts)

    def priors(
        self, given: dict[str, Any] | None, pilot: Pilot, noise: float, scaling: Scaling
    ) -> LinePriors:
        size = len(self.p0)
        design = self.jacobian * self.scales / math.sqrt(len(self.jacobian))
        basis, root = np.diag(self.scales), triangle(design)
        if given is None:
            return LinePriors(
                basis, np.vstack([root, 1e-8 * np.eye(size)]), np.empty((0, size)), []
            )
        if "params" in given:
            return LinePriors(basis, root, np.eye(size), given["params"])
        # The change in each parameter that moves the curve by y's spread, the others following.
        leeway = self.scales * np.linalg.norm(np.linalg.pinv(root, 1e-6), axis=1) * max(noise, 1.0)
        sizes = np.max([np.abs(self.p0), np.abs(pilot.lines[0] - self.p0), leeway, self.scales], 0)
        priors = [normal(*pair) for pair in zip(self.p0, _PRIOR_WIDTH * sizes, strict=True)]
        return LinePriors(basis, root, np.eye(size), priors)

    def report(self, lines: Array, scaling: Scaling) -> Draws:
        return {"params": lines}

    def state(self) -> dict[str, Any]:
        return {"model": self.model, "parameter_names": self.names}

    def widen(self, lines: Array, generator: np.random.Generator) -> Array:
        return lines


def _residuals(curve: Relation, sample: Rows, units: Array, lines: Array) -> Array:
    residuals = (sample.y - curve(sample.X, lines)) / units
    return np.where(np.isfinite(residuals), residuals.clip(-1e9, 1e9), 1e10)


def _jacobian(curve: Relation, X: Array, line: Array) -> tuple[Array, Array]:
    """Return the Jacobian, and the change in each parameter that moves the curve by about 1."""
    fallback = np.where(line == 0, 1.0, np.abs(line))
    scales = fallback
    for _ in range(3):
        steps = np.maximum(1e-6 * scales, 1e-13 * np.abs(line))
        values = curve(X, np.vstack([line, line + np.diag(steps)]))
        jacobian = np.nan_to_num((values[1:] - values[0]).T / steps, posinf=0.0, neginf=0.0)
        size = np.abs(jacobian).mean(axis=0)
        scales = np.divide(1.0, size, out=fallback.copy(), where=size > 0)
        scales = np.where(line == 0, scales, np.minimum(scales, 10 * fallback))
    return jacobian, scales


def _robust_fit(curve: Relation, sample: Rows, units: Array, start: Array, broad: bool) -> Array:
    """Descend through losses that give outliers less and less weight.

    A ``broad`` first loss is nearly least squares, and does not mistake a peak for outliers.
    """
    line = start
    for stage, loss in enumerate(("soft_l1", "soft_l1", "cauchy", "cauchy", "arctan")):
        residuals = _residuals(curve, sample, units, line[None])[0]
        scale = MAD_TO_STD * float(weighted_median(np.abs(residuals), sample.weight)) + 1e-9
        factor = (5.0 if broad else 0.5, 1.0, 2.0, 1.5, 3.0)[stage]
        _, scales = _jacobian(curve, sample.X, line)
        # Squares of fill values would leave no digits for the solver's stopping test.
        row_factor = np.sqrt(sample.weight / sample.weight.mean()) / np.maximum(
            np.abs(residuals) / (1e3 * scale), 1.0
        )
        arguments = (curve, sample, units * scale * factor / row_factor, line, scales)
        with np.errstate(all="ignore"):
            change = optimize.least_squares(
                _shifted_residuals, np.zeros(len(line)), loss=loss, max_nfev=30, args=arguments
            ).x
        line = line + scales * change
    return line


def _shifted_residuals(
    change: Array, curve: Relation, sample: Rows, units: Array, line: Array, scales: Array
) -> Array:
    return _residuals(curve, sample, units, (line + scales * change)[None])[0]
