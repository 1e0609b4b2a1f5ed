"""From rows in Dask chunks to the sketched columns that a fit takes."""

from typing import Any

from .._chunked._chunks import Chunks
from .._inputs._per_row import read_table, require_some_weight, warn_if_normalised
from .data._chunked import refine, sketch_chunks
from .data._reading import MixtureInputs, MixtureRequest, read_column_options
from .data._stream import MOST_CELLS, Sketch


def read_chunks(estimator: Any, chunks: Chunks) -> MixtureRequest | None:
    """Return None if the rows are to be gathered."""
    read_table(estimator, chunks.header(), reset=True)
    if _is_gathered(chunks, estimator.backend):
        return None
    has_weights = chunks.arguments["sample_weight"] is not None
    sketched = sketch_chunks(chunks, estimator._column_names(), estimator.truncation)
    require_some_weight(len(sketched.sketches) or not has_weights)
    table = sketched.table
    if any(key.side for key in sketched.sketches):
        table = table._replace(sides=table.X)
    options, sketched = read_column_options(estimator, table), refine(chunks, sketched)
    if has_weights and estimator.priors != "flat":
        warn_if_normalised(sketched.measured(0).weights)
    columns = [sketched.readings(index) for index in range(estimator.n_features_in_)]
    return MixtureRequest(columns, options, table, int(chunks.n_rows))


def _is_gathered(chunks: Chunks, backend: str) -> bool:
    has_errors = "x_err" not in chunks.constants
    if chunks.can_be_gathered:
        return has_errors or backend == "gibbs" or chunks.n_rows <= MOST_CELLS
    if has_errors:
        raise chunks.refusal("x_err for each row", "Pass one x_err for all rows, fit a sample")
    if backend == "gibbs":
        raise chunks.refusal('backend="gibbs"', 'Use backend="metropolis" or "em"')
    return False


def sketch_more(
    estimator: Any, chunks: Chunks, units: Any, reset: bool
) -> tuple[MixtureInputs, int, list[Sketch]]:
    """Return a table with no rows, the number of rows, and each column's sketch."""
    read_table(estimator, chunks.header(), reset=reset)
    sketched = sketch_chunks(chunks, estimator._column_names(), estimator.truncation, units)
    sketches = [sketched.measured(index) for index in range(estimator.n_features_in_)]
    return sketched.table, int(chunks.n_rows), sketches
