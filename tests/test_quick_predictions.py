"""Predictions that take short cuts, against plain averages over all the draws."""

import numpy as np
import pytest
from helpers import (
    contaminated,
    groups,
    ignoring,
    in_full,
    mixture,
    regressor,
)
from scipy import special, stats

from skmix._numerics._panels import Panels
from skmix.inference._averaging import condense


def two_lines():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(60, 1))
    return X, generator.normal(X[:, 0] * np.where(np.arange(60) < 32, 1, -1), 0.2)


def skewed():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(200, 2))
    y = X[:, 1] + np.exp(X[:, 0] / 2) * generator.gamma(3, size=200)
    return X, y + 30 * (np.arange(200) < 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "table",
    [
        contaminated(20, 1, 3),
        contaminated(200, 3, 30),
        contaminated(200, 3, 0),
        contaminated(300, 20, 45),
        contaminated(30_000, 2, 4_000),
        two_lines(),
        skewed(),
    ],
)
def test_the_regression_keeps_its_promises_near_and_far(table):
    model = regressor().fit(*table)
    full, generator, n_rows = in_full(model), np.random.default_rng(1), 1000
    X = generator.normal(size=(n_rows, model.n_features_in_))
    X *= generator.choice([1, 1, 3, 300], (n_rows, 1))
    noise = generator.normal(size=n_rows) * generator.choice([1, 3, 15, 1000], n_rows)
    y = model.predict(X) + model.predict_scatter(X) * noise
    np.testing.assert_allclose(model.predict_scatter(X), full.predict_scatter(X), rtol=0.01)
    proba, density = model.predict_proba(X, y), model.log_predictive_density(X, y)
    np.testing.assert_allclose(proba, full.predict_proba(X, y), atol=0.01)
    exact = full.log_predictive_density(X, y)
    assert np.all(np.abs(density - exact) < 0.02 * np.where(exact > -10, 1, -exact))
    for coverage, kind in ((0.9, "prediction"), (0.2, "prediction"), (0.95, "any")):
        ends, exact = (each.predict_interval(X[:60], coverage, kind=kind) for each in (model, full))
        assert np.all(np.abs(ends - exact) < 0.01 * np.diff(exact))
        np.testing.assert_allclose(model.predict_interval(X[5:8], coverage, kind=kind), ends[5:8])
    np.testing.assert_allclose(model.predict_proba(X[::99], y[::99]), proba[::99], atol=1e-12)
    np.testing.assert_allclose(model.log_predictive_density(X[::99], y[::99]), density[::99])


def test_condensed_points_have_the_draws_moments_and_keep_a_stray_draw():
    points = np.random.default_rng(0).gamma(2, size=(4000, 3)) @ [[1, 0, 1], [1, 1e6, 1], [0, 1, 0]]
    points[0, 1] = 1e9
    sets = list(condense(points, lambda own: {"points": own}))
    assert [each.order for each in sets] == [2] * 4
    for each in sets:
        own, weights = each.draws["points"], each.weights
        np.testing.assert_allclose(weights @ own, points.mean(axis=0))
        np.testing.assert_allclose(
            np.cov(own.T, aweights=weights, ddof=0), np.cov(points.T, ddof=0), rtol=1e-6
        )
    assert sets[-1].draws["points"][:, 1].max() == pytest.approx(1e9, rel=0.3)


@pytest.mark.parametrize(
    "values",
    [
        groups([12, 8], [0, 3], [1, 1]),
        groups([200, 100], [0, 3], [1, 0.5]),
        groups([3000, 3000], [1e9, 1e9 + 500], [0.01, 20]),
    ],
)
def test_a_sampled_mixture_is_the_average_over_its_draws(values):
    with ignoring("has one peak"):
        model = mixture(2, "gibbs", n_draws=250).fit(values)
    generator = np.random.default_rng(1)
    x = generator.choice(values[:, 0], 400) + generator.standard_cauchy(400) * model.stds_[0]
    weights, means, stds = (
        model.posterior_[name].reshape(-1, 1, 2) for name in ("weights", "means", "stds")
    )
    terms = np.log(weights) + stats.norm.logpdf(x[:, None], means, stds)
    proba, density = model.predict_proba(x[:, None]), model.score_samples(x[:, None])
    np.testing.assert_allclose(proba, special.softmax(terms, axis=2).mean(axis=0), atol=1e-4)
    exact = special.logsumexp(terms, axis=(0, 2), b=1 / len(terms))
    np.testing.assert_allclose(density, exact, rtol=2e-3, atol=1e-4)
    below = (weights * stats.norm.cdf(x[:, None], means, stds)).sum(axis=2).mean(axis=0)
    np.testing.assert_allclose(model.cdf(x), below, rtol=0.02, atol=1e-200)
    np.testing.assert_allclose(model.cdf(x), below, atol=1e-4)
    np.testing.assert_allclose(model.predict_proba(x[:3, None]), proba[:3], atol=1e-12)
    errors = (np.arange(400) % 2)[:, None]
    np.testing.assert_allclose(model.score_samples(x[:, None], x_err=errors)[::2], density[::2])


def test_interpolation_leaves_a_step_and_the_outside_to_the_function():
    def function(x):
        return (np.sin(3 * x) - 2 - (x > 0.3))[:, None]

    x = np.append(np.linspace(-5, 5, 1001), 0.3 + np.array([-1e-9, 1e-9]))
    ours = Panels(function, np.array([-2.0, 0, 4]), 1, 1e-9)(x)
    np.testing.assert_allclose(ours, function(x), atol=1e-8)
