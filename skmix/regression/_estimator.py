"""The fit, which the linear and the curve estimator share."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._base import warn_unconverged_chains, warn_unconverged_optimiser
from .._chunked._chunks import Chunks, is_chunked
from .._inputs._containers import require_same_order
from .._inputs._dask_order import PERSIST, RESHUFFLED
from .._inputs._options import read_run_options
from .._inputs._per_row import read_table
from .._numerics._threads import blas_threads_for
from .._warnings import FitWarning, default_errstate, warn
from ..inference._chains import RunOptions
from ..inference._export import require_room_for_rows
from ..inference._parallel import Runner, open_runner
from ..inference._summary import Summary
from ._chunked_fit import fit_chunks, survey_unless_gathered, with_row_results
from ._fit import Form, fit_regression
from ._predictions import PER_ROW, FittedRegression
from .checks._bends import COLUMN
from .data._options import (
    NUISANCE_NAMES,
    ModelOptions,
    check_model_options,
    read_model_options,
)
from .data._reading import Inputs, read_inputs
from .results._gathering import Fit
from .results._result import Result, describe_choice
from .results._summary import export, summarise
from .results._upgrade import upgrade_regression


class RobustRegressor(FittedRegression):
    """Base class. A subclass supplies the form of the relation."""

    __metadata_request__fit: ClassVar = {"sample_weight": True, **PER_ROW}

    _backends: ClassVar[tuple[str, ...]]
    _relation_names: ClassVar[tuple[str, ...]]

    _typed_state: ClassVar = {"_result": Result}
    _stored_relation: ClassVar[str]  # Its name in the schema, which formats up to 3 leave out.

    def _upgrade(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        return upgrade_regression(state, version, self._stored_relation)

    def _shareable(self, state: dict[str, Any]) -> dict[str, Any]:
        if "_result" not in state:
            return state
        return state | {"_result": self._result._replace(rows=None)}

    def _form(self, inputs: Inputs) -> Form:
        raise NotImplementedError

    def _check_columns(self, n_columns: int, has_errors: bool) -> None:
        """Refuse too many."""

    def _relation_labels(self) -> list[str]:
        return self._result.parameter_names or self._column_names()

    def _describe_relation(self) -> list[str]:
        """Return any lines for the summary."""
        return []

    def __getattr__(self, name: str) -> Any:
        if (
            name in ("outlier_proba_", "outlier_score_", "outliers_")
            and self.__sklearn_is_fitted__()
        ):
            if self._result.is_reshuffled:
                raise AttributeError(
                    f"There is no {name}: X {RESHUFFLED}, so it would not line up. {PERSIST}"
                )
            raise AttributeError(
                f"This pickle has no {name}: it is of a lazy fit, which leaves Dask collections "
                "out, or from a release without it. Call predict_proba(X, y) or "
                "predict_outlier_score(X, y) with the training rows."
            )
        return object.__getattribute__(self, name)  # Raises the usual error.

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
            check_model_options(self, self._relation_names)
            if y is None:
                raise ValueError(
                    f"{type(self).__name__} requires y to be passed, but the target y is None."
                )
            self._forget_fit()
            given = {"X": X, "y": y, "sample_weight": sample_weight, "y_err": y_err, "x_err": x_err}
            given |= {"outlier_prior": outlier_prior, "xy_corr": xy_corr, "censored": censored}
            with open_runner(self.n_jobs, self.verbose, "step") as runner:
                fit = (self._fit_chunks if is_chunked(X) else self._fit_rows)(given, run, runner)
            cautions = list(map(self._with_names, fit.result.cautions))
            notes = tuple(map(self._with_names, fit.result.notes))
            fit = fit._replace(result=fit.result._replace(cautions=cautions, notes=notes))
            self._result = fit.result
            self._publish(fit)
        return self

    def _with_names(self, caution: str) -> str:
        """Put the columns' names into a message, which has only their places."""
        for index, name in enumerate(getattr(self, "feature_names_in_", [])):
            caution = caution.replace(COLUMN.format(index), f"column {name!r}")
        return caution

    def _request(self, inputs: Inputs) -> tuple[Form, ModelOptions]:
        form = self._form(inputs)
        return form, read_model_options(self, inputs, form.measures)

    def _fit_rows(self, given: dict[str, Any], run: RunOptions, runner: Runner) -> Fit:
        others = {name: value for name, value in given.items() if name != "X"}
        require_same_order(given["X"], others)
        table = self._read_table(given["X"], reset=True)
        inputs = read_inputs(table, skips_missing=self._skips_missing, **others)
        with blas_threads_for(inputs.rows.X.size):
            return self._fit_inputs(inputs, run, runner)

    def _fit_inputs(self, inputs: Inputs, run: RunOptions, runner: Runner) -> Fit:
        return fit_regression(inputs, *self._request(inputs), run, runner)

    def _fit_chunks(self, given: dict[str, Any], run: RunOptions, runner: Runner) -> Fit:
        chunks = Chunks(given)
        if self.serial_correlation == "correct":
            chunks.require_order()
        n_columns = read_table(self, chunks.header(), reset=True).data.shape[1]
        self._check_columns(n_columns, given["x_err"] is not None)
        fit = None
        if inputs := survey_unless_gathered(chunks, run.backend, not self.fit_scatter):
            fit = fit_chunks(chunks, inputs, *self._request(inputs), run, runner, self.lazy)
        fit = fit or self._fit_rows(chunks.gather(), run, runner)
        return with_row_results(fit, chunks, self.lazy)

    def _publish(self, fit: Fit) -> None:
        for name in (*self._relation_names, *NUISANCE_NAMES):
            value = fit.result.estimates[name]
            setattr(self, f"{name}_", value if np.ndim(value) else float(value))
        if fit.per_row is not None:
            self.outlier_proba_, self.outlier_score_, self.outliers_ = fit.per_row
        self.log_likelihood_, self.posterior_ = fit.log_likelihood, fit.draws
        self.serial_correlation_ = fit.neighbours.correlation
        self.rhat_, self.ess_ = fit.diagnosis.rhat, fit.diagnosis.ess
        self.backend_, self.converged_, self.n_iter_ = fit.backend, fit.converged, fit.n_iter
        self.__dict__.update(describe_choice(fit.result))
        if fit.backend != "em":
            self.acceptance_rate_ = fit.acceptance_rate
        if fit.backend == "hmc":
            self.n_divergences_ = fit.n_divergences
        if fit.diagnosis.failure:
            warn_unconverged_chains(fit.diagnosis.failure)
        elif not fit.converged:
            warn_unconverged_optimiser(self.max_iter)
        for caution in fit.result.cautions:
            warn(caution, FitWarning)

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
    def to_arviz(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        *,
        y_err: Any = None,
        outlier_prior: Any = None,
        x_err: Any = None,
        xy_corr: Any = None,
        censored: Any = None,
    ) -> Any:
        """Export the draws and the pointwise log-likelihood. Needs the ``arviz`` extra.

        Parameters
        ----------
        X, y, sample_weight, y_err, outlier_prior, x_err, xy_corr, censored : optional
            The training rows, as in :meth:`fit`. A fit of up to 10,000 rows remembers them, but
            its pickle does not.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The latter with ArviZ 1. The log-likelihood, of shape (chain, draw, row), is that
            of y given X times the row's weight. Without the rows it is left out.
        """
        check_is_fitted(self)
        if X is None and y is None:
            rows = self._result.rows
            return export(self, rows, rows and np.isnan(self.outlier_proba_))
        if X is None or y is None:
            raise ValueError("The log-likelihood needs both X and y. Pass both, or neither.")
        per_row = {"y_err": y_err, "x_err": x_err, "xy_corr": xy_corr, "censored": censored}
        inputs, _ = self._read(
            X, y, sample_weight=sample_weight, outlier_prior=outlier_prior, **per_row
        )
        require_room_for_rows(len(inputs.rows.y), self.posterior_["scatter"].size)
        return export(self, inputs.rows, inputs.mask)
