"""The audit of one table in memory, for each of the estimator's methods."""

from typing import Any

import numpy as np
from scipy import special

from .._inputs._containers import is_data_frame, is_pandas, list_columns
from .._typing import Array
from .._warnings import warn
from ._audit import Audit, Findings, find
from ._batch import count_cells
from ._reading import CodedTable, Reading, read_cells
from ._repair import as_column_holds, with_cells
from ._report import FIELDS, Suspect, list_suspects


def read(audit: Audit, table: Any, may_warn: bool = True) -> tuple[CodedTable, list[Any]]:
    """Return the table's cells, and its columns as they are."""
    columns, names = list_columns(table) or ([], None)
    cells = read_cells(audit.readings, columns, names)
    for problem in cells.problems.values() if may_warn else ():
        warn(f"{problem} The column was taken as missing.")
    return cells, columns


def findings_of(audit: Audit, table: Any, _start: int) -> Findings:
    return find(audit, read(audit, table)[0])


def counts_of(audit: Audit, table: Any, _start: int) -> Array:
    cells, _ = read(audit, table, False)
    return count_cells(audit, cells, find(audit, cells).cell_proba)


def suspects_of(
    audit: Audit, names: list[str], least: float, coverage: float, table: Any, start: int
) -> list[Suspect]:
    suspects = list_suspects(audit, *read(audit, table), names, least, coverage)
    return [each | {"row": each["row"] + start} for each in suspects]


def repaired(audit: Audit, least_score: float, is_expected: bool, table: Any) -> Any:
    """Return the table with the cells that score over ``least_score`` missing, or as expected."""
    if not len(table):  # An empty chunk.
        return table
    (cells, columns), least = read(audit, table), float(special.expit(least_score))
    suspects = list_suspects(audit, cells, columns, [""] * len(columns), min(least, 0.5), 0.5)
    by_column: dict[int, list[Suspect]] = {}
    for each in suspects:
        if each["score"] > least_score:
            by_column.setdefault(each["column"], []).append(each)
    repairs = {}
    for index, own in by_column.items():
        values: list[Any] = [None] * len(own)
        if is_expected:
            expected = [each["expected"] for each in own]
            values = as_column_holds(columns[index], audit.readings[index].coding, expected)
        repairs[index] = np.array([each["row"] for each in own]), values
    return with_cells(table, repairs)


def report_columns(suspects: list[Suspect], names: list[str], X: Any) -> dict[str, Array]:
    """Return the fields as arrays, worst first. Labels make two of them objects, or text."""
    suspects = sorted(suspects, key=lambda each: (-each["score"], each["row"]))
    fields = {name: [each[name] for each in suspects] for name in FIELDS}
    fields["column"] = [names[each] for each in fields["column"]]
    dtypes: dict[str, type] = {"row": int, "column": str, "reason": str}
    holds_objects = is_pandas(X) or not (is_data_frame(X) or hasattr(X, "from_pydict"))
    for name in ("value", "expected"):
        if any(isinstance(each, str) for each in fields[name]):
            dtypes[name] = object if holds_objects else str
    return {name: np.array(values, dtypes.get(name, float)) for name, values in fields.items()}


def describe_reading(reading: Reading) -> str:
    coding = reading.coding
    if reading.problem:
        return "nothing"
    if coding.n_codes:
        return "text" if reading.is_identifier else "categories"
    kind = "dates or times" if coding.is_time else "numbers"
    return f"{kind}, from text" if coding.text_format else kind
