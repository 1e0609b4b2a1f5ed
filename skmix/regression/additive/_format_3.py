"""Additive models that were pickled in format 3, which must go on predicting the same.

Their noise is the line's, round a normal relation. Its mean and sd are the last two columns of
X. Before them come what the scatter may follow: a column for each of the user's, and the fit with
the row left in.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from ..._pickling import tagged
from ..._typing import Array
from ..data._leverage import Guard
from ..data._preparation import Standardiser
from ..data._rows import Rows
from ..data._sampling import scramble
from ..data._scaling import Scaling
from ..families._scale import IDENTITY, LOG
from ..model._likelihood import Likelihood
from ..results._predictor import Predictor
from ._relation import AdditiveRelation

_TREND = -3
_MEAN = -2
_STD = -1
_NODES = 64  # The nodes of an average over a normal distribution.
_LARGEST_LOG = 300.0  # The square of this number's exponential is still finite.
_IMPOSSIBLE = 1e4  # How far under the others a negative y's logarithm is put: a gross error.
_BAND_OF_FLOATS = re.compile(r"([(\[]-?\d+)\.0(, -?\d+)\.0([)\]])")


def upgrade_terms(state: dict[str, Any]) -> dict[str, Any]:
    """Put the terms in today's form, in which the logarithm of a column is a block's choice."""
    if "_relation" not in state:
        return state
    state = dict(state)
    old = dict(state.pop("_relation"))
    link, covariates, basis = old.pop("link"), old.pop("drivers"), old["basis"]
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
    result = state["_result"]
    return state | {
        "_result": result | {"predictor": _tagged_predictor(result["predictor"])},
        "_model": tagged("model 3", {"relation": relation} | covariates),
        "_codings": [_with_whole_bands(each) for each in state["_codings"]],
    }


def _tagged_predictor(old: dict[str, Any]) -> dict[str, Any]:
    new = old | {"likelihood": tagged("likelihood 3", old["likelihood"])}
    if "smallest" not in old["standardiser"]:
        return new
    new["standardiser"] = tagged("log standardiser", old["standardiser"])
    return tagged("log predictor", new)


def _with_whole_bands(coding: dict[str, Any]) -> dict[str, Any]:
    """Let a coding read a band of whole numbers in either spelling.

    A null in the column made the band (0, 18] into (0.0, 18.0]. New rows have the first.
    """
    bands = [_BAND_OF_FLOATS.fullmatch(level or "") for level in coding["levels"] or []]
    spellings = {"".join(band.groups()): code for code, band in enumerate(bands) if band}
    return coding | {"spellings": spellings}


class Model3(NamedTuple):
    relation: AdditiveRelation  # Its left-out rows have exact keys, and whole sums for shifts.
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
        covariates = np.where(np.isnan(rows.X), self.fills, rows.X)
        for column, values in enumerate(self.by_level):
            if values is not None:
                covariates[:, column] = values[rows.X[:, column].astype(int)]
        y_err = rows.y_err
        if scale.smallest and y_err.any():
            y_err = y_err * np.exp(-mean.clip(-_LARGEST_LOG, _LARGEST_LOG))
        if is_judged:
            y_err, std = np.hypot(y_err, std), 0 * std
        X = np.column_stack([covariates, scale.center + scale.unit * trend, mean, std])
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

    def for_mean(self, points: Array, estimate: Array) -> Array:
        return np.array([[1.0, 0.0, 0.0]])

    def for_std(self, points: Array) -> Array:
        scores = special.ndtri((np.arange(_NODES) + 0.5) / _NODES)
        return np.column_stack([np.ones((len(scores), 2)), scores / scores.std()])


class Format3Likelihood(Likelihood):
    """Its scatter follows the fit with the row left in."""

    def with_terms(self, rows: Rows) -> Rows:
        if self.varying is None or rows.scatter_terms is not None:
            return rows
        relation = cast(Marginal, self.relation)
        trend = (rows.X[:, _TREND] - relation.y_center) / relation.y_scale
        return rows._replace(scatter_terms=self.varying.design(rows.X, trend))


class LogStandardiser(NamedTuple):
    """It takes the logarithm of y. A zero is a limit at ``smallest``, and less is an error."""

    scaling: Scaling
    guard: Guard | None
    keep_x: bool
    smallest: float

    def apply(self, rows: Rows) -> Rows:
        sizes = np.abs(rows.y)
        y = np.log(np.where(rows.y == 0, self.smallest, sizes))
        impossible = np.log(self.smallest) - _IMPOSSIBLE - np.log1p(sizes / self.smallest)
        rows = rows._replace(y=np.where(rows.y < 0, impossible, y))
        if (is_zero := (sizes == 0) & rows.is_measured()).any():
            sides = 0 if rows.censored is None else rows.censored
            rows = rows._replace(censored=np.where(is_zero, -1, sides))
        return Standardiser(self.scaling, self.guard, self.keep_x).apply(rows)


class LogPredictor(Predictor):
    """Its noise is in the logarithm, and so multiplies y."""

    def _in_user_units(self, values: Array) -> Array:
        return np.exp(super()._in_user_units(values).clip(max=_LARGEST_LOG))

    def _in_user_density(self, rows: Rows, logs: Array) -> Array:
        standardiser = cast(LogStandardiser, self.standardiser)
        stretch = np.abs(rows.y) + standardiser.smallest * (rows.y < 0)
        has_density = rows.is_measured() & (rows.y != 0)
        return logs - np.log(np.where(has_density, stretch * standardiser.scaling.y_scale, 1.0))

    def _of_noise(self, rows: Rows, summarise: Callable[..., Array]) -> Array:
        """Summarise the factor by which the noise multiplies each row's y."""
        z = self.noise_quantiles((np.arange(_NODES) + 0.5) / _NODES)
        z *= self.standardiser.scaling.y_scale / z.std()

        def compute(part: Rows) -> Array:
            moments = self.likelihood.moments(part._replace(y_err=np.zeros(1)), self.point)
            factors = np.exp(np.minimum(z[:, None] * np.sqrt(moments.variance), _LARGEST_LOG))
            return np.broadcast_to(summarise(factors, axis=0), len(part.y))

        return self._by_block(rows, _NODES, compute, False)

    def _of_median(self, rows: Rows, summarise: Callable[..., Array]) -> Array:
        points = self.likelihood.relation.for_std(self.draws["relation"])
        return self._of_relation(rows, points, lambda each: summarise(self._in_user_units(each), 0))

    def mean(self, rows: Rows) -> Array:
        return self._of_median(rows, np.mean) * self._of_noise(rows, np.mean)

    def std(self, rows: Rows) -> Array:
        return self._of_median(rows, np.std) * self._of_noise(rows, np.mean)

    def scatter(self, rows: Rows) -> Array:
        return self._of_median(rows, np.mean) * self._of_noise(rows, np.std)

    def mean_interval(self, rows: Rows, levels: Array) -> Array:
        return (super().mean_interval(rows, levels).T * self._of_noise(rows, np.mean)).T
