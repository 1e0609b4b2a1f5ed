"""One column's model, given the others: the additive loop, for a number or for each level."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._inputs._categories import Coding
from .._typing import Array
from ..inference._parallel import Runner
from ..regression.additive._candidates import learn
from ..regression.additive._model import AdditiveModel
from ..regression.additive._relation import AdditiveRelation
from ..regression.data._options import ModelOptions
from ..regression.data._rows import Rows
from ..regression.families._noise import SHAPE
from ..regression.families._predictor import NoisePredictor
from ..regression.families._student import TAIL
from ..regression.table._terms import TermRequest

_MOST_PASSES = 10  # The loop's passes once its terms are chosen. More move no benchmark.
_OPTIONS = ModelOptions(None, None, None, (), True, True, {}, True, "ignore", False)
MOST_LEVELS = 12  # Each takes a fit. A category's other levels are judged as one.
_FEWEST_ROWS = 5  # A level needs this many rows to get a fit of its own.
_LABEL_RATE = 0.02  # The prior rate of wrong labels.
_LABEL_ROWS = 200  # The rows that this prior is worth.
# The chance that an error lands on a level is at most this multiple of the level's share.
_MOST_LANDINGS = 5.0
_RATE_STEPS = 10
# The width, in the column's spreads, of what counts as a near miss, and a cap against underflow.
_NEAR_MISS = 1.5
_FAR_MISS = 30.0
_GAP = 3.0, 6.0  # If the errors stand apart, few right values lie between these numbers of sd.
_PER_ROW_IN_GAP = 4.0  # The most exceptions that each of those vouches for.


class Verdict(NamedTuple):
    """Arrays with a value for each of some cells."""

    good: Array  # The logarithms of their density and being inliers,
    bad: Array  # or outliers.
    z: Array  # How far they are from what is expected: in sd of the noise,
    size: Array  # and in spreads of the column.
    is_error: Array  # The probability that an outlier there is wrong, and no exception.


def _nearness(size: Array) -> Array:
    return np.exp(-((size.clip(max=_FAR_MISS) / _NEAR_MISS) ** 2))


def _learn(
    rows: Rows, column: int, codings: list[Coding], scale: str | None = None, has_pairs: bool = True
) -> tuple[AdditiveModel, NoisePredictor]:
    X, names = rows.X.copy(), [""] * len(codings)
    X[:, column] = 0.0  # A constant has no term, and the other columns keep their places.
    request = TermRequest(
        names, codings, [], None if has_pairs else [], scale, None, True, True, False
    )
    learned = learn(rows._replace(X=X), request, _OPTIONS, 0 if scale else _MOST_PASSES, Runner())
    model, noise = AdditiveModel.of(learned), learned.loop.noise
    derived = range(len(codings), len(model.relation.basis.features))
    predictor = NoisePredictor(noise, noise.point[None], {}, model.piles, [])
    return model.without_unused_levels(derived)[0], predictor


def _rows(X: Array, y: Array, outlier_prior: Array | None = None) -> Rows:
    return Rows(X, y, np.ones(len(y)), np.zeros(1), outlier_prior)


def _covariates(relations: list[AdditiveRelation]) -> Array:
    """Return for each of the table's columns the variance of its terms, in squared spreads."""
    variances = np.zeros(relations[0].basis.n_given)
    for relation in relations:
        for term, size in zip(relation.terms(), relation.sizes, strict=True):
            sources = set[int]().union(*map(relation.basis.sources, term))
            variances[[each for each in sources if each < len(variances)]] += (
                size / relation.scale.term_unit
            ) ** 2
    return variances


class NumberModel(NamedTuple):
    """In a whole table, many relations hold closely in most rows and loosely in some.

    The loop takes those for errors. Where the noise is heavy-tailed and runs on into them with no
    gap, near misses are exceptions instead: right values that the other columns do not explain.
    """

    model: AdditiveModel
    predictor: NoisePredictor
    exceptions: float = 0.0  # Their share of the near misses.

    @classmethod
    def fit(
        cls, X: Array, y: Array, column: int, codings: list[Coding], scale: str | None = None
    ) -> Self:
        """Fit one column from the others. With a ``scale``, fit it roughly on that scale."""
        fitted = cls(*_learn(_rows(X, y), column, codings, scale, not scale))
        noise = fitted.predictor.noise
        if not (noise.kind.is_continuous and noise.point[SHAPE]):
            return fitted
        good, bad, z, size, _ = fitted.verdict(X, y)
        n_near = max(special.expit(bad - good) @ _nearness(size), 1.0)
        n_between = np.count_nonzero((z > _GAP[0]) & (z < _GAP[1]))
        most = min(noise.point[SHAPE] / TAIL.high * (n_near - 1), _PER_ROW_IN_GAP * n_between)
        return fitted._replace(exceptions=float(most / n_near))

    def covariates(self) -> Array:
        return _covariates([self.model.relation, *self.model.of_piles])

    def verdict(self, X: Array, y: Array) -> Verdict:
        rows = self.model.prepare(_rows(X, y), True)
        good, bad, logs = self.predictor.parts(self.predictor.noise.point, rows)
        scale, z = self.predictor.noise.scale, self.predictor.standardised_residuals(rows)
        size = np.abs(y - scale.restore(scale.mean(rows.total)[0])) / self.model.spread
        is_error = 1 - self.exceptions * _nearness(size)
        return Verdict(np.log(good) + logs, np.log(bad) + logs, np.abs(z), size, is_error)

    def expected(self, X: Array, y: Array) -> Array:
        """Return the median of what a right cell would be. ``y`` only tells the training rows."""
        return self.quantiles(X, y, np.array([0.5]))[:, 0]

    def quantiles(self, X: Array, y: Array, levels: Array) -> Array:
        rows = self.model.prepare(_rows(X, y), True)
        return self.predictor.prediction_interval(rows, levels, False)


class LabelModel(NamedTuple):
    """The classes are the commonest levels, and last all the others."""

    classes: Array  # Of each code.
    codes: Array  # Of each class but the last.
    shares: Array  # Of each class.
    # For being in each class against the rest. Of two, the first has one.
    models: list[AdditiveModel]
    rate: float = _LABEL_RATE

    @classmethod
    def fit(cls, X: Array, y: Array, column: int, codings: list[Coding]) -> Self:
        counts = np.bincount(y.astype(int), minlength=codings[column].n_codes)
        codes = commonest_levels(counts)
        classes = np.full(len(counts), len(codes))
        classes[codes] = np.arange(len(codes))
        sizes, own = np.bincount(classes, counts), classes[y.astype(int)]
        n_fits = len(codes) + (sizes[-1] >= _FEWEST_ROWS)
        # The other levels' count, as a row of them sees it. New levels are among them.
        sizes[-1] = max(sizes[-1] - 1, 0) + 0.5
        fitted = cls(classes, codes, sizes / sizes.sum(), [])
        for index, chance in enumerate(fitted._landings()[: 1 if n_fits == 2 else n_fits]):
            # A wrong label leaves a class more often than it lands in it.
            rates = _LABEL_RATE * np.where(own == index, chance / (1 - chance), 1.0).clip(max=1)
            rows = _rows(X, 1.0 * (own == index), None if n_fits == 2 else rates)
            fitted.models.append(_learn(rows, column, codings, None, n_fits == 2)[0])
        right, wrong = fitted._densities(X, y)
        rate = _LABEL_RATE
        for _ in range(_RATE_STEPS):
            n_wrong = np.sum(rate * wrong / (rate * wrong + (1 - rate) * right))
            rate = (n_wrong + _LABEL_RATE * _LABEL_ROWS) / (len(y) + _LABEL_ROWS)
        return fitted._replace(rate=float(rate))

    def covariates(self) -> Array:
        return _covariates([each.relation for each in self.models])

    def _chances(self) -> Array:
        """Return each class's chance of being typed in error: half by its share, half evenly."""
        return (self.shares + 1 / len(self.shares)) / 2

    def _landings(self) -> Array:
        """Return ``_chances``, capped so that most rows of a rare level are not errors."""
        return np.minimum(self._chances(), np.append(_MOST_LANDINGS * self.shares[:-1], 1.0))

    def _proba(self, X: Array, y: Array) -> Array:
        """Return the probability of each class, of shape (n_classes, n_rows)."""
        own, proba = self.classes[y.astype(int)], np.outer(self.shares, np.ones(len(y)))
        for index, model in enumerate(self.models):
            rows = model.prepare(_rows(X, 1.0 * (own == index)), True)
            proba[index], _ = model.relation.scale.moments(rows.total, rows.total_variance)
        if len(self.models) == 1:
            proba[1] = 1 - proba[0]
        return proba / proba.sum(axis=0)

    def _densities(self, X: Array, y: Array) -> tuple[Array, Array]:
        """Return the probability of each row's class if its label is right, and if it is wrong."""
        own, proba, chances = self.classes[y.astype(int)], self._proba(X, y), self._chances()
        is_own = np.arange(len(proba))[:, None] == own
        from_others = np.sum(proba * ~is_own / (1 - chances[:, None]), axis=0)
        return np.sum(proba * is_own, axis=0), self._landings()[own] * from_others

    def verdict(self, X: Array, y: Array) -> Verdict:
        right, wrong = self._densities(X, y)
        good, bad = np.log([(1 - self.rate) * right, self.rate * wrong])
        return Verdict(good, bad, np.sqrt(-2 * np.log(right)), 1 - right, np.ones(len(y)))

    def expected(self, X: Array, y: Array) -> Array:
        """Return the code of the likeliest level other than y's."""
        proba = self._proba(X, y)[:-1] * (self.codes[:, None] != y)
        return self.codes[proba.argmax(axis=0)]


def commonest_levels(counts: Array) -> Array:
    """Return the codes of those that have a class of their own."""
    codes = np.argsort(-counts, kind="stable")[:MOST_LEVELS]
    return codes[counts[codes] >= _FEWEST_ROWS]
