"""The learned terms, as a fitted estimator keeps them."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..data._sampling import scramble
from ..families._scale import Scale
from ..table._basis import BENDS, LINE, PRODUCT, SURFACE, Basis, Design
from ._gaussian import Gaussian, variance_of_sums

_MEMORY = 1 / 24  # The quickest bends turn within this share of a column's range.
_KEY_STEP = 1e-4  # Rows that differ by fewer sd than this in every column are one row.


class LeftOut(NamedTuple):
    """For the training rows that move their own fit: how the sum of terms differs without it."""

    keys: Array  # Ascending.
    shift: Array
    variance: Array


class AdditiveRelation(NamedTuple):
    basis: Basis
    variances: Array  # Of each block's prior.
    gaussian: Gaussian
    scale: Scale
    column_covariance: Array  # Of the numbers' own terms.
    left_out: LeftOut
    sizes: Array = np.empty(0)  # The sd of each term over the training rows.
    widening: Array | None = None  # Of the shared coefficients, for a series.

    @property
    def widened(self) -> Gaussian:
        root = self.gaussian.root
        return self.gaussian._replace(root=root if self.widening is None else root @ self.widening)

    def moments(self, X: Array, y: Array | None = None) -> tuple[Array, Array]:
        """Return each row's sum of terms by the fit without it, and that sum's variance.

        X is as ``Basis.read`` gives it. Without y, no row is known for a training row.
        """
        total, variance = np.empty((2, len(X)))
        gaussian = self.widened if y is None else self.gaussian
        for part, design in self.basis.designs(X):
            total[part], variance[part] = gaussian.means(design), gaussian.variances(design)
        if y is not None and len(known := self.left_out.keys):
            keys = self.row_keys(X, y)
            places = np.searchsorted(known, keys).clip(max=len(known) - 1)
            is_known = known[places] == keys
            total[is_known] += self.left_out.shift[places[is_known]]
            variance[is_known] = self.left_out.variance[places[is_known]]
        return total, variance + self._unknown_variance(X)

    def _unknown_variance(self, X: Array) -> Array:
        """Return what each row's sum of terms gains in variance where X is missing or new.

        Beyond the data a line may be off by 40% of its change, and bends soon owe nothing to their
        last value.
        """
        low, high = np.transpose([feature.ends for feature in self.basis.features])
        is_bent = np.isin(np.arange(len(low)), list(self.basis.bent_columns()))
        with np.errstate(over="ignore"):
            beyond = np.minimum(np.abs(X - X.clip(low, high)) / (high - low), 1 / _KEY_STEP)
        shares = 2 * beyond**2 + 2 * np.minimum(beyond / _MEMORY, 1) ** 2 * is_bent
        is_missing, covariance = np.isnan(X), self.column_covariance
        variance = np.where(is_missing, 0.0, shares) @ covariance.diagonal()
        return variance + variance_of_sums(is_missing, covariance)

    def row_keys(self, X: Array, y: Array) -> Array:
        """Return a hash of each row, which rounding errors and changes of unit leave alone."""
        keys, columns = np.zeros(len(y), np.uint64), [self.scale.standardise(y)]
        for index in sorted(set().union(*self.terms())):
            feature, x = self.basis.features[index], X[:, index]
            columns.append(x if feature.n_levels else feature.line(x) + np.pi * np.isnan(x))
        for column in columns:
            keys = scramble(keys ^ (np.round(column / _KEY_STEP) + 0.0).view(np.uint64))
        return keys

    def terms(self) -> list[tuple[int, ...]]:
        return list(dict.fromkeys(block.columns for block in self.basis.blocks if block.columns))

    def term_means(self, X: Array) -> Array:
        """Return an array of shape (n_rows, n_terms), for X as read. A named line counts from 0."""
        features = self.basis.features
        origins = [
            -features[first].center / features[first].scale
            if features[first].is_linear and not others
            else 0.0
            for first, *others in self.terms()
        ]
        slopes = [self.gaussian.mean[self._in_term(term)[0]][:1].sum() for term in self.terms()]
        return self.by_term(
            self._designs(X), self.gaussian.means
        ) - self.scale.term_unit * np.multiply(origins, slopes)

    def term_stds(self, X: Array) -> Array:
        return self.by_term(
            self._designs(X), lambda design: np.sqrt(self.widened.variances(design))
        )

    def _in_term(self, term: tuple[int, ...]) -> list[Array]:
        is_in = np.array([block.columns == term for block in self.basis.blocks])
        return [is_in[each] for each in self.basis.owners()]

    def _designs(self, X: Array) -> Iterator[Design]:
        return (design for _, design in self.basis.designs(X))

    def by_term(self, designs: Iterable[Design], compute: Callable[[Design], Array]) -> Array:
        """Return what ``compute`` gives for each term alone, of shape (n_rows, n_terms)."""
        masks = list(map(self._in_term, self.terms()))
        parts = [np.empty((0, len(masks)))]
        for shared, groups, own in designs:
            parts.append(np.empty((len(groups), len(masks))))
            for index, (is_shared, is_own) in enumerate(masks):
                parts[-1][:, index] = compute(
                    Design(shared.masked(is_shared), groups, own * is_own)
                )
        return self.scale.term_unit * np.vstack(parts)

    def term_scales(self) -> list[float]:
        """Return the sd of each term's bends, levels or products, the last for a unit of each."""
        scales = dict.fromkeys(self.terms(), 0.0)
        for block, variance in zip(self.basis.blocks, self.variances, strict=True):
            if block.kind in (BENDS, SURFACE, PRODUCT):
                units = [
                    self.basis.features[each].scale
                    for each in block.columns
                    if block.kind == PRODUCT
                ]
                scales[block.columns] = float(
                    self.scale.term_unit * np.sqrt(variance) / np.prod(units)
                )
                if block.pivot:  # The levels' sd is given at the number's center.
                    level = tuple(
                        each for each in block.columns if self.basis.features[each].n_levels
                    )
                    scales[level] = float(
                        np.hypot(scales[level], self.scale.term_unit * block.pivot * variance**0.5)
                    )
        return list(scales.values())

    def to_lines(self, linear: list[int]) -> tuple[Array, float]:
        """Return the matrix and offset from the shared coefficients to the intercept and slopes."""
        (owners, _) = self.basis.owners()
        matrix = np.zeros((1 + len(linear), len(self.gaussian.mean)))
        matrix[0, 0] = self.scale.term_unit
        for index, block in enumerate(self.basis.blocks):
            if block.kind == LINE and (column := block.columns[0]) in linear:
                feature = self.basis.features[column]
                matrix[1 + linear.index(column), owners == index] = (
                    self.scale.term_unit / feature.scale
                )
                matrix[0, owners == index] = -self.scale.term_unit * feature.center / feature.scale
        return matrix, self.scale.term_origin
