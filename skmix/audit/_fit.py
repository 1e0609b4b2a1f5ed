"""Fit each column from the others: roughly, and again once the wrong cells have been replaced."""

import numpy as np

from .._inputs._categories import Coding
from .._numerics._robust import DECILES_TO_STD, FAR_SPREADS
from .._typing import Array
from ..inference._parallel import Runner
from ..regression.data._repeats import find_piles
from ..regression.data._sampling import scramble
from ..regression.families._scale import LINEAR, LOG
from ..regression.table._features import find_fills
from ._audit import Audit
from ._blame import Judge, blame, far_ends
from ._columns import LabelModel, NumberModel, commonest_levels
from ._reading import CodedTable, Reading

SAMPLE_ROWS = 10_000  # More would make the expected values hardly more exact.
_FEW_ROWS = 3_000  # The rows that a rough fit uses, and the fit of a category's level.
_MOST_LEVELS = 1_000  # The most levels that explain a column, apart from the largest category's.
_ROWS_PER_GAP = 20  # Whole measurements as close as this would have about seven ties.
_SKEWED = 2.0  # The top decile's distance from the median, over that of the bottom one.
_SECONDS_PER_CELL = 2e-5  # The rough time of one column's fit, for each cell of the table.


def fit_audit(
    readings: list[Reading], cells: CodedTable, asked: list[int], seed: int, runner: Runner
) -> Audit:
    """Fit a model of each column. ``asked`` are those that the user wants judged."""
    is_checked, excuses = np.isin(np.arange(len(readings)), asked), []
    is_unsound, rows = cells.is_missing | (cells.faults > 0), _sample_rows(cells, seed)
    given = np.where(is_unsound[rows], np.nan, cells.X[rows])
    for index, reading in enumerate(readings):
        excuse = _why_not_judged(reading, cells.X[~is_unsound[:, index], index])
        if not excuse and len(np.unique(given[~np.isnan(given[:, index]), index])) < 2:
            excuse = "it hardly varies"
        excuses.append(excuse if is_checked[index] else "it is not among the columns asked for")
    given[:, np.array(excuses) != ""] = np.nan
    judge = _fit_judge(cells.X[rows], given, [each.coding for each in readings], runner)
    ends = np.outer([-np.inf, np.inf], np.ones(len(readings)))
    for index, (reading, x) in enumerate(zip(readings, cells.X.T, strict=True)):
        low, high = far_ends(judge.ranges[:, index])
        if not reading.coding.n_codes and len(x := x[(x >= low) & (x <= high)]):
            ends[:, index] = x.min(), x.max()
    return Audit(readings, judge, is_checked, excuses, ends)


def _why_not_judged(reading: Reading, x: Array) -> str:
    """Return what keeps a column from having a model, or nothing. ``x`` has its filled cells."""
    values, counts = np.unique(x, return_counts=True)
    if reading.problem:
        return "it cannot be read"
    if reading.is_identifier:
        return "it is an identifier or free text"
    if len(values) < 2:
        return "it is constant"
    if reading.coding.is_time:
        return "it holds dates or times"
    if not reading.coding.n_codes:
        is_unique = len(values) == len(x) and not (values % 1).any()
        is_dense = len(x) > _ROWS_PER_GAP * np.median(np.diff(values))
        return "it numbers the rows" if is_unique and is_dense else ""
    is_covered = 2 * counts[commonest_levels(counts)].sum() > len(x)
    return "" if is_covered else "it has many levels with few rows each"


def _sample_rows(cells: CodedTable, seed: int) -> Array | slice:
    """Draw rows by a hash of their ranks, which no unit or order of rows or columns changes."""
    if (n_rows := len(cells.X)) <= _FEW_ROWS:
        return slice(None)
    keys = np.full(n_rows, seed, np.uint64)
    for x in cells.X.T:
        keys += scramble(np.unique(x, return_inverse=True)[1]) >> np.uint64(8)
    order = np.argsort(keys, kind="stable")
    repeats = np.arange(n_rows) - np.searchsorted(keys[order], keys[order])
    priorities = scramble(scramble(keys[order]) + repeats.astype(np.uint64))
    return order[np.argsort(priorities)[:SAMPLE_ROWS]]


def _fit_judge(X: Array, given: Array, codings: list[Coding], runner: Runner) -> Judge:
    """Fit each column from the others. ``given`` is X, with NaN in the cells left out."""
    columns = np.flatnonzero(~np.isnan(given).all(axis=0)).tolist()
    numbers = {
        each: given[~np.isnan(given[:, each]), each]
        for each in columns
        if not codings[each].n_codes
    }
    scales = {each: _plain_scale(x) for each, x in numbers.items() if len(np.unique(x)) > 2}
    runner.expect(len(scales) + len(columns))

    is_code, is_near = np.zeros((2, *X.shape), bool)
    for column in scales:
        x, is_seen = numbers[column], ~np.isnan(given[:, column])
        codes = np.setdiff1d(find_fills(np.sort(x)), find_piles(x, np.ones(len(x))))
        is_code[is_seen, column], is_near[is_seen, column] = np.isin(x, codes), _is_near(x)

    def fit(
        explaining: Array, is_hidden: Array, own: dict[int, str | None], is_good: Array
    ) -> Judge:
        # Cells that are wrong together would each predict the others by being missing.
        rows = is_hidden.sum(axis=1) < 2
        rows |= np.isnan(given[rows][:, columns]).all(axis=0).any()
        explaining = np.where(_have_room(codings), explaining[rows], 0.0)
        tasks = [(explaining, given[rows, each], each, codings, own[each]) for each in own]
        models = runner.map(_fit_column, tasks, X.size * _SECONDS_PER_CELL, compiled=False)
        fitted, ranges = dict(zip(own, models, strict=True)), np.empty((2, len(codings)))
        for index, x in enumerate(given.T):
            x = x[is_good[:, index] & ~is_code[:, index]] if index in scales else x[:0]
            ranges[:, index] = (x.min(), x.max()) if len(x) else (-np.inf, np.inf)
        return Judge([fitted.get(each) for each in range(len(codings))], ranges)

    found = blame(fit(X, is_code, dict(scales), is_near), X, given)
    mended = np.where(found.whole > 0.5, found.mended, X)
    return fit(mended, np.isnan(mended) & ~np.isnan(X), dict.fromkeys(columns), found.proba <= 0.5)


def _have_room(codings: list[Coding]) -> Array:
    """Return which columns may explain others. Of several wide categories, some must be left."""
    sizes = np.array([each.n_codes for each in codings])
    order = np.argsort(sizes, kind="stable")[:-1]
    return ~np.isin(np.arange(len(sizes)), order[np.cumsum(sizes[order]) > _MOST_LEVELS])


def _plain_scale(x: Array) -> str:
    low, middle, high = np.quantile(x, [0.1, 0.5, 0.9])
    return LOG if low >= 0 and high - middle > _SKEWED * (middle - low) else LINEAR


def _is_near(x: Array) -> Array:
    """Return which values are not far from the rest, as they are or as logarithms."""
    is_near = np.zeros(len(x), bool)
    scales = [x, np.log(np.where(x > 0, x, np.nan))] if np.mean(x > 0) > 0.5 else [x]
    for values in scales:
        low, middle, high = np.nanquantile(values, [0.1, 0.5, 0.9])
        is_near |= np.abs(values - middle) <= (
            FAR_SPREADS * DECILES_TO_STD * (high - low) or np.inf
        )
    return is_near


def _fit_column(
    X: Array, y: Array, column: int, codings: list[Coding], scale: str | None
) -> NumberModel | LabelModel:
    rows = np.flatnonzero(~np.isnan(y))[: _FEW_ROWS if scale or codings[column].n_codes else None]
    X, y = X[rows], y[rows]
    if codings[column].n_codes:
        return LabelModel.fit(X, y, column, codings)
    return NumberModel.fit(X, y, column, codings, scale)
