"""Fitting the jump proposal to draws: those of a warm-up, or its own, weighted by importance."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..._numerics._blocks import thinned
from ..._typing import Array, Generator
from ._jump import Jumps, draw_points, log_densities, make_jumps, responsibilities, whiten_points

MOST_FITTED_DRAWS = 3000  # More cost time, and hardly raise the acceptance rate.
# Draws a parameter: below the first the modes' own curvature is the better guide, and a component
# needs the second to be cut in two.
_DRAWS_PER_PARAMETER, _DRAWS_TO_HALVE = 20, 60
_HALVINGS, _EM_STEPS = 2, 4  # Up to four pieces a mode, each settled by a few steps.
_ORIGINAL_SHARE = 0.15  # Kept for the modes as found, in case warm-up missed one.
_NARROWING = 0.85  # A Student-t with the draws' own covariance as its scale would be too wide.
_MOST_ROUNDS, _ROUND_POINTS, _RESAMPLED = 8, 1500, 1500
_GOOD_EFFICIENCY = 0.4  # The effective share of a round's points, at which the proposal will do.
_CLIPPED = 30  # The largest weights are made equal, so that no few points set a component.


def adapt_jumps(
    log_density: Callable[[Array], Array], original: Jumps, generator: Generator
) -> Jumps:
    """Refit the proposal to all its draws so far, in rounds (Cornuet et al. 2012)."""
    proposals, points, heights = [original], np.empty((0, original.centers.shape[1])), np.empty(0)
    offered = np.empty(0)  # The log of the proposals' summed densities.
    for _ in range(_MOST_ROUNDS):
        new = draw_points(proposals[-1], generator, _ROUND_POINTS)
        each = np.array([log_densities(jumps, new) for jumps in proposals])
        own = log_density(new)
        if not np.isfinite(own).any():
            break
        weights = special.softmax(own - each[-1])
        if 1 / (weights @ weights) > _GOOD_EFFICIENCY * _ROUND_POINTS:
            break
        offered = np.logaddexp(offered, log_densities(proposals[-1], points))
        offered = np.append(offered, np.logaddexp.reduce(each))
        points, heights = np.vstack([points, new]), np.append(heights, own)
        ranked = np.sort((logs := heights - offered)[np.isfinite(heights)])
        totals = np.cumsum(special.softmax(np.minimum(logs, ranked[-_CLIPPED:].min())))
        chosen = np.searchsorted(totals, (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED)
        proposals.append(refit_jumps(original, points[chosen], True))
    return proposals[-1]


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
    whitened = whiten_points(previous.inverse_roots[parents][kept], centers, points)
    scatter = (whitened * shares[:, None]) @ whitened.swapaxes(1, 2)
    covariance = (_NARROWING * scatter + size * np.eye(size)) / (counts + size)[:, None, None]
    values, vectors = np.linalg.eigh(covariance)
    roots = previous.roots[parents][kept] @ (vectors * np.sqrt(np.abs(values))[:, None])
    return make_jumps(counts, centers, roots)
