"""The predictions' rows of the speed table, each checked against a plain average over the draws."""

import numpy as np
from contamination import simulate
from races import race, time_row
from scipy import special, stats
from sklearn.linear_model import BayesianRidge
from sklearn.mixture import GaussianMixture
from speed_mixture import overlapping
from speed_regression import SHARE

from skmix import BayesianGaussianMixture1D, OutlierRobustRegressor

N_FITTED, N_NEW, N_CHECKED = 200, 100_000, 3_000
FAR_TAIL = -10  # A log-density under this is judged relative to itself.


def density_check(ours, exact):
    errors, is_near = np.abs(ours - exact), exact > FAR_TAIL
    far = (errors / np.abs(exact))[~is_near].max(initial=0)
    return f"within {errors[is_near].max():.1g}, far tails within {far:.2%}"


def regression_predictions():
    data = simulate("background", 0, SHARE, (N_FITTED + N_NEW, 3))
    model = OutlierRobustRegressor(random_state=0).fit(data.X[:N_FITTED], data.y[:N_FITTED])
    peer = BayesianRidge().fit(data.X[:N_FITTED], data.y[:N_FITTED])
    X, y, some = data.X[N_FITTED:], data.y[N_FITTED:], slice(N_CHECKED)
    # With no condensed sets left, every row takes all the draws. The tests hold that to SciPy.
    full = OutlierRobustRegressor()
    vars(full).update(vars(model))
    full._result = model._result._replace(predictor=model._result.predictor._replace(condensed=[]))

    def interval_check(ours, exact):
        return f"within {np.max(np.abs(ours - exact) / np.diff(exact)):.2%} of the width"

    for name, arguments, check in (
        ("predict_interval", (X,), interval_check),
        ("log_predictive_density", (X, y), density_check),
        ("predict_proba", (X, y), lambda ours, exact: f"within {np.abs(ours - exact).max():.1g}"),
    ):
        ours, theirs, results, _ = race(
            lambda _, name=name, arguments=arguments: getattr(model, name)(*arguments),
            lambda _: peer.predict(X, return_std=True),
            7,
        )
        checks = check(results[0][some], getattr(full, name)(*(each[some] for each in arguments)))
        work = f"{name}, 100,000 rows, after a fit of 200"
        yield time_row(work, "BayesianRidge's predict(return_std=True)", ours, theirs, 100, checks)


def mixture_predictions():
    fitted, X = overlapping(N_FITTED), overlapping(N_NEW, 1)
    model = BayesianGaussianMixture1D(3, backend="gibbs", random_state=0).fit(fitted)
    peer, some = GaussianMixture(3, random_state=0).fit(fitted), slice(N_CHECKED // 3)
    weights, means, stds = (
        model.posterior_[name].reshape(-1, 1, 3) for name in ("weights", "means", "stds")
    )
    terms = np.log(weights) + stats.norm.logpdf(X[some], means, stds)
    exact = {
        "predict_proba": special.softmax(terms, axis=2).mean(axis=0),
        "score_samples": special.logsumexp(terms, axis=(0, 2), b=1 / len(terms)),
        "cdf": (weights * stats.norm.cdf(X[some], means, stds)).sum(axis=2).mean(axis=0),
    }
    for name, expected in exact.items():
        ours, theirs, results, _ = race(
            lambda _, name=name: getattr(model, name)(X), lambda _: peer.predict_proba(X), 7
        )
        checks = f"within {np.abs(results[0][some] - expected).max():.1g}"
        work = f"a sampled mixture's {name}, 100,000 rows, after a fit of 200"
        yield time_row(work, "GaussianMixture's predict_proba", ours, theirs, 10, checks)
