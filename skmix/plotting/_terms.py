"""The picture of an additive relation's terms."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from .._inputs._options import check_between
from .._warnings import default_errstate
from ..regression.additive._estimator import OutlierRobustAdditiveRegressor
from ..regression.additive._panels import Map, Painter, Panel
from ._common import COLORS, PLAIN, column_names, find_estimator, label_axes, require, shade_points

_MOST_PANELS = 12
_PANELS_ACROSS = 3
_MOST_LABELS = 15
_CONTOURS = 16
# The axis ends this share of the inliers' range beyond them, or far points would flatten the term.
_MARGIN = 0.5


@dataclass(kw_only=True, eq=False, repr=False)
class TermDisplay:
    """Each term with its band, and the partial residuals shaded by their outlier probability.

    A partial residual is the term plus the row's residual. Far ones are drawn at the panel's edge.
    A pair is drawn against its number, with a curve for some of the other column's values. A
    surface is a map of the pair's term plus those of its two columns, with the rows as dots and the
    flagged ones as crosses. Make one with :meth:`from_estimator`.

    Parameters
    ----------
    panels : dict
        By the term's name, what is drawn.
    outlier_proba : ndarray of shape (n_samples,)
        The points' shades.
    column_names : list of str
        For the axes.
    target_scale : str
        The estimator's ``target_scale_``.

    Attributes
    ----------
    ax_ : ndarray of Axes of shape (n_terms,)
        The panels.
    figure_, colorbar_ : matplotlib objects
        Where it is drawn.
    scatters_, lines_, bands_ : list
        Each panel's points, and its lists of curves and of their bands. A map has its filled
        contours for a band, and no curves.
    """

    panels: dict[str, Panel | Map]
    outlier_proba: np.ndarray
    column_names: list[str]
    target_scale: str

    @classmethod
    @default_errstate
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        terms: Any = None,
        coverage: float = 0.9,
        y_err: Any = None,
        outlier_prior: Any = None,
        censored: Any = None,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted additive regressor, or a pipeline or search that ends in one.

        Parameters
        ----------
        estimator : estimator
            The fit.
        X : array-like of shape (n_samples, n_features)
            The rows to draw.
        y : array-like of shape (n_samples,)
            Their values.
        terms : list of str, optional
            Names from ``terms_``; by default the twelve largest.
        coverage : float, default=0.9
            The probability inside each band.
        y_err, outlier_prior, censored : optional
            As for ``predict_proba``.
        ax : array of Axes of shape (n_terms,), optional
            Where to draw; by default a new figure.

        Returns
        -------
        TermDisplay
            With the data and the artists.
        """
        check_between("coverage", coverage, 0, 1)
        kind = OutlierRobustAdditiveRegressor
        inner, X = find_estimator(estimator, X, kind, kind.__name__)
        largest = np.sort(np.argsort(-inner._relation.sizes)[:_MOST_PANELS])
        names = (
            [inner.terms_[each] for each in largest] if terms is None else np.ravel(terms).tolist()
        )
        if not names or set(names) - set(inner.terms_):
            raise ValueError(f"terms={terms!r} selects no term to draw. Use any of {inner.terms_}.")
        per_row = {"y_err": y_err, "x_err": None, "xy_corr": None, "censored": censored}
        inputs, predictor = inner._read(X, y, outlier_prior=outlier_prior, **per_row)
        coded = inner._read_table(X, reset=False, units=inner._result.x_units).data
        is_shown = ~np.isin(inputs.rows.y, predictor.piles)  # The terms are not for a pile.
        rows = inputs.rows._replace(X=coded if inputs.mask is None else coded[~inputs.mask])
        rows = rows.take(is_shown)
        score = special.ndtri((1 + coverage) / 2)
        painter = Painter(inner._relation, inner._codings, rows)
        return cls(
            panels={name: painter.panel(inner.terms_.index(name), score) for name in names},
            outlier_proba=predictor.outlier_proba(inputs.rows)[is_shown],
            column_names=inner._relation.basis.names(column_names(estimator, inner)),
            target_scale=inner.target_scale_,
        ).plot(ax)

    @default_errstate
    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, which has one Axes a term, or on a new figure, and return the display."""
        if ax is None:
            across = min(len(self.panels), _PANELS_ACROSS)
            down = math.ceil(len(self.panels) / across)
            size = (3.6 * across + 1, 2.9 * down)
            figure = require("matplotlib.pyplot").figure(figsize=size, layout="constrained")
            ax = [figure.add_subplot(down, across, each + 1) for each in range(len(self.panels))]
        if np.size(ax) != len(self.panels):
            raise ValueError(
                f"ax has {np.size(ax)} axes for {len(self.panels)} terms. Pass one each."
            )
        self.ax_ = np.ravel(ax)
        self.figure_ = self.ax_[0].figure
        drawn = []
        for own, (name, panel) in zip(self.ax_, self.panels.items(), strict=True):
            own.set_title(name, **PLAIN)
            drawn.append(
                self._map(own, panel) if isinstance(panel, Map) else self._draw(own, panel)
            )
        self.scatters_, self.lines_, self.bands_ = map(list, zip(*drawn, strict=True))
        self.colorbar_ = self.figure_.colorbar(
            self.scatters_[0], ax=self.ax_, label="outlier probability", aspect=40
        )
        return self

    def _effect(self) -> str:
        return (
            "effect on y" if self.target_scale == "linear" else f"effect on {self.target_scale} y"
        )

    def _map(self, ax: Any, panel: Map) -> tuple[Any, list[Any], list[Any]]:
        furthest = np.abs(panel.heights).max()
        style = {"cmap": "RdBu_r", "vmin": -furthest, "vmax": furthest}
        contours = ax.contourf(*panel.grids, panel.heights, _CONTOURS, **style)
        ax.figure.colorbar(contours, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=self._effect())
        points = shade_points(ax, panel.points[0], panel.points[1], self.outlier_proba)
        points.set(sizes=[2], linewidth=0)
        flagged = (each[self.outlier_proba > 0.5] for each in panel.points)
        ax.plot(*flagged, "kx", markersize=5, zorder=4)
        label_axes(ax, *(self.column_names[each] for each in panel.columns))
        return points, [], [contours]

    def _draw(self, ax: Any, panel: Panel) -> tuple[Any, list[Any], list[Any]]:
        lines, bands = [], []
        for index, (label, (low, mean, high)) in enumerate(panel.curves.items()):
            style = {"color": COLORS[(index + 1) % len(COLORS)], "zorder": 4}
            if panel.levels is None:
                bands.append(
                    ax.fill_between(panel.grid, low, high, alpha=0.3, linewidth=0, **style)
                )
                lines += ax.plot(panel.grid, mean, label=label, **style)
            else:
                bands.append(ax.vlines(panel.grid, low, high, **style))
                lines += ax.plot(panel.grid, mean, "_", label=label, **style)
        usual = np.append(panel.residuals[self.outlier_proba <= 0.5], list(panel.curves.values()))
        low, high = np.nanmin(usual), np.nanmax(usual)
        margin = _MARGIN * (high - low)
        order = np.argsort(self.outlier_proba)
        shown = panel.residuals.clip(low - margin, high + margin)
        points = shade_points(ax, panel.x[order], shown[order], self.outlier_proba[order])
        if panel.levels is not None and len(panel.levels) <= _MOST_LABELS:
            ax.set_xticks(panel.grid, panel.levels, rotation=30, ha="right", **PLAIN)
        if len(panel.curves) > 1:
            legend = ax.legend(title=self.column_names[panel.columns[-1]], fontsize="x-small")
            for text in (legend.get_title(), *legend.get_texts()):
                text.set(fontsize="x-small", **PLAIN)
        if panel.x.dtype.kind == "M":
            dates = require("matplotlib.dates")
            ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=6))
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        is_ranked = panel.levels is not None and len(panel.levels) > _MOST_LABELS
        ranked = ", levels in order" if is_ranked else ""
        label_axes(
            ax,
            self.column_names[panel.columns[0]] + ranked,
            self._effect(),
        )
        return points, lines, bands
