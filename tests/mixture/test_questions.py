"""How many groups, where to cut, quantiles, measurement errors and streams."""

import pickle
import re
import tracemalloc

import numpy as np
import pytest
from helpers import MIXTURE_BACKENDS, UNCONVERGED, groups, ignoring, mixture
from scipy import optimize, stats

from skmix import BayesianGaussianMixture1D

X = groups([120, 80], [0, 4], [1, 0.6])


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["em", "lbfgs", "gibbs"])
@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_auto_finds_separated_groups(backend, size):
    values = groups([600 // size] * size, 7.0 * np.arange(size), np.ones(size))
    model = mixture("auto", backend, max_components=7).fit(values)
    assert model.n_components_ == size
    np.testing.assert_allclose(model.means_, 7 * np.arange(size), atol=0.35)
    if backend == "gibbs":
        assert model.n_components_proba_.argmax() == size - 1
    else:
        assert model.bic_scores_.argmin() == size - 1
        assert model.bic_scores_.min() == pytest.approx(model.bic(values))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"priors": "richardson-green"},
        {"equal_variance": True},
        {"priors": {"variances": stats.invgamma(3)}},
    ],
)
def test_without_information_the_posterior_of_k_is_its_prior(options):
    model = mixture("auto", "gibbs", max_components=5, n_draws=5000, thin=4, **options)
    with ignoring("normal groups", "error bars in x_err"):
        model.fit(X[::20], x_err=1e9)
    np.testing.assert_allclose(model.n_components_proba_, 0.2, atol=0.02)


@pytest.mark.slow
def test_the_density_averages_over_k():
    model = mixture("auto", "gibbs", priors="richardson-green").fit(X[::8])
    grid = np.sinh(np.linspace(-7, 7, 1201))[:, None]
    density = np.exp(model.score_samples(grid))
    assert np.sum(density * np.gradient(grid[:, 0])) == pytest.approx(1, abs=1e-3)
    expected = 0
    for size, chance in enumerate(model.n_components_proba_, 1):
        with ignoring(UNCONVERGED, "modes of similar weight"):
            expected += chance * np.exp(
                mixture(size, "gibbs", priors="richardson-green", thin=1)
                .fit(X[::8])
                .score_samples(grid)
            )
    np.testing.assert_allclose(density, expected, atol=0.006)
    assert stats.kstest(model.sample(1000)[0][:, 0], model.cdf).pvalue > 0.001


@pytest.mark.parametrize("backend", ["em", "gibbs"])
def test_columns_with_fewer_groups_are_padded(backend):
    both = np.hstack([groups([300], [0], [1]), groups([100] * 3, [0, 8, 16], [1] * 3)])
    model = mixture("auto", backend, max_components=5).fit(both)
    assert list(model.n_components_) == [1, 3]
    assert list(model.weights_[0]) == [1, 0, 0]
    assert np.isfinite([model.means_, model.stds_]).all()
    assert np.isnan(model.thresholds_[0]).all()
    assert not model.predict_proba(both)[:, 0, 1:].any()
    assert not model.posterior_["weights"][:, :, 0, 1:].any()
    assert model.transform(both).shape == (300, len(model.get_feature_names_out()))


def test_thresholds_match_the_closed_form():
    equal = mixture(equal_variance=True).fit(X)
    shift = (
        equal.stds_[0] ** 2 * np.log(equal.weights_[0] / equal.weights_[1]) / np.ptp(equal.means_)
    )
    assert equal.thresholds_[0] == pytest.approx(equal.means_.mean() + shift)
    model = mixture(order_by="std").fit(X)
    crossing = optimize.brentq(lambda x: model.predict_proba([[x]])[0, 0] - 0.5, 0, 4)
    assert model.thresholds_[0] == pytest.approx(crossing)


def test_each_draw_has_its_threshold():
    model = mixture(2, "gibbs").fit(X)
    draws = model.posterior_
    terms = draws["weights"] * stats.norm.pdf(draws["thresholds"], draws["means"], draws["stds"])
    np.testing.assert_allclose(terms[..., 0], terms[..., 1])
    assert model.predict_proba([model.thresholds_])[0, 0] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("backend", ["em", "gibbs"])
def test_rows_past_an_outer_crossing_are_reported(backend):
    values = groups([3000, 3000], [2, 5], [0.3, 1.5])
    model = mixture(2, backend).fit(values)
    crossing = optimize.brentq(lambda x: model.predict_proba([[x]])[0, 0] - 0.5, -2, 2)
    note = re.search(r"Below (\S+), past an outer crossing.* about (\S+)%", model.summary())
    assert float(note[1]) == pytest.approx(crossing, abs=1e-3)
    differs = model.predict(values) != np.digitize(values[:, 0], model.thresholds_)
    assert float(note[2]) == pytest.approx(100 * differs.mean(), abs=0.15)
    assert "crossing" not in mixture(2, backend).fit(values[values > 1.5][:, None]).summary()


def test_densities_that_do_not_cross():
    model = mixture(fixed_weights=[0.95, 0.05], fixed_means=[0, 0.5], fixed_stds=[1, 1]).fit(X)
    assert np.isnan(model.thresholds_[0])
    assert "do not cross" in model.summary()


@pytest.mark.parametrize("backend", ["em", "gibbs"])
@pytest.mark.parametrize("values", [X, groups([50, 50], [1e-9, 2e-9], [1e-12, 1e-10])])
def test_ppf_inverts_cdf(backend, values):
    model = mixture(2, backend).fit(values)
    levels = np.array([1e-12, 1e-6, 0.1, 0.5, 0.6, 0.99, 1 - 1e-6, 1 - 1e-9])
    back = model.cdf(model.ppf(levels))
    np.testing.assert_allclose(back, levels, rtol=1e-9)
    np.testing.assert_allclose(1 - back, 1 - levels, rtol=1e-6)
    assert list(model.ppf([0, 1])) == [-np.inf, np.inf]
    assert model.cdf(model.ppf(0.25)) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("backend", "size"), [*((each, 400) for each in MIXTURE_BACKENDS), ("em", 10_000)]
)
def test_measurement_errors_give_the_true_widths(backend, size):
    generator = np.random.default_rng(1)
    x_err = generator.uniform(0.2, 1.2, (2 * size, 1))
    values = generator.normal(groups([size, size], [0, 4], [0.5, 0.5]), x_err)
    model = mixture(2, backend).fit(values, x_err=x_err)
    low, high = np.quantile(model.posterior_["stds"], [0.005, 0.995], axis=(0, 1))
    assert np.all((low < 0.5) & (high > 0.5) & (high < 0.7))
    assert mixture().fit(values).stds_.min() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"truncation": (-9, None), "allow_outliers": True},
        {"n_components": "auto", "backend": "gibbs", "max_components": 3},
    ],
)
def test_a_large_sample_takes_little_memory_beside_itself(options):
    model = mixture(**options).fit(X)
    model.sample()
    tracemalloc.start()
    values, labels = model.sample(500_000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2 * (values.nbytes + labels.nbytes)
    assert stats.kstest(values[-5_000:, 0], model.cdf).pvalue > 0.001
    np.testing.assert_allclose([values[labels == k].mean() for k in (0, 1)], model.means_, atol=0.1)


def stream(model, values, n_chunks):
    with ignoring(
        "normal groups", "modes of similar weight"
    ):  # Early chunks of a sorted stream hold one group's tail.
        for chunk in np.array_split(values, n_chunks):
            model.partial_fit(chunk)
    return model


def parameters(model):
    return np.array([model.weights_, model.means_, model.stds_])


@pytest.mark.parametrize("backend", MIXTURE_BACKENDS)
def test_a_short_stream_is_the_one_shot_fit(backend):
    streamed = stream(mixture(2, backend), np.sort(X, axis=0), 3)
    np.testing.assert_allclose(
        parameters(streamed), parameters(mixture(2, backend).fit(X)), rtol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "values",
    [
        groups([120_000, 60_000, 20_000], [0, 3, 7], [1, 0.7, 1.5]),
        groups([100_000, 100_000, 1], [0, 4, 1e9], [1, 1, 1]),
        groups([100_000, 99_800, 200], 1.7e12 + np.array([0, 4000, 1500]), [1000, 1000, 2]),
    ],
    ids=["overlapping", "far value", "narrow and rare, far from zero"],
)
def test_a_long_stream_in_any_order_is_the_one_shot_fit(values):
    whole = mixture(3).fit(values)
    ascending = stream(mixture(3), np.sort(values, axis=0), 8)
    shuffled = stream(mixture(3), np.random.default_rng(0).permutation(values), 5)
    errors = np.array(
        [whole.posterior_[name].std(axis=(0, 1)) for name in ("weights", "means", "stds")]
    )
    assert np.all(np.abs(parameters(ascending) - parameters(whole)) < 0.05 * errors)
    assert np.all(np.abs(parameters(ascending) - parameters(shuffled)) < 0.01 * errors)
    assert len(pickle.dumps(ascending)) < 2_000_000


def test_partial_fit_continues_a_fit_and_a_pickled_stream():
    values = np.random.default_rng(0).permutation(groups([9000, 6000], [0, 4], [1, 0.6]))
    model = pickle.loads(
        pickle.dumps(mixture().fit(values[:9000]).partial_fit(values[9000:10_000]))
    )
    model.partial_fit(values[10_000:], sample_weight=np.full(5000, 2))
    whole = mixture().fit(values, sample_weight=np.repeat([1, 2], [10_000, 5000]))
    np.testing.assert_allclose(parameters(model), parameters(whole), atol=1e-3)
    np.testing.assert_array_equal(parameters(model.fit(X)), parameters(mixture().fit(X)))


def test_partial_fit_collects_until_it_can_fit():
    model = BayesianGaussianMixture1D(random_state=0)
    with pytest.warns(UserWarning, match="Nothing is fitted yet"):
        model.partial_fit(X[:1])
    np.testing.assert_allclose(parameters(model.partial_fit(X[1:])), parameters(mixture().fit(X)))


@pytest.mark.parametrize("backend", MIXTURE_BACKENDS)
def test_one_component_has_a_summary_without_thresholds(backend):
    summary = mixture(1, backend).fit(groups([100], [5], [1])).summary()
    assert "means[0]" in summary
    assert "thresholds" not in summary
