"""Running a fitted estimator's methods on Dask input."""

import copy
import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._inputs._containers import is_pandas
from .._inputs._dask_order import is_frame
from .._inputs._options import check_choice
from .._inputs._per_row import read_table
from .._typing import Array
from .._warnings import Method
from ._chunks import Chunks, Piece, is_chunked

_PER_ROW = ("X", "y", "sample_weight", "y_err", "outlier_prior", "x_err", "xy_corr", "censored")
# Fitted attributes that no prediction reads, so they are not sent to the workers.
_UNNEEDED = ("outlier_proba_", "outlier_score_", "outliers_", "posterior_", "trace_", "_stream")


def by_chunks(method: Method, dtype: type = float) -> Method:
    """Let a method with one result a row take Dask input, a chunk at a time."""
    signature = inspect.signature(method)

    @wraps(method)
    def run(self: Any, X: Any, *others: Any, **named: Any) -> Any:
        if not is_chunked(X):
            return method(self, X, *others, **named)
        check_is_fitted(self)
        check_choice("lazy", self.lazy, (True, False))
        given = signature.bind(self, X, *others, **named).arguments
        given |= given.pop("per_row", {})
        per_row = {name: given.pop(name) for name in _PER_ROW if given.get(name) is not None}
        options = {name: value for name, value in given.items() if name != "self"}
        chunks, portable = Chunks(per_row, measure=not self.lazy), _portable(self)
        if not chunks.n_rows:
            return method(self, **chunks.gather(), **options)
        example = _rehearse(method.__name__, portable, chunks, options)
        is_masked = any(
            np.ma.isMaskedArray(getattr(each, "_meta", each)) for each in per_row.values()
        )
        like: Array = np.empty(_stacked(example).shape, float if is_masked else dtype)
        work = partial(_call, portable, method.__name__, options)
        if not isinstance(example, np.ndarray | tuple):  # set_output asks for a table in memory.
            return _as_table(example, Chunks(per_row) if self.lazy else chunks, work)
        if self.lazy:
            result = chunks.lazily(work, like)
        else:
            result, _ = chunks.collect(partial(_with_nothing, work), like.size)
        return tuple(result.T) if isinstance(example, tuple) else result

    return cast(Method, run)


def labels_by_chunks(method: Method) -> Method:
    return by_chunks(method, int)


def summarise_chunks(
    estimator: Any, summarise: Callable[..., Any], arguments: dict[str, Any]
) -> list[Any]:
    """Return ``summarise(estimator, **arguments)`` for each piece of the rows, or for all."""
    check_is_fitted(estimator)
    if is_chunked(arguments["X"]) and (chunks := Chunks(arguments)).n_rows:
        read_table(estimator, chunks.header(), reset=False)
        return chunks.reduce(partial(_summarise, _portable(estimator), summarise), join_lists)
    return [summarise(estimator, **arguments)]


def _portable(estimator: Any) -> Any:
    """Return a light copy, which a later fit will not change."""
    portable = copy.copy(estimator)
    for name in _UNNEEDED:
        vars(portable).pop(name, None)
    return portable


def _rehearse(name: str, model: Any, chunks: Chunks, options: Any) -> Any:
    """Call the method on one masked row: it then warns and fails here, and shows its shape."""
    header, unnamed, row = chunks.header(), copy.copy(model), dict[str, Any]()
    is_flat = isinstance(header, np.ndarray) and header.ndim == 1 and not header.dtype.names
    n_columns = () if is_flat else read_table(model, header, reset=False).data.shape[1:]
    vars(unnamed).pop("feature_names_in_", None)
    for argument in chunks.arguments.keys() - chunks.constants.keys():
        shape = n_columns if argument in model._per_cell else ()
        row[argument] = np.ma.array(np.zeros((1, *shape)), mask=True)
    return getattr(unnamed, name)(**chunks.constants, **row, **options)


def _as_table(example: Any, chunks: Chunks, work: Callable[[Piece], Array]) -> Any:
    """Give a pandas table the index of a frame. scikit-learn does the rest."""
    if not (is_pandas(example) and is_frame(chunks.X)):
        return chunks.collect(partial(_with_nothing, work), example.shape[1])[0]
    values, (first, *others) = chunks.collect(partial(_with_index, work), example.shape[1])
    return type(example)(values, first.append(others))


def _stacked(result: Any) -> Array:
    return np.column_stack(result) if isinstance(result, tuple) else np.asarray(result)


def _call(model: Any, name: str, options: dict[str, Any], piece: Piece) -> Array:
    return _stacked(getattr(model, name)(**piece.arguments, **options))


def _with_nothing(work: Callable[[Piece], Array], piece: Piece) -> tuple[Array, None]:
    return work(piece), None


def _with_index(work: Callable[[Piece], Array], piece: Piece) -> tuple[Array, Any]:
    return work(piece), piece.arguments["X"].index


def _summarise(model: Any, summarise: Callable[..., Any], piece: Piece) -> list[Any]:
    return [summarise(model, **piece.arguments)]


def join_lists(results: list[list[Any]]) -> list[Any]:
    return [each for result in results for each in result]
