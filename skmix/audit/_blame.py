"""Which cell of a row is wrong. One wrong cell also makes the cells that it explains look wrong.

So each suspect is replaced in turn by its expected value, and the whole row is scored again. The
replacement that best restores the row gets the blame, and the others are judged beside it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ._columns import LabelModel, NumberModel, Verdict

# A cell is a suspect from these log odds on. They are low, since a label that is only doubtful may
# be what puts a number far off.
_SUSPECT_LOG_ODDS = -3.0
_MOST_SUSPECTS = 5  # The most cells of one row that are tried in a round.
_MOST_ROUNDS = 3  # Each blames one more cell in a row.
GOOD, BAD, Z, SIZE, IS_ERROR = range(len(Verdict._fields))
# A cell is not used to explain others if it lies this share of the good values' range outside that
# range.
_BEYOND = 0.25


class Judge(NamedTuple):
    """The models, by their columns' places, with the least and greatest good value of each."""

    models: list[NumberModel | LabelModel | None]
    ranges: Array  # (2, n_columns); infinite for a column that is no judged number.


class Blame(NamedTuple):
    """Arrays have shape (n_rows, n_columns). A cell that is not judged has NaN."""

    proba: Array
    size: Array
    whole: Array  # The probability before it was shared with other cells.
    mended: Array  # X, with what stands for the outliers that are blamed.
    rivals: Array  # The column with which a cell shares its probability, or -1.


def verdicts(judge: Judge, mended: Array, given: Array) -> Array:
    """Return the fields of ``Verdict``, of shape (5, n_rows, n_columns).

    ``given`` has the cells to judge, and NaN for others. ``mended`` has those that explain them.
    """
    found = np.full((5, *given.shape), np.nan)
    for column, model in enumerate(judge.models):
        if model is not None and (is_seen := ~np.isnan(given[:, column])).any():
            rows = slice(None) if is_seen.all() else is_seen
            found[:, rows, column] = model.verdict(mended[rows], given[rows, column])
    return found


def replacements(judge: Judge, mended: Array, given: Array, columns: Array) -> Array:
    """Return for each row the expected value in one column, within that column's range."""
    values = np.empty(len(columns))
    for column in np.unique(columns):
        model, rows = judge.models[column], columns == column
        assert model is not None
        expected = model.expected(mended[rows], given[rows, column])
        values[rows] = expected.clip(*judge.ranges[:, column])
    return values


def blame(judge: Judge, X: Array, given: Array) -> Blame:
    mended, now, is_blamed = _hide_far_cells(judge, X, given)
    shares, shared, least = np.ones(X.shape), np.zeros(X.shape), np.zeros(X.shape)
    rivals, rows = np.full(X.shape, -1, np.int16), np.arange(len(X))
    for _ in range(_MOST_ROUNDS):
        is_suspect = (now[BAD, rows] > now[GOOD, rows]) & ~is_blamed[rows]
        rows, is_suspect = (each[is_suspect.any(axis=1)] for each in (rows, is_suspect))
        if not len(rows):
            break
        before, odds = _error_proba(now[:, rows]), now[BAD, rows] - now[GOOD, rows]
        is_suspect = (odds > _SUSPECT_LOG_ODDS) & ~is_blamed[rows]
        chances, winners, mended[rows], now[:, rows] = _contest(
            judge, mended[rows], given[rows], now[:, rows], is_suspect, is_blamed[rows]
        )
        # Only the suspects that this replacement clears are its rivals.
        own = chances[np.arange(len(rows)), winners]
        cleared = np.nan_to_num(special.expit(now[GOOD, rows] - now[BAD, rows]))
        least[rows, winners] = np.max(np.nan_to_num(before) * cleared * is_suspect, axis=1)
        chances *= cleared
        chances[np.arange(len(rows)), winners] = 0.0
        total = own + chances.sum(axis=1)
        is_blamed[rows, winners], shares[rows, winners] = True, own / total
        shared[rows] += np.nan_to_num(chances / total[:, None] * before)
        rivals[rows] = np.where(chances > 0, winners[:, None], rivals[rows])
        rivals[rows, winners] = np.where(chances.any(axis=1), chances.argmax(axis=1), -1)
    whole = np.maximum(_error_proba(now), least * now[IS_ERROR])
    own = shares * whole
    return Blame(own + shared.clip(max=1) * (1 - own), now[SIZE], whole, mended, rivals)


def _error_proba(now: Array) -> Array:
    return special.expit(now[BAD] - now[GOOD]) * now[IS_ERROR]


def far_ends(ranges: Array) -> tuple[Array, Array]:
    low, high = ranges
    return low - _BEYOND * (high - low), high + _BEYOND * (high - low)


def _hide_far_cells(judge: Judge, X: Array, given: Array) -> tuple[Array, Array, Array]:
    """Return X less its far cells, unless their row is consistent; the verdicts; and those cells.

    Two of them could vouch for each other, and no other cell would then be safe from the blame.
    """
    (low, high), mended, now = far_ends(judge.ranges), X.copy(), verdicts(judge, X, given)
    is_far = ((low > X) | (high < X)) & np.any(now[BAD] > now[GOOD], axis=1, keepdims=True)
    is_far &= (is_far.sum(axis=1, keepdims=True) > 1) | (now[BAD] > now[GOOD])
    if len(rows := np.flatnonzero(is_far.any(axis=1))):
        mended[is_far] = np.nan
        alone = rows[is_far[rows].sum(axis=1) == 1]
        columns = is_far[alone].argmax(axis=1)
        mended[alone, columns] = replacements(judge, mended[alone], given[alone], columns)
        now[:, rows] = verdicts(judge, mended[rows], given[rows])
    return mended, now, is_far


def _contest(
    judge: Judge, mended: Array, given: Array, now: Array, is_suspect: Array, is_blamed: Array
) -> tuple[Array, Array, Array, Array]:
    """Return each cell's chance of being the wrong one, and each row's likeliest.

    The last two results are the rows with that cell replaced, and their verdicts.
    """
    ranks = np.argsort(np.argsort(np.where(is_suspect, -now[Z], np.inf), axis=1), axis=1)
    rows, columns = np.nonzero(is_suspect & (ranks < _MOST_SUSPECTS))
    trials, places = mended[rows], (np.arange(len(rows)), columns)
    trials[places] = replacements(judge, trials, given[rows], columns)
    # Earlier replacements rested on this cell, and it on them.
    is_stale = is_blamed[rows] & ~np.isnan(trials)
    if is_stale.any():
        at, stale = np.nonzero(is_stale)
        trials[at, stale] = replacements(judge, trials[at], given[rows[at]], stale)
        at = np.unique(at)
        trials[at, columns[at]] = replacements(judge, trials[at], given[rows[at]], columns[at])
    after = verdicts(judge, trials, given[rows])
    logs = np.logaddexp(*np.nan_to_num(after[[GOOD, BAD]]))
    logs[places] = after[BAD][places]
    scores, trial_of = np.full(given.shape, -np.inf), np.zeros(given.shape, int)
    scores[rows, columns], trial_of[rows, columns] = logs.sum(axis=1), places[0]
    winners = scores.argmax(axis=1)
    chosen = trial_of[np.arange(len(given)), winners]
    return special.softmax(scores, axis=1), winners, trials[chosen], after[:, chosen]
