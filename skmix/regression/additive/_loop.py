"""The loop that fits a relation and its noise in turns, one step of each in a pass."""

import copy

import numpy as np

from ..._numerics._blocks import blocks
from ..._typing import Array
from ...inference._newton import SETTLED
from ..data._options import NORMAL, ModelOptions
from ..data._rows import Rows
from ..families._estimation import first_point, needless, scoring_step
from ..families._noise import NoiseModel, RowNoise
from ..families._priors import Priors
from ..table._score_tests import finer_bends, likeliest_groups, likeliest_surface
from ..table._terms import TermRequest
from ._scatter import ScatterTerms
from ._solver import Solver
from ._start import first_pass, robust_pass

_START_PASSES = 2  # The robust passes before pairs are added, and again after.
_ROWS_PER_SCALE = 15  # With fewer rows for each block, needless bends are dropped at once.
_DAMPING = 0.8  # A row's site moves only this share of the way, or two rows could swap for ever.
_PATIENCE = 10  # After this many passes the steps shorten, so that borderline rows settle too.


class Loop:
    """One candidate: a family of noise on one scale, with its terms."""

    def __init__(self, solver: Solver, noise: NoiseModel, options: ModelOptions) -> None:
        self.solver, self.noise, self.options = solver, noise, options
        self.scatter_terms, self.priors = ScatterTerms(), Priors.of(noise, options)
        self.n_passes, self.converged = 0, False

    @property
    def rows(self) -> Rows:
        """The rows as the noise sees them, each with the fit that leaves it out."""
        solver = self.solver
        terms = self.scatter_terms.values(solver.basis, solver.rows.X, solver.rows.total)
        return solver.rows._replace(scatter_terms=terms)

    def log_score(self) -> float:
        """Return the log-likelihood of the rows, each given the others."""
        return RowNoise(self.noise, self.rows).log_score()

    def start(self, request: TermRequest) -> "Loop":
        """Go far enough to know the terms, and to compare the candidate with others."""
        solver = self.solver
        # Very many scales would each follow some noise, and together pass through the rows.
        n_scales = sum(block.is_optional for block in solver.basis.blocks)
        is_wide = len(solver.alone) < _ROWS_PER_SCALE * n_scales
        # A blunt first fit explains errors away, so without a scatter their rate waits for it.
        self.priors.is_free[:] &= self.noise.kind.has_scatter
        first_pass(solver, self.noise, request.may_guard)
        std = self._early_passes(1.0, is_wide)
        X, scores = solver.rows.X, self._scores()
        found = likeliest_groups(solver.basis, X, scores, request.may_group)
        found += finer_bends(solver.basis, X, scores)
        if request.pairs is None:
            solver.add_pairs()
        if found:  # The rows that call for these may have been taken for outliers.
            solver.add(found)
            first_pass(solver, self.noise, request.may_guard)
        self._start_noise(self._early_passes(std))
        self.step()
        self.step(prune=True)
        return self

    def add_surface(self, request: TermRequest) -> None:
        """Add a smooth surface in two columns, if the evidence supports one.

        It is wide, so it is tried last: on the chosen candidate, after the plain products.
        """
        solver = self.solver
        if found := likeliest_surface(solver.basis, solver.rows.X, self._scores()):
            solver.add(found)
            first_pass(solver, self.noise, request.may_guard)
            self._start_noise(self._early_passes(self._early_passes(1.0, is_huber=True)))

    def _scores(self) -> Array:
        return self.solver.clipped_scores() if self.noise.kind.has_scatter else self.solver.scores()

    def _early_passes(self, std: float, prune: bool = False, is_huber: bool = False) -> float:
        for _ in range(_START_PASSES):
            if self.noise.kind.has_scatter:
                std = robust_pass(self.solver, self.noise, std, prune, is_huber)
            else:
                self.step(prune)
        return std

    def _start_noise(self, std: float) -> None:
        self.noise = self.noise._replace(point=first_point(self.noise, self.priors, self.rows, std))
        self._move_noise(1.0)

    def _move_noise(self, share: float) -> list[RowNoise]:
        """Return the noise as it was before the move, on blocks of the rows."""
        self.scatter_terms = self.scatter_terms.following(
            self.solver.rows.total, self.solver.variance
        )
        rows, noise = self.rows, self.noise
        self.priors = self.priors.above_shoulder(noise, rows, self.solver.leverage)
        parts = list(blocks(len(rows.y), len(noise.point)))
        mixtures = [RowNoise(noise, rows.take(each) if parts[1:] else rows) for each in parts]
        self.last = scoring_step(mixtures, self.priors)
        self.noise = noise._replace(point=noise.point + share * self.last.move)
        return mixtures

    def step(self, prune: bool = False) -> float:
        """Make one pass. Return how far it moved the terms or the noise, in posterior sd."""
        solver, share = self.solver, min(1.0, _PATIENCE / (self.n_passes + 1)) ** 2
        before, mixtures = solver.total, self._move_noise(share)
        ends = np.cumsum([len(each.y) for each in mixtures])[:-1]
        given = np.hsplit(np.array([self.last.inlier_proba, before, solver.variance_without]), ends)
        sites = np.hstack([each.sites(*own) for each, own in zip(mixtures, given, strict=True)])
        solver.move_sites(sites[0], sites[1], _DAMPING * share if self.n_passes else 1.0)
        pivots = sum(block.pivot for block in solver.basis.blocks)
        solver.solve(prune)
        self.n_passes += 1
        # Where groups' slopes fan out from is found slowly, and hardly shows in the fit.
        turn = sum(block.pivot for block in solver.basis.blocks) - pivots
        of_pivots = share * (turn / SETTLED / (1 + abs(pivots))) ** 2 * solver.basis.n_groups**0.5
        move = share * self.last.move
        of_noise = move @ self.last.information @ move / max(self.priors.is_free.sum(), 1)
        of_terms = np.mean((solver.total - before) ** 2 / solver.variance)
        return float(np.sqrt(np.max([of_terms, of_noise, of_pivots, solver.scale_move**2])))

    def choose_noise(self) -> None:
        """Offer the scatter the columns that it may follow, and drop what the evidence would."""
        if self.priors.is_free[self.noise.coefficients].any():
            basis, rows = self.solver.basis, self.solver.rows
            scores = self.last.scatter_scores * np.sqrt(rows.weight)
            self.scatter_terms = self.scatter_terms.with_columns(basis, rows.X, scores)
            added = np.zeros(len(self.scatter_terms.columns))
            self.noise = self.noise._replace(point=np.append(self.noise.point, added))
        self.priors = Priors.of(self.noise, self.options)
        self.step()
        self.step(prune=True)
        is_dropped = needless(self.noise, self.priors, self.last.information)
        self.noise = self.noise._replace(point=np.where(is_dropped, 0.0, self.noise.point))
        self.priors = self.priors._replace(is_free=self.priors.is_free & ~is_dropped)

    def settle(self, max_iter: int) -> "Loop":
        self.converged = any(self.step() < SETTLED for _ in range(max_iter))
        return self

    def with_normal_noise(self) -> "Loop":
        """Return a rival that starts from the same terms."""
        noise = NoiseModel.of(self.noise.kind, self.noise.scale, self.noise.outlier_model)
        rival = Loop(copy.copy(self.solver), noise, self.options._replace(shape=NORMAL))
        rival._start_noise(robust_pass(rival.solver, noise, 1.0))
        rival.step()
        rival.choose_noise()
        return rival

    def carried_to(self, solver: Solver) -> "Loop":
        """Return this fit of a sample as the start for all rows, of which ``solver`` is."""
        solver.use(self.solver.basis, self.solver.variances)
        solver.adopt(self.solver.gaussian)
        if self.noise.kind.has_scatter and len(solver.owners.own):  # Most groups are new.
            robust_pass(solver, self.noise, robust_pass(solver, self.noise, 1.0))
        whole = copy.copy(self)
        whole.solver, whole.n_passes = solver, 0
        return whole
