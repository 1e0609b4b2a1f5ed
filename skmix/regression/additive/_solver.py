"""Weighted least squares for the coefficients, and each row's fit without it.

As in expectation propagation (Minka 2001), a row enters the normal equations through a site: a
normal stand-in for its likelihood, which is chosen against what the other rows predict for it.
"""

from collections.abc import Iterable

import numpy as np

from ..._numerics._robust import weighted_median
from ..._typing import Array
from ..data._rows import Rows
from ..families._noise import MOST_LEVERAGE
from ..table._basis import BENDS, BLOCK_CELLS, LINE, SURFACE, Basis, BasisBlock, Design, Known
from ..table._score_tests import likeliest_pairs
from ..table._terms import with_grouping
from ._gaussian import Equations, Gaussian, variance_of_sums
from ._scales import FIRST_VARIANCE, Owners, first_variances, learn_pivots, learn_scales, supported

_SCORE_LIMIT = 3.0  # Scores are clipped at this many median residuals, which is about two sd.
_KEPT_CELLS = 40_000_000  # A larger design is built again in each pass.


class Solver:
    """The terms as they stand, on some rows. ``alone`` is the weight that leaves with each row."""

    def __init__(self, rows: Rows, alone: Array, basis: Basis, known: Known) -> None:
        self.rows, self.alone, self._known, self._missing = rows, alone, known, np.isnan(rows.X)
        self.precision, self.response = np.zeros((2, len(rows.y)))  # The sites.
        self.variance_without, self._n_pairs = np.ones(len(rows.y)), 0
        self.use(basis, first_variances(len(basis.blocks)))

    def use(self, basis: Basis, variances: Array) -> None:
        """Take other blocks, with these variances of their priors."""
        self.basis, self.variances, self.owners = basis, variances, Owners.of(basis)
        self._designs: list[tuple[slice, Design]] = []
        self._is_solved, self._cells_per_row = False, basis.cells_per_row()

    def ungroup(self) -> None:
        """Make every coefficient a shared one."""
        self.use(self.basis._replace(grouping=-1), self.variances)
        self.solve()

    def designs(self) -> Iterable[tuple[slice, Design]]:
        n_cells = len(self.alone) * self._cells_per_row
        if n_cells > _KEPT_CELLS:
            return self.basis.designs(self.rows.X)
        if not self._designs and n_cells > BLOCK_CELLS:
            self._designs = list(self.basis.designs(self.rows.X))
        self._designs = self._designs or [
            (slice(None), self.basis.design(self.rows.X, self._known))
        ]
        return self._designs

    def move_sites(self, precision: Array, response: Array, share: float = 1.0) -> None:
        precision = np.minimum(
            precision, 1 / (1 - MOST_LEVERAGE) / (self.alone * self.variance_without)
        )
        old, new = (1 - share) * self.precision, share * precision
        self.precision = old + new + np.finfo(float).tiny
        self.response = (old * self.response + new * response) / self.precision

    def add_pairs(self) -> None:
        precision = self.precision * self.rows.weight
        pairs, self._n_pairs = likeliest_pairs(self.basis, self.rows.X, precision, self.scores())
        self.add(pairs, FIRST_VARIANCE / 10)

    def scores(self) -> Array:
        """Return the slope of each row's log-likelihood by its sum of terms."""
        return self.precision * self.rows.weight * (self.response - self.total)

    def clipped_scores(self) -> Array:
        """Return Huber's scores. Rows that a missing term has made outliers keep theirs."""
        residuals, weight = self.response - self.total, self.rows.weight
        residuals = residuals - weighted_median(residuals, weight)
        limit = _SCORE_LIMIT * weighted_median(np.abs(residuals), weight)
        scores = residuals.clip(-limit, limit)
        return weight * (scores - np.average(scores, weights=weight))

    def add(self, blocks: list[BasisBlock], variance: float = FIRST_VARIANCE) -> None:
        """Add blocks to the design. Each takes the place of any of its kind in the same columns."""
        if not blocks:
            return
        replaced = [(each.kind, each.columns) for each in blocks]
        is_kept = np.array(
            [(each.kind, each.columns) not in replaced for each in self.basis.blocks]
        )
        basis = self.basis.keeping(is_kept)
        basis = with_grouping(basis._replace(blocks=basis.blocks + blocks))
        self.use(
            basis, np.hstack([self.variances[:, is_kept], first_variances(len(blocks), variance)])
        )

    def solve(self, prune: bool = False) -> None:
        """Solve for the sites, and step the scales. With ``prune``, drop the needless blocks."""
        if self._is_solved and len(self.owners.own) > 1:
            self._known = {key: each for key, each in self._known.items() if not key[0].pivot}
            self.use(learn_pivots(self.basis, self.gaussian), self.variances)
        precision, n_groups = self.precision * self.rows.weight, self.basis.n_groups
        equations = None
        for part, design in self.designs():
            own = Equations.of(design, n_groups, precision[part], self.response[part])
            equations = own if equations is None else equations.plus(own)
        assert equations is not None
        gaussian = self.owners.solve(equations, self.variances)
        self.variances, freedom, self.scale_move = learn_scales(
            self.owners, equations, gaussian, self.variances
        )
        if prune:
            is_kept = supported(
                self.basis, self.owners, equations, self.variances, freedom, self._n_pairs
            )
            equations = equations.keeping(is_kept[self.owners.shared], is_kept[self.owners.own])
            self.use(self.basis.keeping(is_kept), self.variances[:, is_kept])
            gaussian = self.owners.solve(equations, self.variances)
        self.adopt(gaussian)

    def adopt(self, gaussian: Gaussian) -> None:
        """Work out each row's sum of terms: with the row, and in ``rows`` without it."""
        self.gaussian, self._is_solved = gaussian, True
        self.total, self.variance = np.empty((2, len(self.alone)))
        for part, design in self.designs():
            self.total[part] = gaussian.means(design)
            self.variance[part] = gaussian.variances(design)
        self.leverage = np.minimum(self.variance * self.precision * self.alone, 1 - 1e-9)
        total = self.total - (self.response - self.total) * self.leverage / (1 - self.leverage)
        self.variance_without = self.variance / (1 - self.leverage)
        hidden = np.zeros(len(total))
        if self._missing.any():
            hidden = variance_of_sums(self._missing, self.column_covariance())
        self.rows = self.rows._replace(total=total, total_variance=self.variance_without + hidden)

    def prior_variances(self) -> Array:
        """Return each block's prior variance. For a bend, it is that of the first cosine."""
        is_bent = [block.kind in (BENDS, SURFACE) for block in self.basis.blocks]
        return self.variances[0] + self.variances[1] * is_bent

    def column_covariance(self) -> Array:
        """Return the covariance of the numbers' own terms, which is what missing values hide."""
        weights = np.zeros((len(self.owners.shared), self.rows.X.shape[1]))
        for index, block in enumerate(self.basis.blocks):
            if block.kind in (LINE, BENDS):
                is_in = self.owners.shared == index
                weights[is_in, *block.columns] = self.gaussian.mean[is_in]
        terms = np.vstack([design.shared.times(weights) for _, design in self.designs()])
        counts = np.maximum(len(terms) - self._missing.sum(axis=0), 1)  # A missing value's is 0.
        terms = (terms - terms.sum(axis=0) / counts) * ~self._missing / np.sqrt(counts)
        return terms.T @ terms
