"""What the logarithm of the scatter follows: the rank of the fitted value, and a few columns."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..._typing import Array
from ..model.parts._scatter import FITTED
from ..table._basis import Basis
from ..table._derived import N_STEPS

_MOST_COLUMNS = 4
# In place of a level.
_NUMBER = -1
_MISSING = -2
_QUANTILES = 17  # The ranks of the fitted values are interpolated between this many quantiles.


class ScatterTerms(NamedTuple):
    knots: Array = np.zeros(1)  # Quantiles of the sum of the terms,
    ranks: Array = np.zeros(1)  # and their ranks, from -1 to 1.
    columns: tuple[tuple[int, int, float], ...] = ()  # Each has a level, and its values' mean.

    def following(self, total: Array, variance: Array) -> Self:
        """Return these terms with the ranks of the given sums, of shape (n_rows,), tabled.

        Sums that differ by less than their sd have much the same rank.
        """
        knots = np.sort(total)[np.linspace(0, len(total) - 1, _QUANTILES).round().astype(int)]
        ranks = special.erf((knots[:, None] - knots) / np.sqrt(variance.mean())).mean(axis=1)
        return self._replace(knots=knots, ranks=ranks)

    def covariates(self, basis: Basis) -> list[int]:
        """Return the table's own column for each term."""
        return [FITTED, FITTED, *(min(basis.sources(column)) for column, _, _ in self.columns)]

    def values(self, basis: Basis, X: Array, total: Array) -> Array:
        """Return an array of shape (n_rows, n_terms). ``total`` is each row's fit without it."""
        rank = np.interp(total, self.knots, self.ranks)
        own = [_values(basis, X, column, level) - mean for column, level, mean in self.columns]
        return np.array([rank, rank**2 - np.mean(self.ranks**2), *own]).T

    def with_columns(self, basis: Basis, X: Array, scores: Array) -> Self:
        """Add the columns that best follow the rows' derivatives by the log-scatter."""
        scores, tests = scores - scores.mean(), dict[tuple[int, int], float]()
        for column, feature in enumerate(basis.features):
            if (derived := basis.derivation(column)) and derived.kind not in N_STEPS:
                continue
            if feature.scale and feature.n_levels:
                codes = X[:, column].astype(int)
                sums, squares, counts = (
                    np.bincount(codes, each) for each in (scores, scores**2, None)
                )
                share = counts / len(codes)
                variances = squares * (1 - 2 * share) + share**2 * squares.sum()
                keys = [(column, level) for level in range(len(sums))]
                tests |= zip(keys, sums**2 / (variances + 1), strict=True)
            elif feature.scale:
                for level in (_NUMBER, _MISSING):
                    values = _values(basis, X, column, level)
                    products = (values - values.mean()) * scores
                    tests[column, level] = products.sum() ** 2 / (products @ products + 1)
        best = sorted(tests, key=tests.__getitem__, reverse=True)[:_MOST_COLUMNS]
        # The largest of so many tests passes this by chance in about one fit in a hundred.
        best = [key for key in best if tests[key] > 2 * np.log(len(tests)) + 6]
        return self._replace(
            columns=tuple((*key, float(_values(basis, X, *key).mean())) for key in best)
        )


def _values(basis: Basis, X: Array, column: int, level: int) -> Array:
    x = X[:, column]
    if level == _NUMBER:
        return np.tanh(basis.features[column].line(x, is_log=True) / 2) * 2
    return 2.0 * (np.isnan(x) if level == _MISSING else x == level)
