"""The mixture estimator's fitting methods."""

from typing import Any, ClassVar, Self

import numpy as np

from .._base import BayesianEstimator, warn_unconverged_chains, warn_unconverged_optimiser
from .._options import MAX_STORED_NUMBERS
from .._validation import require_whole_weights, warn_if_normalised
from .._warnings import default_errstate, warn
from ..inference._export import keeps_rows
from ..inference._parallel import Runner, open_runner
from ._column import Column, count_distinct
from ._fit import SAMPLERS, Settings, fit_column
from ._inputs import Table, read_rows, read_settings
from ._results import fitted_attributes
from ._specification import read_specification
from ._stream import EMPTY_SKETCH, Sketch, add_to_sketch


class MixtureFitting(BayesianEstimator):
    """Base class: ``fit`` and ``partial_fit``."""

    __metadata_request__fit: ClassVar = {"sample_weight": True, "x_err": True}
    __metadata_request__partial_fit: ClassVar = {"sample_weight": True}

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
            settings = self._settings(table)
            columns = [table.column(index) for index in range(self.n_features_in_)]
            if shortage := self._shortage(columns, settings, len(table.X)):
                raise ValueError(shortage)
            self._fit_columns(columns, settings, table.units)
            sketches = [fit.pop("sketch", None) for fit in self._state["fits"]]
            self._stream = {"sketches": sketches, "units": table.units}
            self._state["x_err"] = table.remembered_errors
            if keeps_rows(table.X, settings.plan):
                weights = np.ones(len(table.X)) if table.weights is None else table.weights.copy()
                errors = None if table.errors is None else table.errors.copy()
                self._state["rows"] = [table.blank(table.X.copy()), weights, errors]
            self._warn(settings)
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
            stream = vars(self).get("_stream", {})
            table = read_rows(
                self, X, sample_weight, None, reset=not stream, units=stream.get("units")
            )
            settings = self._settings(table)
            earlier = stream.get("sketches", [EMPTY_SKETCH] * self.n_features_in_)
            if earlier[0] is None:
                raise ValueError(
                    "partial_fit cannot continue a fit with x_err, as rows with different errors "
                    "cannot be merged. Call fit with all the rows."
                )
            sketches = [
                add_to_sketch(Sketch(*old), table.column(i)) for i, old in enumerate(earlier)
            ]
            self._stream = {"sketches": [list(each) for each in sketches], "units": table.units}
            columns = [sketch.to_column() for sketch in sketches]
            if shortage := self._shortage(columns, settings, len(table.X)):
                warn(f"Nothing is fitted yet. {shortage}")
                return self
            self._forget_fit(keep=("n_features_in_", "feature_names_in_", "_stream"))
            self._fit_columns(columns, settings, table.units)
            for fit in self._state["fits"]:
                del fit["sketch"]
            self._warn(settings)
        return self

    def _settings(self, table: Table) -> Settings:
        settings = read_settings(self, len(table.units), table.units[0])
        if settings.backend == "gibbs" and table.weights is not None:
            require_whole_weights(table.weights, '"metropolis", "em" or "lbfgs"')
        if table.weights is not None and settings.specification.preset != "flat":
            warn_if_normalised(table.weights)
        return settings

    def _shortage(self, columns: list[Column], settings: Settings, n_rows: int) -> str | None:
        needed = settings.specification.fixed.shape[1]
        for name, column in zip(self._column_names(), columns, strict=True):
            if (found := count_distinct(column.values)) < needed:
                return (
                    f"X column {name!r} has {found} distinct value(s) in {n_rows} sample(s), fewer "
                    f"than n_components={self.n_components!r} needs. Lower n_components, or "
                    "pass more data."
                )
        return None

    def _fit_columns(self, columns: list[Column], settings: Settings, units: Any) -> None:
        n_terms = max(len(column.values) for column in columns) * settings.most_components
        on_every_row = settings.backend == "gibbs" or columns[0].error_variances is not None
        if on_every_row and n_terms > MAX_STORED_NUMBERS:
            raise ValueError(
                f"Distinct values times components is {n_terms:,}, over the memory limit of "
                f'{MAX_STORED_NUMBERS:,} for backend="gibbs" or x_err. Use fewer components, or '
                'backend="metropolis" or "em" without x_err.'
            )
        unit = (
            "column" if len(columns) > 1 else "sweep" if settings.backend in SAMPLERS else "restart"
        )
        with open_runner(self.n_jobs, self.verbose, unit) as runner:
            if len(columns) == 1:
                fits = [fit_column(columns[0], 0, settings, runner)]
            else:
                runner.expect(len(columns))
                # Fixed values and priors with a unit are other numbers in each column's.
                by_unit, size = {units[0]: settings}, settings.specification.fixed.shape[1]
                for other in set(units) - by_unit.keys():
                    specification = read_specification(self, size, other)
                    by_unit[other] = settings._replace(specification=specification)
                tasks = [
                    (column, index, by_unit[units[index]], Runner())
                    for index, column in enumerate(columns)
                ]
                n_values = len(columns[0].values)
                seconds = 2e-3 + 3e-8 * n_values
                if settings.backend in SAMPLERS:
                    seconds += (
                        1e-8 * settings.plan.n_chains * settings.plan.n_draws * (n_values + 500)
                    )
                fits = runner.map(fit_column, tasks, seconds, compiled=settings.backend in SAMPLERS)
        self.__dict__.update(fitted_attributes(fits, settings.plan))
        self._state = {
            "fits": fits,
            "backend": settings.backend,
            "units": units,
            "seed": settings.seed,
            "draw_shape": list(settings.plan[:2]),
            "rows": None,
            "x_err": None,
        }

    def _warn(self, settings: Settings) -> None:
        """Warn once of each thing, naming the columns that it concerns."""
        names, fits = self._column_names(), self._state["fits"]

        def prefix(concerned: list[str]) -> str:
            more = f" and {len(concerned) - 5} more" if len(concerned) > 5 else ""
            return (
                f"In column {', '.join(map(repr, concerned[:5]))}{more}: " if len(fits) > 1 else ""
            )

        failures = {
            name: fit["failure"] for name, fit in zip(names, fits, strict=True) if fit["failure"]
        }
        if failures and settings.backend in SAMPLERS:
            also = ", or lower n_components if the data do not fill them all"
            if settings.step_size is not None:
                also = ", or set step_size=None"
            elif settings.order_by is None:
                also = ", or set order_by, since labels that switch look unconverged"
            warn_unconverged_chains(next(iter(failures.values())), prefix(list(failures)), also)
        elif failures:
            warn_unconverged_optimiser(settings.max_iter, prefix(list(failures)))
        by_kind: dict[str, dict[str, str]] = {}
        for name, fit in zip(names, fits, strict=True):
            for caution in fit["cautions"]:
                by_kind.setdefault(caution[:16], {})[name] = caution  # Later words hold figures.
        for cautions in by_kind.values():
            warn(prefix(list(cautions)) + next(iter(cautions.values())))
