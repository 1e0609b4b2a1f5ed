"""The recipes in docs/architecture.md work: a new shape, and with it a new parameter."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from helpers import contaminated, in_full, posterior_and_mode, regressor, with_model_options
from scipy import stats

from skmix._numerics._compile import method
from skmix.inference._newton import numerical_derivatives
from skmix.inference._priors import FLAT, Prior
from skmix.regression.model._curvature import model_derivatives
from skmix.regression.model._likelihood import SHAPES


class Laplace(NamedTuple):
    """Its mean and variance are left free here, so that SciPy has the same distribution."""

    rate: float = 1.0

    @method
    def given(self, parameters):
        return Laplace(parameters[0])

    @method
    def log_density(self, z):
        return np.log(self.rate / 2) - self.rate * abs(z)

    @method
    def slopes(self, z):
        return -self.rate * np.sign(z), 1 / self.rate - abs(z)

    @method
    def log_tail(self, z, side):
        half = np.exp(-self.rate * abs(z)) / 2
        return np.log(half if side * z > 0 else 1 - half)

    @method
    def from_normal(self, score):
        return -np.sign(score) * np.log(math.erfc(abs(score) / math.sqrt(2))) / self.rate

    def priors(self):
        return {"rate": Prior(FLAT, low=0.1, high=10.0, center=1.0)}


@pytest.mark.slow
def test_a_new_shape_with_a_parameter(monkeypatch):
    monkeypatch.setitem(SHAPES, "laplace", Laplace())
    with_model_options(monkeypatch, shape="laplace")
    generator = np.random.default_rng(0)
    x = generator.normal(size=(300, 1))
    y = generator.laplace(2 * x[:, 0], 0.7)
    limits = {"censored": -1 * (y < -2), "outlier_prior": 0}
    model = regressor("emcee").fit(x, np.maximum(y, -2), y_err=1, **limits)
    assert "rate" in model.summary()
    draws = {name: values.reshape(-1, 1) for name, values in model.posterior_.items()}
    assert draws["rate"].mean() == pytest.approx(1 / 0.7, abs=3 * draws["rate"].std())
    each = stats.laplace(draws["intercept"] + draws["coef"] * x[:, 0], 1 / draws["rate"])
    expected = np.where(y < -2, each.cdf(-2), each.pdf(y)).mean(axis=0)
    density = np.exp(in_full(model).log_predictive_density(x, np.maximum(y, -2), **limits))
    np.testing.assert_allclose(density, expected)
    low, high = in_full(model).predict_interval(x[:3], 0.98).T
    each = stats.laplace(draws["intercept"] + draws["coef"] * x[:3, 0], 1 / draws["rate"])
    np.testing.assert_allclose([each.cdf(low).mean(0), each.sf(high).mean(0)], 0.01)


class ThreeParameters(NamedTuple):
    """No true density, but each of three parameters has its own derivative."""

    first: float = 0.0
    second: float = 0.0
    third: float = 0.0

    @method
    def given(self, parameters):
        return ThreeParameters(parameters[0], parameters[1], parameters[2])

    @method
    def log_density(self, z):
        return -z * z / 2 + self.first * np.sin(z) + self.second * np.cos(z) - self.third**2

    @method
    def slopes(self, z):
        by_z = -z + self.first * np.cos(z) - self.second * np.sin(z)
        return by_z, np.sin(z), np.cos(z), -2 * self.third

    @method
    def log_tail(self, z, side):
        return self.log_density(z)

    def priors(self):
        return dict.fromkeys(self._fields, Prior(FLAT, low=-0.1, high=0.1, center=0.0))


@pytest.mark.slow
def test_each_of_a_shapes_parameters_has_its_own_gradient(monkeypatch):
    monkeypatch.setitem(SHAPES, "three", ThreeParameters())
    with_model_options(monkeypatch, shape="three")
    posterior, mode = posterior_and_mode(regressor("em"), *contaminated(), y_err=0.5)
    position = mode.position + 0.3
    expected = numerical_derivatives(posterior.log_density, np.full(len(position), 1e-4), position)
    gradient = model_derivatives(posterior)(position).gradient
    np.testing.assert_allclose(gradient, expected.gradient, rtol=1e-4, atol=1e-5)
