"""Whole numbers whose variance follows their mean."""

import numpy as np
import pytest
from helpers import additive, assert_same_posterior, posterior_and_mode, regressor
from scipy import optimize, stats

from skmix import OutlierRobustCurveRegressor
from skmix.inference._newton import numerical_derivatives
from skmix.regression.model._curvature import model_derivatives

TIMES, AGES = np.linspace(0, 10, 200)[:, None], np.linspace(30, 75, 200)[:, None]


def decay(X, height, time):
    return height * np.exp(-X[:, 0] / time)


def log_line(X, level, slope):
    return np.exp(level + slope * X[:, 0])


LOW_COUNTS = [(decay, (2.5, 3), TIMES), (decay, (1.5, 5), TIMES), (log_line, (-5, 0.08), AGES)]


@pytest.mark.parametrize(("function", "truth", "X"), LOW_COUNTS)
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_low_counts_agree_with_poisson_likelihood(function, truth, X, unit):
    y = np.random.default_rng(0).poisson(function(X, *truth))

    def cost(params):
        return -stats.poisson.logpmf(y, function(X, *params)).sum()

    best = optimize.minimize(cost, truth, method="Nelder-Mead").x
    slopes = optimize.approx_fprime(best, lambda params: function(X, *params))
    errors = np.sqrt(np.linalg.inv(slopes.T / function(X, *best) @ slopes).diagonal())
    model = OutlierRobustCurveRegressor(lambda *given: unit * function(*given), truth)
    model.set_params(random_state=0).fit(X, unit * y)
    low, middle, high = np.quantile(model.posterior_["params"], [0.16, 0.5, 0.84], axis=(0, 1))
    assert np.all(np.abs(middle - best) < 0.3 * errors)
    np.testing.assert_allclose((high - low) / 2, errors, rtol=0.15)
    assert (model.noise_shape_, model.scatter_model_) == ("counts", "varying")
    assert not model.outliers_.any() and "Poisson's scatter" in model.summary()


@pytest.mark.parametrize("height", [0.4, 1.5, 30])
@pytest.mark.parametrize("make", [regressor, additive])
def test_counts_are_ordinary_noise_for_every_regressor(make, height):
    mean = decay(TIMES, height, 5)
    y = np.random.default_rng(0).poisson(mean).astype(float)
    y[[20, 150]] = y[20] + 12 + 10 * height**0.5, -999
    model = make().fit(X := mean[:, None], y)
    np.testing.assert_array_equal(np.flatnonzero(model.outliers_), [20, 150])
    assert model.predict(X).mean() == pytest.approx(mean.mean(), abs=3 * np.sqrt(mean.mean() / 200))
    assert np.median(model.predict_scatter(X) ** 2 / model.predict(X)) == pytest.approx(1, abs=0.2)
    low, high = model.predict_interval(X).T
    covered = stats.poisson.cdf(high, mean) - stats.poisson.cdf(np.ceil(low) - 1, mean)
    first, last = stats.poisson.interval(0.9, mean)  # Whole numbers cover more than is asked.
    exact = stats.poisson.cdf(last, mean) - stats.poisson.cdf(first - 1, mean)
    assert low.min() >= 0 and 0.85 < covered.mean() < exact.mean()


def overdispersed():
    mean = 0.5 + TIMES[:, 0]
    return TIMES, np.random.default_rng(0).negative_binomial(mean / 2, 1 / 3)


def test_the_density_is_the_negative_binomial():
    model = regressor("em", n_draws=1, n_chains=1).fit(*overdispersed(), outlier_prior=0)
    assert "more than Poisson's" in model.summary()
    predictor = model._result.predictor
    model._result = model._result._replace(predictor=predictor._replace(draws=predictor.point))
    for x in (0.0, 3.0, 10.0):
        X, y = np.full((30, 1), x), np.arange(30)
        mean, variance = model.predict(X), model.predict_scatter(X) ** 2
        expected = stats.nbinom.logpmf(y, mean**2 / (variance - mean), mean / variance)
        ours = model.log_predictive_density(X, y, outlier_prior=0)
        np.testing.assert_allclose(ours, expected, atol=0.03)
    assert variance[0] / mean[0] == pytest.approx(3, rel=0.3)


@pytest.mark.parametrize("shift", [0, -12])  # The second takes the relation below zero.
def test_the_gradient_matches_finite_differences(shift):
    posterior, mode = posterior_and_mode(regressor("em"), *overdispersed())
    position = mode.position + np.random.default_rng(0).normal(0, 0.1, len(mode.position))
    position[0] += shift
    ours = model_derivatives(posterior)(position)
    expected = numerical_derivatives(posterior.log_density, np.full(len(position), 1e-4), position)
    assert ours.value == pytest.approx(expected.value)
    np.testing.assert_allclose(ours.gradient, expected.gradient, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_samplers_agree():
    hmc, emcee = (regressor(backend).fit(*overdispersed()) for backend in ("hmc", "emcee"))
    assert_same_posterior(hmc, emcee, ["coef", "intercept", "scatter"])


def test_rounded_measurements_are_no_counts():
    y = np.random.default_rng(0).normal(3 + 4 * TIMES[:, 0], 1).round()
    assert regressor("em").fit(TIMES, y).noise_shape_ == "normal"
    assert regressor("em", noise_shape="counts").fit(TIMES, y).noise_shape_ == "counts"
    with pytest.raises(ValueError, match='"counts" needs a y of whole numbers'):
        regressor(noise_shape="counts").fit(TIMES, y + np.sin(TIMES[:, 0]))
