"""The parameters that draw nearly the same curve, and coordinates in which they lie straight."""

from typing import NamedTuple, Self, cast

import numpy as np

from ..._numerics._blocks import blocks, spread_indices
from ..._typing import Array
from ...inference._newton import Mode
from ..model._posterior import Posterior
from ._relation import Curve
from ._tangent import find_slopes, measure_scales

_MOST_ROWS = 500  # Enough to trace a ridge, with any rows that carry a parameter.
_ROWS_PER_PARAMETER = 6  # Enough for a chart, which is exact however rough.
# This share of the diagonal keeps the normal equations solvable, and does not widen a thin ridge.
_RIDGE = 1e-13
_SHARES = np.array([1.0, 0.3])  # The lengths of a Gauss-Newton step that are tried.

_PROBES = 60  # Draws that judge a chart.
_PROBE_WIDTH = 1.5  # Those draws are this many times as wide as the mode.
_LARGEST_ERROR = 20.0  # A probe's error in chi-squared counts up to this.
_STRAIGHT_ENOUGH = 2.0  # The mean error under which no dearer chart is tried.
_WORTH_A_CHART = 0.6  # The share of the error that a dearer one may leave.
_SETTLING_STEPS = 3


class Ridge(NamedTuple):
    """A normal stand-in for the posterior: the inliers' rows, observed at one curve's values."""

    curve: Curve
    X: Array
    values: Array
    precision: Array  # Of each row.
    params: Array
    prior_precision: Array
    scales: Array

    @classmethod
    def at(cls, posterior: Posterior, position: Array) -> Self:
        rows, likelihood, layout = posterior.rows, posterior.likelihood, posterior.layout
        chosen = np.zeros(len(rows.y), dtype=bool)
        chosen[spread_indices(len(rows.y), _MOST_ROWS)] = True
        is_key = np.zeros_like(chosen) if rows.is_key is None else rows.is_key
        stands_for = np.where(is_key, 1.0, len(chosen) / chosen.sum())[chosen | is_key]
        rows, point = rows.take(chosen | is_key), layout.values(position[None])
        curve, params = cast(Curve, likelihood.relation), point["relation"]
        with np.errstate(all="ignore"):
            inliers = 1 - likelihood.shares(rows, point).either()
            (precision,) = (
                stands_for * rows.weight * inliers / likelihood.moments(rows, point).variance
            )
        (scales,) = measure_scales(curve, rows.X, params)
        widths = [prior.width for prior in layout.blocks["relation"].priors] or np.inf
        return cls(
            curve,
            rows.X,
            curve.evaluate(rows.X, params)[0],
            np.nan_to_num(precision),
            params[0],
            (scales / widths) ** 2,
            scales,
        )

    def on_few_rows(self) -> Self:
        """Keep those that tell most about the parameters, weighted to stand for all."""
        slopes = find_slopes(self.curve, self.X, self.params[None], self.scales).jacobians[0]
        design = slopes * self.scales[:, None] * np.sqrt(self.precision)
        leverage = np.sum(np.linalg.solve(self.information(self.params), design) * design, axis=0)
        chances = (leverage + leverage.mean()).clip(np.finfo(float).tiny)
        chances = np.minimum(_ROWS_PER_PARAMETER * len(self.params) * chances / chances.sum(), 1.0)
        kept = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
        precision = (self.precision / chances)[kept]
        return self._replace(X=self.X[kept], values=self.values[kept], precision=precision)

    def misfit(self, points: Array) -> Array:
        """Return each point's chi-squared, which is infinite where the model is not finite."""
        with np.errstate(all="ignore"):
            total = (self.curve.evaluate(self.X, points) - self.values) ** 2 @ self.precision
            total += ((points - self.params) / self.scales) ** 2 @ self.prior_precision
        return np.where(np.isfinite(total), total, np.inf)

    def normal_equations(
        self, points: Array, moved: Array, is_linear: bool = False
    ) -> tuple[Array, Array]:
        """Return the information and the gradient by the ``moved`` parameters, in scales."""
        # For linear parameters, a long step is exact and loses fewer digits.
        options = {"step": 1.0} if is_linear else {}
        slopes = find_slopes(self.curve, self.X, points, self.scales, moved, **options)
        with np.errstate(all="ignore"):
            design = slopes.jacobians * self.scales[moved, None]
            weighted = design * self.precision
            information = weighted @ design.swapaxes(1, 2)
            gradient = (weighted @ (self.values - slopes.values)[..., None])[..., 0]
            gradient -= ((points - self.params) / self.scales * self.prior_precision)[:, moved]
            is_finite = np.isfinite(information.sum(axis=(1, 2)) + gradient.sum(axis=1))
        information[~is_finite], gradient[~is_finite] = np.eye(len(moved)), 0.0
        diagonal = np.arange(len(moved))
        information[:, diagonal, diagonal] *= 1 + _RIDGE
        information[:, diagonal, diagonal] += self.prior_precision[moved] + _RIDGE
        return information, gradient

    def information(self, params: Array) -> Array:
        """Return the information matrix of all the parameters at one point, in their scales."""
        (information,), _ = self.normal_equations(params[None], np.arange(len(params)))
        return information

    def settle(self, points: Array, moved: Array, n_steps: int) -> tuple[Array, Array]:
        """Fit the ``moved`` parameters, given the others. With no steps they must be linear.

        Return the points, and the information about those parameters.
        """
        points, each = self.curve.inside(points).copy(), np.arange(len(points))
        misfits = self.misfit(points) if n_steps else np.empty(0)
        for _ in range(max(n_steps, 1)):
            information, gradient = self.normal_equations(points, moved, not n_steps)
            steps = np.zeros(points.shape)
            steps[:, moved] = np.linalg.solve(information, gradient[..., None])[..., 0]
            if not n_steps:
                return points + steps * self.scales, information
            trials = self.curve.inside(points + _SHARES[:, None, None] * steps * self.scales)
            new = self.misfit(trials.reshape(-1, points.shape[1])).reshape(len(_SHARES), -1)
            best, is_better = new.argmin(axis=0), new.min(axis=0) < misfits
            points[is_better] = trials[best, each][is_better]
            misfits = np.minimum(misfits, new.min(axis=0))
        return points, information


class RidgeChart(NamedTuple):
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


def choose_chart(posterior: Posterior, mode: Mode, is_linear: Array) -> RidgeChart | None:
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

    def error(chart: RidgeChart | None) -> float:
        true = points if chart is None else chart.convert(points)[0]
        return float(np.minimum(np.abs(ridge.misfit(true) - expected), _LARGEST_ERROR).mean())

    kinds = [[(linear, 0)]] if len(linear) else []
    if len(every) > len(linear) + 1:
        kinds += [[(np.delete(every, held), _SETTLING_STEPS) for held in every[~is_linear]]]
    best, least = None, error(None)
    for kind in kinds:
        if least > _STRAIGHT_ENOUGH:
            charts = [RidgeChart.of(ridge, moved, linear, n_steps) for moved, n_steps in kind]
            errors = [error(chart) for chart in charts]
            if min(errors) < _WORTH_A_CHART * least:
                best, least = charts[int(np.argmin(errors))], min(errors)
    return best
