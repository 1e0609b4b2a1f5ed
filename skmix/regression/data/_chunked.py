"""Rows in Dask chunks: passes over them, and a sample that stands for them all."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..._chunked._chunks import Chunks, Piece
from ..._inputs._per_row import read_table, require_some_weight
from ..._typing import Array
from ._options import require_width
from ._preparation import Standardiser
from ._reading import Inputs, read_inputs
from ._rows import Rows, stack_rows
from ._sampling import RARE, lowest, lowest_values


class ChunkedRows(NamedTuple):
    chunks: Chunks
    standardiser: Standardiser | None = None

    def reduce(self, work: Callable[[Rows], Any], merge: Callable[[list[Any]], Any]) -> Any:
        """Make a pass over the rows that count, with their priorities."""
        on_piece = partial(_on_rows, work, self.standardiser, True)
        return self.chunks.reduce(on_piece, merge)

    def total(self, work: Callable[[Rows], Any]) -> Any:
        on_piece = partial(_on_rows, work, self.standardiser, False)
        return self.chunks.reduce(on_piece, add_up)


Reader = Callable[[Piece], Inputs]


def read_piece(piece: Piece, encode: Any = None) -> Inputs:
    arguments = dict(piece.arguments)
    table = read_table(None, arguments.pop("X"), reset=False, encode=encode)
    return read_inputs(table, **arguments, is_part=True, skips_missing=encode is not None)


def _on_rows(
    work: Callable[[Rows], Any],
    standardiser: Standardiser | None,
    with_priorities: bool,
    piece: Piece,
) -> Any:
    inputs = read_piece(piece)
    rows = inputs.with_priorities(piece.start) if with_priorities else inputs.rows
    rows = (rows if standardiser is None else standardiser.apply(rows)).weighted()
    return work(rows) if len(rows.y) else None


def stack_then(pick: Callable[[Rows], Rows], parts: list[Rows]) -> Rows:
    return pick(stack_rows(parts))


def add_up(results: Sequence[Any]) -> Any:
    """Add arrays, or named tuples field by field."""
    if isinstance(results[0], tuple):
        kind: Any = type(results[0])
        return kind._make(map(add_up, zip(*results, strict=True)))
    return sum(results)


def survey(chunks: Chunks, size: int, needs_width: bool) -> Inputs:
    """Check every row, and return ``size`` of them and the extreme ones, weighted as all."""
    inputs = chunks.reduce(partial(_survey_piece, size, needs_width), partial(_merge_surveys, size))
    rows = inputs.rows
    require_some_weight(len(rows.y) or chunks.arguments["sample_weight"] is None)
    if len(rows.y) <= size:
        return inputs
    drawn, weight = lowest(cast(Array, rows.priority), size), rows.weight.copy()
    weight[drawn.chosen] = np.maximum(weight[drawn.chosen], 1 / drawn.bar)
    return inputs._replace(rows=rows._replace(weight=weight))


def _survey_piece(size: int, needs_width: bool, piece: Piece) -> Inputs:
    inputs = read_piece(piece)
    if needs_width:
        require_width(inputs.rows, inputs.rows.weight > 0)
    rows = inputs.with_priorities(piece.start).weighted()
    return inputs._replace(rows=_notable(rows, size), mask=None)


def _merge_surveys(size: int, parts: list[Inputs]) -> Inputs:
    return parts[0]._replace(rows=_notable(stack_rows([part.rows for part in parts]), size))


def _notable(rows: Rows, size: int) -> Rows:
    """Keep the lowest priorities and each column's ends, which hold any rare category or limit."""
    priorities = cast(Array, rows.priority)
    if len(priorities) <= size + 1:
        return rows.take(np.arange(len(priorities)))  # A view would keep the whole chunk alive.
    chosen, columns = [lowest(priorities, size + 1).chosen], [*rows.X.T, rows.y]
    columns += [each for each in (rows.y_err, rows.censored) if each is not None and len(each) > 1]
    if rows.outlier_prior is not None:
        columns.append(np.nan_to_num(rows.outlier_prior, nan=-1.0))
    return rows.take(np.unique(np.concatenate([*chosen, *ends_of(columns, priorities)])))


def ends_of(columns: Iterable[Array], priorities: Array) -> list[Array]:
    return [
        lowest_values(side * column, priorities, RARE) for column in columns for side in (1, -1)
    ]
