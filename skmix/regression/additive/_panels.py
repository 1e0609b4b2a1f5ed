"""A term over its columns, as numbers for a picture."""

import calendar
from typing import NamedTuple

import numpy as np

from ..._inputs._categories import Coding
from ..._typing import Array
from ..data._rows import Rows
from ..families._scale import LOGIT
from ..table._basis import SURFACE
from ..table._derived import GROUPS, HOUR, PERIODS, TIME_OF_DAY, TIME_OF_YEAR, WEEKDAY
from ._relation import AdditiveRelation

_GRID = 100
_MOST_CURVES = 5
_CYCLE_UNITS = {TIME_OF_DAY: 24.0, TIME_OF_YEAR: PERIODS[TIME_OF_YEAR]}  # Hours, and days.


class Panel(NamedTuple):
    columns: tuple[int, ...]  # That along the axis comes first.
    x: Array
    residuals: Array  # Partial ones.
    grid: Array
    levels: list[str] | None  # The grid's labels, for a category.
    curves: dict[str, Array]  # By the other column's value: the low end, the mean and the high end.


class Map(NamedTuple):
    columns: tuple[int, ...]
    points: list[Array]  # The rows' values in each column.
    grids: list[Array]
    heights: Array  # (n_second, n_first): the pair's term, with those of its two columns.


class Painter:
    """The terms at some rows, which have the coded X."""

    def __init__(self, relation: AdditiveRelation, codings: list[Coding], rows: Rows) -> None:
        self.relation, self.basis, self.codings = relation, relation.basis, codings
        self.X = relation.basis.read(rows.X)
        self.terms, scale = relation.term_means(self.X), relation.scale
        mean, slope = scale.mean(relation.moments(self.X)[0])
        self.residuals = scale.standardise(rows.y) - mean
        if scale.link == LOGIT:  # Its own slope would throw a surprising label far off.
            slope = np.array(1 / 4)
        self.residuals *= scale.term_unit / slope

    def panel(self, index: int, score: float) -> Panel | Map:
        """Return what the plot of one term shows. Its bands reach ``score`` sd to either side."""
        term, features = self.relation.terms()[index], self.basis.features
        if any(each.kind == SURFACE and each.columns == term for each in self.basis.blocks):
            return self._map(term)
        first, *other = columns = tuple(sorted(term, key=self._rank))
        x, grid, curves = self.X[:, first], self._grid(first), {}
        for value in self._some_values(other[0]) if other else [0.0]:
            X = np.zeros((len(grid), len(features)))
            X[:, other], X[:, first] = value, grid
            mean, std = self.relation.term_means(X)[:, index], self.relation.term_stds(X)[:, index]
            label = self._label(other[0], value) if other else ""
            curves[label] = mean + score * np.outer([-1, 0, 1], std)
        residuals = self.terms[:, index] + self.residuals
        if not features[first].n_levels:
            x, grid = self._shown(first, x), self._shown(first, grid)
            return Panel(columns, x, residuals, grid, None, curves)
        order = np.arange(len(grid))
        if self._kind(first) not in (WEEKDAY, HOUR):
            order = np.argsort(next(iter(curves.values()))[1], kind="stable")
        places = np.argsort(order)[np.searchsorted(grid, x)]
        labels = [self._label(first, each) for each in grid[order]]
        curves = {label: each[:, order] for label, each in curves.items()}
        return Panel(columns, places, residuals, np.arange(len(grid)), labels, curves)

    def _map(self, pair: tuple[int, ...]) -> Map:
        grids, X = list(map(self._grid, pair)), np.zeros((_GRID**2, self.X.shape[1]))
        X[:, pair] = np.reshape(np.meshgrid(*grids), (2, -1)).T
        is_in = [set(each) <= set(pair) for each in self.relation.terms()]
        heights = self.relation.term_means(X)[:, is_in].sum(axis=1).reshape(_GRID, _GRID)
        points = [self._shown(each, self.X[:, each]) for each in pair]
        return Map(pair, points, list(map(self._shown, pair, grids)), heights)

    def _kind(self, column: int) -> str | None:
        derived = self.basis.derivation(column)
        return derived.kind if derived else None

    def _rank(self, column: int) -> tuple[bool, int]:
        """Return a key that sorts numbers first, and then the columns with more values."""
        return bool(self.basis.features[column].n_levels), -len(np.unique(self.X[:, column]))

    def _grid(self, column: int) -> Array:
        x = self.X[:, column]
        if self.basis.features[column].n_levels:
            return np.unique(x)
        return np.linspace(np.nanmin(x), np.nanmax(x), _GRID)

    def _some_values(self, column: int) -> Array:
        x = self.X[:, column]
        distinct, counts = np.unique(x[~np.isnan(x)], return_counts=True)
        if self.basis.features[column].n_levels or len(distinct) <= _MOST_CURVES:
            return distinct[np.sort(np.argsort(-counts, kind="stable")[:_MOST_CURVES])]
        return np.nanquantile(x, [0.1, 0.5, 0.9])

    def _shown(self, column: int, x: Array) -> Array:
        """Return a number's values in the units of its axis."""
        if kind := self._kind(column):
            return x * _CYCLE_UNITS[kind]
        return (x * 86_400_000).astype("datetime64[ms]") if self.codings[column].is_time else x

    def _label(self, column: int, value: float) -> str:
        """Return the text for a value as read."""
        feature, derived = self.basis.features[column], self.basis.derivation(column)
        if not feature.n_levels:
            shown = self._shown(column, np.array(value))
            return str(shown.astype("datetime64[D]")) if shown.dtype.kind == "M" else f"{shown:.4g}"
        if value == feature.n_levels - 1:
            return "(other)"
        if derived and derived.kind == GROUPS:
            row = self.X[np.argmax(self.X[:, column] == value)]
            return ":".join(self._label(each, row[each]) for each in derived.columns)
        code, names = int(np.argmax(feature.levels == value)), list[str | None]()
        if derived is None:
            names += self.codings[column].levels or []
        else:
            names += calendar.day_abbr if derived.kind == WEEKDAY else map(str, range(24))
        label = [*names, None][code]
        return "(missing)" if label is None else label
