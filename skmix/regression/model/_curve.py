"""A curve's parameters: their natural scales, and their priors."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics._matrices import triangle
from ..._typing import Array, Draws, Generator
from ...inference._priors import normal
from ..data._options import Priors
from ._pilot import LinePriors
from .parts._relation import ROUNDING, Curve

_PRIOR_WIDTH = 10.0  # Times the size of the guess, or of any change that the data suggest.
_STEP = 1e-6  # For differences: the share of a change that moves the curve by y's spread.
_RESCALINGS = 3  # The steps depend on the scales, which settle by then.
_LARGEST_SCALE = 10.0  # Times the parameter: a flat direction must not make its scale endless.
_RIDGE, _RANK_TOLERANCE = 1e-8, 1e-6  # For parameters that the data do not fix.


class CurveSpace(NamedTuple):
    """A line is the model's parameters, in the user's units."""

    p0: Array
    found: Array  # The first fit.
    jacobian: Array
    scales: Array

    def priors(self, given: Priors | None, noise: float) -> LinePriors:
        identity, basis = np.eye(len(self.p0)), np.diag(self.scales)
        root = triangle(self.jacobian * self.scales / math.sqrt(len(self.jacobian)))
        if given is None:
            return LinePriors(basis, np.vstack([root, _RIDGE * identity]), identity[:0], [])
        if "params" in given:
            return LinePriors(basis, root, identity, given["params"])
        # The change in each parameter that moves the curve by y's spread, the others following.
        leeway = np.linalg.norm(np.linalg.pinv(root, _RANK_TOLERANCE), axis=1) * max(noise, 1.0)
        sizes = np.abs([self.p0, self.found - self.p0, self.scales * leeway, self.scales]).max(
            axis=0
        )
        priors = [normal(*pair) for pair in zip(self.p0, _PRIOR_WIDTH * sizes, strict=True)]
        return LinePriors(basis, root, identity, priors)

    def report(self, lines: Array) -> Draws:
        return {"params": lines}

    def widen(self, lines: Array, given: Priors | None, generator: Generator) -> Array:
        return lines


def differentiate(curve: Curve, X: Array, line: Array) -> tuple[Array, Array]:
    """Return the Jacobian, and the change in each parameter that moves the curve by about 1."""
    scales = fallback = np.where(line == 0, 1.0, np.abs(line))
    for _ in range(_RESCALINGS):
        steps = np.maximum(_STEP * scales, ROUNDING * np.abs(line))
        center, *moved = curve.evaluate(X, np.vstack([line, line + np.diag(steps)]))
        jacobian = np.nan_to_num((moved - center).T / steps, posinf=0.0, neginf=0.0)
        size = np.abs(jacobian).mean(axis=0)
        scales = np.divide(1.0, size, out=fallback.copy(), where=size > 0)
        scales = np.where(line == 0, scales, np.minimum(scales, _LARGEST_SCALE * fallback))
    return jacobian, scales
