"""The rows of a regression, and fewer that stand for them."""

from typing import Any, NamedTuple, cast

import numpy as np

from ..._numerics._robust import weighted_median
from ..._typing import Array
from ._priorities import draw_priorities, lowest, lowest_values

_PROBED_ROWS, _PROBED_PER_COLUMN = 2000, 30  # Enough of a sample to tell which values are usual.
RARE = 10  # A category seen fewer times than this gets as many rows added.
_VANISHING = 1e-6  # A column's typical size over its largest, under which it is a bump.
_INDICATOR_SHARE = 0.9  # A column that leaves its usual value more often is no indicator.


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


def subsample(rows: Rows, size: int) -> Rows:
    """Return about ``size`` rows that stand for all, with some of every rare category."""
    if len(rows.y) <= size:
        return rows
    if (priorities := rows.priority) is None:
        priorities = draw_priorities(np.arange(len(rows.y)), rows.weight)
    drawn, bar = lowest(priorities, size)
    groups = _rare_groups(rows._replace(priority=priorities), drawn[np.argsort(priorities[drawn])])
    more = [group[lowest(priorities[group], RARE).chosen] for group in groups]
    if rows.is_key is not None:
        more.append(np.flatnonzero(rows.is_key))
    index = np.unique(np.concatenate([drawn, *more]))
    return rows.take(index)._replace(weight=np.maximum(rows.weight[index] * bar, 1), priority=None)


def _rare_groups(rows: Rows, drawn: Array) -> list[Array]:
    """Return the rows of each category or bump of which few were drawn."""
    seen = rows.X[drawn[: max(_PROBED_ROWS, _PROBED_PER_COLUMN * rows.X.shape[1])]]
    size = len(seen)
    usual = weighted_median(seen)
    counts = (seen != usual).sum(axis=0)
    groups = [rows.X[:, column] != usual[column] for column in np.flatnonzero(counts < RARE)]
    indicators = np.flatnonzero(counts < _INDICATOR_SHARE * size)
    if len(indicators) > 1:
        # A category with no column of its own shows as a relation that the sample obeys.
        patterns = np.column_stack([np.ones(size), (seen != usual)[:, indicators]])
        values, vectors = np.linalg.eigh(patterns.T @ patterns)
        relations = vectors[:, values < 1e-8]
        if relations.size:
            relation = relations @ np.sqrt(np.arange(1.0, relations.shape[1] + 1))
            total = np.full(len(rows.y), relation[0])
            for column, factor in zip(indicators, relation[1:], strict=True):
                total += factor * (rows.X[:, column] != usual[column])
            groups.append(np.abs(total) > 1e-6)
    return [*map(np.flatnonzero, groups), *_tops_of_bumps(rows, seen, usual)]


def _tops_of_bumps(rows: Rows, seen: Array, usual: Array) -> list[Array]:
    """Return the largest rows of each column that all but vanishes in the sample."""
    sizes = np.abs(seen - usual)
    tops = sizes.max(axis=0)
    is_bump = (weighted_median(sizes) <= _VANISHING * tops) & (
        (sizes > tops / 2).sum(axis=0) < RARE
    )
    chosen = []
    for column in np.flatnonzero(is_bump):
        own = np.abs(rows.X[:, column] - usual[column])
        largest = lowest_values(-own, cast(Array, rows.priority), RARE)
        chosen.append(largest[own[largest] > 0])
    return chosen
