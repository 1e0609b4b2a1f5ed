"""Mixture data as people bring it, and the shortcuts for many rows. Any warning fails a test."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from helpers import (
    MIXTURE_BACKENDS,
    UNCONVERGED,
    assert_same_posterior,
    groups,
    ignoring,
    load,
    mixture,
    mixture_log_density,
    warns_of,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.base import clone

every_backend = pytest.mark.parametrize("backend", MIXTURE_BACKENDS)
X = groups([120, 80], [0, 5], [1, 0.6])


@cache
def plain_fit(backend):
    return mixture(2, backend).fit(X)


@every_backend
@given(power=st.integers(-160, 160), shift=st.floats(-1e5, 1e5))
def test_units_and_origins_change_nothing_else(backend, power, shift):
    scale = 3 * 10.0**power
    plain, moved = plain_fit(backend), mixture(2, backend).fit((X + shift) * scale)
    tolerance = 1e-5 if backend in ("em", "lbfgs") else 0.01  # A rounding can part two chains.
    np.testing.assert_allclose(moved.means_ / scale - shift, plain.means_, atol=tolerance)
    np.testing.assert_allclose(moved.stds_ / scale, plain.stds_, atol=tolerance)
    assert moved.score((X + shift) * scale) + np.log(scale) == pytest.approx(
        plain.score(X), abs=tolerance
    )


@every_backend
def test_two_tiny_groups(backend):
    model = mixture(2, backend).fit(groups([100, 100], [1e-9, 2e-9], [1e-12, 1e-11]))
    np.testing.assert_allclose(model.means_, [1e-9, 2e-9], rtol=2e-3)
    np.testing.assert_allclose(model.stds_, [1e-12, 1e-11], rtol=0.15)


@every_backend
def test_two_values_in_float32(backend):
    values = np.repeat(np.float32([0, 9999]), [60, 40])[:, None]
    model = mixture(2, backend).fit(values)
    np.testing.assert_allclose(model.means_, [0, 9999], atol=0.1)
    np.testing.assert_array_equal(model.predict(values), values[:, 0] > 0)


@every_backend
def test_ten_copies_of_one_value(backend):
    model = mixture(2, backend).fit(groups([100, 10], [0, 10], [1, 0]))
    np.testing.assert_allclose(model.means_, [0, 10], atol=0.2)
    np.testing.assert_allclose(model.weights_, [10 / 11, 1 / 11], atol=0.01)
    assert 0 < model.stds_[1] < 0.1


@every_backend
@pytest.mark.parametrize("center", [0.5, 5])
def test_many_exact_zeros(backend, center):
    model = mixture(2, backend).fit(groups([600, 400], [0, center], [0, 1]))
    np.testing.assert_allclose(
        [model.weights_, model.means_, model.stds_], [[0.6, 0.4], [0, center], [0, 1]], atol=0.1
    )


@every_backend
@pytest.mark.parametrize("stray", [[], [[0.37]]])
def test_rounding_makes_no_spikes(backend, stray):
    values = np.array([*np.round(groups([600, 400], [0, 5], [1, 1])), *stray])
    np.testing.assert_allclose(mixture(2, backend).fit(values).stds_, np.sqrt(1 + 1 / 12), rtol=0.1)
    with ignoring(UNCONVERGED):
        assert mixture(4, backend, thin=1).fit(values).stds_.min() > 0.5


@pytest.mark.parametrize("backend", ["em", "gibbs"])
def test_rounding_adds_no_groups(backend):
    assert (
        mixture("auto", backend).fit(np.round(groups([6000, 4000], [0, 5], [1, 1]))).n_components_
        == 2
    )


@every_backend
@pytest.mark.parametrize("far", [1e9, 1e30])
def test_one_far_value(backend, far):
    values = np.vstack([X, [[far]]])
    model = mixture(3, backend).fit(values)
    np.testing.assert_allclose(model.means_, [0, 5, far], atol=0.2, rtol=1e-9)
    np.testing.assert_allclose(model.stds_[:2], [1, 0.6], rtol=0.15)
    assert model.log_likelihood_ > -450
    assert model.predict(values)[-1] == 2


@pytest.mark.parametrize("backend", ["em", "lbfgs"])
def test_a_collapsed_component_does_not_win(backend):
    values = np.vstack([X, [[-2.5]] * 4])
    start = {"means_init": [-2.5, 2], "stds_init": [0.001, 3]}
    assert mixture(2, backend, priors="flat", **start).fit(values).stds_.min() > 0.5
    with warns_of("collapsed", "not 2 normal groups"):
        alone = mixture(2, backend, priors="flat", n_init=1, **start).fit(values)
    assert np.isfinite([*alone.stds_, alone.log_likelihood_]).all()


@every_backend
def test_a_histogram_is_its_repeated_centers(backend):
    counts, edges = np.histogram(X, 40)
    centers = (edges[:-1, None] + edges[1:, None]) / 2
    weighted = mixture(2, backend).fit(centers, sample_weight=counts)
    repeated = mixture(2, backend).fit(centers.repeat(counts, axis=0)[::-1])
    np.testing.assert_allclose(weighted.posterior_["means"], repeated.posterior_["means"])
    assert weighted.bic(centers, counts) == pytest.approx(
        repeated.bic(centers.repeat(counts, axis=0))
    )


@every_backend
def test_weights_are_repeats(backend):
    weights = np.arange(200) % 4
    values = X.repeat(weights, axis=0)
    values += 1e-9 * np.arange(len(values))[:, None]  # Or they would be merged into weights.
    priors = {"means": stats.norm(0, 10), "variances": stats.invgamma(2)}
    model = mixture(2, backend, priors=priors, n_draws=2000)
    weighted, repeated = clone(model).fit(X, sample_weight=weights), model.fit(values)
    assert_same_posterior(weighted, repeated, ["weights", "means", "stds"])
    assert weighted.log_likelihood_ == pytest.approx(repeated.log_likelihood_, abs=0.05)


HARD = {
    "overlapping": (
        groups([30_000, 20_000, 10_000], [0, 2.5, 5.5], [1, 0.8, 1.5]),
        [0, 2.5, 5.5],
        [1, 0.8, 1.5],
    ),
    "heavy tails": (np.random.default_rng(0).standard_t(1.5, (60_000, 1)), [0, 0, 0], [1, 5, 100]),
    "far value": (groups([30_000, 30_000, 2], [0, 3, 1e9], [1, 1, 1]), [0, 3, 1e9], [1, 1, 1]),
    "narrow": (groups([30_000, 30_000, 60], [0, 4, 0.5], [1, 1, 1e-4]), [0, 0.5, 4], [1, 1e-4, 1]),
    "rare": (groups([30_000, 30_000, 60], [0, 3, 9], [1, 1, 0.3]), [0, 3, 9], [1, 1, 0.3]),
}


def plain_em(x, weights, means, stds, n_steps):
    for _ in range(n_steps):
        shares = special.softmax(np.log(weights) + stats.norm.logpdf(x, means, stds), axis=1)
        counts = shares.sum(axis=0)
        weights, means = counts / len(x), (shares * x).sum(axis=0) / counts
        stds = np.sqrt((shares * (x - means) ** 2).sum(axis=0) / counts)
    return mixture_log_density(x, weights, means, stds).sum()


@pytest.mark.parametrize("name", HARD)
def test_compression_finds_the_optimum_of_all_rows(name):
    values, means, stds = HARD[name]
    model = mixture(3, priors="flat").fit(values)
    fitted = model.weights_, model.means_, model.stds_
    assert model.log_likelihood_ == pytest.approx(
        mixture_log_density(values, *fitted).sum(), abs=1e-4
    )
    assert plain_em(values, *fitted, 10) - model.log_likelihood_ < 1e-3
    assert plain_em(values, [0.5, 0.001, 0.499], means, stds, 20) - model.log_likelihood_ < 1e-3
    assert np.diff(model.trace_["log_posterior"]).min() > -1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_metropolis_on_compressed_values_matches_gibbs_on_all(name):
    values = HARD[name][0]
    values = np.vstack([values[:-60:8], values[-60:]])
    options = {
        "order_by": "std" if name == "heavy tails" else "mean",
        "n_chains": 2,
        "n_warmup": 100,
    }
    fits = [mixture(3, backend, **options).fit(values) for backend in ("gibbs", "metropolis")]
    assert_same_posterior(*fits, ["weights", "means", "stds"])


def test_a_million_rows_take_little_memory():
    values = groups([500_000, 500_000], [0, 3], [1, 1])
    mixture().fit(values[::10])
    tracemalloc.start()
    mixture().fit(values).predict_proba(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * values.nbytes


def test_a_normalised_histogram_warns():
    counts, edges = np.histogram(X, 40)
    with pytest.warns(UserWarning) as caught:
        mixture().fit(edges[:-1, None], sample_weight=counts / counts.sum())
    assert "weights count repeats" in str(caught[0].message)


@pytest.mark.parametrize("scale", [1, 0.01, 100])
@pytest.mark.parametrize("bins", [12, 40, np.geomspace(1, 12, 30) - 4])
def test_a_histogram_of_densities_warns(scale, bins):
    edges = scale * np.histogram_bin_edges(X, bins)
    densities, centers = (
        np.histogram(scale * X, edges, density=True)[0],
        (edges[:-1] + edges[1:]) / 2,
    )
    with pytest.warns(UserWarning) as caught:
        mixture().fit(centers[:, None], sample_weight=densities)
    assert "density=False" in str(caught[0].message)
    mixture().fit(centers[:, None], sample_weight=densities * 200 / densities.sum())


@pytest.mark.parametrize("backend", ["em", "lbfgs"])
def test_flat_priors_find_a_narrow_group_inside_a_wide_one(backend):
    values, counts = load("gvhd_cd4").T
    for seed in range(10 if backend == "em" else 2):
        model = mixture(2, backend, priors="flat", random_state=seed)
        assert model.fit(values[:, None], sample_weight=counts).log_likelihood_ > -54653


@pytest.mark.parametrize("seed", range(5))
def test_with_flat_priors_a_further_component_never_fits_worse(seed):
    values, counts = load("geyser_duration").T
    with ignoring("component collapsed", "components coincide"):
        fits = [
            mixture(size, priors="flat", random_state=seed).fit(values[:, None], None, counts)
            for size in range(1, 7)
        ]
    assert np.diff([model.log_likelihood_ for model in fits]).min() > -1e-6
    assert fits[3].stds_.min() > 0.005  # Not by a collapse on to the many exact 2s and 4s.


def test_a_spike_s_width_is_as_sure_after_em_as_after_sampling():
    values = groups([600, 400], [0, 5], [0, 1])
    em, gibbs = (
        mixture(2, each).fit(values).posterior_["stds"][..., 0] for each in ("em", "gibbs")
    )
    assert np.quantile(em, 0.95) == pytest.approx(np.quantile(gibbs, 0.95), rel=0.01)
