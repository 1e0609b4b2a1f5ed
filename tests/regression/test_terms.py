"""Calendars, nested groups, surfaces and idle columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import PLAIN, additive
from scipy import optimize, sparse

from skmix.regression.additive._gaussian import Equations, Gaussian
from skmix.regression.table._basis import Design
from skmix.regression.table._matrix import Matrix


def audit(X, truth, std, count=20, seed=0, **options):
    """Fit with errors of 10 sd, and check that they are found, and little else."""
    generator = np.random.default_rng([seed, 1])
    is_bad = generator.permutation(len(truth)) < count
    noise = generator.normal(size=len(truth)) + 10 * is_bad * generator.choice([-1, 1], len(truth))
    model = additive(**options).fit(X, np.asarray(truth) + std * noise)
    assert model.outliers_[is_bad].mean() >= 0.9 and model.outliers_[~is_bad].mean() < 0.005
    return model


def test_weekends_are_no_errors_and_are_forecast():
    days = pd.date_range("2020-01-01", periods=1110)
    X, truth = pd.DataFrame({"day": days}), np.where(days.day_of_week > 4, 1000, 1300)
    model = audit(X[:1096], truth[:1096], 20)
    assert "day (weekday)" in model.terms_
    np.testing.assert_allclose(model.predict(X[1096:]), truth[1096:], atol=10)


def test_a_forecast_keeps_the_time_of_year():
    days = pd.date_range("2019-03-01", periods=1460)
    X, truth = pd.DataFrame({"day": days}), 5 * np.cos(2 * np.pi * days.day_of_year / 365) ** 3
    model = audit(X[:1095], truth[:1095], 0.5)
    np.testing.assert_allclose(model.predict(X[1095:]), truth[1095:], atol=0.5)


def test_the_hour_is_the_local_one_across_a_change_of_the_clocks():
    times = pd.date_range("2024-03-01", periods=1500, freq="h", tz="Europe/Paris")
    X, truth = pd.DataFrame({"at": times}), 10.0 * ((times.hour >= 9) & (times.hour < 17))
    model = pickle.loads(pickle.dumps(audit(X, truth, 0.5)))
    in_utc = X.assign(at=times.tz_convert("UTC"))
    np.testing.assert_allclose(model.predict(in_utc), truth, atol=0.5)


@pytest.mark.parametrize(
    ("dtype", "interactions"), [("category", "auto"), (int, "auto"), ("category", [(0, 1)])]
)
def test_players_numbered_within_teams(dtype, interactions):
    generator, player = np.random.default_rng(0), np.arange(1000) // 10
    X = pd.DataFrame({"team": player // 10, "number": player % 10}).astype(dtype)
    truth = generator.normal(0, 5, 10)[player // 10] + generator.normal(0, 5, 100)[player]
    assert "team:number" in audit(X, truth, 1, interactions=interactions).terms_


def test_many_small_groups_within_areas():
    generator = np.random.default_rng(0)
    group = np.append(np.arange(4207), generator.integers(4207, size=12_871 - 4207))
    area = generator.integers(375, size=4207)[group]
    logs = generator.normal(0, 0.1, 4207)[group] + generator.normal(0, 0.05, 375)[area]
    X = pd.DataFrame({"group": group, "area": area}).astype("category")
    model = additive().fit(X, np.exp(generator.normal(logs, 0.45)))
    assert model.target_scale_ == "log" and model.outliers_.mean() < 0.005
    assert model.term_std_ == pytest.approx({"group": 0.1, "area": 0.05}, abs=0.02)  # 2 se.


def test_crossed_groups_against_restricted_maximum_likelihood():
    generator = np.random.default_rng(0)
    a, b, x = generator.integers(70, size=300), generator.integers(55, size=300), np.arange(300.0)
    y = generator.normal(generator.normal(size=70)[a] + generator.normal(0, 0.5, 55)[b] + x / 99)
    fixed, same = np.c_[np.ones(300), x], np.array([a[:, None] == a, b[:, None] == b, np.eye(300)])

    def solve(stds):
        covariance = np.tensordot(stds**2, same, 1)
        solved = np.linalg.solve(covariance, np.c_[fixed, y])
        information = fixed.T @ solved[:, :2]
        coef = np.linalg.solve(information, fixed.T @ solved[:, 2])
        logs = sum(np.linalg.slogdet(each)[1] for each in (covariance, information))
        return (y - fixed @ coef) @ solved[:, 2] + logs, coef[1], np.linalg.inv(information)[1, 1]

    stds = np.abs(optimize.minimize(lambda each: solve(each)[0], np.ones(3), tol=1e-2).x)
    options = {"categorical_features": [1, 2], "linear_features": [0], "interactions": None}
    model = additive(**options, **PLAIN).fit(np.c_[x, a, b], y, outlier_prior=0)
    _, slope, variance = solve(stds)
    assert model.coef_[0] == pytest.approx(slope, abs=0.15 * variance**0.5)
    np.testing.assert_allclose(list(model.term_std_.values())[1:], stds[:2], rtol=0.05)


def test_sparse_levels_give_what_dense_ones_do():
    generator = np.random.default_rng(0)
    parts = [generator.normal(size=(40, 2)), np.eye(7)[np.arange(40) % 7], np.ones((40, 1))]
    own, groups = generator.normal(size=(40, 2)), np.arange(40) % 5
    precision, response, variances = generator.uniform(0.5, 2, (3, 40))
    results = []
    for shared in (parts, [parts[0], sparse.csr_array(parts[1]), parts[2]]):
        design = Design(Matrix.join(shared), groups, own)
        equations = Equations.of(design, 6, precision, response)
        fit = Gaussian.solve(equations, variances[:10], variances[10:12])
        results.append(np.r_[fit.means(design), fit.variances(design), fit.own_variances().ravel()])
    np.testing.assert_allclose(*results)


@pytest.mark.parametrize("interactions", ["auto", [(0, 1)]])
@pytest.mark.parametrize("seed", range(3))
def test_a_hill_is_a_surface(interactions, seed):
    X = np.random.default_rng(seed).random((800, 2))
    truth = 10 + 5 * np.exp(-np.sum((X - [0.3, 0.6]) ** 2, axis=1) / 0.02)
    model = audit(X, truth, 0.15, seed=seed, interactions=interactions)
    assert model.predict([[0.3, 0.6]])[0] == pytest.approx(15, abs=0.3)
    assert "surface" in model.summary()


def test_idle_columns_cost_a_wave_no_bends():
    generator = np.random.default_rng(0)
    X = np.c_[generator.random(400), generator.integers(2, size=(400, 50))]
    audit(X, np.sin(8 * np.pi * X[:, 0]), 0.1, 8)


def test_each_of_two_quick_waves_gets_its_bends():
    X = np.random.default_rng(0).random((1000, 3))
    audit(X, np.sin(20 * np.pi * X[:, 0]) + np.cos(16 * np.pi * X[:, 1]), 0.2)


def test_missing_columns_that_go_together_hide_the_variance_of_their_sum():
    generator = np.random.default_rng(0)
    X = generator.normal(0, 5, (2000, 1)) + generator.normal(size=(2000, 3))
    model = additive().fit(X, y := generator.normal(X.sum(axis=1)))
    low, high = model.predict_interval(np.full((1, 3), np.nan))[0]
    assert np.mean((low < y) & (y < high)) == pytest.approx(0.9, abs=0.02)


def test_a_column_that_is_one_value_or_missing_has_a_term():
    generator = np.random.default_rng(0)
    is_seen = generator.random(200) < 0.5
    X, y = np.where(is_seen, 7, np.nan)[:, None], generator.normal(3 * is_seen, 0.1)
    model = additive().fit(X, y)
    np.testing.assert_allclose(
        model.predict_terms(X)[:, 0] + model.intercept_, 3 * is_seen, atol=0.05
    )
