"""What a fit says of its own rows: each one's probability of being an outlier, and totals."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._chunked._chunks import Chunks, Piece
from ..._chunked._masks import lazy_mask
from ..._numerics._blocks import blocks
from ..._typing import Array
from ..data._chunked import Reader, add_up, read_piece
from ..data._reading import Inputs
from ..data._rows import Rows
from ._predictor import Predictor, outlier_score
from ._series import Neighbours


class Totals(NamedTuple):
    n_rows: int
    n_flagged: int
    weight: float
    log_likelihood: float
    n_gross: float
    gross_powers: Array  # Of the gross errors' residuals: weighted sums of the first three.
    neighbours: Neighbours

    def gross_moments(self) -> tuple[float, float]:
        count, total, squares = self.gross_powers
        if not count:
            return 0.0, 0.0
        return float(total / count), math.sqrt(max(squares / count - (total / count) ** 2, 0.0))


class RowResults(NamedTuple):
    """NumPy arrays, or after a lazy fit Dask collections."""

    proba: Any
    score: Any
    flags: Any

    @classmethod
    def of(cls, columns: Any) -> "RowResults":
        proba, score = columns.T
        return cls(proba, score, is_flagged(proba))


class Flagging(NamedTuple):
    columns: Any  # Each row's probability and score, unless only the totals were asked for.
    totals: Totals


def flag_rows(predictor: Predictor, inputs: Inputs, judged: Rows, fitted: Rows) -> Flagging:
    """Return each row's probability and score, in shape (n_rows, 2), and the totals.

    ``judged`` are the user's rows one for one, and ``fitted`` those of the likelihood.
    """
    shares, weight = predictor.shares(judged), inputs.rows.weight
    gross = np.flatnonzero(is_flagged(shares.gross) & (weight > 0))
    powers = predictor.residuals(judged.take(gross)) ** np.arange(3)[:, None]
    logs = predictor.log_densities(fitted, predictor.point).ravel()
    either, (fitted_y, z) = shares.either(), predictor.fitted_and_standardised(judged)
    is_inlier = ~is_flagged(either) & (weight > 0) & judged.is_measured()
    parts = list(blocks(len(z), 1)) or [slice(0)]  # Whole columns would not stay in the cache.
    totals = Totals(
        len(either),
        int(np.count_nonzero(is_flagged(either))),
        float(weight.sum()),
        float(logs @ fitted.weight),
        float(weight @ shares.gross),
        powers @ (weight[gross] * shares.gross[gross]),
        add_up([Neighbours.of(judged.y[at], fitted_y[at], z[at], is_inlier[at]) for at in parts]),
    )
    return Flagging(inputs.unmask(row_columns(either, z)), totals)


def flag_part(predictor: Predictor, inputs: Inputs) -> Flagging:
    judged = predictor.standardiser.apply(inputs.rows)
    return flag_rows(predictor, inputs, judged, judged.weighted())


def flag_chunks(chunks: Chunks, totals_only: bool, judge: Callable[[Inputs], Flagging]) -> Flagging:
    work = partial(_judge_piece, judge)
    if totals_only:
        return Flagging(None, chunks.reduce(partial(_totals_of, work), add_up))
    columns, parts = chunks.collect(work, 2)
    return Flagging(columns, add_up(parts))


def _totals_of(work: Callable[[Piece], Flagging], piece: Piece) -> Totals:
    return work(piece).totals


def lazy_results(predictor: Predictor, chunks: Chunks, read: Reader) -> RowResults:
    work = partial(_columns_of_piece, predictor, read)
    results = RowResults.of(chunks.lazily(work, np.empty((0, 2))))
    flags = lazy_mask(chunks, partial(_flags_of_piece, work))
    return results if flags is None else results._replace(flags=flags)


def is_flagged(outlier_proba: Any) -> Any:
    return outlier_proba > 0.5


def row_columns(proba: Array, z: Array) -> Array:
    return np.array([proba, outlier_score(proba, z)]).T


def _flags_of_piece(work: Callable[[Piece], Array], piece: Piece) -> Array:
    return RowResults.of(work(piece)).flags


def _columns_of_piece(predictor: Predictor, read: Reader, piece: Piece) -> Array:
    inputs = read(piece)
    proba, z = predictor.outlier_proba(inputs.rows), predictor.standardised_residuals(inputs.rows)
    return inputs.unmask(row_columns(proba, z))


def _judge_piece(judge: Callable[[Inputs], Flagging], piece: Piece) -> Flagging:
    return judge(read_piece(piece))
