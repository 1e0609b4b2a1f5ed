"""The mixture's objective, samplers and predictions, against naive versions."""

import numpy as np
import pytest
from helpers import (
    MIXTURE_BACKENDS,
    MIXTURE_SAMPLERS,
    UNCONVERGED,
    assert_calibrated,
    assert_distributed,
    assert_same_posterior,
    component_ranks,
    groups,
    ignoring,
    mixture,
    mixture_log_density,
    replicates,
    warns_of,
)
from scipy import integrate, optimize, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from skmix.mixture.data._limits import Window
from skmix.mixture.data._options import read_specification
from skmix.mixture.data._preparation import prepare
from skmix.mixture.data._reading import MixtureInputs
from skmix.mixture.model._defaults import build_objective
from skmix.mixture.model._objective import Objective

X = groups([120, 80], [0, 4], [1, 0.6])
CONJUGATE = {
    "weights": stats.dirichlet([3, 5]),
    "means": stats.norm([0, 2], 1.5),
    "variances": stats.invgamma([4, 5], scale=2),
}
OPTIONS = [
    {},
    {"priors": "flat"},
    {"priors": "richardson-green"},
    {"equal_variance": True},
    {"priors": CONJUGATE},
    {"fixed_means": [np.nan, 4], "fixed_stds": [1, np.nan]},
    {"n_components": 3, "fixed_weights": [np.nan, 0.2, np.nan]},
]


@pytest.mark.parametrize(
    "options",
    [*OPTIONS, {"priors": {"means": stats.logistic(1, 3), "variances": stats.lognorm(1)}}],
)
@pytest.mark.parametrize("has_errors", [False, True])
@pytest.mark.parametrize("of_position", [False, True])
@pytest.mark.parametrize("is_cut", [False, True])
def test_gradient_matches_finite_differences(options, has_errors, of_position, is_cut):
    estimator = mixture(backend="lbfgs", allow_outliers=is_cut, **options)
    errors = np.linspace(0.1, 1, 200)[:, None] if has_errors else None
    specification = read_specification(estimator, estimator.n_components, None)
    sides = None
    if is_cut:
        specification = specification._replace(window=Window(-3, 6))
        sides = (np.arange(200)[:, None] % 7 == 0) * np.sign(X - 2)
    table = MixtureInputs(X, None, np.linspace(1, 2, 200), errors, sides, [])
    data = prepare(table.readings(0), specification)
    built = build_objective(specification, data).on(data.search)
    model = built.model._replace(offset=0.01 * of_position)
    objective = Objective(model, built.priors, built.outliers, of_position)
    position = np.random.default_rng(0).normal(0, 0.5, model.size)
    steps = 1e-5 * np.eye(model.size)
    expected = (objective.values(position + steps) - objective.values(position - steps)) / 2e-5
    np.testing.assert_allclose(objective.parts(position).gradient, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("x_err", [None, np.linspace(0.1, 0.6, 200)])
def test_the_optimisers_agree_and_never_descend(options, x_err):
    with ignoring("modes of similar weight"):
        em, lbfgs = (
            mixture(backend=backend, **options).fit(X, x_err=x_err) for backend in ("em", "lbfgs")
        )
    assert em.trace_["log_posterior"][-1] == pytest.approx(
        lbfgs.trace_["log_posterior"][-1], abs=1e-6
    )
    for model in (em, lbfgs):
        assert np.diff(model.trace_["log_posterior"]).min() > -1e-9
        assert model.score(X, x_err=x_err) * 200 == pytest.approx(
            model.trace_["log_likelihood"][-1]
        )


@pytest.mark.parametrize(
    ("backend", "priors"),
    [
        ("em", CONJUGATE),
        (
            "lbfgs",
            {**CONJUGATE, "means": stats.logistic([0, 2], 0.3), "variances": stats.gamma([2, 3])},
        ),
    ],
)
def test_the_mode_is_the_textbook_one(backend, priors):
    def loss(p):
        weights = [p[0], 1 - p[0]]
        prior = (
            priors["weights"].logpdf(weights)
            + priors["means"].logpdf(p[1:3]).sum()
            + priors["variances"].logpdf(p[3:]).sum()
        )
        return -prior - mixture_log_density(X, weights, p[1:3], np.sqrt(p[3:])).sum()

    expected = optimize.minimize(
        loss, [0.6, 0, 4, 1, 0.4], method="Nelder-Mead", tol=1e-8, options={"maxfev": 5000}
    ).x
    model = mixture(2, backend, priors=priors).fit(X)
    np.testing.assert_allclose(
        [model.weights_[0], *model.means_, *model.stds_**2], expected, atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("backend", MIXTURE_SAMPLERS)
@pytest.mark.parametrize("kind", ["distinct", "exchangeable", "errors", "equal variance"])
def test_simulation_based_calibration(backend, kind):
    priors = CONJUGATE
    if kind != "distinct":
        priors = {
            "weights": stats.dirichlet([3, 3]),
            "means": stats.norm(0, 2),
            "variances": stats.invgamma(4, scale=2),
        }
    generator, ranks = np.random.default_rng(0), []
    for seed in replicates(100):
        weights = priors["weights"].rvs(random_state=generator)[0]
        means = priors["means"].rvs(2, random_state=generator)
        stds = np.sqrt(priors["variances"].rvs(2, random_state=generator))
        stds = stds[[0, 0]] if kind == "equal variance" else stds
        labels, x_err = (
            generator.choice(2, 25, p=weights),
            generator.uniform(0.2, 1.2, 25) * (kind == "errors"),
        )
        values = generator.normal(means[labels], np.hypot(stds[labels], x_err))[:, None]
        options = {"n_chains": 1, "n_draws": 200, "n_warmup": 150, "thin": 5, "random_state": seed}
        model = mixture(
            2, backend, priors=priors, equal_variance=kind == "equal variance", **options
        )
        with ignoring(UNCONVERGED, "has one peak", "modes of similar weight"):
            draws = model.fit(values, x_err=x_err).posterior_
        order = [0, 1] if kind == "distinct" else np.argsort(means)
        truth = {"weights": weights[order], "means": means[order], "stds": stds[order]}
        ranks.append(component_ranks(draws, truth))
    assert_calibrated(ranks)


@pytest.mark.parametrize("backend", MIXTURE_SAMPLERS)
def test_without_information_the_draws_follow_the_documented_default_priors(backend):
    values = np.linspace(0, 1, 21)[:, None]
    with ignoring("error bars in x_err"):
        model = mixture(1, backend, n_draws=5000).fit(values, x_err=1e6)
    draws, ess = model.posterior_, model.ess_
    assert_distributed(draws["means"], stats.norm(0.5, 1).cdf, ess["means"])
    # A gamma precision with a gamma rate makes the variance beta prime. Tenths of these rows
    # span 0.1, which makes the typical width w = 1 / 6.3.
    exact = stats.betaprime(1.5, 1.5, scale=1 / 6.3**2)
    assert_distributed(draws["stds"] ** 2, exact.cdf, ess["stds"])


def test_the_samplers_agree_on_counts_against_the_rounding_floor():
    values = np.round(groups([300, 200], [0, 4], [0.45, 1]))
    fits = [mixture(2, backend, n_draws=3000).fit(values) for backend in MIXTURE_SAMPLERS]
    assert_same_posterior(*fits, ["weights", "means", "stds"])


@pytest.mark.parametrize("backend", MIXTURE_SAMPLERS)
def test_labels_that_switch(backend):
    values, grid = groups([40, 40], [0, 1.5], [1, 1]), np.sinh(np.linspace(-7, 7, 1501))
    with ignoring(UNCONVERGED, "has one peak"):
        fits = {
            key: mixture(2, backend, order_by=key, thin=10).fit(values)
            for key in ("mean", "weight", "std", None)
        }
    raw = fits[None].posterior_["means"]
    assert np.all(np.abs((raw[..., 0] < raw[..., 1]).mean(axis=1) - 0.5) < 0.4)
    densities = np.array([fit.score_samples(grid[:, None]) for fit in fits.values()])
    assert np.ptp(densities, axis=0).max() < 1e-9
    assert integrate.simpson(np.exp(densities[0]), x=grid) == pytest.approx(1, abs=1e-4)
    for key in ("mean", "weight", "std"):
        assert np.diff(fits[key].posterior_[f"{key}s"]).min() >= 0
        assert max(rhat.max() for rhat in fits[key].rhat_.values()) < 1.01


def test_components_that_differ_only_in_width():
    values = groups([500, 500], [0, 0], [1, 3])
    with pytest.warns(UserWarning, match='order_by="std"'):
        mixture(2, "gibbs").fit(values)
    np.testing.assert_allclose(
        mixture(2, "gibbs", order_by="std").fit(values).stds_, [1, 3], rtol=0.15
    )


@pytest.mark.parametrize("backend", MIXTURE_BACKENDS)
def test_components_told_apart_keep_their_places(backend):
    values = groups([100, 100, 100], [0, 6, 12], [1, 1, 1])
    model = mixture(3, backend, fixed_means=[np.nan, 12, np.nan]).fit(values)
    np.testing.assert_allclose(model.means_, [0, 12, 6], atol=0.3)
    assert np.all(model.posterior_["means"][..., 1] == 12)
    np.testing.assert_allclose(model.thresholds_, [3, 9], atol=0.5)
    model = mixture(3, backend, priors={"means": stats.norm([12, 0, 6], 1)}).fit(values)
    np.testing.assert_allclose(model.means_, [12, 0, 6], atol=0.3)


@pytest.mark.parametrize("backend", MIXTURE_BACKENDS)
def test_two_groupings_of_equal_weight_are_reported(backend):
    half = groups([60, 30], [7, 0], [1, 1])
    with warns_of("two modes of similar weight", "3 components"):
        mixture(2, backend).fit(np.vstack([half, -half]))


@pytest.mark.parametrize("backend", MIXTURE_BACKENDS)
def test_everything_fixed(backend):
    model = mixture(
        2, backend, fixed_weights=[0.6, 0.4], fixed_means=[0, 4], fixed_stds=[1, 0.6]
    ).fit(X)
    expected = mixture_log_density(X, [0.6, 0.4], [0, 4], [1, 0.6])
    np.testing.assert_allclose(model.score_samples(X), expected, atol=1e-6)  # It may be tabulated.
    assert model.aic(X) == pytest.approx(-2 * expected.sum())
    assert "means[1]" in model.summary()


def test_bounded_priors():
    priors = {"means": stats.uniform([0.5, 3], [1, 2])}
    assert mixture(2, "lbfgs", priors=priors).fit(X).means_[0] == pytest.approx(0.5, abs=1e-6)
    draws = mixture(2, "metropolis", priors=priors).fit(X).posterior_["means"][..., 0]
    assert 0.5 <= draws.min() < draws.mean() < 0.55


def test_predictions_average_over_the_draws():
    model = mixture(2, "gibbs").fit(X)
    weights, means, stds = (
        model.posterior_[name].reshape(-1, 1, 2) for name in ("weights", "means", "stds")
    )
    x = np.linspace(-4, 8, 13)[:, None]
    terms = weights * stats.norm.pdf(x, means, np.hypot(stds, 0.3))
    np.testing.assert_allclose(
        model.score_samples(x, x_err=0.3), np.log(terms.sum(axis=2).mean(axis=0))
    )
    proba = (terms / terms.sum(axis=2, keepdims=True)).mean(axis=0)
    np.testing.assert_allclose(model.predict_proba(x, x_err=0.3), proba)
    np.testing.assert_array_equal(model.predict(x, x_err=0.3), proba.argmax(axis=1))
    np.testing.assert_allclose(
        model.cdf(x), (weights * stats.norm.cdf(x, means, stds)).sum(axis=2).mean(axis=0)
    )
    values, labels = model.sample(3000)
    assert stats.kstest(values[:, 0], model.cdf).pvalue > 0.001
    assert values[labels == 1].mean() == pytest.approx(model.means_[1], abs=0.1)


@pytest.mark.parametrize("equal", [False, True])
def test_bic_and_aic_match_scikit_learn(equal):
    peer = GaussianMixture(
        2, covariance_type="tied" if equal else "full", tol=1e-12, reg_covar=0, random_state=0
    ).fit(X)
    model = mixture(priors="flat", equal_variance=equal).fit(X)
    assert (model.bic(X), model.aic(X)) == pytest.approx((peer.bic(X), peer.aic(X)))


@pytest.mark.parametrize("backend", ["em", "gibbs"])
def test_columns_are_independent(backend):
    both = np.hstack([X, 100 - 3 * X[::-1]])
    model = mixture(2, backend).fit(both)
    singles = [mixture(2, backend).fit(both[:, [column]]) for column in (0, 1)]
    np.testing.assert_allclose(model.means_, [fit.means_ for fit in singles], atol=0.03)
    total = singles[0].score_samples(both[:, :1]) + singles[1].score_samples(both[:, 1:])
    np.testing.assert_allclose(model.score_samples(both), total, atol=0.02)
    assert model.predict(both).shape == model.cdf(both).shape == (200, 2)
    np.testing.assert_array_equal(model.predict_proba(both).reshape(200, 4), model.transform(both))
    np.testing.assert_allclose(model.ppf(model.cdf(both[:5])), both[:5])
    assert model.posterior_["means"].shape == (4, 1000, 2, 2)
    assert model.trace_["means"].shape[1:] == model.rhat_["means"].shape == (2, 2)
    assert [each.shape for each in model.sample(7)] == [(7, 2), (7, 2)]


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"backend": "gibbs", "n_draws": 20}, "Raise n_draws"), ({"max_iter": 1}, "Raise max_iter")],
)
def test_an_unconverged_fit_says_what_to_change(options, advice):
    with pytest.warns(ConvergenceWarning, match=advice):
        assert not mixture(**options).fit(groups([100, 100], [0, 3], [1, 1])).converged_
