"""The regression's posterior, against calibration, quadrature and naive formulas."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
from helpers import (
    PLAIN,
    REGRESSION_BACKENDS,
    UNCONVERGED,
    assert_calibrated,
    assert_distributed,
    assert_same_posterior,
    contaminated,
    ignoring,
    in_full,
    posterior_and_mode,
    regressor,
    replicates,
)
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning

from skmix.inference._newton import numerical_derivatives
from skmix.regression.model._curvature import model_derivatives

PRIORS = {
    "coef": stats.t(4, 0.5, 1),
    "intercept": stats.uniform(-1, 3),
    "scatter": stats.lognorm(0.4, scale=0.4),
    "outlier_fraction": stats.beta(2, 8),
    "outlier_mean": stats.norm(1, 2),
    "outlier_std": stats.gamma(6, scale=0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "outlier_model", "extra", "n_sets"),
    [
        ("gibbs", "residual", None, 120),
        ("gibbs", "background", None, 120),
        ("emcee", "residual", None, 30),
        ("hmc", "residual", "censored", 100),
        ("hmc", "background", "x_err", 100),
    ],
)
@pytest.mark.filterwarnings("ignore::skmix.FitWarning")  # Some draws from a prior deserve one.
def test_simulation_based_calibration(backend, outlier_model, extra, n_sets):
    generator, ranks = np.random.default_rng(0), []
    options = {"n_chains": 1, "n_draws": 200, "n_warmup": 60, "thin": 4, "n_init": 3}
    for seed in replicates(n_sets):
        truth = {name: prior.rvs(random_state=generator) for name, prior in PRIORS.items()}
        x, y_err = generator.normal(1, 1, 20), generator.uniform(0.1, 0.5, 20)
        line, variance = truth["intercept"] + truth["coef"] * x, y_err**2 + truth["scatter"] ** 2
        center = truth["outlier_mean"] + line * (outlier_model == "residual")
        outliers = generator.normal(center, np.sqrt(variance + truth["outlier_std"] ** 2))
        y = np.where(
            generator.random(20) < truth["outlier_fraction"],
            outliers,
            generator.normal(line, np.sqrt(variance)),
        )
        model = regressor(
            backend,
            outlier_model=outlier_model,
            guard_leverage=False,
            fit_scatter=True,
            priors=PRIORS,
            random_state=seed,
            **options,
        )
        per_row = {"y_err": y_err}
        if extra == "x_err":
            per_row["x_err"] = generator.uniform(0.3, 0.7, 20)
            x = generator.normal(x, per_row["x_err"])
        if extra == "censored":  # Half the rows are seen only within a window.
            seen = np.where(np.arange(20) < 10, np.clip(y, 0, 2), y)
            y, per_row["censored"] = seen, np.sign(y - seen)
        with ignoring(UNCONVERGED):
            model.fit(x[:, None], y, **per_row)
        ranks.append({name: np.mean(model.posterior_[name] < truth[name]) for name in truth})
    assert_calibrated(ranks)


@pytest.mark.parametrize("outlier_model", ["residual", "background"])
def test_samplers_agree_under_the_default_priors(outlier_model):
    X, y = contaminated(60)
    X[:3] += 7
    y[-1] = -999 if outlier_model == "residual" else y[-1]
    weight = np.arange(60) % 3 + 1
    known = np.where(np.arange(60) % 7 == 5, 0.3, np.nan)
    options = {"outlier_model": outlier_model, "n_draws": 2000, **PLAIN}
    gibbs, *others = (
        regressor(backend, **options).fit(X, y, weight, outlier_prior=known)
        for backend in ("gibbs", "hmc", "emcee")
    )
    for other in others:
        assert_same_posterior(gibbs, other, gibbs.posterior_)
        np.testing.assert_allclose(gibbs.outlier_proba_, other.outlier_proba_, atol=0.02)


@pytest.mark.parametrize("backend", ["gibbs", "hmc", "emcee"])
def test_a_heavy_tailed_prior_against_quadrature(backend):
    """Gibbs draws under a normal stand-in for this prior, and must correct for that."""
    x, prior = np.linspace(0.5, 1.5, 8), stats.t(2, scale=0.4)
    y, grid = 2.5 * x + np.tile([3, -3], 4), np.linspace(-15, 15, 6001)
    log_density = prior.logpdf(grid) + stats.norm.logpdf(y, np.outer(grid, x), 3).sum(axis=1)
    cumulative = special.softmax(log_density).cumsum()
    model = regressor(backend, fit_intercept=False, priors={"coef": prior}, n_draws=5000)
    with ignoring("that of least squares"):
        draws = model.fit(x[:, None], y, y_err=3, outlier_prior=0).posterior_["coef"]
    assert_distributed(draws, lambda at: np.interp(at, grid, cumulative), model.ess_["coef"])


@pytest.mark.parametrize("outlier_model", ["residual", "background"])
def test_without_information_the_draws_follow_the_documented_default_priors(outlier_model):
    """Trusted rows say nothing of outliers. These lie closer than y_err, so noise is y_err = 2."""
    x = np.linspace(-1, 1, 12)
    y = 30 * x + np.tile([1.3, -1.3], 6)
    model = regressor("gibbs", outlier_model=outlier_model, n_draws=5000)
    model.fit(x[:, None], y, y_err=2, outlier_prior=0)
    spread = stats.median_abs_deviation(y, scale="normal")
    mean, variance, top = stats.norm(0, 20), stats.invgamma(1, scale=8**2), 200
    if outlier_model == "background":
        mean = stats.norm(np.median(y), 3 * spread)
        variance, top = stats.invgamma(1, scale=(spread / 2) ** 2), np.inf
    uniform = np.random.default_rng(0).random((3, 400_000))
    rate, means = uniform[0] / 2, mean.ppf(uniform[1])
    stds = np.sqrt(variance.ppf(uniform[2] * variance.cdf(top**2)))
    shortfall = np.log((4 + 12 * rate) * 2 / np.hypot(means, stds)).clip(0)
    weights = stats.norm.pdf(shortfall * (outlier_model == "residual"), 0, 0.1)
    for name, each in {
        "outlier_fraction": rate,
        "outlier_mean": means,
        "outlier_std": stds,
    }.items():
        order = np.argsort(each)
        cdf = partial(np.interp, xp=each[order], fp=weights[order].cumsum() / weights.sum())
        assert_distributed(model.posterior_[name], cdf, model.ess_[name])


def test_the_default_scatter_prior_has_its_documented_shape():
    """With four trusted rows about a level, the variance is inverse gamma of shape 0.5 + 3 / 2."""
    model = regressor("gibbs", n_draws=20_000, priors={"outlier_std": stats.uniform(5, 5)})
    model.fit(np.zeros((4, 1)), [-1.0, -0.4, 0.3, 1.1], outlier_prior=0)
    precisions = model.posterior_["scatter"] ** -2.0
    exact = stats.gamma(2, scale=precisions.mean() / 2)
    assert_distributed(precisions, exact.cdf, model.ess_["scatter"])


@pytest.mark.parametrize("backend", ["gibbs", "hmc", "emcee"])
def test_far_rows_have_a_rate_of_their_own(backend):
    X, y = contaminated(100, 1, 0)
    X[:8, 0] = np.linspace(20, 30, 8)
    y[:8] = 1 + 2 * X[:8, 0] + np.append(np.linspace(40, 90, 6), [0, 0])
    priors = {"outlier_mean": stats.norm(65, 5), "outlier_std": stats.uniform(10, 5)}
    model = regressor(backend, priors=priors).fit(X, y)
    # Six outliers of eight far rows, under Beta(1, 8), and none of the other 92.
    for name, exact in {"leverage_outlier_fraction": (7, 10), "outlier_fraction": (1, 93)}.items():
        assert_distributed(model.posterior_[name], stats.beta(*exact).cdf, model.ess_[name])


def two_lines():
    generator = np.random.default_rng(0)
    x = np.linspace(1, 3, 12)
    noise = generator.normal(0, 0.1, 12)
    return np.tile(x, 2), np.append(x + noise, -x - noise)


@pytest.mark.parametrize("backend", ["gibbs", "hmc", "emcee"])
def test_two_lines_get_the_weights_of_quadrature(backend):
    x, y = two_lines()
    priors = {
        "coef": stats.norm(0.5, 1),
        "outlier_mean": stats.norm(0, 1),
        "outlier_std": stats.uniform(1, 2),
    }
    slope, mean, std = np.ix_(
        np.linspace(-1.2, 1.2, 601), np.linspace(-4, 4, 41), np.linspace(1.05, 2.95, 20)
    )
    log_density = priors["coef"].logpdf(slope) + priors["outlier_mean"].logpdf(mean)
    for row_x, row_y in zip(x, y, strict=True):
        inlier, outlier = (
            stats.norm.pdf(row_y, slope * row_x, 0.1),
            stats.norm.pdf(row_y, mean, np.hypot(0.1, std)),
        )
        log_density = log_density + np.log(inlier + outlier)
    expected = special.softmax(log_density)[slope.ravel() > 0].sum()
    assert 0.6 < expected < 0.8

    model = regressor(backend, outlier_model="background", fit_intercept=False, priors=priors)
    with pytest.warns(UserWarning, match="two modes of similar weight.*mean may lie between"):
        model.fit(x[:, None], y, y_err=0.1, outlier_prior=0.5)
    assert np.mean(model.posterior_["coef"] > 0) == pytest.approx(expected, abs=0.035)


@pytest.mark.parametrize("backend", REGRESSION_BACKENDS)
def test_two_lines_are_reported_at_the_defaults(backend):
    x = np.linspace(1, 3, 20)
    y = x + np.random.default_rng(0).normal(0, 0.1, 20)
    with pytest.warns(UserWarning, match="two modes of similar weight"):
        regressor(backend).fit(np.tile(x, 2)[:, None], np.append(y, -y))


@pytest.mark.parametrize("outlier_model", ["residual", "background"])
def test_predictions_are_naive_averages_over_the_draws(outlier_model):
    X, y = contaminated(40, 1, 5)
    y_err = np.linspace(0.1, 0.4, 40)
    model = regressor(
        outlier_model=outlier_model, fit_scatter=True, guard_leverage=False, priors=PRIORS
    )
    model.fit(X, y, y_err=y_err)
    draws = {name: values.reshape(-1, 1) for name, values in model.posterior_.items()}
    line, std = draws["intercept"] + draws["coef"] * X[:, 0], np.hypot(draws["scatter"], y_err)
    center = draws["outlier_mean"] + line * (outlier_model == "residual")
    inlier = (1 - draws["outlier_fraction"]) * stats.norm.pdf(y, line, std)
    outlier = draws["outlier_fraction"] * stats.norm.pdf(
        y, center, np.hypot(std, draws["outlier_std"])
    )

    np.testing.assert_allclose(model.predict_proba(X, y, y_err=y_err)[:, 1], model.outlier_proba_)
    model = in_full(model)
    proba = model.predict_proba(X, y, y_err=y_err)
    np.testing.assert_allclose(proba[:, 1], (outlier / (inlier + outlier)).mean(axis=0), rtol=1e-8)
    np.testing.assert_allclose(proba.sum(axis=1), 1)
    density = model.log_predictive_density(X, y, y_err=y_err)
    np.testing.assert_allclose(density, np.log((inlier + outlier).mean(axis=0)))
    np.testing.assert_allclose(
        model.predict(X, return_std=True), [line.mean(axis=0), line.std(axis=0)]
    )
    np.testing.assert_allclose(
        model.predict_interval(X, 0.8, kind="mean").T, np.quantile(line, [0.1, 0.9], axis=0)
    )
    for end, level in zip(model.predict_interval(X, 0.8, y_err=y_err).T, (0.1, 0.9), strict=True):
        np.testing.assert_allclose(stats.norm.cdf(end, line, std).mean(axis=0), level)


def test_the_default_predictive_density_integrates_to_one():
    X, y = contaminated(50, 1)
    y[:5] = -999
    model = regressor(n_draws=500).fit(X, y)
    stretched = np.linspace(-100, 100, 8001)
    grid = model.intercept_ + np.sinh(stretched)
    density = np.exp(model.log_predictive_density(np.zeros((len(grid), 1)), grid))
    # The tail falls as 1 / (r log² r), so this grid misses about 1% of half the gross errors.
    total = np.sum(density * np.cosh(stretched)) * 0.025
    assert total == pytest.approx(1 - 0.1 / 2 / 97, abs=1e-3)


@pytest.mark.parametrize("outlier_model", ["residual", "background"])
def test_analytic_derivatives_match_finite_differences(outlier_model):
    X, y = contaminated(80)
    X[:4] += 6
    known = np.where(np.arange(80) % 9 == 0, 0.2, np.nan)
    model = regressor("em", outlier_model=outlier_model, fit_scatter=True)
    model.set_params(priors={"coef": stats.t(3, 0, 2)})
    per_row = {"y_err": np.linspace(0.1, 0.4, 80), "outlier_prior": known}
    posterior, mode = posterior_and_mode(model, X, y, np.linspace(1, 2, 80), **per_row)
    position, steps = mode.position + 0.05, np.full(len(mode.position), 1e-3)
    ours = model_derivatives(posterior)(position)
    expected = numerical_derivatives(posterior.log_density, steps, position)
    for our, theirs in zip(ours, expected, strict=True):
        np.testing.assert_allclose(our, theirs, rtol=1e-4, atol=1e-4)


def test_laplace_matches_the_sampler_where_auto_switches():
    X, y = contaminated(2000, 2, 300)
    same = {"outlier_model": "residual"}  # Left to choose, only "em" would split these outliers.
    laplace, exact = regressor(**same).fit(X, y), regressor("gibbs", **same).fit(X, y)
    assert (laplace.backend_, regressor(**same).fit(X[::10], y[::10]).backend_) == ("em", "gibbs")
    for name in ("coef", "intercept", "scatter"):
        std = exact.posterior_[name].std(axis=(0, 1))
        assert np.all(
            np.abs(getattr(laplace, f"{name}_") - getattr(exact, f"{name}_")) < 0.15 * std
        )
        np.testing.assert_allclose(laplace.posterior_[name].std(axis=(0, 1)), std, rtol=0.08)
    np.testing.assert_allclose(laplace.outlier_proba_, exact.outlier_proba_, atol=0.02)


@pytest.mark.parametrize("n_outliers", [0, 2, 30])
def test_em_gives_the_rate_of_plain_outliers_its_beta_distribution(n_outliers):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(200, 1))
    y = generator.normal(x[:, 0] + 100 * (np.arange(200) < n_outliers))
    priors = {"outlier_mean": stats.norm(100, 1), "outlier_std": stats.uniform(0.1, 1)}
    priors["outlier_fraction"] = stats.uniform()
    rates = regressor("em", priors=priors).fit(x, y).posterior_["outlier_fraction"]
    exact = stats.beta(n_outliers + 1, 200 - n_outliers + 1)
    assert stats.kstest(rates.ravel(), exact.cdf).pvalue > 0.001


@pytest.mark.parametrize("kind", ["heavy tails", "far value", "narrow outliers", "rare outliers"])
def test_the_subsampled_search_finds_the_optimum_of_all_rows(kind):
    generator = np.random.default_rng(0)
    x, noise = generator.normal(size=(2, 20_000))
    noise[:20] += generator.normal(12, 5, 20)
    if kind == "heavy tails":
        noise = generator.standard_t(2, 20_000)
    if kind == "far value":
        noise[0] = 1e6
    if kind == "narrow outliers":
        noise[20:2000] = generator.normal(9, 1.01, 1980)
    y = 1 + 2 * x + noise

    def loss(p):
        residual = y - p[0] - p[1] * x
        inlier = stats.norm.logpdf(residual, 0, np.exp(p[2])) + special.log_expit(-p[3])
        outlier = stats.norm.logpdf(residual, p[4] * np.exp(p[5]), np.hypot(*np.exp(p[[2, 5]])))
        return -np.logaddexp(inlier, outlier + special.log_expit(p[3])).sum()

    bad = noise[np.abs(noise) > 4.5]
    start = [1, 2, 0, special.logit(len(bad) / 20_000), bad.mean() / bad.std(), np.log(bad.std())]
    exact = optimize.minimize(loss, start)
    model = regressor("em", priors="flat", guard_leverage=False).fit(x[:, None], y)
    assert model.log_likelihood_ > -exact.fun - 1e-3
    np.testing.assert_allclose([model.intercept_, *model.coef_], exact.x[:2], atol=1e-3)


def test_very_many_rows_take_little_memory():
    X, y = contaminated(300_000, 10, 30_000)
    regressor().fit(X[::100], y[::100])
    tracemalloc.start()
    model = regressor().fit(X, y)
    proba = model.predict_proba(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * X.nbytes
    least_squares = np.linalg.lstsq(
        np.column_stack([X, np.ones(len(X))])[30_000:], y[30_000:], rcond=None
    )[0]
    np.testing.assert_allclose(
        model.coef_, least_squares[:-1], atol=0.5 / np.sqrt(270_000)
    )  # One standard error.
    assert proba[:30_000, 1].min() > 0.99


def test_no_array_of_rows_by_draws_is_held():
    model = regressor().fit(*contaminated())
    X, y = contaminated(2000)
    tracemalloc.start()
    model.predict_proba(X, y)
    model.predict(X, return_std=True)
    model.predict_interval(X[:500])
    model.predict_interval(X, kind="mean")
    model.log_predictive_density(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * 2000 * 4000 * 8


@pytest.mark.parametrize("backend", REGRESSION_BACKENDS)
def test_a_bound_that_bites_gives_a_truncated_normal(backend):
    X, y = contaminated(50, 1, 0)
    y = y - 1
    center, std = X[:, 0] @ y / (X**2).sum(), 0.5 / np.linalg.norm(X)
    model = regressor(backend, fit_intercept=False, priors={"coef": stats.uniform(center, 5)})
    draws = model.fit(X, y, y_err=0.5, outlier_prior=0).posterior_["coef"]
    assert draws.min() >= center
    assert draws.mean() == pytest.approx(stats.halfnorm(center, std).mean(), abs=0.08 * std)


def test_any_prior_goes_to_emcee():
    X, y = contaminated(50, 2, 5)
    priors = {"coef": stats.logistic([2.5, 3], [1e-3, 10])}
    with ignoring("that of least squares"):
        model = regressor(priors=priors).fit(X, y)
    assert model.backend_ == "emcee"
    assert model.coef_[0] == pytest.approx(2.5, abs=1e-3)
    with pytest.raises(ValueError, match=r'"gibbs" cannot use priors.*"emcee"'):
        regressor("gibbs", priors=priors).fit(X, y)


@pytest.mark.parametrize("backend", REGRESSION_BACKENDS)
def test_outlier_prior(backend):
    X, y = contaminated(60, 1, 40)  # Too many outliers, unless one knows which.
    known = np.where(np.arange(60) < 40, 0.95, np.nan)
    known[[40, 41]] = 1, 0
    model = regressor(backend).fit(X, y, outlier_prior=known)
    assert model.coef_[0] == pytest.approx(2, abs=0.4)
    assert list(model.outlier_proba_[[40, 41]]) == pytest.approx([1, 0], abs=1e-12)
    np.testing.assert_allclose(
        model.predict_proba(X, y, outlier_prior=known)[:, 1], model.outlier_proba_
    )


def test_the_guard_sees_a_broken_correlation_and_ignores_indicators():
    generator = np.random.default_rng(0)
    X = generator.multivariate_normal([0, 0], [[1, 0.98], [0.98, 1]], 200)
    X[:10] = generator.normal([1.5, -1.5], 0.1, (10, 2))
    X = np.column_stack([X, 7.0 * (np.arange(200) % 40 == 39)])
    y = X.sum(axis=1) + generator.normal(0, 0.5, 200) + 8 * (np.arange(200) < 10)
    with pytest.warns(UserWarning, match="prior rates"):
        rates = regressor().fit(X, y).predict_proba(X)[:, 1]
    np.testing.assert_allclose(rates[:10], stats.beta(1 + 10, 8).mean(), atol=0.02)
    assert rates[39::40].max() < 0.05


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"n_draws": 20}, "Raise n_draws"), ({"backend": "em", "max_iter": 1}, "Raise max_iter")],
)
def test_an_unconverged_fit_says_what_to_change(options, advice):
    with pytest.warns(ConvergenceWarning, match=advice):
        model = regressor(**options).fit(*contaminated())
    assert not model.converged_
    assert "not converged" in model.summary()


@pytest.mark.parametrize("backend", REGRESSION_BACKENDS)
def test_shapes(backend):
    with ignoring(UNCONVERGED):
        model = regressor(backend, n_chains=3, n_draws=70).fit(*contaminated())
    assert model.posterior_["coef"].shape == (3, 70, 2)
    assert model.posterior_["outlier_std"].shape == (3, 70)
    assert model.rhat_.keys() == model.ess_.keys() == model.posterior_.keys()
    assert model.rhat_["coef"].shape == (2,)
    assert hasattr(model, "acceptance_rate_") == (backend != "em")
