"""Curves: finding them, sampling them, and saying when that fails."""

import math
import pickle
import re
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import (
    EMCEE,
    assert_distributed,
    assert_same_posterior,
    contaminated,
    ignoring,
    load,
    regressor,
    warns_of,
)
from scipy import integrate, optimize, special, stats

from skmix import FitWarning, OutlierRobustCurveRegressor
from skmix.regression.curve import _population
from skmix.regression.curve._x_errors import split_errors
from skmix.regression.data._rows import Rows


def decay(X, height, time, floor):
    return height * np.exp(-X[:, 0] / time) + floor


def peak(x, height, center, width, baseline):
    return baseline + height * np.exp(-0.5 * ((x - center) / width) ** 2)  # Of shape (n, 1).


def line(X, intercept, slope):
    return intercept + slope * X[:, 0]


def unvectorised_line(X, intercept, slope):
    return np.array([math.fsum([intercept, slope * x]) for x in X[:, 0]])


def curve(model, p0, backend="auto", **options):
    return OutlierRobustCurveRegressor(model, p0, backend=backend, random_state=0, **options)


@pytest.mark.parametrize("backend", ["em", EMCEE])
def test_clean_curve_agrees_with_curve_fit(backend):
    X = np.linspace(0, 10, 150)[:, None]
    y = np.random.default_rng(0).normal(decay(X, 5, 2, 1), 0.1)
    expected, covariance = optimize.curve_fit(
        decay, X, y, [1, 1, 0], np.full(150, 0.1), absolute_sigma=True
    )
    stds = np.sqrt(covariance.diagonal())
    model = curve(decay, [1, 1, 0], backend).fit(X, y, y_err=0.1)
    assert np.all(np.abs(model.params_ - expected) < 0.25 * stds)
    np.testing.assert_allclose(model.posterior_["params"].std(axis=(0, 1)), stds, rtol=0.1)
    assert "params[time]" in model.summary()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


@pytest.mark.parametrize(
    ("function", "backend"),
    [pytest.param(line, "emcee", marks=pytest.mark.slow), (unvectorised_line, "em")],
)
def test_a_straight_curve_is_the_linear_fit(function, backend):
    X, y = contaminated(80, 1)
    limits = -1 * (np.arange(80) > 74)
    curved = curve(function, [0, 0], backend).fit(X, y + 1.0 * -limits, censored=limits)
    straight = regressor(backend).fit(X, y + 1.0 * -limits, censored=limits)
    np.testing.assert_allclose(curved.params_, [straight.intercept_, *straight.coef_], atol=0.008)
    np.testing.assert_allclose(curved.outlier_proba_, straight.outlier_proba_, atol=0.02)
    np.testing.assert_allclose(
        curved.predict(X[:9], return_std=True), straight.predict(X[:9], return_std=True), atol=0.015
    )
    np.testing.assert_allclose(
        curved.predict_interval(X[:9]), straight.predict_interval(X[:9]), atol=0.03
    )


@pytest.mark.parametrize(
    ("seed", "backend"),
    [pytest.param(0, "emcee", marks=pytest.mark.slow), (0, "em"), (1, "em"), (2, "em")],
)
@pytest.mark.parametrize(
    ("function", "truth", "p0"),
    [(decay, [5, 2, 1], [1, 6, 0]), (peak, [4, 6, 0.4, 1], [1, 4.5, 1.5, 0])],
)
def test_curves_are_found_through_outliers(function, truth, p0, seed, backend):
    generator = np.random.default_rng(seed)
    X = np.linspace(0, 10, 200)[:, None]
    y = generator.normal(function(X, *truth).ravel(), 0.1)
    bad = generator.permutation(200) < 60
    y[bad] = generator.uniform(-2, 10, 60)
    model = curve(function, p0, backend).fit(X, y)
    np.testing.assert_allclose(model.params_, truth, rtol=0.1)
    assert np.mean(model.outliers_ == bad) > 0.93


def test_a_curve_in_other_units_with_a_fill_value():
    units = np.array([1e-30, 1e9, 1e-30])
    X = np.linspace(0, 10, 100)[:, None]
    y = np.random.default_rng(0).normal(decay(X, 5, 2, 1), 0.1) * 1e-30
    y[50] = -999
    model = curve(decay, [2, 4, 0] * units, "em").fit(X * 1e9, y)
    np.testing.assert_allclose(model.params_ / units, [5, 2, 1], rtol=0.06)
    assert model.outliers_[50]


def test_priors_on_a_curves_parameters():
    X, y = contaminated(60, 1)
    priors = {"params": stats.norm([1.1, 0], [1e-3, 10])}
    model = curve(line, [0, 0], priors=priors).fit(X, y)
    assert model.params_[0] == pytest.approx(1.1, abs=1e-3)
    assert model.params_[1] == pytest.approx(2, abs=0.25)


def bare_peak(X, height, center, width):
    return peak(X[:, 0], height, center, width, 0)


CHANNELS = np.arange(200.0)[:, None]


def assert_near(model, truth, n_stds=3.5):
    stds = model.posterior_["params"].std(axis=(0, 1))
    np.testing.assert_array_less(np.abs(model.params_ - truth), n_stds * stds)


@pytest.mark.parametrize(("seed", "backend"), [(0, "auto"), (1, "em"), (2, "em")])
def test_a_peak_of_counts_with_empty_wings(seed, backend):
    y = np.random.default_rng(seed).poisson(bare_peak(CHANNELS, 100, 100, 8))
    model = curve(bare_peak, [100, 100, 8], backend).fit(CHANNELS, y)
    assert_near(model, [100, 100, 8])
    assert model.outliers_.mean() < 0.02
    # As if the counts were a sample from a normal.
    assert model.posterior_["params"][..., 1].std() == pytest.approx(8 / y.sum() ** 0.5, rel=0.35)


# The scatter hangs on the twenty rows in the peak.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior is not close to the normal")
def test_a_narrow_peak_of_counts_among_many_rows():
    X = np.arange(20_000.0)[:, None]
    y = np.random.default_rng(0).poisson(bare_peak(X, 100, 7000, 3))
    model = curve(bare_peak, [100, 7000, 3]).fit(X, y)
    # The centre and the width are each uncertain by about 0.1, as for a sample of that many counts.
    np.testing.assert_allclose(model.params_[1:], [7000, 3], atol=0.35)
    assert model.params_[0] == pytest.approx(100, rel=0.16)
    assert model.outliers_.sum() < 5


def test_empty_wings_with_error_bars_or_a_constant_scatter():
    shape = bare_peak(CHANNELS, 1, 100, 8)
    y = np.random.default_rng(0).poisson(100 * shape)
    model = curve(bare_peak, [100, 100, 8], "em", bounds=([0, 99.999, 0], [200, 100.001, 20]))
    assert_near(model.fit(CHANNELS, y, y_err=np.sqrt(100 * shape + 1)), [100, 100, 8])
    # A constant scatter fits the empty wings, so the slope may follow any few rows of the peak.
    with ignoring("two modes"), pytest.warns(FitWarning, match="gather at some fitted values"):
        regressor("gibbs").fit(shape[:, None], y)


def test_other_relations_that_rest():
    generator, shape = np.random.default_rng(0), bare_peak(CHANNELS, 1, 100, 8)
    y = generator.poisson(100 * shape) + 50 * (np.arange(200) == 20)
    model = regressor("em").fit(shape[:, None], y)
    assert model.coef_[0] == pytest.approx(100, abs=8)
    assert model.outliers_[20]
    assert model.outliers_.mean() < 0.02
    model = curve(bare_peak, [100, 100, 8], "em").fit(
        CHANNELS, generator.normal(100, 10, 200) * shape
    )
    assert_near(model, [100, 100, 8])
    assert model.outliers_.mean() < 0.02


@pytest.mark.parametrize(("width", "backend"), [(8, "auto"), (2, "em")])
def test_a_peak_with_no_noise(width, backend):
    truth = [5, 100, width]
    model = curve(bare_peak, truth, backend).fit(CHANNELS, bare_peak(CHANNELS, *truth))
    np.testing.assert_allclose(model.params_, truth, rtol=1e-6)
    assert not model.outliers_.any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_line_among_many_rows(seed):
    generator, X = np.random.default_rng(seed), np.arange(20_000.0)[:, None]
    truth = [10, generator.uniform(1000, 19_000), 2, 1]
    y = generator.normal(peak(X[:, 0], *truth), 0.2)
    model = curve(peak, truth).fit(X, y)
    np.testing.assert_allclose(
        model.params_, optimize.curve_fit(peak, X[:, 0], y, truth)[0], rtol=0.01
    )
    straight = regressor().fit(bare_peak(X, 1, *truth[1:3])[:, None], y)
    assert straight.coef_[0] == pytest.approx(10, abs=0.4)


@pytest.mark.slow
def test_a_level_with_five_rows_in_a_million():
    generator = np.random.default_rng(0)
    X = np.column_stack([generator.normal(size=10**6), np.arange(10**6) % 200_000 == 7])
    y = generator.normal(X @ [1, 10])
    rare = X[:, 1] == 1
    assert regressor().fit(X, y).coef_[1] == pytest.approx((y - X[:, 0])[rare].mean(), abs=0.1)


def test_a_mirrored_sigmoid_keeps_the_signs_of_the_guess():
    def logistic(X, height, rate, middle, level):
        return level + height * special.expit(rate * (X[:, 0] - middle))

    for seed in range(4):
        generator = np.random.default_rng(seed)
        X = generator.uniform(30, 70, (100, 1))
        y = generator.normal(logistic(X, 10, 0.8, 50, 2), 0.3) + 6 * (np.arange(100) < 10)
        assert_near(curve(logistic, [1, 1, 1, 1], "em").fit(X, y), [10, 0.8, 50, 2])


def test_a_guess_of_ones():
    def cooling(X, start, time, end):
        return end + (start - end) * np.exp(-X[:, 0] / time)

    X = np.linspace(50, 3000, 200)[:, None]
    y = np.random.default_rng(0).normal(cooling(X, 90, 350, 15))
    model = curve(cooling, [1, 1, 1], "em").fit(X, y)
    assert_near(model, [90, 350, 15])
    assert model.outliers_.mean() < 0.02


def test_a_guess_that_is_wrong_by_decades_with_outliers():
    def thermistor(X, factor, energy, offset):
        return factor * np.exp(energy / (X[:, 0] + offset))

    X, truth = np.linspace(50, 125, 16)[:, None], [0.0056, 6200, 345]
    y = np.random.default_rng(0).normal(thermistor(X, *truth), 3)
    y[[4, 11]] += 15_000
    model = curve(thermistor, [2, 400_000, 25_000], "em").fit(X, y)
    assert_near(model, truth)
    assert model.outliers_[[4, 11]].all()


def magnetism(X, size, offset, power):
    return size * (offset + X[:, 0]) ** (-1 / power)


def magnetism_on_a_grid(X, y, noise):
    """Return the power's marginal likelihood, with the size integrated in closed form."""
    powers, densities = np.linspace(0.8, 1.1, 151), []
    for power in powers:

        def profile(offsets, power=power):
            shapes = (np.reshape(offsets, (-1, 1)) + X[:, 0]) ** (-1 / power)
            squares = (shapes**2).sum(axis=1)
            residuals = y - (shapes @ y / squares)[:, None] * shapes
            return (residuals**2).sum(axis=1) / noise**2 / 2 + np.log(
                squares
            ) / 2, shapes @ y / squares

        best = optimize.minimize_scalar(lambda offset: profile(offset)[0][0], bounds=(30, 70)).x
        costs, sizes = profile(best + np.linspace(-0.2, 0.2, 201))
        densities.append(special.logsumexp(stats.norm.logpdf(sizes, -2500, 2000) - costs))
    return powers, special.softmax(densities)


@pytest.mark.parametrize("backend", ["emcee", "em"])
def test_a_bent_ridge_against_quadrature(backend):
    X = np.linspace(7.5, 12.5, 60)[:, None]
    y = np.random.default_rng(0).normal(magnetism(X, -2500, 47, 0.93), 0.002)
    priors = {"params": stats.norm([-2500, 50, 1], [2000, 1000, 100])}
    options = {"priors": priors, "n_chains": 2, "n_warmup": 60}
    model = curve(magnetism, [-2000, 50, 0.8], backend, **options)
    draws = model.fit(X, y, y_err=0.002, outlier_prior=0).posterior_["params"].reshape(-1, 3)
    powers, masses = magnetism_on_a_grid(X, y, 0.002)
    std = np.sqrt(np.cov(powers, aweights=masses, ddof=0))
    assert draws[:, 2].std() == pytest.approx(std, rel=0.15)
    if backend == "emcee":
        cdf = integrate.cumulative_trapezoid(masses, initial=0)
        assert_distributed(
            draws[:, 2], lambda x: np.interp(x, powers, cdf), model.ess_["params"][2]
        )
    # The draws and the estimate lie on the ridge, though the draws' mean does not.
    misfits = [np.std(magnetism(X, *each) - y) for each in (model.params_, *draws[::20])]
    assert max(misfits) < 1.5 * 0.002 < np.abs(magnetism(X, *draws.mean(axis=0)) - y).min()


def two_decays(X, first, first_rate, second, second_rate):
    return first * np.exp(-first_rate * X[:, 0]) + second * np.exp(-second_rate * X[:, 0])


def test_seeds_agree_on_a_sum_of_decays():
    X = np.linspace(0, 3, 40)[:, None]
    y = np.random.default_rng(0).normal(two_decays(X, 1, 1, 2, 3), 0.003)
    models = [
        curve(two_decays, [1, 0.3, 1, 8], n_chains=2, n_warmup=60)
        .set_params(random_state=seed)
        .fit(X, y)
        for seed in range(2)
    ]
    assert_same_posterior(*models, ["params"])
    assert_near(models[0], [1, 1, 2, 3])


@pytest.mark.parametrize("rates", [(40, 50), (50, 40), (0.02, 0.01)])
def test_terms_keep_the_order_of_the_guess(rates):
    X = np.linspace(0, 3, 100)[:, None]
    y = np.random.default_rng(0).normal(two_decays(X, 1, 1, 2, 6), 0.003)
    model = curve(two_decays, [5, rates[0], 0.1, rates[1]], "em").fit(X, y)
    assert_near(model, [1, 1, 2, 6] if rates[0] < rates[1] else [2, 6, 1, 1])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda X, a, b, c: a * b * X[:, 0] + c, "do not fix parameters a, b:"),
        (lambda X, a, b, c: a * X[:, 0] + c, "parameter b can change with no effect.*another p0"),
        (lambda X, a, b, c: a + b * np.sign(X[:, 0] - 1e9 * c), "explains little.*another p0"),
    ],
)
def test_what_the_data_cannot_tell_is_named(function, message):
    X, y = contaminated(100, 1)
    with pytest.warns(UserWarning) as caught:
        model = curve(function, [1, 1, 1], "em", bounds=(0.1, np.inf)).fit(X, y)
    assert caught.pop(FitWarning)
    assert re.search(message, " ".join(model.cautions_))
    low, high = np.quantile(model.posterior_["params"][..., 1], [0.05, 0.95])
    assert high > 2 * low


def rise(X, top, rate):
    return top * (1 - np.exp(-rate * X[:, 0]))


def test_an_inexact_formula_keeps_the_rows_at_its_end():
    X = np.linspace(0.02, 1, 60)[:, None]
    y = np.random.default_rng(0).normal(rise(X, 1, 3) + 0.01 * np.maximum(X[:, 0] - 0.7, 0), 2e-5)
    y[[10, 30]] += 0.5
    with warns_of("best approximation", "worth only about"):
        model = curve(rise, [1, 1], "em").fit(X, y)
    good = np.delete(np.column_stack([X, y]), [10, 30], axis=0)
    expected, _ = optimize.curve_fit(rise, good[:, :1], good[:, 1], [1, 3])
    np.testing.assert_allclose(model.params_, expected, rtol=1e-6)
    np.testing.assert_array_equal(np.flatnonzero(model.outliers_), [10, 30])
    np.testing.assert_allclose(model.predict_proba(X, y)[:, 1], model.outlier_proba_)


@pytest.mark.parametrize("wrong", [[], [3], [10]])
def test_misra1a_has_the_certified_height(wrong):
    """NIST gives 238.9 with a standard deviation of 2.7."""
    table = load("misra1a")
    X, y = table[:, :1], table[:, 1]
    y[wrong] -= 50
    with ignoring("best approximation", "worth only about"):
        model = curve(rise, [500, 1e-4]).fit(X, y)
    assert model.params_[0] == pytest.approx(238.9, abs=2.7)
    assert list(np.flatnonzero(model.outliers_)) == wrong


def test_a_block_of_bad_rows_at_the_end_is_flagged():
    X = np.linspace(0.02, 1, 60)[:, None]
    y = np.random.default_rng(0).normal(rise(X, 1, 3), 0.005) + 0.1 * (np.arange(60) >= 52)
    model = curve(rise, [1, 1], "em").fit(X, y)
    assert model.outliers_[52:].all()
    assert_near(model, [1, 3])


@pytest.mark.parametrize("backend", ["emcee", "em"])
def test_bounds_cut_the_posterior_and_guard_the_model(backend):
    def guarded(X, intercept, slope):
        assert np.all(slope <= 1.95)
        return line(X, intercept, slope)

    X, y = contaminated(80, 1, 0)
    X -= X.mean()
    model = curve(guarded, [0, 1.95], backend, bounds=(-np.inf, [np.inf, 1.95]))
    slopes = model.fit(X, y, y_err=0.5, outlier_prior=0).posterior_["params"][..., 1]
    mean, std = np.polyfit(X[:, 0], y, 1)[0], 0.5 / np.linalg.norm(X)
    assert slopes.max() <= 1.95 < mean
    if backend == "emcee":
        expected = stats.truncnorm(-np.inf, (1.95 - mean) / std, mean, std)
        assert_distributed(slopes, expected.cdf, model.ess_["params"][1])


@pytest.mark.parametrize("priors", ["flat", None])
def test_bounds_agree_with_curve_fit(priors):
    X = np.linspace(0, 10, 150)[:, None]
    y = np.random.default_rng(0).normal(decay(X, 5, 2, 1), 0.1)
    bounds = optimize.Bounds([0, 0, 1.05], 20)
    expected, _ = optimize.curve_fit(decay, X, y, [1, 1, 2], bounds=bounds)
    model = curve(decay, [1, 1, 2], "em", bounds=bounds, priors=priors).fit(X, y, outlier_prior=0)
    np.testing.assert_allclose(model.params_, expected, rtol=2e-3)


def test_a_model_that_raises_far_from_the_guess():
    def strict(X, height, time):
        return np.array([math.sqrt(height) * math.exp(-x / time) for x in X[:, 0]])

    X = np.linspace(0, 10, 30)[:, None]
    y = np.random.default_rng(0).normal(strict(X, 25, 2), 0.1)
    assert_near(curve(strict, [1, 1], "em", n_draws=100).fit(X, y), [25, 2])


@pytest.fixture
def one_normal(monkeypatch):
    monkeypatch.setattr(_population, "_MOST_COMPONENTS", 1)


def test_the_true_x_against_quadrature():
    population = _population.Population(
        np.array([0.3, 0.7]),
        np.array([[-1, 0], [1, 0.5]]),
        np.array([[[0.2, 0.1], [0.1, 1]], np.eye(2)]),
    )
    measured, errors = np.array([-0.3, 1.0]), np.array([0.6, 0.3])
    grid = np.reshape(np.meshgrid(*[np.linspace(-5, 5, 201)] * 2), (2, -1)).T
    density = sum(
        weight * stats.multivariate_normal.pdf(grid, mean, covariance)
        for weight, mean, covariance in zip(*population, strict=True)
    ) * stats.norm.pdf(measured, grid, errors).prod(axis=1)
    (shift,), (covariance,) = population.locate(measured[None], errors[None])
    np.testing.assert_allclose(measured + shift, np.average(grid, axis=0, weights=density))
    np.testing.assert_allclose(covariance, np.cov(grid.T, aweights=density, ddof=0))


def test_x_err_where_the_curve_is_steep_and_x_ends():
    generator = np.random.default_rng(0)
    x = generator.uniform(0, 10, (2000, 1))
    X, y = generator.normal(x, 0.4), generator.normal(decay(x, 5, 2, 1), 0.1)
    model = curve(decay, [1, 1, 0]).fit(X, y, x_err=0.4, y_err=0.1)
    assert_near(model, [5, 2, 1], 3)
    assert model.outliers_.mean() < 0.02


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_the_nodes_across_an_error_bar_against_quadrature(correlation):
    population = _population.Population(
        np.array([0.3, 0.7]), np.array([[0.5], [2.0]]), np.array([[[0.2]], [[1.0]]])
    )
    true_x = np.linspace(-4, 8, 4001)[:, None]
    prior = stats.norm.pdf(true_x, [0.5, 2], np.sqrt([0.2, 1])) @ population.weights

    def log_density(rows):
        errors = (rows.X[:, 0] - true_x) / rows.x_err[:, 0]
        weights, shared = prior[:, None] * stats.norm.pdf(errors), rows.xy_corr[:, 0]
        mean = decay(true_x, 5, 2, 1)[:, None] + shared * rows.y_err * errors
        densities = stats.norm.pdf(rows.y, mean, rows.y_err * np.sqrt(1 - shared**2))
        return np.log(np.average(densities, axis=0, weights=weights))

    X, ones = np.array([[-0.5], [0.4], [1.5], [3.0]]), np.ones((4, 1))
    y = np.array([5.5, 4.2, 3.9, 2.0])
    rows = Rows(X, y, ones[:, 0], np.array([0.3]), x_err=0.5 * ones, xy_corr=correlation * ones)
    scaling = SimpleNamespace(x_scale=np.ones(1), standard_x=lambda X: X)
    nodes = split_errors(rows, 0, scaling, [population])
    (found,) = nodes.log_density(lambda _: log_density(nodes.rows), {"x_shift": np.empty((1, 0))})
    np.testing.assert_allclose(found, log_density(rows), atol=0.02)


@pytest.mark.slow
def test_an_x_err_of_a_quarter_of_the_bend_is_as_sure_as_regressing_x_on_y():
    """The curve is so steep that y tells the true x, so the other way round is least squares."""
    ratios, distances = [], []
    for seed in range(20):
        generator = np.random.default_rng(seed)
        x = generator.uniform(0, 10, (200, 1))
        X, y = generator.normal(x, 0.5), generator.normal(decay(x, 5, 2, 1), 0.05)
        model = curve(decay, [1, 1, 0], "em").fit(X, y, x_err=0.5, y_err=0.05)
        fall = decay(x, 1, 2, 0)
        slopes = np.array([fall, 5 * fall * x[:, 0] / 4, np.ones(200)])
        information = slopes / (0.05**2 + (0.5 * 5 * fall / 2) ** 2) @ slopes.T
        stds = model.posterior_["params"].std(axis=(0, 1))
        ratios.append(stds / np.sqrt(np.linalg.inv(information).diagonal()))
        distances.append((model.params_ - [5, 2, 1]) / stds)
    assert np.all((np.mean(ratios, axis=0) > 1) & (np.mean(ratios, axis=0) < 1.25))
    assert np.mean(np.abs(distances) < stats.norm.ppf(0.95)) >= 0.85


@pytest.mark.parametrize("outlier_model", ["auto", "background"])
def test_a_straight_curve_with_x_err_is_the_linear_fit(outlier_model, one_normal):
    X, y = contaminated(200, 1, 20)
    X = 50 + 10 * np.random.default_rng(1).normal(X, 0.3)
    errors = {"x_err": np.linspace(2, 4, 200)[:, None], "y_err": 0.5, "xy_corr": 0.2}
    curved = curve(line, [0, 0], "em", outlier_model=outlier_model).fit(X, y, **errors)
    straight = regressor("em", outlier_model=outlier_model).fit(X, y, **errors)
    np.testing.assert_allclose(curved.params_, [straight.intercept_, *straight.coef_], rtol=0.005)
    np.testing.assert_allclose(curved.outlier_proba_, straight.outlier_proba_, atol=0.03)
    restored = pickle.loads(pickle.dumps(curved))
    intervals = [model.predict_interval(X, **errors) for model in (restored, straight)]
    np.testing.assert_allclose(*intervals, atol=0.03)


def test_the_bend_within_x_err_against_quadrature(one_normal):
    def parabola(X, size):
        return size * X[:, 0] ** 2

    generator = np.random.default_rng(0)
    x = generator.normal(0, 30, 3000)
    X, y = generator.normal(x)[:, None], generator.normal(x**2, 2)
    model = curve(parabola, [2]).fit(X, y, x_err=1, y_err=2)
    assert_near(model, [1])
    assert model.outliers_.mean() < 0.02
    for measured in (0.0, 3.0):
        truth = stats.norm(measured * 900 / 901, np.sqrt(900 / 901))
        mean, square = truth.expect(lambda x: x**2), truth.expect(lambda x: x**4)
        (ends,) = model.predict_interval([[measured]], special.erf(0.5**0.5))
        expected = mean + np.array([-1, 1]) * np.sqrt(square - mean**2 + 4)
        np.testing.assert_allclose(ends, expected, atol=0.05)


def test_a_curve_that_bends_within_x_err_warns():
    def wave(X, height):
        return height * np.sin(X[:, 0])

    generator = np.random.default_rng(0)
    x = generator.uniform(0, 30, (300, 1))
    with warns_of("bends too much"):
        model = curve(wave, [1], "em").fit(
            generator.normal(x, 0.7), generator.normal(wave(x, 1), 0.02), x_err=0.7, y_err=0.02
        )
    assert "bends too much within x_err" in model.cautions_[0]


@pytest.mark.parametrize(
    ("function", "options", "n_columns", "message"),
    [
        (lambda x, a: a * np.gradient(x), {}, 1, r"(?s)for a flat x.*x = X\[:, 0\]"),
        (lambda x, a: a * x + np.zeros(len(x)), {}, 1, r"(?s)shape \(60, 60\).*for a flat x"),
        (lambda x, a: a * x[0] + x[1], {}, 2, r"(?s)one row a column.*x = X\.T"),
        (lambda X, *p: p[0] + p[1] * X[:, 0], {}, 1, r"(?s)IndexError.*one guess for each"),
        (lambda X, a: math.log(-a) * X[:, 0], {}, 1, r"(?s)At p0=\[1.0\].*finite there"),
        (lambda X, a: a * np.cumsum(X), {}, 1, "depends on the order of the rows"),
        (lambda X, a: a * X[:, 0], {"bounds": (2, 3)}, 1, "p0 has 1.0 for parameter a, outside"),
        (lambda X, a: a * X[:, 0], {"bounds": (1, 0)}, 1, "leave parameter a no room"),
        (lambda X, a: a * X[:, 0], {"bounds": (1, 1)}, 1, "fix every parameter"),
        (lambda X, a: a * X[:, 0], {"bounds": (0, np.nan)}, 1, "bounds"),
        (lambda X, a: a * X[:, 0], {"bounds": [(0, 2)]}, 1, "is not a pair"),
        (lambda X, a: a * X[:, 0], {"bounds": (0, None)}, 1, "numpy.inf for no bound"),
        (lambda X, a: a * X[:, 0], {"bounds": ([0, 0], 2)}, 1, r"for 1 parameter"),
    ],
)
def test_slips_from_curve_fit(function, options, n_columns, message):
    with pytest.raises(ValueError, match=message):
        curve(function, [1], **options).fit(*contaminated(60, n_columns))


def test_a_model_that_reads_other_rows_warns():
    with pytest.warns(UserWarning, match="depends on the other rows"):
        curve(lambda X, a, b: a + b * (X - X.mean()), [1, 1], "em").fit(*contaminated(60, 1))
