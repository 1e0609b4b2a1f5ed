"""The posterior as a function of the coordinates that every backend moves in.

A position holds, in order: the line's free directions, whitened so that their posterior is
about a unit normal; the outliers' mean; whichever of scatter, outlier_std and the two rates
are free, on a log or logit scale; and with errors in X, the population's mean and the
log-Cholesky factor of its covariance.
"""

import copy
import math

import numpy as np
from scipy import special

from .._typing import Array
from ..inference._distributions import FLAT, HIGH, LOW, WIDTH, PriorTable
from ..inference._newton import triangle
from ..inference._robust import BLOCK_CELLS, blocks
from ._forms import LinePriors
from ._likelihood import Likelihood, Parameters
from ._priors import NuisancePriors
from ._rows import Rows

_WALL = 0.03  # In posterior standard deviations: how far the optimiser may lean on a bound.


class Posterior:
    def __init__(
        self,
        rows: Rows,
        likelihood: Likelihood,
        pilot_line: Array,
        line_priors: LinePriors,
        nuisance: NuisancePriors,
        noise: float,
        *,
        fit_scatter: bool,
        flat: bool,
    ) -> None:
        self.rows, self.likelihood, self.pilot_line = rows, likelihood, pilot_line
        self.noise, self.flat, self.nuisance = noise, flat, nuisance
        self.total_weight = float(rows.weight.sum())

        widths = np.array([prior.width for prior in line_priors.priors])
        on_basis = line_priors.functions @ line_priors.basis
        data_root = line_priors.design_root * math.sqrt(self.total_weight) / noise
        root = triangle(np.vstack([data_root, on_basis / widths[:, None]]))
        self.n_line = len(root)
        self.basis = line_priors.basis @ np.linalg.inv(root)
        self._line_root, self._line_basis = root, line_priors.basis
        self.mean_unit = min(noise, nuisance.outlier_mean.width)

        # The priors of the line and the outliers' mean are on linear functions of the position.
        self.linear = slice(0, self.n_line + 1)
        self.linear_priors = PriorTable([*line_priors.priors, nuisance.outlier_mean])
        self.prior_offset = np.append(line_priors.functions @ pilot_line, 0.0)
        self.prior_map = np.zeros((len(widths) + 1, self.n_line + 1))
        self.prior_map[:-1, :-1] = line_priors.functions @ self.basis
        self.prior_map[-1, -1] = self.mean_unit
        self.walls = _WALL * np.linalg.norm(self.prior_map, axis=1)

        fitted_rate = True if rows.outlier_prior is None else np.isnan(rows.outlier_prior)
        has_far = rows.far is not None and bool((rows.far & fitted_rate).any())
        self.n_columns = 0 if rows.x_err is None else rows.X.shape[1]
        self._lay_out(np.flatnonzero([fit_scatter, True, True, has_far]))

    def _lay_out(self, free: Array) -> None:
        self.free = free  # Of scatter, outlier_std, fraction and far_fraction.
        self.scales = slice(self.linear.stop, self.linear.stop + len(free))
        self.scale_priors = PriorTable([self.nuisance[1 + slot] for slot in free])
        self._low, high = self.scale_priors.table[:, [LOW, HIGH]].T
        self._bounded = np.isfinite(high)
        self._span = np.where(self._bounded, high - self._low, self.noise)
        self.size = self.scales.stop + self.n_columns * (self.n_columns + 3) // 2

    def on_rows(self, rows: Rows, *, fit_scatter: bool = False) -> "Posterior":
        """Return this posterior given other rows, with a scatter added if asked."""
        other = copy.copy(self)
        other.rows, other.total_weight = rows, float(rows.weight.sum())
        if fit_scatter:
            other._lay_out(np.union1d(self.free, [0]))
        return other

    def constrain(self, coordinates: Array) -> tuple[Array, Array]:
        """Return the free scales and rates, and the log-density of each one's coordinate."""
        coordinates = np.minimum(np.maximum(coordinates, -150.0), 150.0)
        log_rest = self._bounded * np.logaddexp(0.0, coordinates)
        values = self._low + self._span * np.exp(coordinates - log_rest)
        if self.flat:
            return values, np.zeros_like(values)
        return values, self.scale_priors.log_densities(values) + coordinates - 2 * log_rest

    def parameters(self, positions: Array, free_scales: Array | None = None) -> Parameters:
        scales = np.empty((4, len(positions)))
        scales[0], scales[3] = 0.0, 0.5  # No scatter; and the far rate's prior mean.
        if free_scales is None:
            free_scales = self.constrain(positions[:, self.scales])[0]
        scales[self.free] = free_scales.T
        line = self.pilot_line + positions[:, : self.n_line] @ self.basis.T
        parameters = Parameters(line, positions[:, self.n_line] * self.mean_unit, *scales)
        if not self.n_columns:
            return parameters
        mean, log_diagonal, below = self._population(positions)
        root = np.exp(log_diagonal)[..., None] * np.eye(self.n_columns)
        root[(slice(None), *np.tril_indices(self.n_columns, -1))] = below
        return parameters._replace(x_mean=mean, x_covariance=root @ root.swapaxes(1, 2))

    def _population(self, positions: Array) -> list[Array]:
        return np.split(positions[:, self.scales.stop :], [self.n_columns, 2 * self.n_columns], 1)

    def locate(self, parameters: Parameters) -> Array:
        """Return the positions of ``parameters``, moved inside the priors' bounds."""
        lengths = np.linalg.norm(self._line_basis, axis=0)
        offsets = (parameters.line - self.pilot_line).T
        if self._line_basis.shape[0] == self._line_basis.shape[1]:
            along = np.linalg.solve(self._line_basis, offsets).T
        else:
            along = np.linalg.lstsq(self._line_basis / lengths, offsets, rcond=None)[0].T / lengths
        shares = (np.array(parameters[2:6])[self.free].T - self._low) / self._span
        shares = np.where(shares > 0, shares, np.minimum(0.02, self.noise / self._span))
        scales = np.where(self._bounded, special.logit(np.minimum(shares, 0.98)), np.log(shares))
        parts = [along @ self._line_root.T, parameters.outlier_mean / self.mean_unit, scales]
        if self.n_columns:
            assert parameters.x_mean is not None and parameters.x_covariance is not None
            root = np.linalg.cholesky(parameters.x_covariance)
            below = root[(slice(None), *np.tril_indices(self.n_columns, -1))]
            parts += [parameters.x_mean, np.log(root.diagonal(axis1=1, axis2=2)), below]
        return self.move_inside(np.column_stack(parts))

    def prior_values(self, positions: Array) -> Array:
        return self.prior_offset + positions[:, self.linear] @ self.prior_map.T

    def clip_to_bounds(self, values: Array, margin: float) -> Array:
        """Clip the values of the linear priors to ``margin`` walls inside their bounds."""
        table, inset = self.linear_priors.table, margin * self.walls
        return np.minimum(np.maximum(values, table[:, LOW] + inset), table[:, HIGH] - inset)

    def move_inside(self, positions: Array) -> Array:
        positions = positions.copy()
        for _ in range(100):
            values = self.prior_values(positions)
            shortfall = self.clip_to_bounds(values, 2.0) - values
            outside = np.abs(shortfall) > 0.1 * self.walls
            if not outside.any():
                break
            for index in np.flatnonzero(outside.any(axis=1)):
                walls = self.walls[outside[index]]
                functions = self.prior_map[outside[index]] / walls[:, None]
                wanted = shortfall[index, outside[index]] / walls
                positions[index, self.linear] += np.linalg.lstsq(functions, wanted, rcond=None)[0]
        return positions

    def inside(self, positions: Array) -> Array:
        values = self.prior_values(positions)
        return (values == self.clip_to_bounds(values, 0.0)).all(axis=1)

    def log_density(self, positions: Array, soft: bool = False) -> Array:
        """Return the log-posterior up to a constant. ``soft`` turns bounds into steep slopes."""
        with np.errstate(all="ignore"):
            free_scales, log_priors = self.constrain(positions[:, self.scales])
            total = log_priors.sum(axis=1)
            values = self.prior_values(positions)
            if soft:
                clipped = self.clip_to_bounds(values, 0.5)
                total -= 0.5 * (((values - clipped) / self.walls) ** 2).sum(axis=1)
                values = clipped
            total += self.linear_priors.log_densities(values).sum(axis=1)
            if self.n_columns and not self.flat:
                total += _log_population_prior(*self._population(positions))
            allowed = np.isfinite(total) & (np.abs(positions[:, self.scales]).max(axis=1) < 150)
            if not allowed.all():
                total[~allowed] = -np.inf
                positions, free_scales = positions[allowed], free_scales[allowed]
            total[allowed] += self._log_likelihood(self.parameters(positions, free_scales))
        return np.where(np.isfinite(total), total, -np.inf)

    def _log_likelihood(self, parameters: Parameters) -> Array:
        n_rows, n_points = len(self.rows.y), len(parameters.line)
        if 0 < n_rows * n_points <= BLOCK_CELLS:
            return self.likelihood.log_density(self.rows, parameters) @ self.rows.weight
        total = np.zeros(n_points)
        for block in blocks(n_rows, min(n_points, 16)):
            rows = self.rows.take(block)
            for points in blocks(n_points, len(rows.y)):
                total[points] += self.likelihood.log_density(rows, parameters.take(points)) @ (
                    rows.weight
                )
        return total

    def stand_in_information(self) -> Array:
        """Return a curvature for flat priors, so that a Laplace approximation always exists."""
        table = self.linear_priors.table
        functions = (self.prior_map / table[:, [WIDTH]])[table[:, 0] == FLAT]
        information = np.eye(self.size) * (0.25 if self.flat else 0.01)
        information[self.linear, self.linear] = functions.T @ functions
        return information

    def seconds_per_point(self) -> float:
        """Estimate the cost of one evaluation, to size the segments of a run."""
        return len(self.rows.y) * (2e-8 + 1e-8 * self.n_columns**2) + 5e-6 + 2e-10 * self.size**2


def _log_population_prior(mean: Array, log_diagonal: Array, below: Array) -> Array:
    """Weak in standardised X; the last term keeps a constant column from collapsing."""
    spread = (mean**2).sum(axis=1) + (below**2).sum(axis=1)
    return -spread / 200 - (log_diagonal + 4e-4 * np.exp(-2 * log_diagonal)).sum(axis=1)
