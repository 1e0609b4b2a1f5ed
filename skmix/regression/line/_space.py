"""The straight line: its identifiable directions, its priors and its units."""

import math
from dataclasses import dataclass

import numpy as np

from ..._numerics._blocks import blocks
from ..._numerics._linear_algebra import triangle
from ..._typing import Array, Draws, Generator
from ...inference._layout import Block
from ...inference._newton import Mode
from ...inference._priors import normal
from ..data._options import Priors
from ..data._rows import Rows
from ..data._scaling import Scaling
from ..model._curvature import model_derivatives
from ..model._posterior import Posterior
from ..model._relation import Climber, Relation, RelationPriors
from ..model.parts._x_errors import SLOPES, guess_population, population_blocks
from ._relation import LEVEL, LINE

EPSILON = float(np.finfo(float).eps)
_PRIOR_WIDTH = 10.0  # The sd of the default prior, in robust sd of y.
_FAR_SQUARE = 100  # A row's mean square beyond which it is shrunk, lest a fill value set the rank.
_BLOCK_TERMS = 8192  # Wide tables are factorised in blocks of four times as many rows as terms.
# A direction is unidentified if its singular value is under any of three limits: a share of the
# largest, a multiple of what rounding in X could make, and an absolute one.
_RANK_TOLERANCE = 1e-11
_ROUNDING_MARGIN = 10
_NOTHING = 1e-14


@dataclass
class StraightSpace:
    """The ``Space`` of a line. A point is its level, and then its slopes, all standardised."""

    scaling: Scaling
    centered: bool
    x_mean: Array
    basis: Array  # Lines along which the design is orthonormal.
    unseen: Array  # Lines that it cannot tell from zero.
    whitened_slopes: Array  # Functions of a line: its slope along each seen direction.
    n_rows: int
    reach: float = 1.0  # The first fit's largest coordinate, if that is more.
    relation: Relation = LINE

    def _is_underdetermined(self, given: Priors | None) -> bool:
        return self.basis.shape[1] >= self.n_rows and "coef" not in (given or {})

    def priors(self, given: Priors | None, noise: float) -> RelationPriors:
        basis, scaling, (n_terms, n_seen) = self.basis, self.scaling, self.basis.shape
        if given is None:
            return RelationPriors(basis, np.eye(n_seen), np.empty((0, n_terms)), [])
        weak = normal(0.0, _PRIOR_WIDTH * max(self.reach, noise))
        if n_seen >= self.n_rows:  # The directions share out the variance of y.
            weak = normal(0.0, weak.width / math.sqrt(n_seen))
        functions, priors = [self.whitened_slopes], [weak] * len(self.whitened_slopes)
        if "coef" in given:  # The user's prior says something about the unseen directions too.
            basis, functions = np.hstack([basis, self.unseen]), [np.eye(n_terms)[SLOPES]]
            pairs = zip(given["coef"], scaling.y_scale / scaling.x_scale, strict=True)
            priors = [prior.standardised(0.0, unit) for prior, unit in pairs]
        if "intercept" in given:
            functions.append(np.append(1.0, -scaling.x_center / scaling.x_scale)[None])
            priors += [
                each.standardised(scaling.y_center, scaling.y_scale) for each in given["intercept"]
            ]
        elif self.centered:
            functions.append(np.append(1.0, self.x_mean)[None])
            priors.append(weak)
        return RelationPriors(basis, np.eye(n_seen, basis.shape[1]), np.vstack(functions), priors)

    def finished(self) -> Relation:
        return self.relation

    def climber(self, posterior: Posterior, start: Array) -> Climber:
        return Climber(model_derivatives(posterior))

    def chart(self, posterior: Posterior, mode: Mode) -> None:
        return None

    def in_order(self, points: Array) -> Array:
        return points

    def estimate(self, posterior: Posterior, mode: Mode, points: Array) -> Array:
        return points.mean(axis=0, keepdims=True)

    def x_blocks(self) -> list[Block]:
        return population_blocks(self.scaling)

    def guess_x(self, rows: Rows) -> Draws:
        return guess_population(rows)

    def jacobian(self, X: Array, params: Array) -> Array:
        return LINE.evaluate(X, self.basis.T)

    def report(self, points: Array) -> Draws:
        coef = points[:, SLOPES] * (self.scaling.y_scale / self.scaling.x_scale)
        level = self.scaling.y_center + self.scaling.y_scale * points[:, LEVEL]
        return {"coef": coef, "intercept": level - coef @ self.scaling.x_center}

    def widen(self, points: Array, given: Priors | None, generator: Generator) -> Array:
        """With more columns than rows, let unseen slopes vary as much as the seen ones."""
        n_seen = len(self.whitened_slopes)
        if not (self._is_underdetermined(given) and n_seen and self.unseen.size):
            return points
        noise = generator.standard_normal((len(points), self.unseen.shape[1]))
        size = math.sqrt((points[:, SLOPES] ** 2).sum(axis=1).mean() / n_seen)
        return points + size * (noise - noise.mean(axis=0)) @ self.unseen.T


def largest_offset(rows: Rows, scaling: Scaling) -> float:
    """Return the furthest origin of a column, in its own scale. A constant one is zero by now."""
    return float((np.abs(scaling.x_center) / scaling.x_scale)[rows.X.any(axis=0)].max(initial=0))


def find_directions(rows: Rows, scaling: Scaling, centered: bool, offset: float) -> StraightSpace:
    n_terms = rows.X.shape[1] + 1
    root = np.zeros((n_terms, n_terms))
    for block in blocks(len(rows.y), min(n_terms, max(1, _BLOCK_TERMS // n_terms))):
        X = rows.X[block]
        norms = np.maximum(np.einsum("ij,ij->i", X, X) / (_FAR_SQUARE * n_terms), 1.0)
        factor = np.sqrt(rows.weight[block] / norms)[:, None]
        root = triangle(np.concatenate([root, np.hstack([factor * centered, factor * X])]))
    root /= math.sqrt(rows.weight.sum())
    x_mean = root[LEVEL, SLOPES] / root[LEVEL, LEVEL] if centered else np.zeros(n_terms - 1)
    _, singular, directions = np.linalg.svd(root[int(centered) :, SLOPES])
    seen = singular > max(
        _RANK_TOLERANCE * singular.max(), _ROUNDING_MARGIN * EPSILON * offset, _NOTHING
    )
    # Fixing the signs makes the draws the same in any units.
    directions *= np.sign(directions @ np.sqrt(np.arange(2.0, n_terms + 1)))[:, None]

    def as_lines(slopes: Array) -> Array:
        return np.vstack([-x_mean @ slopes, slopes])

    level = np.eye(n_terms, int(centered))
    basis = np.hstack([level, as_lines(directions[seen].T / singular[seen])])
    whitened = np.insert(singular[seen, None] * directions[seen], LEVEL, 0.0, axis=1)
    return StraightSpace(
        scaling, centered, x_mean, basis, as_lines(directions[~seen].T), whitened, len(rows.y)
    )
