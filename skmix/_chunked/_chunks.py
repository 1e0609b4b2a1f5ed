"""Passes over rows in Dask chunks, on whichever scheduler the user has.

Every task can be run again from the graph alone, so a lost worker costs only time. Results are
merged in a fixed tree, so they do not depend on the scheduler.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._inputs._containers import is_dask, unwrap_xarray
from .._typing import Array
from .._warnings import default_errstate
from ._alignment import align, count_rows, slice_rows

MOST_GATHERED_ROWS, MOST_GATHERED_CELLS = 1_000_000, 10_000_000  # For what needs every row.
_PIECE_CELLS = 1_000_000  # A task takes its chunk in pieces, so that its own arrays are small.
_FAN_IN = 8
_BATCH_NUMBERS = 16_000_000  # Of results that wait on the workers to be collected.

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
        self.parts, self.lengths, self.constants = align(arguments, measure)
        self.starts = [0, *accumulate(self.lengths)]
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
        if hasattr(self.X, "chunks"):
            dtype = self.X.dtype if self.X.dtype.names else float
            n_rows = 1 if self.X.ndim == 2 or math.isnan(self.n_rows) else int(self.n_rows)
            return np.broadcast_to(np.zeros((), dtype), (n_rows, *self.X.shape[1:]))
        import pandas as pd

        if self.X.ndim == 1:
            return pd.Series([0.0], name=self.X.name)
        return pd.DataFrame(np.zeros((1, self.n_columns)), columns=self.X.columns)

    def gather(self) -> dict[str, Any]:
        import dask

        given = {name: unwrap_xarray(value) for name, value in self.arguments.items()}
        names = [name for name, value in given.items() if is_dask(value)]
        return given | dict(zip(names, dask.compute(*map(given.get, names)), strict=True))

    def _tasks(self, work: Callable[[Piece], Any], merge: Callable[[list[Any]], Any]) -> list[Any]:
        import dask

        job = _Job(work, merge, self.constants, max(_PIECE_CELLS // max(self.n_columns, 1), 1))
        shared, run = dask.delayed(job, traverse=False), dask.delayed(_Job.run)
        return [
            run(shared, index, start, **part)
            for index, (start, part) in enumerate(zip(self.starts, self.parts, strict=False))
        ]

    def reduce(
        self, work: Callable[[Piece], Result], merge: Callable[[list[Result]], Result]
    ) -> Result:
        """Make one pass. ``merge`` gets neighbouring results in their order."""
        import dask

        tasks = self._tasks(work, merge)
        shared, step = dask.delayed(_Job(work=None, merge=merge), traverse=False), _FAN_IN
        while len(tasks) > 1:
            groups = [tasks[start : start + step] for start in range(0, len(tasks), step)]
            tasks = [dask.delayed(_Job.combine)(shared, *group) for group in groups]
        return _unless_failed(tasks[0].compute())

    def collect(
        self, work: Callable[[Piece], tuple[Array, Result]], width: int = 1
    ) -> tuple[Array, list[Result]]:
        """Make one pass, in which ``work`` returns ``width`` numbers a row and anything else."""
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
        import dask

        batches = np.array(self.starts[:-1]) * width // _BATCH_NUMBERS
        for batch in np.unique(batches):
            for results in dask.compute(*(tasks[i] for i in np.flatnonzero(batches == batch))):
                yield from _unless_failed(results)

    def lazily(self, work: Callable[[Piece], Array], like: Array) -> Any:
        """Return a Dask array of results that are ``like`` this array, but for their length."""
        import dask
        import dask.array

        empty, finish = like[:0], dask.delayed(_concatenate)
        arrays = [
            dask.array.from_delayed(finish(task, empty), (length, *like.shape[1:]), meta=empty)
            for task, length in zip(self._tasks(work, list), self.lengths, strict=True)
        ]
        return dask.array.concatenate(arrays, allow_unknown_chunksizes=True)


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
    def run(self, index: int, start: float, **chunk: Any) -> Any:
        results, is_placed = [], not math.isnan(start)
        for offset in range(0, count_rows(chunk["X"]), self.piece_rows):
            stop, first = offset + self.piece_rows, offset + int(start if is_placed else 0)
            piece = {name: slice_rows(value, offset, stop) for name, value in chunk.items()}
            try:
                results.append(self.work(Piece(first, self.constants | piece)))
            except ValueError as error:
                return _Failure(
                    _renumbered(error, first, "" if is_placed else f" of chunk {index}")
                )
        return self.merge(results)

    @default_errstate
    def combine(self, *results: Any) -> Any:
        failures = [result for result in results if isinstance(result, _Failure)]
        return failures[0] if failures else self.merge(list(results))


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


def _concatenate(results: Any, empty: Array) -> Array:
    return np.concatenate([empty, *_unless_failed(results)])
