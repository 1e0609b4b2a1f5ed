"""Frozen scipy.stats distributions as rows of a table that compiled code can evaluate."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ._compile import helper, kernel

# Log-densities up to a constant, in z = (x - location) / scale, with shapes a and b.
FLAT = 0
NORMAL = 1
STUDENT = 2  # a degrees of freedom
POWER = 3  # (a - 1) log z - z**b: the gamma, inverse gamma and log-uniform families
LOGNORMAL = 4
BETA = 5
LAPLACE = 6
FOREIGN = 7  # Anything else: SciPy evaluates it.

_VAGUEST = 1e150  # A stand-in is no wider or further out, so that its square is finite.

FAMILY, SHAPE_A, SHAPE_B, LOCATION, SCALE, LOW, HIGH, CENTER, WIDTH = range(9)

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
    """The prior of one number. The first nine fields are a row of a table."""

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
    def is_normal(self) -> bool:
        return self.family == NORMAL and self.low == -math.inf and self.high == math.inf


def normal(center: float, width: float) -> Prior:
    return Prior(NORMAL, location=center, scale=width, center=center, width=width)


class PriorTable:
    """Independent priors, one a row."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.priors = list(priors)
        self.table = np.array([prior[:9] for prior in priors], dtype=float).reshape(-1, 9)
        self.foreign = [row for row, prior in enumerate(priors) if prior.family == FOREIGN]

    def log_densities(self, values: Array) -> Array:
        """Evaluate values of shape (n_points, n_priors), each up to a constant."""
        result = np.empty(values.shape)
        _log_densities(self.table, np.ascontiguousarray(values), result)
        for row in self.foreign:
            prior = self.priors[row]
            result[:, row] += prior.foreign((values[:, row] - prior.location) / prior.scale)
        return result


@helper
def log_density(table: Array, row: int, x: float) -> float:
    if not table[row, LOW] <= x <= table[row, HIGH]:
        return -math.inf
    family, a, b = table[row, FAMILY], table[row, SHAPE_A], table[row, SHAPE_B]
    z = (x - table[row, LOCATION]) / table[row, SCALE]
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


@kernel
def _log_densities(table: Array, values: Array, result: Array) -> None:
    for point in range(values.shape[0]):
        for row in range(values.shape[1]):
            result[point, row] = log_density(table, row, values[point, row])
