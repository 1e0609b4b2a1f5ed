"""The "lbfgs" backend: EM's objective, maximised by its gradient."""

import numpy as np
from scipy import optimize

from .._typing import Array
from ..inference._distributions import HIGH, LOW, WIDTH
from ._em import Climb
from ._model import MEAN, VARIANCE, Model, to_components, to_positions
from ._objective import Objective

_RESCALE_EVERY = 40


def position_bounds(model: Model) -> Array:
    """Return the lowest and highest position, just inside the priors' supports."""
    means, variances = model.priors.reshape(2, len(model.groups), -1)
    limits = np.empty((2, *model.slots.shape))
    limits[0], limits[1] = -40.0, 40.0
    margin = 1e-9 * means[:, WIDTH]
    limits[:, MEAN] = means[:, LOW] + margin, means[:, HIGH] - margin
    if model.shared_variance:
        variances = variances[:1]
    limits[0, VARIANCE] = np.log(np.maximum(variances[:, LOW] * (1 + 1e-9), model.floor))
    limits[1, VARIANCE] = np.log(np.minimum(variances[:, HIGH] * (1 - 1e-9), 1e150))
    bounds = np.empty((2, model.size))
    bounds[:, model.slots[model.slots >= 0]] = limits[:, model.slots >= 0]
    return bounds


def climb_by_gradient(objective: Objective, start: Array, max_iter: int, tol: float) -> Climb:
    model, bounds = objective.model, position_bounds(objective.model)
    path = [np.clip(to_positions(model, start), *bounds)]
    likelihood, prior, _ = objective.parts(path[0])
    heights = [(likelihood, likelihood + prior)]
    converged = model.size == 0
    while not converged and len(path) <= max_iter:
        before = heights[-1][1]
        _run(objective, bounds, path, heights, min(_RESCALE_EVERY, max_iter + 1 - len(path)), tol)
        converged = not heights[-1][1] - before > tol
    return Climb(to_components(model, np.array(path)), np.array(heights), converged)


def _run(
    objective: Objective,
    bounds: Array,
    path: list[Array],
    heights: list[tuple[float, float]],
    max_iter: int,
    tol: float,
) -> None:
    """Extend the path, in coordinates scaled for the components at its end."""
    origin, widths, base = path[-1], objective.widths(path[-1]), heights[-1][1]
    latest = [heights[-1]]

    def locate(scaled: Array) -> Array:
        return np.minimum(np.maximum(origin + widths * scaled, bounds[0]), bounds[1])

    def loss(scaled: Array) -> tuple[float, Array]:
        likelihood, prior, gradient = objective.parts(locate(scaled))
        latest[0] = (likelihood, likelihood + prior)
        return base - likelihood - prior, -gradient * widths

    def record(scaled: Array) -> None:
        if latest[0][1] > heights[-1][1]:
            path.append(locate(scaled))
            heights.append(latest[0])

    optimize.minimize(
        loss,
        np.zeros(len(origin)),
        jac=True,
        method="L-BFGS-B",
        bounds=((bounds - origin) / widths).T,
        callback=record,
        options={"maxiter": max_iter, "maxcor": 20, "ftol": 0.0, "gtol": 0.01 * tol**0.5},
    )
