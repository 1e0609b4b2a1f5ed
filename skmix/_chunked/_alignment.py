"""Cutting the per-row arguments where X is cut."""

import math
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._inputs._containers import is_dask, unwrap_xarray
from .._inputs._per_row import describe_mismatch


class Aligned(NamedTuple):
    parts: list[dict[str, Any]]  # For each chunk that may hold rows, its delayed arguments.
    lengths: list[float]  # NaN where unknown.
    constants: dict[str, Any]  # The arguments that are the same for all rows.


def align(arguments: dict[str, Any], measure: bool) -> Aligned:
    """Unknown lengths cost a pass, which is spared if X is alone and ``measure`` is false."""
    import dask

    given = {name: unwrap_xarray(value) for name, value in arguments.items()}
    constants = {name: value for name, value in given.items() if not _has_rows(value)}
    constants |= {name: value.compute() for name, value in constants.items() if is_dask(value)}
    per_row = {name: value for name, value in given.items() if name not in constants}
    chunks = {name: _split(value) for name, value in per_row.items() if is_dask(value)}
    lengths = {name: _known_lengths(per_row[name], len(each)) for name, each in chunks.items()}
    unknown = [name for name, each in lengths.items() if math.isnan(sum(each))]
    if unknown and not measure and len(per_row) == 1:
        return Aligned([{"X": chunk} for chunk in chunks["X"]], lengths["X"], constants)
    if unknown:
        (found,) = dask.compute(
            {name: [*map(dask.delayed(count_rows), chunks[name])] for name in unknown}
        )
        lengths |= found

    edges = {name: [0, *accumulate(map(int, each))] for name, each in lengths.items()}
    n_rows = edges["X"][-1]
    for name, value in per_row.items():
        length = edges[name][-1] if name in edges else len(value)
        if length != n_rows:
            others = getattr(value, "shape", ())[1:]
            raise ValueError(describe_mismatch(name, (length, *others), (n_rows, *others), False))

    def between(name: str, start: int, stop: int) -> Any:
        if name not in chunks:
            return dask.delayed(slice_rows(per_row[name], start, stop), traverse=False)
        own = edges[name]
        first, last = np.searchsorted(own, start, "right") - 1, np.searchsorted(own, stop)
        if last == first + 1 and (own[first], own[last]) == (start, stop):
            return chunks[name][first]
        return dask.delayed(_join)(start - own[first], stop - own[first], *chunks[name][first:last])

    spans = [(start, stop) for start, stop in pairwise(edges["X"]) if stop > start]
    parts = [{name: between(name, *span) for name in per_row} for span in spans]
    return Aligned(parts, [stop - start for start, stop in spans], constants)


def count_rows(chunk: Any) -> int:
    return int(chunk.shape[0])  # A sparse matrix has no len.


def slice_rows(given: Any, start: int, stop: int) -> Any:
    given = given.tocsr() if sparse.issparse(given) else given
    return getattr(given, "iloc", given)[start:stop]


def _has_rows(given: Any) -> bool:
    if hasattr(given, "ndim"):
        return bool(given.ndim)
    return hasattr(given, "__len__") and not isinstance(given, str | dict | set)


def _split(given: Any) -> list[Any]:
    """Arguments taken from one source must share its chunks, so tasks are not fused."""
    if hasattr(given, "chunks"):
        whole_rows = given.rechunk(dict.fromkeys(range(1, given.ndim), -1))
        return list(whole_rows.to_delayed(optimize_graph=False).ravel())
    if hasattr(given, "optimize"):  # A frame then reads only the columns that it needs.
        given = given.optimize(fuse=False)
    return list(given.to_delayed(optimize_graph=False))


def _known_lengths(given: Any, n_chunks: int) -> list[float]:
    return list(given.chunks[0]) if hasattr(given, "chunks") else [math.nan] * n_chunks


def _join(start: int, stop: int, *chunks: Any) -> Any:
    """Return these rows of the chunks, as if they were one."""
    parts = []
    for chunk in chunks:
        parts.append(slice_rows(chunk, max(start, 0), stop))
        start, stop = start - count_rows(chunk), stop - count_rows(chunk)
    if hasattr(parts[0], "iloc"):
        import pandas as pd

        return pd.concat(parts)
    return (np.ma if any(map(np.ma.isMaskedArray, parts)) else np).concatenate(parts)
