"""Additive models that were pickled in format 3, which must go on predicting the same.

Their noise is the line's, round a normal relation. Its mean and sd are the last two columns of
X. Before them come what the scatter may follow: a column for each of the user's, and the fit with
the row left in.
"""

import re
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._pickling import tagged
from ..._typing import Array
from ..data._priorities import scramble
from ..data._rows import Rows
from ..families._scale import IDENTITY, LOG
from ._relation import Relation

_TREND, _MEAN, _STD = -3, -2, -1
_BAND_OF_FLOATS = re.compile(r"([(\[]-?\d+)\.0(, -?\d+)\.0([)\]])")


def upgrade_terms(state: dict[str, Any]) -> dict[str, Any]:
    """Put the terms in today's form, in which the logarithm of a column is a block's choice."""
    if "_relation" not in state:
        return state
    state = dict(state)
    old = dict(state.pop("_relation"))
    link, drivers, basis = old.pop("link"), old.pop("drivers"), old["basis"]
    scale = {name: link[name] for name in ("center", "unit", "smallest")}
    features = [
        each | {"levels": np.arange(each["n_levels"]), "least": 0.01} for each in basis["features"]
    ]
    blocks = [each | {"is_log": True} for each in basis["blocks"]]
    follows = old["gaussian"]["follows"]
    hidden = np.diag(old.pop("column_variances"))
    relation = old | {
        "column_covariance": hidden,
        "gaussian": old["gaussian"] | {"follows": {"dense": follows.reshape(-1, follows.shape[2])}},
        "scale": scale | {"link": LOG if link["is_log"] else IDENTITY},
        "basis": basis | {"features": features, "blocks": blocks},
    }
    return state | {
        "_model": tagged("model 3", {"relation": relation} | drivers),
        "_codings": [_with_whole_bands(each) for each in state["_codings"]],
    }


def _with_whole_bands(coding: dict[str, Any]) -> dict[str, Any]:
    """A null in the column made the band (0, 18] into (0.0, 18.0]. New rows have the first."""
    bands = [_BAND_OF_FLOATS.fullmatch(level or "") for level in coding["levels"] or []]
    spellings = {"".join(band.groups()): code for code, band in enumerate(bands) if band}
    return coding | {"spellings": spellings}


class Model3(NamedTuple):
    relation: Relation  # Its left-out rows have exact keys, and whole sums for shifts.
    fills: Array
    by_level: list[Array | None]
    notes: tuple[str, ...] = ()

    def prepare(self, rows: Rows, is_judged: bool) -> Rows:
        relation, scale, known = self.relation, self.relation.scale, self.relation.left_out
        gaussian = relation.gaussian if is_judged else relation.widened
        total, variance = np.empty((2, len(rows.y)))
        for part, design in relation.basis.designs(rows.X):
            total[part], variance[part] = gaussian.means(design), gaussian.variances(design)
        trend, _ = scale.mean(total.round(10))
        if is_judged and len(known.keys):
            keys = np.zeros(len(rows.y), np.uint64)
            for x in (*rows.X.T, rows.y):
                keys = scramble(keys ^ np.where(np.isnan(x), np.nan, x + 0.0).view(np.uint64))
            places = np.searchsorted(known.keys, keys).clip(max=len(known.keys) - 1)
            is_known = known.keys[places] == keys
            total[is_known] = known.shift[places[is_known]]
            variance[is_known] = known.variance[places[is_known]]
        hidden = np.isnan(rows.X) @ relation.column_covariance.diagonal()
        mean, variance = scale.moments(total, variance + hidden)
        mean, std = scale.center + scale.unit * mean, scale.unit * np.sqrt(variance)
        drivers = np.where(np.isnan(rows.X), self.fills, rows.X)
        for column, values in enumerate(self.by_level):
            if values is not None:
                drivers[:, column] = values[rows.X[:, column].astype(int)]
        y_err = rows.y_err
        if scale.smallest and y_err.any():
            y_err = y_err * np.exp(-mean.clip(-300, 300))
        if is_judged:
            y_err, std = np.hypot(y_err, std), 0 * std
        X = np.column_stack([drivers, scale.center + scale.unit * trend, mean, std])
        return rows._replace(X=X, y_err=y_err)


class Marginal(NamedTuple):
    """A point is the factors of the mean and of the deviation from it, and that one's score."""

    y_center: float
    y_scale: float
    is_log: bool

    @property
    def block_factor(self) -> int:
        return 1

    def evaluate(self, X: Array, points: Array) -> Array:
        (of_mean, of_deviation, scores), mean, std = points.T[..., None], X[:, _MEAN], X[:, _STD]
        values = of_mean * ((mean - self.y_center) / self.y_scale)
        if not std.any():
            return values
        if self.is_log:
            variance = np.log1p((std / mean) ** 2)
            deviations = mean / self.y_scale * np.expm1(scores * np.sqrt(variance) - variance / 2)
        else:
            deviations = scores * (std / self.y_scale)
        return values + of_deviation * deviations

    def trend(self, X: Array, fitted: Array) -> Array:
        return (X[:, _TREND] - self.y_center) / self.y_scale

    def with_true_x(self, rows: Rows) -> Rows:
        return rows

    def for_mean(self, points: Array, estimate: Array) -> Array:
        return np.array([[1.0, 0.0, 0.0]])

    def for_std(self, points: Array) -> Array:
        scores = special.ndtri((np.arange(64) + 0.5) / 64)
        return np.column_stack([np.ones((len(scores), 2)), scores / scores.std()])
