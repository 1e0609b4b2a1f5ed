"""Moving a normal approximation from the mode to where the mass is, and checking one.

With many coefficients the two differ: the mode's scatter is too small, as a least-squares fit's is
before it is divided by the degrees of freedom.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics._matrices import covariance_root, lower_root
from .._typing import Array, Generator
from ._newton import Mode

_PAIRS = 4  # Of opposite offsets of the line. With many coefficients, any few tell the same.
_MOST_STEPS, _SETTLED = 8, 0.1  # In posterior sd.
_DIFFERENCE, _LONGEST_STEP = 0.1, 5.0  # Likewise.
_MOST_BEND = 1.5  # A larger change of curvature is that of a skewed coordinate, and only local.
_CHECKED_PAIRS = 24
# The log-ratio of two densities has a variance of about twice their divergence. A shift of 0.4 sd
# gives the first figure. Each coordinate may add the second, which no single one would show.
_MISFIT, _MISFIT_PER_COORDINATE = 0.16, 0.004

LogDensity = Callable[[Array], Array]


class _Center(NamedTuple):
    position: Array
    width: float  # Of the line's coordinates, over that at the mode.
    height: float
    bends: Array  # The curvature along each axis of the others, likewise.


def recenter(log_density: LogDensity, mode: Mode, n_line: int, generator: Generator) -> Mode:
    """Climb the other coordinates' density with the first ``n_line`` integrated out.

    That integral is Laplace's, with a curvature that is the mode's times a measured factor.
    """
    line, others = slice(n_line), slice(n_line, None)
    information, size = mode.information, len(mode.position)
    own_root = lower_root(covariance_root(information[line, line]))
    follows = -own_root @ (own_root.T @ information[line, others])
    marginal = information[others, others] + information[others, line] @ follows
    axes = np.vstack([follows, np.eye(size - n_line)]) @ lower_root(covariance_root(marginal))
    scores = generator.standard_normal((_PAIRS, n_line))
    scores *= np.sqrt(n_line) / np.linalg.norm(scores, axis=1, keepdims=True)
    offsets = np.zeros((2 * _PAIRS + 1, size))
    offsets[1:, line] = np.vstack([scores, -scores]) @ own_root.T
    moves = _DIFFERENCE * np.vstack([np.zeros(size), axes.T, -axes.T])

    best = _Center(mode.position, 1.0, -np.inf, np.ones(size - n_line))
    center = mode.position
    for _ in range(_MOST_STEPS):
        points = (center + moves)[:, None] + best.width * offsets
        values = log_density(points.reshape(-1, size)).reshape(len(moves), -1)
        with np.errstate(all="ignore"):
            drops = values[:, 0] - values[:, 1:].mean(axis=1)
            widths = best.width * np.sqrt(n_line / 2 / drops)
            heights = values[:, 0] + n_line * np.log(widths)
        if not (np.isfinite(heights).all() and heights[0] > best.height):
            break
        forward, backward = np.split(heights[1:], 2)
        bends = (2 * heights[0] - forward - backward) / _DIFFERENCE**2
        best = _Center(center, widths[0], heights[0], bends.clip(1 / _MOST_BEND, _MOST_BEND))
        step = (forward - backward) / (2 * _DIFFERENCE)
        if (length := np.linalg.norm(step)) < _SETTLED:
            break
        center = center + axes @ step * min(_LONGEST_STEP / length, 1.0)

    narrowed, whitener = information / best.width**2, np.linalg.inv(axes[others])
    narrowed[others, others] += (whitener.T * (best.bends - 1 / best.width**2)) @ whitener
    return mode._replace(position=best.position, information=narrowed)


def is_normal(log_density: LogDensity, mode: Mode, judged: Array, generator: Generator) -> bool:
    """Whether the density is close to the normal approximation along the ``judged`` coordinates."""
    root = lower_root(covariance_root(mode.information[np.ix_(judged, judged)]))
    scores = generator.standard_normal((_CHECKED_PAIRS, len(judged)))
    scores = np.vstack([scores, -scores])
    points = np.tile(mode.position, (len(scores), 1))
    points[:, judged] += scores @ root.T
    ratios = log_density(points) + (scores**2).sum(axis=1) / 2
    allowed = _MISFIT + _MISFIT_PER_COORDINATE * len(judged)
    return bool(np.isfinite(ratios).all() and ratios.var() < allowed)
