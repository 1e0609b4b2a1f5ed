"""Each block's scale from the evidence (MacKay 1992), and the blocks that it does not support."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from ..._typing import Array
from ..table._basis import BENDS, PRODUCT, SURFACE, Basis
from ._gaussian import Equations, Gaussian

FIRST_VARIANCE = 0.3  # A block's variance at the start. Variances are of standardised y.
_WIDE_VARIANCE = 1e4  # The variance of the intercept, and of a line that the user names.
# A scale stays where it could spend this many degrees of freedom a coefficient, so it can recover.
_LEAST_FREEDOM = 1e-3
# Each line's variance is drawn towards that of all lines, with the weight of this many
# coefficients.
_POOLING = 0.2
_ROUGH = 0.003  # At first, the rough part of bends has this share of their variance.
_IDLE = 0.1  # A block with fewer degrees of freedom is dropped without a test.
_MANY = 30  # With this many levels, each may be too little known for MacKay's step to get far.
# The longer step for such a block takes the rows to explain at least this share of a level.
_DAMPING = 0.003
_LONGEST = 4.0  # That step divides a variance by at most this, beyond what MacKay's does.
# The log odds against a bend or a logarithm. They are low, since a needless one is shrunk anyway.
_BEND_LOG_ODDS = 2.0


class Owners(NamedTuple):
    """Which block each coefficient is in. Variances have shape (2, n_blocks).

    The second row is for a rough part of the bends, in which a cosine's variance falls as one
    over its frequency, or as the square in a surface, and not as the fourth power.
    """

    shared: Array
    own: Array
    every: Array  # The shared ones, and then those of each group.
    roughness: Array  # Of each shared coefficient: its variance for a unit of that second row.
    is_wide: Array
    is_line: Array  # Their scales are drawn together, so that many weak ones are all shrunk.
    has_many: Array  # Whether it has many levels.

    @classmethod
    def of(cls, basis: Basis) -> Self:
        (shared, own), kinds = basis.owners(), np.array([block.kind for block in basis.blocks])
        is_line = ~np.isin(kinds, (BENDS, SURFACE, PRODUCT))
        is_named = [
            all(basis.features[at].is_linear for at in each.columns) for each in basis.blocks
        ]
        every = np.append(shared, np.tile(own, basis.n_groups))
        roughness = np.zeros(len(shared))
        for index, block in enumerate(basis.blocks):
            if block.kind in (BENDS, SURFACE):
                roughness[shared == index] = basis.frequencies(block) ** (4 - len(block.columns))
        is_wide, has_many = is_line & is_named, (kinds == PRODUCT) & (np.bincount(every) >= _MANY)
        return cls(shared, own, every, roughness, is_wide, is_line & ~is_wide, has_many)

    def of_shared(self, variances: Array) -> Array:
        return variances[0, self.shared] + variances[1, self.shared] * self.roughness

    def solve(self, equations: Equations, variances: Array) -> Gaussian:
        return Gaussian.solve(equations, self.of_shared(variances), variances[0, self.own])


def first_variances(count: int, variance: float = FIRST_VARIANCE) -> Array:
    return np.outer([variance, variance * _ROUGH], np.ones(count))


def learn_scales(
    owners: Owners, equations: Equations, gaussian: Gaussian, old: Array
) -> tuple[Array, Array, float]:
    """Return the variances, as squares over degrees of freedom, and each block's freedom.

    The last result is the longest step of a variance of many levels, in posterior sd.
    """
    every, is_line = owners.every, owners.is_line
    parts = old[:, every]
    parts[1] *= np.append(owners.roughness, np.zeros(gaussian.own_mean.size))
    prior = parts.sum(axis=0)
    posterior = np.append(np.sum(gaussian.root**2, axis=1), gaussian.own_variances())
    sizes = np.append(gaussian.mean, gaussian.own_mean) ** 2 / prior
    squares, freedom = (
        np.array([np.bincount(every, part / prior * each) for part in parts]).clip(
            np.finfo(float).tiny
        )
        for each in (sizes, 1 - posterior / prior)
    )
    squares *= old
    least = _LEAST_FREEDOM * np.bincount(every) / (equations.shared[0, 0] + 1) * [[1], [_ROUGH]]
    variances = squares / freedom.clip(np.finfo(float).eps)
    information, has_many = np.zeros(len(is_line)), owners.has_many
    if has_many.any():
        factors, information[has_many] = _lengthened(
            owners, gaussian, old[0], variances[0, has_many], freedom[0, has_many]
        )
        variances[0, has_many] = old[0, has_many] * factors
    variances = np.maximum(variances, least).clip(max=_WIDE_VARIANCE)
    if is_line.any():
        own, counts = squares[0, is_line], freedom[0, is_line]
        common = max(own.sum() / (counts.sum() + _LEAST_FREEDOM), FIRST_VARIANCE / is_line.sum())
        variances[0, is_line] = (own + _POOLING * common) / (counts + _POOLING)
    variances[0, owners.is_wide] = _WIDE_VARIANCE
    moves = np.sqrt(information) * np.abs(variances[0] / old[0] - 1)
    return variances, freedom.sum(axis=0), float(moves.max())


def _lengthened(
    owners: Owners, gaussian: Gaussian, old: Array, new: Array, freedom: Array
) -> tuple[Array, Array]:
    """Return the factor on each variance of many levels, and the information in its logarithm.

    MacKay's step, to ``new``, goes only the share of the way that the rows explain of a level.
    The average information (Gilmour, Thompson & Cullis 1995) tells that share, for all together.
    """
    blocks = np.flatnonzero(owners.has_many)
    shared = gaussian.mean[:, None] * (owners.shared[:, None] == blocks)
    own = gaussian.own_mean[..., None] * (owners.own[:, None] == blocks)
    sizes = np.sqrt(old[blocks] * (np.sum(shared**2, axis=0) + np.sum(own**2, axis=(0, 1))))
    sizes = np.where(sizes > 0, sizes, np.inf)
    explained = np.eye(len(blocks)) - gaussian.covariances(shared / sizes, own / sizes)
    plain, root = new / old[blocks], np.sqrt(freedom)
    damped = (explained + _DAMPING * np.eye(len(blocks))) / (1 + _DAMPING)
    factors = 1 + np.linalg.solve(damped, root * (plain - 1)) / root
    return np.maximum(factors, plain / _LONGEST), freedom * explained.diagonal().clip(0) / 2


def learn_pivots(basis: Basis, gaussian: Gaussian) -> Basis:
    """Regress the groups' levels on their slopes, which may all fan out from one end."""
    blocks, (_, own) = list(basis.blocks), basis.owners()
    is_slope = np.array(
        [any(not basis.features[each].n_levels for each in blocks[index].columns) for index in own]
    )
    if is_slope[0] or not is_slope.any():
        return basis
    squares = gaussian.own_mean.T @ gaussian.own_mean + gaussian.own_covariance.sum(axis=0)
    steps = np.linalg.lstsq(squares[np.ix_(is_slope, is_slope)], squares[0, is_slope], None)[0]
    for index, step in zip(own[is_slope], steps, strict=True):
        blocks[index] = blocks[index]._replace(pivot=float(blocks[index].pivot - step))
    return basis._replace(blocks=blocks)


def supported(
    basis: Basis,
    owners: Owners,
    equations: Equations,
    variances: Array,
    freedom: Array,
    n_pairs: int,
) -> Array:
    """Return which blocks stay: all pairs together have prior odds of 1 to 3."""
    is_optional = np.array([block.is_optional for block in basis.blocks])
    is_pair = np.array([len(block.columns) == 2 for block in basis.blocks])
    costs = np.where(is_pair, 1 + math.log(max(n_pairs, 1)), _BEND_LOG_ODDS)
    is_kept = ~is_optional | (freedom > _IDLE)
    while len(judged := np.flatnonzero(is_kept & is_optional)):
        shared, own = is_kept[owners.shared], is_kept[owners.own]
        kept = owners._replace(
            shared=owners.shared[shared], own=owners.own[own], roughness=owners.roughness[shared]
        )
        gaussian = kept.solve(equations.keeping(shared, own), variances)
        margins = _log_bayes_factors(kept, gaussian, variances, judged) - costs[judged]
        if not (n_weak := np.count_nonzero(margins < 0)):
            break
        # Of two blocks that are alike, each looks needless beside the other.
        is_kept[judged[np.argsort(margins)[: (n_weak + 1) // 2]]] = False
    return is_kept


def _log_bayes_factors(
    owners: Owners, gaussian: Gaussian, variances: Array, judged: Array
) -> Array:
    """Return the prior's density at zero over the posterior's (Dickey 1971), for each block."""
    factors, of_groups, of_shared = [], gaussian.own_variances(), owners.of_shared(variances)
    for index in judged:
        if (is_own := owners.own == index).any():  # The groups are nearly independent.
            mean, spreads = gaussian.own_mean[:, is_own], of_groups[:, is_own]
            prior = variances[0, index]
        else:
            is_in = owners.shared == index
            triangle = linalg.lapack.dgeqrf(gaussian.root[is_in].T)[0][: is_in.sum()]
            mean = linalg.lapack.dtrtrs(triangle, gaussian.mean[is_in], trans=1)[0]
            mean, spreads = mean * triangle.diagonal(), triangle.diagonal() ** 2
            prior = of_shared[is_in]
        factors.append(np.sum(mean**2 / spreads + np.log(spreads / prior)) / 2)
    return np.array(factors)
