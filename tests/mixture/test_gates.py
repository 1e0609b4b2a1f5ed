"""Warnings that the thresholds are no gates, and the probability of a count of peaks."""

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


@pytest.mark.filterwarnings("ignore::skmix.FitWarning")
@pytest.mark.parametrize("seed", range(10))
def test_long_tails_leave_the_gate_right_or_name_allow_outliers(seed):
    model = mixture().fit(long_tailed(seed))
    if not abs(model.thresholds_[0] - 4) < 0.7:
        _, gates = advice(model, "allow_outliers=True")
        np.testing.assert_allclose(gates, [4], atol=0.7)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("backend", ["em", "metropolis"])
def test_a_pile_at_an_end_names_censored(backend, sign):
    values = sign * saturated()
    with warns_of("not 3 normal groups"):
        model = mixture(3, backend, n_draws=500).fit(values)
    _, gates = advice(model, f"{'highest' if sign > 0 else 'lowest'} value as censored")
    assert (sign * gates).max() == pytest.approx(0.79, abs=0.01)
    advised = mixture(3).fit(values, censored=sign * (np.abs(values) == 1))
    np.testing.assert_allclose(advised.thresholds_, gates, atol=0.002)


@pytest.mark.parametrize("route", ["memory", "stream", "dask"])
def test_a_missing_group_names_n_components_with_the_gain_in_bic(route):
    values = np.random.default_rng(0).permutation(
        groups([40_000, 30_000, 10_000], [0, 6, 12], [1] * 3)
    )
    with warns_of("n_components=3"):
        if route == "stream":
            model = mixture().partial_fit(values[:9_000]).partial_fit(values[9_000:])
        else:
            model = mixture().fit(da.from_array(values, 9_000) if route == "dask" else values)
    gain, gates = advice(model, "n_components=3")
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
