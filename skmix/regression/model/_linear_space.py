"""What any relation that is linear in its parameters can answer alike."""

from ..._typing import Array, Draws, Generator
from ...inference._layout import Block
from ...inference._newton import Mode
from ..data._options import Priors
from ..data._rows import Rows
from ._curvature import model_derivatives
from ._posterior import Posterior
from ._relation import Climber, Relation, RelationPriors


class LinearSpace:
    """A ``Space`` with no errors in X and nothing to report. A subclass gives its priors."""

    def __init__(self, relation: Relation) -> None:
        self.relation = relation

    def priors(self, given: Priors | None, noise: float) -> RelationPriors:
        raise NotImplementedError

    def finished(self) -> Relation:
        return self.relation

    def x_blocks(self) -> list[Block]:
        return []

    def guess_x(self, rows: Rows) -> Draws:
        return {}

    def jacobian(self, X: Array, params: Array) -> Array:
        return self.relation.evaluate(X, self.priors({}, 1.0).basis.T)

    def climber(self, posterior: Posterior, start: Array) -> Climber:
        return Climber(model_derivatives(posterior))

    def chart(self, posterior: Posterior, mode: Mode) -> None:
        return None

    def in_order(self, points: Array) -> Array:
        return points

    def widen(self, points: Array, given: Priors | None, generator: Generator) -> Array:
        return points

    def estimate(self, posterior: Posterior, mode: Mode, points: Array) -> Array:
        return points.mean(axis=0, keepdims=True)

    def report(self, points: Array) -> Draws:
        return {}
