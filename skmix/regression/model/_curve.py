"""A curve's parameters: their natural scales, and their priors."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics._matrices import triangle
from ..._typing import Array, Draws, Generator
from ...inference._priors import FLAT, STUDENT, Prior, normal
from ..data._options import Priors
from ._pilot import LinePriors
from ._structure import Symmetry, put_in_order

# The default prior is Student-t. A far wider one would put the posterior wherever the curve stops
# depending on a parameter, by sheer volume.
_FREEDOM, _PRIOR_WIDTH, _STANDARD_ERRORS = 3.0, 2.0, 3.0
_RIDGE, _RANK_TOLERANCE = 1e-8, 1e-6  # For parameters that the data do not fix.


class CurveSpace(NamedTuple):
    """A line is the model's parameters, in the user's units."""

    p0: Array
    found: Array  # The first fit.
    jacobian: Array  # (n_rows, n_parameters)
    scales: Array
    bounds: Array | None
    is_linear: Array  # The parameters that enter linearly.
    symmetries: list[Symmetry]

    def _root(self) -> Array:
        return triangle(self.jacobian * self.scales / math.sqrt(len(self.jacobian)))

    def default_widths(self, noise: float) -> Array:
        inverse = np.linalg.pinv(self._root(), _RANK_TOLERANCE)
        errors = (
            self.scales * np.linalg.norm(inverse, axis=1) * noise / math.sqrt(len(self.jacobian))
        )
        sizes = [self.p0, self.found - self.p0, _STANDARD_ERRORS * errors, self.scales]
        return _PRIOR_WIDTH * np.abs(sizes).max(axis=0)

    def priors(self, given: Priors | None, noise: float) -> LinePriors:
        identity, root, widths = np.eye(len(self.p0)), self._root(), self.default_widths(noise)
        priors = [
            normal(*pair)._replace(family=STUDENT, shape_a=_FREEDOM)
            for pair in zip(self.p0, widths, strict=True)
        ]
        if given is None:
            root = np.vstack([root, _RIDGE * identity])
            priors = [Prior(FLAT, center=each.center, width=each.width) for each in priors]
            priors *= self.bounds is not None
        priors = (given or {}).get("params", priors)
        if self.bounds is not None:
            priors = [_bounded(*each) for each in zip(priors, *self.bounds, strict=True)]
        return LinePriors(np.diag(self.scales), root, identity[: len(priors)], priors)

    def report(self, lines: Array) -> Draws:
        return {"params": lines}

    def widen(self, lines: Array, given: Priors | None, generator: Generator) -> Array:
        return put_in_order(lines, self.symmetries)


def _bounded(prior: Prior, low: float, high: float) -> Prior:
    prior = prior.truncated("params", low, high)
    center = min(max(prior.center, prior.low), prior.high)
    return prior._replace(center=center, width=min(prior.width, (prior.high - prior.low) / 3))
