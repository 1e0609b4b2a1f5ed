"""What the stages ask of a kind of relation. A point is one vector of its parameters."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from ..._typing import Array, Draws, Generator
from ...inference._averaging import log_mean_exp
from ...inference._layout import Block
from ...inference._newton import CENTRAL_STEP, Derivatives, Mode
from ...inference._priors import Prior
from ..data._options import Priors
from ..data._rows import Rows
from .parts._x_errors import Gains

if TYPE_CHECKING:
    from ._posterior import Posterior


class Nodes(NamedTuple):
    """A quadrature over each row's error in X."""

    rows: Rows  # All rows at the first node, then at the second, and so on.
    log_weights: Array  # (n_nodes, n_rows)
    changes: Array  # (n_amounts, n_nodes, n_rows): what each of a point's "x_shift" adds to those.

    def log_density(self, of_nodes: Callable[[Draws], Array], values: Draws) -> Array:
        """Return the log of each row's mean density over its nodes, in shape (n_points, n_rows)."""
        log_weights = self.log_weights + np.tensordot(values["x_shift"], self.changes, 1)
        logs = of_nodes(values).reshape(log_weights.shape)
        log_weights[np.isnan(logs)] = -np.inf  # The true X is not where the curve has no value.
        joint = np.fmax(log_weights + logs, -np.inf)
        return log_mean_exp(joint.swapaxes(0, 1)) - log_mean_exp(log_weights.swapaxes(0, 1))


class Relation(Protocol):
    """The standardised function, as a fitted estimator keeps it."""

    @property
    def block_factor(self) -> int:
        """How many times the usual rows to take in one call."""

    def evaluate(self, X: Array, points: Array) -> Array:
        """Return the values of shape (n_points, n_rows)."""

    def forgiving(self) -> "Relation":
        """Return a relation that gives NaN where this one would raise."""

    def with_true_x(self, rows: Rows) -> Rows:
        """Add what ``gains`` needs that does not depend on the parameters."""

    def nodes(self, rows: Rows) -> Nodes | None:
        """Return a quadrature over the errors in X, if ``gains`` are too rough for the fit."""

    def gains(self, rows: Rows, values: Draws, mean: Array) -> Gains:
        """Return what errors in X add to the moments, given the ``mean`` at the measured X."""

    def for_mean(self, points: Array, estimate: Array) -> Array:
        """Return few points whose values have the mean of these points' values."""

    def for_std(self, points: Array) -> Array:
        """Return few points whose values have the standard deviation of these points' values."""


def slopes_along(relation: Relation, X: Array, point: Array, basis: Array) -> Array:
    """Return the derivatives along each row of ``basis``, in shape (n_directions, n_rows)."""
    up, down = (relation.evaluate(X, point + side * CENTRAL_STEP * basis) for side in (1, -1))
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((up - down) / (2 * CENTRAL_STEP), posinf=0, neginf=0)


class RelationPriors(NamedTuple):
    """The free directions of the parameters, and priors on linear functions of them."""

    basis: Array  # (n_terms, n_free)
    design_root: Array  # R, with R' R the mean square of the design along the basis
    functions: Array  # (n_priors, n_terms)
    priors: list[Prior]


class Climber(NamedTuple):
    derivatives: Callable[[Array], Derivatives]
    advance: Callable[[Array, Array], Array] = np.add  # Takes a step from a position.


class Chart(Protocol):
    """A one-to-one map from points that samplers move among to true ones."""

    @property
    def n_calls(self) -> int:
        """Of the relation, in a conversion."""

    def convert(self, points: Array, to_true: bool = True) -> tuple[Array, Array]:
        """Return the points on the other side, and the log-determinant of the map to true ones."""


class Space(Protocol):
    """The relation's parameters, as a first fit has found them."""

    @property
    def relation(self) -> Relation: ...

    def finished(self) -> Relation:
        """Return the relation that predicts."""

    def priors(self, given: Priors | None, noise: float) -> RelationPriors:
        """Combine the user's priors with the defaults; ``given`` is None for flat priors."""

    def x_blocks(self) -> list[Block]:
        """Return the parameters that errors in X add."""

    def guess_x(self, rows: Rows) -> Draws: ...

    def jacobian(self, X: Array, params: Array) -> Array:
        """Return the derivatives along the free directions, of shape (n_free, n_rows)."""

    def climber(self, posterior: "Posterior", start: Array) -> Climber: ...

    def chart(self, posterior: "Posterior", mode: Mode) -> Chart | None: ...

    def in_order(self, points: Array) -> Array:
        """Of the points that draw the same relation, return the ones to report."""

    def widen(self, points: Array, given: Priors | None, generator: Generator) -> Array:
        """Settle what the fit left open in the draws."""

    def estimate(self, posterior: "Posterior", mode: Mode, points: Array) -> Array:
        """Return the one point, of shape (1, n_terms), that stands for the draws."""

    def report(self, points: Array) -> Draws:
        """Name the parameters and give them the user's units."""
