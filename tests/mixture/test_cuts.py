"""Truncated and censored columns, against a naive likelihood."""

import numba
import numpy as np
import pandas as pd
import pytest
import sklearn
from astropy import units
from helpers import (
    UNCONVERGED,
    assert_calibrated,
    component_ranks,
    groups,
    ignoring,
    mixture,
)
from scipy import integrate, optimize, stats
from sklearn.model_selection import GridSearchCV, KFold

from skmix import FitWarning
from skmix.mixture.model._density import log_mass, range_moments

POPULATION = np.random.default_rng(0).permutation(groups([900, 600], [0, 4], [1, 0.8]))
WINDOW = -0.3, 5.0


def naive_terms(x, sides, window, x_err, weights, means, stds):
    """Return each row's and each component's part of the likelihood."""
    normal = stats.norm(means, np.hypot(stds, x_err))
    low, high = normal.cdf(window[0]), normal.cdf(window[1])
    limits = np.where(sides < 0, normal.cdf(x) - low, high - normal.cdf(x))
    recorded = np.sum(weights * (high - low), axis=-1, keepdims=True)
    return weights * np.where(sides == 0, normal.pdf(x), limits) / recorded


def observe(kind, population=POPULATION):
    """Return the values, their sides, the window and the errors."""
    generator = np.random.default_rng(1)
    x_err = generator.uniform(0.1, 0.6, population.shape) * ("errors" in kind)
    x, window = generator.normal(population, x_err), (-np.inf, np.inf)
    if "truncated" in kind:
        kept, window = ((x > WINDOW[0]) & (x < WINDOW[1]))[:, 0], WINDOW
        x, x_err = x[kept], x_err[kept]
    low = generator.uniform(-0.2, 0.6, x.shape) if "own limits" in kind else 0.0
    sides = (1 * (x > 4.5) - (x < low)) * ("censored" in kind)
    return np.where(sides, np.clip(x, low, 4.5), x), sides, window, x_err


KINDS = [
    "truncated",
    "censored",
    "censored at their own limits",
    "truncated and censored",
    "truncated and censored at their own limits, with errors",
]


@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_is_the_naive_maximum_likelihood(kind):
    x, sides, window, x_err = seen = observe(kind)
    repeats = 1 + np.arange(len(x)) % 3

    def loss(p):
        return -repeats @ np.log(
            naive_terms(*seen, np.array([p[0], 1 - p[0]]), p[1:3], p[3:]).sum(1)
        )

    bounds = [(0.1, 0.9), (-3, 2), (2, 6), (0.3, 3), (0.3, 3)]
    best = optimize.minimize(loss, [0.6, 0, 4, 1, 0.8], bounds=bounds, jac="3-point", tol=1e-13)
    for backend in ("em", "lbfgs"):
        model = mixture(2, backend, priors="flat", truncation=window)
        model.fit(x, sample_weight=repeats, x_err=x_err, censored=sides)
        found = [model.weights_[0], *model.means_, *model.stds_]
        np.testing.assert_allclose(found, best.x, atol=2e-3)
        assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-4)
        assert np.diff(model.trace_["log_posterior"]).min() > -1e-8
        assert model.aic(x, repeats, x_err=x_err, censored=sides) == pytest.approx(
            2 * best.fun + 10
        )


def test_em_alone_reaches_the_maximum(monkeypatch):
    monkeypatch.setattr("skmix.mixture.backends._choice.climb_by_gradient", None)
    x, sides, window, _ = observe("truncated and censored", POPULATION[POPULATION < 2][:, None])
    model = mixture(1, priors="flat", truncation=window).fit(x, censored=sides)
    best = optimize.minimize(
        lambda p: -np.log(naive_terms(x, sides, window, 0, 1, *p)).sum(),
        [0, 1],
        method="Nelder-Mead",
    )
    np.testing.assert_allclose([*model.means_, *model.stds_], best.x, atol=1e-3)


def test_many_rows_with_their_own_limits():
    x, sides, *_ = seen = observe(KINDS[2], groups([120_000, 80_000], [0, 4], [1, 0.8]))
    model = mixture(priors="flat").fit(x, censored=sides)
    fitted = np.array([model.weights_, model.means_, model.stds_])
    assert model.log_likelihood_ == pytest.approx(
        np.log(naive_terms(*seen, *fitted).sum(1)).sum(), abs=1e-3
    )
    np.testing.assert_allclose(fitted, [[0.6, 0.4], [0, 4], [1, 0.8]], atol=0.015)


@pytest.mark.parametrize("backend", ["em", "metropolis"])
def test_predictions_are_the_naive_ones(backend):
    x, sides, window, x_err = observe(KINDS[-1], POPULATION[:400])
    with ignoring(UNCONVERGED):
        model = mixture(2, backend, truncation=window, n_draws=50).fit(
            x, x_err=x_err, censored=sides
        )
    names, per_cell = ("weights", "means", "stds"), {"x_err": x_err, "censored": sides}
    draws = [getattr(model, f"{name}_")[None, None] for name in names]
    if backend != "em":
        draws = [model.posterior_[name].reshape(-1, 1, 2) for name in names]
    terms = naive_terms(x, sides, window, x_err, *draws)
    np.testing.assert_allclose(model.score_samples(x, **per_cell), np.log(terms.sum(2).mean(0)))
    shares = (terms / terms.sum(2, keepdims=True)).mean(0)
    np.testing.assert_allclose(model.predict_proba(x, **per_cell), shares, atol=1e-12)
    np.testing.assert_array_equal(model.predict(x, **per_cell), shares.argmax(1))
    if backend != "em":
        exported = model.to_arviz().log_likelihood["X"].values
        np.testing.assert_allclose(exported.reshape(-1, len(x)), np.log(terms.sum(2)))


@pytest.mark.parametrize("backend", ["em", "metropolis"])
@pytest.mark.parametrize("allow_outliers", [False, True])
def test_the_distribution_is_that_of_the_recorded_values(backend, allow_outliers):
    x, *_ = observe("truncated")
    with ignoring(UNCONVERGED):
        model = mixture(
            2, backend, truncation=WINDOW, allow_outliers=allow_outliers, n_draws=30
        ).fit(x)
    grid, levels = np.linspace(*WINDOW, 1001), np.array([0, 1e-9, 0.2, 0.7, 1 - 1e-9, 1])
    areas = integrate.cumulative_trapezoid(np.exp(model.score_samples(grid[:, None])), grid)
    np.testing.assert_allclose(model.cdf(grid[1:]), areas, atol=1e-5)
    np.testing.assert_allclose(model.cdf(model.ppf(levels)), levels, rtol=1e-5)
    assert list(model.ppf([0, 1])) == list(WINDOW)
    assert list(model.score_samples([[-1], [6]])) == [-np.inf] * 2
    assert list(model.cdf([-1, 6])) == [0, 1]
    assert stats.kstest(model.sample(3000)[0][:, 0], model.cdf).pvalue > 0.001


@numba.njit
def mass_and_moments(low, high, width):
    found = log_mass(low, high, width)
    return found, range_moments(low, high, width, found)


@pytest.mark.parametrize("low", [-30, -3, 0, 2, 30])
@pytest.mark.parametrize("width", [1e-20, 2e-5, 2e-4, 9e-4, 0.01, 3])
def test_a_range_s_mass_and_moments_match_quadrature(low, width):
    nodes, weights = np.polynomial.legendre.leggauss(100)
    z = low + width * (nodes + 1) / 2
    masses = stats.norm.pdf(z) * weights * width / 2
    found, moments = mass_and_moments(float(low), low + float(width), float(width))
    assert found == pytest.approx(np.log(masses.sum()), abs=1e-8)
    expected = [np.average(z**power, weights=masses) for power in (1, 2)]
    np.testing.assert_allclose(moments, expected, rtol=1e-6, atol=1e-9)


def test_em_s_intervals_follow_the_ridge_of_a_halved_group():
    x, priors = groups([2400, 1600], [0, 4], [1, 0.8]), {"means": stats.norm(0, 30)}
    fits = [mixture(2, each, truncation=(0, None), priors=priors) for each in ("em", "metropolis")]
    bent, exact = (model.fit(x[x > 0][:, None]).posterior_ for model in fits)
    for name in ("weights", "means", "stds"):
        for end, level in zip(
            np.quantile(bent[name][..., 0], [0.05, 0.95]), [0.05, 0.95], strict=True
        ):
            assert np.mean(exact[name][..., 0] < end) == pytest.approx(level, abs=0.07)


def test_a_window_far_in_the_tail():
    values = stats.truncnorm.rvs(12, np.inf, size=(500, 1), random_state=0)
    with pytest.warns(FitWarning, match="beyond the limits"):
        model = mixture(1, truncation=(12, None), fixed_means=[0], priors="flat").fit(values)
    assert model.stds_[0] == pytest.approx(1, abs=0.07)
    expected = stats.truncnorm.logpdf(values[:, 0], 12 / model.stds_[0], np.inf, 0, model.stds_[0])
    np.testing.assert_allclose(model.score_samples(values), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["truncated", "censored"])
def test_simulation_based_calibration(kind):
    priors = {
        "weights": stats.dirichlet([4, 4]),
        "means": stats.norm([0, 3], 0.7),
        "variances": stats.invgamma(5, scale=4),
    }
    generator, ranks = np.random.default_rng(0), []
    for seed in range(150):
        truth = {
            name: priors[name].rvs(1 + (name != "weights"), random_state=generator).ravel()
            for name in priors
        }
        truth["stds"] = np.sqrt(truth.pop("variances"))
        labels = generator.choice(2, 2000, p=truth["weights"])
        x = generator.normal(truth["means"][labels], truth["stds"][labels])[:, None]
        options = {"n_chains": 1, "n_draws": 200, "n_warmup": 150, "thin": 3, "random_state": seed}
        model = mixture(2, "metropolis", priors=priors, n_init=1, **options)
        with ignoring(UNCONVERGED, "has one peak", "almost wholly beyond"):
            if kind == "truncated":
                model.set_params(truncation=(0, 4)).fit(x[(x > 0) & (x < 4)][:30, None])
            else:
                model.fit(x[:30].clip(0, 4), censored=1 * (x[:30] > 4) - (x[:30] < 0))
        draws = model.posterior_
        ranks.append(component_ranks(draws, truth))
    assert_calibrated(ranks)


@pytest.mark.parametrize("backend", ["em", "lbfgs"])
@pytest.mark.parametrize("kind", ["truncated", "censored"])
def test_auto_spends_no_component_on_the_cut(backend, kind):
    x, sides, window, _ = observe(kind)
    model = mixture("auto", backend, truncation=window, max_components=4).fit(x, censored=sides)
    assert model.n_components_ == 2
    assert model.bic_scores_.min() == pytest.approx(model.bic(x, censored=sides))
    np.testing.assert_allclose(model.peaks_, [0, 4], atol=0.35)


def test_each_column_has_its_own_window_mask_and_unit():
    x, sides, *_ = observe("truncated and censored")
    single = mixture(truncation=WINDOW).fit(x[1:], censored=sides[1:])
    table, ends = (
        np.ma.array(np.hstack([x, -x])),
        ([WINDOW[0], -WINDOW[1]], [WINDOW[1], -WINDOW[0]]),
    )
    table[0] = np.ma.masked
    both = mixture(truncation=ends).fit(table, censored=np.hstack([sides, -sides]))
    np.testing.assert_allclose(both.means_, [single.means_, -single.means_[::-1]], atol=1e-3)
    metric = mixture(truncation=WINDOW * units.km).fit(1000 * x[1:] * units.m, censored=sides[1:])
    np.testing.assert_allclose(metric.means_ / 1000, single.means_, atol=1e-3)


def test_a_histogram_may_have_empty_bins_outside_the_window():
    counts, edges = np.histogram(observe("truncated")[0], np.linspace(-2.3, 7, 94))
    centers = (edges[:-1, None] + edges[1:, None]) / 2
    model = mixture(truncation=WINDOW).fit(centers, sample_weight=counts)
    total = model.score(centers, sample_weight=counts) * counts.sum()
    assert total == pytest.approx(model.log_likelihood_)
    assert model.aic(centers, counts) == pytest.approx(10 - 2 * total)


def test_a_truncated_stream_goes_on_and_a_censored_fit_cannot():
    x, *_ = observe("truncated")
    streamed = mixture(truncation=WINDOW).partial_fit(x[:500]).partial_fit(x[500:])
    np.testing.assert_allclose(streamed.means_, mixture(truncation=WINDOW).fit(x).means_, atol=1e-4)
    x, sides, *_ = observe("censored")
    with pytest.raises(ValueError, match=r"censored.*Call fit"):
        mixture().fit(x, censored=sides).partial_fit(x)


def test_a_search_passes_the_limits_to_score_or_is_told_to():
    x, sides, *_ = observe("censored")
    with pytest.warns(UserWarning, match="Pass censored="):
        mixture().fit(x, censored=sides).score(x)
    search = GridSearchCV(mixture(), {"n_components": [1, 2]}, cv=KFold(3))
    with sklearn.config_context(enable_metadata_routing=True):
        assert search.fit(x, censored=sides).best_params_ == {"n_components": 2}


def test_a_group_under_the_detection_limit_warns():
    x = groups([300, 700], [-6, 4], [1, 1])
    with pytest.warns(FitWarning) as caught:
        model = mixture().fit(x.clip(0), censored=-1 * (x < 0))
    assert any("beyond the limits" in str(each.message) for each in caught)
    np.testing.assert_allclose([model.weights_[1], model.means_[1]], [0.7, 4], atol=0.1)


@pytest.mark.parametrize(
    ("options", "censored", "message"),
    [
        ({"truncation": 0}, None, "not a pair"),
        ({"truncation": (3, 1)}, None, "leaves no room"),
        ({"truncation": (np.nan, 9)}, None, "leaves no room"),
        ({"truncation": ([0, 0], None)}, None, "1 column"),
        ({"truncation": ("low", None)}, None, "truncation holds text"),
        ({"truncation": (2, None)}, None, r"'size' has the value 1\.0 in row 0.*Widen"),
        ({"truncation": (1, None)}, [-1, 0, 0, 0], "censored value beyond 1"),
        ({"truncation": (0, None), "backend": "gibbs"}, None, 'truncation.*"metropolis"'),
        ({"n_components": "auto", "backend": "gibbs"}, [1, 0, 0, 0], 'censored.*"em"'),
        ({}, [True, False, False, False], "boolean"),
        ({}, [2, 0, 0, 0], "not -1, 0 or 1"),
        ({}, [1, 0], "censored has shape"),
        ({}, [1, 1, 1, 1], "0 distinct uncensored"),
        ({"allow_outliers": "yes"}, None, "allow_outliers"),
    ],
)
def test_bad_cuts_are_refused(options, censored, message):
    model = mixture().fit(POPULATION)
    before = model.means_
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(pd.Series([1.0, 2, 3, 4], name="size"), censored=censored)
    assert model.means_ is before
