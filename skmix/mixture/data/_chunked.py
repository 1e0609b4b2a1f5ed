"""Columns in Dask chunks, as cells that keep their count, mean and variance.

One pass merges the sketch of ``partial_fit``, and some quantiles. Its even grid would be coarse
where heavy tails crowd most rows into a few cells, so a second cuts it at the quantiles too.
"""

from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..._chunked._chunks import Chunks, Piece
from ..._typing import Array
from ._column import Column, weighted_quantiles
from ._limits import SIDES, Limits, read_windows
from ._preparation import Readings
from ._reading import MixtureInputs, read_rows
from ._stream import EMPTY_SKETCH, Sketch, add_to_sketch, cut_sketches, merge_sketches

# The quantiles that stand for a chunk. A group of 1% of the rows still spans eighty.
_MARKS = 8_192
_LEVELS = (np.arange(_MARKS) + 0.5) / _MARKS
# A group ends where the gap between quantiles widens by this factor. Its tail is then cut at these
# multiples of the last gap.
_ABRUPT = 5.0
_TAIL_STEPS = np.geomspace(0.25, 250, 32)
MEASURED = 0  # Beside the two sides of a limit.


class Key(NamedTuple):
    column: int
    side: int


class Sketched(NamedTuple):
    table: MixtureInputs  # With no rows.
    sketches: dict[Key, Sketch]
    marks: dict[Key, Column]  # Quantiles, where a sketch no longer has the values themselves.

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
        key: _edges(sketched.sketches[key], marks.values) for key, marks in sketched.marks.items()
    }
    if not edges:
        return sketched
    parts = chunks.reduce(partial(_cut_piece, edges), partial(_merge_cut, edges))
    cut = {key: cut_sketches(each, edges[key]) for key, each in parts.items()}
    return sketched._replace(sketches=sketched.sketches | cut)


def _read(piece: Piece, units: Any = None) -> MixtureInputs:
    return read_rows(None, **piece.arguments, reset=False, units=units, is_part=True)


def _columns(table: MixtureInputs) -> dict[Key, Column]:
    found: dict[Key, Column] = {}
    for index in range(table.X.shape[1]):
        measured, limits = table._replace(errors=None).readings(index)
        found |= {Key(index, side): column for side, column in [(MEASURED, measured), *limits]}
    return {key: column for key, column in found.items() if len(column.values)}


def _marks(columns: list[Column]) -> Column:
    column = columns[0]
    if len(columns) > 1:
        values = np.concatenate([each.values for each in columns])
        weights = np.concatenate([each.weights for each in columns])
        order = np.argsort(values, kind="stable")  # Quick on sorted runs.
        column = Column(values[order], weights[order])
    return Column(
        weighted_quantiles(column, _LEVELS), np.full(_MARKS, column.total_weight / _MARKS)
    )


def _sketch_piece(names: list[str], truncation: Any, units: Any, piece: Piece) -> Sketched:
    table = _read(piece, units)
    for index, window in enumerate(read_windows(truncation, table.units)):
        if window.is_cut:
            table.require_inside(index, names[index], window)
    columns, none = _columns(table), np.empty((0, len(names)))
    sketches = {key: add_to_sketch(EMPTY_SKETCH, column) for key, column in columns.items()}
    return Sketched(
        MixtureInputs(none, None, None, None, None, table.units, table.remembered_errors),
        sketches,
        {key: _marks([columns[key]]) for key, sketch in sketches.items() if sketch.step},
    )


def _by_key(parts: list[dict[Key, Any]]) -> dict[Key, list[Any]]:
    keys = sorted({key for part in parts for key in part})
    return {key: [part[key] for part in parts if key in part] for key in keys}


def _merge(parts: list[Sketched]) -> Sketched:
    sketches, marks = {}, {}
    for key, each in _by_key([part.sketches for part in parts]).items():
        sketches[key] = merge_sketches(each)
        if sketches[key].step:
            own = [part for part in parts if key in part.sketches]
            marks[key] = _marks(
                [part.marks.get(key) or part.sketches[key].to_column() for part in own]
            )
    return Sketched(parts[0].table, sketches, marks)


def _edges(sketch: Sketch, marks: Array) -> Array:
    """Return the ascending edges of the cells for the second pass.

    A value that is several marks is a spike, and gets a cell to itself.
    """
    spikes, distinct = marks[1:][marks[1:] == marks[:-1]], np.unique(marks)
    edges = [sketch.lower_edges(), distinct, np.nextafter(spikes, np.inf)]
    with np.errstate(all="ignore"):
        for places in (distinct, distinct[::-1]):  # Follow the tails of narrow groups outwards.
            steps = np.diff(places)
            ends = np.flatnonzero(steps[1:] / steps[:-1] > _ABRUPT)
            edges.append((places[ends + 1, None] + steps[ends, None] * _TAIL_STEPS).ravel())
    every = np.concatenate(edges)
    return np.unique(every[np.isfinite(every)])


def _cut_piece(edges: dict[Key, Array], piece: Piece) -> dict[Key, list[Sketch]]:
    columns = _columns(_read(piece))
    return _merge_cut(edges, [{key: [Sketch.of(columns[key])] for key in columns.keys() & edges}])


def _merge_cut(
    edges: dict[Key, Array], parts: list[dict[Key, list[Sketch]]]
) -> dict[Key, list[Sketch]]:
    """Merge the sketches of several chunks, column by column.

    A cut costs as much for few values as for many, so wait until it is sure to save room.
    """
    merged = {key: list(chain(*each)) for key, each in _by_key(parts).items()}
    for key, sketches in merged.items():
        if sum(len(each.means) for each in sketches) > 2 * len(edges[key]):
            merged[key] = [cut_sketches(sketches, edges[key])]
    return merged
