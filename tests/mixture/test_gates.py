"""Thresholds between groups that are not normal, and the probability of a count of peaks."""

import pickle
import re
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import MIXTURE_BACKENDS, groups, mixture, warns_of
from scipy import signal, stats

from skmix import FitWarning
from skmix.datasets import load_faithful
from skmix.mixture.data._column import Cells
from skmix.mixture.data._grouping import Grouping
from skmix.mixture.data._limits import Window
from skmix.mixture.results._peaks import _crowding


def long_tailed(seed):
    return stats.t(2, np.repeat([0, 8], 1000)).rvs(random_state=seed)[:, None]


def saturated():
    return groups([6000, 3000, 1000], [0.2, 0.55, 0.95], [0.05, 0.08, 0.06]).clip(None, 1)


def advice(model, argument):
    """Return the gain in BIC and the gates that the warning gives for an argument."""
    (message,) = (each for each in model.cautions_ if "normal groups" in each)
    pattern = rf"{argument} gains ([\d,]+) in BIC, and parts them at (.*?)\.( |$)"
    gain, gates, _ = re.search(pattern, message).groups()
    return float(gain.replace(",", "")), np.array(gates.split(", "), float)


def skewed(n_rows=4000):
    """Return exponential groups of sd 1, whose best threshold is the second one's edge at 4."""
    return stats.expon(np.repeat([0, 4], n_rows // 2)).rvs(random_state=0)[:, None]


def assert_near_the_edge(model):
    """Normal components blur a sharp edge. Two of them mislabel over 7% more than they must."""
    (threshold,) = model.thresholds_
    assert 0 < (np.exp(-threshold) - np.exp(-4)) / 2 < 0.03


def assert_labels_follow_thresholds(model, values):
    grid = np.linspace(values.min(), values.max(), 2001)[:, None]
    is_clear = np.abs(grid - model.thresholds_).min(axis=1) > 1e-3 * np.ptp(values)
    labels, expected = model.predict(grid), np.digitize(grid[:, 0], model.thresholds_)
    np.testing.assert_array_equal(labels[is_clear], expected[is_clear])
    np.testing.assert_array_equal(model.predict_proba(grid).argmax(axis=1), labels)


@pytest.mark.parametrize("seed", range(10))
def test_long_tails_leave_the_gate_right(seed):
    np.testing.assert_allclose(mixture().fit(long_tailed(seed)).thresholds_, [4], atol=1)


@pytest.mark.parametrize("n_fills", [1, 60])
@pytest.mark.parametrize("n_components", [2, "auto"])
@pytest.mark.parametrize("backend", ["em", "gibbs"])
def test_a_code_for_missing_takes_no_component(backend, n_components, n_fills):
    values = np.vstack([groups([300, 300], [0, 6], [1, 1]), np.full((n_fills, 1), -999)])
    model = mixture(n_components, backend, max_components=4).fit(values)
    np.testing.assert_allclose(model.means_, [0, 6], atol=0.2)
    assert np.sum(model.predict_outlier_proba(values) > 0.5) == n_fills


def test_repeated_values_are_a_group_if_one_would_be_missing():
    values = np.vstack([groups([900], [0], [1]), np.full((100, 1), 20)])
    np.testing.assert_allclose(mixture().fit(values).means_, [0, 20], atol=0.1)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("backend", MIXTURE_BACKENDS)
def test_a_pile_at_an_end_is_read_as_limits(backend, sign):
    values = sign * saturated()
    sides = sign * (np.abs(values) == 1)
    model, told = mixture(3, backend).fit(values), mixture(3).fit(values, censored=sides)
    assert (sign * model.thresholds_).max() == pytest.approx(0.79, abs=0.01)
    np.testing.assert_allclose([model.means_, model.stds_], [told.means_, told.stds_], atol=0.002)
    assert model.score(values) == pytest.approx(told.score(values, censored=sides), abs=1e-3)
    assert f"The pile at {sign} is read as a limit" in model.summary()


@pytest.mark.parametrize("backend", MIXTURE_BACKENDS)
def test_skewed_groups_have_their_own_weights_means_and_widths(backend):
    values = skewed()
    model = mixture(2, backend).fit(values)
    assert_near_the_edge(model)
    labels = model.predict(values)
    parts = [values[labels == label] for label in (0, 1)]
    own = np.transpose([(len(each) / len(values), each.mean(), each.std()) for each in parts])
    np.testing.assert_allclose([model.weights_, model.means_, model.stds_], own, atol=0.02)
    errors = model.posterior_["means"].std(axis=(0, 1)) / (own[2] / np.sqrt(2000))
    assert np.all((errors > 0.7) & (errors < 3))
    assert_labels_follow_thresholds(model, values)
    new, labels = model.sample(2000)
    assert np.mean(labels == model.predict(new)) > 0.95 and "not normal" in model.summary()


def test_a_hills_moments_and_valley_match_quadrature():
    values = np.array([[0.3, 0.2, 0.4, 0.1], [0, 1.5, 6, 4], [0.5, 1, 1, 5]])
    grouping, x = Grouping.of(values, np.array([0.1, 6])), np.linspace(-50, 60, 1_100_001)
    density = stats.norm.pdf(x[:, None], *values[1:]) @ values[0] * 1e-4
    valley = x[np.where((x > 0.1) & (x < 6), density, np.inf).argmin()]
    np.testing.assert_allclose(grouping.valleys, [valley], atol=1e-3)
    for group, is_inside in zip(grouping.groups(values).T, (x < valley, x >= valley), strict=True):
        mass = density @ is_inside
        mean = density @ (x * is_inside) / mass
        std = np.sqrt(density @ ((x - mean) ** 2 * is_inside) / mass)
        np.testing.assert_allclose(group, [mass, mean, std], atol=1e-4)
    above = grouping.memberships(Cells(np.ones(1), sides=np.ones(1)), values, Window())
    assert above[0, 1] == pytest.approx(density @ (x > valley) / (density @ (x > 1)), abs=1e-4)


def test_memberships_of_exponential_tails_are_the_true_ones():
    """Laplace groups at 0 and 8 have log odds of 2 (x - 4) between them."""
    values = stats.laplace(np.repeat([0, 8], 50_000)).rvs(random_state=0)[:, None]
    components = mixture(8, allow_outliers=False, group_shape="normal", tol=1e-3)
    with warnings.catch_warnings(action="ignore"):
        fitted = components.fit(values)._result.fits[0].values
    assert Grouping.of(fitted, np.array([0, 8])).slopes[0] == pytest.approx(2, rel=0.1)


def test_groups_that_are_not_normal_follow_order_by_weights_columns_and_chunks():
    values = skewed()[1000:]
    model = mixture().fit(values)
    turned = mixture(order_by="weight").fit(-values)
    np.testing.assert_allclose(turned.means_, -model.means_, atol=0.02)
    assert np.mean(turned.predict(-values) == model.predict(values)) > 0.995
    distinct, counts = np.unique(values.round(2), return_counts=True)
    many = np.random.default_rng(1).choice(distinct, (70_000, 1), p=counts / counts.sum())
    for other in (
        mixture().fit(distinct[:, None], sample_weight=counts),
        mixture().fit(da.from_array(many, 30_000)),
        mixture().partial_fit(values[::2]).partial_fit(values[1::2]),
    ):
        assert_near_the_edge(other)
    table = np.hstack(
        [values, groups([1500, 1500], [0, 6], [1, 1]), long_tailed(0).repeat(2, 0)[:3000]]
    )
    every = mixture().fit(table)
    np.testing.assert_allclose(every.means_[0], model.means_)
    assert every.outlier_fraction_[1] == 0 < every.outlier_fraction_[2]
    assert every.transform(table).shape == (3000, 6) and "x0: The groups" in every.summary()
    assert every.posterior_["outlier_fraction"].shape == (4, 1000, 3)


def test_what_the_user_names_stays_as_named():
    plain = mixture(allow_outliers=False, group_shape="normal").fit(skewed())
    assert plain.thresholds_[0] < 2 and plain.cautions_ == []
    with warns_of("With the default priors"):
        flat = mixture(priors="flat").fit(skewed())
    np.testing.assert_allclose(flat.thresholds_, plain.thresholds_, atol=0.05)


@pytest.mark.parametrize("backend", ["em", "gibbs"])
def test_values_heaped_on_round_numbers_have_one_peak(backend):
    heights = np.random.default_rng(0).normal(69, 3, (2000, 1))
    heights = np.vstack([heights[:1000].round(), heights[1000:].round(1)])
    model = mixture("auto", backend).fit(heights)
    assert model.n_components_ == len(model.peaks_) == 1
    assert model.stds_[0] == pytest.approx(heights.std(), rel=0.02)


def test_narrow_groups_at_even_distances_are_no_heaps():
    values = groups([400] * 5, [0, 10, 20, 30, 40], [0.5] * 5).round()
    assert np.all(mixture(5).fit(values).stds_ < 0.7)


@pytest.mark.parametrize("n_positives", [8, 25])
def test_a_few_positives_far_above_the_rest_are_a_peak(n_positives):
    model = mixture().fit(groups([5000 - n_positives, n_positives], [0, 12], [1, 1]))
    np.testing.assert_allclose(model.peaks_, [0, 12], atol=1)


@pytest.mark.parametrize("route", ["memory", "stream", "dask"])
def test_a_missing_group_names_n_components_with_the_gain_in_bic(route):
    values = np.random.default_rng(0).permutation(
        groups([40_000, 30_000, 10_000], [0, 6, 12], [1] * 3)
    )
    with warns_of("Check the number of groups"):
        if route == "stream":
            model = mixture().partial_fit(values[:9_000]).partial_fit(values[9_000:])
        else:
            model = mixture().fit(da.from_array(values, 9_000) if route == "dask" else values)
    gain, gates = advice(model, "3 components")
    assert gain == pytest.approx(model.bic(values) - mixture(3).fit(values).bic(values), abs=5)
    np.testing.assert_allclose(gates, [3.05, 9.2], atol=0.1)


@pytest.mark.parametrize("others", [stats.norm(5, 1), stats.gamma(5), stats.lognorm(0.5)])
@pytest.mark.parametrize("n_rows", [300, 10_000])
def test_a_spike_of_true_zeros_is_quiet(others, n_rows):
    values = np.append(np.zeros(n_rows // 2), others.rvs(n_rows, random_state=0))[:, None]
    model = mixture().fit(values)
    assert model.cautions_ == []
    assert 0 < model.thresholds_[0] < values[values > 0].min()


@pytest.mark.parametrize("backend", MIXTURE_BACKENDS)
def test_normal_groups_are_quiet(backend):
    values = groups([600, 400], [0, 5], [1, 1.3])
    assert mixture(2, backend).fit(values).cautions_ == []


def test_measurements_that_the_fit_was_told_of_are_quiet():
    values = groups([3000, 2000], [0, 5], [1, 1])
    errors = np.random.default_rng(1).choice([0.1, 1.5], values.shape)
    noisy = np.random.default_rng(2).normal(values, errors)
    fits = [
        mixture().fit(noisy, x_err=errors),
        mixture(truncation=(0, None)).fit(values[values[:, 0] > 0]),
        mixture().fit(values.clip(0), censored=-1 * (values < 0)),
        mixture().fit(values.round()),
    ]
    assert not any(model.cautions_ for model in fits)


def test_a_better_model_with_the_same_gate_is_quiet():
    values = stats.gamma(3, np.repeat([0, 40], 1000)).rvs(random_state=0)[:, None]
    model = mixture().fit(values)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        assert mixture(4).fit(values).bic(values) < model.bic(values) - 100
    assert model.cautions_ == []


def test_the_geyser_is_quiet():
    assert mixture().fit(load_faithful().data).cautions_ == []


def test_a_cut_through_one_peak_warns_unless_the_groups_are_known():
    values = groups([3000, 3000], [0, 1.9], [1, 1])
    with warns_of("has one peak"):
        assert np.isfinite(mixture().fit(values).thresholds_).all()
    assert mixture(fixed_stds=[1, 1]).fit(values).cautions_ == []


def test_cautions_name_their_columns_and_survive_a_pickle():
    table = pd.DataFrame({"plain": groups([5000, 5000], [0, 1], [0.1, 0.1])[:, 0]})
    table["short"] = groups([4000, 3000, 3000], [0, 6, 12], [1, 1, 1])
    with pytest.warns(FitWarning, match="In column 'short'") as caught:
        model = mixture().fit(table)
    assert pickle.loads(pickle.dumps(model)).cautions_ == [str(each.message) for each in caught]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fitted density has one peak")
@pytest.mark.parametrize("seed", range(6))
def test_the_probability_of_two_peaks_is_the_share_of_draws_that_dip(seed):
    model = mixture(2, "gibbs").fit(groups([600, 400], [0, 4], [1, 1.5], seed))
    weights, means, stds = (model.posterior_[name][0] for name in ("weights", "means", "stds"))
    grid = np.linspace(-4, 9, 400)[:, None, None]
    counts = []
    for density in (weights * stats.norm.pdf(grid, means, stds)).sum(axis=-1).T:
        peaks, found = signal.find_peaks(density, prominence=0)
        counts.append(np.sum(found["prominences"] > 0.2 * density[peaks]))
    assert model.n_peaks_proba_[1] == pytest.approx(np.mean(np.equal(counts, 2)), abs=0.07)


def test_stretches_of_one_rate_are_not_crowded_whatever_the_rounding():
    for lengths in np.random.default_rng(0).random((200, 2)):
        assert _crowding(1234.5 * lengths + [1e-9, 0], lengths) == pytest.approx(0, abs=1e-5)
