"""A model's parameters as named blocks, and the unbounded coordinates that backends move in.

A position holds the coordinates of the linear blocks, and then those of the others. Each of the
others is on a log, logit or plain scale, as its prior's bounds require.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from .._numerics._compile import helper, kernel
from .._numerics._linear_algebra import covariance_root, triangle
from .._typing import Array, Draws
from ._newton import Derivatives, Mode
from ._priors import FLAT, LinearPriors, Prior, PriorTable, log_prior_density, log_prior_slope

_FURTHEST = 150.0  # No coordinate on a log or logit scale goes beyond this: its powers are finite.
_EDGE = 0.02  # A guess beyond a bound starts at this share of the range, or of the block's unit.
_STEP = 1e-4  # The step of the priors' finite differences, in unbounded coordinates.
# Added to the curvature of each transformed coordinate, so that a normal approximation exists even
# where the data say nothing: an sd of 10, or of 2 under flat priors.
STAND_IN_PRECISION = 0.01
_FLAT_STAND_IN_PRECISION = 0.25


class Linear(NamedTuple):
    """Values that are ``origin + basis @ coordinates``, with priors on ``functions @ values``."""

    origin: Array
    basis: Array
    inverse: Array  # A left inverse of the basis.
    functions: Array


class Block(NamedTuple):
    name: str
    priors: list[Prior]  # One a value, or one a function of a linear block.
    report: Callable[[Array], Draws] | None  # From its values to named ones in the user's units.
    unit: float = 1.0  # The size of a value whose coordinate is 0, or of a step of 1.
    linear: Linear | None = None
    is_scalar: bool = True
    fixed: float | None = None  # Its value, if it is not fitted.

    @property
    def size(self) -> int:
        if self.fixed is not None:
            return 0
        return len(self.priors) if self.linear is None else self.linear.basis.shape[1]


def rescaled(name: str, scale: Any, origin: Any, values: Array) -> Draws:
    """Report values under a change of unit. Give it to a block as a partial function."""
    return {name: origin + scale * values}


class Tables(NamedTuple):
    """A layout as kernels take it."""

    linear_priors: Array
    functions: Array
    offset: Array
    priors: Array  # Of the coordinates after the linear ones.
    spans: Array  # The width of each one's range if that is finite, or else its unit.


class Transformed(NamedTuple):
    """The values of the coordinates after the linear ones, of shape (n_points, n_coordinates)."""

    values: Array
    slopes: Array  # Their derivatives.
    tilts: Array  # The derivatives of the slopes' logarithms.


class Layout:
    """With ``flat``, the transformed values have neither priors nor Jacobians: only bounds."""

    def __init__(self, blocks: Sequence[Block], flat: bool) -> None:
        self.blocks, self.flat = {block.name: block for block in blocks}, flat
        lines = {block.name: block.linear for block in blocks if block.linear is not None}
        others = [block for block in blocks if block.linear is None and block.fixed is None]
        self.slices, self.size = {}, 0
        for name in [*lines, *(block.name for block in others)]:
            self.slices[name] = slice(self.size, self.size + self.blocks[name].size)
            self.size = self.slices[name].stop
        self.n_linear = self.size - sum(block.size for block in others)
        functions = [np.zeros((len(line.functions), self.n_linear)) for line in lines.values()]
        for own, (name, line) in zip(functions, lines.items(), strict=True):
            own[:, self.slices[name]] = line.functions @ line.basis
        self.linear_priors = LinearPriors(
            [prior for name in lines for prior in self.blocks[name].priors],
            np.vstack(functions),
            np.concatenate([line.functions @ line.origin for line in lines.values()]),
        )
        self.priors = PriorTable([prior for block in others for prior in block.priors])
        records, linear = self.priors.records, self.linear_priors
        self._units = np.array([block.unit for block in others for _ in block.priors])
        self._bounded = np.isfinite(records["high"])
        spans = np.where(self._bounded, records["high"] - records["low"], self._units)
        self.tables = Tables(linear.records, linear.functions, linear.offset, records, spans)

    def linear(self, name: str) -> Linear:
        return cast(Linear, self.blocks[name].linear)

    def transform(self, positions: Array) -> Transformed:
        coordinates = np.array(positions[:, self.n_linear :], order="C")
        result = Transformed(*(np.empty(coordinates.shape) for _ in Transformed._fields))
        _transform_all(self.tables.priors, self.tables.spans, coordinates, result)
        return result

    def values(self, positions: Array, transformed: Transformed | None = None) -> Draws:
        """Return each block's values, with a first axis over the positions."""
        others, values = (transformed or self.transform(positions)).values, {}
        for name, block in self.blocks.items():
            if block.fixed is not None:
                own = np.full((len(positions), 1), block.fixed)
            elif block.linear is not None:
                own = block.linear.origin + positions[:, self.slices[name]] @ block.linear.basis.T
            else:
                start = self.slices[name].start - self.n_linear
                own = others[:, start : start + block.size]
            values[name] = own[:, 0] if block.is_scalar else own
        return values

    def report(self, values: Draws) -> Draws:
        parts = [block.report(values[name]) for name, block in self.blocks.items() if block.report]
        return {name: draws for part in parts for name, draws in part.items()}

    def locate(self, guesses: Draws) -> Array:
        """Return positions inside the bounds. A block with no guess starts where its prior is."""
        positions = np.empty((len(next(iter(guesses.values()))), self.size))
        for name, place in self.slices.items():
            block = self.blocks[name]
            guess = guesses.get(name, np.array([[prior.center for prior in block.priors]]))
            guess, line = guess.reshape(len(guess), -1), block.linear
            positions[:, place] = guess if line is None else (guess - line.origin) @ line.inverse.T
        others, low = positions[:, self.n_linear :], self.tables.priors["low"]
        spans = self.tables.spans
        shares = (
            np.where(others > low, others - low, _EDGE * np.minimum(spans, self._units)) / spans
        )
        logs = np.where(self._bounded, special.logit(np.minimum(shares, 1 - _EDGE)), np.log(shares))
        others[:] = np.where(np.isfinite(low), logs, others / spans)
        return self.move_inside(positions)

    def move_inside(self, positions: Array) -> Array:
        positions = positions.copy()
        self.linear_priors.move_inside(positions[:, : self.n_linear])
        return positions

    def inside(self, positions: Array) -> Array:
        arguments = self.linear_priors.arguments(positions[:, : self.n_linear])
        return (arguments == self.linear_priors.clip(arguments, 0.0)).all(axis=1)

    def log_prior(self, positions: Array, transformed: Transformed, soft: bool) -> Array:
        """Return each position's log-density. ``soft`` turns linear bounds into steep slopes."""
        terms = np.log(transformed.slopes)
        terms = 0 * terms if self.flat else terms + self.priors.log_densities(transformed.values)
        return terms.sum(axis=1) + self.linear_priors.total(positions[:, : self.n_linear], soft)

    def prior_derivatives(self, position: Array, transformed: Transformed) -> Derivatives:
        """Differentiate the soft log-prior at one position."""
        linear, own = slice(self.n_linear), np.arange(self.n_linear, self.size)
        gradient, information = np.zeros(self.size), np.zeros((self.size, self.size))
        value, gradient[linear], information[linear, linear] = self.linear_priors.derivatives(
            position[linear]
        )
        values, slopes, tilts = transformed.values[0], transformed.slopes[0], transformed.tilts[0]
        if self.flat:
            return Derivatives(value if slopes.all() else -np.inf, gradient, information)
        terms, first, second = self.priors.differences(values, _STEP * slopes)
        gradient[own] = first / _STEP + tilts
        jacobian_bend = self._bounded * (tilts**2 - 1) / 2
        information[own, own] = -(second / _STEP**2 + first / _STEP * tilts + jacobian_bend)
        return Derivatives(value + terms.sum() + np.log(slopes).sum(), gradient, information)

    def log_evidence(self, mode: Mode) -> float:
        """Return Laplace's approximation to the marginal likelihood, from one mode."""
        functions = self.linear_priors.functions
        _, volume = np.linalg.slogdet(covariance_root(mode.information) * math.sqrt(2 * math.pi))
        jacobian = np.log(triangle(functions).diagonal()).sum()
        return (
            mode.value + volume + jacobian - self.priors.log_mass() - self.linear_priors.log_mass()
        )

    def stand_in_information(self) -> Array:
        """Return a slight curvature, so that a normal approximation always exists."""
        priors = self.linear_priors
        functions = (priors.functions / priors.records["width"][:, None])[
            priors.records["family"] == FLAT
        ]
        information = np.eye(self.size) * (
            _FLAT_STAND_IN_PRECISION if self.flat else STAND_IN_PRECISION
        )
        information[: self.n_linear, : self.n_linear] = functions.T @ functions
        return information


@helper
def transform(prior: Any, span: float, coordinate: float) -> tuple[float, float, float]:
    """Return a coordinate's value, slope and tilt. Too far out, the slope is 0."""
    if prior.low == -math.inf:
        return span * coordinate, span, 0.0
    growth = np.exp(min(max(coordinate, -_FURTHEST), _FURTHEST))
    rest = 1.0 / (1.0 + growth) if prior.high < math.inf else 1.0
    excess = span * growth * rest
    return prior.low + excess, excess * rest * (abs(coordinate) < _FURTHEST), 2.0 * rest - 1.0


@helper
def untransform(prior: Any, value: float) -> float:
    """Return the coordinate of a value whose range is finite."""
    return np.log((value - prior.low) / (prior.high - value))


@kernel
def _transform_all(priors: Array, spans: Array, coordinates: Array, result: Transformed) -> None:
    for i in range(coordinates.shape[0]):
        for j in range(coordinates.shape[1]):
            value, slope, tilt = transform(priors[j], spans[j], coordinates[i, j])
            result.values[i, j], result.slopes[i, j], result.tilts[i, j] = value, slope, tilt


@helper
def linear_argument(tables: Tables, row: int, position: Array) -> float:
    argument = tables.offset[row]
    for index in range(tables.functions.shape[1]):
        argument += tables.functions[row, index] * position[index]
    return argument


@helper
def log_position_prior(tables: Tables, position: Array, values: Array) -> float:
    """Return one position's log-prior, and write each transformed value at its own index."""
    total, n_linear = 0.0, tables.functions.shape[1]
    for row, prior in enumerate(tables.linear_priors):
        total += log_prior_density(prior, linear_argument(tables, row, position))
    for row, prior in enumerate(tables.priors):
        values[n_linear + row], slope, _ = transform(
            prior, tables.spans[row], position[n_linear + row]
        )
        total += log_prior_density(prior, values[n_linear + row]) + np.log(slope)
    return total


@helper
def add_prior_gradient(tables: Tables, position: Array, gradient: Array) -> float:
    """Return one position's log-prior, and add its gradient."""
    total, n_linear = 0.0, tables.functions.shape[1]
    for row in range(len(tables.linear_priors)):
        prior, argument = tables.linear_priors[row], linear_argument(tables, row, position)
        total, slope = total + log_prior_density(prior, argument), log_prior_slope(prior, argument)
        for index in range(n_linear):
            gradient[index] += slope * tables.functions[row, index]
    for row in range(len(tables.priors)):
        prior = tables.priors[row]
        value, slope, tilt = transform(prior, tables.spans[row], position[n_linear + row])
        total += log_prior_density(prior, value) + np.log(slope)
        gradient[n_linear + row] += log_prior_slope(prior, value) * slope + tilt
    return total
