"""What a fit keeps of each column. Components are in the user's units unless they say not."""

from typing import Any, NamedTuple, cast

import numpy as np

from ..._typing import Array
from ...inference._laplace import laplace_draws
from ...inference._parallel import Stream, task_generator
from ..data._scaling import Scaling
from ..data._stream import Sketch
from ..model._layout import Model, position_bounds, to_components


class Laplace(NamedTuple):
    """The normal approximation at a standardised mode."""

    model: Model
    position: Array
    information: Array
    order: Array
    scaling: Scaling


class Sampled(NamedTuple):
    draws: Array  # (chain, draw, 3, K)
    n_averaged: int
    rhat: dict[str, Any]
    ess: dict[str, Any]
    acceptance_rate: float


class Sizes(NamedTuple):
    """The posterior over the number of components."""

    draws: Array
    proba: Array
    rhat: float
    ess: float
    components: Array  # Some draws, padded with zero weights, which the density averages over.


class ColumnFit(NamedTuple):
    values: Array  # (3, K)
    thresholds: Array
    log_likelihood: float
    n_free: int
    n_iter: int
    failure: str | None
    cautions: dict[str, str]  # By kind.
    laplace: Laplace | None = None
    sampled: Sampled | None = None
    sizes: Sizes | None = None
    bic_scores: Array | None = None


class KeptRows(NamedTuple):
    X: Array  # NaN where masked.
    weights: Array
    errors: Array | None


class Result(NamedTuple):
    fits: list[ColumnFit]
    backend: str
    units: list[str | None]
    seed: int
    n_chains: int
    n_draws: int
    rows: KeptRows | None = None  # If they are few enough to keep for ArviZ.
    x_err: Any = None  # As ``Table.remembered_errors``.

    def draws(self, index: int) -> Array:
        """Return a column's (chain, draw, 3, K): a sampler's, or new Laplace draws."""
        fit = self.fits[index]
        if fit.sampled is not None:
            return fit.sampled.draws
        mode = cast(Laplace, fit.laplace)
        generator = task_generator(self.seed, index, Stream.LAPLACE)
        model, shape = mode.model, (self.n_chains, self.n_draws)
        positions = laplace_draws(mode.position, mode.information, shape, generator)
        components = to_components(model, np.clip(positions, *position_bounds(model)))
        values = mode.scaling.in_user_units(components)[..., mode.order]
        return np.where(np.isnan(model.fixed), values, fit.values)


class Streamed(NamedTuple):
    """What ``partial_fit`` goes on from."""

    sketches: list[Sketch | None]  # None after a fit with x_err.
    units: list[str | None]
