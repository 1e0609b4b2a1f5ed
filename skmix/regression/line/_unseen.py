"""Rare categories that a sample of chunks has missed."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from ..._typing import Array
from ..data._chunked import ChunkedRows, ends_of, stack_then
from ..data._rows import Rows, stack_rows
from ..data._sampling import RARE, lowest
from ..data._scaling import measure_scaling
from ._relation import LINE
from ._space import find_directions, largest_offset

_SEEN = 1e-6  # A row that lies this far along a direction, in standard units, tells of it.


def with_unseen_rows(centered: bool, rows: Rows, source: ChunkedRows) -> Rows:
    """Add rows of any rare category that has no column of its own, at a pass for each."""
    priorities = cast(Array, rows.priority)
    usual = lowest(priorities, max(len(priorities) // RARE, RARE * rows.X.shape[1])).chosen
    seen = rows.take(np.unique(np.concatenate([usual, *ends_of(rows.X.T, priorities)])))
    scaling = measure_scaling(seen, centered)
    for _ in range(rows.X.shape[1]):
        standard = scaling.standardise(seen, keep_x=False)
        space = find_directions(standard, scaling, centered, largest_offset(standard, scaling))
        if not space.unseen.size:
            break
        pick = partial(_along, space.unseen.T, scaling.standard_x)
        found = source.reduce(pick, partial(stack_then, pick))
        if np.isin(found.priority, cast(Array, seen.priority)).all():
            break
        seen = stack_rows([seen, found])
        rows = stack_rows([rows, found.take(~np.isin(found.priority, cast(Array, rows.priority)))])
    return rows


def _along(points: Array, standardise: Callable[[Array], Array], rows: Rows) -> Rows:
    X, priorities = standardise(rows.X), cast(Array, rows.priority)
    limits = _SEEN * np.maximum(np.abs(X).max(axis=1, initial=0), 1.0)
    groups = [
        np.flatnonzero(np.abs(LINE.evaluate(X, params[None])[0]) > limits) for params in points
    ]
    return rows.take(
        np.unique(np.concatenate([g[lowest(priorities[g], RARE).chosen] for g in groups]))
    )
