"""Errors in X, and limits."""

import numpy as np
import pytest
from helpers import EMCEE, assert_same_posterior, contaminated, in_full, regressor
from scipy import integrate, stats

from skmix.regression.data._rows import Rows
from skmix.regression.line._relation import LINE
from skmix.regression.model._likelihood import Likelihood


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("n_columns", [1, 2])
@pytest.mark.parametrize("censored", [0, -1, 1])
def test_likelihood_matches_numerical_integration(background, n_columns, censored):
    own = slice(n_columns)
    x, x_err, correlation = np.array([[0.8, -0.3], [0.5, 0.7], [0.6, -0.4]])[:, own]
    slopes, center, spread = (
        np.array([1.2, -0.7])[own],
        np.array([0.1, 0.4])[own],
        np.array([[1, 0.3], [0.3, 0.8]])[own, own],
    )
    y, y_err, level, scatter, fraction, mean, std = 1.5, 0.6, 0.2, 0.4, 0.2, 0.7, 1.5

    # Integrate over the true x on a grid, and for a limit over y as well.
    axis = np.linspace(-5, 5, 61)
    truth = np.stack(np.meshgrid(*[axis] * n_columns), axis=-1).reshape(-1, n_columns)
    population = (
        stats.multivariate_normal(center, spread).pdf(truth) * (axis[1] - axis[0]) ** n_columns
    )

    def density(value):
        total = 0
        line = level + truth @ slopes
        for weight, expected, extra in (
            (1 - fraction, line, 0),
            (fraction, mean + line * (not background), std),
        ):
            covariance = np.diag([*x_err**2, y_err**2 + scatter**2 + extra**2])
            covariance[-1, :-1] = covariance[:-1, -1] = correlation * x_err * y_err
            errors = np.column_stack([x - truth, value - expected])
            total += weight * population @ stats.multivariate_normal(cov=covariance).pdf(errors)
        return total

    expected = abs(integrate.quad(density, y, 20 * censored)[0]) if censored else density(y)
    rows = Rows(
        x[None],
        np.array([y]),
        np.ones(1),
        np.array([y_err]),
        None,
        np.array([censored]),
        x_err[None],
        correlation[None],
        np.zeros(1, dtype=bool),
    )
    values = {
        "relation": np.append(level, slopes),
        "scatter": scatter,
        "outlier_fraction": fraction,
        "outlier_mean": mean,
        "outlier_std": std,
        "leverage_outlier_fraction": 0.5,
        "x_mean": center,
        "x_root": np.linalg.cholesky(spread)[np.tril_indices(n_columns)],
    }
    likelihood = Likelihood(LINE, 1.0, True, False, 1.0, background, "normal")
    ours = likelihood.log_density(
        rows, likelihood.observed(rows), {name: np.array([each]) for name, each in values.items()}
    )
    assert ours[0, 0] == pytest.approx(np.log(expected), abs=1e-6)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_limit_is_the_integral_of_the_density(side):
    model = regressor(outlier_model="background", n_draws=500).fit(*contaminated(60, 1), y_err=0.5)
    model = in_full(model)
    grid = 1.3 + side * np.linspace(0, 60, 3001)
    density = np.exp(model.log_predictive_density(np.zeros((3001, 1)), grid))
    limit = model.log_predictive_density([[0]], [1.3], censored=[side])
    assert np.exp(limit[0]) == pytest.approx(abs(integrate.simpson(density, x=grid)), rel=1e-4)


def measured_with_errors(n_rows):
    """Two correlated columns, in units far from 1 and from each other."""
    generator = np.random.default_rng(0)
    mean, covariance = np.array([500, -0.02]), np.array([[900, 0.18], [0.18, 1e-4]])
    truth, x_err = generator.multivariate_normal(mean, covariance, n_rows), np.array([15, 0.004])
    y = generator.normal(truth @ [0.1, 200], 1)
    return generator.normal(truth, x_err), y, np.tile(x_err, (n_rows, 1))


def test_the_population_of_x_is_reported_in_its_units():
    X, y, x_err = measured_with_errors(3000)
    draws = regressor().fit(X, y, x_err=x_err).posterior_
    errors = X.std(axis=0) / np.sqrt(len(X))
    assert np.all(np.abs(draws["x_mean"].mean(axis=(0, 1)) - X.mean(axis=0)) < 0.2 * errors)
    np.testing.assert_allclose(draws["x_mean"].std(axis=(0, 1)), errors, rtol=0.1)
    expected = np.cov(X.T) - np.diag(x_err[0] ** 2)
    np.testing.assert_allclose(draws["x_covariance"].mean(axis=(0, 1)), expected, rtol=0.01)


def test_intervals_with_x_errors_condition_the_joint_normal():
    X, y, x_err = measured_with_errors(100)
    errors = {"x_err": x_err, "y_err": 0.5, "xy_corr": 0.4}
    model = regressor("em", fit_scatter=True, n_draws=50).fit(X, y, **errors)
    ends = in_full(model).predict_interval(X[:5], 0.8, x_err=x_err[:5])
    masses = []
    for index in np.ndindex(4, 50):
        draw = {name: values[index] for name, values in model.posterior_.items()}
        coef, population = draw["coef"], draw["x_covariance"]
        with_y = population @ coef + 0.4 * 0.5 * x_err[0]
        gain = np.linalg.solve(population + np.diag(x_err[0] ** 2), with_y)
        mean = draw["intercept"] + draw["x_mean"] @ coef + (X[:5] - draw["x_mean"]) @ gain
        variance = coef @ population @ coef + draw["scatter"] ** 2 + 0.5**2 - gain @ with_y
        masses.append(stats.norm.cdf(ends, mean[:, None], np.sqrt(variance)))
    np.testing.assert_allclose(np.mean(masses, axis=0), [[0.1, 0.9]] * 5)


def test_negligible_x_errors_change_nothing():
    X, y = contaminated(60)
    plain, with_errors = (regressor(thin=8).fit(X, y, x_err=each) for each in (None, 1e-8))
    assert with_errors.backend_ == "hmc"
    assert_same_posterior(plain, with_errors, ["coef", "intercept", "scatter", "outlier_fraction"])
    np.testing.assert_allclose(
        with_errors.predict_proba(X, y)[:, 1], plain.outlier_proba_, atol=0.02
    )


@pytest.mark.parametrize(("correlation", "limits"), [(0, 0), (0.6, 0), (0, 0.3)])
def test_x_errors_do_not_flatten_the_slope(correlation, limits):
    generator = np.random.default_rng(0)
    truth, x_noise, y_noise, scatter = generator.normal(size=(4, 10_000))
    x = truth + 0.5 * x_noise
    y = truth + scatter + 0.3 * (correlation * x_noise + np.sqrt(1 - correlation**2) * y_noise)
    y[:1000] += generator.normal(0, 10, 1000)
    threshold = np.quantile(y, limits)
    data = {
        "x_err": 0.5e6,
        "y_err": 0.3e-9,
        "xy_corr": correlation,
        "censored": -1 * (y < threshold),
    }
    model = regressor(fit_scatter=True).fit(
        1e6 * x[:, None], 1e-9 * np.maximum(y, threshold), **data
    )
    assert model.coef_[0] * 1e15 == pytest.approx(1, abs=0.05)  # Three standard errors.
    assert model.scatter_ * 1e9 == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("backend", ["em", EMCEE])
@pytest.mark.parametrize("fit_scatter", ["auto", False])
def test_limits_without_error_bars(backend, fit_scatter):
    X, y = contaminated(120, 1)
    is_limit = y < 0
    y_err = np.where(is_limit, np.nan, 0.5)
    model = regressor(backend, fit_scatter=fit_scatter)
    model.fit(X, np.maximum(y, 0), y_err=y_err, censored=-1 * is_limit)
    assert model.coef_[0] == pytest.approx(2, abs=0.3)
    proba = model.predict_proba([[3], [-3]], [0, 0], y_err=0, censored=[-1, -1])
    np.testing.assert_allclose(proba[:, 1], [1, 0.05], atol=0.1)
