"""Columns in Dask chunks, as cells that keep their count, mean and variance.

One pass merges the sketch of ``partial_fit``, and some quantiles. Its even grid would be coarse
where heavy tails crowd most rows into a few cells, so a second cuts it at the quantiles too.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._chunked._chunks import Chunks, Piece
from ..._typing import Array
from ._column import Column, weighted_quantiles
from ._limits import SIDES, Limits, read_windows
from ._preparation import Readings
from ._reading import Table, read_rows
from ._stream import EMPTY_SKETCH, Sketch, add_to_sketch, cut_sketches, merge_sketches

_MARKS = 8_192  # Between two, a group of a hundredth of the rows changes little.
_LEVELS = (np.arange(_MARKS) + 0.5) / _MARKS
# A group ends where the next gap between marks is this many times as wide. Its tail is cut at these
# multiples of the last gap.
_ABRUPT, _TAIL_STEPS = 5.0, np.geomspace(0.25, 250, 32)
MEASURED = 0  # Beside the two sides of a limit.


class Key(NamedTuple):
    column: int
    side: int


class Sketched(NamedTuple):
    table: Table  # With no rows.
    sketches: dict[Key, Sketch]
    marks: dict[Key, Column]

    def measured(self, index: int) -> Sketch:
        return self.sketches.get(Key(index, MEASURED), EMPTY_SKETCH)

    def readings(self, index: int) -> Readings:
        """Give every cell any error that all the rows share."""

        def column(sketch: Sketch) -> Column:
            errors = self.table.remembered_errors
            own = None if errors is None else np.full(len(sketch.means), errors[index])
            return sketch.to_column()._replace(errors=own)

        keys = [Key(index, side) for side in SIDES if Key(index, side) in self.sketches]
        limits = tuple(Limits(key.side, column(self.sketches[key])) for key in keys)
        return Readings(column(self.measured(index)), limits)


def sketch_chunks(chunks: Chunks, names: list[str], truncation: Any, units: Any = None) -> Sketched:
    """Check every row, in one pass."""
    return chunks.reduce(partial(_sketch_piece, names, truncation, units), _merge)


def refine(chunks: Chunks, sketched: Sketched) -> Sketched:
    """Make the second pass, unless the values were few enough to keep exactly."""
    edges = {
        key: _edges(sketch, sketched.marks[key].values)
        for key, sketch in sketched.sketches.items()
        if sketch.step
    }
    if not edges:
        return sketched
    cut = chunks.reduce(partial(_cut_piece, edges), partial(_merge_cut, edges))
    return sketched._replace(sketches=sketched.sketches | cut)


def _read(piece: Piece, units: Any = None) -> Table:
    return read_rows(None, **piece.arguments, reset=False, units=units, is_part=True)


def _columns(table: Table) -> dict[Key, Column]:
    found: dict[Key, Column] = {}
    for index in range(table.X.shape[1]):
        measured, limits = table._replace(errors=None).readings(index)
        found |= {Key(index, side): column for side, column in [(MEASURED, measured), *limits]}
    return {key: column for key, column in found.items() if len(column.values)}


def _marks(column: Column) -> Column:
    return Column(
        weighted_quantiles(column, _LEVELS), np.full(_MARKS, column.total_weight / _MARKS)
    )


def _sketch_piece(names: list[str], truncation: Any, units: Any, piece: Piece) -> Sketched:
    table = _read(piece, units)
    for index, window in enumerate(read_windows(truncation, table.units)):
        if window.is_cut:
            table.require_inside(index, names[index], window)
    columns, none = _columns(table), np.empty((0, len(names)))
    return Sketched(
        Table(none, None, None, None, None, table.units, table.remembered_errors),
        {key: add_to_sketch(EMPTY_SKETCH, column) for key, column in columns.items()},
        {key: _marks(column) for key, column in columns.items()},
    )


def _by_key(parts: list[dict[Key, Any]]) -> dict[Key, list[Any]]:
    keys = sorted({key for part in parts for key in part})
    return {key: [part[key] for part in parts if key in part] for key in keys}


def _merge(parts: list[Sketched]) -> Sketched:
    sketches, marks = _by_key([part.sketches for part in parts]), {}
    for key, columns in _by_key([part.marks for part in parts]).items():
        values = np.concatenate([column.values for column in columns])
        weights, order = np.concatenate([column.weights for column in columns]), np.argsort(values)
        marks[key] = _marks(Column(values[order], weights[order]))
    return Sketched(parts[0].table, {key: merge_sketches(sketches[key]) for key in sketches}, marks)


def _edges(sketch: Sketch, marks: Array) -> Array:
    """A value that is several marks is a spike, and gets a cell to itself."""
    spikes, distinct = marks[1:][marks[1:] == marks[:-1]], np.unique(marks)
    edges = [sketch.lower_edges(), distinct, np.nextafter(spikes, np.inf)]
    with np.errstate(all="ignore"):
        for places in (distinct, distinct[::-1]):  # Follow the tails of narrow groups outwards.
            steps = np.diff(places)
            ends = np.flatnonzero(steps[1:] / steps[:-1] > _ABRUPT)
            edges.append((places[ends + 1, None] + steps[ends, None] * _TAIL_STEPS).ravel())
    every = np.concatenate(edges)
    return np.unique(every[np.isfinite(every)])


def _cut_piece(edges: dict[Key, Array], piece: Piece) -> dict[Key, Sketch]:
    return {
        key: cut_sketches([Sketch.of(column)], edges[key])
        for key, column in _columns(_read(piece)).items()
        if key in edges
    }


def _merge_cut(edges: dict[Key, Array], parts: list[dict[Key, Sketch]]) -> dict[Key, Sketch]:
    return {key: cut_sketches(each, edges[key]) for key, each in _by_key(parts).items()}
