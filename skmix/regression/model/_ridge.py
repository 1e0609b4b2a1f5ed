"""The parameters that draw nearly the same curve, and coordinates in which they lie straight."""

from typing import NamedTuple, Self, cast

import numpy as np

from ..._numerics._blocks import blocks, spread_indices
from ..._typing import Array
from ._posterior import Posterior
from ._tangent import find_slopes, measure_scales
from .parts._relation import Curve

_MOST_ROWS = 500  # Enough to trace a ridge, with any rows that carry a parameter.
_RIDGE = 1e-13  # Of the diagonal: keeps the normal equations solvable.
_SHARES = np.array([1.0, 0.3])  # Of a Gauss-Newton step; the best is taken.


class Ridge(NamedTuple):
    """A normal stand-in for the posterior: the inliers' rows, observed at one curve's values."""

    curve: Curve
    X: Array
    values: Array
    precision: Array  # Of each row.
    line: Array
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
        curve, line = cast(Curve, likelihood.curve), point["line"]
        with np.errstate(all="ignore"):
            inliers = 1 - likelihood.shares(rows, point).either()
            (precision,) = (
                stands_for * rows.weight * inliers / likelihood.moments(rows, point).variance
            )
        (scales,) = measure_scales(curve, rows.X, line)
        widths = [prior.width for prior in layout.blocks["line"].priors] or np.inf
        return cls(
            curve,
            rows.X,
            curve.evaluate(rows.X, line)[0],
            np.nan_to_num(precision),
            line[0],
            (scales / widths) ** 2,
            scales,
        )

    def misfit(self, lines: Array) -> Array:
        """Return each line's chi-squared, which is infinite where the model is not finite."""
        with np.errstate(all="ignore"):
            total = (self.curve.evaluate(self.X, lines) - self.values) ** 2 @ self.precision
            total += ((lines - self.line) / self.scales) ** 2 @ self.prior_precision
        return np.where(np.isfinite(total), total, np.inf)

    def normal_equations(
        self, lines: Array, moved: Array, is_linear: bool = False
    ) -> tuple[Array, Array]:
        """Return the information and the gradient by the ``moved`` parameters, in scales."""
        # For linear parameters, a long step is exact and loses fewer digits.
        options = {"step": 1.0} if is_linear else {}
        slopes = find_slopes(self.curve, self.X, lines, self.scales, moved, **options)
        with np.errstate(all="ignore"):
            design = slopes.jacobians * self.scales[moved, None]
            weighted = design * self.precision
            information = weighted @ design.swapaxes(1, 2)
            gradient = (weighted @ (self.values - slopes.values)[..., None])[..., 0]
            gradient -= ((lines - self.line) / self.scales * self.prior_precision)[:, moved]
            is_finite = np.isfinite(information.sum(axis=(1, 2)) + gradient.sum(axis=1))
        information[~is_finite], gradient[~is_finite] = np.eye(len(moved)), 0.0
        diagonal = np.arange(len(moved))
        information[:, diagonal, diagonal] *= 1 + _RIDGE
        information[:, diagonal, diagonal] += self.prior_precision[moved] + _RIDGE
        return information, gradient

    def information(self, line: Array) -> Array:
        """Return that about all the parameters at one line, in scales."""
        (information,), _ = self.normal_equations(line[None], np.arange(len(line)))
        return information

    def settle(self, lines: Array, moved: Array, n_steps: int) -> tuple[Array, Array]:
        """Fit the ``moved`` parameters, given the others. With no steps they must be linear.

        Return the lines, and the information about those parameters.
        """
        lines, each = self.curve.inside(lines).copy(), np.arange(len(lines))
        misfits = self.misfit(lines) if n_steps else np.empty(0)
        for _ in range(max(n_steps, 1)):
            information, gradient = self.normal_equations(lines, moved, not n_steps)
            steps = np.zeros(lines.shape)
            steps[:, moved] = np.linalg.solve(information, gradient[..., None])[..., 0]
            if not n_steps:
                return lines + steps * self.scales, information
            trials = self.curve.inside(lines + _SHARES[:, None, None] * steps * self.scales)
            new = self.misfit(trials.reshape(-1, lines.shape[1])).reshape(len(_SHARES), -1)
            best, is_better = new.argmin(axis=0), new.min(axis=0) < misfits
            lines[is_better] = trials[best, each][is_better]
            misfits = np.minimum(misfits, new.min(axis=0))
        return lines, information


class Chart(NamedTuple):
    """A one-to-one map from straightened lines to true ones, which agree near the mode.

    Some parameters are held. A straightened line gives the others' standardised offset from their
    best values, as the tangent has them; the true line has the same offset from the true best.
    """

    ridge: Ridge
    moved: Array
    n_steps: int
    linear: Array  # The parameters that enter linearly.
    follows: Array  # A square matrix, from a change to that of the tangent's best line.
    root: Array  # Of the information at the mode, upper triangular.

    @classmethod
    def of(cls, ridge: Ridge, moved: Array, linear: Array, n_steps: int) -> Self:
        every = np.arange(len(ridge.line))
        information = ridge.information(ridge.line)
        held, own = np.setdiff1d(every, moved), information[np.ix_(moved, moved)]
        follows = np.diag(1.0 * np.isin(every, held))
        follows[np.ix_(held, moved)] = -np.linalg.solve(own, information[np.ix_(moved, held)]).T
        return cls(ridge, moved, n_steps, linear, follows, np.linalg.cholesky(own).T)

    def convert(self, lines: Array, to_true: bool = True) -> tuple[Array, Array]:
        """Return the lines on the other side, and the log-determinant of the map to true ones."""
        converted, log_determinants = lines.copy(), np.empty(len(lines))
        ridge, moved, scales = self.ridge, self.moved, self.ridge.scales
        for block in blocks(len(lines), len(ridge.X) // 8):
            straight = ridge.line + ((lines[block] - ridge.line) / scales) @ self.follows * scales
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
            scores = first @ ((lines[block] - origin) / scales)[:, moved, None]
            converted[block, moved] = (
                end[:, moved] + scales[moved] * np.linalg.solve(last, scores)[..., 0]
            )
            ratios = self.root.diagonal() / roots.diagonal(axis1=1, axis2=2)
            log_determinants[block] = np.log(ratios).sum(axis=1)
        return converted, log_determinants
