"""The suspect cells, each with its expected value and a reason that a person can check."""

import re
from itertools import combinations
from typing import Any

import numpy as np

from .._inputs._categories import cell_labels
from .._typing import Array
from ._audit import Audit, scores
from ._blame import Blame
from ._columns import NumberModel
from ._reading import BLANK, INFINITE, SPELLING, TEXT, CodedTable

FIELDS = ("row", "column", "value", "expected", "low", "high", "probability", "score", "reason")
Suspect = dict[str, Any]  # With those keys, and "plausible" for a wider interval.

_PLAUSIBLE = 0.999  # The coverage of the interval in which a cause must leave the value.
_NEAR_POWER = 0.25  # How far a ratio's logarithm may be from a whole number, for a decimal point.
_MOST_POWER = 9  # The most places that a decimal point is taken to have moved.
_CODE = re.compile(r"-9+(\.9+)?|99+(\.9+)?|-1|0")
_CODE_REASON = "a code for missing"


def list_suspects(
    audit: Audit,
    cells: CodedTable,
    columns: list[Any],
    names: list[str],
    least: float,
    coverage: float,
) -> list[Suspect]:
    """Return the cells whose probability is over ``least``. ``columns`` are the user's own."""
    suspects, texts = [], dict[int, tuple[list[str | None], Array]]()
    for rows, found in audit.blame(cells):
        block, own = cells.take(rows), list[Suspect]()
        for column in np.flatnonzero((found.proba > least).any(axis=0)).tolist():
            at = np.flatnonzero(found.proba[:, column] > least)
            own += _describe(audit, block, found, at, column, names, coverage)
        _find_swaps(own, names)
        for each in own:
            each["row"] += rows.start
            if each["value"] is None:
                column = each["column"]
                labels, places = texts[column] = texts.get(column) or cell_labels(columns[column])
                each["value"] = labels[places[each["row"]]]
        suspects += own
    return suspects


def _describe(
    audit: Audit,
    cells: CodedTable,
    found: Blame,
    at: Array,
    column: int,
    names: list[str],
    coverage: float,
) -> list[Suspect]:
    """Return the report's entries for some cells of one column.

    A value that is text is left as None.
    """
    model, coding = audit.judge.models[column], audit.readings[column].coding
    x, faults, ends = cells.X[at, column], cells.faults[at, column], np.full((len(at), 5), np.nan)
    if isinstance(model, NumberModel):
        levels = 0.5 + np.array([0, -coverage, coverage, -_PLAUSIBLE, _PLAUSIBLE]) / 2
        ends = model.quantiles(found.mended[at], np.nan_to_num(x), levels)
    elif coding.levels:
        ends[:, 0] = (
            x if model is None else np.where(faults, x, model.expected(found.mended[at], x))
        )
    covariates, suspects = [names[each] for each in audit.covariates(column)], []
    usual = (
        f"not what {_listed(covariates)} would give"
        if covariates
        else "unlike the column's other values"
    )
    for row, value, fault, (code, low, high, *plausible) in zip(at, x, faults, ends, strict=True):
        expected = coding.levels[int(code)] if coding.levels else code
        if fault:
            reason = _fault_reason(fault, expected, coding.is_time)
        else:
            reason = ("" if coding.levels else _cause(value, code, *plausible)) or usual
        proba, rival = found.proba[row, column], found.rivals[row, column]
        if rival >= 0 and found.proba[row, rival] > proba / 5 and proba < 0.9:
            reason += f", unless {names[rival]} is wrong"
        shown = None if coding.levels or fault else value
        values = (
            row,
            column,
            shown,
            expected,
            low,
            high,
            proba,
            scores(proba, found.size[row, column]),
        )
        suspect = dict(zip(FIELDS, (*values, reason), strict=True))
        suspects.append(suspect | {"plausible": plausible})
    return suspects


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _fault_reason(fault: int, expected: Any, is_time: bool) -> str:
    return {
        TEXT: "text among dates" if is_time else "text among numbers",
        BLANK: _CODE_REASON,
        INFINITE: "an infinity",
        SPELLING: f"a rare spelling of {expected!r}",
    }[fault]


def _cause(value: float, expected: float, low: float, high: float) -> str:
    """Return what would have made this value of one from ``low`` to ``high``, if anything would."""
    if low <= value <= high:
        return ""
    if low <= -value <= high and np.sign(value) == -np.sign(expected):
        return "a lost sign" if value > 0 else "a stray minus sign"
    if _CODE.fullmatch(f"{value:.12g}") and low < high:
        return _CODE_REASON
    if np.sign(value) * np.sign(expected) > 0:
        logarithm = np.log10(abs(value)) - np.log10(abs(expected))
        power = round(logarithm)
        if (
            0 < abs(power) <= _MOST_POWER
            and abs(logarithm - power) < _NEAR_POWER
            and low <= value / 10.0**power <= high
        ):
            return f"{10.0**power:g} times the expected value"
    return ""


def _find_swaps(suspects: list[Suspect], names: list[str]) -> None:
    """Change the reasons of two numbers in a row, if each is plausible in the other's place."""
    by_row: dict[int, list[Suspect]] = {}
    for each in suspects:
        if each["value"] is not None:
            by_row.setdefault(each["row"], []).append(each)
    for pair in (pair for own in by_row.values() for pair in combinations(own, 2)):
        if all(_fits(a["value"], b) and not _fits(a["value"], a) for a, b in (pair, pair[::-1])):
            for one, other in (pair, pair[::-1]):
                one["reason"] = f"swapped with {names[other['column']]}"


def _fits(value: float, suspect: Suspect) -> bool:
    return bool(suspect["plausible"][0] <= value <= suspect["plausible"][1])
