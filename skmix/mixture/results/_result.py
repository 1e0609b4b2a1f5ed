"""What a fit keeps of each column. Components are in the user's units unless they say not."""

import copy
from typing import Any, NamedTuple, Self, cast

import numpy as np

from ..._typing import Array
from ...inference._laplace import laplace_draws
from ...inference._parallel import Stream, task_generator
from ..data._grouping import Grouping, group_values
from ..data._limits import EndPile, Window
from ..data._reading import MixtureInputs
from ..data._scaling import PROPORTION, ColumnScaling, with_fixed
from ..data._stream import Sketch
from ..model._layout import MixtureModel, position_bounds, to_components
from ..model._outliers import OutlierDensity
from ._bending import bend_draws


class Laplace(NamedTuple):
    """The normal approximation at a standardised mode."""

    model: MixtureModel
    position: Array
    information: Array
    order: Array
    scaling: ColumnScaling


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


class Recording(NamedTuple):
    """What stands between the population and the rows."""

    window: Window = Window()
    outliers: OutlierDensity | None = None
    fills: Array = np.empty(0)  # The fill values that were set aside,
    fill_share: float = 0.0  # and their share of the rows.
    piles: list[EndPile] | None = None  # The end values that the fit read as limits.


class Tally(NamedTuple):
    """Where the measured rows lie, as ascending values or bins."""

    values: Array
    weights: Array
    n_rows: float  # With the censored ones.
    widths: Array | None = None  # Over which each one's rows lie. None if errors blur that.
    is_uneven: bool = False  # Whether they are the cells of an uneven grid.

    def rows_below(self, places: Array) -> Array:
        if self.widths is None:
            return (self.values < places[:, None]) @ self.weights
        return np.clip((places[:, None] - self.values) / self.widths + 0.5, 0, 1) @ self.weights


class Landscape(NamedTuple):
    peaks: Array
    valleys: Array


class Stretch(NamedTuple):
    """Values that go to a component whose mean is not among them."""

    component: int
    low: float  # Infinite where no fitted row has another label.
    high: float
    share: float  # Of the fitted rows.


class ColumnFit(NamedTuple):
    values: Array  # (3, M), of the normal components.
    thresholds: Array
    log_likelihood: float
    n_free: int
    n_iter: int
    failure: str | None
    cautions: dict[str, str]  # By kind.
    tally: Tally
    laplace: Laplace | None = None
    sampled: Sampled | None = None
    sizes: Sizes | None = None
    bic_scores: Array | None = None
    recording: Recording = Recording()
    # A pickle has these two in place of the rows in the tally, from which they are found.
    landscape: Landscape | None = None
    stretches: list[Stretch] | None = None
    grouping: Grouping | None = None  # Without one, each component is a group.

    @property
    def groups(self) -> Array:
        """The groups' weights, means and standard deviations, of shape (3, K)."""
        if self.sampled is None or self.grouping is None:
            return group_values(self.values, self.grouping)
        return self.grouping.groups(self.sampled.draws).mean(axis=(0, 1))

    @property
    def has_outliers(self) -> bool:
        return self.recording.outliers is not None


class KeptRows(NamedTuple):
    X: Array  # NaN where masked.
    weights: Array
    errors: Array | None
    sides: Array | None = None

    @classmethod
    def of(cls, table: MixtureInputs) -> Self:
        weights = np.ones(len(table.X)) if table.weights is None else table.weights.copy()
        errors, sides = copy.copy(table.errors), copy.copy(table.sides)
        return cls(table.blank(table.X.copy()), weights, errors, sides)


class MixtureResult(NamedTuple):
    fits: list[ColumnFit]
    backend: str
    units: list[str | None]
    seed: int
    n_chains: int
    n_draws: int
    rows: KeptRows | None = None  # If they are few enough to keep for ArviZ.
    x_err: Any = None  # As ``MixtureInputs.remembered_errors``.
    is_censored: bool = False

    def density_draws(self, index: int) -> Array:
        """Return (n_draws, 3, K), over any K if that was sampled."""
        sizes = self.fits[index].sizes
        draws = self.draws(index) if sizes is None else sizes.components
        return draws.reshape(-1, *draws.shape[-2:])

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
        is_free = np.isnan(model.fixed)
        if (window := fit.recording.window).is_cut:
            values = bend_draws(
                values, fit.values, window, is_free[PROPORTION], model.shared_variance
            )
        return with_fixed(values, np.where(is_free, np.nan, fit.values), model.has_outliers)


class Streamed(NamedTuple):
    """What ``partial_fit`` goes on from."""

    sketches: list[Sketch | None]  # None if there is nothing to go on from.
    units: list[str | None]
    is_from_fit: bool = False  # If so, a pickle leaves the sketches out.
