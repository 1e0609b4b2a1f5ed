"""What the fit needs to know about the form of the relation: a line or a curve."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from .._typing import Array, Draws
from ..inference._distributions import Prior
from ..inference._parallel import Runner
from ._likelihood import Relation
from ._rows import Rows, Scaling


class Pilot(NamedTuple):
    """A first robust fit."""

    lines: Array  # (n_candidates, n_terms), the most robust first
    scale: float  # Of its residuals, in each row's unit; NaN if it cannot be measured.
    resolution: float  # Smaller residuals are rounding.


class LinePriors(NamedTuple):
    """The free directions of a line, and priors on linear functions of it."""

    basis: Array  # (n_terms, n_free)
    design_root: Array  # R, with R' R the mean square of the design along the basis
    functions: Array  # (n_priors, n_terms)
    priors: list[Prior]


class Form(Protocol):
    is_linear: bool
    centered: bool

    def relation(self, scaling: Scaling) -> Relation: ...

    def search(
        self,
        rows: Rows,
        sample: Rows,
        units: Array,
        scaling: Scaling,
        n_starts: int,
        generator: np.random.Generator,
        runner: Runner,
    ) -> Pilot:
        """Find candidate lines in ``sample``, whose rows have noise in proportion to ``units``."""

    def priors(
        self, given: dict[str, Any] | None, pilot: Pilot, noise: float, scaling: Scaling
    ) -> LinePriors:
        """Combine the user's priors with the defaults; ``given`` is None for flat priors."""

    def report(self, lines: Array, scaling: Scaling) -> Draws:
        """Name the parameters and give them the user's units."""

    def state(self) -> dict[str, Any]:
        """Return what a fitted estimator needs to rebuild the relation."""

    def widen(self, lines: Array, generator: np.random.Generator) -> Array:
        """Add to draws the uncertainty in directions that the fit left out."""
