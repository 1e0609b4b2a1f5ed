"""Fitting the jump proposal to warm-up draws."""

import numpy as np

from ..._numerics._blocks import thinned
from ..._typing import Array
from ._jump import Jumps, make_jumps, responsibilities

MOST_FITTED_DRAWS = 3000  # More cost time, and hardly raise the acceptance rate.
# Draws a parameter: below the first the modes' own curvature is the better guide, and a component
# needs the second to be cut in two.
_DRAWS_PER_PARAMETER, _DRAWS_TO_HALVE = 20, 60
_HALVINGS, _EM_STEPS = 2, 4  # Up to four pieces a mode, each settled by a few steps.
_ORIGINAL_SHARE = 0.15  # Kept for the modes as found, in case warm-up missed one.
_NARROWING = 0.85  # A Student-t with the draws' own covariance as its scale would be too wide.


def refit_jumps(original: Jumps, draws: Array, detailed: bool) -> Jumps:
    """Fit the proposal to draws. If ``detailed``, cut modes into pieces that follow their shape."""
    size = draws.shape[-1]
    if size == 0 or draws.size < _DRAWS_PER_PARAMETER * size**2:
        return original
    points = thinned(draws.reshape(-1, size), MOST_FITTED_DRAWS)
    fitted = _fit_components(original, points, responsibilities(original, points))
    for _ in range(_HALVINGS if detailed else 0):
        shares = responsibilities(fitted, points)
        fitted = _fit_components(fitted, points, *_halve(fitted, points, shares))
        for _ in range(_EM_STEPS):
            fitted = _fit_components(fitted, points, responsibilities(fitted, points))
    return make_jumps(
        np.append(fitted.weights * (1 - _ORIGINAL_SHARE), original.weights * _ORIGINAL_SHARE),
        np.concatenate([fitted.centers, original.centers]),
        np.concatenate([fitted.roots, original.roots]),
    )


def _halve(jumps: Jumps, points: Array, shares: Array) -> tuple[Array, Array]:
    """Cut each well-filled component across its most skewed coordinate."""
    pieces, parents = [], []
    for index, share in enumerate(shares):
        offsets = points - jumps.centers[index]
        if share.sum() < _DRAWS_TO_HALVE * points.shape[1]:
            sides = [share]
        else:
            squares = offsets**2
            skew = share @ (squares * offsets) / (share @ squares + 1e-100) ** 1.5
            above = offsets[:, np.abs(skew).argmax()] > 0
            sides = [share * above, share * ~above]
        pieces += sides
        parents += [index] * len(sides)
    return np.array(pieces), np.array(parents)


def _fit_components(
    previous: Jumps, points: Array, shares: Array, parents: Array | slice = slice(None)
) -> Jumps:
    """Match moments, shrunk towards the previous components so that none is singular."""
    size = points.shape[1]
    counts = shares.sum(axis=1)
    kept = (counts > 2 * size) | (counts == counts.max())
    shares, counts = shares[kept], counts[kept]
    centers = shares @ points / counts[:, None]
    whitened = (points - centers[:, None]) @ previous.inverse_roots[parents][kept].swapaxes(1, 2)
    scatter = (whitened * shares[..., None]).swapaxes(1, 2) @ whitened
    covariance = (_NARROWING * scatter + size * np.eye(size)) / (counts + size)[:, None, None]
    values, vectors = np.linalg.eigh(covariance)
    roots = previous.roots[parents][kept] @ (vectors * np.sqrt(np.abs(values))[:, None])
    return make_jumps(counts, centers, roots)
