"""The log-posterior, its gradient and its curvature, called from Python."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics._blocks import LANES, padded_indices
from ..._numerics._compile import kernel
from ..._typing import Array
from ...inference._newton import Derivatives
from ...inference._priors import FLAT, PriorTable, log_prior_slope
from ..data._column import WEIGHT, Column
from ..data._scaling import MEAN, PROPORTION, VARIANCE
from ._density import fill_sums, log_likelihood, new_sums, new_terms
from ._layout import Model, to_components, unpack
from ._priors import is_hierarchical, log_prior, owns_variance, variance_slope

_BLOCK_POINTS = 4096  # With a few components, a block's terms stay in the cache.
_STEP = 1e-4  # For differences, in standard deviations.
# Added to the curvature: an sd of 10 in a logarithm, or of 10 widths of a mean's proper prior.
_STAND_IN_PRECISION = 0.01


class Parts(NamedTuple):
    likelihood: float
    value: float  # With the prior.
    gradient: Array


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

    def parts(self, position: Array) -> Parts:
        gradient = np.empty(len(position))
        likelihood, prior = _evaluate(self.model, position, self.of_position, gradient)
        if self.priors.foreign:
            steps = np.diag(_STEP * self.widths(position))
            values = self._foreign(position + np.vstack([0 * position, steps, -steps]))
            forward, backward = values[1:].reshape(2, -1)
            prior += values[0]
            with np.errstate(invalid="ignore"):
                slopes = (forward - backward) / (2 * steps.diagonal())
            gradient += np.where(np.isfinite(slopes), slopes, 0.0)
        return Parts(likelihood, likelihood + prior, gradient)

    def _foreign(self, positions: Array) -> Array:
        """Evaluate the priors that the kernel takes for flat."""
        values = to_components(self.model, positions)[:, MEAN:].reshape(len(positions), -1)
        return self.priors.log_densities(values)[:, self.priors.foreign].sum(axis=1)

    def values(self, positions: Array) -> Array:
        return np.array([self.parts(position).value for position in positions])

    def exact(self, column: Column, position: Array) -> tuple[float, Array]:
        """Return the log-likelihood of every row, and the objective's gradient, in blocks."""
        starts = range(0, len(column.values), _BLOCK_POINTS)
        blocks = [
            self.on(column.points(slice(i, i + _BLOCK_POINTS))).parts(position) for i in starts
        ]
        gradient = np.sum([block.gradient for block in blocks], axis=0)
        if len(blocks) > 1:  # Each block counted the prior.
            of_prior = self.on(column.points(slice(0))).parts(position).gradient
            gradient -= (len(blocks) - 1) * of_prior
        return sum(block.likelihood for block in blocks), gradient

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
        _, value, gradient = self.parts(position)
        widths = self.widths(position)
        information = np.diag(widths**-2.0)
        for index, width in enumerate(widths):
            moved = position.copy()
            moved[index] += _STEP * width
            if step := moved[index] - position[index]:  # Next to 1e30 there is no such step.
                information[index] = (gradient - self.parts(moved).gradient) / step
        return Derivatives(value, gradient, (information + information.T) / 2 + self._stand_in())

    def _stand_in(self) -> Array:
        """Return a slight curvature, so that even an empty component has a normal approximation."""
        precisions = np.full(self.model.size, _STAND_IN_PRECISION)
        priors = self.model.mean_priors[self.model.slots[MEAN] >= 0]
        own = np.where(priors["family"] == FLAT, 1.0, _STAND_IN_PRECISION)
        precisions[self.model.mean_slots] = own / priors["width"] ** 2
        return np.diag(precisions)


@kernel
def _evaluate(
    model: Model, position: Array, of_position: bool, gradient: Array
) -> tuple[float, float]:
    """Return the log-likelihood and the log-prior, and fill in the gradient of their sum."""
    slots, n_components = model.slots, len(model.groups)
    components, sums = np.empty((3, n_components)), new_sums(n_components)
    terms = new_terms(model.points, n_components)
    unpack(model, position, components)
    value = log_likelihood(model, components, n_components, terms)
    fill_sums(model, components, terms, sums)
    free_count = 0.0
    for k in range(n_components):
        if math.isnan(model.fixed[PROPORTION, k]):
            free_count += sums.rows[k] + model.concentrations[k] - 1.0 + of_position
    for index in range(len(gradient)):
        gradient[index] = 0.0
    for k in range(n_components):
        variance = components[VARIANCE, k]
        if slots[PROPORTION, k] >= 0:
            count = sums.rows[k] + model.concentrations[k] - 1.0 + of_position
            share = components[PROPORTION, k] / model.free_weight
            gradient[slots[PROPORTION, k]] = count - share * free_count
        if slots[MEAN, k] >= 0:
            slope = log_prior_slope(model.mean_priors[k], components[MEAN, k])
            gradient[slots[MEAN, k]] = sums.shrunk_offset[k] / variance + slope
        if slots[VARIANCE, k] >= 0:
            slope = 0.5 * (sums.squared_square[k] / variance - sums.shrunk[k])
            if owns_variance(model, k):
                gradient[slots[VARIANCE, k]] += of_position or is_hierarchical(model)
                slope += variance_slope(model, components, k)
            gradient[slots[VARIANCE, k]] += slope * (1.0 - model.offset / variance)
    return value, log_prior(model, components, of_position)
