"""A matrix whose indicators of many levels are held apart, so that their zeros cost nothing."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._typing import Array


class Matrix(NamedTuple):
    """``dense`` has the usual columns. ``levels`` has those that ``is_level`` marks, if any."""

    dense: Array
    levels: Any = None  # A sparse array of rows.
    is_level: Array = np.empty(0, bool)

    @classmethod
    def join(cls, parts: list[Any]) -> Self:
        """Put dense and sparse arrays side by side. The first is dense."""
        is_level = [sparse.issparse(each) for each in parts]
        dense = np.hstack([each for each in parts if not sparse.issparse(each)])
        if not any(is_level):
            return cls(dense)
        levels = sparse.hstack([each for each in parts if sparse.issparse(each)], format="csr")
        return cls(dense, levels, np.repeat(is_level, [each.shape[1] for each in parts]))

    def plus(self, other: Self) -> Self:
        levels = None if self.levels is None else self.levels + other.levels
        return self._replace(dense=self.dense + other.dense, levels=levels)

    def times(self, right: Array) -> Array:
        """Return the product with a vector or a matrix."""
        if self.levels is None:
            return self.dense @ right
        product = self.levels @ right[self.is_level]
        product += self.dense @ right[~self.is_level]
        return product

    def after(self, left: Any) -> Self:
        """Return the product of a sparse array and this."""
        levels = None if self.levels is None else (left @ self.levels).tocsr()
        return self._replace(dense=left @ self.dense, levels=levels)

    def after_blocks(self, blocks: Array) -> Self:
        """Return the product of a block-diagonal matrix and this. ``blocks`` is (n, size, size)."""
        count, size, _ = blocks.shape
        if self.levels is None or not size:
            stacked = self.dense.reshape(count, size, self.dense.shape[1])
            return self._replace(dense=(blocks @ stacked).reshape(self.dense.shape))
        return self.after(sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))))

    def gram(self) -> Array:
        """Return the product of its transpose and itself."""
        dense, levels = self.dense, self.levels
        if levels is None:
            return dense.T @ dense
        mixed = levels.T @ dense
        gram = np.block([[dense.T @ dense, mixed.T], [mixed, (levels.T @ levels).toarray()]])
        places = np.argsort(np.argsort(self.is_level, kind="stable"))
        return gram[places][:, places]

    def transposed_times(self, right: Array) -> Array:
        """Return the product of its transpose and a vector or a matrix."""
        if self.levels is None:
            return self.dense.T @ right
        product = np.empty((len(self.is_level), *right.shape[1:]))
        product[~self.is_level], product[self.is_level] = (
            self.dense.T @ right,
            self.levels.T @ right,
        )
        return product

    def weighted(self, factors: Array) -> Self:
        """Return the matrix with each row multiplied by a factor."""
        levels = None if self.levels is None else self.levels.multiply(factors[:, None]).tocsr()
        return self._replace(dense=self.dense * factors[:, None], levels=levels)

    def masked(self, is_kept: Array) -> Self:
        """Return the matrix with zeros in the columns that are not kept."""
        if self.levels is None:
            return self._replace(dense=self.dense * is_kept)
        levels = self.levels.multiply(is_kept[None, self.is_level]).tocsr()
        return self._replace(dense=self.dense * is_kept[~self.is_level], levels=levels)

    def take(self, rows: Array, is_column: Array) -> Self:
        if self.levels is None:
            return type(self)(self.dense[rows][:, is_column])
        dense, is_level = self.dense[rows][:, is_column[~self.is_level]], self.is_level[is_column]
        levels = self.levels[rows][:, np.flatnonzero(is_column[self.is_level])]
        return type(self)(dense, levels, is_level) if is_level.any() else type(self)(dense)

    def row_products(self, other: Array, rows: Array) -> Array:
        """Return the product of each row with one of ``other``, whose place ``rows`` gives."""
        if self.levels is None:
            return np.einsum("ij,ij->i", self.dense, other[rows])
        cells, of_dense = self.levels.tocoo(), other[:, ~self.is_level][rows]
        picked = other[rows[cells.row], np.flatnonzero(self.is_level)[cells.col]]
        of_levels = np.bincount(cells.row, cells.data * picked, len(rows))
        return np.einsum("ij,ij->i", self.dense, of_dense) + of_levels

    def variances(self, covariance: Array) -> Array:
        """Return the variance of each row's product with a random vector, in shape (n_rows,)."""
        cells, columns = self.levels.tocoo(), np.flatnonzero(self.is_level)
        repeated = self._replace(dense=self.dense[cells.row], levels=self.levels[cells.row])
        products = repeated.row_products(covariance, columns[cells.col])
        of_levels = np.bincount(cells.row, cells.data * products, len(self.dense))
        of_dense = self.times(covariance[:, ~self.is_level])
        return np.einsum("ij,ij->i", self.dense, of_dense) + of_levels
