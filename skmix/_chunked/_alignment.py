"""Cutting the per-row arguments where X is cut, so that their rows stay paired."""

import math
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._inputs._containers import is_dask, is_pandas, unwrap_xarray
from .._inputs._dask_order import (
    PERSIST,
    RESHUFFLED,
    Fingerprint,
    delayed_chunks,
    is_frame,
    is_repeatable,
    last_shuffles,
    never_run,
)
from .._inputs._per_row import describe_mismatch

_FINGERPRINT_ROWS = 1_000  # Enough to notice another order or other values, at no cost.


class Source(NamedTuple):
    """One chunk of one argument."""

    name: str
    number: int


class Part(NamedTuple):
    """The rows of one of X's chunks."""

    arguments: dict[str, Any]  # Delayed.
    sources: list[Source]
    length: float  # NaN if unknown.


class Aligned(NamedTuple):
    parts: list[Part]
    constants: dict[str, Any]  # The arguments that are the same for all rows.
    probes: dict[Source, Any]  # Delayed fingerprints,
    seen: dict[Source, Fingerprint]  # and what is known of them.
    is_repeatable: bool  # Whether the rows keep their order from one computation to the next.


def align(arguments: dict[str, Any], measure: bool) -> Aligned:
    """Return the arguments cut into the same chunks of rows as X.

    Unknown lengths cost a pass, which is spared if X is alone and ``measure`` is false.
    """
    import dask

    given = {name: unwrap_xarray(value) for name, value in arguments.items()}
    constants = {name: value for name, value in given.items() if not _has_rows(value)}
    constants |= {name: value.compute() for name, value in constants.items() if is_dask(value)}
    per_row = {name: value for name, value in given.items() if name not in constants}
    chunks = _split_together({name: value for name, value in per_row.items() if is_dask(value)})
    repeatable = is_repeatable([chunk for each in chunks.values() for chunk in each])
    probe, most_rows = dask.delayed(Fingerprint.of), _FINGERPRINT_ROWS if repeatable else None
    probes = {
        Source(name, number): probe(chunk, most_rows)
        for name, each in chunks.items()
        for number, chunk in enumerate(each)
    }
    seen = _known_lengths(per_row, list(probes))
    unknown = {source: each for source, each in probes.items() if source not in seen}
    if unknown and not measure and len(per_row) == 1:
        parts = [Part({"X": chunk}, [], math.nan) for chunk in chunks["X"]]
        return Aligned(parts, constants, {}, {}, repeatable)
    seen |= zip(unknown, dask.compute(*unknown.values()), strict=True)

    edges = {
        name: [0, *accumulate(seen[Source(name, number)].length for number in range(len(each)))]
        for name, each in chunks.items()
    }
    _require_equal_lengths(per_row, edges)
    if not repeatable:
        _require_same_shuffles(list(per_row), chunks, edges)
    parts = [_part(number, per_row, chunks, edges) for number in range(len(chunks["X"]))]
    return Aligned(parts, constants, probes, seen, repeatable)


def _part(
    number: int, per_row: dict[str, Any], chunks: dict[str, list[Any]], edges: dict[str, list[int]]
) -> Part:
    import dask

    start, stop = edges["X"][number : number + 2]
    arguments, sources = {}, []
    for name, value in per_row.items():
        if name not in chunks:
            arguments[name] = dask.delayed(slice_rows(value, start, stop), traverse=False)
        elif (own := edges[name]) == edges["X"]:
            arguments[name] = chunks[name][number]
            sources.append(Source(name, number))
        elif stop > start:
            first, last = np.searchsorted(own, start, "right") - 1, np.searchsorted(own, stop)
            ends = start - own[first], stop - own[first]
            arguments[name] = dask.delayed(_rows_between)(*ends, *chunks[name][first:last])
            sources += [Source(name, each) for each in range(first, last)]
    return Part(arguments, sources, stop - start)


def _require_equal_lengths(per_row: dict[str, Any], edges: dict[str, list[int]]) -> None:
    n_rows = edges["X"][-1]
    for name, value in per_row.items():
        length = edges[name][-1] if name in edges else len(value)
        if length != n_rows:
            others = getattr(value, "shape", ())[1:]
            raise ValueError(describe_mismatch(name, (length, *others), (n_rows, *others), False))


def _require_same_shuffles(
    names: list[str], chunks: dict[str, list[Any]], edges: dict[str, list[int]]
) -> None:
    """Refuse arguments that do not pass through the same shuffles as X.

    Rows whose order changes stay paired only if they pass through the same tasks.
    """
    of_x = last_shuffles(chunks["X"])
    for name in names:
        if edges.get(name) != edges["X"] or last_shuffles(chunks[name]) != of_x:
            raise ValueError(
                f"X or {name} {RESHUFFLED}, and the two are not columns of one frame, so their "
                f"rows cannot be matched. {PERSIST}"
            )


def count_rows(chunk: Any) -> int:
    return int(chunk.shape[0])  # A sparse matrix has no len.


def slice_rows(given: Any, start: int, stop: int) -> Any:
    given = given.tocsr() if sparse.issparse(given) else given
    return (given.iloc if is_pandas(given) else given)[start:stop]


def join_rows(parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    if is_pandas(parts[0]):
        import pandas as pd

        # Partitions whose categories differ would lose the dtype.
        joined, dtypes = pd.concat(parts), pd.DataFrame(parts[0]).dtypes
        names = dtypes.index[dtypes == "category"]
        return joined.astype(dict.fromkeys(names, "category")) if joined.ndim == 2 else joined
    if sparse.issparse(parts[0]):
        return sparse.vstack(parts)
    return (np.ma if any(map(np.ma.isMaskedArray, parts)) else np).concatenate(parts)


def _has_rows(given: Any) -> bool:
    if hasattr(given, "ndim"):
        return bool(given.ndim)
    return hasattr(given, "__len__") and not isinstance(given, str | dict | set)


def _split_together(collections: dict[str, Any]) -> dict[str, list[Any]]:
    """Return each collection's delayed chunks. Those from one source share its tasks."""
    frames = {name: each for name, each in collections.items() if is_frame(each)}
    chunks = {
        name: delayed_chunks(each) for name, each in (collections | _simplified(frames)).items()
    }
    if len({last_shuffles(chunks[name]) for name in frames}) > 1:
        # Dask gave each a shuffle of its own columns. As they were written, they may share one.
        chunks |= {name: delayed_chunks(each) for name, each in frames.items()}
    return chunks


def _simplified(frames: dict[str, Any]) -> dict[str, Any]:
    """Let frames read only the columns that they need, as one query.

    A full optimisation would also merge partitions, which a lazy result has to keep.
    """
    if not frames or not all(hasattr(type(each), "simplify") for each in frames.values()):
        return {}  # Dask before 2025 can run without query planning.
    first, *others = frames.values()
    query = first.map_partitions(never_run, *others, meta=first._meta).simplify().expr
    pairs = zip(frames.items(), query.args, strict=True)
    return {name: type(frame)(expression) for (name, frame), expression in pairs}


def _known_lengths(per_row: dict[str, Any], sources: list[Source]) -> dict[Source, Fingerprint]:
    of_arrays = [source for source in sources if not is_frame(per_row[source.name])]
    lengths = {source: per_row[source.name].chunks[0][source.number] for source in of_arrays}
    return {source: Fingerprint(each) for source, each in lengths.items() if not math.isnan(each)}


def _rows_between(start: int, stop: int, *chunks: Any) -> Any:
    """Return these rows of the chunks, as if they were one."""
    parts = []
    for chunk in chunks:
        parts.append(slice_rows(chunk, max(start, 0), stop))
        start, stop = start - count_rows(chunk), stop - count_rows(chunk)
    return join_rows(parts)
