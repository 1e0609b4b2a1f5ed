"""The "lbfgs" backend: EM's objective, maximised by its gradient."""

from functools import cache

import numpy as np
from scipy import optimize

from ..._typing import Array
from ..model._layout import position_bounds, to_components, to_positions
from ..model._objective import Objective, Parts
from ..starts._climbs import Climb

_RESCALE_EVERY = 40  # Iterations: by then the widths that scaled the coordinates are out of date.
_MEMORY = 20  # Past steps, which cost little beside an evaluation.
# The search stops at this share of the slope at which a well-scaled coordinate has ``tol`` to gain.
_GRADIENT_SHARE = 0.01


def climb_by_gradient(objective: Objective, start: Array, max_iter: int, tol: float) -> Climb:
    bounds = position_bounds(objective.model)
    position = np.clip(to_positions(objective.model, start), *bounds)
    path, heights, converged = [position], [objective.parts(position)], objective.model.size == 0
    while not converged and len(path) <= max_iter:
        length, before = min(_RESCALE_EVERY, max_iter + 1 - len(path)), heights[-1].value
        for position, parts in _run(objective, bounds, path[-1], before, length, tol):
            if parts.value > heights[-1].value:
                path.append(position)
                heights.append(parts)
        converged = not heights[-1].value - before > tol
    likelihoods, values, _ = zip(*heights, strict=True)
    components = to_components(objective.model, np.array(path))
    return Climb(components, np.array(likelihoods), np.array(values), converged)


def _run(
    objective: Objective, bounds: Array, origin: Array, base: float, max_iter: int, tol: float
) -> list[tuple[Array, Parts]]:
    """Return the iterates of one run, in coordinates scaled for the components at its origin."""
    widths, (lowest, highest), iterates = objective.widths(origin), bounds, list[bytes]()

    @cache  # SciPy reports its iterates without their values.
    def evaluate(scaled: bytes) -> tuple[Array, Parts]:
        position = np.minimum(np.maximum(origin + widths * np.frombuffer(scaled), lowest), highest)
        return position, objective.parts(position)

    def loss(scaled: Array) -> tuple[float, Array]:
        _, parts = evaluate(scaled.tobytes())
        return base - parts.value, -parts.gradient * widths

    optimize.minimize(
        loss,
        np.zeros(len(origin)),
        jac=True,
        method="L-BFGS-B",
        bounds=((bounds - origin) / widths).T,
        callback=lambda scaled: iterates.append(scaled.tobytes()),
        options={
            "maxiter": max_iter,
            "maxcor": _MEMORY,
            "ftol": 0.0,
            "gtol": _GRADIENT_SHARE * tol**0.5,
        },
    )
    return [evaluate(scaled) for scaled in iterates]
