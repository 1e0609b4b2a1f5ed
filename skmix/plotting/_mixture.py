"""The picture of a mixture."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, Self

import numpy as np

from .._inputs._options import check_between
from .._numerics._blocks import thinned
from .._typing import Array
from .._warnings import default_errstate, warn
from ..mixture._estimator import BayesianGaussianMixture1D
from ..mixture.data._column import Cells
from ..mixture.data._scaling import MEAN, STD
from ..mixture.results._crossings import outer_crossings
from ..mixture.results._predictor import MixtureDensity
from ..mixture.results._tabulated import for_groups
from ._common import (
    COLORS,
    MARGIN,
    column_index,
    column_names,
    find_estimator,
    get_axes,
    label_axes,
)
from ._histogram import axis_top, default_edges

# Enough for smooth lines.
_BAND_DRAWS = 1000
_GRID_SIZE = 400
_MOST_LIMITS = 4  # More lines would hide the data.
_NEAR = np.linspace(-4, 4, 41)  # Standard deviations at which a narrow component is drawn.


def read_column(
    estimator: Any, X: Any, column: int | str, sample_weight: Any, x_err: Any, censored: Any
) -> tuple[Any, int, str, Cells, Array]:
    """Return the mixture, the column's position and name, and its rows that count, with weights."""
    inner, X = find_estimator(estimator, X, BayesianGaussianMixture1D, "BayesianGaussianMixture1D")
    names = column_names(estimator, inner)
    index, table = column_index(names, column), inner._read(X, x_err, censored, sample_weight)
    if censored is None and inner._result.is_censored:
        warn("The fit had censored values, but this picture takes all as measured. Pass censored=.")
    weights = table.counts(index)
    return inner, index, names[index], table.cells(index).take(weights > 0), weights[weights > 0]


@dataclass(kw_only=True, eq=False, repr=False)
class MixtureDisplay:
    """A histogram with the components, the total density and its band, and the thresholds.

    Make one with :meth:`from_estimator`.

    Parameters
    ----------
    edges, heights : ndarray of shape (n_bins + 1,) and (n_bins,)
        The histogram, as a density.
    grid, density : ndarray of shape (n_grid,)
        The total density.
    band : ndarray of shape (n_grid, 2)
        Its interval.
    components : ndarray of shape (n_components, n_grid)
        Each component's weighted density.
    thresholds : ndarray of shape (n_cuts,)
        Where membership changes hands.
    label : str
        The variable's name, drawn as plain text.
    crossings : ndarray of shape (n_crossings,), optional
        Where a wider component takes fitted rows again, beyond a narrower one.
    limits : ndarray of shape (n_limits,), optional
        Where the values are truncated, or censored if that is in few places.
    top : float, optional
        The height of the axis, if a spike would hide the rest.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        Where it is drawn.
    histogram_, line_, band_ : matplotlib artists
        The data, the total density and its band.
    component_lines_, threshold_lines_, crossing_lines_, limit_lines_ : list of Line2D
        One for each.
    """

    edges: Array
    heights: Array
    grid: Array
    density: Array
    band: Array
    components: Array
    thresholds: Array
    label: str = "x"
    crossings: Sequence[float] | Array = ()
    limits: Sequence[float] | Array = ()
    top: float | None = None

    @classmethod
    @default_errstate
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        sample_weight: Any = None,
        censored: Any = None,
        column: int | str = 0,
        bins: Any = None,
        coverage: float = 0.9,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted mixture, or a pipeline or search that ends in one.

        Parameters
        ----------
        estimator : estimator
            The fit. After a pipeline, the axis shows the transformed values.
        X : array-like of shape (n_samples, n_features)
            The values for the histogram.
        sample_weight : array-like of shape (n_samples,), optional
            Their counts.
        censored : array-like of shape (n_samples, n_features), optional
            As for ``fit``. Limits count for the histogram's area, and get no bar.
        column : int or str, default=0
            Which column to draw.
        bins : int or array-like, optional
            The number of bins, or their edges. By default they do not reach out to outliers.
        coverage : float, default=0.9
            The probability that the density lies in the band.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        MixtureDisplay
            With the data and the artists.
        """
        check_between("coverage", coverage, 0, 1)
        inner, index, name, cells, weights = read_column(
            estimator, X, column, sample_weight, None, censored
        )
        fit, values = inner._result.fits[index], cells.values
        predictor, (_, means, stds) = MixtureDensity.of_density(fit), fit.values
        is_limit = np.zeros(len(values), bool) if cells.sides is None else cells.sides != 0
        is_member = ~is_limit & (predictor.outlier_proba(cells) < 0.5)
        members = values[is_member] if is_member.any() else values
        if bins is None:
            bins = default_edges(members, fit.tally.is_uneven)
        edges = np.histogram_bin_edges(members, bins)
        counts, _ = np.histogram(values[~is_limit], edges, weights=weights[~is_limit])
        heights = counts / np.diff(edges) / weights[~np.isin(values, fit.recording.fills)].sum()
        limits = np.unique(values[is_limit])
        limits = np.append(fit.recording.window, limits if len(limits) <= _MOST_LIMITS else [])

        margin = MARGIN * np.ptp(edges)
        even = np.linspace(edges[0] - margin, edges[-1] + margin, _GRID_SIZE)
        steps = np.nextafter(fit.recording.window, [-np.inf, np.inf])  # The density drops here.
        near = np.concatenate([(means + _NEAR[:, None] * stds).ravel(), limits, steps])
        grid = np.union1d(even, near[(near > even[0]) & (near < even[-1])])

        some = thinned(inner._result.density_draws(index), _BAND_DRAWS)
        densities = np.exp(MixtureDensity(some, fit.recording).log_density_by_draw(Cells(grid)))
        density = np.exp(predictor.log_density(Cells(grid)))
        components = MixtureDensity.of_components(fit).component_densities(grid)
        if fit.grouping is not None:
            components = components.sum(axis=0) * for_groups(fit).memberships(Cells(grid)).T
        groups = fit.groups
        return cls(
            edges=edges,
            heights=heights,
            grid=grid,
            density=density,
            band=np.quantile(densities, [(1 - coverage) / 2, (1 + coverage) / 2], axis=0).T,
            components=components,
            thresholds=fit.thresholds[~np.isnan(fit.thresholds)],
            label=name,
            crossings=outer_crossings(fit),
            limits=limits[np.isfinite(limits)],
            top=axis_top(edges, heights, groups[MEAN], groups[STD], components),
        ).plot(ax)

    @default_errstate
    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure, and return the display."""
        ax = get_axes(ax)
        self.ax_, self.figure_ = ax, ax.figure
        self.histogram_ = ax.stairs(self.heights, self.edges, fill=True, color=COLORS[5], alpha=0.3)
        self.band_ = ax.fill_between(
            self.grid, *self.band.T, color="black", alpha=0.18, linewidth=0
        )
        (self.line_,) = ax.plot(self.grid, self.density, color="black", label="total")
        self.component_lines_ = [
            ax.plot(self.grid, density, "--", color=color, label=f"component {k}")[0]
            for k, (density, color) in enumerate(zip(self.components, cycle(COLORS)))
        ]
        self.threshold_lines_ = _mark(ax, self.thresholds, "threshold", "0.3", ":")
        self.crossing_lines_ = _mark(ax, self.crossings, "outer crossing", "0.3", "-.")
        self.limit_lines_ = _mark(ax, self.limits, "limit", "0.6", "-")
        if self.top is not None:
            ax.set_ylim(0, self.top)
        ax.legend(frameon=False)
        label_axes(ax, self.label, "density")
        return self


def _mark(ax: Any, places: Any, label: str, color: str, style: str) -> list[Any]:
    return [
        ax.axvline(place, color=color, linestyle=style, label=None if k else label)
        for k, place in enumerate(places)
    ]
