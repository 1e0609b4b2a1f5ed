"""A curve's parameters: their natural scales, and their priors."""

import math
from itertools import compress, repeat
from typing import NamedTuple, cast

import numpy as np

from ..._numerics._linear_algebra import triangle
from ..._typing import Array, Draws, Generator
from ...inference._layout import Block
from ...inference._newton import Mode
from ...inference._priors import FLAT, STUDENT, Prior, normal
from ..data._options import Priors
from ..data._rows import Rows
from ..model._posterior import Posterior
from ..model._relation import Climber, RelationPriors
from ._climb import CurveClimber
from ._origin import Origin
from ._relation import Curve, wrap
from ._ridge import Ridge, RidgeChart, choose_chart
from ._structure import Symmetry, put_in_order
from ._tangent import central_slopes

# The default prior is Student-t. A far wider one would put the posterior wherever the curve stops
# depending on a parameter, by sheer volume.
_FREEDOM = 3.0
_PRIOR_WIDTH = 2.0
_STANDARD_ERRORS = 3.0  # The prior is wide enough for this many of the first fit's standard errors.
_RIDGE = 1e-8  # Keeps the priors proper for parameters that the data do not fix.
_RANK_TOLERANCE = 1e-6  # A smaller relative singular value is such a direction.
_SETTLING_STEPS = 8  # Few steps are needed from the nearest draw, which is close already.


class CurveSpace(NamedTuple):
    """A point is the model's free parameters, in the user's units."""

    relation: Curve
    p0: Array
    found: Array  # The first fit.
    slopes: Array  # Its Jacobian, of shape (n_rows, n_parameters).
    scales: Array
    is_linear: Array  # The parameters that enter linearly.
    symmetries: list[Symmetry]
    periods: Array  # Of the phases, and otherwise 0.
    origin: Origin | None = None  # If X has a new one, a point is for that,
    restored: Array | None = None  # and this is the first fit for the user's.

    def _root(self) -> Array:
        return triangle(self.slopes * self.scales / math.sqrt(len(self.slopes)))

    def _default_widths(self, noise: float) -> Array:
        """Return the scale of each parameter's default prior, in shape (n_parameters,)."""
        # Only a linear parameter's error holds at any distance. Another's may be that of a plateau.
        inverse = np.linalg.pinv(self._root() * self.is_linear, _RANK_TOLERANCE)
        errors = self.scales * np.linalg.norm(inverse, axis=1) * noise / math.sqrt(len(self.slopes))
        sizes = [self.p0, self.found - self.p0, _STANDARD_ERRORS * errors, self.scales]
        return _PRIOR_WIDTH * np.abs(sizes).max(axis=0)

    def priors(self, given: Priors | None, noise: float) -> RelationPriors:
        identity, root, widths = np.eye(len(self.p0)), self._root(), self._default_widths(noise)
        priors = [
            normal(*pair)._replace(family=STUDENT, shape_a=_FREEDOM)
            for pair in zip(self.p0, widths, strict=True)
        ]
        if given is None:
            root = np.vstack([root, _RIDGE * identity])
            priors = [Prior(FLAT, center=each.center, width=each.width) for each in priors]
            priors = [] if self.relation.bounds is None else priors
        if given and "params" in given:
            fixed = self.relation.fixed
            priors = [
                *compress(given["params"], repeat(True) if fixed is None else np.isnan(fixed))
            ]
        if self.relation.bounds is not None:
            priors = [_bounded(*each) for each in zip(priors, *self.relation.bounds, strict=True)]
        return RelationPriors(np.diag(self.scales), root, identity[: len(priors)], priors)

    def finished(self) -> Curve:
        return self.relation._replace(is_searching=False)

    def x_blocks(self) -> list[Block]:
        priors = [normal(0.0, 1.0) for _ in (self.relation.populations or [])[1:]]
        return [Block("x_shift", priors, None, is_scalar=False)]

    def guess_x(self, rows: Rows) -> Draws:
        return {}

    def jacobian(self, X: Array, params: Array) -> Array:
        return (
            central_slopes(self.relation, X, params, self.scales).jacobians * self.scales[:, None]
        )

    def climber(self, posterior: Posterior, start: Array) -> Climber:
        climber = CurveClimber(posterior, start)
        return Climber(climber.derivatives, climber.advance)

    def chart(self, posterior: Posterior, mode: Mode) -> RidgeChart | None:
        return choose_chart(posterior, mode, self.is_linear)

    def in_order(self, points: Array) -> Array:
        ordered = put_in_order(points, self.symmetries)
        return self._near(self.found, ordered)

    def _near(self, center: Array, points: Array) -> Array:
        is_far = np.abs(points - center) > self.periods / 2
        return np.where(is_far, wrap(points, center - self.periods / 2, self.periods), points)

    def widen(self, points: Array, given: Priors | None, generator: Generator) -> Array:
        return self.in_order(points)

    def estimate(self, posterior: Posterior, mode: Mode, points: Array) -> Array:
        """Return the mean point or, if that is off a bent ridge, one that draws the mean curve."""
        some = self.relation.for_mean(points, mean := points.mean(axis=0, keepdims=True))
        ridge = Ridge.at(posterior, mode.position)
        values = self.relation.evaluate(ridge.X, some).mean(axis=0)
        ridge = ridge._replace(params=np.median(some, axis=0), values=values)
        if ridge.misfit(mean).item() < 1:  # The curve's own posterior sd.
            return mean
        nearest = some[[ridge.misfit(some).argmin()]]
        return ridge.settle(nearest, np.arange(points.shape[1]), _SETTLING_STEPS)[0]

    def report(self, points: Array) -> Draws:
        if self.origin is not None:
            points = self._near(cast(Array, self.restored), self.origin.restore(points))
        return {"params": self.relation.arguments(points)}


def _bounded(prior: Prior, low: float, high: float) -> Prior:
    prior = prior.truncated("params", low, high)
    center = min(max(prior.center, prior.low), prior.high)
    return prior._replace(center=center, width=min(prior.width, (prior.high - prior.low) / 3))
