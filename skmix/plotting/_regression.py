"""The picture of a regression."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._inputs._containers import is_series, read_values
from .._typing import Array
from .._warnings import default_errstate
from .._wrappers import transformed, unwrap
from ..regression._estimator import RobustRegressor
from ._common import COLORS, find_estimator, get_axes, label_axes, shade_points


@dataclass(kw_only=True, eq=False, repr=False)
class RegressionDisplay:
    """Points shaded by their outlier probability, with the relation and its band.

    With several columns, residuals against fitted values. Make one with :meth:`from_estimator`.

    Parameters
    ----------
    x, y, outlier_proba : ndarray of shape (n_samples,)
        The points.
    y_err, x_err, censored : ndarray of shape (n_samples,) or None
        Their error bars, and which are limits.
    grid, relation : ndarray of shape (n_grid,)
        The line or curve.
    band : ndarray of shape (n_grid, 2) or None
        Its interval.
    inlier_band : ndarray of shape (n_grid, 2) or None
        Where the inliers' true values lie.
    x_label, y_label : str
        Drawn as plain text.

    Attributes
    ----------
    ax_, figure_, colorbar_ : matplotlib objects
        Where it is drawn.
    scatter_, line_, band_, inlier_band_, errorbars_, limits_ : matplotlib artists
        The last four are None if there is nothing to draw.
    """

    x: Array
    y: Array
    outlier_proba: Array
    grid: Array
    relation: Array
    band: Array | None = None
    y_err: Array | None = None
    x_err: Array | None = None
    censored: Array | None = None
    x_label: str = "x"
    y_label: str = "y"
    inlier_band: Array | None = None

    @classmethod
    @default_errstate
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        y_err: Any = None,
        outlier_prior: Any = None,
        x_err: Any = None,
        xy_corr: Any = None,
        censored: Any = None,
        coverage: float = 0.9,
        inlier_band: bool = False,
        ax: Any = None,
    ) -> Self:
        """Draw a fitted regressor, or a pipeline or search that ends in one.

        Parameters
        ----------
        estimator : estimator
            The fit.
        X : array-like of shape (n_samples, n_features)
            The rows to draw.
        y : array-like of shape (n_samples,)
            Their values.
        y_err, outlier_prior, x_err, xy_corr, censored : optional
            As for ``predict_proba``.
        coverage : float, default=0.9
            The probability that the relation lies in the band.
        inlier_band : bool, default=False
            With one column, also shade where this share of the inliers lie, short of their
            measurement errors. With several, use :class:`ResidualDisplay`.
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        RegressionDisplay
            With the data and the artists.
        """
        inner, received = find_estimator(estimator, X, RobustRegressor, "skmix regressor")
        errors = {"y_err": y_err, "x_err": x_err, "xy_corr": xy_corr}
        inputs, predictor = inner._read(
            received, y, outlier_prior=outlier_prior, censored=censored, **errors
        )
        rows, shown = inputs.rows, slice(None) if inputs.mask is None else ~inputs.mask
        name = getattr(y, "name", None) if np.ndim(y) == 1 else None
        common = {
            "outlier_proba": predictor.outlier_proba(rows),
            "y_err": np.broadcast_to(rows.y_err, rows.y.shape) if rows.y_err.any() else None,
            "censored": rows.censored,
        }
        X = X.to_frame() if is_series(X) else X
        _, transformers = unwrap(estimator)
        is_direct = not transformers
        column = _only_column(X, inputs.x_units if is_direct else None)
        if column is None:
            fitted = predictor.mean(rows)
            ends = np.array([fitted.min(), fitted.max()])
            labels: dict[str, Any] = {"x_label": f"fitted {name or 'value'}", "y_label": "residual"}
            return cls(
                x=fitted, y=rows.y - fitted, grid=ends, relation=0 * ends, **labels, **common
            ).plot(ax)

        x = column.data[shown, 0]
        grid = np.linspace(x.min(), x.max(), 300)
        on_grid = (
            type(X)({X.columns[0]: grid})
            if hasattr(X, "shape") and hasattr(X, "columns") and not isinstance(X, np.ndarray)
            else grid[:, None]
        )
        if column.names and not hasattr(on_grid, "columns"):
            on_grid = grid.view([(column.names[0], float)])
        on_grid = transformed(transformers, on_grid)
        exact = {name: 0 for name, error in inner._result.errors.items() if error is not None}
        return cls(
            inlier_band=inner.predict_interval(on_grid, coverage, **exact) if inlier_band else None,
            x=x,
            y=rows.y,
            # A transformer may have changed the units that x_err is in.
            x_err=rows.x_err[:, 0] if is_direct and rows.x_err is not None else None,
            grid=grid,
            relation=inner.predict(on_grid),
            band=inner.predict_interval(on_grid, coverage, kind="mean"),
            x_label=column.names[0] if column.names else "x",
            y_label=str(name or "y"),
            **common,
        ).plot(ax)

    @default_errstate
    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure, and return the display."""
        ax = get_axes(ax)
        self.ax_, self.figure_ = ax, ax.figure
        self.band_ = self.inlier_band_ = self.errorbars_ = self.limits_ = None
        if self.inlier_band is not None:
            style = {"color": COLORS[5], "alpha": 0.25, "linewidth": 0}
            self.inlier_band_ = ax.fill_between(self.grid, *self.inlier_band.T, **style)
        if self.band is not None:
            self.band_ = ax.fill_between(
                self.grid, *self.band.T, color=COLORS[1], alpha=0.25, linewidth=0
            )
        (self.line_,) = ax.plot(self.grid, self.relation, color=COLORS[1], zorder=4)
        is_limit = (
            np.zeros(len(self.x), dtype=bool) if self.censored is None else self.censored != 0
        )
        if self.y_err is not None or self.x_err is not None:
            y_err = None if self.y_err is None else np.where(is_limit, 0.0, self.y_err)
            self.errorbars_ = ax.errorbar(
                self.x, self.y, y_err, self.x_err, fmt="none", ecolor="0.6", elinewidth=1, zorder=1
            )
        if self.censored is not None and is_limit.any():
            arrows = (
                self.x[is_limit],
                self.y[is_limit],
                0 * self.x[is_limit],
                self.censored[is_limit],
            )
            self.limits_ = ax.quiver(
                *arrows, color="0.4", units="inches", scale=4, width=0.015, headwidth=5
            )
        self.scatter_ = shade_points(ax, self.x, self.y, self.outlier_proba)
        self.colorbar_ = ax.figure.colorbar(self.scatter_, ax=ax, label="outlier probability")
        label_axes(ax, self.x_label, self.y_label)
        return self


def _only_column(X: Any, units: Any) -> Any:
    """Return X's values if it is one column of numbers; a pipeline may take dates or text."""
    try:
        values = read_values("X", X, units)
    except (TypeError, ValueError):
        return None
    return values if values.data.shape[1:] == (1,) else None
