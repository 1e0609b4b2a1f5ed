"""Applying a series' widening to the draws of a line or a curve."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._numerics._blocks import blocks
from ..._numerics._matrices import covariance_root
from ..._typing import Array, Draws
from ...inference._chains import Sample
from ...inference._newton import Mode
from ..data._preparation import Standardiser
from ..data._rows import Rows
from ..model._likelihood import Likelihood
from ..model._posterior import Posterior
from ..model._straightened import Straightened
from ._series import shared_information

_STEP = 1e-3  # In posterior sd.

InOrder = Callable[[Callable[[Rows], Array]], Array]  # Sums over the user's rows, as they came.


def _root(posterior: Posterior, mode: Mode) -> Array:
    place = posterior.layout.slices["relation"]
    return covariance_root(mode.information[place, place])


def relation_steps(posterior: Posterior, mode: Mode) -> Array:
    """Return moves of the relation's parameters by one posterior sd, in shape (n_free, n_terms)."""
    return (posterior.layout.linear("relation").basis @ _root(posterior, mode)).T


def shared_at(
    posterior: Posterior,
    standardiser: Standardiser,
    mode: Mode,
    in_order: InOrder,
    correlation: float,
) -> Array:
    point = posterior.layout.values(mode.position[None])
    steps = _STEP * relation_steps(posterior, mode)
    return in_order(
        partial(_shared_of_rows, posterior.likelihood, standardiser, point, steps, correlation)
    )


def _shared_of_rows(
    likelihood: Likelihood,
    standardiser: Standardiser,
    point: Draws,
    steps: Array,
    correlation: float,
    rows: Rows,
) -> Array:
    total = np.zeros((len(steps), len(steps)))
    for block in blocks(len(rows.y), 1):
        part = standardiser.apply(rows.take(block))
        up, down = (
            likelihood.relation.evaluate(part.X, point["relation"] + each)
            for each in (steps, -steps)
        )
        with np.errstate(all="ignore"):
            trust = part.weight * (likelihood.shares(part, point).either() < 0.5)
            slopes = (
                (up - down)
                / (2 * _STEP)
                * np.sqrt(trust / likelihood.moments(part, point).variance)
            )
        total += shared_information(np.nan_to_num(slopes.T, posinf=0, neginf=0), correlation)
    return total


def widened(posterior: Posterior, mode: Mode, sample: Sample, matrix: Array) -> Sample:
    """Stretch the draws where any ridge is straight. One that would leave the bounds stays."""
    layout, target, root = (
        posterior.layout,
        Straightened.about(posterior, mode),
        _root(posterior, mode),
    )
    place = layout.slices["relation"]
    old, line = sample.positions.reshape(-1, layout.size).copy(), layout.linear("relation")
    old[:, place] = (sample.draws["relation"] - line.origin) @ line.inverse.T  # As put in order.
    new = target.convert(old, to_true=False)[0].copy()
    center = new[:, place].mean(axis=0)
    new[:, place] = center + (new[:, place] - center) @ (root @ matrix @ np.linalg.inv(root)).T
    new = target.convert(new)[0]
    new = np.where((layout.inside(new) & np.isfinite(new).all(axis=1))[:, None], new, old)
    moves = (new - old)[:, place] @ line.basis.T
    points = posterior.space.in_order(sample.draws["relation"] + moves)
    return sample._replace(
        positions=new.reshape(sample.positions.shape), draws=sample.draws | {"relation": points}
    )
