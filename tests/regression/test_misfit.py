"""Tables that the model does not quite fit."""

import dask.array as da
import numpy as np
import pytest
from helpers import (
    UNCONVERGED,
    assert_flags,
    contaminated,
    ignoring,
    load,
    regressor,
    slope_and_level,
)
from scipy import optimize, signal, stats
from sklearn.base import clone

from skmix import FitWarning, OutlierRobustCurveRegressor
from skmix.regression.data._leverage import fit_guard


def error_over_least_squares(model, X, y):
    X, y = X[~model.outliers_], y[~model.outliers_]
    _, (squares,), *_ = np.linalg.lstsq(np.column_stack([X, np.ones(len(y))]), y, rcond=None)
    return np.sqrt(np.sum((y - model.predict(X)) ** 2) / squares)


def demand(generator):
    """Heating on most days, and cooling on a few hot ones."""
    heat = 12 + generator.gamma(3, 3, 365)
    return heat, generator.normal(260 - 2 * heat + 0.5 * np.maximum(heat - 22, 0) ** 2, 10)


def growth(generator):
    """Chicks hatch at one weight, and grow ever faster and further apart."""
    days = np.tile(np.arange(0.0, 22, 2), 50)
    rates = np.repeat(generator.normal(0.08, 0.015, 50), 11)
    return days, generator.normal(41 * np.exp(rates * days), 1)


@pytest.mark.parametrize("table", [demand, growth])
@pytest.mark.parametrize("seed", range(3))
def test_a_line_through_a_bend_is_least_squares_on_the_good_rows(table, seed):
    x, y = table(np.random.default_rng(seed))
    y[7] += 20 * y.std()
    model = regressor(serial_correlation="ignore").fit(x[:, None], y)
    assert model.outliers_[7] and model.outliers_.mean() < 0.05
    assert error_over_least_squares(model, x[:, None], y) == pytest.approx(1, abs=1e-3)
    assert "OutlierRobustAdditiveRegressor" in model.summary()
    low, high = model.predict_interval(x[:, None]).T
    assert np.mean((low < y) & (y < high)) == pytest.approx(0.9, abs=0.05)
    np.testing.assert_allclose(model.predict_proba(x[:, None], y)[:, 1], model.outlier_proba_)


@pytest.mark.parametrize(
    ("name", "most_flagged"),
    [("chick_weight", 0.01), ("elecdaily", 0.025), ("card_spending", 0.05), ("plan_age", 0.05)],
)
def test_real_tables_with_a_bend_a_pile_or_a_tail_get_least_squares(name, most_flagged):
    X, y = load(name)[:, :-1], load(name)[:, -1]
    model = regressor().fit(X, y)
    assert model.outliers_.mean() < most_flagged
    assert error_over_least_squares(model, X, y) == pytest.approx(1, abs=1e-3)


def test_errors_on_both_sides_of_a_pile_of_most_rows():
    generator, X, y = np.random.default_rng(123), load("smoke")[:, :-1], load("smoke")[:, -1]
    is_bad = generator.random(len(y)) < 0.04
    is_bad[generator.integers(len(y))] = True
    offsets = generator.choice([-1, 1], len(y)) * generator.uniform(1.5, 3, len(y))
    y = y + is_bad * offsets * 30 / 2.563  # In y's spread, from its deciles.
    model = regressor("em").fit(X, y)
    assert model.outliers_[~is_bad].mean() < 0.02
    assert error_over_least_squares(model, X, y) == pytest.approx(1, abs=1e-3)


def test_the_intervals_of_an_approximation_are_whites():
    x, y = growth(np.random.default_rng(0))
    X, model = x[:, None], regressor(serial_correlation="ignore").fit(x[:, None], y)
    design, kept = np.column_stack([x, np.ones(len(x))]), ~model.outliers_
    pulls = np.linalg.pinv(design[kept]) * (y - model.predict(X))[kept]
    expected = np.sqrt(np.sum((design @ pulls) ** 2, axis=1))
    np.testing.assert_allclose(model.predict(X, return_std=True)[1], expected, rtol=0.02)
    assert model.posterior_["coef"].std() == pytest.approx(np.linalg.norm(pulls[0]), rel=0.05)
    assert model.predict_inverse(model.predict([[10.0]])) == pytest.approx(10)


def test_an_approximation_to_a_series_is_widened_by_the_known_factor():
    generator, x = np.random.default_rng(0), np.linspace(0, 1, 4000)
    noise = signal.lfilter([0.8], [1, -0.6], generator.normal(size=len(x)))
    y = np.where(generator.random(len(x)) < 0.05, 0, 3 + x + noise)
    plain, model = (regressor(serial_correlation=each) for each in ("ignore", "auto"))
    stds = [each.fit(x[:, None], y).posterior_["coef"].std() for each in (plain, model)]
    # The zeros have this share of the variance, and are no series.
    shared = 1 - 0.05 * 3.5**2 / (1 + 0.05 * 3.5**2)
    assert stds[1] / stds[0] == pytest.approx(np.sqrt(1 + 3 * shared), rel=0.15)


def test_an_approximation_is_the_same_from_chunks_and_for_weights():
    x, y = np.hstack([growth(np.random.default_rng(seed)) for seed in range(110)])
    X, model = x[:, None], regressor(serial_correlation="ignore")
    expected = clone(model).fit(X, y)
    model.fit(da.from_array(X, 25_000), da.from_array(y, 25_000))
    np.testing.assert_allclose(model.coef_, expected.coef_, rtol=1e-3)
    assert error_over_least_squares(model, X, y) == pytest.approx(1, abs=1e-3)
    repeats = np.arange(550) % 3
    expected.fit(X[:550].repeat(repeats, axis=0), y[:550].repeat(repeats))
    np.testing.assert_allclose(model.fit(X[:550], y[:550], repeats).coef_, expected.coef_)


def test_error_bars_that_are_too_small_flag_no_clean_rows():
    X, y = contaminated(300, 1, 10)
    model = regressor().fit(X, y, y_err=0.15)
    assert_flags(model, range(10), y - 1 - 2 * X[:, 0])
    assert model.outliers_.sum() <= 11
    assert model.scatter_ == pytest.approx(np.sqrt(0.5**2 - 0.15**2), rel=0.1)
    assert "a scatter is fitted" in model.summary()


def test_a_uniform_background_is_recognised():
    X, y = contaminated(50_000, 3, 0)
    y[::4] = np.random.default_rng(1).uniform(-15, 20, 12_500)
    assert regressor().fit(X, y).outlier_model_ == "background"


@pytest.mark.parametrize(("name", "row"), [("aircraft", 22), ("stackloss", 21)])
def test_a_varying_scatter_does_not_swallow_a_textbook_outlier(name, row):
    table = load(name)
    model = regressor().fit(table[:, :-1], table[:, -1])
    assert model.outlier_proba_.argmax() == row - 1 and model.outlier_proba_.max() > 0.4


@pytest.mark.slow
def test_a_wrong_first_row_of_a_decay_is_flagged():
    def decay(X, height, time):
        return height * np.exp(-X[:, 0] / time)

    X, flagged, covered = np.linspace(0, 10, 30)[:, None], [], []
    for seed in range(20):
        y = np.random.default_rng(seed).normal(decay(X, 5, 3), 0.1)
        y[0] += 0.8
        model = OutlierRobustCurveRegressor(decay, [4, 2], n_draws=400, random_state=0)
        with ignoring(UNCONVERGED):
            low, high = np.quantile(model.fit(X, y).posterior_["params"][..., 0], [0.05, 0.95])
        flagged.append(model.outliers_[0])
        covered.append(low < 5 < high)
    assert sum(flagged) >= 17 and sum(covered) >= 15


@pytest.mark.slow
def test_a_short_calibration_may_have_a_varying_scatter():
    x, flagged = np.repeat([1, 2, 5, 10, 50, 100, 500, 1000.0], 2), []
    for seed in range(20):
        y = (0.002 + 0.05 * x) * np.random.default_rng(seed).normal(1, 0.04, 16)
        with ignoring(
            "that of least squares", "modes of similar weight", "may just be the noisier"
        ):
            flagged.append(regressor().fit(x[:, None], y).outliers_.sum())
    assert np.median(flagged) == 0 and np.mean(flagged) < 1


def test_restating_a_default_prior_changes_nothing():
    generator = np.random.default_rng(0)
    X = generator.uniform(0.2, 10, (300, 1))
    y = generator.normal(1 + 2 * X[:, 0], 0.3 * X[:, 0])
    default = regressor().fit(X, y)
    restated = regressor(priors={"outlier_fraction": stats.uniform(0, 0.5)}).fit(X, y)
    assert restated.scatter_model_ == "varying" and restated.outliers_.mean() <= 0.02
    np.testing.assert_allclose(restated.outlier_proba_, default.outlier_proba_, atol=0.01)


def test_large_errors_do_not_hide_small_ones():
    generator = np.random.default_rng(0)
    X = generator.uniform(0, 11, (800, 1))
    y = generator.normal(25 + 7 * X[:, 0], 2 + 0.7 * X[:, 0])
    y[:16], y[16:32] = 10 * y[:16], y[16:32] / 10
    model = regressor().fit(X, y)
    assert model.outlier_proba_[:32].min() > 0.9 and model.outliers_[32:].mean() < 0.005


def test_a_floor_is_ordinary_and_errors_beside_it_are_found():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(400, 2))
    y = np.maximum(generator.normal(500 + X @ [600, 200], 20), 0)
    y[:16] += generator.choice([-1, 1], 16) * generator.uniform(700, 1400, 16)
    model = regressor("em").fit(X, y)
    assert list(np.flatnonzero(model.outliers_)) == list(range(16))
    assert error_over_least_squares(model, X, y) == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(model.predict(X), X @ model.coef_ + model.intercept_, atol=1e-8)


@pytest.mark.parametrize("kink", [0.3, 1, 3])
def test_a_line_is_the_same_given_as_a_curve(kink):
    X = np.linspace(0, 10, 100)[:, None]
    y = np.random.default_rng(0).normal(X[:, 0] + kink * np.maximum(X[:, 0] - 8, 0), 0.1)
    curve = OutlierRobustCurveRegressor(slope_and_level, [1, 0], backend="em", random_state=0)
    with pytest.warns(FitWarning):
        line, curve = regressor("em").fit(X, y), curve.fit(X, y)
    assert np.count_nonzero(line.outliers_ != curve.outliers_) <= 1
    np.testing.assert_allclose(line.predict(X), curve.predict(X), atol=0.01)


def test_a_flagged_row_that_the_curve_could_reach_is_named():
    def fast_and_slow(X, fast, slow):
        return fast * np.exp(-6 * X[:, 0]) + slow * np.exp(-X[:, 0] / 5)

    X = np.linspace(0, 10, 80)[:, None]
    y = np.random.default_rng(0).normal(fast_and_slow(X, 2, 3), 0.02) + 0.5 * (X[:, 0] == 0)
    model = OutlierRobustCurveRegressor(fast_and_slow, [1, 1], backend="em", random_state=0)
    with pytest.warns(FitWarning, match=r"row at X=\[0.0\].*outlier_prior=0"):
        assert model.fit(X, y).outliers_[0]
    assert not model.fit(X, y + 50 * (X[:, 0] == 0)).cautions_


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, r"\. Transform y, or"),
        ({"noise_shape": "flexible"}, r'noise_shape and fit_scatter at "auto"'),
    ],
)
def test_advice_names_only_options_that_the_user_has_set(options, advice):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(300, 1))
    y = generator.normal(x[:, 0] + 30 * (np.arange(300) % 2))  # Two populations.
    with pytest.warns(FitWarning, match=advice):
        regressor("em", **options).fit(x, y)


def test_a_cluster_that_a_varying_scatter_took_in_does_not_pull_least_squares():
    for seed in range(12):
        X, y = contaminated(200, 3, 0, seed)
        X[:20], y[:20] = 1.5 + 0.1 * X[:20], 0.1 * y[:20]
        np.testing.assert_allclose(regressor("em").fit(X, y).coef_, [2, 3, 4], atol=0.3)


@pytest.mark.parametrize("seed", range(5))
def test_two_fifths_of_the_rows_in_a_far_group_do_not_pass_for_a_noisy_stretch(seed):
    X, y = contaminated(200, 3, 0, seed)
    generator = np.random.default_rng(seed)
    X[:80], y[:80] = generator.normal(6, 1, (80, 3)), generator.normal(45, 2, 80)
    assert fit_guard(X, np.ones(200)).find_far(X)[:80].all()
    np.testing.assert_allclose(regressor().fit(X, y).coef_, [2, 3, 4], atol=0.3)


def test_an_approximation_stays_on_a_bent_ridge():
    def magnetism(X, factor, offset, power):
        return factor * (offset + X[:, 0]) ** (-1 / power)

    X = np.linspace(7.4, 12.2, 154)[:, None]
    y = magnetism(X, -2523, 46.7, 0.932) + 0.003 * np.sin(3 * X[:, 0])
    y += np.random.default_rng(0).normal(0, 0.001, 154)
    with pytest.warns(FitWarning):
        model = OutlierRobustCurveRegressor(magnetism, [-2000, 50, 0.8], random_state=0).fit(X, y)
    best, _ = optimize.curve_fit(magnetism, X, y, [-2523, 46.7, 0.932], maxfev=20_000)
    assert "best approximation" in model.summary()
    np.testing.assert_allclose(magnetism(X, *model.params_), magnetism(X, *best), atol=1e-5)


def test_an_approximation_on_a_narrow_ridge_is_about_as_sure_as_least_squares():
    def thermistor(X, factor, energy, offset):
        return factor * np.exp(energy / (X[:, 0] + offset))

    x, y = load("mgh10").T
    X, certified_stds = x[:, None], [1.5688e-4, 23.309, 0.78486]
    with pytest.warns(FitWarning, match="best approximation"):
        model = OutlierRobustCurveRegressor(thermistor, [0.02, 4000, 250], random_state=0).fit(X, y)
    ratios = model.posterior_["params"].std(axis=(0, 1)) / certified_stds
    assert np.all((ratios > 0.5) & (ratios < 4))


def test_many_outliers_on_both_sides_are_no_long_tail():
    found = []
    for seed in range(20):
        generator = np.random.default_rng(seed)
        X = generator.normal(size=(400, 1))
        noise = generator.laplace(size=400) / np.sqrt(2)
        noise[:100] = generator.normal(0, 10, 100)
        model = regressor("auto").fit(X, 100 * X[:, 0] + noise)
        found.append(model.outliers_[np.abs(noise) > 8].mean())
    assert min(found) > 0.9
