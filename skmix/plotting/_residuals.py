"""The picture of a regression's residuals."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._typing import Array
from .._warnings import default_errstate
from ..regression._estimator import RobustRegressor
from ._common import COLORS, find_estimator, label_axes, require, shade_points

_LINEAR_WITHIN = 5.0  # Standard deviations. The axis is logarithmic beyond, so that far rows fit.


@dataclass(kw_only=True, eq=False, repr=False)
class ResidualDisplay:
    """Standardised residuals against the fit, and the inliers' quantiles against the model's.

    If the model suits the data, the first is an even band and the second a straight line. Limits
    have no residual, and are left out. Make one with :meth:`from_estimator`.

    Parameters
    ----------
    fitted, residuals, outlier_proba : ndarray of shape (n_samples,)
        The points. A residual is in units of its row's standard deviation.
    expected, observed : ndarray of shape (n_inliers,)
        Ascending quantiles of the fitted shape, and the residuals that are not flagged.

    Attributes
    ----------
    ax_ : ndarray of Axes of shape (2,)
        The panels.
    figure_, colorbar_ : matplotlib objects
        Where it is drawn.
    scatter_, quantiles_ : matplotlib artists
        The points of each panel.
    """

    fitted: Array
    residuals: Array
    outlier_proba: Array
    expected: Array
    observed: Array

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
        ax : array of Axes of shape (2,), optional
            Where to draw; by default a new figure.

        Returns
        -------
        ResidualDisplay
            With the data and the artists.
        """
        inner, X = find_estimator(estimator, X, RobustRegressor, "skmix regressor")
        errors = {"y_err": y_err, "x_err": x_err, "xy_corr": xy_corr}
        inputs, predictor = inner._read(
            X, y, outlier_prior=outlier_prior, censored=censored, **errors
        )
        rows = inputs.rows.without_limits()
        rows = rows.take(~np.isin(rows.y, predictor.piles))  # They have no residuals.
        residuals, proba = predictor.standardised_residuals(rows), predictor.outlier_proba(rows)
        observed = np.sort(residuals[proba <= 0.5])
        expected = predictor.noise_quantiles((np.arange(len(observed)) + 0.5) / len(observed))
        return cls(
            fitted=predictor.mean(rows),
            residuals=residuals,
            outlier_proba=proba,
            expected=expected,
            observed=observed,
        ).plot(ax)

    @default_errstate
    def plot(self, ax: Any = None) -> Self:
        """Draw on the two axes ``ax``, or on a new figure, and return the display."""
        if ax is None:
            _, ax = require("matplotlib.pyplot").subplots(
                1, 2, figsize=(9, 4), layout="constrained"
            )
        if np.size(ax) != 2:
            raise ValueError(f"ax has {np.size(ax)} axes for two panels. Use plt.subplots(1, 2).")
        self.ax_ = left, right = np.ravel(ax)
        self.figure_ = left.figure
        left.axhline(0, color=COLORS[1])
        self.scatter_ = shade_points(left, self.fitted, self.residuals, self.outlier_proba)
        if np.abs(self.residuals).max() > 3 * _LINEAR_WITHIN:
            left.set_yscale("symlog", linthresh=_LINEAR_WITHIN, linscale=2)
        self.colorbar_ = self.figure_.colorbar(self.scatter_, ax=left, label="outlier probability")
        label_axes(left, "fitted value", "standardised residual")
        right.axline((0, 0), slope=1, color=COLORS[1])
        (self.quantiles_,) = right.plot(self.expected, self.observed, ".", color=COLORS[0])
        label_axes(right, "quantile of the fitted shape", "quantile of the inliers")
        return self
