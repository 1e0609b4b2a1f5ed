"""The coefficients' normal posterior, given each row's precision and the blocks' scales.

The groups' own coefficients are eliminated first, so time and memory are linear in their number.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from ..._numerics._linear_algebra import RIDGE
from ..._typing import Array
from ..table._basis import Design
from ..table._matrix import Matrix


class Equations(NamedTuple):
    """The normal equations: the weighted products of the design with itself and the response."""

    shared: Array  # (n_shared, n_shared)
    mixed: Matrix  # (n_groups * n_own, n_shared)
    own: Array  # (n_groups, n_own, n_own)
    response: Array  # (n_shared,)
    own_response: Array  # (n_groups, n_own)

    @classmethod
    def of(cls, design: Design, n_groups: int, precision: Array, response: Array) -> Self:
        root, n_own = np.sqrt(precision), design.own.shape[1]
        shared, response = design.shared.weighted(root), response * root
        gram = shared.gram()
        mixed, products = Matrix(np.empty((0, len(gram)))), np.empty((n_groups, 0, 1))
        if n_own:
            own = design.own * root[:, None]
            by_group = _by_group(design.groups, own, n_groups).T
            mixed = shared.after(by_group)
            products = (by_group @ np.column_stack([own, response])).reshape(n_groups, n_own, -1)
        of_shared = shared.transposed_times(response)
        return cls(gram, mixed, products[..., :-1], of_shared, products[..., -1])

    def plus(self, other: Self) -> Self:
        return type(self)(
            self.shared + other.shared,
            self.mixed.plus(other.mixed),
            self.own + other.own,
            self.response + other.response,
            self.own_response + other.own_response,
        )

    def keeping(self, is_shared: Array, is_own: Array) -> Self:
        return type(self)(
            self.shared[is_shared][:, is_shared],
            self.mixed.take(np.flatnonzero(np.tile(is_own, len(self.own))), is_shared),
            self.own[:, is_own][..., is_own],
            self.response[is_shared],
            self.own_response[:, is_own],
        )


class Gaussian(NamedTuple):
    mean: Array  # Of the shared coefficients,
    root: Array  # and R, with R R' their covariance.
    own_mean: Array  # (n_groups, n_own)
    own_covariance: Array  # (n_groups, n_own, n_own), given the shared coefficients,
    follows: Matrix  # (n_groups * n_own, n_shared): and minus the derivatives of the mean by those.

    @classmethod
    def solve(cls, equations: Equations, variances: Array, own_variances: Array) -> Self:
        own = equations.own * (1 + RIDGE * np.eye(len(own_variances))) + np.diag(1 / own_variances)
        # Eliminating by a root keeps what is left positive, where an inverse's rounding would not.
        own_root = np.linalg.inv(np.linalg.cholesky(own)) if len(own_variances) > 1 else own**-0.5
        whitened, upper = equations.mixed.after_blocks(own_root), own_root.swapaxes(1, 2)
        own_response = own_root @ equations.own_response[..., None]
        response = equations.response - whitened.transposed_times(own_response.ravel())
        precision = equations.shared - whitened.gram()
        precision += np.diag(1 / variances + RIDGE * equations.shared.diagonal())
        root = linalg.lapack.dtrtri(np.linalg.cholesky(precision).T, overwrite_c=True)[0]
        mean, follows = root @ (response @ root), whitened.after_blocks(upper)
        own_mean = (upper @ own_response)[..., 0] - follows.times(mean).reshape(len(own), -1)
        return cls(mean, root, own_mean, upper @ own_root, follows)

    def own_variances(self) -> Array:
        """Return the variances of the groups' coefficients, in shape (n_groups, n_own)."""
        if self.follows.levels is None:
            passed = np.sum(self.follows.times(self.root) ** 2, axis=1)
        else:
            with_shared = self.follows.times(self.root @ self.root.T)
            passed = self.follows.row_products(with_shared, np.arange(len(with_shared)))
        return self.own_covariance.diagonal(axis1=1, axis2=2) + passed.reshape(self.own_mean.shape)

    def covariances(self, shared: Array, own: Array) -> Array:
        """Return the covariance matrix of some weighted sums of all the coefficients.

        Their weights have shapes (n_shared, n_sums) and (n_groups, n_own, n_sums).
        """
        flat = own.reshape(-1, shared.shape[1])
        scores = self.root.T @ (shared - self.follows.transposed_times(flat))
        return scores.T @ scores + flat.T @ (self.own_covariance @ own).reshape(flat.shape)

    def means(self, design: Design) -> Array:
        own = np.einsum("ij,ij->i", design.own, self.own_mean[design.groups])
        return design.shared.times(self.mean) + own

    def scores(self, design: Design) -> Array:
        """Return each row's slopes by the shared coefficients, where those are a unit normal."""
        if not design.own.size:
            return design.shared.times(self.root)
        followed = self.follows.after(_by_group(design.groups, -design.own, len(self.own_mean)))
        return design.shared.plus(followed).times(self.root)

    def variances(self, design: Design) -> Array:
        """Return the variance of each row's sum of terms, in shape (n_rows,)."""
        own = design.own
        given = np.einsum("ni,nij,nj->n", own, self.own_covariance[design.groups], own)
        if design.shared.levels is not None:
            return given + self._variances_of_sparse(design)
        scores = self.scores(design)
        return given + np.einsum("ij,ij->i", scores, scores)

    def _variances_of_sparse(self, design: Design) -> Array:
        """Return each row's sum of squared scores, multiplied out so that no score is formed."""
        covariance, (n_groups, n_own) = self.root @ self.root.T, self.own_mean.shape
        variances, with_shared = design.shared.variances(covariance), self.follows.times(covariance)
        for index, values in enumerate(design.own.T):
            rows = np.arange(n_groups) * n_own + index
            with_own = self.follows.row_products(with_shared, rows.repeat(n_own))
            of_own = np.einsum("ij,ij->i", with_own.reshape(-1, n_own)[design.groups], design.own)
            of_shared = design.shared.row_products(with_shared, rows[design.groups])
            variances += values * (of_own - 2 * of_shared)
        return np.abs(variances)  # Rounding can put that of an exact fit under 0.


def variance_of_sums(is_in: Array, covariance: Array) -> Array:
    """Return for each row of ``is_in`` the variance of the sum of the terms that it marks."""
    variances, marked = np.zeros(len(is_in)), is_in[rows := is_in.any(axis=1)]
    variances[rows] = np.sum(marked @ covariance * marked, axis=1).clip(0)
    return variances


def _by_group(groups: Array, own: Array, n_groups: int) -> sparse.csr_array:
    """Return the design of the groups' own coefficients, of shape (n_rows, n_groups * n_own)."""
    n_rows, n_own = own.shape
    places = (groups[:, None] * n_own + np.arange(n_own)).ravel()
    starts = n_own * np.arange(n_rows + 1)
    return sparse.csr_array((own.ravel(), places, starts), (n_rows, n_groups * n_own))
