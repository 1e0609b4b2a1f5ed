"""Curves as laboratories have them: far origins, half a sigmoid, exact data, fixed parameters."""

import pickle
import re

import numpy as np
import pytest
from helpers import ignoring, warns_of
from scipy import optimize, stats

from skmix import OutlierRobustCurveRegressor


def curve(model, p0, **options):
    return OutlierRobustCurveRegressor(model, p0, random_state=0, **options)


def assert_like_least_squares(model, function, X, y, start, indices):
    best, covariance = optimize.curve_fit(function, X, y, start)
    errors, draws = np.sqrt(covariance.diagonal())[indices], model.posterior_["params"]
    assert np.all(np.abs(model.params_ - best)[indices] < 0.4 * errors)
    np.testing.assert_allclose(draws.std(axis=(0, 1))[indices], errors, rtol=0.2)


def sine(X, amplitude, period, phase, level):
    return level + amplitude * np.sin(2 * np.pi * X[:, 0] / period + phase)


def drifting(X, amplitude, period, phase, level, slope):
    return sine(X, amplitude, period, phase, level) + slope * X[:, 0]


def in_degrees(X, amplitude, period, phase, level):
    return sine(X, amplitude, period, np.radians(phase), level)


@pytest.mark.parametrize(
    ("function", "truth", "bounds"),
    [
        (sine, [0.2, 7.3, 1, 12], (-np.inf, np.inf)),
        (sine, [0.2, 7.3, 1, 12], ([0, 5, 0, 0], [1, 9, 2 * np.pi, 20])),
        (in_degrees, [0.2, 7.3, 60, 12], (-np.inf, np.inf)),
        (drifting, [0.2, 7.3, 1, 12, 0.01], (-np.inf, np.inf)),
    ],
)
def test_a_sine_on_julian_dates_is_the_centered_fit(function, truth, bounds):
    generator = np.random.default_rng(0)
    days = generator.uniform(0, 60, (46, 1))
    X, y = 2_455_000 + days, generator.normal(function(days, *truth), 0.01)
    model = curve(function, [0.1, 7.4, 0, 11, 0][: len(truth)], bounds=bounds).fit(X, y)
    assert_like_least_squares(model, function, days, y, truth, [0, 1])
    draws = model.posterior_["params"].reshape(-1, len(truth))
    assert np.all((bounds[0] <= draws) & (draws <= bounds[1]))
    assert max(np.std(function(X, *each) - y) for each in (model.params_, *draws[::40])) < 0.015
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(restored.predict(X), function(X, *model.params_), atol=0.001)


@pytest.mark.parametrize("p0", [[1e-20, 0.02], [1e-43, 0.13]])
def test_a_rate_does_not_hang_on_the_origin_of_the_years(p0):
    def growth(X, start, rate):
        return start * np.exp(rate * X[:, 0])

    years = np.arange(40.0)[:, None]
    y = np.random.default_rng(0).normal(growth(years, 10, 0.05), 3)
    model = curve(growth, p0).fit(1980 + years, y)
    assert_like_least_squares(model, growth, years, y, [10, 0.05], [1])
    np.testing.assert_allclose(growth(1980 + years, *model.params_), y, atol=9)


def test_a_formula_that_needs_its_origin_keeps_it():
    def inverse(X, size, power):
        assert X.min() > 0
        return size * X[:, 0] ** power

    X = np.linspace(200, 300, 40)[:, None]
    y = np.random.default_rng(0).normal(inverse(X, 1e4, -1.5), 0.01)
    assert_like_least_squares(curve(inverse, [1e4, -1]).fit(X, y), inverse, X, y, [1e4, -1.5], [1])


def test_a_few_rows_show_noise_that_is_a_share_of_y():
    def power_law(X, factor, power):
        return factor * X[:, 0] ** power

    X = np.geomspace(1, 1000, 15)[:, None]
    y = power_law(X, 2, 1.8) * np.random.default_rng(0).normal(1, 0.05, 15)
    with ignoring("that of least squares"):
        model = curve(power_law, [1, 1]).fit(X, y)
    logged, powers = (
        stats.linregress(np.log(X[:, 0]), np.log(y)),
        model.posterior_["params"][..., 1],
    )
    assert powers.mean() == pytest.approx(logged.slope, abs=logged.stderr)
    assert powers.std() == pytest.approx(logged.stderr, rel=0.3) and not model.outliers_.any()


def test_a_weak_wave_keeps_the_sign_of_its_amplitude():
    def wave(X, amplitude, phase):
        return amplitude * np.sin(X[:, 0] + phase)

    X = np.linspace(0, 30, 60)[:, None]
    with ignoring("explains little", "do not fix parameter phase"):
        model = curve(wave, [1, 0]).fit(X, np.random.default_rng(0).normal(wave(X, 0.3, 1)))
    amplitudes, phases = model.posterior_["params"].T
    assert amplitudes.min() >= 0 and np.ptp(phases) <= 2 * np.pi


@pytest.mark.parametrize("seed", range(3))
def test_a_dose_response_without_its_second_plateau(seed):
    def response(X, lo, hi, c, h):
        return lo + (hi - lo) / (1 + (X[:, 0] / c) ** h)

    X = np.repeat(np.append(0, np.geomspace(1e-10, 1e-5, 8)), 3)[:, None]
    y = np.random.default_rng(seed).normal(response(X, 0, 100, 2e-5, 1), 4)
    with warns_of("do not fix"):
        model = curve(response, [0, 100, 1e-7, 1], backend="metropolis", thin=3, n_draws=500)
        with ignoring("have not converged"):
            model.fit(X, y)
    named = re.search(r"parameters? ([\w, ]+):", model.cautions_[0])[1].split(", ")
    assert {"lo", "c"} <= set(named) and "hi" not in named


@pytest.mark.parametrize("level", [0, 0.5])
def test_exact_data_with_a_parameter_of_zero(level):
    X = np.linspace(0, 1, 30)[:, None]
    model = curve(lambda X, a, k, c: a * np.exp(-k * X[:, 0]) + c, [1, 1, 1])
    model.fit(X, 3 * np.exp(-4 * X[:, 0]) + level)
    np.testing.assert_allclose(model.params_, [3, 4, level], atol=1e-7)
    assert model.backend_ == "metropolis" and not model.outliers_.any()


def test_exact_data_from_another_formula_are_not_outliers():
    x = np.random.default_rng(0).permutation(np.linspace(-1, 1, 20))
    with warns_of("best approximation"):
        model = curve(lambda X, a, b: a + b * X[:, 0] ** 2, [1, 1])
        model.fit(x[:, None], 1 + x**2 + 0.01 * x**3)
    assert not model.outliers_.any()


def test_an_intercept_of_zero_has_the_error_of_least_squares():
    x = np.arange(3.0)
    with warns_of("error bars in y_err"):
        model = curve(lambda X, a, b: a * X[:, 0] + b, [1, 1]).fit(x[:, None], x, y_err=1)
    intercepts = model.posterior_["params"][..., 1]
    assert intercepts.mean() == pytest.approx(0, abs=0.1)
    assert intercepts.std() == pytest.approx(np.sqrt(5 / 6), rel=0.15)


@pytest.mark.parametrize("priors", [None, "flat", {"params": stats.norm([5, 0, 2], 10)}])
def test_equal_bounds_fix_a_parameter(priors):
    def decay(X, height, level, time):
        assert np.all(level == 1.1)
        return level + height * np.exp(-X[:, 0] / time)

    def without(X, height, time):
        return decay(X, height, 1.1, time)

    X = np.linspace(0, 10, 100)[:, None]
    y = np.random.default_rng(0).normal(without(X, 5, 2), 0.1)
    bounds = [-np.inf, 1.1, 0], [np.inf, 1.1, np.inf]
    model = curve(decay, [1, 1.1, 1], bounds=bounds, priors=priors).fit(X, y, outlier_prior=0)
    best, covariance = optimize.curve_fit(without, X, y)
    errors = np.sqrt(covariance.diagonal())
    assert np.all(np.abs(model.params_[::2] - best) < 0.4 * errors) and model.params_[1] == 1.1
    draws = model.posterior_["params"]
    np.testing.assert_allclose(draws[..., ::2].std(axis=(0, 1)), errors, rtol=0.2)
    assert np.all(draws[..., 1] == 1.1) and "params[level]" in model.summary()
    assert model.to_arviz().posterior["params"].shape[-1] == 3
