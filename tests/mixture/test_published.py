"""The mixture on published data sets."""

import numpy as np
import pytest
from helpers import (
    MIXTURE_SAMPLERS,
    UNCONVERGED,
    assert_same_posterior,
    ignoring,
    load,
    mixture,
    warns_of,
)
from scipy import stats

from skmix.datasets import load_faithful, load_galaxies

FAITHFUL, GALAXIES, TWO_MEANS = load_faithful().data, load_galaxies().data / 1000, load("two_means")
KNOWN = {"fixed_weights": [0.3, 0.7], "fixed_stds": [1, 1]}


@pytest.mark.parametrize("backend", ["em", "lbfgs"])
@pytest.mark.parametrize(
    ("X", "equal", "weights", "means", "stds", "log_likelihood"),
    [
        (
            load("fifty"),
            False,
            [0.18225, 0.81775],
            [3.56257, 6.78975],
            [0.41524, 0.78702],
            -76.2302,
        ),
        (FAITHFUL[:, :1], False, [0.3484, 0.6516], [2.01861, 4.27334], [0.23562, 0.43706], -276.36),
        (FAITHFUL[:, 1:], True, [0.36085, 0.63915], [54.6136, 80.0903], [5.86909] * 2, -1034.0018),
        (
            GALAXIES,
            False,
            [0.08537, 0.87805, 0.03658],
            [9.71014, 21.40385, 33.04438],
            [0.42251, 2.2038, 0.92172],
            -203.482,
        ),
    ],
)
def test_maximum_likelihood(backend, X, equal, weights, means, stds, log_likelihood):
    model = mixture(len(means), backend, priors="flat", equal_variance=equal).fit(X)
    np.testing.assert_allclose(
        [model.weights_, model.means_, model.stds_], [weights, means, stds], atol=1e-4
    )
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-4)
    assert model.score(X) * len(X) == pytest.approx(model.log_likelihood_)


@pytest.mark.parametrize("backend", ["em", "lbfgs"])
@pytest.mark.parametrize(
    ("start", "means", "log_likelihood"),
    [([4, 3], [2.46148, -0.14232], -912.6676), ([0, 3], [-0.66088, 1.4817], -969.4076)],
)
def test_one_start_finds_its_own_mode(backend, start, means, log_likelihood):
    model = mixture(2, backend, priors="flat", n_init=1, means_init=start, **KNOWN).fit(TWO_MEANS)
    np.testing.assert_allclose(model.means_, means, atol=2e-5)
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-4)
    np.testing.assert_allclose(model.trace_["means"][[0, -1]], [start, model.means_], atol=1e-12)


def test_equal_starts_coincide():
    with warns_of("coincide", "not 2 normal groups"):
        model = mixture(priors="flat", n_init=1, means_init=[4, 4], **KNOWN).fit(TWO_MEANS)
    np.testing.assert_allclose(model.means_, 0.63181, atol=1e-5)


def test_restarts_find_the_true_mode():
    for seed in range(30):
        model = mixture(priors="flat", means_init=[0, 3], random_state=seed, **KNOWN).fit(TWO_MEANS)
        np.testing.assert_allclose(model.means_, [2.46148, -0.14232], atol=2e-5)


@pytest.mark.parametrize("backend", MIXTURE_SAMPLERS)
def test_samplers_leave_the_false_mode(backend):
    priors = {"means": stats.norm(0, 1000**0.5)}
    model = mixture(2, backend, priors=priors, n_init=1, means_init=[0, 3], **KNOWN).fit(TWO_MEANS)
    assert np.all(np.abs(model.means_ - [2.463, -0.142]) < [0.0107, 0.0063])
    np.testing.assert_allclose(
        model.posterior_["means"].std(axis=(0, 1)), [0.107, 0.063], rtol=0.06
    )
    assert list(model.weights_) == [0.3, 0.7]


@pytest.mark.slow
@pytest.mark.parametrize(("step_size", "rate"), [(1, 0.0132), (0.5, 0.049)])
def test_plain_random_walk_acceptance(step_size, rate):
    with ignoring(UNCONVERGED):  # At these rates the walk may well be called unconverged.
        model = mixture(2, "metropolis", step_size=step_size, n_draws=40_000, **KNOWN).fit(
            TWO_MEANS
        )
    assert model.acceptance_rate_ == pytest.approx(rate, rel=0.08)


def test_the_galaxies_have_one_answer():
    means = [mixture(3, random_state=seed).fit(GALAXIES).means_ for seed in range(100)]
    assert np.ptp(means, axis=0).max() < 1e-3
    np.testing.assert_allclose(means[0], [9.71, 21.40, 33.04], atol=0.02)


@pytest.mark.parametrize("priors", [None, "richardson-green"])
def test_the_samplers_agree_on_the_galaxies(priors):
    fits = [
        mixture(3, backend, priors=priors, n_draws=4000, thin=3).fit(GALAXIES)
        for backend in MIXTURE_SAMPLERS
    ]
    assert_same_posterior(*fits, ["weights", "means", "stds"])


@pytest.mark.slow
def test_richardson_and_greens_table():
    model = mixture(
        "auto", "gibbs", priors="richardson-green", max_components=30, n_draws=5000, thin=12
    )
    model.fit(GALAXIES)
    published = [0, 0, 0.061, 0.128, 0.182, 0.199, 0.160, 0.109, 0.071, 0.040, 0.023, 0.013]
    np.testing.assert_allclose(model.n_components_proba_[:12], published, atol=0.02)
    assert model.n_components_proba_.sum() == pytest.approx(1)


@pytest.mark.parametrize("backend", ["em", "lbfgs"])
def test_standard_errors_match_the_posterior(backend):
    mode, sampled = (
        mixture(2, backend).fit(FAITHFUL),
        mixture(2, "gibbs", n_draws=3000).fit(FAITHFUL),
    )
    errors = {
        " ".join(row[:2]): float(row[3]) for row in map(str.split, mode.summary().splitlines()[2:])
    }
    for name in ("weights", "means", "stds"):
        for (column, k), std in np.ndenumerate(sampled.posterior_[name].std(axis=(0, 1))):
            assert errors[f"x{column}: {name}[{k}]"] == pytest.approx(std, rel=0.1)
