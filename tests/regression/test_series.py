"""Rows whose neighbours' noise is alike."""

import re

import dask.array as da
import numpy as np
import pytest
from helpers import PLAIN, additive, ignoring, regressor, warns_of
from scipy import linalg, signal

from skmix import OutlierRobustCurveRegressor
from skmix.regression.results._series import shared_information


def trend(correlation, n_rows=2000, seed=0):
    generator, X = np.random.default_rng(seed), np.linspace(0, 10, n_rows)[:, None]
    shocks = generator.normal(size=n_rows + 100) * np.sqrt(1 - correlation**2)
    return X, 0.5 * X[:, 0] + signal.lfilter([1], [1, -correlation], shocks)[100:]


def slope_std(model):
    return model.posterior_["params" if hasattr(model, "p0") else "coef"][..., 0].std()


def curve(backend, **options):
    def line(X, slope, level):
        return level + slope * X[:, 0]

    return OutlierRobustCurveRegressor(line, [1, 1], backend=backend, random_state=0, **options)


def mixed(backend, **options):
    return additive(backend, linear_features=[0], **options)


def test_the_sandwich_against_the_whole_matrix():
    slopes = np.random.default_rng(0).normal(size=(50, 3))
    expected = slopes.T @ (linalg.toeplitz(0.7 ** np.arange(50)) - np.eye(50)) @ slopes
    np.testing.assert_allclose(shared_information(slopes, 0.7), expected)


@pytest.mark.parametrize("make", [regressor, curve, mixed])
def test_a_series_warns_and_is_corrected_by_the_known_factor(make):
    (X, y), factor = trend(0.6), np.sqrt(1.6 / 0.4)
    y[::100] += 20
    with warns_of('serial_correlation="auto"'):
        plain = make("em", serial_correlation="warn").fit(X, y)
    assert plain.serial_correlation_ == pytest.approx(0.6, abs=3 * 0.8 / np.sqrt(2000))
    assert float(re.search(r"up to ([\d.]+) times", plain.cautions_[0])[1]) == pytest.approx(
        factor, rel=0.1
    )
    assert slope_std(make("em", serial_correlation="ignore").fit(X, y)) == slope_std(plain)
    model = make("em").fit(X, y)
    assert "times as wide" in model.summary()
    assert slope_std(model) == pytest.approx(factor / X.std() / np.sqrt(2000), rel=0.12)
    (mean, std), (old_mean, old_std) = (each.predict(X[:1], True) for each in (model, plain))
    assert (mean, std) == (pytest.approx(old_mean), pytest.approx(factor * old_std, rel=0.1))
    assert model.outliers_[::100].all()
    np.testing.assert_allclose(model.predict_proba(X, y)[:, 1], model.outlier_proba_, atol=1e-9)


@pytest.mark.slow
def test_corrected_intervals_cover():
    scores = []
    for seed in range(150):
        with ignoring("Neighbouring rows", "drifts"):
            model = regressor("em", n_draws=100, **PLAIN)
            model.fit(*trend(0.7, 300, seed))
        scores.append((model.coef_[0] - 0.5) / slope_std(model))
    assert np.std(scores) == pytest.approx(1, abs=3 / np.sqrt(2 * 150))


def test_a_column_that_is_no_series_keeps_its_width():
    X, y = trend(0.6)
    X = np.column_stack([np.random.default_rng(1).normal(size=len(X)), X])
    model = regressor("em", serial_correlation="correct").fit(X, y)
    assert slope_std(model) == pytest.approx(1 / np.sqrt(2000), rel=0.12)


def test_a_sampler_is_corrected_too_and_a_short_series_warns():
    with ignoring("drifts"), warns_of("worth only about"):
        model = regressor(serial_correlation="correct").fit(*trend(0.97, 200))
    assert slope_std(model) > 3 * model.scatter_ / np.sqrt(200 * 100 / 12)


@pytest.mark.parametrize("order", ["X", "y", "y within groups", "twice"])
def test_sorted_and_repeated_rows_are_no_series(order):
    X, y = trend(0, 300)
    rows = {
        "X": np.arange(300),
        "y": np.argsort(-y),
        "y within groups": np.lexsort([y, np.arange(300) % 5]),
        "twice": np.repeat(np.arange(300), 2),
    }[order]
    model, plain = (regressor("em", serial_correlation=each) for each in ("auto", "ignore"))
    assert slope_std(model.fit(X[rows], y[rows])) == slope_std(plain.fit(X[rows], y[rows]))
    if order == "y":
        with warns_of("sorted by y"):
            regressor("em", serial_correlation="correct").fit(X[rows], y[rows])


def test_dask_input_does_the_same():
    X, y = trend(0.6, 120_000)
    chunked = da.from_array(X, (7_000, 1)), da.from_array(y, 7_000)
    ours, expected = (regressor().fit(*each) for each in (chunked, (X, y)))
    assert ours.serial_correlation_ == pytest.approx(expected.serial_correlation_, abs=1e-3)
    assert slope_std(ours) == pytest.approx(slope_std(expected), rel=0.01)
    assert slope_std(ours) == pytest.approx(2 / X.std() / np.sqrt(len(X)), rel=0.05)


def test_a_wrong_choice_is_refused():
    with pytest.raises(ValueError, match=r"serial_correlation.*correct"):
        regressor(serial_correlation=True).fit(*trend(0, 20))


@pytest.mark.slow
def test_a_curve_through_a_series_does_not_take_its_drift_for_a_bend():
    def decay(X, height, time):
        return height * np.exp(-X[:, 0] / time)

    X, n_warned = np.linspace(0, 10, 300)[:, None], 0
    for seed in range(10):
        noise = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(seed).normal(size=300))
        model = OutlierRobustCurveRegressor(decay, [10, 1], backend="em", random_state=0)
        with ignoring("The residuals bend", "The relation does not follow", "Neighbouring"):
            n_warned += bool(model.fit(X, decay(X, 20, 2) + noise).cautions_)
    assert n_warned <= 2
