"""What a fitted mixture answers: memberships, densities, quantiles, draws and peaks."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from sklearn.base import DensityMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base import BayesianEstimator
from .._chunked._methods import by_chunks, labels_by_chunks, summarise_chunks
from .._inputs._containers import is_series, read_values, unbox
from .._inputs._options import MAX_STORED_NUMBERS, check_count
from .._inputs._per_row import require, require_rows_to_score
from .._inputs._units import DIMENSIONLESS
from .._typing import Array
from .._warnings import default_errstate, warn
from ..inference._averaging import sum_unmasked
from ..inference._parallel import root_seed, task_generator
from .data._reading import MixtureInputs, read_rows
from .results._attributes import by_column
from .results._distribution import draw_labels, fill_sample
from .results._peaks import find_landscape, peak_count_proba
from .results._predictor import MixtureDensity
from .results._result import MixtureResult
from .results._tabulated import cdf_of, for_density, for_groups, ppf_of

PER_CELL = {"x_err": True, "censored": True}
_ROUTING = (
    "In cross-validation or a search, call sklearn.set_config(enable_metadata_routing=True) so "
    "that score receives it."
)


class FittedMixture(TransformerMixin, DensityMixin, BayesianEstimator):
    """Base class. The estimator adds the options and the fitting."""

    __metadata_request__predict: ClassVar = PER_CELL
    __metadata_request__predict_proba: ClassVar = PER_CELL
    __metadata_request__transform: ClassVar = PER_CELL
    __metadata_request__score: ClassVar = {"sample_weight": True, **PER_CELL}

    _per_cell: ClassVar = ("X", *PER_CELL)
    _result: MixtureResult

    @property
    def cautions_(self) -> list[str]:
        """The fit's warnings of a poor model. With several columns, each names its own."""
        check_is_fitted(self)
        names, fits = self._column_names(), self._result.fits
        return [
            f"In column {name!r}: {message}" if len(names) > 1 else message
            for name, fit in zip(names, fits, strict=True)
            for message in fit.cautions.values()
        ]

    @property
    @default_errstate
    def peaks_(self) -> Array:
        """The population density's clear maxima, ascending; NaN pads columns with fewer."""
        check_is_fitted(self)
        return by_column([find_landscape(fit).peaks for fit in self._result.fits], name="places")

    @property
    @default_errstate
    def valleys_(self) -> Array:
        """The lowest place between each two of ``peaks_``."""
        check_is_fitted(self)
        return by_column([find_landscape(fit).valleys for fit in self._result.fits], name="places")

    @property
    @default_errstate
    def n_peaks_proba_(self) -> Array:
        """After sampling: entry k - 1 is the probability of k peaks."""
        check_is_fitted(self)
        result = self._result
        if result.fits[0].sampled is None:
            raise AttributeError(
                f"n_peaks_proba_ needs draws, which backend={result.backend!r} does not make. Fit "
                'with backend="gibbs" or "metropolis".'
            )
        chances = [
            peak_count_proba(fit, result.density_draws(i)) for i, fit in enumerate(result.fits)
        ]
        return by_column(chances, name="proba")

    def _read(
        self, X: Any, x_err: Any = None, censored: Any = None, sample_weight: Any = None
    ) -> MixtureInputs:
        """Return the rows as the fit takes them, with any piles as limits."""
        table = self._read_as_given(X, sample_weight, x_err, censored)
        return table.with_piles_as_limits([fit.recording.piles for fit in self._result.fits])

    def _read_as_given(self, *arguments: Any) -> MixtureInputs:
        check_is_fitted(self)
        return read_rows(self, *arguments, reset=False, units=self._result.units, is_part=True)

    def _memberships(self, X: Any, x_err: Any, censored: Any) -> Array:
        """Return the memberships in shape (n_rows, n_columns, K), with NaN for masked cells."""
        table = self._read(X, x_err, censored)
        result = np.zeros((*table.X.shape, self.means_.shape[-1]))
        for index, fit in enumerate(self._result.fits):
            own = result[:, index, : len(fit.thresholds) + 1]
            for_groups(fit).fill_memberships(table.cells(index), own)
        return table.blank(result)

    def _by_cell(self, table: MixtureInputs, results: list[Array]) -> Array:
        """Stack the columns' results to (n_rows, n_columns), or to (n_rows,) for one column."""
        stacked = table.blank(
            results[0][:, None] if len(results) == 1 else np.column_stack(results)
        )
        return stacked[:, 0] if len(results) == 1 else stacked

    @by_chunks
    @default_errstate
    def predict_proba(self, X: Any, *, x_err: Any = None, censored: Any = None) -> Array:
        """Return each value's membership of each component; after sampling, averaged over draws.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The values.
        x_err : float or array-like of shape (n_samples, n_features), optional
            Their errors. Without it they are taken as exact.
        censored : array-like of shape (n_samples, n_features), optional
            As in :meth:`fit`. A limit gets the memberships of all that lies beyond it.

        Returns
        -------
        ndarray of shape (n_samples, K) or (n_samples, n_features, K)
            They sum to 1, given that the value is no outlier. NaN where X is masked.
        """
        memberships = self._memberships(X, x_err, censored)
        return memberships[:, 0] if self.n_features_in_ == 1 else memberships

    @by_chunks
    @default_errstate
    def transform(self, X: Any, *, x_err: Any = None, censored: Any = None) -> Array:
        """Return :meth:`predict_proba` as features, of shape (n_samples, n_features * K)."""
        memberships = self._memberships(X, x_err, censored)
        return memberships.reshape(len(memberships), -1)

    @labels_by_chunks
    @default_errstate
    def predict(self, X: Any, *, x_err: Any = None, censored: Any = None) -> Array:
        """Return each value's most probable component.

        Parameters
        ----------
        X, x_err, censored
            As in :meth:`predict_proba`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_features)
            Integers; or if X has masked values, floats with NaN for those.
        """
        table = self._read(X, x_err, censored)
        fits = enumerate(self._result.fits)
        return self._by_cell(table, [for_groups(fit).labels(table.cells(i)) for i, fit in fits])

    @by_chunks
    @default_errstate
    def predict_outlier_proba(self, X: Any, *, x_err: Any = None, censored: Any = None) -> Array:
        """Return each value's probability of belonging to no component.

        Parameters
        ----------
        X, x_err, censored
            As in :meth:`predict_proba`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_features)
            All 0 unless the fit allowed outliers. NaN where X is masked.
        """
        table = self._read(X, x_err, censored)
        fits = enumerate(self._result.fits)
        return self._by_cell(
            table, [for_density(fit).outlier_proba(table.cells(i)) for i, fit in fits]
        )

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

    @by_chunks
    @default_errstate
    def score_samples(self, X: Any, *, x_err: Any = None, censored: Any = None) -> Array:
        """Return each row's log-density, summed over columns; after sampling, the predictive one.

        Parameters
        ----------
        X, x_err, censored
            As in :meth:`predict_proba`.

        Returns
        -------
        ndarray of shape (n_samples,)
            A limit counts with its log-probability. It is minus infinity outside ``truncation``,
            and NaN for a row with a masked value.
        """
        return self._log_densities(self._read(X, x_err, censored))

    def _log_densities(self, table: MixtureInputs) -> Array:
        """Return each row's log-density, summed over the columns, in shape (n_rows,)."""
        total = np.zeros(len(table.X))
        for index, fit in enumerate(self._result.fits):
            total += for_density(fit).log_density(table.cells(index))
        if table.mask is not None:
            total[table.mask.any(axis=1)] = np.nan
        return total

    @default_errstate
    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        x_err: Any = None,
        censored: Any = None,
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
        censored : array-like of shape (n_samples, n_features), optional
            As in :meth:`fit`. If the fit had limits, leaving it out gives a warning.

        Returns
        -------
        float
            The weighted mean of :meth:`score_samples`.
        """
        given = {"X": X, "sample_weight": sample_weight, "x_err": x_err, "censored": censored}
        total, weight = np.sum(summarise_chunks(self, FittedMixture._scores, given), axis=0)
        if x_err is None and isinstance(self._result.x_err, str):
            warn(
                "The fit had x_err for each row, but score has none and takes these values as "
                f"exact, which favours too few or too wide components. Pass x_err=. {_ROUTING}"
            )
        if censored is None and self._result.is_censored:
            warn(
                "The fit had censored values, but score takes every value as measured, which "
                f"favours a component on the limit. Pass censored=. {_ROUTING}"
            )
        require_rows_to_score(weight)
        return float(total / weight)

    def _scores(self, X: Any, sample_weight: Any, x_err: Any, censored: Any) -> Array:
        """Return the sums of the weighted log-densities and of the weights."""
        table, remembered = self._read(X, x_err, censored, sample_weight), self._result.x_err
        if x_err is None and isinstance(remembered, np.ndarray):
            table = table._replace(errors=np.broadcast_to(remembered, table.X.shape))
        return sum_unmasked(self._log_densities(table), table.weights)

    def _deviances(self, X: Any, sample_weight: Any, x_err: Any, censored: Any) -> Array:
        """Return the deviances at the estimates and the counts of rows, in shape (2, n_columns)."""
        table, figures = self._read(X, x_err, censored, sample_weight), []
        for index, fit in enumerate(self._result.fits):
            weights = table.counts(index)
            predictor = MixtureDensity(fit.values[None], fit.recording)
            densities = np.where(weights > 0, predictor.log_density(table.cells(index)), 0.0)
            figures.append((-2 * weights @ densities, weights.sum()))
        return np.transpose(figures)

    def _criterion(self, cost: Callable[[Array], Array], **given: Any) -> float:
        """Return the deviance plus the free parameters' ``cost``, given each column's rows."""
        deviances, totals = np.sum(summarise_chunks(self, FittedMixture._deviances, given), axis=0)
        require_rows_to_score(totals.sum())
        return float(deviances.sum() + cost(totals) @ [fit.n_free for fit in self._result.fits])

    @default_errstate
    def bic(
        self, X: Any, sample_weight: Any = None, *, x_err: Any = None, censored: Any = None
    ) -> float:
        """Return the Bayesian information criterion at the estimates; lower is better."""
        given = {"sample_weight": sample_weight, "x_err": x_err, "censored": censored}
        return self._criterion(np.log, X=X, **given)

    @default_errstate
    def aic(
        self, X: Any, sample_weight: Any = None, *, x_err: Any = None, censored: Any = None
    ) -> float:
        """Return Akaike's information criterion at the estimates; lower is better."""
        given = {"sample_weight": sample_weight, "x_err": x_err, "censored": censored}
        return self._criterion(lambda totals: np.full(len(totals), 2.0), X=X, **given)

    @by_chunks
    @default_errstate
    def cdf(self, X: Any) -> Array:
        """Return the probability of a true value below each of X, within any ``truncation``.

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
        if len(fits) == 1 and np.ndim(X) < 2 and not is_series(X):
            values = read_values("X", X, self._result.units)
            result = cdf_of(fits[0], values.data.ravel()).reshape(values.data.shape)
            return result[()] if values.mask is None else np.where(values.mask, np.nan, result)
        table = self._read_as_given(X)
        return self._by_cell(table, [cdf_of(fit, table.X[:, i]) for i, fit in enumerate(fits)])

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
        result = by_column([ppf_of(fit, table[:, i]) for i, fit in enumerate(fits)], 1)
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
            Their components, or -1 for an outlier.
        """
        check_is_fitted(self)
        check_count("n_samples", n_samples, 1, MAX_STORED_NUMBERS // self.n_features_in_)
        generator = task_generator(root_seed(self.random_state))
        X = np.empty((n_samples, self.n_features_in_))
        labels = np.empty(X.shape, int)
        for fit, values, own in zip(self._result.fits, X.T, labels.T, strict=True):
            fill_sample(for_density(fit), values, own, generator)
            if fit.sizes or fit.grouping:  # Its components are not the ones reported.
                draw_labels(for_groups(fit), values, own, generator)
        return X, labels[:, 0] if self.n_features_in_ == 1 else labels
