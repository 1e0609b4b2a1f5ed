"""How a batch differs from the fitted table, column by column."""

from typing import NamedTuple, cast

import numpy as np

from .._numerics._blocks import spread_indices
from .._typing import Array
from ..regression.results._training import is_flagged
from ._audit import Audit
from ._blame import verdicts
from ._columns import NumberModel
from ._reading import CodedTable

TESTED_ROWS = 1_000  # Enough to tell a factor to a few percent of the noise.
# A change is named if it gains this log-likelihood, plus for each row what a shift of 0.6 sd would
# gain.
_LEAST_GAIN = 12.0
_LEAST_GAIN_PER_ROW = 0.18
# A change must also move the values by this many spreads. Otherwise the error of a nearly exact
# relation would show as a shift.
_LEAST_MOVE = 0.05
_SHIFT_COST = 2.0  # The log odds against a shift, since most changes are changes of unit.
# A line must gain this much more for each row than a factor or a shift alone.
_PER_PARAMETER = 0.05


class Change(NamedTuple):
    """The batch has ``factor * x + shift`` where the fitted table would have x."""

    factor: float = 1.0
    shift: float = 0.0

    def undo(self, x: Array) -> Array:
        return (x - self.shift) / self.factor

    def describe(self) -> str:
        parts = [f"multiplied by {self.factor:.3g}"] if self.factor != 1 else []
        parts += [f"shifted by {self.shift:.3g}"] if self.shift else []
        return " and ".join(parts)


def count_cells(audit: Audit, cells: CodedTable, cell_proba: Array) -> Array:
    """Return each column's missing, flagged, unseen and out-of-range cells: (4, n_columns)."""
    codes = np.array([each.coding.n_codes for each in audit.readings])
    is_label = (codes > 0) & ~np.array([each.is_identifier for each in audit.readings])
    is_unseen = is_label & (codes - 1 == cells.X) & ~cells.is_missing
    is_beyond = (audit.ends[0] > cells.X) | (audit.ends[1] < cells.X)
    return np.sum([cells.is_missing, is_flagged(cell_proba), is_unseen, is_beyond], axis=1)


def find_changes(audit: Audit, cells: CodedTable) -> dict[int, Change]:
    """Return how a batch differs from the fitted rows, by column.

    One changed column puts others off too, so take the change that best restores all in turn.
    """
    cells = cells.take(spread_indices(len(cells.X), TESTED_ROWS))
    X, given, changes = cells.X.copy(), audit.given(cells), dict[int, Change]()
    numbers = [
        column
        for column in np.flatnonzero(np.isfinite(audit.judge.ranges[0])).tolist()
        if not np.isnan(given[:, column]).all()
    ]
    while True:
        # A column that is mostly out of its range explains nothing until it is restored.
        is_far = np.mean((audit.judge.ranges[0] > X) | (audit.judge.ranges[1] < X), axis=0) > 0.5
        explaining = np.where(is_far, np.nan, X)
        proposed = {
            column: change
            for column in numbers
            if column not in changes and (change := _propose(audit, explaining, given, column))
        }
        if not proposed:
            return changes
        among = [each for each in proposed if is_far[each]] or list(proposed)
        column = max(among, key=lambda at: _total(audit, explaining, given, at, proposed[at]))
        changes[column] = proposed[column]
        X[:, column] = given[:, column] = changes[column].undo(given[:, column])


def _log_likelihood(model: NumberModel, X: Array, y: Array, change: Change) -> float:
    good, bad, *_ = model.verdict(X, change.undo(y))
    return float(np.logaddexp(good, bad).sum()) + _log_jacobian(model, y, change)


def _log_jacobian(model: NumberModel, y: Array, change: Change) -> float:
    """Return what undoing a change does to the log-density of y. A pile has a mass, and no unit."""
    is_scaled = ~np.isin(change.undo(y), model.predictor.piles)
    return float(-is_scaled.sum() * np.log(abs(change.factor)))


def _propose(audit: Audit, explaining: Array, given: Array, column: int) -> Change | None:
    """Return the change that best fits the column to the others, if it gains enough."""
    model, is_seen = audit.judge.models[column], ~np.isnan(given[:, column])
    assert isinstance(model, NumberModel)
    X, y = explaining[is_seen], given[is_seen, column]
    expected = model.quantiles(X, y, np.array([0.25, 0.5, 0.75]))
    changes = [Change(shift=float(np.median(y - expected[:, 1])))]
    if (is_ratio := (y != 0) & (expected[:, 1] != 0)).any():
        changes.append(Change(float(np.median(y[is_ratio] / expected[is_ratio, 1]))))
    if (width := _width(expected)) and _width(y):  # As from Celsius to Fahrenheit.
        factor = _width(y) / width
        changes.append(Change(factor, float(np.median(y - factor * expected[:, 1]))))
    least = _LEAST_MOVE * model.model.spread
    changes = [each for each in changes if each.factor and np.abs(each.undo(y) - y).mean() > least]
    logs = [
        _log_likelihood(model, X, y, each) - _cost(each, len(y)) for each in (Change(), *changes)
    ]
    gain = max(logs) - logs[0]
    is_clear = gain > _LEAST_GAIN + _LEAST_GAIN_PER_ROW * len(y)
    return changes[int(np.argmax(logs)) - 1] if is_clear else None


def _cost(change: Change, n_rows: int) -> float:
    """Return the log odds against a change, beside a factor alone."""
    if not change.shift:
        return 0.0
    return _SHIFT_COST if change.factor == 1 else _SHIFT_COST + _PER_PARAMETER * n_rows


def _width(values: Array) -> float:
    return float(np.ptp(np.quantile(values, [0.1, 0.9])))


def _total(audit: Audit, explaining: Array, given: Array, column: int, change: Change) -> float:
    """Return the log-likelihood of all the columns, once one's change is undone."""
    model, is_seen = cast(NumberModel, audit.judge.models[column]), ~np.isnan(given)
    jacobian = _log_jacobian(model, given[is_seen[:, column], column], change)
    explaining, given = explaining.copy(), given.copy()
    explaining[:, column] = given[:, column] = change.undo(given[:, column])
    good, bad, *_ = verdicts(audit.judge, explaining, given)
    return float(np.logaddexp(good[is_seen], bad[is_seen]).sum()) + jacobian
