"""The picture of a mixture."""

from dataclasses import dataclass
from itertools import cycle
from typing import Any, Self

import numpy as np

from .._inputs._options import check_between
from .._numerics._blocks import thinned
from .._typing import Array
from .._warnings import default_errstate
from ..mixture._estimator import BayesianGaussianMixture1D
from ..mixture.results._predictor import Predictor
from ._common import (
    COLORS,
    MARGIN,
    column_index,
    column_names,
    find_estimator,
    get_axes,
    label_axes,
)

_BAND_DRAWS, _GRID_SIZE = 1000, 400  # Enough for smooth lines.
_NEAR = np.linspace(-4, 4, 41)  # Standard deviations at which a narrow component is drawn.
_FEWEST_BINS, _MOST_BINS, _FINE_GRID = 25, 100, 5  # With more grid points a bin, no pattern shows.


def read_column(
    estimator: Any, X: Any, column: int | str, sample_weight: Any, x_err: Any = None
) -> tuple[Any, int, str, list[Any]]:
    """Return the mixture, the column's position and name, and its values, weights and errors."""
    inner, X = find_estimator(estimator, X, BayesianGaussianMixture1D, "BayesianGaussianMixture1D")
    names = column_names(estimator, inner)
    index, table = column_index(names, column), inner._read(X, x_err, sample_weight)
    shown = slice(None) if table.mask is None else ~table.mask[:, index]
    values, errors = table.values(index)
    weights = np.ones(len(values)) if table.weights is None else table.weights
    return (
        inner,
        index,
        names[index],
        [each if each is None else each[shown] for each in (values, weights, errors)],
    )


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

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        Where it is drawn.
    histogram_, line_, band_ : matplotlib artists
        The data, the total density and its band.
    component_lines_, threshold_lines_ : list of Line2D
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

    @classmethod
    @default_errstate
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        sample_weight: Any = None,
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
        column : int or str, default=0
            Which column to draw.
        bins : int or array-like, optional
            The number of bins, or their edges.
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
        inner, index, name, (values, weights, _) = read_column(estimator, X, column, sample_weight)
        bins = _default_bins(values) if bins is None else bins
        heights, edges = np.histogram(values, bins, weights=weights, density=True)
        fit = inner._result.fits[index]
        _, means, stds = fit.values
        margin = MARGIN * np.ptp(edges)
        even = np.linspace(edges[0] - margin, edges[-1] + margin, _GRID_SIZE)
        near = (means + _NEAR[:, None] * stds).ravel()
        grid = np.union1d(even, near[(near > even[0]) & (near < even[-1])])

        draws = inner._result.draws(index) if fit.sizes is None else fit.sizes.components
        some = thinned(draws.reshape(-1, *draws.shape[-2:]), _BAND_DRAWS)
        densities = np.exp(Predictor(some).log_density_by_draw(grid))
        return cls(
            edges=edges,
            heights=heights,
            grid=grid,
            density=np.exp(Predictor.of_density(fit).log_density(grid)),
            band=np.quantile(densities, [(1 - coverage) / 2, (1 + coverage) / 2], axis=0).T,
            components=Predictor.of_components(fit).component_densities(grid),
            thresholds=fit.thresholds[~np.isnan(fit.thresholds)],
            label=name,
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
        self.threshold_lines_ = [
            ax.axvline(cut, color="0.3", linestyle=":", label=None if k else "threshold")
            for k, cut in enumerate(self.thresholds)
        ]
        ax.legend(frameon=False)
        label_axes(ax, self.label, "density")
        return self


def _default_bins(values: Array) -> Any:
    """For rounded values, give every bin the same number of grid points."""
    count = int(np.clip(2 * np.sqrt(len(values)), _FEWEST_BINS, _MOST_BINS))
    distinct = np.unique(values)
    step = np.diff(distinct).min(initial=np.inf)
    if len(distinct) < 3 or np.ptp(distinct) / step > _FINE_GRID * count:
        return count
    width = step * max(round(np.ptp(distinct) / step / count), 1)
    return np.arange(distinct[0] - step / 2, distinct[-1] + width, width)
