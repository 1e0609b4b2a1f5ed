"""Priors as records that compiled code can evaluate."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._numerics._compile import helper, kernel
from .._typing import Array
from ._newton import Derivatives

# Log-densities up to a constant, in z = (x - location) / scale, with shapes a and b.
FLAT = 0
NORMAL = 1
STUDENT = 2  # a degrees of freedom
POWER = 3  # (a - 1) log z - z**b: the gamma, inverse gamma and log-uniform families
LOGNORMAL = 4
BETA = 5
LAPLACE = 6
FOREIGN = 7  # Anything else: SciPy evaluates it.

_WALL = 0.03  # An optimiser starts to feel a bound at this share of a posterior sd from it.
_MOST_PROJECTIONS = 100  # The most times that a point is moved inside each set of bounds in turn.
_NODES = 200  # The nodes of a quadrature in the inverse sinh of a value over its prior's width.
_FURTHEST = 12.0  # The reach of that quadrature.
_VAGUEST = 1e150  # A stand-in is no wider or further out, so that its square is finite.

_FIELDS = ("family", "shape_a", "shape_b", "location", "scale", "low", "high", "center", "width")
RECORD = np.dtype((np.record, np.dtype([(name, float) for name in _FIELDS], align=True)))

FAMILIES: dict[str, Any] = {
    "beta": lambda a, b: (BETA, a, b),
    "cauchy": lambda: (STUDENT, 1, 0),
    "expon": lambda: (POWER, 1, 1),
    "gamma": lambda a: (POWER, a, 1),
    "halfcauchy": lambda: (STUDENT, 1, 0),
    "halfnorm": lambda: (NORMAL, 0, 0),
    "invgamma": lambda a: (POWER, -a, -1),
    "laplace": lambda: (LAPLACE, 0, 0),
    "lognorm": lambda s: (LOGNORMAL, s, 0),
    "loguniform": lambda a, b: (POWER, 0, 0),
    "norm": lambda: (NORMAL, 0, 0),
    "reciprocal": lambda a, b: (POWER, 0, 0),
    "t": lambda df: (STUDENT, df, 0) if np.isfinite(df) else (NORMAL, 0, 0),
    "truncnorm": lambda a, b: (NORMAL, 0, 0),
    "uniform": lambda: (FLAT, 0, 0),
}
COMPILED_FAMILIES = ", ".join(FAMILIES)


class Prior(NamedTuple):
    """The prior of one number."""

    family: int
    shape_a: float = 0.0
    shape_b: float = 0.0
    location: float = 0.0
    scale: float = 1.0
    low: float = -math.inf
    high: float = math.inf
    center: float = 0.0  # The centre and width of a rough normal stand-in.
    width: float = 1.0
    foreign: Any = None  # For FOREIGN: the log-density of z.

    def standardised(self, origin: float, unit: float) -> "Prior":
        """Return the prior of (x - origin) / unit."""
        with np.errstate(over="ignore"):
            center, width = np.array([self.center - origin, self.width]) / unit
        return self._replace(
            location=(self.location - origin) / unit,
            scale=self.scale / unit,
            low=(self.low - origin) / unit,
            high=(self.high - origin) / unit,
            center=min(max(center, -_VAGUEST), _VAGUEST),
            width=min(width, _VAGUEST),
        )

    def truncated(self, name: str, low: float, high: float) -> "Prior":
        if self.low >= high or self.high <= low:
            raise ValueError(
                f"priors[{name!r}] has no mass between {low} and {high}, where {name} lies. "
                "Pass a distribution on that range."
            )
        return self._replace(low=max(self.low, low), high=min(self.high, high))

    @property
    def numbers(self) -> tuple[float, ...]:
        return self[: len(_FIELDS)]

    @property
    def is_normal(self) -> bool:
        return self.family == NORMAL and self.low == -math.inf and self.high == math.inf


def normal(center: float, width: float) -> Prior:
    return Prior(NORMAL, location=center, scale=width, center=center, width=width)


def uniform(low: float, high: float) -> Prior:
    return Prior(FLAT, low=low, high=high, center=(low + high) / 2, width=(high - low) / 3)


def root_inverse_gamma(shape: float, scale: float) -> Prior:
    """Return the prior of s when s² is inverse gamma with this shape and ``scale``²."""
    return Prior(POWER, -2 * shape, -2.0, scale=scale, low=0.0, center=1.2 * scale, width=scale)


class PriorTable:
    """Independent priors, one a row."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.priors = list(priors)
        self.records = np.array([prior.numbers for prior in priors], dtype=RECORD)
        self.foreign = [row for row, prior in enumerate(priors) if prior.family == FOREIGN]

    def differences(self, values: Array, steps: Array) -> tuple[Array, Array, Array]:
        """Return each log-density with its slope and curvature, per step."""
        below, middle, above = self.log_densities(
            np.array([values - steps, values, values + steps])
        )
        return middle, (above - below) / 2, above - 2 * middle + below

    def log_mass(self) -> float:
        """Return the log of the constant that the densities leave out, by quadrature."""
        low, high, center, width = (
            self.records[name] for name in ("low", "high", "center", "width")
        )
        ends = np.arcsinh((np.array([low, high]) - center) / width).clip(-_FURTHEST, _FURTHEST)
        angles = ends[0] + (np.arange(_NODES)[:, None] + 0.5) / _NODES * (ends[1] - ends[0])
        heights = np.exp(self.log_densities(center + width * np.sinh(angles))) * np.cosh(angles)
        return float(np.log(heights.mean(axis=0) * (ends[1] - ends[0]) * width).sum())

    def log_densities(self, values: Array) -> Array:
        """Evaluate values of shape (n_points, n_priors), each up to a constant."""
        result = np.empty(values.shape)
        _log_densities(self.records, np.ascontiguousarray(values), result)
        for row in self.foreign:
            prior = self.priors[row]
            result[:, row] += prior.foreign((values[:, row] - prior.location) / prior.scale)
        return result


class LinearPriors(PriorTable):
    """Priors on ``offset + functions @ coordinates``, whose bounds no transform can remove."""

    def __init__(self, priors: Sequence[Prior], functions: Array, offset: Array) -> None:
        super().__init__(priors)
        self.functions, self.offset = np.ascontiguousarray(functions), offset
        self.walls = _WALL * np.linalg.norm(functions, axis=1)

    def arguments(self, coordinates: Array) -> Array:
        return self.offset + coordinates @ self.functions.T

    def clip(self, arguments: Array, n_walls: float) -> Array:
        """Keep arguments this many walls inside their bounds."""
        low, high, inset = self.records["low"], self.records["high"], n_walls * self.walls
        return np.minimum(np.maximum(arguments, low + inset), high - inset)

    def total(self, coordinates: Array, soft: bool) -> Array:
        """Return the log-density of each point. ``soft`` turns bounds into steep slopes."""
        arguments = self.arguments(coordinates)
        if not soft:
            return self.log_densities(arguments).sum(axis=1)
        clipped = self.clip(arguments, 0.5)
        excess = (arguments - clipped) / self.walls
        return (self.log_densities(clipped) - excess**2 / 2).sum(axis=1)

    def derivatives(self, coordinates: Array) -> Derivatives:
        """Differentiate the soft total at one point."""
        arguments, steps = self.arguments(coordinates), 0.4 * self.walls  # They stay in bounds.
        clipped = self.clip(arguments, 0.5)
        terms, slopes, bends = self.differences(clipped, steps)
        excess = (arguments - clipped) / self.walls
        slopes = np.where(excess == 0, slopes / steps, -excess / self.walls)
        bends = np.where(excess == 0, bends / steps**2, -1 / self.walls**2)
        information = -(self.functions.T * bends) @ self.functions
        return Derivatives(terms.sum() - excess @ excess / 2, slopes @ self.functions, information)

    def move_inside(self, coordinates: Array) -> None:
        """Move each point, in place, to two walls inside any bound that it is near or beyond."""
        for _ in range(_MOST_PROJECTIONS):
            arguments = self.arguments(coordinates)
            shortfall = (self.clip(arguments, 2.0) - arguments) / self.walls
            outside = np.abs(shortfall) > 0.1
            if not outside.any():
                break
            for index in np.flatnonzero(outside.any(axis=1)):
                own = outside[index]
                functions = self.functions[own] / self.walls[own, None]
                coordinates[index] += np.linalg.lstsq(functions, shortfall[index, own], None)[0]


@helper
def log_prior_density(prior: Any, x: float) -> float:
    """Evaluate one record, up to a constant."""
    if not prior.low <= x <= prior.high:
        return -math.inf
    family, a, b = prior.family, prior.shape_a, prior.shape_b
    z = (x - prior.location) / prior.scale
    if family == NORMAL:
        return -0.5 * z * z
    if family == STUDENT:
        return -0.5 * (a + 1.0) * np.log1p(z * z / a)
    if family == LAPLACE:
        return -abs(z)
    if family == FLAT or family == FOREIGN:  # noqa: SIM109
        return 0.0
    if z <= 0.0 or (family == BETA and z >= 1.0):
        return -math.inf
    log_z = np.log(z)
    if family == POWER:
        return (a - 1.0) * log_z - np.exp(b * log_z)
    if family == LOGNORMAL:
        return -log_z - 0.5 * log_z * log_z / (a * a)
    return (a - 1.0) * log_z + (b - 1.0) * np.log1p(-z)


@helper
def log_prior_slope(prior: Any, x: float) -> float:
    family, a, b = prior.family, prior.shape_a, prior.shape_b
    z, slope = (x - prior.location) / prior.scale, 0.0
    if family == NORMAL:
        slope = -z
    elif family == STUDENT:
        slope = -(a + 1.0) * z / (a + z * z)
    elif family == LAPLACE:
        slope = -1.0 if z > 0.0 else 1.0
    elif family == POWER:
        slope = (a - 1.0 - b * np.exp(b * np.log(z))) / z
    elif family == LOGNORMAL:
        slope = -(1.0 + np.log(z) / (a * a)) / z
    elif family == BETA:
        slope = (a - 1.0) / z - (b - 1.0) / (1.0 - z)
    return slope / prior.scale if math.isfinite(slope) else 0.0


@kernel
def _log_densities(records: Array, values: Array, result: Array) -> None:
    for point in range(values.shape[0]):
        for row in range(values.shape[1]):
            result[point, row] = log_prior_density(records[row], values[point, row])
