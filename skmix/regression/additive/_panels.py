"""A term over its column, as numbers for a picture."""

from typing import NamedTuple

import numpy as np

from ..._inputs._categories import Coding
from ..._typing import Array
from ..data._rows import Rows
from ..families._scale import IDENTITY
from ._relation import Relation

_GRID, _MOST_CURVES = 100, 5


class Panel(NamedTuple):
    columns: tuple[int, ...]  # That along the axis comes first.
    x: Array
    residuals: Array  # Partial ones.
    grid: Array
    levels: list[str] | None  # The grid's labels, for a category.
    curves: dict[str, Array]  # By the other column's value: the low end, the mean and the high end.


def term_panel(
    relation: Relation, codings: list[Coding], index: int, rows: Rows, score: float
) -> Panel:
    """``rows`` have the coded X, and the bands reach ``score`` sd to either side."""
    features, terms = relation.basis.features, relation.term_means(rows.X)
    rows = rows._replace(X=np.where(np.isnan(relation.basis.read(rows.X)), np.nan, rows.X))

    def size(column: int) -> tuple[bool, int]:
        return bool(features[column].n_levels), -len(np.unique(rows.X[:, column]))

    first, *other = columns = tuple(sorted(relation.terms()[index], key=size))
    x, seen, curves = rows.X[:, first], rows.X[~np.isnan(rows.X[:, first]), first], {}
    grid = (
        np.unique(seen) if features[first].n_levels else np.linspace(seen.min(), seen.max(), _GRID)
    )
    for value in _some_values(rows.X[:, other], features[columns[-1]].n_levels) if other else [0.0]:
        X = np.zeros((len(grid), len(features)))
        X[:, other], X[:, first] = value, grid
        mean, std = relation.term_means(X)[:, index], relation.term_stds(X)[:, index]
        curves[_label(codings[columns[-1]], value)] = mean + score * np.outer([-1, 0, 1], std)
    residuals = terms[:, index] + _residuals(relation, rows)
    if not features[first].n_levels:
        grid, x = map(_as_dates, (grid, x)) if codings[first].is_time else (grid, x)
        return Panel(columns, x, residuals, grid, None, curves)
    order = np.argsort(next(iter(curves.values()))[1], kind="stable")
    places, labels = (
        np.argsort(order)[np.searchsorted(grid, x)],
        [_label(codings[first], each) for each in grid[order]],
    )
    curves = {label: each[:, order] for label, each in curves.items()}
    return Panel(columns, places, residuals, np.arange(len(grid)), labels, curves)


def _as_dates(days: Array) -> Array:
    return (days * 86_400_000).astype("datetime64[ms]")


def _residuals(relation: Relation, rows: Rows) -> Array:
    scale, (total, _, _) = relation.scale, relation.moments(relation.basis.read(rows.X))
    y, (mean, _) = scale.standardise(rows.y), scale.mean(total)
    return scale.unit * (y - mean) if scale.link == IDENTITY else y / mean - 1


def _some_values(values: Array, n_levels: int) -> Array:
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if n_levels or len(distinct) <= _MOST_CURVES:
        return distinct[np.sort(np.argsort(-counts, kind="stable")[:_MOST_CURVES])]
    return np.nanquantile(values, [0.1, 0.5, 0.9])


def _label(coding: Coding, value: float) -> str:
    if coding.levels is None:
        return (
            str(_as_dates(np.array(value)).astype("datetime64[D]"))
            if coding.is_time
            else f"{value:.4g}"
        )
    label = [*coding.levels, "(unseen)"][int(value)]
    return "(missing)" if label is None else label
