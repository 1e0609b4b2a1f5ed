"""The rows of a regression."""

from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array


class Rows(NamedTuple):
    """Per-row arrays. None means absent; a first axis of length 1 holds for every row."""

    X: Array
    y: Array
    weight: Array
    y_err: Array
    outlier_prior: Array | None = None  # NaN where the fitted rate applies.
    censored: Array | None = None
    x_err: Array | None = None
    xy_corr: Array | None = None
    far: Array | None = None  # Rows with an outlier rate of their own; known once standardised.
    scatter_terms: Array | None = None  # (n_rows, n_terms), if a model has worked them out.
    x_shift: Array | None = None  # Likewise for a curve: the true X less the measured one,
    x_covariance: Array | None = None  # and its covariance, both standardised.
    is_key: Array | None = None  # The few rows that carry a parameter, which every sample needs.
    priority: Array | None = None  # Of many rows: those with the lowest make any sample.
    total: Array = np.empty(0)  # A learned relation's sum of terms, once it has been worked out,
    total_variance: Array = np.empty(0)  # and the variance of that sum.
    # (n_rows, n_piles, 2): the probability of each pile given no earlier one, and its variance.
    pile_proba: Array = np.empty(0)

    def is_measured(self) -> Array:
        """Return which rows are measurements, and not limits."""
        return np.ones(len(self.y), dtype=bool) if self.censored is None else self.censored == 0

    def is_credible(self) -> Array:
        """Return which rows are measurements that the user has not declared outliers."""
        if self.outlier_prior is None:
            return self.is_measured()
        return self.is_measured() & ~(self.outlier_prior > 0.5)

    def weighted(self) -> "Rows":
        """Leave out the rows that have no weight."""
        return self if self.weight.all() else self.take(self.weight > 0)

    def without_limits(self) -> "Rows":
        return self if self.censored is None else self.take(self.is_measured())

    def take(self, index: Any) -> "Rows":
        n_rows = len(self.y)
        return Rows._make(
            field if field is None or len(field) != n_rows else field[index] for field in self
        )


def stack_rows(parts: list[Rows]) -> Rows:
    parts = [part for part in parts if len(part.y)] or parts[:1]
    if any(part.censored is not None for part in parts):
        parts = [
            part._replace(censored=np.zeros(len(part.y))) if part.censored is None else part
            for part in parts
        ]
    errors = np.concatenate([np.broadcast_to(part.y_err, len(part.y)) for part in parts])
    fields = zip(*parts, strict=True)
    stacked = Rows._make(None if each[0] is None else np.concatenate(each) for each in fields)
    return stacked._replace(y_err=errors[:1] if (errors == errors[:1]).all() else errors)


def merge_equal_rows(rows: Rows) -> Rows:
    """Sort the rows and add up the weights of equal ones, so that order and repeats are moot."""
    n_rows = len(rows.y)
    order = np.argsort(rows.y)
    if np.diff(rows.y[order]).all():
        return rows.take(order)
    fields = [field for field in rows._replace(weight=rows.y) if field is not None]
    keys = np.nan_to_num(
        np.column_stack([f for f in fields if len(f) == n_rows]), nan=-np.finfo(float).max
    )
    order = np.lexsort([*keys.T, rows.y])
    first = np.flatnonzero(np.append(True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)))
    return rows.take(order[first])._replace(weight=np.add.reduceat(rows.weight[order], first))
