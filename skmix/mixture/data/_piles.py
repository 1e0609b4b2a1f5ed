"""Piles at a column's ends, as a detector that saturates leaves them."""

import numpy as np

from ._column import Column, count_distinct, sort_column
from ._limits import BELOW, SIDES, EndPile, Limits
from ._preparation import ColumnData


def find_end_piles(column: Column, cells: Column, reach: float, n_components: int) -> list[EndPile]:
    """Return the end values that have more rows than the next one.

    A pile takes in what lies within ``reach``, and leaves enough of the ``cells`` to fit.
    """
    piles = []
    for side in SIDES:
        end = column.values[0 if side == BELOW else -1]
        depths = side * (end - cells.values)
        rest = cells.take(depths > reach)
        if count_distinct(rest.values) > n_components and _is_piled(column, side):
            depth = depths[depths <= reach].max(initial=0.0) / 2 + depths[depths > reach].min() / 2
            piles.append(EndPile(side, end - side * depth, end))
            cells = rest
    return piles


def _is_piled(column: Column, side: int) -> bool:
    def ties(index: int) -> Column:
        value, find = column.values[index], column.values.searchsorted
        return column.take(slice(find(value), find(value, "right")))

    at_end = ties(0 if side == BELOW else -1)
    beside = ties(len(at_end.values) if side == BELOW else -1 - len(at_end.values))
    is_cell = at_end.spreads is not None and at_end.spreads.any()  # Of a grid, as counts of 0 are.
    return not is_cell and at_end.total_weight > beside.total_weight


def with_piles_as_limits(data: ColumnData, piles: list[EndPile]) -> ColumnData:
    """Return the data with the piles' rows censored. It leaves the search's rows to the caller."""
    for side, limit, _ in piles:
        is_beyond = side * (data.column.values - limit) > 0
        beyond = data.column.take(is_beyond)
        at_limit = sort_column(np.full(len(beyond.values), limit), beyond.weights, beyond.errors)
        data = data._replace(
            column=data.column.take(~is_beyond),
            limits=(*data.limits, Limits(side, at_limit)),
            off_grid=data.off_grid and data.off_grid.take(~is_beyond),
        )
    return data._replace(piles=(*data.piles, *piles))
