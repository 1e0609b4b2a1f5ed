"""Values that belong to no component."""

import numpy as np
import pytest
from helpers import (
    MIXTURE_BACKENDS,
    MIXTURE_SAMPLERS,
    UNCONVERGED,
    assert_calibrated,
    component_ranks,
    groups,
    ignoring,
    mixture,
    warns_of,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from skmix import FitWarning
from skmix.mixture.data._column import ERROR
from skmix.mixture.model import _defaults
from skmix.mixture.model._outliers import OutlierDensity

CLEAN = groups([1200, 800], [0, 4], [1, 0.8])
STRAYS = np.random.default_rng(1).uniform(-30, 30, (100, 1))
FILLS = np.repeat([-999.0, 9999.0], [150, 40])[:, None]
DIRTY = np.vstack([CLEAN, STRAYS, FILLS])


def parameters(model):
    return np.array([model.weights_, model.means_, model.stds_])


@pytest.fixture
def known_strays(monkeypatch):
    """Give strays a known distribution, uniform from -10 to 10, and a prior Beta(4, 12)."""

    def uniform(data):
        center, scale = data.scaling
        return OutlierDensity((np.array([-10, 10]) - center) / scale, np.ones(1))

    monkeypatch.setattr(_defaults, "first_outliers", uniform)
    monkeypatch.setattr(_defaults, "_PRIOR_OUTLIERS", 4.0)
    monkeypatch.setattr(_defaults, "_PRIOR_MEMBERS", 12.0)
    monkeypatch.setattr("skmix.mixture.starts._modes._OUTLIER_ROUNDS", 0)


@pytest.mark.parametrize("backend", MIXTURE_BACKENDS)
def test_strays_and_fill_values_leave_the_components_alone(backend):
    clean, model = mixture().fit(CLEAN), mixture(2, backend, allow_outliers=True).fit(DIRTY)
    errors = [clean.posterior_[name].std(axis=(0, 1)) for name in ("weights", "means", "stds")]
    np.testing.assert_array_less(np.abs(parameters(model) - parameters(clean)), errors)
    assert model.outlier_fraction_ == pytest.approx(290 / 2290, abs=0.01)
    assert model.posterior_["outlier_fraction"].mean() == pytest.approx(290 / 2290, abs=0.01)
    assert model.predict_outlier_proba(DIRTY).mean() == pytest.approx(
        model.outlier_fraction_, abs=1e-3
    )
    assert np.mean(model.predict_outlier_proba(CLEAN) > 0.5) < 0.005
    assert model.predict_outlier_proba([[-999], [9999], [20], [1e300]]).min() > 0.999
    np.testing.assert_allclose(model.predict_proba(DIRTY).sum(axis=1), 1)
    assert model.log_likelihood_ == pytest.approx((10 + 2 - model.aic(DIRTY)) / 2)
    assert "-999, 9999" in model.summary()


@pytest.mark.parametrize("backend", MIXTURE_BACKENDS)
def test_without_strays_nothing_is_flagged(backend):
    model = mixture(2, backend, allow_outliers=True).fit(CLEAN[::5])
    assert np.mean(model.predict_outlier_proba(CLEAN) > 0.5) < 0.005
    np.testing.assert_allclose(
        parameters(model), parameters(mixture(2, backend).fit(CLEAN[::5])), atol=0.02
    )


def test_by_default_there_are_no_outliers():
    model = mixture().fit(CLEAN)
    assert model.outlier_fraction_ == 0
    assert not model.predict_outlier_proba(DIRTY).any()
    assert "outlier_fraction" not in model.posterior_


@given(power=st.integers(-150, 150), far=st.sampled_from([40, 1e9, 1e30, 1e100]))
def test_one_far_value_takes_no_component_in_any_unit(power, far):
    values, scale = np.vstack([CLEAN[::10], [[far]]]), 3 * 10.0**power
    model = mixture("auto", allow_outliers=True, max_components=3).fit(values * scale)
    np.testing.assert_allclose(model.means_ / scale, mixture().fit(values[:-1]).means_, atol=0.03)
    assert list(np.flatnonzero(model.predict_outlier_proba(values * scale) > 0.5)) == [200]


@pytest.mark.parametrize("fills", [[998, 999], [np.finfo(float).max, -np.finfo(float).max], [-20]])
@pytest.mark.parametrize("step", [1e-9, 1])
def test_kinds_of_fill_value(fills, step):
    clean = step * (CLEAN / step).round()
    model = mixture(allow_outliers=True).fit(np.vstack([clean, np.repeat(fills, 300)[:, None]]))
    np.testing.assert_allclose(parameters(model), parameters(mixture().fit(clean)), atol=0.01)


@pytest.mark.parametrize(
    ("values", "options", "mean"),
    [
        (groups([600, 400], [0, 50], [0, 1]), {}, 0),
        (groups([50, 950], [0, 50], [0, 1]), {"fixed_means": [0, np.nan]}, 0),
        (groups([100, 1900], [-50, 0], [1, 1]).round(), {}, -50),
    ],
    ids=["a large spike", "a spike that the user names", "a small rounded group"],
)
def test_what_is_no_fill_value(values, options, mean):
    model = mixture(allow_outliers=True, **options).fit(values)
    assert model.means_[0] == pytest.approx(mean, abs=0.3)
    assert model.outlier_fraction_ < 0.005


@pytest.mark.parametrize(
    ("backend", "strays"),
    [("em", stats.uniform(-10, 25)), ("em", stats.uniform(8, 32)), ("gibbs", stats.norm(2, 10))],
)
def test_auto_makes_no_group_of_the_strays(backend, strays):
    values = np.vstack([CLEAN, strays.rvs((200, 1), random_state=0), FILLS])
    with ignoring(UNCONVERGED):
        model = mixture("auto", backend, allow_outliers=True, n_draws=200, thin=1).fit(values)
    assert model.n_components_ == len(model.peaks_) == 2


def test_auto_keeps_a_small_real_group_among_strays():
    values = np.vstack([groups([1960, 40], [0, 8], [1, 1]), STRAYS])
    model = mixture("auto", allow_outliers=True).fit(values)
    np.testing.assert_allclose(model.means_, [0, 8], atol=0.5)


def test_a_missing_group_warns():
    with pytest.warns(FitWarning, match="a group may be missing"):
        mixture(1, allow_outliers=True).fit(groups([770, 230], [0, 100], [1, 1]))


@pytest.mark.parametrize("backend", ["em", "gibbs"])
def test_columns_weights_streams_and_fixed_weights(backend):
    values, counts = np.unique(DIRTY.round(1), return_counts=True)
    model = mixture(2, backend, allow_outliers=True, fixed_weights=[0.6, 0.4], order_by="weight")
    model.fit(np.column_stack([values, 10 * values]), sample_weight=counts)
    assert model.weights_.tolist() == [[0.6, 0.4]] * 2
    assert model.predict_outlier_proba(np.hstack([DIRTY, DIRTY])).shape == (2290, 2)
    assert model.to_arviz().posterior["outlier_fraction"].dims[-1] == "column"
    means, fractions = model.means_, model.outlier_fraction_
    model.fit(DIRTY[::2].round(1)).partial_fit(DIRTY[1::2].round(1))
    np.testing.assert_allclose(means / [[1], [10]], [model.means_] * 2, atol=0.01)
    np.testing.assert_allclose(fractions, model.outlier_fraction_, atol=1e-3)


def test_strays_beyond_a_limit_stay_strays():
    values = np.vstack([CLEAN, STRAYS])
    sides = 1 * (values > 14) - (values < -10)
    model = mixture(allow_outliers=True).fit(values.clip(-10, 14), censored=sides)
    measured = mixture(allow_outliers=True).fit(values)
    np.testing.assert_allclose(parameters(model), parameters(measured), atol=0.005)
    assert model.outlier_fraction_ == pytest.approx(measured.outlier_fraction_, abs=0.003)


def test_many_rows_and_their_distribution():
    values = groups([120_000, 80_000], [0, 4], [1, 0.8])
    values[::20], values[1::100] = np.linspace(-30, 30, 10_000)[:, None], -999
    model = mixture(allow_outliers=True).fit(values)
    np.testing.assert_allclose(parameters(model), [[0.6, 0.4], [0, 4], [1, 0.8]], atol=0.01)
    assert model.log_likelihood_ == pytest.approx(model.score_samples(values).sum(), abs=1e-3)
    drawn, labels = model.sample(5000)
    assert stats.kstest(drawn[:, 0], model.cdf).pvalue > 0.001
    assert np.mean(labels == -1) == pytest.approx(0.05, abs=0.01)
    assert model.ppf(0.01) == pytest.approx(-18, abs=1.5)


@pytest.mark.parametrize("backend", ["em", "lbfgs"])
def test_the_fit_is_the_naive_maximum_likelihood(backend, known_strays):
    x = np.vstack([CLEAN[::4], STRAYS / 3])[:, 0]
    sides = 1 * (x > 5)

    def terms(p):
        normal, shares = stats.norm(p[2:4], p[4:]), np.array([p[1], 1 - p[1]])
        members = np.where(sides, normal.sf(5) @ shares, normal.pdf(x[:, None]) @ shares)
        return np.array([(1 - p[0]) * members, p[0] * np.where(sides, 5, 1) / 20])

    start = [0.2, 0.6, 0, 4, 1, 0.8]
    bounds = [(0.01, 0.9)] * 2 + [(-1, 5)] * 2 + [(0.3, 3)] * 2
    best = optimize.minimize(
        lambda p: -np.log(terms(p).sum(0)).sum(), start, bounds=bounds, tol=1e-13
    ).x
    model = mixture(2, backend, allow_outliers=True, priors="flat")
    model.fit(x[:, None].clip(max=5), censored=sides)
    np.testing.assert_allclose(
        [model.outlier_fraction_, model.weights_[0], *model.means_, *model.stds_], best, atol=1e-3
    )
    proba = model.predict_outlier_proba(x[:, None].clip(max=5), censored=sides)
    np.testing.assert_allclose(proba, terms(best)[1] / terms(best).sum(0), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("backend", MIXTURE_SAMPLERS)
def test_simulation_based_calibration(backend, known_strays):
    priors = {
        "weights": stats.dirichlet([3, 5]),
        "means": stats.norm([0, 2], 1),
        "variances": stats.invgamma(5, scale=2),
    }
    generator, ranks = np.random.default_rng(0), []
    for seed in range(150):
        weights, fraction = generator.dirichlet([3, 5]), generator.beta(4, 12)
        means = priors["means"].rvs(random_state=generator)
        stds = np.sqrt(priors["variances"].rvs(2, random_state=generator))
        labels, is_stray = generator.choice(2, 25, p=weights), generator.random(25) < fraction
        values = np.where(
            is_stray, generator.uniform(-10, 10, 25), generator.normal(means[labels], stds[labels])
        )
        options = {"n_chains": 1, "n_draws": 200, "n_warmup": 150, "thin": 3, "random_state": seed}
        model = mixture(2, backend, priors=priors, allow_outliers=True, **options)
        with ignoring(UNCONVERGED, "has one peak", "belong to no component"):
            draws = model.fit(values[:, None]).posterior_
        truth = {"weights": weights, "means": means, "stds": stds}
        own = component_ranks(draws, truth)
        ranks.append({**own, "fraction": np.mean(draws["outlier_fraction"] < fraction)})
    assert_calibrated(ranks)


def test_without_information_the_posterior_of_k_is_its_prior(known_strays, monkeypatch):
    # Under huge errors every component has one density at every row. Strays get the same.
    def level(self, points, ranges):
        return stats.norm.logpdf(0, 0, np.sqrt(points[ERROR]))

    monkeypatch.setattr(OutlierDensity, "log_densities", level)
    monkeypatch.setattr(_defaults, "_PRIOR_OUTLIERS", 12.0)
    monkeypatch.setattr("skmix.mixture._fit.about_recording", lambda *_: {})
    model = mixture("auto", "gibbs", max_components=5, n_draws=5000, thin=4, allow_outliers=True)
    # Splits and merges are seldom accepted unless the means are about a width apart.
    model.set_params(priors={"means": stats.norm(0, 0.5), "variances": stats.invgamma(8, scale=7)})
    monkeypatch.setattr("skmix.mixture.starts._sizes.PLAUSIBLE_BIC", -np.inf)
    with warns_of("error bars in x_err"):
        model.fit(CLEAN[::20], x_err=1e9)
    np.testing.assert_allclose(model.n_components_proba_, 0.2, atol=0.02)
