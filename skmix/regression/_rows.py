"""The rows of a regression, and the change of units that puts them near 1."""

from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from ..inference._robust import MAD_TO_STD, typical_deviation, weighted_median

_LARGEST = 1e50  # Standardised values are clipped here, so that their powers stay finite.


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
    far: Array | None = None  # Rows with an outlier rate of their own.
    log_floor: Array | None = None  # The log-density of gross errors.

    def take(self, index: Any) -> "Rows":
        n_rows = len(self.y)
        return Rows._make(
            field if field is None or len(field) != n_rows else field[index] for field in self
        )


def merge_equal_rows(rows: Rows) -> Rows:
    """Sort the rows and add up the weights of equal ones, so that order and repeats are moot."""
    n_rows = len(rows.y)
    order = np.argsort(rows.y)
    if np.diff(rows.y[order]).all():
        return rows.take(order)
    fields = [field for field in rows._replace(weight=rows.y) if field is not None]
    keys = np.nan_to_num(np.column_stack([f for f in fields if len(f) == n_rows]), nan=-1.0)
    order = np.lexsort([*keys.T, rows.y])
    first = np.flatnonzero(np.append(True, np.diff(keys[order], axis=0).any(axis=1)))
    return rows.take(order[first])._replace(weight=np.add.reduceat(rows.weight[order], first))


def subsample(rows: Rows, size: int, generator: np.random.Generator) -> Rows:
    """Return about ``size`` rows that stand for all, with some of every rare category."""
    n_rows = len(rows.y)
    if n_rows <= size:
        return rows
    equal = rows.weight.min() == rows.weight.max()
    chances = None if equal else rows.weight / rows.weight.sum()
    chosen = [generator.choice(n_rows, size, replace=not equal, p=chances)]
    seen = rows.X[chosen[0][: max(2000, 30 * rows.X.shape[1])]]
    size = len(seen)
    usual = weighted_median(seen)
    counts = (seen != usual).sum(axis=0)
    groups = [rows.X[:, column] != usual[column] for column in np.flatnonzero(counts < 10)]
    indicators = np.flatnonzero(counts < 0.9 * size)
    if len(indicators) > 1:
        # A category with no column of its own shows as a relation that the sample obeys.
        patterns = np.column_stack([np.ones(size), (seen != usual)[:, indicators]])
        values, vectors = np.linalg.eigh(patterns.T @ patterns)
        relations = vectors[:, values < 1e-8]
        if relations.size:
            relation = relations @ np.sqrt(np.arange(1.0, relations.shape[1] + 1))
            total = np.full(n_rows, relation[0])
            for column, factor in zip(indicators, relation[1:], strict=True):
                total += factor * (rows.X[:, column] != usual[column])
            groups.append(np.abs(total) > 1e-6)
    chosen += [generator.permutation(np.flatnonzero(group))[:10] for group in groups]
    index, counts = np.unique(np.concatenate(chosen), return_counts=True)
    return rows.take(index)._replace(weight=counts.astype(float))


class Scaling(NamedTuple):
    x_center: Array
    x_scale: Array
    y_center: float
    y_scale: float

    def standardise(self, rows: Rows, *, keep_x: bool) -> Rows:
        """Change units. A curve's model needs X as the user gave it: ``keep_x``."""
        with np.errstate(over="ignore"):
            return rows._replace(
                X=rows.X if keep_x else self.standard_x(rows.X),
                y=np.clip((rows.y - self.y_center) / self.y_scale, -_LARGEST, _LARGEST),
                y_err=np.minimum(rows.y_err / self.y_scale, _LARGEST),
                x_err=None if rows.x_err is None else rows.x_err / self.x_scale,
            )

    def standard_x(self, X: Array) -> Array:
        standard = np.subtract(X, self.x_center, order="C")
        standard /= self.x_scale
        return np.clip(standard, -_LARGEST, _LARGEST, out=standard)


def measure_scaling(sample: Rows, centered: bool) -> Scaling:
    """Take medians and robust standard deviations; about zero unless ``centered``."""
    table = np.column_stack([sample.X, sample.y])
    center = weighted_median(table, sample.weight) if centered else np.zeros(table.shape[1])
    deviations = np.abs(table - center)
    scale = MAD_TO_STD * weighted_median(deviations, sample.weight)
    for column in np.flatnonzero(scale[:-1] == 0):
        scale[column] = typical_deviation(deviations[:, column]) or abs(center[column]) or 1.0
    if scale[-1] == 0:
        # Over half of y is one value. The smallest step from it cannot be a fill value's.
        steps = deviations[deviations[:, -1] > 0, -1]
        smallest = steps.min() if len(steps) else np.inf
        own = typical_deviation(sample.y_err) or abs(center[-1])
        scale[-1] = smallest if smallest < 1e6 * (own or np.inf) else own or 1.0
    return Scaling(center[:-1], scale[:-1], float(center[-1]), float(scale[-1]))
