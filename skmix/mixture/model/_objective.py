"""The log-posterior, its gradient and its curvature, called from Python."""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics._blocks import LANES, padded_indices
from ..._numerics._compile import kernel
from ..._typing import Array
from ...inference._layout import STAND_IN_PRECISION
from ...inference._newton import FORWARD_STEP, Derivatives
from ...inference._priors import FLAT, PriorTable, log_prior_slope
from ..data._column import WEIGHT
from ..data._preparation import ColumnData, Points
from ..data._scaling import MEAN, PROPORTION, VARIANCE
from ._density import fill_sums, log_likelihood, new_sums, new_terms
from ._layout import NO_OUTLIERS, MixtureModel, outlier_fraction, to_components, unpack
from ._outliers import OutlierDensity
from ._priors import is_hierarchical, log_prior, owns_variance, variance_slope


class Parts(NamedTuple):
    likelihood: float
    value: float  # With the prior.
    gradient: Array


class Objective:
    """The optimisers' objective, or with ``of_position`` the samplers' density."""

    def __init__(
        self,
        model: MixtureModel,
        priors: PriorTable,
        outliers: OutlierDensity | None,
        of_position: bool = False,
    ) -> None:
        self.model = model
        self.priors = priors
        self.outliers = outliers
        self.of_position = of_position

    def on(self, rows: Points, outliers: OutlierDensity | None = None) -> "Objective":
        """Return the objective for these rows, with any other distribution of the ``outliers``."""
        points, n_points, outliers = rows.points, rows.points.shape[1], outliers or self.outliers
        if n_points % LANES:
            points = points.take(padded_indices(n_points), axis=1)
            points[WEIGHT, n_points:] = 0.0
        logs = outliers.log_densities(points, rows.ranges) if outliers else NO_OUTLIERS
        model = self.model._replace(points=points, ranges=rows.ranges, outlier_logs=logs)
        return Objective(model, self.priors, outliers, self.of_position)

    def final_rows(self, data: ColumnData, fits: list[Array], effort: int) -> Points:
        """Return rows that stand for ``data`` near ``fits``."""
        return data.final_rows(fits, effort, self.outliers.edges if self.outliers else None)

    def parts(self, position: Array) -> Parts:
        gradient = np.empty(len(position))
        likelihood, prior = _evaluate(self.model, position, self.of_position, gradient)
        if self.priors.foreign:
            steps = np.diag(FORWARD_STEP * self.widths(position))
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

    def exact(self, data: ColumnData, position: Array) -> tuple[float, Array]:
        """Return the log-likelihood of every row, and the objective's gradient, in blocks."""
        blocks = [self.on(rows).parts(position) for rows in data.blocks()]
        gradient = np.sum([block.gradient for block in blocks], axis=0)
        if len(blocks) > 1:  # Each block counted the prior.
            of_prior = self.on(Points(data.column.points(slice(0)))).parts(position).gradient
            gradient -= (len(blocks) - 1) * of_prior
        return sum(block.likelihood for block in blocks), gradient

    def widths(self, position: Array) -> Array:
        """Return each coordinate's standard deviation if the memberships were known."""
        model, slots = self.model, self.model.slots
        components = to_components(model, position)
        n_rows = model.points[WEIGHT].sum()
        counts = components[PROPORTION] * n_rows + 1
        variances = np.array([1 / counts, components[VARIANCE] / counts, 2 / counts])
        widths = np.empty(len(position))
        widths[slots[slots >= 0]] = np.sqrt(variances[slots >= 0])
        if model.has_outliers:
            widths[model.outlier_slot] = (
                n_rows * abs(1 - components[PROPORTION].sum()) + 1
            ) ** -0.5
        return widths

    def derivatives(self, position: Array) -> Derivatives:
        """Return the value, gradient and information; the last by differences of the gradient."""
        _, value, gradient = self.parts(position)
        widths = self.widths(position)
        information = np.diag(widths**-2.0)
        for index, width in enumerate(widths):
            moved = position.copy()
            moved[index] += FORWARD_STEP * width
            if step := moved[index] - position[index]:  # Next to 1e30 there is no such step.
                information[index] = (gradient - self.parts(moved).gradient) / step
        return Derivatives(value, gradient, (information + information.T) / 2 + self._stand_in())

    def _stand_in(self) -> Array:
        """Return a slight curvature, so that even an empty component has a normal approximation."""
        precisions = np.full(self.model.size, STAND_IN_PRECISION)
        priors = self.model.mean_priors[self.model.slots[MEAN] >= 0]
        own = np.where(priors["family"] == FLAT, 1.0, STAND_IN_PRECISION)
        precisions[self.model.mean_slots] = own / priors["width"] ** 2
        return np.diag(precisions)


@kernel
def _evaluate(
    model: MixtureModel, position: Array, of_position: bool, gradient: Array
) -> tuple[float, float]:
    """Return the log-likelihood and the log-prior, and fill in the gradient of their sum."""
    slots, n_components = model.slots, len(model.groups)
    components, sums = np.empty((3, n_components)), new_sums(n_components)
    terms = new_terms(model.points, model.ranges, n_components)
    unpack(model, position, components)
    value = log_likelihood(model, components, n_components, terms)
    outlier_rows = fill_sums(model, components, terms, False, sums) + model.prior_outliers
    outliers = outlier_fraction(model, components, n_components)
    free_count, all_rows = 0.0, outlier_rows + model.prior_members
    for k in range(n_components):
        all_rows += sums.rows[k]
        if math.isnan(model.fixed[PROPORTION, k]):
            free_count += sums.rows[k] + model.concentrations[k] - 1.0 + of_position
    for index in range(len(gradient)):
        gradient[index] = 0.0
    if model.outlier_slot >= 0:
        gradient[model.outlier_slot] = outlier_rows - outliers * all_rows
    for k in range(n_components):
        variance = components[VARIANCE, k]
        if slots[PROPORTION, k] >= 0:
            count = sums.rows[k] + model.concentrations[k] - 1.0 + of_position
            share = components[PROPORTION, k] / (model.free_weight * (1.0 - outliers))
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
