"""The additive estimator's noise: its formulas against quadrature and SciPy, and its options."""

import numpy as np
import pytest
from helpers import UNCONVERGED, additive, ignoring, warns_of
from scipy import integrate, stats

from skmix.regression.families._counts import NegativeBinomial
from skmix.regression.families._errors import Causes
from skmix.regression.families._scale import Scale
from skmix.regression.families._student import Student

ANGLES = np.linspace(-16, 16, 200_001)
GRID, LEVELS = np.sinh(ANGLES), np.array([0.001, 0.2, 0.5, 0.95])


def integral(values):
    return integrate.cumulative_trapezoid(values * np.cosh(ANGLES), ANGLES, initial=0)


def student(mean, variance, scatter, tail, skew):
    return Student(*np.reshape([mean, variance, scatter, 0, tail, skew], (-1, 1)))


@pytest.mark.parametrize("shape", [(0, 0), (1 / 3, 0), (0.2, 0.6), (0.1, -0.8)])
@pytest.mark.parametrize("variance", [0, 1.5])
def test_the_skewed_t_has_its_stated_moments_and_quantiles(shape, variance):
    noise = student(1, variance, 2, *shape)
    density = noise.density(GRID)
    moments = [integral(density * (GRID - 1) ** power)[-1] for power in range(3)]
    np.testing.assert_allclose(moments, [1, 0, 4 + variance], atol=1e-3)
    np.testing.assert_allclose(noise.cdf(GRID), integral(density), atol=2e-4)
    np.testing.assert_allclose(noise.cdf(noise.quantile(LEVELS)), LEVELS, rtol=1e-6)
    y = np.array([-3.0, 0.5, 9.0])
    precision, response = noise.working(y, noise.mean, 0.0)
    slope = np.log(noise.density(y - 1e-5) / noise.density(y + 1e-5)) / 2e-5
    np.testing.assert_allclose(precision * (response - 1), slope, rtol=1e-5)


def test_without_skew_it_is_students():
    y, expected = np.linspace(-9, 9, 7), stats.t(5, 1, 2 * np.sqrt(3 / 5))
    np.testing.assert_allclose(student(1, 0, 2, 0.2, 0).density(y), expected.pdf(y), rtol=1e-5)


@pytest.mark.parametrize("zeros", [0, 0.3])
def test_counts_are_negative_binomial_with_extra_zeros(zeros):
    noise = NegativeBinomial(*np.reshape([2, 0.36, 0.4, 0.5, zeros], (-1, 1)))
    counts, plain = np.arange(80), stats.nbinom(4, 0.5)  # A relative variance of 0.09 + 0.16.
    mass = (1 - zeros) * plain.pmf(counts) + zeros * (counts == 0)
    np.testing.assert_allclose(noise.density(counts / 2) / 2, mass, rtol=1e-3)
    np.testing.assert_allclose(noise.cdf(counts / 2 + 0.25), mass.cumsum(), rtol=1e-4)
    mean = mass @ counts / 2
    expected = [[mean], [np.sqrt(mass @ (counts / 2 - mean) ** 2)]]
    np.testing.assert_allclose([noise.mean, noise.std], expected, rtol=1e-4)
    assert noise.cdf(noise.quantile(np.array([0.9]))) == pytest.approx(0.9)


@pytest.mark.parametrize("scale", [Scale(3.1, 2.0), Scale(1.0, 0.7, smallest=0.01)])
def test_each_cause_of_errors_is_a_distribution(scale):
    causes = Causes(student(1, 0, 0.3, 0.2, 0.3), scale, GRID)
    np.testing.assert_allclose(integral(causes.densities), causes.cdfs, atol=1e-3)
    np.testing.assert_allclose(causes.cdfs[:, [0, -1]], [[0, 1]] * 3, atol=1e-3)
    ten_times = scale.standardise(10 * scale.restore(np.ones(1)))
    assert np.interp(ten_times, GRID, causes.cdfs[2]) == pytest.approx(0.77, abs=0.04)


def contaminated(n_rows=400, share=0.1, seed=0):
    generator = np.random.default_rng(seed)
    X, is_bad = generator.uniform(-2, 2, (n_rows, 2)), generator.random(n_rows) < share
    truth = 2 * np.sin(2 * X[:, 0]) + X[:, 1]
    y = np.where(is_bad, generator.normal(5, 8, n_rows), generator.normal(truth, 0.3))
    return X, y, is_bad


@pytest.mark.parametrize("share", [0.03, 0.1, 0.25])
def test_the_probabilities_add_up_to_the_number_of_outliers(share):
    sets = [contaminated(share=share, seed=seed) for seed in range(5)]
    found = sum(additive().fit(X, y).outlier_proba_.sum() for X, y, _ in sets)
    assert found == pytest.approx(sum(is_bad.sum() for *_, is_bad in sets), rel=0.25)


def test_intervals_for_any_row_are_quantiles_of_the_predictive_density():
    X, y, _ = contaminated()
    model, grid = additive().fit(X, y), np.linspace(-150, 150, 30_001)
    mass = np.exp(model.log_predictive_density(np.zeros((len(grid), 2)), grid)).cumsum() / 100
    for coverage in (0.5, 0.97):
        ends = model.predict_interval([[0, 0]], coverage, kind="any")[0]
        expected = [0.5 - coverage / 2, 0.5 + coverage / 2]
        np.testing.assert_allclose(np.interp(ends, grid, mass), expected, atol=0.008)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["hmc", "emcee"])
def test_the_default_agrees_with_a_sampler(backend):
    X, y, _ = contaminated(100)
    options = {"linear_features": [1], "interactions": None}
    model, sampled = (additive(each, **options).fit(X, y) for each in ("auto", backend))
    assert np.abs(model.outlier_proba_ - sampled.outlier_proba_).max() < 0.1
    np.testing.assert_allclose(sampled.predict_proba(X, y)[:, 1], sampled.outlier_proba_)
    for name in ("coef", "scatter", "outlier_fraction"):
        ours, theirs = model.posterior_[name], sampled.posterior_[name]
        assert ours.mean() == pytest.approx(theirs.mean(), abs=0.5 * theirs.std())
        assert ours.std() == pytest.approx(theirs.std(), rel=0.3)


@pytest.mark.parametrize("outlier_model", ["background", "residual"])
def test_a_named_model_of_the_outliers_is_one_fitted_normal(outlier_model):
    X, y, is_bad = contaminated(2000, 0.2)
    model = additive(outlier_model=outlier_model).fit(X, y)
    offsets = (y - (outlier_model == "residual") * model.predict(X))[is_bad]
    assert model.outlier_model_ == outlier_model
    assert model.outlier_mean_ == pytest.approx(offsets.mean(), abs=0.4)
    assert model.outlier_std_ == pytest.approx(offsets.std(), rel=0.05)
    assert model.outlier_fraction_ == pytest.approx(is_bad.mean(), abs=0.02)


@pytest.mark.parametrize("backend", ["em", "hmc"])
def test_the_users_priors_hold(backend):
    X, y, _ = contaminated(100)
    priors = {"scatter": stats.uniform(0.5, 0.1), "outlier_fraction": stats.beta(3000, 7000)}
    priors |= {"outlier_mean": stats.norm(-4, 0.01), "outlier_std": stats.lognorm(0.01, scale=20)}
    with ignoring(UNCONVERGED):  # The scatter is pressed against its bound.
        draws = additive(backend, priors=priors, thin=1).fit(X, y).posterior_
    assert draws["scatter"].min() > 0.499 and draws["scatter"].max() < 0.601
    for name in priors.keys() - {"scatter"}:
        assert draws[name].mean() == pytest.approx(priors[name].mean(), rel=0.01)
        assert draws[name].std() == pytest.approx(priors[name].std(), rel=0.2)


def test_error_bars_get_a_scatter_only_where_they_are_too_small():
    X, y, is_bad = contaminated()
    assert additive().fit(X, y, y_err=0.3).scatter_ == 0
    model = additive().fit(X, y, y_err=0.1)
    assert model.scatter_ == pytest.approx(np.sqrt(0.3**2 - 0.1**2), rel=0.15)
    assert model.outliers_[~is_bad].mean() < 0.01
    assert additive(fit_scatter=False).fit(X, y, y_err=0.1).scatter_ == 0
    with warns_of("error bars in y_err are about"):
        additive().fit(X, y, y_err=3)


def test_the_scatter_follows_a_column_or_a_level():
    generator = np.random.default_rng(0)
    X = np.column_stack([generator.uniform(-2, 2, (1000, 2)), np.arange(1000) % 4])
    std = 0.3 * np.exp(0.5 * X[:, 1]) * np.where(X[:, 2] == 3, 3, 1)
    model = additive(categorical_features=[2]).fit(X, generator.normal(2 * X[:, 0], std))
    assert model.scatter_model_ == "varying" and model.outliers_.mean() < 0.005
    assert np.abs(np.log(model.predict_scatter(X) / std)).mean() < 0.1
    assert "x1" in model.summary().splitlines()[-1]


def test_skewed_noise_is_named_and_the_mean_is_predicted():
    generator = np.random.default_rng(0)
    X = generator.uniform(-2, 2, (2000, 1))
    model = additive().fit(X, X[:, 0] + generator.gamma(4, 0.5, 2000) - 2)
    assert model.noise_shape_ == "flexible" and "skewed upwards" in model.summary()
    assert np.abs(model.predict(X) - X[:, 0]).max() < 3 * 2 / np.sqrt(2000)  # At the ends.
    assert model.outliers_.mean() < 0.002


def test_a_far_error_is_certain_under_the_heaviest_tail():
    generator = np.random.default_rng(0)
    X = generator.random((1000, 1))
    y = np.r_[1e3, 1e5, -1e8, generator.standard_t(2.5, 997)] + X[:, 0]
    assert additive().fit(X, y).outlier_proba_[:3].min() > 0.99
