"""Newton steps for a curve: the derivatives of its tangent, and steps that keep to its ridge."""

from dataclasses import replace
from typing import cast

import numpy as np

from ..._numerics._linear_algebra import covariance_root
from ..._typing import Array
from ...inference._newton import Derivatives, numerical_derivatives
from ..model._posterior import Posterior
from ..model._relation import Relation
from ._ridge import Ridge
from ._tangent import Tangent, find_slopes

_STRAIGHT = 0.1  # A chi-squared, as a share of the step's own, under which its bend is harmless.
_CORRECTIONS = 3  # The Gauss-Newton steps that bring a step back on to a bent ridge.
_DIFFERENCE = 0.01  # The step of finite differences, in a coordinate's rough sd.


class CurveClimber:
    def __init__(self, posterior: Posterior, start: Array) -> None:
        self.posterior, self.ridge = posterior, Ridge.at(posterior, start)
        is_linear = np.arange(len(start)) < posterior.layout.n_linear
        self.steps = _DIFFERENCE * np.where(
            is_linear, 1.0, 2 / np.sqrt(posterior.rows.weight.sum())
        )
        self.linear = posterior.layout.linear("relation")
        self.place = posterior.layout.slices["relation"]

    def _params(self, position: Array) -> Array:
        return self.linear.origin + self.linear.basis @ position[self.place]

    def derivatives(self, position: Array) -> Derivatives:
        params, scales = self._params(position), self.ridge.scales
        tangent = cast(Relation, Tangent(self.ridge.curve, params, scales))
        linear = replace(
            self.posterior, likelihood=self.posterior.likelihood._replace(relation=tangent)
        )
        # The ridge turns as the climb goes on, so the differences are along its axes here.
        information = self.ridge.information(params)
        axes = np.eye(len(position))
        axes[self.place, self.place] = self.linear.inverse @ (
            scales[:, None] * covariance_root(information)
        )

        def along_axes(offsets: Array) -> Array:
            return linear.log_density(position + offsets @ axes.T, soft=True)

        value, gradient, information = numerical_derivatives(along_axes, self.steps, 0 * position)
        if np.linalg.slogdet(axes).sign == 0:  # A wild step, beyond the digits of its slopes.
            return Derivatives(-np.inf, gradient, information)
        inverse = np.linalg.inv(axes)
        return Derivatives(value, gradient @ inverse, inverse.T @ information @ inverse)

    def advance(self, position: Array, step: Array) -> Array:
        """Go to the parameters whose curve is what the tangent promised."""
        ridge, moved = self.ridge, position + step
        before, after = (ridge.curve.inside(self._params(each)) for each in (position, moved))
        slopes = find_slopes(ridge.curve, ridge.X, before[None], ridge.scales)
        change = (after - before) @ slopes.jacobians[0]
        ridge = ridge._replace(params=after, values=slopes.values[0] + change)
        if ridge.misfit(after[None]).item() > _STRAIGHT * (change**2 @ ridge.precision):
            (settled,), _ = ridge.settle(after[None], np.arange(len(after)), _CORRECTIONS)
            moved[self.place] += self.linear.inverse @ (ridge.curve.inside(settled) - after)
        return moved
