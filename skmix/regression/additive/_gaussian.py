"""The coefficients' normal posterior, given each row's precision and the blocks' scales.

The groups' own coefficients are eliminated first, so time and memory are linear in their number.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse

from ..._typing import Array
from ..table._basis import Design

_RIDGE = 1e-12  # Of the diagonal: more than the elimination loses to rounding.


class Equations(NamedTuple):
    """The normal equations. The last shared column is the response."""

    shared: Array  # (n_shared + 1, n_shared + 1)
    mixed: Array  # (n_groups, n_own, n_shared + 1)
    own: Array  # (n_groups, n_own, n_own)

    @classmethod
    def of(cls, design: Design, n_groups: int, precision: Array, response: Array) -> Self:
        root, (n_rows, n_own) = np.sqrt(precision)[:, None], design.own.shape
        shared, own = np.column_stack([design.shared, response]), design.own * root
        shared *= root
        mixed, products = np.empty((n_groups, 0, shared.shape[1])), np.empty((n_groups, 0, 0))
        if n_own:
            places = (design.groups[:, None] * n_own + np.arange(n_own)).ravel()
            starts, shape = n_own * np.arange(n_rows + 1), (n_groups * n_own, n_rows)
            by_group = sparse.csc_array((own.ravel(), places, starts), shape)
            mixed, products = (
                (by_group @ each).reshape(n_groups, n_own, -1) for each in (shared, own)
            )
        return cls(shared.T @ shared, mixed, products)

    def keeping(self, is_shared: Array, is_own: Array) -> Self:
        shared = np.append(is_shared, True)
        mixed, own = self.mixed[:, is_own][..., shared], self.own[:, is_own][..., is_own]
        return type(self)(self.shared[np.ix_(shared, shared)], mixed, own)


class Gaussian(NamedTuple):
    mean: Array  # Of the shared coefficients,
    root: Array  # and R, with R R' their covariance.
    own_mean: Array  # (n_groups, n_own)
    own_covariance: Array  # (n_groups, n_own, n_own), given the shared coefficients,
    follows: Array  # (n_groups, n_own, n_shared): and minus the derivatives of the mean by those.

    @classmethod
    def solve(cls, equations: Equations, variances: Array, own_variances: Array) -> Self:
        size = len(variances)
        own = equations.own * (1 + _RIDGE * np.eye(len(own_variances))) + np.diag(1 / own_variances)
        # Eliminating by a root keeps what is left positive, where an inverse's rounding would not.
        own_root = np.linalg.inv(np.linalg.cholesky(own)) if len(own_variances) > 1 else own**-0.5
        whitened, upper = own_root @ equations.mixed, own_root.swapaxes(1, 2)
        own_covariance, solved = upper @ own_root, upper @ whitened
        whitened = whitened.reshape(-1, size + 1)
        system = equations.shared - whitened.T @ whitened
        precision = system[:size, :size] + np.diag(
            1 / variances + _RIDGE * equations.shared.diagonal()[:size]
        )
        root = linalg.lapack.dtrtri(np.linalg.cholesky(precision).T, overwrite_c=True)[0]
        mean, follows = root @ (system[size, :size] @ root), solved[..., :size]
        return cls(mean, root, solved[..., size] - follows @ mean, own_covariance, follows)

    def own_variances(self) -> Array:
        passed = self.follows.reshape(-1, len(self.mean)) @ self.root
        return self.own_covariance.diagonal(axis1=1, axis2=2) + np.sum(passed**2, axis=1).reshape(
            self.own_mean.shape
        )

    def means(self, design: Design) -> Array:
        return design.shared @ self.mean + np.einsum(
            "ij,ij->i", design.own, self.own_mean[design.groups]
        )

    def scores(self, design: Design) -> Array:
        """Return each row's slopes by the shared coefficients, where those are a unit normal."""
        shared = design.shared
        for index, values in enumerate(design.own.T):
            shared = shared - values[:, None] * self.follows[design.groups, index]
        return shared @ self.root

    def variances(self, design: Design) -> Array:
        scores, own = self.scores(design), design.own
        return np.einsum("ij,ij->i", scores, scores) + np.einsum(
            "ni,nij,nj->n", own, self.own_covariance[design.groups], own
        )
