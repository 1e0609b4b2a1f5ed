"""The auditor."""

from functools import partial
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, OutlierMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from .._base import BayesianEstimator
from .._chunked._chunks import Chunks, is_chunked
from .._inputs._categories import find_columns
from .._inputs._containers import list_columns, table_like
from .._inputs._dask_order import is_frame
from .._inputs._options import check_between, check_choice, check_workers
from .._numerics._threads import blas_threads_for
from .._typing import Array
from .._warnings import default_errstate
from ..inference._parallel import open_runner
from ..inference._summary import Summary
from . import _tables
from ._audit import Audit, Findings, find
from ._batch import TESTED_ROWS, Change, find_changes
from ._fit import SAMPLE_ROWS, fit_audit
from ._pieces import as_table, check_columns, map_pieces, sample_of
from ._reading import learn_readings, read_cells
from ._schema import SCHEMA


class TableAuditor(OneToOneFeatureMixin, TransformerMixin, OutlierMixin, BayesianEstimator):
    """Find the wrong cells of a table. No target is needed.

    Each column is fitted from the others, as by :class:`OutlierRobustAdditiveRegressor`. Where
    several cells of a row look wrong, the blame goes to the one whose replacement best restores the
    row. Numbers, counts, booleans and categories are judged. Dates, identifiers and free text are
    not, though dates help to explain the others.

    Parameters
    ----------
    columns : array-like, optional
        The names, positions or mask of the columns to judge; by default all. All may explain.
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        As for :class:`OutlierRobustAdditiveRegressor`.
    repair : {"missing", "expected"}, default="missing"
        What :meth:`transform` puts in a flagged cell.
    contamination : "auto" or float, default="auto"
        ``"auto"`` flags what is more likely wrong than right. A number up to 0.5 moves that
        threshold, so that this share of the training rows is flagged.
    n_jobs : int, optional
        The number of processes that fit columns.
    random_state : int or RandomState, optional
        Picks the 10,000 rows that a longer table is fitted on. None always picks the same.
    verbose : int, default=0
        Whether to show a progress bar.

    Attributes
    ----------
    cell_proba_ : ndarray of shape (n_samples, n_features)
        The probability that each cell is wrong; NaN where it is missing or not judged.
    cell_score_ : ndarray of shape (n_samples, n_features)
        Its log odds. Above a probability of 0.99, the size of the miss carries them on.
    outlier_proba_ : ndarray of shape (n_samples,)
        That of each row's worst cell, before any sharing of the blame with other cells.
    outliers_ : ndarray of shape (n_samples,)
        Whether each row is flagged.
    offset_ : float
        What :meth:`decision_function` subtracts from :meth:`score_samples`.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> from skmix import TableAuditor
    >>> generator = np.random.default_rng(0)
    >>> X = generator.normal(20, 3, (200, 1)) + generator.normal(size=(200, 3))
    >>> X[50, 1] /= 10
    >>> np.argwhere(TableAuditor().fit(X).cell_proba_ > 0.9)
    array([[50,  1]])
    """

    _typed_state: ClassVar = {"_result": Audit}
    _schema: ClassVar = SCHEMA

    def __init__(
        self,
        *,
        columns: Any = None,
        categorical_features: Any = "from_dtype",
        repair: str = "missing",
        contamination: str | float = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.columns = columns
        self.categorical_features = categorical_features
        self.repair = repair
        self.contamination = contamination
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _upgrade(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        return state

    def _shareable(self, state: dict[str, Any]) -> dict[str, Any]:
        return state

    @default_errstate
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn each column from the others, and judge every cell.

        Parameters
        ----------
        X : table or array-like of shape (n_samples, n_features)
            It may hold text, categories, dates and missing values, and be in Dask.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator. If the fit fails, the estimator is left as it was.
        """
        with self._all_or_nothing():
            self._check_options()
            self._forget_fit()
            seed = 0
            if self.random_state is not None:
                seed = int(check_random_state(self.random_state).randint(2**31))
            if is_chunked(X):
                check_columns(self, Chunks({"X": X}, measure=False).header(), True)
            check_columns(self, table := sample_of(X, SAMPLE_ROWS, seed), True)
            columns, names = list_columns(table) or ([], None)
            asked = range(len(columns)) if self.columns is None else self.columns
            asked = find_columns("columns", asked, names, len(columns))
            readings = learn_readings(columns, names, self.categorical_features)
            cells = read_cells(readings, columns, names)
            with open_runner(self.n_jobs, self.verbose, "fit") as runner, blas_threads_for(0):
                self._result = fit_audit(readings, cells, asked, seed, runner)
            found = self._find(X) if is_chunked(X) else find(self._result, cells)
            self.cell_proba_, self.cell_score_, self.outlier_proba_, scores = found
            share = self.contamination
            self.offset_ = 0.0 if isinstance(share, str) else float(np.quantile(-scores, share))
            self.outliers_ = -scores < self.offset_
        return self

    def _check_options(self) -> None:
        check_choice("repair", self.repair, ("missing", "expected"))
        if isinstance(self.contamination, str):
            check_choice("contamination", self.contamination, ("auto",))
        elif self.contamination != 0.5:
            check_between("contamination", self.contamination, 0, 0.5)
        check_workers(self)

    def _check(self, X: Any) -> Any:
        """Return X, as a table unless it is in Dask."""
        check_is_fitted(self)
        X = X if is_chunked(X) else as_table(X)
        check_columns(self, Chunks({"X": X}, measure=False).header() if is_chunked(X) else X, False)
        return X

    def _find(self, X: Any) -> Findings:
        X = self._check(X)
        first, *others = map_pieces(partial(_tables.findings_of, self._result), X)
        return Findings(*map(np.concatenate, zip(first, *others, strict=True))) if others else first

    @default_errstate
    def predict_cell_proba(self, X: Any) -> Array:
        """Return the probability that each cell is wrong.

        Parameters
        ----------
        X : table or array-like of shape (n_samples, n_features)
            The rows to judge. A training row is judged by the fit without it.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            NaN where a cell is missing or not judged.
        """
        return self._find(X).cell_proba

    @default_errstate
    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities that each row is sound, and that it has a wrong cell.

        Parameters
        ----------
        X : table or array-like of shape (n_samples, n_features)
            The rows to judge.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The second column is as ``outlier_proba_``.
        """
        proba = self._find(X).proba
        return np.column_stack([1 - proba, proba])

    @default_errstate
    def score_samples(self, X: Any) -> Array:
        """Return each row's log odds of being sound, so that outliers are low.

        Parameters
        ----------
        X : table or array-like of shape (n_samples, n_features)
            The rows to judge.

        Returns
        -------
        ndarray of shape (n_samples,)
            Minus the score of the row's worst cell.
        """
        return -self._find(X).score

    def decision_function(self, X: Any) -> Array:
        """Return :meth:`score_samples` less ``offset_``.

        Parameters
        ----------
        X : table or array-like of shape (n_samples, n_features)
            The rows to judge.

        Returns
        -------
        ndarray of shape (n_samples,)
            Negative for a flagged row.
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Array:
        """Tell which rows have a wrong cell.

        Parameters
        ----------
        X : table or array-like of shape (n_samples, n_features)
            The rows to judge.

        Returns
        -------
        ndarray of shape (n_samples,)
            -1 for a flagged row, and 1 for any other.
        """
        return np.where(self.decision_function(X) < 0, -1, 1)

    @default_errstate
    def transform(self, X: Any) -> Any:
        """Replace the flagged cells, as ``repair`` says.

        Parameters
        ----------
        X : table or array-like of shape (n_samples, n_features)
            It is not changed.

        Returns
        -------
        table or ndarray of shape (n_samples, n_features)
            Of X's kind, with its index. A dtype changes only if it cannot hold a missing value.
        """
        X = self._check(X)
        self._check_options()
        work = partial(_tables.repaired, self._result, -self.offset_, self.repair == "expected")
        if not is_chunked(X):
            return work(X)
        if not is_frame(X):
            X = X.rechunk({1: -1})
            return X.map_blocks(work, meta=X._meta.astype(np.result_type(X.dtype, np.float32)))
        # Every partition needs the same dtypes, whether or not it has a flagged cell.
        nullable = X.dtypes.astype(str).map({"int64": "float64", "bool": "boolean"}).dropna()
        X = X if self.repair == "expected" else X.astype(nullable.to_dict())
        return X.map_partitions(work, meta=X._meta)

    @default_errstate
    def outlier_report(self, X: Any, coverage: float = 0.9, *, min_proba: float = 0.2) -> Any:
        """List the suspect cells, worst first.

        Parameters
        ----------
        X : table or array-like of shape (n_samples, n_features)
            The rows to judge.
        coverage : float, default=0.9
            The probability that a right number lies from ``low`` to ``high``.
        min_proba : float, default=0.2
            Cells are listed if their probability is over this.

        Returns
        -------
        table or dict of ndarray of shape (n_suspects,)
            A pandas, polars, Arrow or astropy table if X is one, with the rows' index. Its columns
            are ``row`` (the position in X, from 0), ``column``, ``value``, ``expected`` (the
            median, or the likeliest other level), ``low``, ``high``, ``probability``, ``score``
            and ``reason``.
        """
        check_between("coverage", coverage, 0, 1)
        if min_proba != 0:
            check_between("min_proba", min_proba, 0, 1)
        X, names = self._check(X), self._column_names()
        work = partial(_tables.suspects_of, self._result, names, min_proba, coverage)
        fields = _tables.report_columns(list(chain(*map_pieces(work, X))), names, X)
        return table_like(X, fields, fields["row"])

    @default_errstate
    def column_report(self, X: Any) -> Any:
        """Say how each column is read, and how this batch differs from the fitted table.

        Parameters
        ----------
        X : table or array-like of shape (n_samples, n_features)
            The batch.

        Returns
        -------
        table or dict of ndarray of shape (n_features,)
            Of the kind that :meth:`outlier_report` gives. Its columns are ``column``, ``read_as``,
            ``judged``, ``predicted_by``; the numbers of cells that are ``missing``, ``flagged``, of
            an ``unseen`` level or ``beyond_range``; and ``changed``, ``factor``, ``shift`` and
            ``finding``. A changed column holds ``factor * x + shift`` where x was expected.
        """
        X, audit, names = self._check(X), self._result, self._column_names()
        counts = np.sum(map_pieces(partial(_tables.counts_of, audit), X), axis=0)
        cells, _ = _tables.read(audit, sample := sample_of(X, TESTED_ROWS), False)
        changes, places = find_changes(audit, cells), range(len(names))
        findings = cells.problems | {each: changes[each].describe() for each in changes}
        fields: dict[str, Any] = {
            "column": names,
            "read_as": list(map(_tables.describe_reading, audit.readings)),
            "judged": [each is not None for each in audit.judge.models],
            "predicted_by": [
                ", ".join(names[at] for at in audit.covariates(each)) for each in places
            ],
            **dict(zip(("missing", "flagged", "unseen", "beyond_range"), counts, strict=True)),
            "changed": [each in findings for each in places],
            "factor": [changes.get(each, Change()).factor for each in places],
            "shift": [changes.get(each, Change()).shift for each in places],
            "finding": [findings.get(each, "") for each in places],
        }
        return table_like(sample, {name: np.array(each) for name, each in fields.items()}, None)

    def summary(self) -> Summary:
        """Describe the fit.

        Returns
        -------
        str
            For each column: how it was read, its flagged cells, and what predicts it or why it is
            not judged.
        """
        check_is_fitted(self)
        audit, names = self._result, self._column_names()
        counts, width = np.sum(self.cell_score_ > -self.offset_, axis=0), max(map(len, names))
        lines = [
            f"TableAuditor: {counts.sum():,} cells flagged, and {self.outliers_.sum():,} of "
            f"{len(self.outliers_):,} rows"
        ]
        for index, (name, reading) in enumerate(zip(names, audit.readings, strict=True)):
            covariates = ", ".join(names[each] for each in audit.covariates(index))
            status = f"predicted by {covariates}" if covariates else "judged by its own values"
            if excuse := audit.excuses[index]:
                status = f"not judged, as {excuse}. {reading.problem}".rstrip(". ")
            kind = _tables.describe_reading(reading)
            lines.append(f"  {name:{width}}  {counts[index]:6,}  read as {kind}; {status}")
        return Summary("\n".join(lines))
