"""Varying scatter, flexible shapes and split outliers: their formulas, and their sampler."""

import numba
import numpy as np
import pytest
from helpers import (
    UNCONVERGED,
    assert_calibrated,
    assert_same_posterior,
    ignoring,
    posterior_and_mode,
    regressor,
    replicates,
    with_model_options,
)
from scipy import integrate, special, stats

from skmix._numerics._normal import mean_beyond
from skmix.inference._newton import numerical_derivatives
from skmix.regression.model._curvature import model_derivatives
from skmix.regression.model.parts._flexible import Flexible
from skmix.regression.model.parts._scatter import FITTED, Term, select_terms

RICHEST = {"scatter_model": "varying", "noise_shape": "flexible"}


def flexible_quantile(score, skew, tail):
    """The documented transform of a normal score, standardised by quadrature."""
    nodes, weights = special.roots_hermitenorm(150)

    def transform(score):
        return np.sinh(np.arcsinh(score / 3) / tail + skew)

    mean = np.average(transform(nodes), weights=weights)
    std = np.sqrt(np.average((transform(nodes) - mean) ** 2, weights=weights))
    return (transform(score) - mean) / std


@pytest.mark.parametrize(("skew", "tail"), [(0, 1), (0, 0.35), (1, 0.7), (-3, 0.35), (3, 1)])
def test_the_flexible_shape_is_its_transform_of_a_normal(skew, tail):
    @numba.njit
    def evaluate(parameters, z, scores):
        shape = Flexible(0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0).given(parameters)
        return [
            (shape.log_density(z[i]), shape.log_tail(z[i], -1.0), shape.from_normal(scores[i]))
            for i in range(len(z))
        ]

    scores = np.linspace(-6, 6, 2401)
    z = flexible_quantile(scores, skew, tail)
    log_density, log_below, quantiles = np.transpose(
        evaluate(np.array([skew, tail], float), z, scores)
    )
    np.testing.assert_allclose(quantiles, z, atol=1e-8)
    np.testing.assert_allclose(log_below, stats.norm.logcdf(scores), atol=1e-5)
    assert integrate.simpson(np.exp(log_density), x=z) == pytest.approx(1, abs=1e-6)


def awkward(n_rows=400, background=False):
    """Skewed noise that grows with the line, and outliers clear of it on both sides."""
    generator = np.random.default_rng(0)
    X = generator.uniform(1, 10, (n_rows, 2)) @ [[1, 0.3], [0, 1]]
    line = 1 + X @ [2, 1]
    y, bad = line + 0.05 * line * (generator.gamma(4, size=n_rows) - 4), np.arange(n_rows) % 4 == 0
    offsets = generator.choice([-1, 1], n_rows) * generator.uniform(1.2, 2, n_rows)
    return X, np.where(bad, 20 + 50 * offsets if background else line * (1 + offsets), y)


def per_row(kind, y):
    index = np.arange(len(y))
    return {
        "plain": {},
        "limits": {
            "censored": np.select([index % 7 == 0, index % 11 == 0], [-1, 1]),
            "outlier_prior": np.where(index % 9 == 1, 0.2, np.nan),
            "sample_weight": np.linspace(0.7, 2, len(y)),
        },
        "x_err": {
            "x_err": 0.1 + 0.1 * (index[:, None] // 2 % [2, 3]),
            "y_err": 0.3,
            "xy_corr": 0.4,
        },
    }[kind]


@pytest.fixture(params=["student", "three normals"])
def outlier_shape(request, monkeypatch):
    """Take it whatever the evidence."""
    with_model_options(monkeypatch, outlier_shapes=(request.param,))
    return request.param


@pytest.mark.parametrize("kind", ["plain", "limits", "x_err"])
@pytest.mark.parametrize("outlier_model", ["auto", "background"])
def test_the_gradient_matches_finite_differences(kind, outlier_model, outlier_shape):
    X, y = awkward(120, outlier_model == "background")
    X[:3] += 40
    model = regressor("em", outlier_model=outlier_model, **RICHEST)
    with ignoring("that of least squares"):  # The three far rows may pass for noisy ones.
        posterior, mode = posterior_and_mode(model, X, y, **per_row(kind, y))
    position = mode.position + np.random.default_rng(0).normal(0, 0.1, len(mode.position))
    position[posterior.layout.slices["scatter"]] += 1  # So that the outliers are not apart.
    ours = model_derivatives(posterior)(position)
    expected = numerical_derivatives(posterior.log_density, np.full(len(position), 1e-4), position)
    assert ours.value == pytest.approx(expected.value)
    np.testing.assert_allclose(ours.gradient, expected.gradient, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(ours.information, expected.information, rtol=0.02, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["limits", "x_err"])
def test_emcee_agrees(kind, outlier_shape):
    X, y = awkward(120)
    hmc, emcee = (  # The lower quartile of outlier_split is in a thin tail, and needs the draws.
        regressor(backend, n_draws=n_draws, **RICHEST).fit(X, y, **per_row(kind, y))
        for backend, n_draws in (("hmc", 8000), ("emcee", 1000))
    )
    assert hmc.converged_
    assert_same_posterior(hmc, emcee, hmc.posterior_)
    np.testing.assert_allclose(hmc.outlier_proba_, emcee.outlier_proba_, atol=0.05)


def test_a_limit_counts_at_its_expected_residual():
    z = np.linspace(-30, 30, 13)
    np.testing.assert_allclose(mean_beyond(z, 1), stats.truncnorm.mean(z, np.inf), atol=1e-9)
    np.testing.assert_allclose(mean_beyond(z, -1), stats.truncnorm.mean(-np.inf, z), atol=1e-9)


def test_the_predictive_density_integrates_to_its_limits_and_intervals(outlier_shape):
    X, y = awkward()
    model = regressor("em", n_draws=10, outlier_model="residual", **RICHEST).fit(X, y)
    assert ("outlier_split" in model.posterior_) == (outlier_shape != "student")
    for row in X[[X[:, 0].argmin(), X[:, 0].argmax()], None]:
        grid = model.predict(row) + model.predict_scatter(row) * np.sinh(np.linspace(-9, 9, 6001))
        density = np.exp(model.log_predictive_density(row.repeat(len(grid), axis=0), grid))
        below = integrate.cumulative_trapezoid(density, grid, initial=0)
        assert below[-1] == pytest.approx(1, abs=2e-4)  # The gross errors' tail is endless.
        (ends,) = model.predict_interval(row, 0.9, kind="any")
        np.testing.assert_allclose(np.interp(ends, grid, below), [0.05, 0.95], atol=1e-3)
        limits = model.log_predictive_density(row.repeat(2, axis=0), ends, censored=[-1, 1])
        np.testing.assert_allclose(np.exp(limits), 0.05, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skmix.FitWarning")  # Some draws from a prior deserve one.
def test_simulation_based_calibration(outlier_shape):
    """Two groups, so that the scatter's one term is the same whatever the first fit."""
    priors = {
        "coef": stats.norm(20, 1),
        "intercept": stats.norm(0, 1),
        "scatter": stats.lognorm(0.4),
        "outlier_fraction": stats.beta(2, 20),
        "outlier_mean": stats.norm(0, 2),
        "outlier_std": stats.gamma(10),
    }
    of_shape = {
        "noise_skew": stats.truncnorm(-2, 2, 0, 1.5),
        "noise_tail": stats.uniform(0.35, 0.65),
    }
    if outlier_shape != "student":
        of_shape |= {
            "outlier_split": stats.uniform(0, 0.999),
            "outlier_middle": stats.uniform(0, 0.5),
        }
    generator, x, ranks = np.random.default_rng(0), np.arange(60) % 2, []
    options = {"n_chains": 1, "n_draws": 200, "thin": 3, "n_init": 2, "priors": priors, **RICHEST}
    for seed in replicates(150):
        truth = {
            name: each.rvs(random_state=generator) for name, each in (priors | of_shape).items()
        }
        relative = np.exp(generator.normal() * stats.norm.ppf(0.25 + 0.5 * x))
        relative /= np.sqrt(np.mean(relative**2))
        scores = generator.normal(size=60)
        noise = truth["scatter"] * flexible_quantile(
            scores, truth["noise_skew"], truth["noise_tail"]
        )
        if outlier_shape == "student":
            scores = stats.t.ppf(stats.norm.cdf(scores), 2)
        else:
            between, middle = truth["outlier_split"], truth["outlier_middle"]
            sides = generator.choice([-1, 0, 1], 60, p=[(1 - middle) / 2, middle, (1 - middle) / 2])
            scores = sides * between / np.sqrt(1 - middle) + scores * np.sqrt(1 - between**2)
        width = np.hypot(relative * truth["scatter"], truth["outlier_std"])
        is_outlier = generator.random(60) < truth["outlier_fraction"]
        noise = np.where(is_outlier, truth["outlier_mean"] + scores * width, relative * noise)
        with ignoring(UNCONVERGED):
            model = regressor("hmc", random_state=seed, **options)
            draws = model.fit(x[:, None], truth["intercept"] + truth["coef"] * x + noise).posterior_
        # The truth is the groups' root mean square, which "scatter" is only at the first fit.
        varying = model._result.predictor.likelihood.varying
        ends = varying.terms[0].values[[0, -1], None]
        squares = varying.relative(ends, draws["scatter_coef"][0]) ** 2
        draws = {**draws, "scatter": draws["scatter"] * np.sqrt(squares.mean(axis=1))}
        truth["scatter_coef"] = np.log(relative[1] / relative[0]) / (2 * stats.norm.ppf(0.75))
        ranks.append({name: np.mean(draws[name] < truth[name]) for name in truth})
    assert_calibrated(ranks)


@pytest.mark.parametrize("backend", ["em", "hmc"])
def test_units_and_origins_change_nothing_else(backend):
    X, y = awkward(600)
    plain = regressor(backend).fit(X, y)
    moved_X, moved_y = (X + 1e4) * [1e-20, 3e9], (y - 1e3) * 7e15
    moved = regressor(backend).fit(moved_X, moved_y)
    assert (moved.scatter_model_, moved.noise_shape_) == ("varying", "flexible")
    tolerance = 1e-4 if backend == "em" else 0.02  # A rounding can part two chains.
    np.testing.assert_allclose(moved.coef_ * [1e-20, 3e9] / 7e15, plain.coef_, rtol=tolerance)
    scatters = moved.predict_scatter(moved_X) / 7e15, plain.predict_scatter(X)
    np.testing.assert_allclose(*scatters, rtol=tolerance)


@pytest.mark.parametrize("seed", range(10))
def test_terms_are_selected_as_by_naive_stepwise_regression(seed):
    generator = np.random.default_rng(seed)
    terms = generator.normal(size=(60, 8))
    terms[:, 0] = terms[:, 1] + terms[:, 2] + 0.7 * terms[:, 0]  # It stands in for two others.
    response = generator.normal(terms[:, 1:5] @ [1, 1, 0.3, 0.2])

    cost = np.log(60) + 2 * np.log(7)  # BIC's, and prior odds of 1 to 7.

    def squares(chosen):
        return np.linalg.lstsq(np.c_[terms[:, chosen], np.ones(60)], response)[1].item()

    def gain(others, term):
        return (58 - len(others)) * np.log(squares(others) / squares([*others, term])) - cost

    chosen = []
    while (best := max((gain(chosen, j), j) for j in range(8) if j not in chosen))[0] > 0:
        chosen.append(best[1])
    products = 60 * np.cov(terms.T, response, ddof=0)
    assert select_terms(products, 60, [Term(FITTED, None, None)] * 8, 1) == chosen
