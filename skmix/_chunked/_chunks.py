"""Passes over rows in Dask chunks, on whichever scheduler the user has.

Every task can be run again from the graph alone, so a lost worker costs only time. Results are
merged in a fixed tree, so they do not depend on the scheduler.
"""

import math
import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._inputs._containers import is_dask, require_same_order, unwrap_xarray
from .._inputs._dask_order import PERSIST, RESHUFFLED, Fingerprint, is_frame
from .._typing import Array
from .._warnings import default_errstate
from ._alignment import Source, align, count_rows, join_rows, slice_rows

# The largest Dask input that is brought into memory for a method that needs every row.
MOST_GATHERED_ROWS = 1_000_000
MOST_GATHERED_CELLS = 10_000_000
_PIECE_CELLS = 1_000_000  # A task takes its chunk in pieces, so that its own arrays are small.
_FAN_IN = 2  # Results that one task merges. With more, more of them wait in memory.
_BATCH_NUMBERS = 16_000_000  # The most numbers that wait on the workers to be collected.

Result = TypeVar("Result")


class Piece(NamedTuple):
    """Some consecutive rows of every argument, as the user's containers."""

    start: int
    arguments: dict[str, Any]


def is_chunked(given: Any) -> bool:
    given = unwrap_xarray(given)
    return is_dask(given) and bool(getattr(given, "ndim", 0))


class Chunks:
    """X and the other arguments of one call."""

    def __init__(self, arguments: dict[str, Any], measure: bool = True) -> None:
        self.arguments, self.X = arguments, unwrap_xarray(arguments["X"])
        aligned = align(arguments, measure)
        self.parts, self.constants = aligned.parts, aligned.constants
        self.is_repeatable = aligned.is_repeatable
        self._probes, self._seen = aligned.probes, aligned.seen
        self.starts = [0, *accumulate(part.length for part in self.parts)]
        self.n_rows = self.starts[-1]
        self.n_columns = math.prod(self.X.shape[1:])

    @property
    def can_be_gathered(self) -> bool:
        n_cells = self.n_rows * self.n_columns
        return self.n_rows <= MOST_GATHERED_ROWS and n_cells <= MOST_GATHERED_CELLS

    def refusal(self, what: str, fix: str) -> ValueError:
        return ValueError(
            f"{what} needs every row in memory, and X is a Dask collection of {self.n_rows:,} rows "
            f"and {self.n_columns:,} column(s), over the limit of {MOST_GATHERED_ROWS:,} rows and "
            f"{MOST_GATHERED_CELLS:,} cells. {fix}, or pass X.compute() if you have the memory."
        )

    def header(self) -> Any:
        """Return zeros with X's columns and their names, without reading it."""
        if not is_frame(self.X):
            dtype = self.X.dtype if self.X.dtype.names else float
            n_rows = 1 if self.X.ndim == 2 or math.isnan(self.n_rows) else int(self.n_rows)
            return np.broadcast_to(np.zeros((), dtype), (n_rows, *self.X.shape[1:]))
        import pandas as pd

        if self.X.ndim == 1:
            return pd.Series([0.0], name=self.X.name)
        return pd.DataFrame(np.zeros((1, self.n_columns)), columns=self.X.columns)

    def require_order(self) -> None:
        """Refuse to give a result for each row where it would not line up with X."""
        if not self.is_repeatable:
            raise ValueError(
                f"X {RESHUFFLED}, so a result for each row would not line up with it. {PERSIST}"
            )

    def gather(self) -> dict[str, Any]:
        """Return the arguments in memory, from one computation."""
        given = {name: unwrap_xarray(value) for name, value in self.arguments.items()}
        names = [name for name in given if is_dask(given[name]) and name not in self.constants]
        if not self.n_rows:
            return given | self.constants | {name: given[name].compute() for name in names}
        filled = [part.arguments for part in self.parts if part.length or not self.is_repeatable]
        found = self._compute([[each[name] for each in filled] for name in names])
        return given | self.constants | dict(zip(names, map(join_rows, found), strict=True))

    def _tasks(self, work: Callable[[Piece], Any], merge: Callable[[list[Any]], Any]) -> list[Any]:
        import dask

        job = _Job(work, merge, self.constants, max(_PIECE_CELLS // max(self.n_columns, 1), 1))
        shared, run = dask.delayed(job, traverse=False), dask.delayed(_Job.run)
        tasks = []
        for index, (start, part) in enumerate(zip(self.starts, self.parts, strict=False)):
            # A task waits for its probes, or Dask would keep every chunk until it ran those last.
            probes = [self._probes[source] for source in part.sources]
            # Dask would optimise the whole graph anew for each call with keywords.
            given = tuple(part.arguments), *part.arguments.values()
            tasks.append(run(shared, index, start, probes, *given))
        return tasks

    def _compute(self, tasks: list[Any], sources: list[Source] | None = None) -> Any:
        """Run tasks that read these chunks, or all, and check that those are as they were."""
        import dask

        sources = list(self._probes) if sources is None else sources
        results, found = dask.compute(tasks, [self._probes[source] for source in sources])
        now = dict(zip(sources, found, strict=True))
        _require_unchanged(self._seen, now, self.is_repeatable)
        self._seen |= now
        return results

    def reduce(
        self, work: Callable[[Piece], Result], merge: Callable[[list[Result]], Result]
    ) -> Result:
        """Make one pass. ``merge`` gets neighbouring results in their order, but for None."""
        import dask

        tasks = self._tasks(work, merge)
        shared, step = dask.delayed(_Job(work=None, merge=merge), traverse=False), _FAN_IN
        while len(tasks) > 1:
            groups = [tasks[start : start + step] for start in range(0, len(tasks), step)]
            tasks = [dask.delayed(_Job.combine)(shared, *group) for group in groups]
        return _unless_failed(*self._compute(tasks))

    def collect(
        self, work: Callable[[Piece], tuple[Array, Result]], width: int = 1
    ) -> tuple[Array, list[Result]]:
        """Make one pass, in which ``work`` returns ``width`` numbers a row and anything else."""
        self.require_order()
        whole, others, filled = np.empty(0), [], 0
        for values, other in self._batched(self._tasks(work, list), width):
            if not filled:
                whole = np.empty((int(self.n_rows), *values.shape[1:]), values.dtype)
            whole = whole.astype(np.result_type(whole, values), copy=False)
            whole[filled : filled + len(values)] = values
            filled += len(values)
            others.append(other)
        return whole, others

    def _batched(self, tasks: list[Any], width: int) -> Iterator[Any]:
        batches = np.array(self.starts[:-1]) * width // _BATCH_NUMBERS
        for batch in np.unique(batches):
            numbers = np.flatnonzero(batches == batch)
            sources = [source for number in numbers for source in self.parts[number].sources]
            for results in self._compute([tasks[number] for number in numbers], sources):
                yield from _unless_failed(results) or []

    def lazily(self, work: Callable[[Piece], Array], like: Array) -> Any:
        """Return a Dask array with X's chunks, of results that are otherwise ``like`` this one."""
        import dask

        self.require_order()
        empty, chunks = like[:0], []
        for task, part in zip(self._tasks(work, list), self.parts, strict=True):
            seen = {source: self._seen[source] for source in part.sources}
            probes = [self._probes[source] for source in part.sources]
            chunks.append(dask.delayed(partial(_finish_chunk, empty, seen))(task, *probes))
        return _as_dask_array(chunks, [part.length for part in self.parts], empty)


def _as_dask_array(chunks: list[Any], lengths: list[float], empty: Array) -> Any:
    """Join the chunks' results into a Dask array.

    dask.array.concatenate would drop the empty chunks, which a frame needs to line up.
    """
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    name, others = f"skmix-{uuid.uuid4().hex}", empty.shape[1:]
    layer: Any = {
        (name, number, *[0] * len(others)): each.key for number, each in enumerate(chunks)
    }
    graph = HighLevelGraph.from_collections(name, layer, dependencies=chunks)
    return dask.array.Array(graph, name, (tuple(lengths), *zip(others)), meta=empty)


def _require_unchanged(
    before: dict[Source, Fingerprint], now: dict[Source, Fingerprint], is_ordered: bool = True
) -> None:
    for name in dict.fromkeys(source.name for source in now):
        own = [source for source in now if source.name == name]
        old, new = ([each[source] for source in own] for each in (before, now))
        if not is_ordered:
            old, new = [Fingerprint.without_order(old)], [Fingerprint.without_order(new)]
        if not all(map(Fingerprint.matches, old, new)):
            raise ValueError(
                f"The rows of {name} have changed: this Dask collection gives other rows each "
                "time that it is computed, or its chunks are not as long as it says. Seed any "
                f"random step. {PERSIST}"
            )


@dataclass
class _Failure:
    """Bad input travels as a result, so that the first row with a fault is the one reported."""

    error: Exception


@dataclass
class _Job:
    work: Any
    merge: Callable[[list[Any]], Any]
    constants: Any = None
    piece_rows: int = 0

    @default_errstate
    def run(
        self, index: int, start: float, _probes: Any, names: tuple[str, ...], *values: Any
    ) -> Any:
        chunk = dict(zip(names, values, strict=True))
        results, is_placed = [], not math.isnan(start)
        for offset in range(0, count_rows(chunk["X"]), self.piece_rows):
            stop, first = offset + self.piece_rows, offset + int(start if is_placed else 0)
            piece = {name: slice_rows(value, offset, stop) for name, value in chunk.items()}
            try:
                if not offset:
                    require_same_order(chunk["X"], chunk)
                results.append(self.work(Piece(first, self.constants | piece)))
            except ValueError as error:
                return _Failure(
                    _renumbered(error, first, "" if is_placed else f" of chunk {index}")
                )
        return self.combine(*results)

    @default_errstate
    def combine(self, *results: Any) -> Any:
        """Return None where there are no rows."""
        found = [result for result in results if result is not None]
        failures = [result for result in found if isinstance(result, _Failure)]
        if failures or not found:
            return failures[0] if failures else None
        return self.merge(found)


def _renumbered(error: ValueError, first: int, where: str) -> ValueError:
    """Count a message's row from the start of X, and not from that of the piece."""
    message, count = re.subn(
        r"\bin row (\d+)", lambda found: f"in row {first + int(found[1])}{where}", str(error)
    )
    return ValueError(message) if count else error


def _unless_failed(result: Any) -> Any:
    if isinstance(result, _Failure):
        raise result.error
    return result


def _finish_chunk(
    empty: Array, seen: dict[Source, Fingerprint], results: Any, *found: Fingerprint
) -> Array:
    _require_unchanged(seen, dict(zip(seen, found, strict=True)))
    return np.concatenate([empty, *(_unless_failed(results) or [])])
