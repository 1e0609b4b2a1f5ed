"""A fitted additive model, which works out for any rows what the noise needs to know of them."""

from typing import NamedTuple, Self

import numpy as np

from ..._inputs._categories import Coding
from ..._numerics._blocks import thinned
from ..._typing import Array
from ..data._repeats import on_piles
from ..data._rows import Rows
from ..families._scale import LINEAR
from ..table._basis import Basis
from ..table._derived import GROUPS
from ..table._features import AVERAGED_ROWS
from ._candidates import Learned
from ._loop import Loop
from ._relation import AdditiveRelation, LeftOut
from ._scatter import ScatterTerms

_BEYOND = 0.25  # A line that must level off does so this share of its column's range past the data.
_NEGLIGIBLE = 1e-3  # A row's leverage, under which it need not be left out.


class AdditiveModel(NamedTuple):
    relation: AdditiveRelation
    scatter_terms: ScatterTerms
    piles: Array
    # The log odds of being on each, for a row that is on no earlier one.
    of_piles: list[AdditiveRelation]
    spread: float  # Of y.
    notes: tuple[str, ...] = ()  # On how the columns were read, for the summary.

    @classmethod
    def of(cls, learned: Learned) -> Self:
        relation, of_piles = _relation(learned.loop), list(map(_relation, learned.of_piles))
        return cls(relation, learned.loop.scatter_terms, learned.piles, of_piles, learned.spread)

    def used_columns(self) -> set[int]:
        terms = [term for each in (self.relation, *self.of_piles) for term in each.terms()]
        used = {column for column, _, _ in self.scatter_terms.columns}.union(*terms)
        return used.union(*map(self.relation.basis.sources, used))

    def without_unused_labels(self, codings: list[Coding]) -> tuple[Self, list[Coding]]:
        """Keep only the labels that have a level of their own, since a model may be shared."""
        model, kept = self.without_unused_levels(range(len(self.relation.basis.features)))
        return model, [
            coding.keeping(kept[index]) if index in kept else coding
            for index, coding in enumerate(codings)
        ]

    def without_unused_levels(self, columns: range) -> tuple[Self, dict[int, Array]]:
        """Return the model, and for each of these columns that is recoded, which codes stay."""
        basis, used, kept = self.relation.basis, self.used_columns(), {}
        features, derived = list(basis.features), list(basis.derived)
        for index in columns:
            feature, source = features[index], basis.derivation(index)
            if not feature.n_levels or (source and source.kind != GROUPS):
                continue
            kept[index] = is_kept = (feature.levels < feature.n_levels - 1) & (index in used)
            levels = np.append(feature.levels[is_kept], feature.n_levels - 1)
            features[index] = feature._replace(levels=levels)
            if source:
                derived[index - basis.n_given] = source._replace(keys=source.keys[is_kept[:-1]])

        def recoded(relation: AdditiveRelation) -> AdditiveRelation:
            pairs = zip(relation.basis.features, features, strict=True)
            own = [old._replace(levels=new.levels) for old, new in pairs]
            return relation._replace(basis=relation.basis._replace(features=own, derived=derived))

        of_piles = list(map(recoded, self.of_piles))
        return self._replace(relation=recoded(self.relation), of_piles=of_piles), kept

    def prepare(self, rows: Rows, is_judged: bool) -> Rows:
        """Return the rows with the sum of their terms, its variance, and the scatter's terms.

        If the rows are to be judged, a training row gets the fit without it.
        """
        basis, pile_proba = self.relation.basis, np.empty((len(rows.y), len(self.piles), 2))
        X, rows = basis.read(rows.X), rows._replace(y=on_piles(rows.y, self.piles, self.spread))
        for index, relation in enumerate(self.of_piles):
            labels = 1.0 * (rows.y == self.piles[index]) if is_judged else None
            pile_proba[:, index].T[:] = relation.scale.moments(*relation.moments(X, labels))
        total, variance = self.relation.moments(X, rows.y if is_judged else None)
        terms = self.scatter_terms.values(basis, X, total)
        return rows._replace(
            total=total, total_variance=variance, scatter_terms=terms, pile_proba=pile_proba
        )


def _relation(loop: Loop) -> AdditiveRelation:
    solver, scale = loop.solver, loop.noise.scale
    basis, rows = _levelled(solver.basis, scale.name != LINEAR), solver.rows
    fitted = solver.prior_variances(), solver.gaussian, scale, solver.column_covariance()
    relation = AdditiveRelation(basis, *fitted, LeftOut(*np.empty((3, 0))))
    moved = np.flatnonzero(solver.leverage > _NEGLIGIBLE)
    keys, first = np.unique(relation.row_keys(rows.X[moved], rows.y[moved]), return_index=True)
    shifts, variances = rows.total - solver.total, solver.variance_without
    left_out = LeftOut(keys, shifts[moved[first]], variances[moved[first]])
    is_few = len(rows.y) <= AVERAGED_ROWS
    parts = solver.designs() if is_few else solver.basis.designs(thinned(rows.X, AVERAGED_ROWS))
    terms = relation.by_term((design for _, design in parts), solver.gaussian.means)
    sizes = scale.term_unit * (terms / scale.term_unit).std(axis=0)  # Huge y would overflow.
    return relation._replace(left_out=left_out, sizes=sizes)


def _levelled(basis: Basis, has_link: bool) -> Basis:
    """Let only a line that is straight in y, and in a column whose values recur, go on for ever."""
    features, bent = list(basis.features), basis.bent_columns()
    for index, feature in enumerate(features):
        if has_link or feature.is_sequence or index in bent:
            low, high = feature.ends + _BEYOND * np.ptp(feature.ends) * np.array([-1, 1])
            features[index] = feature._replace(low=float(low), high=float(high))
    return basis._replace(features=features)
