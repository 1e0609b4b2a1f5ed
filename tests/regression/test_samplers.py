"""The short cuts of the samplers, and what "auto" takes."""

import numpy as np
import pytest
from helpers import (
    PLAIN,
    UNCONVERGED,
    assert_same_posterior,
    contaminated,
    ignoring,
    posterior_and_mode,
    regressor,
)
from scipy import special, stats

from skmix import FitWarning, OutlierRobustCurveRegressor
from skmix.inference._chains import ChainState
from skmix.inference._laplace import NormalModes, is_normal, recenter
from skmix.inference._newton import Mode
from skmix.inference.moves._hamiltonian import Guide
from skmix.regression.backends._hmc import hmc_sampler


@pytest.fixture(scope="module")
def line():
    X, y = contaminated(100, 2, 10)
    gibbs = regressor("gibbs", n_draws=5000)
    return *posterior_and_mode(gibbs, X, y), gibbs.posterior_


@pytest.mark.parametrize(("n_steps", "width"), [(0, 2.5), (1, 1.3), (2, 0.7), (3, 1.6)])
def test_hmc_is_exact_under_a_poor_metric(line, n_steps, width):
    """Its steps are then too long and its jumps too far, so only the acceptance rule is left."""
    (posterior, mode, expected), generator = line, np.random.default_rng(0)
    poor = mode._replace(position=mode.position + 0.1, information=mode.information / width**2)
    sampler = hmc_sampler(posterior, NormalModes.of([poor]).jumps(), poor, generator)
    tuning = sampler.tuning._replace(guide=Guide.of(poor)._replace(n_steps=n_steps))
    _, kept, _ = sampler.advance(tuning, ChainState(mode.position, generator), 40_000, 1)
    ours = posterior.layout.report(posterior.layout.values(kept))
    for name in ("coef", "scatter"):
        std = expected[name].std(axis=(0, 1))
        np.testing.assert_allclose(ours[name].std(axis=0), std, rtol=0.04)
        assert np.all(
            np.abs(ours[name].mean(axis=0) - expected[name].mean(axis=(0, 1))) < 0.06 * std
        )


def test_hmc_counts_divergences(line):
    (posterior, mode, _), generator = line, np.random.default_rng(0)
    counts = []
    for width in (1, 100):
        own = mode._replace(information=mode.information / width**2)
        sampler = hmc_sampler(posterior, NormalModes.of([own]).jumps(), own, generator)
        state, *_ = sampler.advance(sampler.tuning, ChainState(mode.position, generator), 200, 1)
        counts.append(state.n_divergences)
    assert counts[0] == 0 and counts[1] > 0
    model = regressor("hmc").fit(*contaminated(300, 2, 40))
    assert model.n_divergences_ == 0 and "diverged" not in model.summary()
    model.n_divergences_ = 3
    assert "3 of the sampler's trajectories diverged" in model.summary()


def test_a_rotation_alone_samples_a_normal_posterior():
    model = regressor(**PLAIN).fit(*contaminated(1500, 6, 200))
    assert model.backend_ == "hmc"
    assert model.acceptance_rate_ > 0.75
    assert model.ess_["coef"].min() > 1200


@pytest.mark.parametrize("n_rows", [400, 2000])
def test_recentring_finds_the_degrees_of_freedom(n_rows):
    """Least squares with flat priors, whose log-scatter has its mode at RSS / (n - p)."""
    size, generator = 80, np.random.default_rng(0)

    def log_density(points):
        squares = n_rows + (points[:, :-1] ** 2).sum(axis=1)
        return -n_rows * points[:, -1] - squares / 2 * np.exp(-2 * points[:, -1])

    mode = Mode(np.zeros(size + 1), 0.0, np.diag([1.0] * size + [2.0 * n_rows]), 1, True)
    moved, variance = recenter(log_density, mode, size, generator), n_rows / (n_rows - size)
    assert moved.position[-1] == pytest.approx(np.log(variance) / 2, abs=0.15 / np.sqrt(2 * n_rows))
    np.testing.assert_allclose(moved.information.diagonal()[:-1], 1 / variance, rtol=0.02)
    assert moved.information[-1, -1] == pytest.approx(2 * (n_rows - size), rel=0.02)
    every = np.arange(size + 1)
    assert not is_normal(log_density, mode, every, generator)
    # At five rows a column it is still a funnel: the log-ratio's variance is over p / (n - p).
    assert n_rows == 400 or is_normal(log_density, moved, every, generator)


def test_auto_does_not_report_a_wide_table_s_mode():
    X, y = contaminated(2000, 100, 300)
    model = regressor(**PLAIN).fit(X, y)
    design = np.column_stack([np.ones(1700), X[300:]])
    _, (squares,), *_ = np.linalg.lstsq(design, y[300:], rcond=None)
    scatter = np.sqrt(squares / (1700 - 101))
    assert model.backend_ == "em"
    assert model.scatter_ == pytest.approx(scatter, rel=0.006)  # The mode is 3% under it.
    # The outliers lie in two bands 5 wide, and so tell a little about the slopes too.
    every = np.column_stack([np.ones(2000), X])
    variances = np.where(np.arange(2000) < 300, scatter**2 + 5**2 / 12, scatter**2)
    errors = np.sqrt(np.linalg.inv(every.T / variances @ every).diagonal()[1:])
    assert np.mean(model.posterior_["coef"].std(axis=(0, 1)) / errors) == pytest.approx(
        1, abs=0.012
    )


def test_auto_samples_many_rows_where_a_coefficient_has_only_limits(monkeypatch):
    """Its posterior is then the prior, cut off on one side."""
    X, y = contaminated(2000, 1, 100)
    X, is_limit = np.column_stack([X, np.arange(2000) >= 1990]), np.arange(2000) >= 1990
    y = np.where(is_limit, 1 + 2 * X[:, 0] - 3, y)
    options = {"priors": {"coef": stats.norm(0, 10)}, "n_draws": 500, **PLAIN}
    trusted = np.where(is_limit, 0, np.nan)
    model = regressor(**options).fit(X, y, censored=-1 * is_limit, outlier_prior=trusted)
    grid = np.linspace(-50, 0, 2001)
    chances = special.softmax(
        stats.norm.logpdf(grid, 0, 10) + 10 * special.log_ndtr((-3 - grid) / 0.5)
    )
    assert model.backend_ == "hmc"
    assert model.coef_[1] == pytest.approx(chances @ grid, abs=1)
    monkeypatch.setattr("skmix.regression.backends._choice._LONGEST_SAMPLING_SECONDS", 0)
    with pytest.warns(FitWarning, match="not close to the normal approximation"):
        model.fit(X, y, censored=-1 * is_limit, outlier_prior=trusted)


def decay(X, height, time):
    return height * np.exp(-X[:, 0] / time)


def test_jumps_alone_agree_with_emcee_and_give_way_to_it(monkeypatch):
    generator, X = np.random.default_rng(0), np.linspace(0, 10, 100)[:, None]
    y = generator.normal(decay(X, 5, 2), np.where(np.arange(100) % 7, 0.2, 3))
    auto, emcee = (
        OutlierRobustCurveRegressor(decay, [1, 1], backend=backend, random_state=0, **PLAIN).fit(
            X, y
        )
        for backend in ("auto", "emcee")
    )
    assert auto.backend_ == "metropolis"
    assert_same_posterior(auto, emcee, emcee.posterior_)
    monkeypatch.setattr("skmix.regression.backends._choice._GOOD_ACCEPTANCE", 1.0)
    assert auto.fit(X, y).backend_ == "emcee"
    np.testing.assert_array_equal(auto.params_, emcee.params_)


def test_dilations_leave_the_posterior_as_it_is(monkeypatch):
    X, y = contaminated(12, 6, 1)
    dilated = regressor("gibbs", n_draws=4000).fit(X, y)
    monkeypatch.setattr("skmix.regression.backends._gibbs._FUNNEL_ROWS", 0)
    assert_same_posterior(dilated, regressor("gibbs", n_draws=4000, thin=8).fit(X, y), dilated.ess_)


def test_few_rows_a_column_do_not_pass_for_a_peaked_noise():
    for seed in range(6):
        model = regressor("em", n_draws=50).fit(*contaminated(90, 30, 0, seed))
        assert model.noise_shape_ == "normal"


def test_a_richer_noise_keeps_both_views_of_lopsided_outliers():
    """The few on the other side are a tail of the noise, or else the outliers are broad."""
    (X, y), weights = contaminated(), np.arange(100) % 4
    rich = {"noise_shape": "flexible", "outlier_model": "residual"}
    hmc, emcee = (regressor(backend, **rich).fit(X, y, weights) for backend in ("hmc", "emcee"))
    ours, theirs = (np.mean(each.posterior_["outlier_std"] > 3) for each in (hmc, emcee))
    error = np.sqrt(ours * (1 - ours) * sum(1 / each.ess_["outlier_std"] for each in (hmc, emcee)))
    # Both samplers give the broad view about nine tenths, and a chain that is stuck gives it all.
    assert 0.5 < ours < 0.99 and abs(ours - theirs) < 4 * error


def test_gibbs_sums_over_the_outliers_alone_as_over_all_rows(monkeypatch):
    (X, y), weights = contaminated(90, 9, 9), 1 + np.arange(90) % 3
    model = regressor("gibbs", n_draws=20, n_warmup=0, thin=1)
    with ignoring(UNCONVERGED):
        quick = model.fit(X, y, weights).posterior_["coef"]
        monkeypatch.setattr("skmix.regression.backends._gibbs._LARGEST_ROW", 0)
        np.testing.assert_allclose(quick, model.fit(X, y, weights).posterior_["coef"], rtol=1e-8)
