"""The mixture estimator."""

import copy
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import DensityMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base import BayesianEstimator
from .._inputs._containers import read_values, unbox
from .._inputs._options import MAX_STORED_NUMBERS, check_count, check_storage
from .._inputs._per_row import require, require_whole_weights, warn_if_normalised
from .._inputs._units import DIMENSIONLESS
from .._typing import Array, Draws
from .._warnings import default_errstate, warn
from ..inference._averaging import mean_of_unmasked
from ..inference._export import keeps_rows
from ..inference._parallel import open_runner, root_seed, task_generator
from ..inference._summary import Summary
from ._fit import fit_columns
from .data._column import Column, count_distinct
from .data._options import Options, read_options
from .data._reading import Table, read_rows
from .data._stream import EMPTY_SKETCH, Sketch, add_to_sketch
from .results._attributes import by_column, fitted_attributes, gather_posterior
from .results._predictor import Predictor
from .results._result import KeptRows, Result, Streamed
from .results._summary import export, summarise, warn_of
from .results._upgrade import upgrade_mixture


class BayesianGaussianMixture1D(TransformerMixin, DensityMixin, BayesianEstimator):
    """A Bayesian mixture of Gaussians for one variable, or one for each column.

    The density is ``sum(weights[k] * N(x; means[k], stds[k]**2))``. The shapes below are for
    one column. With d columns, an axis of length d comes before the components' axis.

    Parameters
    ----------
    n_components : int or "auto", default=2
        The number of groups, K. ``"auto"`` chooses by BIC, or with ``"gibbs"`` samples K.
    backend : {"em", "lbfgs", "gibbs", "metropolis"}, default="em"
        The first two find the posterior mode, and the others sample the posterior.
        ``"metropolis"`` costs about the same for any number of rows.
    equal_variance : bool, default=False
        Whether the components share one width.
    priors : None, "flat", "richardson-green" or dict, default=None
        None scales weak priors from the data, and ``"flat"`` gives maximum likelihood. A dict
        maps any of ``weights``, ``means`` and ``variances`` to a frozen ``scipy.stats``
        distribution in the data's units, array-valued for one a component. ``"em"`` and
        ``"gibbs"`` need ``dirichlet``, ``norm`` and ``invgamma``.
    fixed_weights, fixed_means, fixed_stds : array-like of shape (K,), optional
        Known values; NaN leaves one free.
    weights_init, means_init, stds_init : array-like of shape (K,), optional
        Where the first restart, and every chain, starts.
    order_by : {"mean", "weight", "std"} or None, default="mean"
        Sorts the components, in each draw, ascending. Components that differ in their fixed
        values or priors keep their places.
    max_components : int, default=10
        The largest K for ``"auto"``.
    n_init : int, default=10
        Restarts of the optimiser. A sampler makes at least 10, to find modes to jump between.
    max_iter : int, default=2000
        The most iterations from one start.
    tol : float, default=1e-8
        The optimiser stops when less than this is left to gain in the total log-posterior.
    n_chains : int, default=4
        Independent chains.
    n_draws : int, default=1000
        Draws kept from each chain.
    n_warmup : int, default=300
        Sweeps discarded from the start of each chain.
    thin : int or "auto", default="auto"
        Sweeps between kept draws. ``"auto"`` lengthens the run until it converges, within a limit.
    step_size : float, optional
        Makes ``"metropolis"`` a plain random walk with steps of this standard deviation: in the
        data's units for means, and in log weight ratios and log variances.
    n_jobs : int, optional
        joblib workers for restarts, chains or columns. The result does not depend on it.
    random_state : int, numpy.random.Generator or RandomState, optional
        Seeds the fit and :meth:`sample`.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    weights_, means_, stds_ : ndarray of shape (K,)
        The mode, or after sampling the posterior means. Where columns differ in K, the extra
        components have zero weight.
    thresholds_ : ndarray of shape (K - 1,)
        Ascending: where membership changes hands between neighbouring means, or NaN if it does
        not. After sampling, the median over draws.
    n_components_ : int
        K; with ``"auto"`` and ``"gibbs"``, the most probable number of filled components.
    n_components_proba_ : ndarray of shape (max_components,)
        With ``"auto"`` and ``"gibbs"``: entry k - 1 is P(K = k).
    bic_scores_ : ndarray of shape (max_components,)
        With ``"auto"`` and an optimiser: entry k - 1 is the BIC of k components, or infinity if
        they cannot be fitted.
    log_likelihood_ : float
        The total at ``weights_``, ``means_`` and ``stds_``.
    trace_ : dict of ndarray of shape (n_steps, ...)
        The winning restart's ``weights``, ``means``, ``stds``, ``log_likelihood`` and
        ``log_posterior``, the objective up to a constant.
    rhat_, ess_ : dict
        Rank-normalised split R-hat and bulk effective sample size, by parameter.
    acceptance_rate_ : float
        Samplers only: of the jumps for ``"gibbs"``, and of all moves for ``"metropolis"``.
    converged_ : bool
        False if the fit raised a ``ConvergenceWarning``.
    n_iter_ : int
        Iterations of the winning restart, or sweeps of each chain; the most over columns.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had any.

    Examples
    --------
    >>> from skmix import BayesianGaussianMixture1D
    >>> from skmix.datasets import load_faithful
    >>> eruptions = load_faithful().data[:, :1]
    >>> BayesianGaussianMixture1D(random_state=0).fit(eruptions).means_.round(2)
    array([2.02, 4.27])
    """

    __metadata_request__fit: ClassVar = {"sample_weight": True, "x_err": True}
    __metadata_request__partial_fit: ClassVar = {"sample_weight": True}
    __metadata_request__predict: ClassVar = {"x_err": True}
    __metadata_request__predict_proba: ClassVar = {"x_err": True}
    __metadata_request__transform: ClassVar = {"x_err": True}
    __metadata_request__score: ClassVar = {"sample_weight": True, "x_err": True}

    _typed_state: ClassVar = {"_result": Result, "_stream": Streamed}
    _upgrade = staticmethod(upgrade_mixture)
    _result: Result

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        backend: str = "em",
        equal_variance: bool = False,
        priors: dict[str, Any] | str | None = None,
        fixed_weights: Any = None,
        fixed_means: Any = None,
        fixed_stds: Any = None,
        weights_init: Any = None,
        means_init: Any = None,
        stds_init: Any = None,
        order_by: str | None = "mean",
        max_components: int = 10,
        n_init: int = 10,
        max_iter: int = 2000,
        tol: float = 1e-8,
        n_chains: int = 4,
        n_draws: int = 1000,
        n_warmup: int = 300,
        thin: int | str = "auto",
        step_size: float | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.backend = backend
        self.equal_variance = equal_variance
        self.priors = priors
        self.fixed_weights = fixed_weights
        self.fixed_means = fixed_means
        self.fixed_stds = fixed_stds
        self.weights_init = weights_init
        self.means_init = means_init
        self.stds_init = stds_init
        self.order_by = order_by
        self.max_components = max_components
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.n_chains = n_chains
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.thin = thin
        self.step_size = step_size
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @default_errstate
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, x_err: Any = None) -> Self:
        """Fit one mixture to each column.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            A Series is one column. Masked values are left out.
        y : ignored
            Present for pipelines.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts: a histogram's counts, with its centers as X.
        x_err : float or array-like of shape (n_samples, n_features), optional
            Standard deviations of known measurement errors. ``stds_`` are then the true widths.

        Returns
        -------
        self
            The fitted estimator. If the fit fails, the estimator is left as it was.
        """
        with self._all_or_nothing():
            self._forget_fit()
            table = read_rows(self, X, sample_weight, x_err, reset=True)
            options = self._options(table)
            columns = [table.column(index) for index in range(self.n_features_in_)]
            if shortage := self._shortage(columns, options, len(table.X)):
                raise ValueError(shortage)
            self._stream = Streamed(self._fit_columns(columns, options, table.units), table.units)
            self._result = self._result._replace(x_err=table.remembered_errors)
            if keeps_rows(table.X, options[0].run.plan):
                weights = np.ones(len(table.X)) if table.weights is None else table.weights
                rows = KeptRows(
                    table.blank(table.X.copy()), weights.copy(), copy.copy(table.errors)
                )
                self._result = self._result._replace(rows=rows)
        return self

    @default_errstate
    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Add a chunk of rows to those seen so far, and refit, in constant memory.

        The result does not depend on the order of the chunks. Until each column has as many
        distinct values as components, the estimator only collects them, and warns.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The next rows.
        y : ignored
            Present for pipelines.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        self
            The estimator, fitted to every row so far, those of an earlier ``fit`` included.
        """
        with self._all_or_nothing():
            stream = vars(self).get("_stream")
            table = read_rows(
                self, X, sample_weight, None, reset=not stream, units=stream and stream.units
            )
            options = self._options(table)
            earlier = stream.sketches if stream else [EMPTY_SKETCH] * self.n_features_in_
            if earlier[0] is None:
                raise ValueError(
                    "partial_fit cannot continue a fit with x_err, as rows with different errors "
                    "cannot be merged. Call fit with all the rows."
                )
            sketches = [add_to_sketch(old, table.column(i)) for i, old in enumerate(earlier)]
            self._stream = Streamed([*sketches], table.units)
            columns = [sketch.to_column() for sketch in sketches]
            if shortage := self._shortage(columns, options, len(table.X)):
                warn(f"Nothing is fitted yet. {shortage}")
                return self
            self._forget_fit(keep=("n_features_in_", "feature_names_in_", "_stream"))
            self._fit_columns(columns, options, table.units)
        return self

    def _options(self, table: Table) -> list[Options]:
        """Read the options for each column: a fixed value with a unit is another number in each."""
        by_unit = {
            unit: read_options(self, len(table.units), unit) for unit in dict.fromkeys(table.units)
        }
        options = [by_unit[unit]._replace(run=by_unit[table.units[0]].run) for unit in table.units]
        if self.backend == "gibbs" and table.weights is not None:
            require_whole_weights(table.weights, '"metropolis", "em" or "lbfgs"')
        if table.weights is not None and self.priors != "flat":
            warn_if_normalised(table.weights)
        return options

    def _shortage(self, columns: list[Column], options: list[Options], n_rows: int) -> str | None:
        needed = options[0].specification.fixed.shape[1]
        for name, column in zip(self._column_names(), columns, strict=True):
            if (found := count_distinct(column.values)) < needed:
                return (
                    f"X column {name!r} has {found} distinct value(s) in {n_rows} sample(s), fewer "
                    f"than n_components={self.n_components!r} needs. Lower n_components, or "
                    "pass more data."
                )
        return None

    def _fit_columns(
        self, columns: list[Column], options: list[Options], units: Any
    ) -> list[Sketch | None]:
        run, task = options[0].run, "sweep" if options[0].is_sampled else "restart"
        with open_runner(
            self.n_jobs, self.verbose, "column" if len(columns) > 1 else task
        ) as runner:
            fits, traces, sketches = map(
                list, zip(*fit_columns(columns, options, runner), strict=True)
            )
        self._result = Result(fits, run.backend, units, run.seed, *run.plan.shape)
        self.__dict__.update(fitted_attributes(self._result, traces))
        warn_of(self._result, self._column_names(), options[0])
        return sketches

    @property
    @default_errstate
    def posterior_(self) -> Draws:
        """Draws of shape (n_chains, n_draws, ...): weights, means, stds and thresholds.

        After an optimiser they come from the Laplace approximation, and are made on request.
        With ``"auto"`` and ``"gibbs"`` they are given ``n_components_``, and the draws of K are
        under ``n_components``.
        """
        check_is_fitted(self)
        check_storage(self._result.n_chains, self._result.n_draws, 3 * self.means_.size)
        return gather_posterior(self._result)

    def _read(self, X: Any, x_err: Any = None, sample_weight: Any = None) -> Table:
        check_is_fitted(self)
        return read_rows(self, X, sample_weight, x_err, reset=False, units=self._result.units)

    def _memberships(self, X: Any, x_err: Any) -> Array:
        table = self._read(X, x_err)
        result = np.zeros((*table.X.shape, self.means_.shape[-1]))
        for index, fit in enumerate(self._result.fits):
            own = result[:, index, : fit.values.shape[1]]
            Predictor.of_components(fit).fill_memberships(*table.values(index), own)
        return table.blank(result)

    def _by_cell(self, table: Table, results: list[Array]) -> Array:
        stacked = table.blank(
            results[0][:, None] if len(results) == 1 else np.column_stack(results)
        )
        return stacked[:, 0] if len(results) == 1 else stacked

    @default_errstate
    def predict_proba(self, X: Any, *, x_err: Any = None) -> Array:
        """Return each value's membership of each component; after sampling, averaged over draws.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The values.
        x_err : float or array-like of shape (n_samples, n_features), optional
            Their errors. Without it they are taken as exact.

        Returns
        -------
        ndarray of shape (n_samples, K) or (n_samples, n_features, K)
            NaN where X is masked.
        """
        memberships = self._memberships(X, x_err)
        return memberships[:, 0] if self.n_features_in_ == 1 else memberships

    @default_errstate
    def transform(self, X: Any, *, x_err: Any = None) -> Array:
        """Return :meth:`predict_proba` as features, of shape (n_samples, n_features * K)."""
        memberships = self._memberships(X, x_err)
        return memberships.reshape(len(memberships), -1)

    @default_errstate
    def predict(self, X: Any, *, x_err: Any = None) -> Array:
        """Return each value's most probable component.

        Parameters
        ----------
        X, x_err
            As in :meth:`predict_proba`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_features)
            Integers; or if X has masked values, floats with NaN for those.
        """
        table = self._read(X, x_err)
        fits = enumerate(self._result.fits)
        return self._by_cell(
            table, [Predictor.of_components(fit).labels(*table.values(i)) for i, fit in fits]
        )

    def fit_predict(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, x_err: Any = None
    ) -> Array:
        """Call :meth:`fit`, then :meth:`predict` on the same rows."""
        return self.fit(X, sample_weight=sample_weight, x_err=x_err).predict(X, x_err=x_err)

    def fit_transform(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, x_err: Any = None
    ) -> Array:
        """Call :meth:`fit`, then :meth:`transform` on the same rows."""
        return self.fit(X, sample_weight=sample_weight, x_err=x_err).transform(X, x_err=x_err)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the columns of :meth:`transform`, as ``<column>_component<k>``.

        Parameters
        ----------
        input_features : array-like of str of shape (n_features,), optional
            Names for X's columns, which must match any seen in ``fit``.

        Returns
        -------
        ndarray of str of shape (n_features * K,)
            The names.
        """
        check_is_fitted(self)
        names = self._column_names() if input_features is None else list(input_features)
        if hasattr(self, "feature_names_in_") and names != self._column_names():
            raise ValueError(
                "input_features is not equal to feature_names_in_. Pass those, or None."
            )
        if len(names) != self.n_features_in_:
            raise ValueError(
                f"input_features should have length equal to number of features "
                f"({self.n_features_in_}), got {len(names)}. Give one name a column."
            )
        components = range(self.means_.shape[-1])
        return np.array(
            [f"{name}_component{k}" for name in names for k in components], dtype=object
        )

    @default_errstate
    def score_samples(self, X: Any, *, x_err: Any = None) -> Array:
        """Return each row's log-density, summed over columns; after sampling, the predictive one.

        Parameters
        ----------
        X, x_err
            As in :meth:`predict_proba`.

        Returns
        -------
        ndarray of shape (n_samples,)
            NaN for a row with a masked value.
        """
        return self._log_densities(self._read(X, x_err))

    def _log_densities(self, table: Table) -> Array:
        total = np.zeros(len(table.X))
        for index, fit in enumerate(self._result.fits):
            total += Predictor.of_density(fit).log_density(*table.values(index))
        if table.mask is not None:
            total[table.mask.any(axis=1)] = np.nan
        return total

    @default_errstate
    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, x_err: Any = None
    ) -> float:
        """Return the mean log-density of measured values, for choosing between models.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The values. Rows with a masked one are left out.
        y : ignored
            Present for pipelines.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.
        x_err : float or array-like of shape (n_samples, n_features), optional
            Their errors; 0 for exact values. A single number given to :meth:`fit` is remembered
            here, since a search does not pass it on. If the fit had errors for each row, leaving
            these out gives a warning.

        Returns
        -------
        float
            The weighted mean of :meth:`score_samples`.
        """
        table = self._read(X, x_err, sample_weight)
        remembered = self._result.x_err
        if x_err is None and isinstance(remembered, str):
            warn(
                "The fit had x_err for each row, but score has none and takes these values as "
                "exact, which favours too few or too wide components. Pass x_err=. In "
                "cross-validation or a search, call sklearn.set_config("
                "enable_metadata_routing=True) so that score receives it."
            )
        elif x_err is None and remembered is not None:
            table = table._replace(errors=np.broadcast_to(remembered, table.X.shape))
        densities = self._log_densities(table)
        return mean_of_unmasked(densities, table.weights)

    def _deviances(self, table: Table) -> tuple[Array, Array, Array]:
        """Return each column's deviance at the estimates, its free parameters and its rows."""
        figures = []
        for index, fit in enumerate(self._result.fits):
            weights = np.ones(len(table.X)) if table.weights is None else table.weights
            weights = weights if table.mask is None else weights * ~table.mask[:, index]
            densities = Predictor(fit.values[None]).log_density(*table.values(index))
            figures.append((-2 * weights @ densities, fit.n_free, weights.sum()))
        deviances, sizes, totals = np.array(figures).T
        return deviances, sizes, totals

    @default_errstate
    def bic(self, X: Any, sample_weight: Any = None, *, x_err: Any = None) -> float:
        """Return the Bayesian information criterion at the estimates; lower is better."""
        deviances, sizes, totals = self._deviances(self._read(X, x_err, sample_weight))
        return float(deviances.sum() + sizes @ np.log(totals))

    @default_errstate
    def aic(self, X: Any, sample_weight: Any = None, *, x_err: Any = None) -> float:
        """Return Akaike's information criterion at the estimates; lower is better."""
        deviances, sizes, _ = self._deviances(self._read(X, x_err, sample_weight))
        return float(deviances.sum() + 2 * sizes.sum())

    @default_errstate
    def cdf(self, X: Any) -> Array:
        """Return the probability of a true value below each of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            After a fit of one column it may be flat, as :meth:`ppf` returns it.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_features)
            The distribution function of each column.
        """
        check_is_fitted(self)
        fits, X = self._result.fits, unbox("X", X)
        if len(fits) == 1 and np.ndim(X) < 2 and not hasattr(X, "to_frame"):
            values = read_values("X", X, self._result.units)
            result = (
                Predictor.of_density(fits[0]).cdf(values.data.ravel()).reshape(values.data.shape)
            )
            return result[()] if values.mask is None else np.where(values.mask, np.nan, result)
        table = self._read(X)
        return self._by_cell(
            table, [Predictor.of_density(fit).cdf(table.X[:, i]) for i, fit in enumerate(fits)]
        )

    @default_errstate
    def ppf(self, q: Any) -> Array:
        """Return quantiles: the inverse of :meth:`cdf`.

        Parameters
        ----------
        q : float or array-like of shape (n_levels,) or (n_levels, n_features)
            Probabilities from 0 to 1, for all columns or for each.

        Returns
        -------
        ndarray of shape (n_levels,) or (n_levels, n_features)
            The quantiles; for a single number, without the first axis.
        """
        check_is_fitted(self)
        fits, n_columns = self._result.fits, len(read_values("q", q).units)
        levels = read_values("q", q, [DIMENSIONLESS] * n_columns).data
        if levels.ndim > 2 or (levels.ndim == 2 and levels.shape[1] not in (1, len(fits))):
            raise ValueError(
                f"q has shape {levels.shape}. Pass a flat list, or one column for each of X's."
            )
        table = levels if levels.ndim == 2 else levels.reshape(-1, 1)
        table, fix = np.broadcast_to(table, (len(table), len(fits))), "Pass values from 0 to 1."
        require("q", table, (table >= 0) & (table <= 1), "is not a probability", fix)
        result = by_column(
            [Predictor.of_density(fit).ppf(table[:, i]) for i, fit in enumerate(fits)], 1
        )
        return result if levels.ndim else result[0]

    @default_errstate
    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        """Draw new rows; after sampling, from the posterior predictive distribution.

        Parameters
        ----------
        n_samples : int, default=1
            How many.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
            The values.
        labels : ndarray of shape (n_samples,) or (n_samples, n_features)
            Their components.
        """
        check_is_fitted(self)
        check_count("n_samples", n_samples, 1, MAX_STORED_NUMBERS // self.n_features_in_)
        generator, columns, labels = task_generator(root_seed(self.random_state)), [], []
        for fit in self._result.fits:
            values, drawn = Predictor.of_density(fit).sample(n_samples, generator)
            if fit.sizes is not None:  # Its components are not the ones reported.
                chances = np.empty((n_samples, fit.values.shape[1]))
                Predictor.of_components(fit).fill_memberships(values, None, chances)
                drawn = (chances.cumsum(axis=1)[:, :-1] < generator.random((n_samples, 1))).sum(
                    axis=1
                )
            columns.append(values)
            labels.append(drawn)
        return np.column_stack(columns), by_column(labels, 1)

    @default_errstate
    def summary(self) -> Summary:
        """Describe the fit.

        Returns
        -------
        str
            A table of each parameter's estimate, standard deviation, 90% interval, R-hat and
            effective sample size, with any cautions. After an optimiser, the standard
            deviations are standard errors from the observed information.
        """
        check_is_fitted(self)
        return summarise(self._result, self._column_names())

    @default_errstate
    def to_arviz(self) -> Any:
        """Export the draws and the pointwise log-likelihood. Needs the ``arviz`` extra.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The latter with ArviZ 1. The log-likelihood, of shape (chain, draw, row), is summed
            over columns and times the row's weight; fits of over 10,000 rows leave it out.
        """
        check_is_fitted(self)
        return export(self._result, self._column_names())
