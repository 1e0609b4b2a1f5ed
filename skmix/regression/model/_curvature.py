"""The curvature of any model that is linear in the relation's parameters.

It is by differences of the gradient. One step of every row's mean stands for all those parameters,
unless errors in X bring them into the variances too.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._numerics._blocks import BLOCK_CELLS, blocks
from ..._numerics._compile import kernel
from ..._typing import Array
from ...inference._newton import Derivatives
from ..data._chunked import add_up
from ._gradient import log_likelihood_gradient
from ._packing import LinearModel, linear_model, new_workspace
from ._posterior import Posterior

# The step of finite differences: in noise widths, or in coordinates, whose sd is seldom under 1e-3.
_STEP = 1e-5
_ARRAYS_PER_ROW = 8  # Sizes the blocks of rows.


def model_derivatives(posterior: Posterior) -> Callable[[Array], Derivatives]:
    """Return a function of the position. Few rows are packed once, and many block by block."""
    rows, layout = posterior.rows, posterior.layout
    is_few = posterior.source is None and len(rows.y) * _ARRAYS_PER_ROW <= 2 * BLOCK_CELLS
    # One model carries the prior that keeps outliers apart, even if it has no row that counts.
    packed = linear_model(
        posterior, rows if is_few else rows.take([0])._replace(weight=np.zeros(1))
    )

    def derivatives(position: Array) -> Derivatives:
        parts = [
            _differentiate(packed, position, posterior.likelihood.noise),
            layout.prior_derivatives(position, layout.transform(position[None])),
        ]
        if not is_few:
            parts.append(posterior.total(partial(_sum_blocks, position)))
        return add_up(parts)

    return derivatives


def _sum_blocks(position: Array, posterior: Posterior) -> Derivatives:
    parts = map(posterior.rows.take, blocks(len(posterior.rows.y), _ARRAYS_PER_ROW))
    models = (linear_model(posterior, rows, False) for rows in parts)
    return add_up([_differentiate(each, position, posterior.likelihood.noise) for each in models])


def _differentiate(model: LinearModel, position: Array, noise: float) -> Derivatives:
    first = 0 if model.places.x_mean >= 0 else len(model.design)
    design, size = model.design[:first], len(position)
    means = model.pilot + position[:first] @ design
    shifted = means + _STEP * noise
    gradients, pulls = np.empty((size - first + 2, size)), np.empty((size - first + 2, len(means)))
    rest = model._replace(design=model.design[first:], pilot=shifted.copy())
    value = _fill_gradients(rest, position, means, gradients, pulls)
    gradients[:, :first] = pulls @ design.T
    information = np.empty((size, size))
    information[first:] = (gradients[-1] - gradients[1:-1]) / _STEP
    information[:first, first:] = information[first:, :first].T
    bends = (pulls[-1] - pulls[0]) / np.where(shifted > means, shifted - means, np.inf)
    information[:first, :first] = (design * bends) @ design.T
    return Derivatives(value, gradients[-1], (information + information.T) / 2)


@kernel
def _fill_gradients(
    model: LinearModel, position: Array, means: Array, gradients: Array, pulls: Array
) -> float:
    """Evaluate as given; then with ``means``, after a step in each last coordinate, and in none.

    ``pulls`` are the derivatives by each row's mean.
    """
    size, value = len(position), 0.0
    work, moved = new_workspace(model, size), np.empty(size)
    for step in range(len(gradients)):
        for index in range(size):
            is_moved = step > 0 and index == size + 1 + step - len(gradients)
            moved[index] = position[index] + _STEP * is_moved
        value = log_likelihood_gradient(model, moved, work, gradients[step])
        for row in range(len(means)):
            pulls[step, row], model.pilot[row] = work.by.mean[row], means[row]
    return value
