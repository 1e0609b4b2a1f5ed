"""The mixture estimator."""

from typing import Any, ClassVar, Self

from sklearn.utils.validation import check_is_fitted

from .._chunked._chunks import Chunks, is_chunked
from .._inputs._options import check_storage
from .._typing import Array, Draws
from .._warnings import default_errstate, warn
from ..inference._export import keeps_rows, require_room_for_rows
from ..inference._parallel import open_runner
from ..inference._summary import Summary
from ._chunked_fit import read_chunks, sketch_more
from ._fit import fit_columns
from ._predictions import PER_CELL, FittedMixture
from .data._preparation import Readings
from .data._reading import (
    MixtureInputs,
    MixtureRequest,
    describe_shortage,
    read_column_options,
    read_rows,
)
from .data._stream import EMPTY_SKETCH, Sketch, merge_sketches
from .results._attributes import fitted_attributes, gather_posterior
from .results._result import KeptRows, MixtureResult, Streamed
from .results._schema import SCHEMA
from .results._sharing import without_rows, without_sketches
from .results._summary import export, summarise, warn_of
from .results._upgrade import upgrade_mixture


class BayesianGaussianMixture1D(FittedMixture):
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
    truncation : (low, high), optional
        Values outside were never recorded. Each end is None, a number, or one for each column.
        ``weights_``, ``means_`` and ``stds_`` describe the population before the cut. Not with
        ``"gibbs"``.
    allow_outliers : "auto" or bool, default="auto"
        Whether far values and fill values, such as -999, may belong to no group. ``"auto"``
        allows it where far values lie alone, or where long tails would move the thresholds.
    group_shape : {"auto", "normal"}, default="auto"
        Where normal groups would give the wrong thresholds, ``"auto"`` reads a pile at either end
        as a limit, or lets a group be the sum of several normals. ``"normal"`` does neither.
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
    lazy : bool, default=False
        If True, Dask input gives Dask arrays from the methods that have a result for each row.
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
        components have zero weight. If a group is several normals, they are the group's own.
    thresholds_ : ndarray of shape (K - 1,)
        Ascending: where membership changes hands between neighbouring means, or NaN if it does
        not. After sampling, the median over draws.
    peaks_, valleys_ : ndarray of shape (n_peaks,) and (n_peaks - 1,)
        The maxima of the density that the data establish, and the minima between them.
    n_peaks_proba_ : ndarray of shape (n_normals,)
        After sampling: entry k - 1 is the probability of k peaks.
    cautions_ : list of str
        The messages of the fit's warnings that the model does not suit the data.
    outlier_fraction_ : float
        The share of the rows that belong to no component; 0 unless the fit allowed outliers.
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

    __metadata_request__fit: ClassVar = {"sample_weight": True, **PER_CELL}
    __metadata_request__partial_fit: ClassVar = {"sample_weight": True}

    _typed_state: ClassVar = {"_result": MixtureResult, "_stream": Streamed}
    _schema = SCHEMA
    _upgrade = staticmethod(upgrade_mixture)

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        backend: str = "em",
        equal_variance: bool = False,
        truncation: Any = None,
        allow_outliers: bool | str = "auto",
        group_shape: str = "auto",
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
        lazy: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.backend = backend
        self.equal_variance = equal_variance
        self.truncation = truncation
        self.allow_outliers = allow_outliers
        self.group_shape = group_shape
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
        self.lazy = lazy
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _shareable(self, state: dict[str, Any]) -> dict[str, Any]:
        cuts: dict[str, Any] = {"_result": without_rows, "_stream": without_sketches}
        return state | {name: cut(state[name]) for name, cut in cuts.items() if name in state}

    @default_errstate
    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        x_err: Any = None,
        censored: Any = None,
    ) -> Self:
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
        censored : array-like of shape (n_samples, n_features), optional
            0 for a measurement, -1 if the value is below X, as under a detection limit, and +1 if
            it is above. Not with ``"gibbs"``.

        Returns
        -------
        self
            The fitted estimator. If the fit fails, the estimator is left as it was.
        """
        with self._all_or_nothing():
            self._forget_fit()
            given = {"X": X, "sample_weight": sample_weight, "x_err": x_err, "censored": censored}
            if not is_chunked(X):
                self._fit_rows(given)
            elif request := read_chunks(self, chunks := Chunks(given)):
                self._fit_afresh(request)
            else:
                self._fit_rows(chunks.gather(), not self.lazy)
        return self

    def _fit_rows(self, given: dict[str, Any], may_keep_rows: bool = True) -> None:
        table = read_rows(self, **given, reset=True)
        options = read_column_options(self, table)
        columns = [table.readings(index) for index in range(self.n_features_in_)]
        self._fit_afresh(MixtureRequest(columns, options, table, len(table.X)))
        if may_keep_rows and keeps_rows(table.X, options[0].run.plan):
            table = table.with_piles_as_limits([fit.recording.piles for fit in self._result.fits])
            self._result = self._result._replace(rows=KeptRows.of(table))

    def _fit_afresh(self, request: MixtureRequest) -> None:
        if shortage := describe_shortage(self, request):
            raise ValueError(shortage)
        table = request.table
        self._stream = Streamed(self._fit_columns(request), table.units, is_from_fit=True)
        self._result = self._result._replace(
            x_err=table.remembered_errors, is_censored=table.sides is not None
        )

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
            table, n_rows, new = self._read_more(X, sample_weight, stream)
            options = read_column_options(self, table)
            earlier = stream.sketches if stream else [EMPTY_SKETCH] * self.n_features_in_
            if any(each is None for each in earlier):
                raise ValueError(
                    "partial_fit cannot continue a fit with x_err or censored, or one that fit "
                    "made and a pickle copied, as those keep no sketch of their rows. Call fit "
                    "with all the rows, or use partial_fit from the first chunk on."
                )
            sketches = [merge_sketches([*pair]) for pair in zip(earlier, new, strict=True)]
            self._stream = Streamed([*sketches], table.units)
            columns = [Readings(sketch.to_column()) for sketch in sketches]
            request = MixtureRequest(columns, options, table, n_rows)
            if shortage := describe_shortage(self, request):
                warn(f"Nothing is fitted yet. {shortage}")
                return self
            self._forget_fit(keep=("n_features_in_", "feature_names_in_", "_stream"))
            self._fit_columns(request)
        return self

    def _read_more(
        self, X: Any, sample_weight: Any, stream: Streamed | None
    ) -> tuple[MixtureInputs, int, list[Sketch]]:
        """Return the rows that are in memory, the number of all, and each column's sketch."""
        units = stream and stream.units
        if is_chunked(X) and (chunks := Chunks({"X": X, "sample_weight": sample_weight})).n_rows:
            return sketch_more(self, chunks, units, reset=not stream)
        table = read_rows(self, X, sample_weight, reset=not stream, units=units)
        columns = (table.readings(index).measured for index in range(self.n_features_in_))
        return table, len(table.X), [Sketch.of(column) for column in columns]

    def fit_predict(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        x_err: Any = None,
        censored: Any = None,
    ) -> Array:
        """Call :meth:`fit`, then :meth:`predict` on the same rows."""
        per_cell = {"x_err": x_err, "censored": censored}
        return self.fit(X, sample_weight=sample_weight, **per_cell).predict(X, **per_cell)

    def fit_transform(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        x_err: Any = None,
        censored: Any = None,
    ) -> Array:
        """Call :meth:`fit`, then :meth:`transform` on the same rows."""
        per_cell = {"x_err": x_err, "censored": censored}
        return self.fit(X, sample_weight=sample_weight, **per_cell).transform(X, **per_cell)

    def _fit_columns(self, request: MixtureRequest) -> list[Sketch | None]:
        columns, options, units = request.columns, request.options, request.table.units
        run, task = options[0].run, "sweep" if options[0].is_sampled else "restart"
        with open_runner(
            self.n_jobs, self.verbose, "column" if len(columns) > 1 else task
        ) as runner:
            fits, traces, sketches = map(
                list, zip(*fit_columns(columns, options, runner), strict=True)
            )
        self._result = MixtureResult(fits, run.backend, units, run.seed, *run.plan.shape)
        self.__dict__.update(fitted_attributes(self._result, traces))
        warn_of(self._result, self._column_names(), options[0])
        return sketches

    @property
    @default_errstate
    def posterior_(self) -> Draws:
        """Draws of shape (n_chains, n_draws, ...): weights, means, stds and thresholds.

        After an optimiser they come from the Laplace approximation, and are made on request.
        With ``"auto"`` and ``"gibbs"`` they are given ``n_components_``, and the draws of K are
        under ``n_components``. With ``allow_outliers`` there is ``outlier_fraction`` too.
        """
        check_is_fitted(self)
        check_storage(self._result.n_chains, self._result.n_draws, 3 * self.means_.size)
        return gather_posterior(self._result)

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
    def to_arviz(
        self, X: Any = None, sample_weight: Any = None, *, x_err: Any = None, censored: Any = None
    ) -> Any:
        """Export the draws and the pointwise log-likelihood. Needs the ``arviz`` extra.

        Parameters
        ----------
        X, sample_weight, x_err, censored : optional
            The training rows, as in :meth:`fit`. A fit of up to 10,000 rows remembers them, but
            its pickle does not.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The latter with ArviZ 1. The log-likelihood, of shape (chain, draw, row), is summed
            over columns and times the row's weight; without the rows it is left out.
        """
        check_is_fitted(self)
        result = self._result
        if X is not None:
            table = self._read(X, x_err, censored, sample_weight)
            require_room_for_rows(len(table.X), result.n_chains * result.n_draws)
            result = result._replace(rows=KeptRows.of(table))
        return export(result, self._column_names())
