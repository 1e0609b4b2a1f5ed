"""A table as numbers and codes, with the cells that are wrong on their face."""

import difflib
import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .._inputs._categories import (
    Coding,
    cell_labels,
    cell_values,
    encode_column,
    learn_coding,
    mark_categories,
    name_column,
)
from .._inputs._labels import spelling
from .._inputs._text import is_blank
from .._typing import Array

# The kinds of fault. A sound cell has 0.
TEXT = 1
BLANK = 2
INFINITE = 3
SPELLING = 4
_USUAL_SHARE = 0.1  # A spelling that has this share of its level's rows is no fault.
_COMMON_ROWS = 20  # A label is a misspelling only of one that is this many times as common.
_ALIKE = 0.75  # The least ratio in difflib, which allows one wrong letter in four.
_MOST_COMMON = 200  # Labels that misspellings are looked for among.


class Reading(NamedTuple):
    """How one column is read."""

    coding: Coding = Coding()
    unit: str | None = None
    usual: list[str] = []  # noqa: RUF012  The spellings of its labels that are no fault,
    common: list[str] = []  # noqa: RUF012  and the labels that have very many rows.
    is_identifier: bool = False  # Whether most rows are alone in their label.
    problem: str = ""  # Why it cannot be read.


class CodedTable(NamedTuple):
    """Arrays have shape (n_rows, n_columns)."""

    X: Array  # Numbers and codes. A number that is missing or has a fault is NaN.
    faults: Array
    is_missing: Array  # Whether a cell is empty.
    problems: dict[int, str]  # Of the columns that could be read in the fit, but not now.

    def take(self, rows: Any) -> "CodedTable":
        return CodedTable(self.X[rows], self.faults[rows], self.is_missing[rows], self.problems)


def learn_readings(columns: list[Any], names: list[str] | None, categorical: Any) -> list[Reading]:
    readings, errors = [], []
    for index, is_category in enumerate(mark_categories(columns, names, categorical)):
        try:
            readings.append(_learn(name_column(names, index), columns[index], is_category))
        except (ValueError, TypeError) as error:
            readings.append(Reading(problem=str(error)))
            errors.append(error)
    if len(errors) == len(columns):
        raise errors[0]
    return readings


def _learn(where: str, column: Any, is_category: bool) -> Reading:
    coding = learn_coding(where, column, is_category)
    values = encode_column(where, coding, column, None, True)
    if coding.levels is None:
        return Reading(coding, values.units[0])
    codes = values.data.astype(int)
    counts = np.bincount(codes, minlength=coding.n_codes)
    if 2 * np.count_nonzero(counts == 1) > len(codes):
        return Reading(coding.keeping(counts > 1), is_identifier=True)
    sizes = Counter({text: counts[code] for code, text in enumerate(coding.levels) if text})
    common = [text for text, size in sizes.most_common(_MOST_COMMON) if size >= _COMMON_ROWS]
    is_kept = np.ones(coding.n_codes, bool)
    for code in np.flatnonzero(_COMMON_ROWS * counts[:-1] <= counts.max()):
        rivals = [each for each in common if sizes[each] >= _COMMON_ROWS * counts[code]]
        is_kept[code] = not _misspelt(coding.levels[code], rivals)
    labels, places = cell_labels(column)
    is_usual = np.bincount(places)[places] >= _USUAL_SHARE * counts[codes]
    usual = {labels[place] for place in np.unique(places[is_usual & is_kept[codes]])}
    return Reading(coding.keeping(is_kept), None, sorted(filter(None, usual)), common)


def _misspelt(text: str | None, labels: list[str]) -> str | None:
    """Return the label that a text misspells. Those with other digits or a last word differ."""
    if not text:
        return None
    own = spelling(text)
    rivals = {spelling(each): each for each in labels if _marks(each) == _marks(text)}
    found = difflib.get_close_matches(own, rivals, 1, _ALIKE)
    return rivals[found[0]] if found else None


def _marks(text: str) -> list[str]:
    """Return the numbers, signs and short words, by which labels such as "Type A+" differ."""
    return re.findall(r"\d+|[+<>]|-$|\b[^\W\d]{1,3}\b", text.casefold())


def read_cells(readings: list[Reading], columns: list[Any], names: list[str] | None) -> CodedTable:
    shape, problems = (len(columns[0]), len(columns)), {}
    X, faults = np.full(shape, np.nan, order="F"), np.zeros(shape, np.int8, order="F")
    is_missing = np.ones(shape, bool, order="F")
    for index, (reading, column) in enumerate(zip(readings, columns, strict=True)):
        if reading.problem:
            continue
        try:
            found = _read(name_column(names, index), reading, column)
            X[:, index], faults[:, index], is_missing[:, index] = found
        except (ValueError, TypeError) as error:
            X[:, index] = reading.coding.n_codes - 1 if reading.coding.n_codes else np.nan
            problems[index] = str(error)
    return CodedTable(X, faults, is_missing, problems)


def _read(where: str, reading: Reading, column: Any) -> tuple[Array, Array, Array]:
    """Return a column's numbers or codes, its faults, and which cells are empty."""
    coding = reading.coding
    values = encode_column(where, coding, column, [reading.unit], True)
    is_masked = np.zeros(len(values.data), bool) if values.mask is None else values.mask
    if coding.levels is None:
        x = np.where(is_masked, np.nan, values.data)
        faults = INFINITE * np.isinf(x)
        if (cells := cell_values(column)).dtype.kind in "OU":
            for row in np.flatnonzero(np.isnan(x) & ~is_masked):
                if isinstance(text := cells[row], str) and text.strip():
                    faults[row] = BLANK if is_blank(text) else TEXT
        return np.where(faults, np.nan, x), faults, np.isnan(x) & (faults == 0)
    labels, places = cell_labels(column)
    codes, is_fault = np.zeros(len(labels)), np.zeros(len(labels), bool)
    codes[places[~is_masked]] = values.data[~is_masked]
    is_empty, usual = np.array([not (each or "").strip() for each in labels]), set(reading.usual)
    for place, text in enumerate([] if reading.is_identifier else labels):
        if is_empty[place] or text in usual:
            continue
        if codes[place] < len(coding.levels):
            is_fault[place] = not spelling(text).isdigit()  # A file may lose the 0 of "01".
        elif label := _misspelt(text, reading.common):
            codes[place], is_fault[place] = coding.levels.index(label), True
    x = np.where(is_masked, len(coding.levels), codes[places])
    return x, SPELLING * (is_fault[places] & ~is_masked), is_empty[places] | is_masked
