"""The additive estimator."""

from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..._chunked._chunks import Chunks, Piece
from ..._chunked._methods import by_chunks
from ..._inputs._categories import Coding, encode, find_columns, learn_codings
from ..._inputs._containers import Values, is_series, unbox
from ..._inputs._options import check_choice, check_priors
from ..._inputs._per_row import read_table
from ..._typing import Array
from ..._warnings import default_errstate
from ...inference._chains import RunOptions
from ...inference._parallel import Runner
from .._chunked_fit import with_row_results
from .._estimator import RobustRegressor
from ..data._chunked import read_piece
from ..data._options import NUISANCE_NAMES, read_model_options
from ..data._reading import Inputs, read_inputs
from ..families._scale import LINEAR, LOG, LOGIT
from ..results._gathering import Fit
from ..results._predictor import Predictor
from ..results._result import Result
from ..table._terms import TermRequest
from ._description import describe_columns, describe_terms
from ._fit import fit_additive
from ._format_3 import Model3, upgrade_terms
from ._model import AdditiveModel
from ._relation import AdditiveRelation
from ._schema import SCHEMA

MAX_COLUMNS = 250


class OutlierRobustAdditiveRegressor(RobustRegressor):
    """Find the wrong rows of a table, against a relation that is learned from it.

    The relation is a sum of terms: a smooth curve for each number, partly pooled levels for each
    category, the cycles of each date, and terms for pairs of columns. The evidence sets each term's
    scale, and whether the terms add up to y, its logarithm or its logit. Good rows may have long
    tails, errors are rare, and a value that very many rows share is ordinary. A y of two values is
    a label, which is wrong if it has been flipped. Each row is judged by the fit without it.

    X may hold text, categories, booleans, dates and missing values. A row whose y is missing is
    left out. ``x_err`` is refused.

    Parameters
    ----------
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        The names, positions or mask of the columns that are categories. By default they are those
        of a categorical dtype. Text is too, unless it plainly holds numbers or dates.
    linear_features : array-like, optional
        The names, positions or mask of numeric columns that are held to a straight line.
    interactions : "auto", None or list of pairs, default="auto"
        The pairs of columns that have a term together. A category and a number give a slope for
        each level, two categories give nested groups, and two numbers give a product and a smooth
        surface. ``"auto"`` tries the likeliest, and keeps those that the evidence supports.
    target_scale : {"auto", "linear", "log", "logit"} or (low, high), default="auto"
        Whether the terms add up to the mean of y, to its logarithm, or to its logit between two
        bounds. ``"logit"`` takes those to be 0 and 1, or 0 and 100. On every scale, y, its errors
        and all predictions are in y's own units.
    backend : {"auto", "em", "hmc", "gibbs", "emcee"}, default="auto"
        ``"auto"`` is ``"em"``: normal approximations for the coefficients and the noise. The
        others sample them, given the learned scales: ``"hmc"`` and ``"gibbs"`` in turns, with
        Hamiltonian steps for the coefficients, and ``"emcee"`` together.
    scatter_model, noise_shape, outlier_model, serial_correlation
        As for :class:`OutlierRobustRegressor`. ``"flexible"`` noise is a skewed Student-t.
    guard_leverage : bool, default=True
        Whether rows that are far out in X start with less weight.
    fit_scatter : bool or "auto", default="auto"
        Whether to fit a scatter. ``"auto"`` does, unless every row has a ``y_err`` and those
        errors explain the residuals.
    priors : dict, optional
        As there, for ``scatter`` and the three parameters of the outliers.
    max_iter : int, default=200
        The most passes over the rows, once the terms have been chosen.
    n_init, tol
        Checked, but not used. There is one start, and passes end when one moves the fit by under
        a tenth of its posterior sd.
    n_chains, n_draws, n_warmup, thin
        As for :class:`OutlierRobustRegressor`.
    membership, lazy, n_jobs, random_state, verbose
        As for :class:`OutlierRobustRegressor`.

    Attributes
    ----------
    target_scale_ : str
        ``"linear"``, ``"log"`` or ``"logit"``. The next three are on that scale.
    term_std_ : dict of float
        Each term's learned scale: the sd of its levels, of its slopes, or of its bends, which is
        0 for a straight line.
    coef_ : ndarray of shape (n_linear_features,)
        The slopes of ``linear_features``, in that order. Their draws are in ``posterior_``.
    intercept_ : float
        What the terms of :meth:`predict_terms` are added to.
    terms_ : list of str
        The terms' names: a column's, two joined by a colon, or a cycle such as
        ``"date (weekday)"``. Constant columns and identifiers have none. The other attributes are
        those of :class:`OutlierRobustRegressor`.

    Examples
    --------
    >>> import numpy as np
    >>> from skmix import OutlierRobustAdditiveRegressor
    >>> X = np.linspace(0, 10, 200)[:, None]
    >>> y = np.random.default_rng(0).normal(np.sin(X[:, 0]), 0.1)
    >>> y[150] -= 1
    >>> OutlierRobustAdditiveRegressor(random_state=0).fit(X, y).outliers_.nonzero()[0]
    array([150])
    """

    _backends = ("auto", "em", "hmc", "gibbs", "emcee")
    _relation_names = ("coef", "intercept")
    _typed_state: ClassVar = {
        "_result": Result,
        "_codings": list[Coding],
        "_model": AdditiveModel | Model3,
    }
    _schema: ClassVar = SCHEMA
    _stored_relation = "marginal"
    _skips_missing: ClassVar = True

    def __init__(
        self,
        *,
        categorical_features: Any = "from_dtype",
        linear_features: Any = None,
        interactions: Any = "auto",
        target_scale: str | tuple[float, float] = "auto",
        backend: str = "auto",
        scatter_model: str = "auto",
        noise_shape: str = "auto",
        outlier_model: str = "auto",
        guard_leverage: bool = True,
        fit_scatter: bool | str = "auto",
        serial_correlation: str = "auto",
        priors: dict[str, Any] | None = None,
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
        self.categorical_features = categorical_features
        self.linear_features = linear_features
        self.interactions = interactions
        self.target_scale = target_scale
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _upgrade(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        return upgrade_terms(super()._upgrade(state, version))

    @property
    def _relation(self) -> AdditiveRelation:
        return self._model.relation

    def _read_table(self, X: Any, reset: bool, units: Any = None) -> Values:
        X = unbox("X", X)
        X = X.to_frame() if is_series(X) else X
        if reset:
            self._codings = learn_codings(X, self.categorical_features)
        return read_table(self, X, reset=reset, units=units, encode=partial(encode, self._codings))

    def _read(self, X: Any, y: Any = None, **per_row: Any) -> tuple[Inputs, Predictor]:
        _refuse_x_errors(per_row)
        inputs, predictor = super()._read(X, y, **per_row)
        is_judged = y is not None and "y_err" in per_row
        return inputs._replace(rows=self._model.prepare(inputs.rows, is_judged)), predictor

    def _fit_chunks(self, given: dict[str, Any], run: RunOptions, runner: Runner) -> Fit:
        chunks = Chunks(given)
        if not chunks.can_be_gathered:
            raise chunks.refusal(
                type(self).__name__, "Fit a sample, and judge all with predict_proba"
            )
        fit = self._fit_rows(chunks.gather(), run, runner)
        read = partial(_read_piece, self._codings, self._model)
        return with_row_results(fit, chunks, self.lazy, read)

    def _fit_rows(self, given: dict[str, Any], run: RunOptions, runner: Runner) -> Fit:
        _refuse_x_errors(given)
        if isinstance(self.priors, str):
            raise ValueError('priors="flat" would leave the terms no scales. Use None, or a dict.')
        check_priors(self.priors, (), NUISANCE_NAMES)
        return super()._fit_rows(
            given, run._replace(backend="em") if run.backend == "auto" else run, runner
        )

    def _fit_inputs(self, inputs: Inputs, run: RunOptions, runner: Runner) -> Fit:
        options = read_model_options(self, inputs, {})
        request = self._read_request(inputs, may_group=run.backend == "em")
        fit, model = fit_additive(inputs, request, options, run, runner)
        model = model._replace(notes=describe_columns(model, request, inputs.rows.weighted()))
        self._model, self._codings = model.without_unused_labels(self._codings)
        names = self._relation.basis.names(self._column_names())
        self.terms_ = [":".join(names[each] for each in term) for term in self._relation.terms()]
        self.term_std_ = dict(zip(self.terms_, self._relation.term_scales(), strict=True))
        self.target_scale_ = self._relation.scale.name
        return fit._replace(
            result=fit.result._replace(parameter_names=[names[each] for each in request.linear])
        )

    def _read_request(self, inputs: Inputs, may_group: bool) -> TermRequest:
        n_columns, y = self.n_features_in_, inputs.rows.weighted().y
        if n_columns > MAX_COLUMNS:
            raise ValueError(
                f"X has {n_columns:,} columns, over the limit of {MAX_COLUMNS}, which guards "
                "memory and time. Pass categories as they are and not one-hot, select columns, or "
                "use OutlierRobustRegressor."
            )
        names = list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None
        find = partial(find_columns, names=names, count=n_columns)
        codings = self._codings or [Coding()] * n_columns
        linear = list(dict.fromkeys(find("linear_features", self.linear_features)))
        if wrong := [self._column_names()[each] for each in linear if codings[each].n_codes]:
            raise ValueError(
                f"linear_features has {wrong[0]!r}, which is a category and has no slope. "
                "Remove it, or make it a number."
            )
        scale = _read_scale(self.target_scale, y)
        pairs = _read_pairs(self.interactions, find)
        may_guard, may_scatter = bool(self.guard_leverage), self.fit_scatter == "auto"
        return TermRequest(
            self._column_names(), codings, linear, pairs, *scale, may_group, may_guard, may_scatter
        )

    def _relation_labels(self) -> list[str]:
        return self._result.parameter_names or []

    def _describe_relation(self) -> list[str]:
        piles = self._result.predictor.piles
        return [*describe_terms(self._relation, self.terms_, piles), *self._model.notes]

    def _read_terms(self, X: Any) -> Inputs:
        check_is_fitted(self)
        return read_inputs(self._read_table(X, reset=False, units=self._result.x_units))

    @by_chunks
    @default_errstate
    def predict_terms(self, X: Any) -> Array:
        """Return what each term adds to ``intercept_``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Where to predict.

        Returns
        -------
        ndarray of shape (n_samples, n_terms)
            In the order of ``terms_``. On the log or logit scale, their sum with the intercept is
            that function of the relation's posterior median.
        """
        inputs = self._read_terms(X)
        return inputs.unmask(self._relation.term_means(self._relation.basis.read(inputs.rows.X)))


def _read_piece(codings: list[Coding], model: AdditiveModel | Model3, piece: Piece) -> Inputs:
    inputs = read_piece(piece, partial(encode, codings))
    return inputs._replace(rows=model.prepare(inputs.rows, True))


def _read_scale(given: Any, y: Array) -> tuple[str | None, tuple[float, float] | None]:
    """Return the name of the scale, or None to choose it, and any bounds that were given."""
    if np.shape(given) == (2,) and all(isinstance(each, Real) for each in given):
        low, high = map(float, given)
        if not (np.isfinite(high - low) and np.mean((y >= low) & (y <= high)) > 0.5):
            raise ValueError(
                f"target_scale={given!r} must be two finite bounds, the lower first, with most of "
                f"y between them. Its median is {np.median(y):.6g}."
            )
        return LOGIT, (low, high)
    check_choice("target_scale", given, ("auto", LINEAR, LOG, LOGIT))
    if given == LOG and not np.sum(y > 0) > np.sum(y < 0):
        raise ValueError(
            'target_scale="log" needs a y that is mostly positive. Use "linear" or "auto".'
        )
    return None if given == "auto" else given, None


def _read_pairs(given: Any, find: Any) -> list[tuple[int, ...]] | None:
    if isinstance(given, str) and given == "auto":
        return None
    pairs = []
    for item in [] if given is None else given if np.iterable(given) else [given]:
        pair = () if np.isscalar(item) else tuple(sorted(set(find("interactions", item))))
        if len(pair) != 2:
            raise ValueError(
                f'interactions={given!r} is not valid. Use "auto", None, or a list of pairs of '
                'different columns, such as [("group", "time")].'
            )
        pairs.append(pair)
    return list(dict.fromkeys(pairs))


def _refuse_x_errors(given: dict[str, Any]) -> None:
    if given.get("x_err") is not None or given.get("xy_corr") is not None:
        raise ValueError(
            "x_err and xy_corr need a relation of known form. Leave them out, or use "
            "OutlierRobustRegressor or OutlierRobustCurveRegressor."
        )
