"""The learned relation as the other stages see it: for each row, a mean and a standard deviation.

They are the last two columns of X. Before them come what the scatter may follow: a column for each
of the user's, and the fit with the row left in.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics._robust import MAD_TO_STD, row_quantiles
from ..._typing import Array, Draws, Generator
from ...inference._priors import normal
from ..data._options import ModelOptions, Priors
from ..data._preparation import Data
from ..data._rows import Rows
from ..model._linear_space import LinearSpace
from ..model._pilot import Pilot, residuals_of
from ..model._relation import RelationPriors
from ..model.parts._x_errors import Gains

RESOLUTION = 1e-6  # Of y's spread. Normal equations of more exact data would run out of digits.
_TREND, MEAN, STD = -3, -2, -1
_MEAN = np.array([[1.0, 0.0, 0.0]])
_CENTER = np.array([[1.0, 1.0, 0.0]])
_NODES = 64


class Marginal(NamedTuple):
    """A point is the factors of the mean and of the deviation from it, and that one's normal score.

    Each prediction is of one row, so one score serves for all.
    """

    y_center: float
    y_scale: float
    is_log: bool

    @property
    def block_factor(self) -> int:
        return 1

    def evaluate(self, X: Array, points: Array) -> Array:
        (of_mean, of_deviation, scores), mean, std = points.T[..., None], X[:, MEAN], X[:, STD]
        values = of_mean * ((mean - self.y_center) / self.y_scale)
        if not std.any():
            return values
        if self.is_log:
            variance = np.log1p((std / mean) ** 2)
            deviations = mean / self.y_scale * np.expm1(scores * np.sqrt(variance) - variance / 2)
        else:
            deviations = scores * (std / self.y_scale)
        return values + of_deviation * deviations

    def forgiving(self) -> "Marginal":
        return self

    def columns(self, X: Array) -> Array:
        return X[:, :_TREND]

    def trend(self, X: Array, fitted: Array) -> Array:
        """Among rows with one X, the fit without a row would tell that row's own residual."""
        return (X[:, _TREND] - self.y_center) / self.y_scale

    def with_true_x(self, rows: Rows) -> Rows:
        return rows

    def gains(self, rows: Rows, values: Draws, mean: Array) -> Gains:
        raise NotImplementedError("The estimator refuses x_err.")

    def for_mean(self, points: Array, estimate: Array) -> Array:
        return _MEAN

    def for_std(self, points: Array) -> Array:
        return _with_scores(_even_scores(_NODES))


def _even_scores(count: int) -> Array:
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    return scores / (scores.std() or 1.0)


def _with_scores(scores: Array) -> Array:
    return np.column_stack([np.ones((len(scores), 2)), scores])


class MarginalSpace(LinearSpace):
    """The score alone is free. Judged rows have their doubt in y's error, and leave it so."""

    def priors(self, given: Priors | None, noise: float) -> RelationPriors:
        score = np.eye(3)[2:]
        return RelationPriors(score.T, np.zeros((1, 1)), score, [normal(0.0, 1.0)])

    def widen(self, points: Array, given: Priors | None, generator: Generator) -> Array:
        return _with_scores(generator.permutation(_even_scores(len(points))))

    def estimate(self, posterior: object, mode: object, points: Array) -> Array:
        return _CENTER


def as_judged(rows: Rows) -> Rows:
    """Move the relation's doubt into the errors of y."""
    X = np.column_stack([rows.X[:, :STD], np.zeros(len(rows.y))])
    return rows._replace(X=X, y_err=np.hypot(rows.y_err, rows.X[:, STD]))


def first_fit(
    is_log: bool, data: Data, options: ModelOptions, n_starts: int, generator: object
) -> tuple[Data, Pilot]:
    scaling, rows = data.standardiser.scaling, data.searched
    relation = Marginal(scaling.y_center, scaling.y_scale, is_log)
    sizes = np.abs(residuals_of(rows, relation.evaluate(rows.X, _CENTER)[0]))
    scale = MAD_TO_STD * row_quantiles(sizes[None], rows.weight, 0.5).item()
    return data, Pilot(MarginalSpace(relation), _CENTER, scale, RESOLUTION)
