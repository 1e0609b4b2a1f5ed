"""Each block's scale from the evidence (MacKay 1992), and the blocks that it does not support."""

import math

import numpy as np

from ..._typing import Array
from ..selection._candidate import DEPARTURE_COST
from ._basis import BENDS, PRODUCT, Basis
from ._gaussian import Equations, Gaussian

FIRST_VARIANCE = 0.3  # These are in the square of y's spread, or of its logarithm.
_WIDE_VARIANCE = 1e4  # Of the level, and of a line that the user names.
_LEAST_OF_LINES = 1.0  # In all. The others share a scale, so that many are shrunk together.
# A scale stays where it could spend this many degrees of freedom a coefficient, so it can recover.
_LEAST_FREEDOM = 1e-3
_LEFT_OUT = 1e-40
_STEPS = 2  # For each pass over the rows, which costs more.


def solve(basis: Basis, equations: Equations, variances: Array) -> Gaussian:
    shared, own = basis.owners()
    return Gaussian.solve(equations, variances[shared], variances[own])


def learn_scales(basis: Basis, equations: Equations, variances: Array) -> Array:
    """Set each variance to its coefficients' sum of squares over their degrees of freedom."""
    (shared, own), n_blocks = basis.owners(), len(basis.blocks)
    owners = np.append(shared, np.tile(own, basis.n_groups))
    is_line = np.array([block.kind not in (BENDS, PRODUCT) for block in basis.blocks])
    is_wide = is_line & [
        all(basis.features[each].is_linear for each in block.columns) for block in basis.blocks
    ]
    is_line &= ~is_wide
    least = _LEAST_FREEDOM * np.bincount(owners) / equations.shared[0, 0]
    variances = np.where(is_wide, _WIDE_VARIANCE, variances)
    for _ in range(_STEPS):
        gaussian = Gaussian.solve(equations, variances[shared], variances[own])
        doubts = np.append(np.sum(gaussian.root**2, axis=1), gaussian.own_variances())
        squares = np.bincount(owners, np.append(gaussian.mean, gaussian.own_mean) ** 2, n_blocks)
        freedom = np.bincount(owners, 1 - doubts / variances[owners], n_blocks).clip(_LEFT_OUT)
        variances = np.maximum(squares / freedom, least).clip(max=_WIDE_VARIANCE)
        variances[is_wide] = _WIDE_VARIANCE
        if is_line.any():
            of_lines = squares[is_line].sum() / freedom[is_line].sum()
            variances[is_line] = min(
                max(of_lines, _LEAST_OF_LINES / is_line.sum()), _WIDE_VARIANCE**2
            )
    return variances


def learn_pivots(basis: Basis, gaussian: Gaussian) -> Basis:
    """Regress the groups' levels on their slopes, which may all fan out from one end."""
    blocks, (_, own) = list(basis.blocks), basis.owners()
    is_slope = np.array(
        [sum(not basis.features[each].n_levels for each in blocks[index].columns) for index in own],
        bool,
    )
    squares = gaussian.own_mean.T @ gaussian.own_mean + gaussian.own_covariance.sum(axis=0)
    steps = np.linalg.solve(squares[np.ix_(is_slope, is_slope)], squares[0, is_slope])
    for index, step in zip(own[is_slope], steps, strict=True):
        blocks[index] = blocks[index]._replace(pivot=float(blocks[index].pivot - step))
    return basis._replace(blocks=blocks)


def supported(basis: Basis, equations: Equations, variances: Array, n_pairs: int) -> Array:
    """Return which blocks stay: a bend has prior odds of 1 to 7, and all pairs share 1 to 3."""
    is_optional = np.array([block.is_optional for block in basis.blocks])
    costs = np.array(
        [
            DEPARTURE_COST if block.kind == BENDS else 1 + math.log(max(n_pairs, 1))
            for block in basis.blocks
        ]
    )
    is_kept = np.ones(len(costs), dtype=bool)
    while True:
        own = np.where(is_kept, variances, _LEFT_OUT)
        gaussian, judged = solve(basis, equations, own), np.flatnonzero(is_kept & is_optional)
        margins = _log_bayes_factors(basis, gaussian, own, judged) - costs[judged]
        if not (n_weak := np.count_nonzero(margins < 0)):
            return is_kept
        # Of two blocks that are alike, each looks needless beside the other.
        is_kept[judged[np.argsort(margins)[: (n_weak + 1) // 2]]] = False


def _log_bayes_factors(basis: Basis, gaussian: Gaussian, variances: Array, judged: Array) -> Array:
    """Return the prior's density at zero over the posterior's (Dickey 1971), for each block."""
    (shared, own), factors, doubts = basis.owners(), [], gaussian.own_variances()
    for index in judged:
        if index in own:  # The groups are nearly independent.
            mean, spreads = gaussian.own_mean[:, own == index], doubts[:, own == index]
        else:
            axes, singular, _ = np.linalg.svd(gaussian.root[shared == index], full_matrices=False)
            mean, spreads = gaussian.mean[shared == index] @ axes, singular**2
        factors.append(np.sum(mean**2 / spreads + np.log(spreads / variances[index])) / 2)
    return np.array(factors)
