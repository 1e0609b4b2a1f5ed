"""The table of rows, worst first."""

from typing import Any

import numpy as np

from ..._inputs._containers import table_like
from ..._typing import Array
from ..data._rows import Rows
from ._predictor import Predictor, outlier_score

_COLUMNS = ("y", "expected", "low", "high", "probability", "score")


def report_values(predictor: Predictor, rows: Rows, levels: Array) -> Array:
    """Return the report's numbers, in shape (n_rows, 6) and the order of ``_COLUMNS``."""
    proba = predictor.outlier_proba(rows)
    ends = predictor.prediction_interval(rows, levels, with_outliers=False).reshape(-1, 2)
    score = outlier_score(proba, predictor.standardised_residuals(rows))
    return np.column_stack([rows.y, predictor.mean(rows), ends, proba, score])


def as_report(X: Any, values: Array) -> Any:
    columns = dict(zip(_COLUMNS, values.T, strict=True))
    n_unmasked = np.count_nonzero(~np.isnan(columns["score"]))
    order = np.argsort(-columns["score"], kind="stable")[:n_unmasked]
    return table_like(
        X, {"row": order} | {name: each[order] for name, each in columns.items()}, order
    )
