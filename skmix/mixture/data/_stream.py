"""The mergeable summary behind ``partial_fit``.

Values are kept exactly until there are too many. Then they share the cells of a grid whose
step is the smallest power of two that leaves few enough cells occupied. That grid depends on
the values seen and not on their order, and a far value costs one cell.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ._column import Column

MOST_CELLS = 65_536  # Under 2 MB a column, and thousands of cells for a usual group.


class Sketch(NamedTuple):
    means: Array
    weights: Array
    stds: Array
    step: float = 0.0  # 0 while the values are exact.

    def to_column(self) -> Column:
        return Column(self.means.copy(), self.weights, self.stds if self.stds.any() else None)


EMPTY_SKETCH = Sketch(np.empty(0), np.empty(0), np.empty(0))


def add_to_sketch(sketch: Sketch, chunk: Column) -> Sketch:
    if not len(chunk.values):
        return sketch
    weights = np.ones(len(chunk.values)) if chunk.weights is None else chunk.weights
    new = _merge_cells(Sketch(chunk.values, weights, np.zeros(len(weights)), sketch.step))
    means, weights = np.append(sketch.means, new.means), np.append(sketch.weights, new.weights)
    stds = np.append(sketch.stds, new.stds)
    order = np.argsort(means, kind="stable")
    sketch = _merge_cells(Sketch(means[order], weights[order], stds[order], sketch.step))
    if len(sketch.means) > MOST_CELLS and sketch.step == 0:
        # A gap as wide as the step always separates two cells, so the step is at least this.
        gap = np.partition(np.diff(sketch.means), -MOST_CELLS)[-MOST_CELLS]
        sketch = sketch._replace(step=2.0 ** (math.floor(math.log2(gap)) - 1))
    while len(sketch.means) > MOST_CELLS:
        sketch = _merge_cells(sketch._replace(step=2 * sketch.step))
    return sketch


def _merge_cells(sketch: Sketch) -> Sketch:
    means, weights, stds, step = sketch.means, sketch.weights, sketch.stds, sketch.step
    keys = np.floor(means / step) if step else means
    first = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    if len(first) == len(means):
        return sketch
    lengths = np.diff(first, append=len(means))
    unit = step or float(stds.max()) or 1.0  # Squares in the user's units could overflow.
    offsets = (means - np.repeat(means[first], lengths)) / unit
    totals = np.add.reduceat(weights, first)
    shifts = np.add.reduceat(weights * offsets, first) / totals
    squares = np.add.reduceat(weights * (offsets**2 + (stds / unit) ** 2), first) / totals
    spreads = np.sqrt(np.maximum(squares - shifts**2, 0.0))
    return Sketch(means[first] + unit * shifts, totals, unit * spreads, step)
