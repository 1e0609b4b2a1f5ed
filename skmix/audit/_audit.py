"""A fitted audit, and what it finds in some rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ._blame import Blame, Judge, blame
from ._reading import SPELLING, CodedTable, Reading

_BLOCK_CELLS = 400_000  # The number of cells that are judged at once.
# Cells above this probability are ranked by the size of their miss, since the model's far tails are
# not reliable.
_SURE = 0.99
_LEAST_PROBA = 1e-12  # Keeps the log odds finite.
_SIZE_OF_FAULT = 10.0  # Text among numbers ranks like a miss of this many spreads.
# A reason names only a few columns, each of which explains this share of the squared spread.
_LEAST_EXPLAINED = 0.02
_MOST_COVARIATES = 3


class Audit(NamedTuple):
    readings: list[Reading]
    judge: Judge
    is_checked: Array  # Whether the user asked for each column.
    excuses: list[str]  # Why each has no model, or nothing.
    ends: Array  # (2, n_columns): the range of each column's numbers, less those far out and wrong.

    def given(self, cells: CodedTable) -> Array:
        """Return the cells that the models judge, and NaN for the others."""
        has_model = [each is not None for each in self.judge.models]
        return np.where(
            cells.is_missing | (cells.faults > 0) | ~np.array(has_model), np.nan, cells.X
        )

    def covariates(self, column: int) -> list[int]:
        """Return the few columns that most set a column's expected value."""
        if (model := self.judge.models[column]) is None:
            return []
        variances = model.covariates()
        order = np.argsort(-variances, kind="stable")[:_MOST_COVARIATES]
        return order[variances[order] > max(_LEAST_EXPLAINED, variances.max() / 10)].tolist()

    def blame(self, cells: CodedTable) -> Iterator[tuple[slice, Blame]]:
        """Yield blocks of rows with their blame, in which a cell that has a fault is certain."""
        step = max(_BLOCK_CELLS // cells.X.shape[1], 1)
        for start in range(0, len(cells.X), step):
            own = cells.take(rows := slice(start, start + step))
            found = blame(self.judge, own.X, self.given(own))
            has_fault = (own.faults > 0) & self.is_checked
            found.proba[has_fault] = found.whole[has_fault] = 1.0
            found.size[has_fault] = _SIZE_OF_FAULT * (own.faults[has_fault] != SPELLING)
            yield rows, found


class Findings(NamedTuple):
    cell_proba: Array  # (n_rows, n_columns)
    cell_score: Array
    proba: Array  # (n_rows,)
    score: Array


def find(audit: Audit, cells: CodedTable) -> Findings:
    """Return what is wrong in each row and cell.

    A row's probability is that of its worst cell, before that is shared with other cells.
    """
    findings = Findings(*(np.empty(each) for each in [cells.X.shape] * 2 + [len(cells.X)] * 2))
    for rows, found in audit.blame(cells):
        whole, size = np.nan_to_num(np.fmax(found.whole, found.proba)), np.nan_to_num(found.size)
        findings.cell_proba[rows] = found.proba
        findings.cell_score[rows] = scores(found.proba, size)
        findings.proba[rows] = whole.max(axis=1)
        findings.score[rows] = scores(whole, size).max(axis=1)
    return findings


def scores(proba: Array, size: Array) -> Array:
    """Return the log odds, which the size of the miss carries on where they saturate."""
    return special.logit(proba.clip(_LEAST_PROBA, _SURE)) + np.log1p(size) * (proba > _SURE)
