"""A lazy mask that a Dask frame accepts between its brackets, which a Dask array is not."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._inputs._dask_order import is_frame
from .._typing import Array
from ._chunks import Chunks, Piece


def lazy_mask(chunks: Chunks, work: Callable[[Piece], Array]) -> Any:
    """Return a boolean Dask series, or None unless the arguments are columns of one frame.

    Dask may move a filter before the steps that made X, so ``work`` must not use a row's place.
    """
    import dask.dataframe as dd
    import pandas as pd

    X, constants = chunks.X, chunks.constants
    frames = {name: each for name, each in chunks.arguments.items() if name not in constants}
    if not all(map(is_frame, frames.values())):
        return None
    # Dask merges a filter with an earlier one, unless it has a total in it. Merged, it would meet
    # the rows that the earlier one was there to remove, such as those with NaN.
    total = dd.from_pandas(pd.Series([0]), npartitions=1).sum()
    on_partition = partial(_mask_partition, work, constants, list(frames))
    mask = X.map_partitions(on_partition, total, *frames.values(), meta=(None, bool))
    # Otherwise Dask would match the mask with X by the index, which need not be unique.
    is_aligned = type(getattr(X[mask], "expr", None)).__name__ == "Filter"
    return mask if is_aligned else None


def _mask_partition(
    work: Callable[[Piece], Array],
    constants: dict[str, Any],
    names: list[str],
    X: Any,
    total: int,
    *partitions: Any,
) -> Any:
    import pandas as pd

    piece = Piece(0, constants | dict(zip(names, partitions, strict=True)))
    return pd.Series(work(piece) if len(X) else np.zeros(0, bool), X.index)
