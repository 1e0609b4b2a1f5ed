"""What a fit is asked to do: its columns, each with its options, checked against each other."""

from typing import Any, NamedTuple

from ..._inputs._per_row import require_whole_weights, warn_if_normalised
from ._column import count_distinct
from ._limits import read_windows
from ._options import Options, check_cuts, read_options
from ._preparation import Readings
from ._reading import Table


class Request(NamedTuple):
    columns: list[Readings]
    options: list[Options]
    table: Table  # The rows that are in memory,
    n_rows: int  # and the number of all.


def read_column_options(estimator: Any, table: Table) -> list[Options]:
    """Read the options for each column: a fixed value with a unit is another number in each."""
    units = table.units
    by_unit = {unit: read_options(estimator, len(units), unit) for unit in dict.fromkeys(units)}
    options = [by_unit[unit]._replace(run=by_unit[units[0]].run) for unit in units]
    if table.sides is not None:
        check_cuts(options[0], "censored")
    for index, window in enumerate(read_windows(estimator.truncation, units)):
        if window.is_cut:
            check_cuts(options[index], "truncation")
            table.require_inside(index, estimator._column_names()[index], window)
            options[index] = options[index].specified(window=window)
    if estimator.backend == "gibbs" and table.weights is not None:
        require_whole_weights(table.weights, '"metropolis", "em" or "lbfgs"')
    if table.weights is not None and estimator.priors != "flat":
        warn_if_normalised(table.weights, table.X[:, 0])
    return options


def describe_shortage(estimator: Any, request: Request) -> str | None:
    """Name a column that has too few distinct values, if there is one."""
    needed = request.options[0].specification.fixed.shape[1]
    for name, column in zip(estimator._column_names(), request.columns, strict=True):
        if (found := count_distinct(column.measured.values)) < needed:
            kind = "uncensored value(s)" if column.limits else "value(s)"
            return (
                f"X column {name!r} has {found} distinct {kind} in {request.n_rows} sample(s), "
                f"fewer than n_components={estimator.n_components!r} needs. Lower n_components, or "
                "pass more data."
            )
    return None
