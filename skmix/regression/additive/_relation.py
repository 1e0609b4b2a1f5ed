"""The learned relation, as a fitted estimator keeps it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..data._priorities import scramble
from ..data._rows import Rows
from ._basis import BENDS, LINE, PRODUCT, Basis, Design
from ._gaussian import Gaussian
from ._link import Link
from ._marginal import MEAN, as_judged

_DIGITS = 10  # Rows with one X must have one trend, whatever the rounding.


class LeftOut(NamedTuple):
    """For the training rows that move their own fit: the sum of the terms without that row."""

    keys: Array  # Ascending.
    total: Array
    variance: Array


class Drivers(NamedTuple):
    """What the scatter may follow: a column's number, or its level's place by a first scatter."""

    fills: Array
    by_level: list[Array | None]

    def of(self, X: Array) -> Array:
        drivers = np.where(np.isnan(X), self.fills, X)
        for column, values in enumerate(self.by_level):
            if values is not None:
                drivers[:, column] = values[X[:, column].astype(int)]
        return drivers


class Additive(NamedTuple):
    basis: Basis
    variances: Array  # Of each block's prior.
    gaussian: Gaussian
    link: Link
    drivers: Drivers
    column_variances: Array  # That a missing value adds.
    left_out: LeftOut
    sizes: Array = np.empty(0)  # The sd of each term over the training rows.
    widening: Array | None = None  # Of the shared coefficients, for a series.

    @property
    def _widened(self) -> Gaussian:
        root = self.gaussian.root
        return self.gaussian._replace(root=root if self.widening is None else root @ self.widening)

    def summarise(self, rows: Rows, is_judged: bool) -> Rows:
        """Give the rows the columns that ``Marginal`` reads."""
        total, variance = np.empty((2, len(rows.y)))
        gaussian = self.gaussian if is_judged else self._widened
        for part, design in self.basis.designs(rows.X):
            total[part], variance[part] = gaussian.means(design), gaussian.variances(design)
        trend = total.copy()
        if is_judged and len(known := self.left_out.keys):
            keys = row_keys(rows)
            places = np.searchsorted(known, keys).clip(max=len(known) - 1)
            is_known = known[places] == keys
            total[is_known] = self.left_out.total[places[is_known]]
            variance[is_known] = self.left_out.variance[places[is_known]]
        moments = self.link.moments(total, variance + np.isnan(rows.X) @ self.column_variances)
        rows = summarised(rows, self.drivers, self.link, trend, *moments)
        if self.link.smallest and rows.y_err.any():
            rows = rows._replace(y_err=rows.y_err * np.exp(-rows.X[:, MEAN].clip(-300, 300)))
        return as_judged(rows) if is_judged else rows

    def terms(self) -> list[tuple[int, ...]]:
        return list(dict.fromkeys(block.columns for block in self.basis.blocks if block.columns))

    def term_means(self, X: Array) -> Array:
        """Return an array of shape (n_rows, n_terms). A named line counts from zero."""
        features = self.basis.features
        origins = [
            -features[first].center
            / features[first].scale
            * features[first].is_linear
            * (not others)
            for first, *others in self.terms()
        ]
        slopes = [self.gaussian.mean[self._in_term(term)[0]][:1].sum() for term in self.terms()]
        return self._by_term(X, self.gaussian.means) - self.unit * np.multiply(origins, slopes)

    def term_stds(self, X: Array) -> Array:
        return self._by_term(X, lambda design: np.sqrt(self._widened.variances(design)))

    def _in_term(self, term: tuple[int, ...]) -> list[Array]:
        is_in = np.array([block.columns == term for block in self.basis.blocks])
        return [is_in[each] for each in self.basis.owners()]

    def _by_term(self, X: Array, compute: Callable[[Design], Array]) -> Array:
        result = np.empty((len(X), len(self.terms())))
        for part, design in self.basis.designs(X):
            for index, (shared, own) in enumerate(map(self._in_term, self.terms())):
                result[part, index] = compute(
                    Design(design.shared * shared, design.groups, design.own * own)
                )
        return self.unit * result

    @property
    def unit(self) -> float:
        return 1.0 if self.link.is_log else self.link.unit

    def term_scales(self) -> list[float]:
        """Return the sd of each term's bends, levels or products, the last for a unit of each."""
        scales = dict.fromkeys(self.terms(), 0.0)
        for block, variance in zip(self.basis.blocks, self.variances, strict=True):
            if block.kind in (BENDS, PRODUCT):
                units = [
                    self.basis.features[each].scale
                    for each in block.columns
                    if block.kind == PRODUCT
                ]
                scales[block.columns] = float(self.unit * np.sqrt(variance) / np.prod(units))
                if block.pivot:  # The levels' sd is given at the number's center.
                    level = tuple(
                        each for each in block.columns if self.basis.features[each].n_levels
                    )
                    scales[level] = float(
                        np.hypot(scales[level], self.unit * block.pivot * variance**0.5)
                    )
        return list(scales.values())

    def to_lines(self, linear: list[int]) -> tuple[Array, float]:
        """Return the matrix and offset from the shared coefficients to the intercept and slopes."""
        (owners, _), matrix = (
            self.basis.owners(),
            np.zeros((1 + len(linear), len(self.gaussian.mean))),
        )
        matrix[0, 0] = self.unit
        for index, block in enumerate(self.basis.blocks):
            if block.kind == LINE and (column := block.columns[0]) in linear:
                feature = self.basis.features[column]
                matrix[1 + linear.index(column), owners == index] = self.unit / feature.scale
                matrix[0, owners == index] = -self.unit * feature.center / feature.scale
        return matrix, np.log(self.link.unit) if self.link.is_log else self.link.center


def summarised(
    rows: Rows, drivers: Drivers, link: Link, total: Array, mean: Array, variance: Array
) -> Rows:
    means = link.center + link.unit * np.column_stack([link.value(total.round(_DIGITS)), mean])
    columns = [drivers.of(rows.X), means, link.unit * np.sqrt(variance)]
    return rows._replace(X=np.column_stack(columns))


def row_keys(rows: Rows) -> Array:
    """Return a hash of each row's X and y."""
    keys = np.zeros(len(rows.y), np.uint64)
    for column in (*rows.X.T, rows.y):
        keys = scramble(keys ^ np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64))
    return keys
