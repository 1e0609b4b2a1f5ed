"""What a fitted regression answers about new rows."""

from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._base import BayesianEstimator
from .._chunked._chunks import is_chunked
from .._chunked._methods import by_chunks, summarise_chunks
from .._inputs._containers import Values, require_same_order
from .._inputs._options import check_between, check_choice
from .._inputs._per_row import read_table, require_rows_to_score
from .._typing import Array
from .._warnings import default_errstate, warn
from .data._options import require_width
from .data._reading import Inputs, read_inputs, recall_errors
from .results._predictor import Predictor, outlier_score
from .results._report import as_report, report_values
from .results._result import Result

PER_ROW = dict.fromkeys(("y_err", "outlier_prior", "x_err", "xy_corr", "censored"), True)


class FittedRegression(RegressorMixin, BayesianEstimator):
    """Base class. The estimators add the options and the fitting."""

    __metadata_request__predict_proba: ClassVar = {"y": True, **PER_ROW}
    # Later versions of scikit-learn match these names by their start, so predict must give up the
    # above. Earlier ones refuse to remove what predict never had, so it first takes them.
    _first__metadata_request__predict: ClassVar = {"y": True, **PER_ROW}
    __metadata_request__predict: ClassVar = {
        "return_std": True,
        **dict.fromkeys(("y", *PER_ROW), UNUSED),
    }
    __metadata_request__score: ClassVar = {"sample_weight": True}

    _per_cell: ClassVar = ("X", "x_err", "xy_corr")
    _skips_missing: ClassVar = False  # Whether a row with NaN for y is left out, or refused.
    _result: Result

    def _read_table(self, X: Any, reset: bool, units: Any = None) -> Values:
        return read_table(self, X, reset=reset, units=units)

    def _read(self, X: Any, y: Any = None, **per_row: Any) -> tuple[Inputs, Predictor]:
        """Read new rows in the units of the fit."""
        check_is_fitted(self)
        result = self._result
        table = self._read_table(X, reset=False, units=result.x_units)
        require_same_order(X, {"y": y, **per_row})
        if "y_err" in per_row:
            per_row.update(recall_errors(result.errors, per_row, table.data.shape))
        units: dict[str, Any] = {"x_units": result.x_units, "y_unit": result.y_unit}
        inputs = read_inputs(table, y, skips_missing=self._skips_missing, **units, **per_row)
        if y is not None and "y_err" in per_row and not result.predictor.has_scatter:
            require_width(inputs.rows, True)
        return inputs, result.predictor

    @by_chunks
    @default_errstate
    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Predict the inliers' relation.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Taken as exact, also after a fit with ``x_err``.
        return_std : bool, default=False
            Whether to return the relation's uncertainty too.

        Returns
        -------
        mean : ndarray of shape (n_samples,)
            The relation at X.
        std : ndarray of shape (n_samples,)
            Its posterior standard deviation, without the scatter. Only with ``return_std``.
        """
        inputs, predictor = self._read(X)
        mean = inputs.unmask(predictor.mean(inputs.rows))
        return (mean, inputs.unmask(predictor.std(inputs.rows))) if return_std else mean

    @available_if(lambda self: self.membership)
    @by_chunks
    @default_errstate
    def predict_proba(
        self,
        X: Any,
        y: Any = None,
        *,
        y_err: Any = None,
        outlier_prior: Any = None,
        x_err: Any = None,
        xy_corr: Any = None,
        censored: Any = None,
    ) -> Array:
        """Return each row's probabilities of being an inlier and an outlier.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to judge.
        y : array-like of shape (n_samples,), optional
            Their values. Without it, the result is only the prior rate, with a warning.
        y_err, outlier_prior, x_err, xy_corr, censored : optional
            As in :meth:`fit`. Errors that the fit had per row are required with y.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The columns are inlier and outlier.
        """
        if y is None:
            if sparse.issparse(X):
                # scikit-learn takes a predict_proba(X) that works on sparse X for a classifier's.
                raise ValueError(
                    "predict_proba needs y to judge the rows of a sparse X: pass y=. For the prior "
                    "rates alone, pass X.toarray()."
                )
            inputs, predictor = self._read(X, outlier_prior=outlier_prior)
            warn(
                "Without y, predict_proba can only return the prior rates. To judge rows, call "
                "predict_proba(X, y=y), after a search on its best_estimator_. The training "
                "rows' probabilities are in outlier_proba_."
            )
            outlier = predictor.prior_rates(inputs.rows)
        else:
            errors = {"y_err": y_err, "x_err": x_err, "xy_corr": xy_corr}
            inputs, predictor = self._read(
                X, y, outlier_prior=outlier_prior, censored=censored, **errors
            )
            outlier = predictor.outlier_proba(inputs.rows)
        return inputs.unmask(np.column_stack([1 - outlier, outlier]))

    @by_chunks
    @default_errstate
    def predict_outlier_score(
        self,
        X: Any,
        y: Any,
        *,
        y_err: Any = None,
        outlier_prior: Any = None,
        x_err: Any = None,
        xy_corr: Any = None,
        censored: Any = None,
    ) -> Array:
        """Return a score that ranks rows, also where their probabilities are all 0 or 1.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to rank.
        y : array-like of shape (n_samples,)
            Their values.
        y_err, outlier_prior, x_err, xy_corr, censored : optional
            As in :meth:`fit`. Errors that the fit had per row are required.

        Returns
        -------
        ndarray of shape (n_samples,)
            Higher is worse, and over 0 is flagged. It is the log odds of being an outlier, up to
            odds of a million. Rows beyond those go by their standardised residuals.
        """
        errors = {"y_err": y_err, "x_err": x_err, "xy_corr": xy_corr}
        inputs, predictor = self._read(
            X, _required(y), outlier_prior=outlier_prior, censored=censored, **errors
        )
        proba = predictor.outlier_proba(inputs.rows)
        return inputs.unmask(outlier_score(proba, predictor.standardised_residuals(inputs.rows)))

    def outlier_report(
        self,
        X: Any,
        y: Any,
        coverage: float = 0.9,
        *,
        y_err: Any = None,
        outlier_prior: Any = None,
        x_err: Any = None,
        xy_corr: Any = None,
        censored: Any = None,
    ) -> Any:
        """List the rows, worst first, each with the value that it should have had.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to judge. Masked ones are left out.
        y : array-like of shape (n_samples,)
            Their values.
        coverage : float, default=0.9
            The probability that an inlier lies from ``low`` to ``high``.
        y_err, outlier_prior, x_err, xy_corr, censored : optional
            As in :meth:`fit`. Errors that the fit had per row are required.

        Returns
        -------
        table or dict of ndarray of shape (n_samples,)
            A pandas, polars, Arrow or astropy table if X is one, with the index of a pandas or
            Dask frame; always in memory. Its columns are ``row`` (the position in X, from 0),
            ``y``, ``expected``, ``low``, ``high``, ``probability`` and ``score``.
        """
        check_between("coverage", coverage, 0, 1)
        per_row = {"y_err": y_err, "x_err": x_err, "xy_corr": xy_corr, "censored": censored}
        values = self._report_values(
            X, _required(y), coverage, outlier_prior=outlier_prior, **per_row
        )
        return as_report(X, np.asarray(values))

    @by_chunks
    @default_errstate
    def _report_values(self, X: Any, y: Any, coverage: float, **per_row: Any) -> Array:
        inputs, predictor = self._read(X, y, **per_row)
        return inputs.unmask(report_values(predictor, inputs.rows, _levels(coverage)))

    @by_chunks
    @default_errstate
    def predict_interval(
        self,
        X: Any,
        coverage: float = 0.9,
        *,
        kind: str = "prediction",
        y_err: Any = None,
        x_err: Any = None,
        xy_corr: Any = None,
    ) -> Array:
        """Return central intervals for a new inlier, for any new row, or for the relation itself.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Where to predict.
        coverage : float, default=0.9
            The probability inside each interval.
        kind : {"prediction", "any", "mean"}, default="prediction"
            ``"prediction"`` is for an inlier, with the scatter and the measurement errors.
            ``"any"`` is for any new row, which may be an outlier.
        y_err, x_err, xy_corr : optional
            The new rows' errors, except for ``"mean"``. Errors that the fit had per row are
            required; pass 0 for an exact value.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper ends.
        """
        check_between("coverage", coverage, 0, 1)
        check_choice("kind", kind, ("prediction", "any", "mean"))
        levels = _levels(coverage)
        if kind == "mean":
            inputs, predictor = self._read(X)
            ends = predictor.mean_interval(inputs.rows, levels)
        else:
            inputs, predictor = self._read(X, y_err=y_err, x_err=x_err, xy_corr=xy_corr)
            ends = predictor.prediction_interval(inputs.rows, levels, kind == "any")
        return inputs.unmask(ends.reshape(-1, 2))

    @by_chunks
    @default_errstate
    def predict_scatter(self, X: Any) -> Array:
        """Return the inliers' standard deviation about the relation, beyond ``y_err``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Where to predict. Beyond the training rows, a varying scatter is held flat.

        Returns
        -------
        ndarray of shape (n_samples,)
            The posterior mean; ``scatter_`` throughout if the scatter is constant.
        """
        inputs, predictor = self._read(X)
        return inputs.unmask(predictor.scatter(inputs.rows))

    @by_chunks
    @default_errstate
    def log_predictive_density(
        self,
        X: Any,
        y: Any,
        *,
        y_err: Any = None,
        outlier_prior: Any = None,
        x_err: Any = None,
        xy_corr: Any = None,
        censored: Any = None,
    ) -> Array:
        """Return the log-density of y given X under the whole mixture, averaged over draws.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to score.
        y : array-like of shape (n_samples,)
            Their values.
        y_err, outlier_prior, x_err, xy_corr, censored : optional
            As in :meth:`fit`. Errors that the fit had per row are required.

        Returns
        -------
        ndarray of shape (n_samples,)
            For a limit, the log-probability of lying beyond it.
        """
        errors = {"y_err": y_err, "x_err": x_err, "xy_corr": xy_corr}
        inputs, predictor = self._read(
            X, _required(y), outlier_prior=outlier_prior, censored=censored, **errors
        )
        return inputs.unmask(predictor.log_predictive_density(inputs.rows))

    @default_errstate
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R². Outliers rule it: to choose a model, use ``skmix.log_predictive_scorer``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to score.
        y : array-like of shape (n_samples,)
            Their values.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        float
            The coefficient of determination of the rows that are not masked.
        """
        if is_chunked(X):
            given = {"X": X, "y": y, "sample_weight": sample_weight}
            weights, means, spreads, errors = np.transpose(
                summarise_chunks(self, FittedRegression._squares, given)
            )
            require_rows_to_score(weights.sum())
            total = spreads.sum() + weights @ (means - np.average(means, weights=weights)) ** 2
            return float(1 - errors.sum() / total if total else not errors.any())
        inputs, predictor = self._read(X, y, sample_weight=sample_weight)
        rows = inputs.rows
        return float(r2_score(rows.y, predictor.mean(rows), sample_weight=rows.weight))

    def _squares(self, X: Any, y: Any, sample_weight: Any) -> tuple[float, float, float, float]:
        """Return the weight, the mean of y, and the sums of squares about it and about the fit."""
        inputs, predictor = self._read(X, y, sample_weight=sample_weight, is_part=True)
        y, weight = inputs.rows.y, inputs.rows.weight
        mean = weight @ y / (weight.sum() or 1.0)
        errors = y - predictor.mean(inputs.rows)
        return weight.sum(), mean, weight @ (y - mean) ** 2, weight @ errors**2


def _required(y: Any) -> Any:
    if y is None:
        raise ValueError("y is None, but a row cannot be judged without its value. Pass y.")
    return y


def _levels(coverage: float) -> Array:
    return np.array([1 - coverage, 1 + coverage]) / 2
