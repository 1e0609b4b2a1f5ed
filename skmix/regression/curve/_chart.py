"""Coordinates in which a curve's ridge lies straight."""

from typing import NamedTuple, Self

import numpy as np

from ..._numerics._blocks import blocks
from ..._typing import Array
from ...inference._newton import Mode
from ..model._posterior import Posterior
from ._ridge import Ridge

_PROBES, _PROBE_WIDTH = 60, 1.5  # Draws that judge a chart, and their sd in the mode's.
_WORST = 20.0  # A probe's error in chi-squared counts up to this.
# The mean error under which no dearer chart is tried, and the share of it that one must leave.
_STRAIGHT_ENOUGH, _WORTH_A_CHART = 2.0, 0.6
_SETTLING_STEPS = 3


class Chart(NamedTuple):
    """A one-to-one map from straightened points to true ones, which agree near the mode.

    Some parameters are held. A straightened point gives the others' standardised offset from their
    best values, as the tangent has them; the true point has the same offset from the true best.
    """

    ridge: Ridge
    moved: Array
    n_steps: int
    linear: Array  # The parameters that enter linearly.
    follows: Array  # A square matrix, from a change to that of the tangent's best point.
    root: Array  # Of the information at the mode, upper triangular.

    @classmethod
    def of(cls, ridge: Ridge, moved: Array, linear: Array, n_steps: int) -> Self:
        every = np.arange(len(ridge.params))
        information = ridge.information(ridge.params)
        held, own = np.setdiff1d(every, moved), information[np.ix_(moved, moved)]
        follows = np.diag(1.0 * np.isin(every, held))
        follows[np.ix_(held, moved)] = -np.linalg.solve(own, information[np.ix_(moved, held)]).T
        return cls(ridge, moved, n_steps, linear, follows, np.linalg.cholesky(own).T)

    @property
    def n_calls(self) -> int:
        return (len(self.moved) + 1) * (self.n_steps + 1)

    def convert(self, points: Array, to_true: bool = True) -> tuple[Array, Array]:
        """Return the points on the other side, and the log-determinant of the map to true ones."""
        converted, log_determinants = points.copy(), np.empty(len(points))
        ridge, moved, scales = self.ridge, self.moved, self.ridge.scales
        for block in blocks(len(points), len(ridge.X) // 8):
            straight = (
                ridge.params + ((points[block] - ridge.params) / scales) @ self.follows * scales
            )
            start = straight
            if self.n_steps and len(self.linear):
                start, _ = ridge.settle(straight, self.linear, 0)
            best, information = ridge.settle(start, moved, self.n_steps)
            roots = np.linalg.cholesky(information).swapaxes(1, 2)
            origin, first, end, last = (
                (straight, self.root, best, roots)
                if to_true
                else (best, roots, straight, self.root)
            )
            scores = first @ ((points[block] - origin) / scales)[:, moved, None]
            converted[block, moved] = (
                end[:, moved] + scales[moved] * np.linalg.solve(last, scores)[..., 0]
            )
            ratios = self.root.diagonal() / roots.diagonal(axis1=1, axis2=2)
            log_determinants[block] = np.log(ratios).sum(axis=1)
        return converted, log_determinants


def choose_chart(posterior: Posterior, mode: Mode, is_linear: Array) -> Chart | None:
    """Choose the cheapest chart under which the likelihood is about normal."""
    ridge, linear = Ridge.at(posterior, mode.position).on_few_rows(), np.flatnonzero(is_linear)
    every = np.arange(len(ridge.params))
    information = ridge.information(ridge.params)
    scores = _PROBE_WIDTH * np.random.default_rng(0).standard_normal((_PROBES, len(every)))
    points = ridge.params + scores @ np.linalg.inv(np.linalg.cholesky(information)) * ridge.scales
    is_inside = (ridge.curve.inside(points) == points).all(axis=1)
    points, expected = points[is_inside], (scores[is_inside] ** 2).sum(axis=1)
    if is_linear.all() or not len(points):
        return None

    def error(chart: Chart | None) -> float:
        true = points if chart is None else chart.convert(points)[0]
        return float(np.minimum(np.abs(ridge.misfit(true) - expected), _WORST).mean())

    kinds = [[(linear, 0)] * bool(len(linear))]
    if len(every) > len(linear) + 1:
        kinds += [[(np.delete(every, held), _SETTLING_STEPS) for held in every[~is_linear]]]
    best, least = None, error(None)
    for kind in kinds:
        if least > _STRAIGHT_ENOUGH and kind:
            charts = [Chart.of(ridge, moved, linear, n_steps) for moved, n_steps in kind]
            errors = [error(chart) for chart in charts]
            if min(errors) < _WORTH_A_CHART * least:
                best, least = charts[int(np.argmin(errors))], min(errors)
    return best
