"""The curvature of any straight-line model, by differences of its gradient."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._numerics._blocks import BLOCK_CELLS, blocks
from ..._numerics._compile import kernel
from ..._typing import Array
from ...inference._newton import Derivatives
from ..data._chunked import add_up
from ._gradient import log_likelihood_gradient, new_workspace
from ._packing import LinearModel, linear_model
from ._posterior import Posterior

_STEP = 1e-5  # In coordinates, whose sd is seldom under a hundred times this.
_ARRAYS_PER_ROW = 8  # Sizes the blocks of rows.


class _Sums(NamedTuple):
    value: float
    gradients: Array


def _sum_models(position: Array, models: Iterable[LinearModel]) -> _Sums:
    gradients = np.zeros((len(position) + 1, len(position)))
    return _Sums(sum(_add_gradients(model, position, gradients) for model in models), gradients)


def _sum_blocks(position: Array, posterior: Posterior) -> _Sums:
    parts = map(posterior.rows.take, blocks(len(posterior.rows.y), _ARRAYS_PER_ROW))
    return _sum_models(position, (linear_model(posterior, rows, False) for rows in parts))


def model_derivatives(posterior: Posterior) -> Callable[[Array], Derivatives]:
    """Return a function of the position. Few rows are packed once, and many block by block."""
    rows = posterior.rows
    is_few = posterior.source is None and len(rows.y) * _ARRAYS_PER_ROW <= 2 * BLOCK_CELLS
    # One model carries the prior that keeps outliers apart, even if it has no row that counts.
    packed = linear_model(
        posterior, rows if is_few else rows.take([0])._replace(weight=np.zeros(1))
    )

    def derivatives(position: Array) -> Derivatives:
        layout, sums = posterior.layout, _sum_models(position, [packed])
        if not is_few:
            sums = add_up([sums, posterior.total(partial(_sum_blocks, position))])
        value, gradients = sums
        information = (gradients[-1] - gradients[:-1]) / _STEP
        prior = layout.prior_derivatives(position, layout.transform(position[None]))
        information = prior.information + (information + information.T) / 2
        return Derivatives(value + prior.value, gradients[-1] + prior.gradient, information)

    return derivatives


@kernel
def _add_gradients(model: LinearModel, position: Array, totals: Array) -> float:
    """Add the gradient after a step in each coordinate, and last at the position itself."""
    size, value = len(position), 0.0
    work, moved, gradient = new_workspace(model, size), np.empty(size), np.empty(size)
    for step in range(size + 1):
        for index in range(size):
            moved[index] = position[index] + _STEP * (index == step)
        value = log_likelihood_gradient(model, moved, work, gradient)
        for index in range(size):
            totals[step, index] += gradient[index]
    return value
