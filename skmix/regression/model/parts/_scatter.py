"""Scatter that varies from row to row.

Its logarithm is linear in a few terms. A term is a smooth function of one covariate: the fitted
value, or a column. It is tabled at the covariate's quantiles, so it is the same in any units, and
flat beyond the data. The fitted value is that of a first fit, and stays fixed while the rest is
sampled.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._typing import Array
from ....inference._priors import Prior, normal

FITTED = -1  # Stands for the fitted value, in place of a column's index.
COEF_STD = 1.0  # The sd of a term's coefficient: a factor of e for each unit of the term.
LAW = -1  # The form of a term that is a known law.
_LAW_STD = 0.4  # The prior sd of its coefficient, about 1.
_LAW_COST = 1.0  # Minus its prior log odds.
_KNOTS = 65  # Quantiles at which a term is tabled, evenly spaced in normal scores.
_FURTHEST_SCORE = 3.0  # The few rows beyond say nothing of their own scatter.
# The fitted value's terms are its normal score, and cosines of so many half turns over its ranks.
# A column has a trend and a bend.
_HALF_TURNS = 4
# It also has power laws, as counts and multiplicative noise follow. Their origins are these shares
# of the range beyond it, since y's own zero would make the fit depend on its origin.
# The nearest sets how far under the noisy rows' scatter that of others can be.
LEAST_RELATIVE = 0.002
_ORIGINS = np.geomspace(LEAST_RELATIVE, 0.25, 4)
_MOST_TERMS = 6  # Beyond this, a further term changes a row's scatter by little.
_SPANNED = 1e-6  # A smaller mean square is what rounding leaves of a term that others span.
_LARGEST_LOG = 100.0  # Keeps a wild point's variances finite.


class Term(NamedTuple):
    covariate: int
    knots: Array
    values: Array
    form: int = 0  # Its place among its covariate's terms, or LAW.

    @property
    def prior(self) -> Prior:
        """Of its coefficient."""
        return normal(1.0, _LAW_STD) if self.form == LAW else normal(0.0, COEF_STD)


def scatter_design(terms: list[Term], X: Array, fitted: Array) -> Array:
    """Return the terms' values, of shape (n_rows, n_terms)."""
    design = np.empty((len(X), len(terms)))
    for values, term in zip(design.T, terms, strict=True):
        covariate = fitted if term.covariate == FITTED else X[:, term.covariate]
        values[:] = np.interp(covariate, term.knots, term.values)
    return design


class VaryingScatter(NamedTuple):
    params: Array  # Of the first fit.
    terms: list[Term]
    coef: Array  # Of that fit.
    offset: float  # Makes the root mean square of the relative scatter 1 there.

    def forms(self) -> set[tuple[int, int]]:
        return {(term.covariate, term.form) for term in self.terms}

    def design(self, X: Array, fitted: Array) -> Array:
        return scatter_design(self.terms, X, fitted)

    def relative(self, design: Array, coef: Array) -> Array:
        """Return each row's scatter over the root mean square, for each point's ``coef``."""
        return np.exp(np.clip(coef @ design.T - self.offset, -_LARGEST_LOG, _LARGEST_LOG))

    def centered(self, design: Array, weight: Array) -> "VaryingScatter":
        """Shift the terms so that a small change of ``coef`` keeps the root mean square."""
        squares = weight * self.relative(design, self.coef) ** 2
        centers = squares @ design / squares.sum()
        terms = [
            term._replace(values=term.values - center)
            for term, center in zip(self.terms, centers, strict=True)
        ]
        offset = self.offset + math.log(squares.sum() / weight.sum()) / 2 - centers @ self.coef
        return self._replace(terms=terms, offset=float(offset))


class TermTable(NamedTuple):
    """Every term that the scatter might follow."""

    terms: list[Term]
    design: Array  # (n_terms, n_rows)
    proportional: list[int]  # The power laws whose origins are nearest.

    def take(self, indices: list[int]) -> "TermTable":
        return TermTable([self.terms[index] for index in indices], self.design[indices], [])


def list_terms(X: Array, fitted: Array, weight: Array) -> TermTable:
    scores = np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, _KNOTS)
    levels, terms, design = special.ndtr(scores) * weight.sum(), [], []
    proportional = []
    for index, covariate in enumerate([fitted, *X.T], FITTED):
        order = np.argsort(covariate)
        ordered, totals = covariate[order], np.append(0.0, np.cumsum(weight[order]))
        knots = ordered[np.searchsorted(totals, levels) - 1]
        knots = knots[np.append(True, knots[1:] > knots[:-1])]
        below, above = (totals[np.searchsorted(ordered, knots, side)] for side in ("left", "right"))
        ranks = (below + above) / (2 * totals[-1])  # Ties share their middle rank.
        turns = range(1, _HALF_TURNS + 1) if index == FITTED else [2]
        tables = [special.ndtri(ranks), *(math.sqrt(2) * np.cos(np.pi * k * ranks) for k in turns)]
        own = [Term(index, knots, values) for values in tables[: len(knots) - 1]]
        if index == FITTED and len(knots) > 2:
            proportional = [len(own), len(own) + 1]
            own += _power_laws(covariate[weight > 0].min(), covariate[weight > 0].max())
        for form, term in enumerate(own):
            terms.append(term._replace(form=form))
            design.append(np.empty(len(covariate)))
            design[-1][order] = np.interp(ordered, term.knots, term.values)  # Far quicker in order.
    return TermTable(terms, np.reshape(design, (len(terms), len(fitted))), proportional)


def _power_laws(low: float, high: float) -> list[Term]:
    """Return logarithms of the distance from origins beyond either end."""
    terms = []
    for origin in _ORIGINS:
        logs = np.linspace(math.log(origin), math.log(1 + origin), _KNOTS)
        offsets = (high - low) * (np.exp(logs) - origin)
        logs *= 2 * _FURTHEST_SCORE / np.ptp(logs)  # The span of a normal score, for one prior.
        terms += [Term(FITTED, low + offsets, logs), Term(FITTED, high - offsets[::-1], logs[::-1])]
    return terms


def law_term(zero: float, low: float, high: float, power: float) -> Term:
    """Return the term of a scatter that is a power of the fitted value's distance from zero."""
    distances = np.geomspace(low, high, _KNOTS)
    return Term(FITTED, zero + distances, power * np.log(distances / high), LAW)


def log_term_prior(terms: list[Term], n_columns: int) -> Array:
    """Return each term's log prior odds: 1 to the number of terms, or of the fitted value's."""
    of_fitted = 1 + _HALF_TURNS + 2  # Power laws from one end are much alike, and count as one.
    odds = np.log([of_fitted + 2 * n_columns * (term.covariate != FITTED) for term in terms])
    return -np.where([term.form == LAW for term in terms], _LAW_COST, odds)


def select_terms(products: Array, total: float, terms: list[Term], n_columns: int) -> list[int]:
    """Add terms one by one while each one's likelihood ratio, as a chi-squared, is over its cost.

    ``products``, of shape (n_terms + 1, n_terms + 1), are the weighted ones of the centered terms
    and, last, the response. ``total`` is the rows' weight. Returns the chosen terms' indices.
    """
    costs = math.log(total) - 2 * log_term_prior(terms, n_columns)
    rest, chosen = products, list[int]()
    while len(chosen) < min(_MOST_TERMS, len(terms)):
        squares = rest.diagonal()[:-1]
        explained = rest[-1, :-1] ** 2 / np.where(squares > _SPANNED * total, squares, np.inf)
        unexplained = np.maximum(rest[-1, -1] - explained, _SPANNED * total)
        gains = (total - len(chosen) - 2) * np.log1p(explained / unexplained) - costs
        if not gains[best := int(gains.argmax())] > 0:
            break
        chosen.append(best)
        rest = rest - np.outer(rest[best], rest[best] / squares[best])
    return chosen
