"""The learned relation: its algebra against dense formulas, and what it finds."""

import numpy as np
import pandas as pd
import pytest
from helpers import PLAIN, additive, ignoring, load
from scipy import optimize, stats

from skmix.regression.additive._gaussian import Equations, Gaussian
from skmix.regression.additive._solver import Solver
from skmix.regression.data._rows import Rows
from skmix.regression.table._basis import LEVEL, Basis, BasisBlock, Design
from skmix.regression.table._matrix import Matrix

BARE = Basis([], [BasisBlock(LEVEL, ())], -1)


def test_eliminating_groups_and_leaving_rows_out_against_dense_solves():
    generator = np.random.default_rng(0)
    shared, own, groups = (
        generator.normal(size=(40, 3)),
        generator.normal(size=(40, 2)),
        np.arange(40) % 5,
    )
    precision, response = generator.uniform(0.5, 2, 40), generator.normal(size=40)
    design, variances = Design(Matrix(shared), groups, own), np.array([1.0, 2, 3, 0.5, 4])
    gaussian = Gaussian.solve(
        Equations.of(design, 6, precision, response), variances[:3], variances[3:]
    )
    dense = np.hstack([shared, (np.eye(6)[groups][:, :, None] * own[:, None]).reshape(40, -1)])
    prior = np.diag(1 / np.append(variances[:3], np.tile(variances[3:], 6)))

    def solve(weights):
        covariance = np.linalg.inv(dense.T * weights @ dense + prior)
        mean = covariance @ dense.T @ (weights * response)
        return dense @ mean, np.diag(dense @ covariance @ dense.T), np.diag(covariance)[3:]

    ours = gaussian.means(design), gaussian.variances(design)
    for our, expected in zip(
        (*ours, gaussian.own_variances().ravel()), solve(precision), strict=True
    ):
        np.testing.assert_allclose(our, expected)
    without = [
        [each[row] for each in solve(precision * (np.arange(40) != row))[:2]] for row in range(40)
    ]
    solver = Solver(Rows(shared, response, np.ones(40), np.zeros(1)), np.ones(40), BARE, {})
    solver.designs, solver.precision, solver.response = lambda: [(..., design)], precision, response
    solver.adopt(gaussian)
    np.testing.assert_allclose([solver.rows.total, solver.variance_without], np.transpose(without))


def grouped(n_groups, size, slope_std, seed=0):
    generator, groups = np.random.default_rng(seed), np.arange(n_groups).repeat(size)
    x = stats.zscore(generator.normal(size=len(groups)) + generator.normal(size=n_groups)[groups])
    levels, slopes = generator.normal(size=(2, n_groups))[:, groups]
    y = generator.normal(2 * levels + (1 + slope_std * (slopes + levels)) * x)
    return pd.DataFrame({"x": x, "g": pd.Categorical(groups)}), y


def restricted_maximum_likelihood(X, y, has_slopes):
    same, fixed = np.equal.outer(*[X.g.to_numpy()] * 2), np.column_stack([np.ones(len(y)), X.x])
    x = X.x.to_numpy()

    def solve(root):
        """The scatter, and a Cholesky factor of the covariance of a group's level and slope."""
        own = np.array([root[1] + has_slopes * root[2] * x, has_slopes * root[3] * x])
        covariance = root[0] ** 2 * np.eye(len(y)) + same * (own.T @ own)
        solved = np.linalg.solve(covariance, np.column_stack([fixed, y]))
        information = fixed.T @ solved[:, :2]
        coef = np.linalg.solve(information, fixed.T @ solved[:, 2])
        loss = (y - fixed @ coef) @ solved[:, 2] + sum(
            np.linalg.slogdet(each)[1] for each in (covariance, information)
        )
        return loss, coef, np.sqrt(np.linalg.inv(information)[1, 1])

    root = optimize.minimize(lambda root: solve(root)[0], np.ones(4), tol=1e-3).x
    return np.abs([root[0], root[1], np.hypot(*root[2:])][: 2 + has_slopes]), *solve(root)[1:]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_groups", "size", "slope_std", "backend"),
    [
        (10, 20, 0, "auto"),
        (60, 4, 0, "auto"),
        (30, 8, 0.7, "auto"),
        (30, 8, 0.7, "hmc"),
        (10, 20, 0, "gibbs"),
    ],
)
def test_a_mixed_model_against_restricted_maximum_likelihood(n_groups, size, slope_std, backend):
    X, y = grouped(n_groups, size, slope_std)
    options = {"linear_features": ["x"], "interactions": [("g", "x")] * bool(slope_std), **PLAIN}
    model = additive(backend, **options).fit(X, y, outlier_prior=0)
    (scatter, *stds), (intercept, slope), error = restricted_maximum_likelihood(
        X, y, bool(slope_std)
    )
    assert (model.backend_, model.converged_) == (backend.replace("auto", "em"), True)
    assert model.coef_[0] == pytest.approx(slope, abs=0.15 * error)
    assert model.intercept_ == pytest.approx(intercept, abs=0.05)
    assert model.posterior_["coef"].std() == pytest.approx(error, rel=0.08)
    np.testing.assert_allclose(list(model.term_std_.values())[1:], stds, rtol=0.04)
    assert model.scatter_ == pytest.approx(scatter, rel=0.08)


def bent(n_rows=400, seed=0):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(generator.uniform(-2, 2, (n_rows, 3)), columns=["wave", "a", "b"])
    X["shop"] = generator.choice(list("pqrs"), n_rows)
    truth = (
        2 * np.sin(2 * X.wave)
        + X.a
        + X.a * X.b
        + X.shop.map(dict(zip("pqrs", [0, 1, 3, -2], strict=True)))
    )
    return X, truth.to_numpy(float), generator.normal(0, 0.3, n_rows)


@pytest.mark.parametrize("n_rows", [400, 30_000])
@pytest.mark.parametrize(("share", "sides"), [(0.1, [-1, 1]), (0.3, [1])])
def test_bends_pairs_and_levels_are_found_through_outliers(n_rows, share, sides):
    (X, truth, noise), generator = bent(n_rows), np.random.default_rng(1)
    is_bad = np.arange(n_rows) < share * n_rows
    offsets = generator.choice(sides, n_rows) * generator.uniform(2.5, 6, n_rows)
    model = additive().fit(X, truth + noise + is_bad * offsets)
    assert model.terms_ == ["wave", "a", "b", "shop", "a:b"] and model.target_scale_ == "linear"
    assert model.term_std_["wave"] > 1 and model.term_std_["a"] == 0
    assert model.outliers_[is_bad].all() and model.outliers_[~is_bad].mean() < 0.02
    mean, std = model.predict(X, return_std=True)
    assert np.std(mean - truth) < 0.1 and np.mean(np.abs(mean - truth) < 2 * std) > 0.8
    np.testing.assert_allclose(model.predict_terms(X).sum(axis=1) + model.intercept_, mean)
    for line in ("curve", "4 levels", "product"):
        assert line in model.summary()


def test_a_wave_of_many_cycles_is_followed():
    generator = np.random.default_rng(0)
    X = generator.uniform(0, 10, (500, 1))
    model = additive().fit(X, generator.normal(truth := np.sin(4 * X[:, 0]), 0.2))
    assert np.std(model.predict(X) - truth) < 0.07


@pytest.mark.slow
def test_a_sampler_judges_a_row_of_high_leverage_as_a_fit_without_it_does():
    table = load("airquality")
    X, y, is_other = table[:, :-1], table[:, -1], np.arange(len(table)) != 79
    with ignoring("Neighbouring rows"):
        model, without = additive("hmc").fit(X, y), additive().fit(X[is_other], y[is_other])
    assert not model.outliers_[79] and without.predict_proba(X, y)[79, 1] < 0.5


def test_a_training_row_is_judged_by_the_fit_without_it():
    X, y = grouped(80, 3, 0)
    y[0] += 8
    model = additive(linear_features=["x"]).fit(X, y)
    assert list(np.flatnonzero(model.outliers_)) == [0]
    np.testing.assert_allclose(model.predict_proba(X[::-1], y[::-1])[::-1, 1], model.outlier_proba_)
    report = model.outlier_report(X, y).sort_index()
    row = report.score[3:].idxmax()
    without = additive(linear_features=["x"]).fit(X.drop(row), np.delete(y, row))
    assert report.expected[row] == pytest.approx(without.predict(X)[row], abs=0.1)
    assert abs(report.expected[row] - model.predict(X)[row]) > 0.5


def multiplied(n_rows=400):
    generator = np.random.default_rng(0)
    X = np.column_stack([generator.lognormal(size=n_rows), generator.uniform(0, 2, n_rows)])
    return X, 5 * X[:, 0] ** 0.8 * np.exp(X[:, 1]), generator


def test_terms_that_multiply_keep_their_scale_and_the_units_of_y():
    X, mean, generator = multiplied()
    truth = stats.lognorm(0.4, scale=mean * np.exp(-0.08))
    y = truth.rvs(random_state=generator)
    y[:4] *= [-1, 0, 0.05, 20]
    model = additive().fit(X, y)
    assert model.target_scale_ == "log" and model.outliers_[:4].all()
    assert model.outliers_[4:].mean() < 0.01
    assert np.mean(model.predict(X) / mean) == pytest.approx(1, abs=3 * 0.4 / 20)
    seen = np.std(y[4:] / mean[4:])  # That of this sample.
    assert np.mean(model.predict_scatter(X) / mean) == pytest.approx(seen, rel=0.1)
    low, high = model.predict_interval(X).T
    assert np.mean((low < y) & (y < high)) == pytest.approx(0.9, abs=0.03)
    low, high = model.predict_interval(X, 0.2, kind="mean").T
    assert np.all((low < model.predict(X)) & (model.predict(X) < high))
    grid = np.geomspace(0.1, 1e4, 2000)
    density = np.exp(model.log_predictive_density(np.tile([[1, 1]], (2000, 1)), grid))
    assert density[1:] @ np.diff(grid) == pytest.approx(1, abs=0.02)
    assert model.log_likelihood_ == pytest.approx(model.log_predictive_density(X, y).sum(), abs=3)
    assert model.predict([[1e9, 1e9]]) < 10 * mean.max()


@pytest.mark.parametrize("kind", ["errors", "counts"])
def test_a_log_link_takes_errors_and_zeros_as_they_are(kind):
    X, mean, generator = multiplied(1000)
    mean = mean / (1 if kind == "errors" else 8)
    y = generator.normal(mean, 3) if kind == "errors" else generator.poisson(mean)
    model = additive().fit(X, y, y_err=3 if kind == "errors" else None)
    assert model.target_scale_ == "log" and model.outliers_.mean() < 0.01
    assert np.median(np.abs(model.predict(X) / mean - 1)) < 0.05


def test_a_sum_that_passes_through_zero_is_not_taken_for_a_product():
    X = np.linspace(0, 10, 300)[:, None]
    for seed in range(10):
        model = additive().fit(X, np.random.default_rng(seed).normal(0.5 * X[:, 0]))
        assert model.target_scale_ == "linear" and model.outliers_.mean() < 0.01


def test_limits_and_trusted_rows():
    X, truth, noise = bent()
    y = np.maximum(truth + noise, -1)
    y[0] += 5
    known = np.where(np.arange(400) == 1, 1, np.nan)
    model = additive().fit(X, y, censored=-1 * (y == -1), outlier_prior=known)
    # Half of all errors would pass a limit, so a limit 2.5 sd below the fit has even odds.
    assert list(np.flatnonzero(model.outlier_proba_ > 0.9)) == [0, 1]
    assert model.outliers_[y > -1].sum() == (y[:2] > -1).sum()
    assert np.std(model.predict(X) - truth) < 0.15 < np.std(y - truth)
    piled = additive().fit(X, y)  # The floor is then a value that y really takes.
    assert piled.outliers_[0] and piled.outliers_.mean() < 0.01
    assert np.std(piled.predict(X) - np.maximum(truth, -1)) < 0.15


def test_units_and_the_order_of_rows_and_levels_change_nothing():
    X, truth, noise = bent()
    y = truth + noise + 4 * (np.arange(400) < 20)
    model, order = additive().fit(X, y), np.random.default_rng(0).permutation(400)
    other = X.assign(
        wave=1e6 * X.wave + 1e7,
        a=-1e-9 * X.a,
        shop=X.shop.map(dict(zip("pqrs", "zbya", strict=True))),
    )
    moved = additive().fit(other.iloc[order], 1e-7 * y[order])
    np.testing.assert_allclose(1e7 * moved.predict(other), model.predict(X), atol=1e-5)
    np.testing.assert_allclose(moved.outlier_proba_, model.outlier_proba_[order], atol=1e-4)


def test_exact_and_constant_data():
    X, *_ = bent(60)
    np.testing.assert_allclose(additive().fit(X, 3 * X.a).predict(X), 3 * X.a, atol=1e-4)
    np.testing.assert_allclose(additive().fit(X, np.full(60, 7.0)).predict(X), 7, atol=1e-4)
    model = additive().fit(np.ones((60, 1)), np.random.default_rng(0).normal(size=60))
    assert model.terms_ == [] and model.predict_terms([[1]]).shape == (1, 0)
    assert "no terms" in model.summary() and model.scatter_model_ == "constant"
