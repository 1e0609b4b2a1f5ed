"""What a fit says of its own rows: each one's probability of being an outlier, and totals."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._chunked._chunks import Chunks, Piece
from ..._chunked._masks import lazy_mask
from ..._typing import Array
from ..data._chunked import ChunkedRows, Preparation, add_up, read_piece
from ..data._reading import Inputs
from ..data._rows import Rows
from ._predictor import Predictor

_GROSS_ROW = 0.5  # The probability from which a row describes the gross errors.


class Totals(NamedTuple):
    n_rows: int
    n_flagged: int
    weight: float
    log_likelihood: float
    n_gross: float
    gross_powers: Array  # Of the gross errors' residuals: weighted sums of the first three.

    def gross_moments(self) -> tuple[float, float]:
        count, total, squares = self.gross_powers
        if not count:
            return 0.0, 0.0
        return float(total / count), math.sqrt(max(squares / count - (total / count) ** 2, 0.0))


class Verdicts(NamedTuple):
    outlier_proba: Any
    totals: Totals


def judge_rows(predictor: Predictor, inputs: Inputs, judged: Rows, fitted: Rows) -> Verdicts:
    """``judged`` are the user's rows one for one, and ``fitted`` those of the likelihood."""
    shares, weight = predictor.shares(judged), inputs.rows.weight
    gross = np.flatnonzero((shares.gross > _GROSS_ROW) & (weight > 0))
    powers = predictor.residuals(judged.take(gross)) ** np.arange(3)[:, None]
    logs = predictor.log_densities(fitted, predictor.point).ravel()
    either = shares.either()
    totals = Totals(
        len(either),
        int(np.count_nonzero(is_flagged(either))),
        float(weight.sum()),
        float(logs @ fitted.weight),
        float(weight @ shares.gross),
        powers @ (weight[gross] * shares.gross[gross]),
    )
    return Verdicts(inputs.unmask(either), totals)


def judge_chunks(predictor: Predictor, source: ChunkedRows, totals_only: bool) -> Verdicts:
    work = partial(_judge_piece, predictor, source.preparation)
    if totals_only:
        return Verdicts(None, source.chunks.reduce(partial(_totals_of, work), add_up))
    proba, parts = source.chunks.collect(work)
    return Verdicts(proba, add_up(parts))


def _totals_of(work: Callable[[Piece], Verdicts], piece: Piece) -> Totals:
    return work(piece).totals


def lazy_flags(predictor: Predictor, chunks: Chunks) -> tuple[Any, Any]:
    """Return the outlier probabilities and the flags, as Dask collections."""
    proba = chunks.lazily(partial(_proba_of_piece, predictor), np.empty(0))
    flags = lazy_mask(chunks, partial(_flags_of_piece, predictor))
    return proba, is_flagged(proba) if flags is None else flags


def is_flagged(outlier_proba: Any) -> Any:
    return outlier_proba > 0.5


def _flags_of_piece(predictor: Predictor, piece: Piece) -> Array:
    return is_flagged(_proba_of_piece(predictor, piece))


def _proba_of_piece(predictor: Predictor, piece: Piece) -> Array:
    inputs = read_piece(piece)
    return inputs.unmask(predictor.shares(inputs.rows).either())


def _judge_piece(predictor: Predictor, preparation: Preparation, piece: Piece) -> Verdicts:
    inputs = read_piece(piece)
    judged = preparation.standardised(inputs.rows)
    return judge_rows(predictor, inputs, judged, preparation.counted(judged))
