"""The log-posterior, its gradient and its curvature, called from Python."""

import numpy as np

from .._typing import Array
from ..inference._distributions import FLAT, WIDTH, PriorTable
from ..inference._newton import Derivatives
from ..inference._robust import LANES, padded_indices
from ._column import WEIGHT, Column
from ._density import evaluate
from ._model import MEAN, PROPORTION, VARIANCE, Model, to_components

_BLOCK_POINTS = 4096


class Objective:
    """The optimisers' objective, or with ``of_position`` the samplers' density."""

    def __init__(self, model: Model, priors: PriorTable, of_position: bool = False) -> None:
        self.model, self.priors, self.of_position = model, priors, of_position

    def on(self, points: Array) -> "Objective":
        n_points = points.shape[1]
        if n_points % LANES:
            points = points.take(padded_indices(n_points), axis=1)
            points[WEIGHT, n_points:] = 0.0
        return Objective(self.model._replace(points=points), self.priors, self.of_position)

    def parts(self, position: Array) -> tuple[float, float, Array]:
        """Return the log-likelihood, the log-prior and the gradient of their sum."""
        gradient = np.empty(len(position))
        likelihood, prior = evaluate(self.model, position, self.of_position, gradient)
        if self.priors.foreign:
            steps = np.diag(1e-4 * self.widths(position))
            values = self._foreign(position + np.vstack([0 * position, steps, -steps]))
            forward, backward = values[1:].reshape(2, -1)
            prior += values[0]
            with np.errstate(invalid="ignore"):
                slopes = (forward - backward) / (2 * steps.diagonal())
            gradient += np.where(np.isfinite(slopes), slopes, 0.0)
        return likelihood, prior, gradient

    def _foreign(self, positions: Array) -> Array:
        """Evaluate the priors that the kernel takes for flat."""
        values = to_components(self.model, positions)[:, MEAN:].reshape(len(positions), -1)
        return self.priors.log_densities(values)[:, self.priors.foreign].sum(axis=1)

    def values(self, positions: Array) -> Array:
        return np.array([sum(self.parts(position)[:2]) for position in positions])

    def exact(self, column: Column, position: Array) -> tuple[float, Array]:
        """Return the log-likelihood of every row, and the objective's gradient, in blocks."""
        starts = range(0, len(column.values), _BLOCK_POINTS)
        blocks = [
            self.on(column.points(slice(i, i + _BLOCK_POINTS))).parts(position) for i in starts
        ]
        gradient = np.sum([block[2] for block in blocks], axis=0)
        if len(blocks) > 1:  # Each block counted the prior.
            gradient -= (len(blocks) - 1) * self.on(np.empty((4, 0))).parts(position)[2]
        return sum(block[0] for block in blocks), gradient

    def widths(self, position: Array) -> Array:
        """Return each coordinate's standard deviation if the memberships were known."""
        model, slots = self.model, self.model.slots
        components = to_components(model, position)
        counts = components[PROPORTION] * model.points[WEIGHT].sum() + 1
        variances = np.array([1 / counts, components[VARIANCE] / counts, 2 / counts])
        widths = np.empty(len(position))
        widths[slots[slots >= 0]] = np.sqrt(variances[slots >= 0])
        return widths

    def derivatives(self, position: Array) -> Derivatives:
        """Return the value, gradient and information; the last by differences of the gradient."""
        likelihood, prior, gradient = self.parts(position)
        widths = self.widths(position)
        information = np.diag(widths**-2.0)
        for index, width in enumerate(widths):
            moved = position.copy()
            moved[index] += 1e-4 * width
            if step := moved[index] - position[index]:  # Next to 1e30 there is no such step.
                information[index] = (gradient - self.parts(moved)[2]) / step
        return likelihood + prior, gradient, (information + information.T) / 2 + self._stand_in()

    def _stand_in(self) -> Array:
        """Return a slight curvature, so that even an empty component has a normal approximation."""
        precisions = np.full(self.model.size, 0.01)
        slots = self.model.slots[MEAN]
        table = self.model.priors[: len(slots)][slots >= 0]
        precisions[slots[slots >= 0]] = (
            np.where(table[:, 0] == FLAT, 1.0, 0.01) / table[:, WIDTH] ** 2
        )
        return np.diag(precisions)
