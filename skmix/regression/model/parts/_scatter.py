"""Scatter that varies from row to row.

Its logarithm is linear in a few terms. A term is a smooth function of one driver: the fitted
value, or a column. It is tabled at the driver's quantiles, so it is the same in any units, and flat
beyond the data. The fitted value is that of a first fit, and stays fixed while the rest is sampled.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ...._typing import Array

FITTED = -1  # In place of a column's index.
COEF_STD = 1.0  # The sd of a term's coefficient: a factor of e for each sd of the term.
_KNOTS = 65  # Quantiles at which a term is tabled, evenly spaced in normal scores.
_FURTHEST_SCORE = 3.0  # The few rows beyond say nothing of their own scatter.
# The fitted value's terms are its normal score, and cosines of so many half turns over its ranks.
# A column has the first two: a trend, and a bend.
_HALF_TURNS = (2, 1, 3, 4)
# It also has power laws, as counts and multiplicative noise follow. Their origins are these shares
# of the range beyond it, since y's own zero would make the fit depend on its origin.
_ORIGINS = (0.002, 0.02, 0.07, 0.25)
_LARGEST_LOG = 100.0  # Keeps a wild point's variances finite.


class Term(NamedTuple):
    driver: int
    knots: Array
    values: Array


class VaryingScatter(NamedTuple):
    line: Array  # Of the first fit.
    terms: list[Term]
    coef: Array  # Of that fit, which sets the gross errors' density.
    offset: float  # Makes the root mean square of the relative scatter 1 there.

    def design(self, X: Array, fitted: Array) -> Array:
        """Return the terms, of shape (n_rows, n_terms)."""
        drivers = [fitted if term.driver == FITTED else X[:, term.driver] for term in self.terms]
        pairs = zip(drivers, self.terms, strict=True)
        return np.column_stack(
            [np.interp(driver, term.knots, term.values) for driver, term in pairs]
        )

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


class Candidates(NamedTuple):
    """Every term that the scatter, or a missing part of the relation, might follow."""

    terms: list[Term]
    design: Array  # (n_terms, n_rows)


def list_candidates(X: Array, fitted: Array, weight: Array) -> Candidates:
    scores = np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, _KNOTS)
    levels, terms, design = special.ndtr(scores) * weight.sum(), [], []
    for index, driver in enumerate([fitted, *X.T], FITTED):
        order = np.argsort(driver)
        ordered, totals = driver[order], np.append(0.0, np.cumsum(weight[order]))
        knots = ordered[np.searchsorted(totals, levels) - 1]
        knots = knots[np.append(True, knots[1:] > knots[:-1])]
        below, above = (totals[np.searchsorted(ordered, knots, side)] for side in ("left", "right"))
        ranks = (below + above) / (2 * totals[-1])  # Ties share their middle rank.
        turns = _HALF_TURNS[: None if index == FITTED else 1]
        tables = [special.ndtri(ranks), *(math.sqrt(2) * np.cos(np.pi * k * ranks) for k in turns)]
        if index == FITTED and len(knots) > len(tables):
            tables += _power_laws(knots, ranks)
        for values in tables[: len(knots) - 1]:
            terms.append(Term(index, knots, values))
            design.append(np.empty(len(driver)))
            design[-1][order] = np.interp(ordered, knots, values)  # Far quicker in order.
    return Candidates(terms, np.reshape(design, (len(terms), len(fitted))))


def _power_laws(knots: Array, ranks: Array) -> list[Array]:
    """Return standardised logarithms of the distance from origins beyond either end."""
    along, weights = (knots - knots[0]) / (knots[-1] - knots[0]), np.gradient(ranks)
    logs = np.log([side + origin for side in (along, 1 - along) for origin in _ORIGINS])
    logs -= np.average(logs, axis=1, weights=weights)[:, None]
    return list(logs / np.sqrt(np.average(logs**2, axis=1, weights=weights))[:, None])


def select_terms(
    design: Array, response: Array, weight: Array, costs: Array, most: int
) -> list[int]:
    """Add terms one by one while each lowers the weighted sum of squares by more than its cost.

    Then drop any that later terms have made needless.
    """
    root, chosen = np.sqrt(weight), list[int]()
    rest = columns = design - (design @ weight / weight.sum())[:, None]
    columns *= root
    response, smallest = response * root, 1e-6 * weight.sum()  # Less is what chosen terms span.
    while len(chosen) < min(most, len(design)):
        squares = np.einsum("ij,ij->i", rest, rest)
        gains = (rest @ response) ** 2 / np.where(squares > smallest, squares, np.inf) - costs
        if not gains[best := int(gains.argmax())] > 0:
            break
        chosen.append(best)
        rest = rest - np.outer(rest @ rest[best] / squares[best], rest[best])
    while len(chosen) > 1:
        covariance = np.linalg.inv(columns[chosen] @ columns[chosen].T)
        gains = (covariance @ columns[chosen] @ response) ** 2 / np.diag(covariance) - costs[chosen]
        if gains.min() > 0:
            break
        del chosen[int(gains.argmin())]
    return chosen
