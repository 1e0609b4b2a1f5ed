"""The log-likelihood over two of a mixture's means."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._inputs._options import check_count
from .._numerics._blocks import blocks
from .._typing import Array
from .._warnings import default_errstate
from ..mixture.data._scaling import MEAN
from ..mixture.results._predictor import MixtureDensity
from ._common import COLORS, MARGIN, get_axes, label_axes
from ._mixture import read_column

_GRID_SIZE = 70


@dataclass(kw_only=True, eq=False, repr=False)
class LikelihoodContourDisplay:
    """Log-likelihood contours over two means, with an optimiser's path or a chain on top.

    The other parameters stay at their estimates. Make one with :meth:`from_estimator`.

    Parameters
    ----------
    grid : ndarray of shape (n_grid,)
        The values of either mean.
    log_likelihood : ndarray of shape (n_grid, n_grid)
        Rows run over the second mean.
    path : ndarray of shape (n_steps, 2)
        The iterates or draws.
    labels : tuple of two str
        For the axes.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        Where it is drawn.
    contours_, path_, end_ : matplotlib artists
        The contours, the path and its last point.
    """

    grid: Array
    log_likelihood: Array
    path: Array
    labels: tuple[str, str] = ("means[0]", "means[1]")

    @classmethod
    @default_errstate
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        sample_weight: Any = None,
        x_err: Any = None,
        censored: Any = None,
        components: tuple[int, int] = (0, 1),
        column: int | str = 0,
        chain: int = 0,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted mixture, or a pipeline or search that ends in one.

        Parameters
        ----------
        estimator : estimator
            The fit. An optimiser shows its ``trace_``, and a sampler one chain.
        X : array-like of shape (n_samples, n_features)
            The values that were fitted.
        sample_weight, x_err, censored : optional
            As for ``fit``.
        components : tuple of two int, default=(0, 1)
            Whose means to vary.
        column : int or str, default=0
            Which column to draw.
        chain : int, default=0
            Which chain to draw.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        LikelihoodContourDisplay
            With the data and the artists.
        """
        inner, index, _, cells, weights = read_column(
            estimator, X, column, sample_weight, x_err, censored
        )
        fit, pair = inner._result.fits[index], list(components)
        if fit.grouping is not None:
            raise ValueError(
                "This fit's groups are not single normals, so the likelihood has no surface over "
                'their means. Fit with group_shape="normal".'
            )
        size = fit.values.shape[1]
        if len(set(pair) & set(range(size))) != 2 or len(pair) != 2:
            raise ValueError(
                f"components={components!r} is not two of the {size} fitted. "
                "Pass two different positions."
            )
        if fit.sampled:
            check_count("chain", chain, 0, len(fit.sampled.draws) - 1)
            path = fit.sampled.draws[chain, :, MEAN]
        else:
            path = inner.trace_["means"].reshape(
                len(inner.trace_["means"]), inner.n_features_in_, -1
            )[:, index]
        path = path[:, pair]
        values = cells.values[MixtureDensity.of_density(fit).outlier_proba(cells) < 0.5]
        ends = np.concatenate(
            [np.quantile(values, [0.01, 0.99]), *np.quantile(path, [0.005, 0.995], axis=0), path[0]]
        )
        margin = MARGIN * np.ptp(ends)
        grid = np.linspace(ends.min() - margin, ends.max() + margin, _GRID_SIZE)

        candidates = np.tile(fit.values, (_GRID_SIZE**2, 1, 1))
        candidates[:, MEAN, pair] = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
        surface = np.zeros(len(candidates))
        predictor = MixtureDensity(candidates, fit.recording)
        for block in blocks(len(weights), 256):
            surface += predictor.log_density_by_draw(cells.take(block)) @ weights[block]
        labels = f"means[{pair[0]}]", f"means[{pair[1]}]"
        return cls(
            grid=grid, log_likelihood=surface.reshape(_GRID_SIZE, -1), path=path, labels=labels
        ).plot(ax)

    @default_errstate
    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure, and return the display."""
        ax = get_axes(ax)
        self.ax_, self.figure_ = ax, ax.figure
        # Levels crowd near the top, where the modes are.
        levels = np.unique(np.quantile(self.log_likelihood, 1 - np.linspace(0.04, 0.95, 16) ** 2))
        self.contours_ = ax.contour(
            self.grid,
            self.grid,
            self.log_likelihood,
            levels,
            colors="0.6",
            linewidths=0.7,
            linestyles="solid",
        )
        size = 4 if len(self.path) < 100 else 1.5
        (self.path_,) = ax.plot(*self.path.T, "o-", color=COLORS[1], markersize=size, linewidth=0.8)
        (self.end_,) = ax.plot(*self.path[-1], "+", color="black", markersize=10)
        label_axes(ax, *self.labels)
        return self
