"""The evidence and the choice that it makes, against importance sampling and quadrature."""

import numpy as np
import pytest
from helpers import PLAIN, contaminated, posterior_and_mode, regressor
from scipy import special, stats

PRIORS = {
    "coef": stats.t(4, 0.5, 3),
    "intercept": stats.uniform(-4, 9),
    "scatter": stats.lognorm(1, scale=0.7),
    "outlier_fraction": stats.beta(2, 8),
    "outlier_mean": stats.norm(1, 4),
    "outlier_std": stats.gamma(3, scale=2),
}


@pytest.mark.parametrize("outlier_model", ["residual", "background"])
def test_the_evidence_against_importance_sampling(outlier_model):
    X, y = contaminated(150, 1, 30)
    options = {"outlier_model": outlier_model, "priors": PRIORS, "guard_leverage": False, **PLAIN}
    posterior, mode = posterior_and_mode(regressor("em", **options), X, y)
    sampled = regressor("gibbs", **options).fit(X, y)
    draws = np.array([sampled.posterior_[name].ravel() for name in PRIORS])
    proposal = stats.multivariate_t(draws.mean(axis=1), np.cov(draws), df=6, seed=0)
    points = proposal.rvs(20_000)
    log_prior = sum(map(lambda prior, each: prior.logpdf(each), PRIORS.values(), points.T))
    allowed = np.isfinite(log_prior)
    slope, level, scatter, rate, mean, std = points[allowed].T[..., None]
    line = level + slope * X[:, 0]
    outlier = stats.norm.pdf(y, mean + line * (outlier_model == "residual"), np.hypot(scatter, std))
    logs = np.log((1 - rate) * stats.norm.pdf(y, line, scatter) + rate * outlier).sum(axis=1)
    expected = special.logsumexp(
        logs + (log_prior - proposal.logpdf(points))[allowed], b=1 / 20_000
    )
    unit = stats.median_abs_deviation(y, scale="normal")  # The fit's, for y.
    assert posterior.layout.log_evidence(mode) - 150 * np.log(unit) == pytest.approx(
        expected, abs=0.2
    )


def flexible_log_density(z, skew, tail):
    nodes, weights = special.roots_hermitenorm(60)
    values = np.sinh(np.arcsinh(nodes / 3) / tail + skew)
    mean = np.average(values, weights=weights)
    std = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    x = mean + std * z
    angle = tail * (np.arcsinh(x) - skew)
    slope = 3 * tail * std * np.cosh(angle) / np.hypot(1, x)
    return np.log(slope / np.sqrt(2 * np.pi)) - (3 * np.sinh(angle)) ** 2 / 2


def log_bayes_factor(y):
    """Of the flexible shape over the normal, about a level, with the documented priors."""
    steps = np.linspace(-4.5, 4.5, 13) / np.sqrt(len(y))
    level, scatter = np.ix_(y.mean() + y.std() * steps, y.std() * np.exp(steps))
    z = (y - level[..., None]) / scatter[..., None]
    log_prior = PRIORS["scatter"].logpdf(scatter) - (len(y) - 1) * np.log(scatter)

    def log_evidence(skew, tail):
        return special.logsumexp(log_prior + flexible_log_density(z, skew, tail).sum(axis=2))

    skews, tails = np.arange(-2.9, 3, 0.2), 0.35 + 0.65 * np.arange(0.5, 6) / 6
    each = [[log_evidence(skew, tail) for skew in skews] for tail in tails]
    weights = special.softmax(stats.norm.logpdf(skews, 0, 1.5)) / len(tails)
    return special.logsumexp(each, b=weights) - log_evidence(0, 1)


def test_a_richer_model_wins_where_its_bayes_factor_beats_the_prior_odds():
    generator, factors, chosen = np.random.default_rng(0), [], []
    model = regressor("em", scatter_model="constant", priors=PRIORS, n_draws=50)
    for _ in range(40):
        y = generator.gamma(7, size=80) / 3
        model.fit(np.zeros((80, 1)), y, outlier_prior=0)
        factors.append(log_bayes_factor(y))
        chosen.append(model.noise_shape_ == "flexible")
    margins, error = np.array(factors) - np.log(7), 0.5  # That of Laplace's approximation.
    is_clear = np.abs(margins) > error
    np.testing.assert_array_equal(np.array(chosen)[is_clear], margins[is_clear] > 0)
    assert ((margins > error) & (margins < 1.5)).any()  # Twice the price would change these.
