"""Transformed counts, whose grid is uneven, and the peaks of a density."""

import numpy as np
import pytest
from helpers import groups, ignoring, mixture, mixture_log_density, warns_of
from scipy import optimize, stats

from skmix.datasets import load_faithful, load_galaxies


def counts(background, n_rows=10_000, share=0.2):
    generator, is_signal = np.random.default_rng(0), np.arange(n_rows) < share * n_rows
    signal = generator.poisson(generator.lognormal(5, 0.6, n_rows))
    rest = background.rvs(n_rows, random_state=generator)
    return np.where(is_signal, signal, rest)[:, None], is_signal


@pytest.mark.parametrize(  # benchmarks/columns.py has every pair.
    ("backend", "transform"),
    [("em", np.log1p), ("em", np.sqrt), ("em", np.arcsinh), ("gibbs", np.log1p)],
)
@pytest.mark.parametrize("background", [*map(stats.poisson, (0.5, 1.5, 5)), stats.nbinom(2, 0.5)])
def test_counts_are_split_into_background_and_signal(backend, transform, background):
    values, is_signal = counts(background)
    values = transform(values)
    model = mixture(2, backend, n_draws=400, n_warmup=50).fit(values)
    assert np.mean(model.predict(values) == is_signal) > 0.99
    assert model.stds_[0] == pytest.approx(values[~is_signal].std(), rel=0.12)
    fitted = model.weights_, model.means_, model.stds_
    assert model.log_likelihood_ == pytest.approx(mixture_log_density(values, *fitted).sum())


@pytest.mark.parametrize("backend", ["em", "gibbs"])
def test_a_small_signal_does_not_take_a_skewed_background_s_tail(backend):
    values, is_signal = counts(stats.poisson(5), share=0.05)
    labels = mixture(2, backend).fit_predict(np.arcsinh(values))
    assert np.mean(labels == is_signal) > 0.99


def test_a_very_skewed_background_is_cut_at_the_valley():
    values, is_signal = counts(stats.nbinom(1, 0.5), share=0.03)
    values = np.arcsinh(values / 5)
    assert np.mean(mixture().fit_predict(values) == is_signal) > 0.999
    with ignoring("normal groups"):
        (valley,) = mixture("auto").fit(values).valleys_
    assert np.mean((values[:, 0] > valley) == is_signal) > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["em", "metropolis"])
@pytest.mark.parametrize("route", ["long", "wide signal", "stream"])
def test_counts_survive_compression(backend, route):
    values, is_signal = counts(stats.poisson(1.5), 120_000, 0.7 if route == "long" else 0.2)
    jitter = np.random.default_rng(1).random(values.shape)
    signal = values * 40 + (40 * jitter if route == "long" else (40 * jitter).round())
    values, model = np.log1p(np.where(is_signal[:, None], signal, values)), mixture(2, backend)
    if route == "stream":
        model.fit(values[::2]).partial_fit(values[1::2])
    else:
        model.fit(values)
    assert model.stds_[0] == pytest.approx(values[~is_signal].std(), rel=0.06)


@pytest.mark.parametrize(("middle", "backend"), [(1.5, "em"), (3, "em"), (5, "em"), (2, "gibbs")])
def test_the_log_of_one_rounded_group_is_one_group(middle, backend):
    values = np.log(np.random.default_rng(0).lognormal(middle, 0.6, (5000, 1)).round().clip(1))
    model = mixture("auto", backend, thin=1, n_chains=2, n_draws=500).fit(values)
    assert model.n_components_ <= 2
    assert len(model.peaks_) == 1


def test_zeros_apart_from_the_counts_keep_their_spike():
    values = np.log1p(np.random.default_rng(0).poisson(np.repeat([0, 30], 2000)))[:, None]
    model = mixture().fit(values)
    np.testing.assert_allclose(model.stds_, [0, values[2000:].std()], atol=0.02)
    assert len(model.peaks_) == 2


def test_single_counts_are_no_peaks():
    values = np.log1p(np.random.default_rng(0).poisson(0.5, (10_000, 1)))
    assert len(mixture(2).fit(values).peaks_) == 1


@pytest.mark.parametrize("backend", ["em", "gibbs"])
def test_peaks_and_valleys_are_the_density_s_extremes(backend):
    model = mixture(3, backend).fit(groups([500, 300, 400], [0, 4, 9], [1, 0.7, 1.2]))

    def extreme(sign, *bounds):
        return optimize.minimize_scalar(lambda x: sign * model.score([[x]]), bounds=bounds).x

    peaks = [extreme(-1, mean - 1, mean + 1) for mean in model.means_]
    np.testing.assert_allclose(model.peaks_, peaks, atol=1e-4)
    np.testing.assert_allclose(model.valleys_, [extreme(1, 0, 4), extreme(1, 4, 9)], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [stats.gamma(1), stats.gamma(3), stats.lognorm(1), stats.t(2)])
@pytest.mark.parametrize(("n_rows", "n_sets"), [(200, 30), (20_000, 3)])
def test_one_skewed_or_long_tailed_group_has_one_peak(shape, n_rows, n_sets):
    with ignoring("normal groups", "has one peak", "modes of similar weight"):
        fits = [
            mixture("auto", max_components=7).fit(shape.rvs((n_rows, 1), random_state=seed))
            for seed in range(n_sets)
        ]
    assert max(model.n_components_ for model in fits) > 1
    assert sum(len(model.peaks_) > 1 for model in fits) <= stats.binom.ppf(0.999, n_sets, 0.05)


def test_the_number_of_peaks_in_each_column():
    table = np.hstack([groups([200, 200], [0, apart], [1, 1]) for apart in (4, 1.5)])
    model = mixture(2, "gibbs").fit(table)
    np.testing.assert_allclose(model.n_peaks_proba_, [[0, 1], [1, 0]], atol=0.03)
    np.testing.assert_allclose(model.peaks_, [[0, 4], [0.75, np.nan]], atol=0.4)
    np.testing.assert_allclose(model.valleys_, [[2], [np.nan]], atol=0.3)
    with pytest.raises(AttributeError, match='backend="gibbs"'):
        mixture().fit(table[:, :1]).n_peaks_proba_  # noqa: B018


def test_peaks_in_published_data():
    assert mixture("auto").fit(load_faithful().data).peaks_.shape == (2, 2)
    assert len(mixture(3).fit(load_galaxies().data).peaks_) == 3


def test_a_far_value_is_no_peak():
    with warns_of("has one peak"):
        model = mixture().fit(groups([500, 2], [0, 1e9], [1, 1]))
    np.testing.assert_allclose(model.peaks_, [0], atol=0.2)
