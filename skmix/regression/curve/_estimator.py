"""The curve estimator."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._inputs._containers import Values, read_values
from ..._inputs._per_row import require_finite
from ..._inputs._priors import Measure
from .._estimator import RobustRegressor
from .._fit import Form
from .._inversion import InverseMixin
from .._schema import SCHEMA
from ..checks._list import CHECKS
from ..data._reading import Inputs
from ._arguments import bounded_curve, check_model, parameter_names, read_bounds
from ._checks import bend_within_errors, extrapolated_flag, lost_curve, unfixed_parameters
from ._population import Population
from ._relation import Curve
from ._search import search_curve


class OutlierRobustCurveRegressor(InverseMixin, RobustRegressor):
    """Bayesian curve fitting that gives each row's probability of being an outlier.

    The mixture of :class:`OutlierRobustRegressor` round any function, given in the style
    of :func:`scipy.optimize.curve_fit`.

    Parameters
    ----------
    model : callable
        ``model(X, *params)`` returns one value a row, for X of shape (n_samples, n_features).
        It must be importable for the estimator to be pickled.
    p0 : array-like of shape (n_params,)
        A rough guess, at which the model is finite.
    bounds : pair of array-like or scipy.optimize.Bounds, default=(-inf, inf)
        Lower and upper bounds, each one number or one a parameter. They cut the priors, and the
        model is never called outside them. Equal bounds fix a parameter.
    backend : {"auto", "metropolis", "emcee", "em"}, default="auto"
        ``"auto"`` takes ``"em"`` from 2,000 rows if its normal approximation holds. Otherwise it
        tries ``"metropolis"``, and takes ``"emcee"`` if that mixes badly.
    scatter_model, noise_shape, outlier_model, guard_leverage, fit_scatter, serial_correlation
        As for :class:`OutlierRobustRegressor`.
    priors : None, "flat" or dict, default=None
        As there, with ``params`` in place of ``coef`` and ``intercept``.
    n_init : int, default=10
        Robust fits from ``p0`` and from random changes to it, and as many again in each of up
        to three wider rounds while the fit is poor.
    max_iter, tol, n_chains, n_draws, n_warmup, thin
        As for :class:`OutlierRobustRegressor`.
    membership, lazy, n_jobs, random_state, verbose
        As for :class:`OutlierRobustRegressor`.

    Attributes
    ----------
    params_ : ndarray of shape (n_params,)
        Posterior means, or with ``"em"`` the mode. If the means do not draw the mean curve, as on
        a bent ridge, they give way to parameters that do. The other attributes are those of
        :class:`OutlierRobustRegressor`, without ``coef_`` and ``intercept_``.

    Examples
    --------
    >>> import numpy as np
    >>> from skmix import OutlierRobustCurveRegressor
    >>> def decay(X, height, time):
    ...     return height * np.exp(-X[:, 0] / time)
    >>> X = np.linspace(0, 10, 50)[:, None]
    >>> y = decay(X, 5, 2) + np.random.default_rng(0).normal(0, 0.02, 50)
    >>> y[::10] += 3
    >>> OutlierRobustCurveRegressor(decay, [1, 1], random_state=0).fit(X, y).params_.round(1)
    array([5., 2.])
    """

    _backends = ("auto", "metropolis", "emcee", "em")
    _relation_names = ("params",)
    _schema = SCHEMA | {
        Curve: """curve: model y_center y_scale y_unit bounds is_searching scaling populations fixed
            origin wrapping least_scales bent_column""",
        Population: "population: weights means covariances",
    }
    _stored_relation = "curve"

    def __init__(
        self,
        model: Callable[..., Any],
        p0: Any,
        *,
        bounds: Any = (-np.inf, np.inf),
        backend: str = "auto",
        scatter_model: str = "auto",
        noise_shape: str = "auto",
        outlier_model: str = "auto",
        guard_leverage: bool = True,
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
        self.model = model
        self.p0 = p0
        self.bounds = bounds
        self.backend = backend
        self.scatter_model = scatter_model
        self.noise_shape = noise_shape
        self.outlier_model = outlier_model
        self.guard_leverage = guard_leverage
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

    def _read_guesses(self) -> list[Values]:
        """Read p0 value by value, since each may have a unit of its own."""
        is_list = isinstance(self.p0, list | tuple)
        items = self.p0 if is_list else np.atleast_1d(np.asanyarray(self.p0))
        guesses = [read_values("p0", item) for item in items]
        if not guesses or any(guess.data.ndim for guess in guesses):
            raise ValueError(f"p0={self.p0!r} is not a flat list. Pass one guess a parameter.")
        return guesses

    def _form(self, inputs: Inputs) -> Form:
        if not callable(self.model):
            raise ValueError(f"model={self.model!r} is not callable. Pass model(X, *params).")
        guesses = self._read_guesses()
        p0, units = np.array([each.data for each in guesses]), [each.units[0] for each in guesses]
        require_finite("p0", Values(p0, None, units))
        names = parameter_names(self.model, len(p0))
        low, high = bounds = read_bounds(self.bounds, p0, units, names)
        curve, p0 = bounded_curve(self.model, inputs.y_unit[0], bounds), p0[low < high]
        check_model(curve, inputs.rows.X[inputs.rows.weight > 0], p0)
        return Form(
            partial(search_curve, curve, p0),
            len(p0),
            {"params": Measure(units)},
            ("metropolis", "emcee"),
            "Add one, or transform y. Another p0 may find a better curve.",
            keep_x=True,
            checks=(
                lost_curve,
                partial(unfixed_parameters, np.array(names)[low < high]),
                extrapolated_flag,
                bend_within_errors,
                *CHECKS,
            ),
            parameter_names=names,
            may_approximate=curve.bounds is None,
        )
