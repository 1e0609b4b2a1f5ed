"""Whether a Dask collection gives the same rows, in the same order, each time that it is computed.

A shuffle on disk or between workers, as in a merge, a sort or a groupby, hands its rows on in the
order in which they happened to arrive.
"""

import uuid
from functools import partial
from graphlib import TopologicalSorter
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from .._typing import Array

PERSIST = (
    "Persist the frame first, as in frame = frame.persist(), or write it to disk and read it "
    "back. Then take every argument from that."
)
RESHUFFLED = (
    "comes from a Dask shuffle (a merge, shuffle, groupby, or a sort with ties), whose rows come "
    "in another order each time"
)
_BARRIERS = ("barrier-", "shuffle-barrier-")  # Dask's names for the task that ends a shuffle.
# A single tie passes each other order by even odds. The first order, alone, settles most cases.
_ORDERS = 8
_ROUNDING = 1e-10  # Sums that Dask takes in another order differ by less.
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # Its multiples, modulo 1, give each place a weight of its own.


class Fingerprint(NamedTuple):
    """A chunk's length, and sums over each of its columns."""

    length: int
    sums: Array = np.empty(0)  # Empty if unknown.
    sums_by_place: Array = np.empty(0)
    magnitudes: Array = np.empty(0)

    @classmethod
    def of(cls, chunk: Any, most_rows: int | None = None) -> Self:
        length = int(chunk.shape[0])
        some = chunk.tocsr() if sparse.issparse(chunk) else getattr(chunk, "iloc", chunk)
        some = some[:: length // most_rows + 1 if most_rows else 1]
        try:
            values = _as_floats(some)
        except (TypeError, ValueError):  # Reading the rows will say what is wrong with them.
            return cls(length)
        with np.errstate(all="ignore"):
            places = np.arange(len(values)) * _GOLDEN_RATIO % 1
            sums = values.sum(axis=0), places @ values, np.abs(values).sum(axis=0)
        return cls(length, *map(np.atleast_1d, sums))

    @classmethod
    def without_order(cls, parts: list[Self]) -> Self:
        """Return the length and sums of all these chunks' rows, whatever their order."""
        known = [part for part in parts if part.sums.size] or parts
        with np.errstate(all="ignore"):
            sums = np.sum([part.sums for part in known], axis=0)
            magnitudes = np.sum([part.magnitudes for part in known], axis=0)
        return cls(sum(part.length for part in parts), sums, np.zeros_like(sums), magnitudes)

    def matches(self, other: Self) -> bool:
        if self.sums.shape != other.sums.shape:
            return self.length == other.length
        with np.errstate(all="ignore"):
            gaps = np.abs([self.sums - other.sums, self.sums_by_place - other.sums_by_place])
            return self.length == other.length and not (gaps > _ROUNDING * self.magnitudes).any()


def _as_floats(chunk: Any) -> Array:
    if sparse.issparse(chunk):
        chunk = chunk.toarray()
    elif hasattr(chunk, "iloc"):
        columns = [chunk] if chunk.ndim == 1 else [each for _, each in chunk.items()]
        chunk = np.transpose(list(map(_column_as_floats, columns)))
    values = np.asarray(chunk).real.astype(float, copy=False)
    return np.where(np.isfinite(values), values, 0.0)


def _column_as_floats(column: Any) -> Array:
    """Return a column as floats of shape (n_rows,), for a fingerprint.

    Text and dates count by a hash, since they too show whether the rows have moved.
    """
    import pandas as pd

    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    return pd.util.hash_pandas_object(column, index=False).to_numpy() / 2.0**64


def is_frame(given: Any) -> bool:
    """Tell a Dask frame or series from an array. A frame has its columns as attributes too."""
    return hasattr(type(given), "map_partitions")


def delayed_chunks(given: Any) -> list[Any]:
    """Return whole rows, by the tasks as they stand: optimising would part them from others."""
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    if not is_frame(given):
        whole_rows = given.rechunk(dict.fromkeys(range(1, given.ndim), -1))
        return list(whole_rows.to_delayed(optimize_graph=False).ravel())
    # Before 2025, a frame's to_delayed optimises whatever it is told.
    layer = f"chunks-{uuid.uuid4().hex}"
    graph = HighLevelGraph({layer: dict(given.__dask_graph__())}, {layer: set()})
    return [Delayed(key, graph, layer=layer) for key in given.__dask_keys__()]


class _Lineage(NamedTuple):
    """The tasks behind some chunks, back to the last shuffle on each path."""

    graph: dict[Any, Any]
    inputs: dict[Any, list[Any]]  # Of each task on those paths.
    shuffled: set[Any]  # The tasks that hand a shuffle's rows on.


def _trace(chunks: list[Any]) -> _Lineage:
    import dask
    from dask.core import get_dependencies

    found = _Lineage(dict(dask.delayed(never_run)(*chunks).__dask_graph__()), {}, set())
    names = {key: str(key[0] if isinstance(key, tuple) else key) for key in found.graph}
    barriers = {key for key, name in names.items() if name.startswith(_BARRIERS)}
    waiting = [chunk.key for chunk in chunks] if barriers else []
    while waiting:
        if (key := waiting.pop()) in found.inputs:
            continue
        inputs = get_dependencies(found.graph, key) & found.graph.keys()
        if inputs & barriers:
            found.shuffled.add(key)
        else:
            found.inputs[key] = list(inputs)
            waiting += inputs
    return found


def never_run(*chunks: Any) -> None:
    """Stands for a task that needs all of them."""


def last_shuffles(chunks: list[Any]) -> frozenset[Any]:
    """Return the keys of the tasks that decide the order of these delayed chunks' rows."""
    return frozenset(_trace(chunks).shuffled)


def is_repeatable(chunks: list[Any]) -> bool:
    """Compare delayed chunks with what they would be if the shuffles gave other orders.

    A sort without ties undoes any order. Without a shuffle, nothing is computed.
    """
    from dask.delayed import Delayed

    lineage, keys = _trace(chunks), [chunk.key for chunk in chunks]
    for seeds in (range(1), range(1, _ORDERS)) if lineage.shuffled else ():
        name, graph, checks = f"reordered-{uuid.uuid4().hex}", dict(lineage.graph), {}
        for seed in seeds:
            twins = _add_twins(graph, lineage, f"{name}-{seed}", seed)
            for index, key in enumerate(twins.keys() & keys):
                checks[f"same-{name}", seed, index] = _are_same, key, twins[key]
        if not Delayed(name, graph | checks | {name: (all, list(checks))}).compute():
            return False
    return True


def _add_twins(graph: dict[Any, Any], lineage: _Lineage, name: str, seed: int) -> dict[Any, Any]:
    """Repeat the tasks after the shuffles on reordered rows, and return each one's twin.

    The twins need keys of their own, as a cluster would take a known key for a known task.
    """
    twins: dict[Any, Any] = {}
    for key in TopologicalSorter(lineage.inputs).static_order():
        if key in lineage.shuffled:
            task: Any = partial(_reordered, seed), key
        elif twins.keys() & (inputs := lineage.inputs[key]):
            own = [twins.get(each, each) for each in inputs]
            task = partial(_run_again, key, graph[key], inputs), *own
        else:
            continue
        twins[key] = name, len(twins)
        graph[twins[key]] = task
    return twins


def _reordered(seed: int, chunk: Any) -> Any:
    if not hasattr(chunk, "iloc"):  # An array is only rechunked.
        return chunk
    return chunk.sample(frac=1, random_state=seed) if seed else chunk.iloc[::-1]


def _run_again(key: Any, task: Any, inputs: list[Any], *values: Any) -> Any:
    from dask.core import get, literal

    given = {name: (literal(value),) for name, value in zip(inputs, values, strict=True)}
    return get(given | {key: task}, [key])[0]


def _are_same(chunk: Any, other: Any) -> bool:
    return Fingerprint.of(chunk).matches(Fingerprint.of(other))


def require_repeatable(name: str, given: Any) -> None:
    """Refuse a collection whose rows may come in another order each time.

    For a collection that is computed on its own, and then matched with X by position.
    """
    if getattr(given, "ndim", 0) and not is_repeatable(delayed_chunks(given)):
        raise ValueError(f"{name} {RESHUFFLED}, so they cannot be matched with X's. {PERSIST}")
