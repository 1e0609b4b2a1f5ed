"""The mergeable summary behind ``partial_fit``.

Values are kept exactly until there are too many. Then they share the cells of a grid whose
step is the smallest power of two that leaves few enough cells occupied. That grid depends on
the values seen and not on their order, and a far value costs one cell.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array
from ._column import Column

MOST_CELLS = 65_536  # Under 2 MB a column, and thousands of cells for a usual group.


class Sketch(NamedTuple):
    means: Array
    weights: Array
    stds: Array
    step: float = 0.0  # 0 while the values are exact.

    @classmethod
    def of(cls, column: Column) -> Self:
        weights = np.ones(len(column.values)) if column.weights is None else column.weights
        return cls(column.values, weights, np.zeros(len(weights)))

    def lower_edges(self) -> Array:
        """Return where each cell begins. A value too far out to count steps to is its own."""
        if not self.step:
            return self.means
        with np.errstate(over="ignore"):
            edges = np.floor(self.means / self.step) * self.step
        return np.where(np.isfinite(edges), edges, self.means)

    def to_column(self) -> Column:
        return Column(self.means.copy(), self.weights, self.stds if self.stds.any() else None)


EMPTY_SKETCH = Sketch(np.empty(0), np.empty(0), np.empty(0))


def add_to_sketch(sketch: Sketch, chunk: Column) -> Sketch:
    return merge_sketches([sketch, Sketch.of(chunk)]) if len(chunk.values) else sketch


def merge_sketches(parts: list[Sketch]) -> Sketch:
    sketch = _on_grid(_joined(parts))
    if len(sketch.means) > MOST_CELLS and sketch.step == 0:
        # A gap as wide as the step always separates two cells, so the step is at least this.
        gap = np.partition(np.diff(sketch.means), -MOST_CELLS)[-MOST_CELLS]
        sketch = sketch._replace(step=2.0 ** (math.floor(math.log2(gap)) - 1))
    while len(sketch.means) > MOST_CELLS:
        sketch = _on_grid(sketch._replace(step=2 * sketch.step))
    return sketch


def cut_sketches(parts: list[Sketch], edges: Array) -> Sketch:
    """Merge what lies between the same two edges."""
    sketch = _joined(parts)
    first = np.append(0, np.searchsorted(sketch.means, edges))
    return _merge_cells(sketch, first[np.diff(first, append=len(sketch.means)) > 0])


def _joined(parts: list[Sketch]) -> Sketch:
    if len(parts) == 1:
        return parts[0]
    means, weights, stds, steps = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(means), kind="stable")
    ordered = (np.concatenate(each)[order] for each in (means, weights, stds))
    return Sketch._make([*ordered, max(steps)])


def _on_grid(sketch: Sketch) -> Sketch:
    keys = sketch.lower_edges()
    return _merge_cells(sketch, np.flatnonzero(np.append(True, keys[1:] != keys[:-1])))


def _merge_cells(sketch: Sketch, first: Array) -> Sketch:
    means, weights, stds, step = sketch.means, sketch.weights, sketch.stds, sketch.step
    if len(first) >= len(means):
        return sketch
    lengths = np.diff(first, append=len(means))
    offsets = means - np.repeat(means[first], lengths)
    unit = float(max(offsets.max(), stds.max())) or 1.0  # Squares in the user's could overflow.
    offsets /= unit
    totals = np.add.reduceat(weights, first)
    shifts = np.add.reduceat(weights * offsets, first) / totals
    squares = np.add.reduceat(weights * (offsets**2 + (stds / unit) ** 2), first) / totals
    spreads = np.sqrt(np.maximum(squares - shifts**2, 0.0))
    return Sketch(means[first] + unit * shifts, totals, unit * spreads, step)
