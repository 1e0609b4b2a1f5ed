"""The methods that the linear and the curve estimator share."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._base import BayesianEstimator, warn_unconverged_chains, warn_unconverged_optimiser
from .._containers import Units
from .._frozen import PROBABILITY, Measure, read_prior
from .._options import check_between, check_choice, check_priors, check_storage, read_run_options
from .._typing import Array
from .._validation import read_table, require, warn_if_normalised
from .._warnings import default_errstate, warn
from ..inference._distributions import Prior
from ..inference._export import export_to_arviz, keeps_rows
from ..inference._parallel import open_runner, root_seed
from ..inference._summary import Summary
from ._backends import check_ensemble
from ._fit import Fit, RunOptions, fit_regression
from ._forms import Form
from ._inputs import Inputs, read_inputs, recall_errors
from ._likelihood import Likelihood, Relation
from ._predictor import Predictor
from ._priors import NUISANCE_NAMES
from ._report import cautions, summarise
from ._rows import Rows, Scaling
from ._setup import ModelOptions

_PER_ROW = dict.fromkeys(("y_err", "outlier_prior", "x_err", "xy_corr", "censored"), True)


class RobustRegressor(RegressorMixin, BayesianEstimator):
    """Base class. A subclass supplies the form of the relation."""

    __metadata_request__fit: ClassVar = {"sample_weight": True, **_PER_ROW}
    __metadata_request__predict: ClassVar = {"return_std": True}
    __metadata_request__predict_proba: ClassVar = {"y": True, **_PER_ROW}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    _backends: ClassVar[tuple[str, ...]]
    _line_names: ClassVar[tuple[str, ...]]

    def _form(self, inputs: Inputs) -> Form:
        raise NotImplementedError

    def _line_measure(self, name: str, x_units: Units, y_unit: str | None) -> Measure:
        raise NotImplementedError

    def _relation(self, scaling: Scaling) -> Relation:
        raise NotImplementedError

    def _line_labels(self) -> list[str]:
        raise NotImplementedError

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
            Linear relations only.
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
            run = self._run_options()
            if y is None:
                raise ValueError(
                    f"{type(self).__name__} requires y to be passed, but the target y is None."
                )
            self._forget_fit()
            table = read_table(self, X, reset=True)
            errors = {"y_err": y_err, "x_err": x_err, "xy_corr": xy_corr}
            inputs = read_inputs(
                table,
                y,
                sample_weight,
                x_units=table.units,
                outlier_prior=outlier_prior,
                censored=censored,
                **errors,
            )
            form = self._form(inputs)
            model = self._model_options(inputs, table.units)
            n_terms = self.n_features_in_ + 1 if form.is_linear else 1
            check_storage(run.plan, n_terms)
            check_ensemble(run.backend, inputs.rows, n_terms, model.priors, run.plan)
            with open_runner(self.n_jobs, self.verbose, "step") as runner:
                fit = fit_regression(inputs.rows, form, model, run, runner)
            self._state = {
                "background": model.background,
                "x_units": table.units,
                "y_unit": inputs.y_unit,
                "errors": inputs.remembered_errors,
                **form.state(),
            }
            self._store(fit, inputs, run)
            self._warn(fit)
        return self

    def _run_options(self) -> RunOptions:
        check_choice("backend", self.backend, self._backends)
        check_choice("outlier_model", self.outlier_model, ("residual", "background"))
        check_choice("fit_scatter", self.fit_scatter, ("auto", True, False))
        check_choice("guard_leverage", self.guard_leverage, (True, False))
        check_choice("membership", self.membership, (True, False))
        check_priors(self.priors, ("flat",), (*self._line_names, *NUISANCE_NAMES))
        if self.priors == "flat" and self.backend not in ("auto", "em"):
            raise ValueError(
                f'priors="flat" has no proper posterior for backend={self.backend!r} to sample. '
                'Use backend="em", or priors=None.'
            )
        plan, seed = read_run_options(self), root_seed(self.random_state)
        return RunOptions(self.backend, self.n_init, self.max_iter, self.tol, plan, seed)

    def _read_priors(self, x_units: Units, y_unit: str | None) -> dict[str, list[Prior]]:
        measures = {
            "scatter": Measure([y_unit], is_difference=True),
            "outlier_fraction": PROBABILITY,
            "outlier_mean": Measure([y_unit], is_difference=self.outlier_model != "background"),
            "outlier_std": Measure([y_unit], is_difference=True),
        }
        return {
            name: read_prior(
                name, given, measures.get(name) or self._line_measure(name, x_units, y_unit)
            )
            for name, given in (self.priors or {}).items()
        }

    def _model_options(self, inputs: Inputs, x_units: Units) -> ModelOptions:
        rows = inputs.rows
        counted = rows.weight > 0
        if not counted.any():
            raise ValueError("Every row is masked or has zero sample_weight. Leave some to fit.")
        if rows.censored is not None and rows.censored[counted].all():
            raise ValueError(
                "censored marks every row as a limit, and limits alone do not fix a relation. "
                "Include measured rows, with censored=0."
            )
        has_error = (rows.y_err > 0) | ~counted
        fit_scatter = not has_error.all() if self.fit_scatter == "auto" else bool(self.fit_scatter)
        if not fit_scatter:
            _require_width(rows, counted, "Pass a positive y_err, or set fit_scatter=True.")
        priors = None if self.priors == "flat" else self._read_priors(x_units, *inputs.y_unit)
        if priors is not None:
            warn_if_normalised(rows.weight)
        if priors and "scatter" in priors and not fit_scatter:
            raise ValueError(
                "priors has 'scatter', but no scatter is fitted. "
                "Set fit_scatter=True, or remove it."
            )
        background = self.outlier_model == "background"
        return ModelOptions(background, bool(self.guard_leverage), fit_scatter, priors)

    def _store(self, fit: Fit, inputs: Inputs, run: RunOptions) -> None:
        for name in (*self._line_names, *NUISANCE_NAMES):
            value = fit.estimates[name]
            setattr(self, f"{name}_", value if np.ndim(value) else float(value))
        self.outlier_proba_ = inputs.unmask(fit.outlier_proba)
        self.outliers_ = self.outlier_proba_ > 0.5
        self.log_likelihood_ = fit.log_likelihood
        self.backend_ = fit.backend
        self.posterior_ = fit.draws
        self.rhat_, self.ess_ = fit.diagnosis.rhat, fit.diagnosis.ess
        self.n_iter_ = fit.n_iter
        if fit.backend == "em":
            self.converged_ = fit.optimiser_converged
        else:
            self.converged_ = fit.diagnosis.failure is None
            self.acceptance_rate_ = fit.acceptance_rate
        rows = inputs.rows
        kept = keeps_rows(rows.X, run.plan)
        copies = {
            name: None if v is None else np.array(v) for name, v in rows._asdict().items() if kept
        }
        self._state.update(
            predictor=fit.predictor.to_state(),
            estimates=fit.estimates,
            cautions=cautions(fit),
            rows=copies or None,
        )

    def _warn(self, fit: Fit) -> None:
        if fit.backend == "em" and not self.converged_:
            warn_unconverged_optimiser(self.max_iter)
        elif fit.backend != "em" and fit.diagnosis.failure:
            warn_unconverged_chains(fit.diagnosis.failure)
        for caution in self._state["cautions"]:
            warn(caution)

    def _predictor(self) -> Predictor:
        check_is_fitted(self)
        state = self._state["predictor"]
        relation = self._relation(Scaling(**state["scaling"]))
        return Predictor.from_state(state, Likelihood(relation, self._state["background"]))

    def _read(self, X: Any, y: Any = None, **per_row: Any) -> Inputs:
        """Read new rows in the units of the fit."""
        check_is_fitted(self)
        state = self._state
        table = read_table(self, X, reset=False, units=state["x_units"])
        if "y_err" in per_row:
            per_row.update(recall_errors(state["errors"], per_row, table.data.shape))
        inputs = read_inputs(table, y, x_units=state["x_units"], y_unit=state["y_unit"], **per_row)
        if y is not None and "y_err" in per_row and not state["predictor"]["has_scatter"]:
            _require_width(
                inputs.rows, True, "Pass a positive y_err, or fit with fit_scatter=True."
            )
        return inputs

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
        inputs, predictor = self._read(X), self._predictor()
        mean = inputs.unmask(predictor.mean(inputs.rows, plug_in=self.backend_ == "em"))
        return (mean, inputs.unmask(predictor.std(inputs.rows))) if return_std else mean

    @available_if(lambda self: self.membership)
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
            inputs = self._read(X, outlier_prior=outlier_prior)
            warn(
                "Without y, predict_proba can only return the prior rates. To judge rows, call "
                "predict_proba(X, y=y), after a search on its best_estimator_. The training "
                "rows' probabilities are in outlier_proba_.",
            )
            outlier = self._predictor().prior_rates(inputs.rows)
        else:
            errors = {"y_err": y_err, "x_err": x_err, "xy_corr": xy_corr}
            inputs = self._read(X, y, outlier_prior=outlier_prior, censored=censored, **errors)
            outlier = self._predictor().memberships(inputs.rows)[:, 0]
        return inputs.unmask(np.column_stack([1 - outlier, outlier]))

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
        """Return central intervals for a new inlier, or for the relation itself.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Where to predict.
        coverage : float, default=0.9
            The probability inside each interval.
        kind : {"prediction", "mean"}, default="prediction"
            ``"prediction"`` includes the scatter and the measurement errors.
        y_err, x_err, xy_corr : optional
            The new rows' errors, for ``"prediction"``. Errors that the fit had per row are
            required; pass 0 for an exact value.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper ends.
        """
        check_between("coverage", coverage, 0, 1)
        check_choice("kind", kind, ("prediction", "mean"))
        levels = np.array([1 - coverage, 1 + coverage]) / 2
        if kind == "mean":
            inputs = self._read(X)
            ends = self._predictor().mean_interval(inputs.rows, levels)
        else:
            inputs = self._read(X, y_err=y_err, x_err=x_err, xy_corr=xy_corr)
            ends = self._predictor().prediction_interval(inputs.rows, levels)
        return inputs.unmask(ends.reshape(-1, 2))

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
        inputs = self._read(X, y, outlier_prior=outlier_prior, censored=censored, **errors)
        return inputs.unmask(self._predictor().log_predictive_density(inputs.rows))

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
        rows = self._read(X, y, sample_weight=sample_weight).rows
        predicted = self._predictor().mean(rows, plug_in=self.backend_ == "em")
        return float(r2_score(rows.y, predicted, sample_weight=rows.weight))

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
        predictor, names = self._predictor(), self._column_names()
        dims = {"coef": ["feature"], "params": ["parameter"], "y": ["row"], "x_mean": ["feature"]}
        dims["x_covariance"] = ["feature", "other_feature"]
        coords: dict[str, Any] = {"feature": names, "other_feature": names}
        coords["parameter"] = self._line_labels()
        varying = {name: draws for name, draws in self.posterior_.items() if np.ptp(draws) > 0}
        if self._state["rows"] is None:
            return export_to_arviz(varying, dims, coords, None, None)
        rows = Rows(**self._state["rows"])
        coords["row"] = np.flatnonzero(~np.isnan(self.outlier_proba_))[rows.weight > 0]
        rows = rows.take(rows.weight > 0)
        pointwise = predictor.log_densities(rows, predictor.draws, average=False).T * rows.weight
        shape = self.posterior_["scatter"].shape
        return export_to_arviz(
            varying, dims, coords, {"y": rows.y}, {"y": pointwise.reshape(*shape, -1)}
        )


def _require_width(rows: Rows, counted: Any, fix: str) -> None:
    """Without scatter, a measurement needs an error bar to have a density."""
    errors = np.broadcast_to(rows.y_err, len(rows.y))
    exempt = np.logical_not(counted) | (False if rows.censored is None else rows.censored != 0)
    require(
        "y_err", errors, (errors > 0) | exempt, "is zero or missing, with no scatter fitted", fix
    )
