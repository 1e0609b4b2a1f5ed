"""The linear estimator."""

from functools import partial
from typing import Any

from ..._inputs._options import check_choice
from ..._inputs._priors import Measure
from ..._inputs._units import product_label
from .._estimator import RobustRegressor
from .._fit import Form
from .._inversion import InverseMixin
from .._schema import SCHEMA
from ..data._reading import Inputs
from ._relation import Line
from ._trimmed import search_line
from ._unseen import with_unseen_rows

MAX_COLUMNS = 2_000
MAX_COLUMNS_WITH_ERRORS = 30
# With ``x_err``, time grows as rows times columns**6. So the rows of a wide table are limited too.
_WIDE_WITH_ERRORS = 20
_MOST_WIDE_ROWS = 200


class OutlierRobustRegressor(InverseMixin, RobustRegressor):
    """Bayesian linear regression that gives each row's probability of being an outlier.

    With ``f = X @ coef + intercept`` and ``v = y_err**2 + scatter**2``, a row has the density::

        (1 - outlier_fraction) * N(y; f, v) + outlier_fraction * N(y; c, v + outlier_std**2)

    where ``c`` is ``f + outlier_mean`` or ``outlier_mean``, by ``outlier_model``. That is the
    simplest case. If the data call for it, the scatter varies from row to row and the inliers'
    noise is skewed or heavy-tailed, so that only rows that stand apart are flagged. The default
    model also allows for gross errors, such as fill values.

    Parameters
    ----------
    backend : {"auto", "gibbs", "hmc", "emcee", "em"}, default="auto"
        ``"gibbs"`` is the fastest exact sampler for small tables with constant, normal noise.
        ``"hmc"`` takes any noise, errors in X and limits, and ``"emcee"`` any prior too. ``"em"``
        finds the mode and draws from the Laplace approximation. ``"auto"`` takes ``"em"`` from
        2,000 rows if that approximation holds, and otherwise the quickest sampler for the job.
    scatter_model : {"auto", "constant", "varying"}, default="auto"
        Whether the scatter changes with the fitted value or with columns of X. Here and in the
        next two, ``"auto"`` chooses by the evidence.
    noise_shape : {"auto", "normal", "flexible", "counts"}, default="auto"
        ``"flexible"`` fits the skew and the tails of the inliers' noise. ``"counts"`` is Poisson
        or negative binomial noise, for whole numbers.
    outlier_model : {"auto", "residual", "background"}, default="auto"
        ``"residual"``: outliers are bad measurements of the same relation. ``"background"``:
        they are another population, unrelated to X, as in Hogg, Bovy & Lang (2010).
    guard_leverage : bool, default=True
        Give rows far out in X an outlier rate of their own, so that a few cannot pull the fit.
    fit_intercept : bool, default=True
        If False, the line passes through the origin.
    fit_scatter : bool or "auto", default="auto"
        Whether to fit scatter beyond ``y_err``. ``"auto"`` does, unless every row has a
        positive ``y_err`` and those explain the residuals.
    serial_correlation : {"auto", "correct", "warn", "ignore"}, default="auto"
        What to do if the noise of neighbouring rows is alike, as in a time series. ``"auto"``
        widens the relation's draws where that is clear, and ``"correct"`` always does.
    priors : None, "flat" or dict, default=None
        None scales weak priors from the data. ``"flat"`` gives maximum likelihood, with
        ``"em"``. A dict maps any of ``coef``, ``intercept``, ``scatter``, ``outlier_fraction``,
        ``outlier_mean`` and ``outlier_std`` to a frozen ``scipy.stats`` distribution in the
        data's units, array-valued for one a coefficient.
    n_init : int, default=10
        The most starts to optimise. Starts that agree, or fit far worse, are skipped.
    max_iter : int, default=200
        The most iterations of the optimiser from one start.
    tol : float, default=1e-8
        The optimiser stops when a step promises less gain than this in the log-posterior.
    n_chains : int, default=4
        Independent chains; for ``"emcee"``, independent ensembles.
    n_draws : int, default=1000
        Draws kept from each chain.
    n_warmup : int, default=150
        Sweeps, or ensemble steps, discarded from the start of each chain.
    thin : int or "auto", default="auto"
        Sweeps, or ensemble steps, between kept draws. ``"auto"`` lengthens the run until it
        converges, within a limit.
    membership : bool, default=True
        If False, :meth:`predict_proba` is hidden, for tools that allow a regressor none.
    lazy : bool, default=False
        If True, Dask input gives Dask arrays: from the methods that have a result for each row,
        and in the attributes that have one, which a pickle then leaves out. For the
        columns of one Dask frame, ``outliers_`` is a Dask series, which can filter it.
    n_jobs : int, optional
        joblib workers for restarts and chains. The result does not depend on it.
    random_state : int, numpy.random.Generator or RandomState, optional
        Seeds the draws. The choice of model and the search for modes do not depend on it.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The slopes. Estimates are posterior means, or with ``"em"`` the mode.
    intercept_ : float
        The relation at X = 0.
    scatter_ : float
        The inliers' standard deviation beyond ``y_err``; 0 if not fitted. If it varies, this is
        a typical row's, and :meth:`predict_scatter` gives each row's.
    scatter_model_, noise_shape_, outlier_model_ : str
        What was chosen.
    cautions_ : list of str
        The message of each ``FitWarning`` that the fit raised.
    outlier_fraction_ : float
        The outlier rate of rows that are not far out in X, gross errors included.
    outlier_mean_, outlier_std_ : float
        The outliers' center and extra spread.
    outlier_proba_ : ndarray of shape (n_samples,)
        Each training row's probability of being an outlier; NaN if it was masked.
    outlier_score_ : ndarray of shape (n_samples,)
        Ranks them, as :meth:`predict_outlier_score` does new rows: higher is worse.
    outliers_ : ndarray of bool of shape (n_samples,)
        Where the probability is over 0.5.
    serial_correlation_ : float
        That of neighbouring inliers' residuals, in the order of the rows.
    log_likelihood_ : float
        The total log-density of y given X at the estimates.
    posterior_ : dict of ndarray of shape (n_chains, n_draws, ...)
        Draws, under the names above without the underscore. Far rows add
        ``leverage_outlier_fraction``, and errors in X add ``x_mean`` and ``x_covariance``.
        Richer noise adds ``scatter_coef``, ``noise_skew``, ``noise_tail``, or ``outlier_split`` and
        ``outlier_middle``.
    rhat_, ess_ : dict
        Rank-normalised split R-hat and bulk effective sample size, under the same names.
    acceptance_rate_ : float
        Samplers only: of the jumps for ``"gibbs"``, and of all moves for the others.
    n_divergences_ : int
        ``"hmc"`` only: kept trajectories that blew up. Many may bias the tails of the draws.
    backend_ : str
        The backend that ran.
    converged_ : bool
        False if the fit raised a ``ConvergenceWarning``.
    n_iter_ : int
        Sweeps of each chain, or iterations of the winning start.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had any.

    Examples
    --------
    >>> from skmix import OutlierRobustRegressor
    >>> from skmix.datasets import load_hogg2010
    >>> table = load_hogg2010()
    >>> model = OutlierRobustRegressor(random_state=0)
    >>> model.fit(table.data, table.target, y_err=table.y_err).outliers_.nonzero()[0]
    array([1, 2, 3])
    """

    _backends = ("auto", "gibbs", "hmc", "emcee", "em")
    _relation_names = ("coef", "intercept")
    _schema = SCHEMA | {Line: "line:"}
    _stored_relation = "line"

    def __init__(
        self,
        *,
        backend: str = "auto",
        scatter_model: str = "auto",
        noise_shape: str = "auto",
        outlier_model: str = "auto",
        guard_leverage: bool = True,
        fit_intercept: bool = True,
        fit_scatter: bool | str = "auto",
        serial_correlation: str = "auto",
        priors: dict[str, Any] | str | None = None,
        n_init: int = 10,
        max_iter: int = 200,
        tol: float = 1e-8,
        n_chains: int = 4,
        n_draws: int = 1000,
        n_warmup: int = 150,
        thin: int | str = "auto",
        membership: bool = True,
        lazy: bool = False,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.backend = backend
        self.scatter_model = scatter_model
        self.noise_shape = noise_shape
        self.outlier_model = outlier_model
        self.guard_leverage = guard_leverage
        self.fit_intercept = fit_intercept
        self.fit_scatter = fit_scatter
        self.serial_correlation = serial_correlation
        self.priors = priors
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.n_chains = n_chains
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.thin = thin
        self.membership = membership
        self.lazy = lazy
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _check_columns(self, n_columns: int, has_errors: bool) -> None:
        limit = MAX_COLUMNS_WITH_ERRORS if has_errors else MAX_COLUMNS
        if n_columns > limit:
            raise ValueError(
                f"X has {n_columns:,} columns, over the limit of {limit:,}"
                f"{' with x_err' if has_errors else ''}, which guards memory and time. "
                "Select or combine columns first."
            )

    def _form(self, inputs: Inputs) -> Form:
        rows = inputs.rows
        check_choice("fit_intercept", self.fit_intercept, (True, False))
        if not self.fit_intercept and isinstance(self.priors, dict) and "intercept" in self.priors:
            raise ValueError(
                "priors has 'intercept', but none is fitted. Set fit_intercept=True, or remove it."
            )
        n_rows, n_columns = rows.X.shape
        self._check_columns(n_columns, rows.x_err is not None)
        if rows.x_err is not None and n_columns > _WIDE_WITH_ERRORS and n_rows > _MOST_WIDE_ROWS:
            raise ValueError(
                f"X has {n_columns} columns and {n_rows:,} rows. With x_err, over "
                f"{_WIDE_WITH_ERRORS} columns have a limit of {_MOST_WIDE_ROWS} rows, because each "
                "pair of columns adds a parameter and the fit would take days. Select or combine "
                "columns first."
            )
        centered, (y_unit,) = bool(self.fit_intercept), inputs.y_unit
        measures = {"intercept": Measure([y_unit])}
        if self.priors:
            slopes = [product_label((y_unit, 1), (x_unit, -1)) for x_unit in inputs.x_units]
            is_certain = None not in (y_unit, *inputs.x_units)
            measures["coef"] = Measure(slopes, is_difference=True, is_certain=is_certain)
        return Form(
            partial(search_line, centered),
            n_columns + 1,
            measures,
            ("gibbs", "hmc", "emcee"),
            "OutlierRobustAdditiveRegressor learns bends, pairs and a log scale.",
            centered,
            is_convenience=True,
            complete_survey=partial(with_unseen_rows, centered),
        )
