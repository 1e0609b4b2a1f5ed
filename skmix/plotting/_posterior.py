"""Pictures of the draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, Self

import numpy as np

from .._base import BayesianEstimator
from .._typing import Array, Draws
from .._warnings import default_errstate
from ._common import (
    COLORS,
    PLAIN,
    column_index,
    column_names,
    find_estimator,
    get_axes,
    label_axes,
    require,
)

_MOST_PARAMETERS = 30


def _labelled_draws(estimator: Any, parameters: Sequence[str] | None) -> Draws:
    """Return the (chain, draw) array of each number that varies."""
    inner, _ = find_estimator(estimator, None, BayesianEstimator, "skmix estimator")
    posterior, columns = inner.posterior_, column_names(estimator, inner)
    if isinstance(parameters, str):
        parameters = [parameters]
    if parameters is None:
        parameters = [name for name in posterior if name not in ("thresholds", "x_covariance")]
    labelled = {}
    for name in parameters:
        if name not in posterior:
            raise ValueError(
                f"parameters has the unknown name {name!r}. Use any of {list(posterior)}."
            )
        by_column = name in ("coef", "x_mean") or ("means" in posterior and len(columns) > 1)
        first = columns if by_column else inner._line_labels() if name == "params" else None
        for index in np.ndindex(posterior[name].shape[2:]):
            draws = posterior[name][(..., *index)]
            parts = [first[i] if first and not axis else str(i) for axis, i in enumerate(index)]
            if np.isfinite(draws).all() and np.ptp(draws) > 0:
                labelled[f"{name}[{', '.join(parts)}]" if parts else name] = draws
    if not 0 < len(labelled) <= _MOST_PARAMETERS:
        raise ValueError(
            f"parameters selects {len(labelled)} numbers that vary, and a picture holds 1 to "
            f"{_MOST_PARAMETERS}. Choose from {list(posterior)}."
        )
    return labelled


@dataclass(kw_only=True, eq=False, repr=False)
class CornerDisplay:
    """Each parameter's histogram and each pair's contours, drawn by ``corner``.

    Parameters
    ----------
    draws : dict of ndarray of shape (n_chains, n_draws)
        By label.

    Attributes
    ----------
    figure_ : matplotlib Figure
        Where it is drawn.
    ax_ : ndarray of Axes of shape (n_parameters, n_parameters)
        The panels.
    """

    draws: Draws

    @classmethod
    @default_errstate
    def from_estimator(
        cls, estimator: Any, *, parameters: Sequence[str] | None = None, ax: Any = None
    ) -> Self:
        """Draw the posterior of a fitted estimator, pipeline or search.

        Parameters
        ----------
        estimator : estimator
            The fit.
        parameters : list of str, optional
            Keys of ``posterior_``; by default the model's parameters.
        ax : array of Axes of shape (n_parameters, n_parameters), optional
            All the axes of a figure to draw on; by default a new one.

        Returns
        -------
        CornerDisplay
            With the data and the axes.
        """
        return cls(draws=_labelled_draws(estimator, parameters)).plot(ax)

    @default_errstate
    def plot(self, ax: Any = None) -> Self:
        """Draw on the grid ``ax``, or on a new figure, and return the display."""
        require("matplotlib.pyplot")
        size = len(self.draws)
        if ax is not None and not np.size(ax) == size**2 == len(np.ravel(ax)[0].figure.axes):
            raise ValueError(
                f"ax must be all the axes of a {size} by {size} grid. "
                f"Use plt.subplots({size}, {size})."
            )
        self.figure_ = require("corner").corner(
            np.column_stack([draws.ravel() for draws in self.draws.values()]).astype(float),
            labels=list(self.draws),
            label_kwargs=dict(PLAIN),
            color=COLORS[0],
            quiet=True,
            fig=None if ax is None else np.ravel(ax)[0].figure,
        )
        self.ax_ = np.reshape(self.figure_.axes, (size, size))
        return self


@dataclass(kw_only=True, eq=False, repr=False)
class TraceDisplay:
    """Each parameter's draws in order, one line a chain.

    Parameters
    ----------
    draws : dict of ndarray of shape (n_chains, n_draws)
        By label.

    Attributes
    ----------
    figure_ : matplotlib Figure
        Where it is drawn.
    ax_ : ndarray of Axes of shape (n_parameters,)
        The panels.
    lines_ : dict of list of Line2D
        By label, one for each chain.
    """

    draws: Draws

    @classmethod
    @default_errstate
    def from_estimator(
        cls, estimator: Any, *, parameters: Sequence[str] | None = None, ax: Any = None
    ) -> Self:
        """Draw the chains of a fitted estimator, pipeline or search.

        Parameters
        ----------
        estimator : estimator
            The fit.
        parameters : list of str, optional
            Keys of ``posterior_``; by default the model's parameters.
        ax : Axes or array of Axes of shape (n_parameters,), optional
            One for each number drawn; by default a new figure.

        Returns
        -------
        TraceDisplay
            With the data and the artists.
        """
        return cls(draws=_labelled_draws(estimator, parameters)).plot(ax)

    @default_errstate
    def plot(self, ax: Any = None) -> Self:
        """Draw on the axes ``ax``, or on a new figure, and return the display."""
        size = len(self.draws)
        if ax is None:
            layout = {"figsize": (7, 0.6 + 1.3 * size), "layout": "constrained"}
            _, ax = require("matplotlib.pyplot").subplots(size, sharex=True, **layout)
        if np.size(ax) != size:
            raise ValueError(f"ax has {np.size(ax)} axes for {size} parameters. Pass one for each.")
        self.ax_ = np.ravel(ax)
        self.figure_, self.lines_ = self.ax_[0].figure, {}
        for panel, (label, draws) in zip(self.ax_, self.draws.items(), strict=True):
            self.lines_[label] = [
                panel.plot(chain, color=color, linewidth=0.5, alpha=0.7)[0]
                for chain, color in zip(draws, cycle(COLORS))
            ]
            label_axes(panel, "draw" if panel is self.ax_[-1] else "", label)
        return self


@dataclass(kw_only=True, eq=False, repr=False)
class ComponentCountDisplay:
    """The posterior probability of each number of components, as bars.

    Parameters
    ----------
    proba : ndarray of shape (max_components,)
        Entry k - 1 is P(K = k).

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
        Where it is drawn.
    bars_ : BarContainer
        One bar for each K.
    """

    proba: Array

    @classmethod
    @default_errstate
    def from_estimator(cls, estimator: Any, *, column: int | str = 0, ax: Any = None) -> Self:
        """Draw ``n_components_proba_``.

        Parameters
        ----------
        estimator : estimator
            A mixture fitted with ``n_components="auto"`` and ``backend="gibbs"``, or a pipeline.
        column : int or str, default=0
            Which column to draw.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        ComponentCountDisplay
            With the data and the artists.
        """
        inner, _ = find_estimator(estimator, None, BayesianEstimator, "BayesianGaussianMixture1D")
        if not hasattr(inner, "n_components_proba_"):
            raise ValueError(
                "estimator has no posterior over the number of components. Fit a "
                'BayesianGaussianMixture1D with n_components="auto" and backend="gibbs".'
            )
        index = column_index(column_names(estimator, inner), column)
        return cls(proba=np.atleast_2d(inner.n_components_proba_)[index]).plot(ax)

    @default_errstate
    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure, and return the display."""
        ax = get_axes(ax)
        self.ax_, self.figure_ = ax, ax.figure
        self.bars_ = ax.bar(np.arange(1, len(self.proba) + 1), self.proba, color=COLORS[0])
        ax.locator_params(axis="x", integer=True)
        ax.set_xlim(0.4, len(self.proba) + 0.6)
        label_axes(ax, "number of components", "posterior probability")
        return self
