"""A table in memory or in Dask chunks, as pieces of rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array, validate_data

from .._chunked._alignment import count_rows, join_rows
from .._chunked._chunks import Chunks, Piece, is_chunked
from .._chunked._methods import join_lists
from .._inputs._containers import is_data_frame, is_pandas, is_series, list_columns, unbox
from .._inputs._per_row import check_names
from ..regression.data._sampling import draw_priorities

MAX_COLUMNS = 100


def as_table(X: Any) -> Any:
    """Return X as a frame, a table or an array of two dimensions."""
    X = X if sparse.issparse(X) else unbox("X", X)  # check_array refuses a sparse one.
    X = X.to_frame() if is_series(X) else X
    if (listed := list_columns(X)) is None or not listed[0] or not len(listed[0][0]):
        return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
    if isinstance(X, list | tuple):  # Numbers stay numbers beside text.
        return np.array(X, object) if np.array(X).dtype.kind in "US" else np.array(X)
    return X


def check_columns(estimator: Any, table: Any, reset: bool) -> None:
    """Record or check the columns' names and their number."""
    columns, names = list_columns(table) or ([], None)
    if len(columns) > MAX_COLUMNS:
        raise ValueError(
            f"X has {len(columns):,} columns, over the limit of {MAX_COLUMNS}, since each is "
            "fitted from all the others. Audit groups of related columns in turn, and pass "
            "categories as they are and not one-hot."
        )
    if names is None or is_data_frame(table):
        validate_data(estimator, table, reset=reset, skip_check_array=True)
    else:
        check_names(estimator, names, reset)
        estimator.n_features_in_ = len(names)


def sample_of(X: Any, size: int, seed: int = 0) -> Any:
    """Return a table in memory: all of X, unless it is in Dask and has over ``size`` rows."""
    if not is_chunked(X):
        return as_table(X)
    chunks = Chunks({"X": X})
    parts = chunks.reduce(partial(_draw, size / max(chunks.n_rows, 1), seed), join_lists)
    return as_table(join_rows(parts) if parts else X.compute())


def map_pieces(work: Callable[[Any, int], Any], X: Any) -> list[Any]:
    """Return ``work(table, its first row)`` for each piece of X, in their order."""
    if not is_chunked(X):
        return [work(as_table(X), 0)]
    chunks = Chunks({"X": X})
    chunks.require_order()
    return chunks.reduce(partial(_work_on, work), join_lists) or [work(sample_of(X, 1), 0)]


def _draw(share: float, seed: int, piece: Piece) -> list[Any]:
    table = piece.arguments["X"]
    places = np.arange(count_rows(table)) + piece.start + (seed << 32)
    is_drawn = draw_priorities(places, np.ones(len(places))) < share
    return [table.iloc[is_drawn] if is_pandas(table) else table[is_drawn]]


def _work_on(work: Callable[[Any, int], Any], piece: Piece) -> list[Any]:
    return [work(as_table(piece.arguments["X"]), piece.start)]
