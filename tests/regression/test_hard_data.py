"""Regression data as people bring it. Any warning fails a test."""

from itertools import product

import numpy as np
import pytest
from helpers import (
    REGRESSION_BACKENDS,
    UNCONVERGED,
    assert_distributed,
    assert_flags,
    assert_same_posterior,
    contaminated,
    ignoring,
    regressor,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LinearRegression

from skmix import FitWarning

every_backend = pytest.mark.parametrize("backend", REGRESSION_BACKENDS)


def backends_and(names, cases):
    """emcee, which takes ten times as long, gets the first case and the last."""
    runs = [*product(["em", "gibbs"], cases), *product(["emcee"], [cases[0], cases[-1]])]
    return pytest.mark.parametrize(f"backend, {names}", [(each, *case) for each, case in runs])


X, Y = contaminated()
NOISE = Y - 1 - X @ [2, 3]


@every_backend
@given(
    x_power=st.integers(-40, 40),
    y_power=st.integers(-44, 30),
    x_shift=st.floats(-1e5, 1e5),
    y_shift=st.floats(-1e5, 1e5),
)
def test_units_and_origins_change_nothing_else(backend, x_power, y_power, x_shift, y_shift):
    x_scale, y_scale = np.array([3.0 * 10.0**x_power, 1]), 7 * 10.0**y_power
    options = {"n_draws": 100, "n_chains": 1, "n_warmup": 10, "thin": 2}
    with ignoring(UNCONVERGED):
        plain = regressor(backend, **options).fit(X, Y)
        moved_X = (X + np.array([x_shift, 0])) * x_scale
        moved = regressor(backend, **options).fit(moved_X, (Y + y_shift) * y_scale)
    np.testing.assert_allclose(moved.coef_ * x_scale / y_scale, plain.coef_, rtol=1e-5)
    np.testing.assert_allclose(
        moved.predict(moved_X) / y_scale - y_shift, plain.predict(X), atol=1e-4
    )
    np.testing.assert_allclose(moved.outlier_proba_, plain.outlier_proba_, atol=1e-4)
    assert moved.scatter_ / y_scale == pytest.approx(plain.scatter_, rel=1e-4)


@backends_and("unit", [(1e-44,), (1,), (1e30,), (1e200,)])
def test_timestamps_and_extreme_units(backend, unit):
    times = 1.7e12 + np.round(1000 * X)
    model = regressor(backend).fit(times.astype(np.int64), Y * unit)
    np.testing.assert_allclose(model.coef_ * 1000 / unit, [2, 3], atol=0.2)
    assert_flags(model, range(10), NOISE)
    assert "nan" not in model.summary()


@every_backend
@pytest.mark.parametrize("level", [0.0, 5.0, 1e-30])
def test_constant_y(backend, level):
    model = regressor(backend).fit(X, np.full(100, level))
    np.testing.assert_allclose(model.predict(X), level, atol=1e-8 * (level or 1))
    assert not model.outliers_.any()


@every_backend
def test_over_half_of_y_identical(backend):
    """A named model of the outliers stays exact."""
    y = np.where(np.arange(100) < 60, 3.0, Y)
    with pytest.warns(FitWarning, match="exactly through 60% of the rows.*censored"):
        model = regressor(backend, outlier_model="residual").fit(X, y)
    np.testing.assert_allclose(model.predict(X), 3, atol=1e-6)
    assert list(np.flatnonzero(model.outliers_)) == list(range(60, 100))


@backends_and("error, n_rows", [*product([0, 1e-3, 50], [6, 40])])
def test_exact_line(backend, error, n_rows):
    x = np.arange(float(n_rows))[:, None]
    y = 2 * x[:, 0] + 1
    y[3] += error
    model = regressor(backend).fit(x, y)
    assert (model.coef_[0], model.intercept_) == pytest.approx((2, 1), abs=1e-6)
    assert list(np.flatnonzero(model.outliers_)) == [3] * bool(error)


@every_backend
def test_repeated_and_constant_columns(backend):
    wide = np.column_stack([X, X[:, 0], np.full(100, 1e12)])
    model = regressor(backend).fit(wide, Y)
    plain = regressor(backend).fit(X, Y)
    np.testing.assert_allclose(model.coef_, plain.coef_[[0, 1, 0, 0]] * [0.5, 1, 0.5, 0], atol=0.01)
    np.testing.assert_allclose(
        model.predict(wide, return_std=True), plain.predict(X, return_std=True), atol=0.02
    )


@every_backend
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_one_hot_columns_with_a_rare_category(backend, fit_intercept):
    labels = np.append(np.arange(97) % 3, [3, 3, 3])
    design, effects = np.column_stack([X, np.eye(4)[labels]]), np.array([0, 4, -3, 30])
    model = regressor(backend, fit_intercept=fit_intercept).fit(design, Y + effects[labels])
    np.testing.assert_allclose(model.coef_[2:] - model.coef_[2], effects, atol=1.0)
    assert_flags(model, range(10), NOISE)


@pytest.mark.parametrize("dropped", [0, 2])
def test_a_rare_category_among_very_many_rows(dropped):
    x, y = contaminated(60_000, 1, 3000)
    labels = np.append(np.arange(59_996) % 2, [2] * 4)
    design = np.column_stack([x, np.delete(np.eye(3)[labels], dropped, axis=1)])
    y += np.array([0, 4, 30])[labels]
    model = regressor().fit(design, y)
    assert np.mean(model.predict(design[-4:]) - y[-4:]) == pytest.approx(0, abs=0.2)
    assert not model.outliers_[-4:].any()


@every_backend
def test_more_columns_than_rows(backend):
    generator = np.random.default_rng(0)
    wide = generator.normal(size=(210, 25))
    y = wide @ generator.normal(size=25)
    model = regressor(backend).fit(wide[:10], y[:10])
    assert model.score(wide[:10], y[:10]) > 0.95
    assert not model.outliers_.any()
    mean, std = model.predict(wide[10:], return_std=True)
    assert np.mean(np.abs(mean - y[10:]) < 2 * std) > 0.8  # It knows how little it knows.


@every_backend
@pytest.mark.filterwarnings("ignore:The flagged rows gather")  # They are the first years.
def test_collinear_powers_are_not_shrunk(backend):
    years = np.linspace(1990, 2020, 100)
    curve = 0.01 * (years - 2005) ** 3
    powers = years[:, None] ** [1, 2, 3]
    model = regressor(backend).fit(powers, curve + NOISE)
    np.testing.assert_allclose(model.predict(powers), curve, atol=0.7)


@every_backend
def test_zero_errors_on_some_rows(backend):
    model = regressor(backend).fit(X, Y, y_err=np.where(np.arange(100) % 2, 0.1, 0))
    assert model.scatter_ == pytest.approx(0.5, abs=0.1)
    assert_flags(model, range(10), NOISE)


@backends_and("fill, n_fills", [*product([-999, -30, 1e30, 1e308], [3, 25])])
def test_fill_values_do_not_hide_ordinary_outliers(backend, fill, n_fills):
    X, y = contaminated(200, 2, 0)
    y[:6] = 1 + X[:6] @ [2, 3] + 3.0 * np.array([1, -1] * 3)
    y[6 : 6 + n_fills] = fill
    model = regressor(backend).fit(X, y)
    assert_flags(model, range(6 + n_fills), y - 1 - X @ [2, 3])
    assert model.scatter_ == pytest.approx(0.5, abs=0.08)
    # Others may hide among the inliers, so the rate is at least the share seen.
    seen = (6 + n_fills) / 200
    assert np.quantile(model.posterior_["outlier_fraction"], 0.005) < seen < model.outlier_fraction_
    assert np.isfinite(model.log_predictive_density(X, y)).all()


@every_backend
@pytest.mark.parametrize("fill", [-999, 1e30])
def test_fill_values_in_x(backend, fill):
    filled = X.copy()
    filled[10:13, 0] = fill
    model = regressor(backend).fit(filled, Y)
    np.testing.assert_allclose(model.coef_, [2, 3], atol=0.2)
    assert_flags(model, range(13), NOISE)


@every_backend
def test_equal_rows_and_their_order_give_the_same_draws(backend):
    weights = np.arange(100) % 3
    order = np.random.default_rng(0).permutation(weights.sum())
    repeated = regressor(backend).fit(X.repeat(weights, axis=0)[order], Y.repeat(weights)[order])
    weighted = regressor(backend).fit(X, Y, weights)
    np.testing.assert_allclose(weighted.posterior_["coef"], repeated.posterior_["coef"], rtol=1e-9)
    assert weighted.outliers_[:10].all()


@every_backend
@pytest.mark.filterwarnings("ignore:The residuals bend")  # Near copies triple a chance bend.
def test_weights_are_repeats(backend):
    weights = np.arange(100) % 4
    y = Y.repeat(weights)
    y += 1e-9 * np.arange(len(y))  # Equal rows would be merged into weights again.
    repeated = regressor(backend, n_draws=4000).fit(X.repeat(weights, axis=0), y)
    weighted = regressor(backend, n_draws=4000).fit(X, Y, weights)
    assert_same_posterior(weighted, repeated, ["coef", "intercept", "scatter"])
    np.testing.assert_allclose(
        weighted.outlier_proba_.repeat(weights), repeated.outlier_proba_, atol=0.03
    )
    assert weighted.log_likelihood_ == pytest.approx(repeated.log_likelihood_, abs=0.5)


def test_fractional_weights():
    """Each row's likelihood is raised to its weight, which for normal rows has a closed form."""
    x, y, weights = X[10:, 0], Y[10:] - 1 - 3 * X[10:, 1], np.linspace(0.01, 0.7, 90)
    model = regressor(fit_intercept=False).fit(x[:, None], y, weights, y_err=0.5, outlier_prior=0)
    exact = stats.norm(weights @ (x * y) / (weights @ x**2), 0.5 / np.sqrt(weights @ x**2))
    assert_distributed(model.posterior_["coef"], exact.cdf, model.ess_["coef"])
    with pytest.raises(ValueError, match=r'sample_weight is fractional.*"emcee"'):
        regressor("gibbs").fit(X, Y, np.full(100, 0.5))


def test_normalised_weights_warn():
    with pytest.warns(UserWarning, match="sums to 1, and weights count repeats"):
        regressor("em").fit(X, Y, np.full(100, 0.01))


@every_backend
def test_coarsely_rounded_y_is_not_an_exact_fit(backend):
    y = np.round(0.3 * X[:, 0] + np.random.default_rng(0).uniform(-0.7, 0.7, 100))
    assert np.mean(y == 0) > 0.5
    model = regressor(backend).fit(X, y)
    np.testing.assert_allclose(model.coef_, LinearRegression().fit(X, y).coef_, atol=0.03)
    assert not model.outliers_.any()


@every_backend
def test_hoggs_model_survives_a_fill_value(backend):
    y = np.append(Y[10:-1], 1e30)
    model = regressor(backend, outlier_model="background").fit(X[10:], y)
    np.testing.assert_allclose(model.coef_, [2, 3], atol=0.2)
    assert_flags(model, [89], NOISE[10:])


@pytest.mark.parametrize("fill", [-999, 1e30])
def test_a_fill_value_in_x_keeps_the_correction_for_its_errors(fill):
    noisy = X + np.random.default_rng(1).normal(0, 0.4, X.shape)
    plain = regressor("em").fit(noisy, Y, x_err=0.4)
    filled = regressor("em").fit([*noisy, [fill, 0]], [*Y, 0], x_err=0.4)
    np.testing.assert_allclose(filled.coef_, plain.coef_, atol=0.03)
    assert filled.outliers_[-1]


@every_backend
def test_nothing_to_fit_but_the_noise(backend):
    model = regressor(backend, fit_intercept=False).fit(0 * X, NOISE)
    assert not model.coef_.any()
    assert model.scatter_ == pytest.approx(0.5, abs=0.1)
