"""The methods that the linear and the curve estimator share."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._base import BayesianEstimator, warn_unconverged_chains, warn_unconverged_optimiser
from .._chunked._chunks import Chunks, is_chunked
from .._chunked._methods import by_chunks, summarise_chunks
from .._inputs._options import check_between, check_choice, read_run_options
from .._inputs._per_row import read_table, require_some_weight
from .._typing import Array
from .._warnings import FitWarning, default_errstate, warn
from ..inference._chains import RunOptions
from ..inference._parallel import Runner, open_runner
from ..inference._summary import Summary
from ._chunked_fit import fit_chunks
from ._fit import Form, fit_regression
from .data._chunked import survey
from .data._options import NUISANCE_NAMES, check_model_options, read_model_options, require_width
from .data._preparation import survey_size
from .data._reading import Inputs, read_inputs, recall_errors, warn_of_column_y
from .results._gathering import Fit
from .results._predictor import Predictor
from .results._result import Result, describe_choice
from .results._summary import export, summarise
from .results._upgrade import upgrade_regression
from .results._verdicts import lazy_proba

_PER_ROW = dict.fromkeys(("y_err", "outlier_prior", "x_err", "xy_corr", "censored"), True)


class RobustRegressor(RegressorMixin, BayesianEstimator):
    """Base class. A subclass supplies the form of the relation."""

    __metadata_request__fit: ClassVar = {"sample_weight": True, **_PER_ROW}
    __metadata_request__predict: ClassVar = {"return_std": True}
    __metadata_request__predict_proba: ClassVar = {"y": True, **_PER_ROW}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    _backends: ClassVar[tuple[str, ...]]
    _line_names: ClassVar[tuple[str, ...]]

    _per_cell: ClassVar = ("X", "x_err", "xy_corr")
    _typed_state: ClassVar = {"_result": Result}
    _upgrade = staticmethod(upgrade_regression)
    _result: Result

    def _form(self, inputs: Inputs) -> Form:
        raise NotImplementedError

    def _check_columns(self, n_columns: int, has_errors: bool) -> None:
        """Refuse too many."""

    def _line_labels(self) -> list[str]:
        return self._result.parameter_names or self._column_names()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @default_errstate
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        y_err: Any = None,
        outlier_prior: Any = None,
        x_err: Any = None,
        xy_corr: Any = None,
        censored: Any = None,
    ) -> Self:
        """Fit the relation, and find each row's probability of being an outlier.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Rows that are masked, here or in another argument, are left out.
        y : array-like of shape (n_samples,)
            The measured values.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts. This is not ``1 / y_err**2``.
        y_err : float or array-like of shape (n_samples,), optional
            Standard deviations of the errors in y. A single number is remembered for the
            other methods. A limit may have 0 or NaN.
        outlier_prior : float or array-like of shape (n_samples,), optional
            Known prior probabilities of being an outlier: 0 trusts a row, and NaN leaves it
            to the fitted rate.
        x_err : float or array-like of shape (n_samples, n_features), optional
            Standard deviations of the errors in X, in the units of X as it arrives here.
        xy_corr : float or array-like of shape (n_samples, n_features), optional
            The correlation of each column's error with the error in y.
        censored : array-like of shape (n_samples,), optional
            0 for a measurement, -1 if the truth is below y, +1 if it is above.

        Returns
        -------
        self
            The fitted estimator. If the fit fails, the estimator is left as it was.
        """
        with self._all_or_nothing():
            run = read_run_options(self, self._backends)
            check_model_options(self, self._line_names)
            if y is None:
                raise ValueError(
                    f"{type(self).__name__} requires y to be passed, but the target y is None."
                )
            self._forget_fit()
            given = {"X": X, "y": y, "sample_weight": sample_weight, "y_err": y_err, "x_err": x_err}
            given |= {"outlier_prior": outlier_prior, "xy_corr": xy_corr, "censored": censored}
            with open_runner(self.n_jobs, self.verbose, "step") as runner:
                fit = (self._fit_chunks if is_chunked(X) else self._fit_rows)(given, run, runner)
            self._result = fit.result
            self._publish(fit)
        return self

    def _fit_rows(self, given: dict[str, Any], run: RunOptions, runner: Runner) -> Fit:
        others = {name: value for name, value in given.items() if name != "X"}
        inputs = read_inputs(read_table(self, given["X"], reset=True), **others)
        form = self._form(inputs)
        options = read_model_options(self, inputs, form.measures)
        return fit_regression(inputs, form, options, run, runner)

    def _fit_chunks(self, given: dict[str, Any], run: RunOptions, runner: Runner) -> Fit:
        chunks, fit = Chunks(given), None
        n_columns = read_table(self, chunks.header(), reset=True).data.shape[1]
        self._check_columns(n_columns, given["x_err"] is not None)
        if run.backend not in ("auto", "em"):
            if not chunks.can_be_gathered:
                raise chunks.refusal(f'backend="{run.backend}"', 'Use backend="em" or "auto"')
        elif chunks.n_rows > (size := survey_size(n_columns)):
            if getattr(given["y"], "ndim", 1) == 2:
                warn_of_column_y()
            inputs = survey(chunks, size, not self.fit_scatter)
            form = self._form(inputs)
            options = read_model_options(self, inputs, form.measures)
            fit = fit_chunks(chunks, inputs, form, options, run, runner, self.lazy)
        if fit is None:
            fit = self._fit_rows(chunks.gather(), run, runner)
            if self.lazy:
                proba = lazy_proba(fit.result.predictor, chunks)
                fit = fit._replace(outlier_proba=proba, result=fit.result._replace(rows=None))
        return fit

    def _publish(self, fit: Fit) -> None:
        for name in (*self._line_names, *NUISANCE_NAMES):
            value = fit.result.estimates[name]
            setattr(self, f"{name}_", value if np.ndim(value) else float(value))
        self.outlier_proba_, self.outliers_ = fit.outlier_proba, fit.outlier_proba > 0.5
        self.log_likelihood_, self.posterior_ = fit.log_likelihood, fit.draws
        self.rhat_, self.ess_ = fit.diagnosis.rhat, fit.diagnosis.ess
        self.backend_, self.converged_, self.n_iter_ = fit.backend, fit.converged, fit.n_iter
        self.__dict__.update(describe_choice(fit.result))
        if fit.backend != "em":
            self.acceptance_rate_ = fit.acceptance_rate
        if fit.diagnosis.failure:
            warn_unconverged_chains(fit.diagnosis.failure)
        elif not fit.converged:
            warn_unconverged_optimiser(self.max_iter)
        for caution in fit.result.cautions:
            warn(caution, FitWarning)

    def _read(self, X: Any, y: Any = None, **per_row: Any) -> tuple[Inputs, Predictor]:
        """Read new rows in the units of the fit."""
        check_is_fitted(self)
        result = self._result
        table = read_table(self, X, reset=False, units=result.x_units)
        if "y_err" in per_row:
            per_row.update(recall_errors(result.errors, per_row, table.data.shape))
        inputs = read_inputs(table, y, x_units=result.x_units, y_unit=result.y_unit, **per_row)
        if y is not None and "y_err" in per_row and not result.predictor.likelihood.has_scatter:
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
            outlier = predictor.shares(inputs.rows).either()
        return inputs.unmask(np.column_stack([1 - outlier, outlier]))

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
        levels = np.array([1 - coverage, 1 + coverage]) / 2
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
        if y is None:
            raise ValueError("y is None, but its density was asked for. Pass y.")
        errors = {"y_err": y_err, "x_err": x_err, "xy_corr": xy_corr}
        inputs, predictor = self._read(
            X, y, outlier_prior=outlier_prior, censored=censored, **errors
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
                summarise_chunks(self, "_squares", given)
            )
            require_some_weight(weights.sum())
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

    @default_errstate
    def summary(self) -> Summary:
        """Describe the fit.

        Returns
        -------
        str
            A table of each parameter's estimate, standard deviation, 90% interval, R-hat and
            effective sample size, with any cautions.
        """
        check_is_fitted(self)
        return summarise(self)

    @default_errstate
    def to_arviz(self) -> Any:
        """Export the draws and the pointwise log-likelihood. Needs the ``arviz`` extra.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The latter with ArviZ 1. The log-likelihood, of shape (chain, draw, row), is that
            of y given X times the row's weight; fits of over 10,000 rows leave it out.
        """
        check_is_fitted(self)
        return export(self)
