"""The relation's blocks of coefficients, and their design."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array
from ._features import Feature

LEVEL, LINE, MISSING, BENDS, PRODUCT = "level", "line", "missing", "bends", "product"
BLOCK_CELLS = 2_000_000  # Of a design that is worked on at once.


class Block(NamedTuple):
    """Coefficients from one normal distribution about zero."""

    kind: str  # A product of one column is its levels.
    columns: tuple[int, ...]
    is_optional: bool = False  # Whether the evidence may leave it out.
    pivot: float = 0.0  # Of the groups' slopes: where they are uncorrelated with their levels.
    is_log: bool = False  # Whether it takes the logarithms of its numbers.


class Design(NamedTuple):
    """Each row has the shared coefficients, and those of its own group."""

    shared: Array  # (n_rows, n_shared)
    groups: Array  # (n_rows,)
    own: Array  # (n_rows, n_own)


class Basis(NamedTuple):
    features: list[Feature]
    blocks: list[Block]
    grouping: int  # The column whose many levels are solved for one by one, or -1.

    @property
    def n_groups(self) -> int:
        return self.features[self.grouping].n_levels if self.grouping >= 0 else 1

    def width(self, block: Block) -> int:
        """Return its columns in the design."""
        if block.kind == BENDS:
            return len(self.features[block.columns[0]].bend_means)
        if block.kind != PRODUCT:
            return 1
        others = [self.features[each] for each in block.columns if each != self.grouping]
        return math.prod(max(each.n_levels, 1) for each in others)

    def owners(self) -> tuple[Array, Array]:
        """Return the block of each shared coefficient, and of each that a group has."""
        every = np.repeat(np.arange(len(self.blocks)), [self.width(each) for each in self.blocks])
        is_own = np.array([self.grouping in block.columns for block in self.blocks])[every]
        return every[~is_own], every[is_own]

    def keeping(self, is_kept: Array) -> Self:
        return self._replace(blocks=[self.blocks[index] for index in np.flatnonzero(is_kept)])

    def read(self, X: Array) -> Array:
        """Return coded columns as the other methods take them."""
        columns = [feature.read(x) for feature, x in zip(self.features, X.T, strict=True)]
        return np.array(columns, float).T

    def designs(self, X: Array) -> Iterator[tuple[slice, Design]]:
        step = max(BLOCK_CELLS // sum(map(len, self.owners())), 1)
        for start in range(0, len(X), step):
            yield (rows := slice(start, start + step)), self.design(X[rows])

    def design(self, X: Array, known: dict[Block, Array] | None = None) -> Design:
        """``known`` holds the blocks that have been built for these rows, and gains the others."""
        known = {} if known is None else known
        shared, own, columns = list[Array](), [np.empty((len(X), 0))], np.ascontiguousarray(X.T)
        for block in self.blocks:
            if block not in known:
                known[block] = self._values(block, columns)
            (own if self.grouping in block.columns else shared).append(known[block])
        groups = columns[self.grouping] if self.grouping >= 0 else np.zeros(len(X))
        return Design(np.hstack(shared), groups.astype(int), np.hstack(own))

    def _values(self, block: Block, columns: Array) -> Array:
        if block.kind in (LEVEL, PRODUCT):
            values = np.ones((columns.shape[1], 1))
            for each in block.columns:
                if each != self.grouping:
                    factor = self.features[each].factor(columns[each], block.is_log)
                    factor -= 0.0 if self.features[each].n_levels else block.pivot
                    values = (values[:, :, None] * factor[:, None]).reshape(len(factor), -1)
            return values
        feature, x = self.features[block.columns[0]], columns[block.columns[0]]
        if block.kind == BENDS:
            return feature.bends(x)
        return (feature.line(x, block.is_log) if block.kind == LINE else 1.0 * np.isnan(x))[:, None]
