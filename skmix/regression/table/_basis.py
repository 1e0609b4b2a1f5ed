"""The relation's blocks of coefficients, and their design."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._typing import Array
from ._derived import Derived
from ._features import Feature
from ._matrix import Matrix

LEVEL = "level"
LINE = "line"
MISSING = "missing"
BENDS = "bends"
PRODUCT = "product"
SURFACE = "surface"
BLOCK_CELLS = 2_000_000  # The most cells of a design that are worked on at once.
_SPARSE_WIDTH = 50  # From this many levels on, sparse products are quicker.


class BasisBlock(NamedTuple):
    """Coefficients from one normal distribution about zero."""

    kind: str  # A product of one column is its levels.
    columns: tuple[int, ...]
    is_optional: bool = False  # Whether the evidence may leave it out.
    pivot: float = 0.0  # Of the groups' slopes: where they are uncorrelated with their levels.
    is_log: bool = False  # Whether it takes the logarithms of its numbers.
    size: int | None = None  # The most waves that it takes of a column, or None for all.


Known = dict[tuple[BasisBlock, int], Any]  # Parts of a design, by the block and its grouping or -1.


class Design(NamedTuple):
    """Each row has the shared coefficients, and those of its own group."""

    shared: Matrix  # (n_rows, n_shared)
    groups: Array  # (n_rows,)
    own: Array  # (n_rows, n_own)


class Basis(NamedTuple):
    features: list[Feature]  # Of the table's columns, and then of the derived ones.
    blocks: list[BasisBlock]
    grouping: int  # The column whose many levels are solved for one by one, or -1.
    derived: list[Derived] = []  # noqa: RUF012

    @property
    def n_groups(self) -> int:
        return self.features[self.grouping].n_levels if self.grouping >= 0 else 1

    @property
    def n_given(self) -> int:
        """The number of the table's own columns."""
        return len(self.features) - len(self.derived)

    def derivation(self, column: int) -> Derived | None:
        return self.derived[column - self.n_given] if column >= self.n_given else None

    def sources(self, column: int) -> set[int]:
        """Return a column, with all that it is derived from."""
        derived = self.derivation(column)
        return {column}.union(*map(self.sources, derived.columns if derived else ()))

    def names(self, given: list[str]) -> list[str]:
        """Return the name of each column, from those of the table's own."""
        names = list(given)
        for derived in self.derived:
            names.append(derived.name(names))
        return names

    def bent_columns(self) -> set[int]:
        bent = (each.columns for each in self.blocks if each.kind in (BENDS, SURFACE))
        return set[int]().union(*bent)

    def width(self, block: BasisBlock) -> int:
        """Return the number of the block's columns in the design."""
        if block.kind in (BENDS, SURFACE):
            return len(self.frequencies(block))
        if block.kind != PRODUCT:
            return 1
        others = [self.features[each] for each in block.columns if each != self.grouping]
        return math.prod(max(each.n_levels, 1) for each in others)

    def frequencies(self, block: BasisBlock) -> Array:
        """Return the frequency of each wave in a bend or a surface, in units of the slowest."""
        if block.kind == BENDS:
            return self.features[block.columns[0]].frequencies(block.size)
        return self._waves_of_surface(block)[-1]

    def _waves_of_surface(self, block: BasisBlock) -> tuple[Array, Array, Array]:
        """Return the pairs of waves whose joint frequency is within its size, and that."""
        first, second = (self.features[each].frequencies(block.size) for each in block.columns)
        joint = np.hypot(first[:, None], second)
        rows, columns = np.nonzero(joint <= (block.size or np.inf))
        return rows, columns, joint[rows, columns]

    def owners(self) -> tuple[Array, Array]:
        """Return the block of each shared coefficient, and of each that a group has."""
        every = np.repeat(np.arange(len(self.blocks)), [self.width(each) for each in self.blocks])
        is_own = np.array([self.grouping in block.columns for block in self.blocks])[every]
        return every[~is_own], every[is_own]

    def keeping(self, is_kept: Array) -> Self:
        return self._replace(blocks=[self.blocks[index] for index in np.flatnonzero(is_kept)])

    def read(self, X: Array) -> Array:
        """Return coded columns, and then the derived ones, as the other methods take them."""
        given, others = self.features[: self.n_given], self.features[self.n_given :]
        columns = [feature.read(x) for feature, x in zip(given, X.T, strict=True)]
        for feature, derived in zip(others, self.derived, strict=True):
            columns.append(feature.read(derived.values(columns)))
        return np.array(columns, float).T

    def cells_per_row(self) -> int:
        """Return how many numbers a row's design holds."""
        return sum(1 if self._is_sparse(each) else self.width(each) for each in self.blocks)

    def _is_sparse(self, block: BasisBlock) -> bool:
        return block.kind == PRODUCT and self.width(block) >= _SPARSE_WIDTH

    def designs(self, X: Array, width: int = 0) -> Iterator[tuple[slice, Design]]:
        """Yield slices of rows with their designs. The caller adds ``width`` cells to each row."""
        step = max(BLOCK_CELLS // max(self.cells_per_row(), width), 1)
        for start in range(0, len(X), step):
            yield (rows := slice(start, start + step)), self.design(X[rows])

    def design(self, X: Array, known: Known | None = None) -> Design:
        """Return the design of these rows.

        ``known`` holds the blocks that have been built for these rows, and gains the others.
        """
        known = {} if known is None else known
        shared, own, columns = list[Any](), [np.empty((len(X), 0))], np.ascontiguousarray(X.T)
        for block in self.blocks:
            is_own = self.grouping in block.columns
            if (key := (block, self.grouping if is_own else -1)) not in known:
                known[key] = self._values(block, columns)
            (own if is_own else shared).append(known[key])
        groups = columns[self.grouping] if self.grouping >= 0 else np.zeros(len(X))
        return Design(Matrix.join(shared), groups.astype(int), np.hstack(own))

    def _values(self, block: BasisBlock, columns: Array) -> Any:
        """Return a block's part of the design, of shape (n_rows, width). It may be sparse."""
        if block.kind in (LEVEL, PRODUCT):
            return self._product(block, columns)
        # A wave falls as the square of its frequency, so that their sum is smooth.
        if block.kind == SURFACE:
            a, b = (self.features[at].waves(columns[at], block.size) for at in block.columns)
            of_a, of_b, frequencies = self._waves_of_surface(block)
            return a[:, of_a] * b[:, of_b] / frequencies**2
        feature, x = self.features[block.columns[0]], columns[block.columns[0]]
        if block.kind == BENDS:
            return feature.waves(x, block.size) / feature.frequencies(block.size) ** 2
        return (feature.line(x, block.is_log) if block.kind == LINE else 1.0 * np.isnan(x))[:, None]

    def _product(self, block: BasisBlock, columns: Array) -> Any:
        n_rows, width = columns.shape[1], self.width(block)
        places, values = np.zeros(n_rows, int), np.ones(n_rows)
        for column in block.columns:
            feature, x = self.features[column], columns[column]
            if not feature.n_levels:
                values *= feature.factor(x, block.is_log)[:, 0] - block.pivot
            elif column != self.grouping:
                places = places * feature.n_levels + x.astype(int)
        if self._is_sparse(block):
            return sparse.csr_array((values, places, np.arange(n_rows + 1)), (n_rows, width))
        return values[:, None] * (places[:, None] == np.arange(width))
