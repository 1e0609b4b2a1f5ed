"""The mixture's rows of the speed table."""

import warnings
from functools import partial

import dask.array as da
import numpy as np
from common import run_r
from races import convergence, race, rate_row, time_row
from sklearn.mixture import GaussianMixture

from skmix import BayesianGaussianMixture1D
from skmix.datasets import load_galaxies
from skmix.inference._diagnostics import diagnose


def overlapping(n_rows, seed=0):
    generator = np.random.default_rng(seed)
    labels = generator.choice(3, n_rows, p=[0.5, 0.3, 0.2])
    return generator.normal(np.array([0, 2.5, 5.5])[labels], np.array([1, 0.8, 1.5])[labels])[
        :, None
    ]


MCLUST = """
time <- system.time(fit <- Mclust(input, G = 3, modelNames = "V", verbose = FALSE))[["elapsed"]]
cat(time, format(fit$loglik, digits = 15))
"""


def mixture():
    X = overlapping(1_000_000)

    def fit(seed, backend="em"):
        return BayesianGaussianMixture1D(3, backend=backend, random_state=seed).fit(X)

    def peer(seed):
        return GaussianMixture(3, random_state=seed).fit(X)

    ours, theirs, models, peers = race(fit, peer, 7)
    # The reference: scikit-learn's own EM on every row, continued from our fit.
    first = models[0]
    start = {
        "means_init": first.means_[:, None],
        "precisions_init": first.stds_[:, None, None] ** -2,
    }
    with warnings.catch_warnings(action="ignore"):
        longer = GaussianMixture(3, tol=0, reg_covar=0, weights_init=first.weights_, **start).fit(X)
    totals = [model.score(X) * len(X) for model in models]
    best = max(longer.score(X) * len(X), *totals)
    short = best - max(each.score(X) for each in peers) * len(X)
    work = "mixture em, 1,000,000 rows, K = 3, ten restarts"
    checks = f"log-likelihood {best - min(totals):.1g} short of the best, against {{:,.0f}}"
    yield time_row(work, "GaussianMixture, one start", ours, theirs, 0.05, checks.format(short))
    if (mclust := run_r("mclust", MCLUST, X)) is not None:
        yield time_row(
            "the same", "R's mclust", ours, mclust[0], 0.05, checks.format(best - mclust[1])
        )

    ours, theirs, models, _ = race(lambda seed: fit(seed, "metropolis"), peer, 5)
    gap = np.abs(models[0].means_ - first.means_) / models[0].posterior_["means"].std(axis=(0, 1))
    checks = f"means within {gap.max():.2f} sd of the mode; {convergence(models, 'means')}"
    yield time_row(
        "mixture metropolis, the same rows", "GaussianMixture, one start", ours, theirs, 1, checks
    )


def mixture_options():
    """What each option costs, against a plain fit of the same population."""

    def fit(backend, X, censored, options, seed):
        model = BayesianGaussianMixture1D(2, backend=backend, random_state=seed, **options)
        return model.fit(X[:, None], censored=censored)

    for backend, n_rows in (("em", 2_000), ("em", 1_000_000), ("metropolis", 2_000)):
        generator = np.random.default_rng(0)
        X = generator.normal(4.0 * (generator.random(n_rows) < 0.4))
        limits, dirty = generator.uniform(-0.5, 0.5, n_rows), X.copy()
        dirty[::20], dirty[1::100] = generator.uniform(-50, 50, n_rows // 20), -999
        cases = {
            "30% truncated": (X[X > 0], None, {"truncation": (0, None)}),
            "30% under their own limits": (np.maximum(X, limits), -1 * (limits > X), {}),
            "5% strays and a fill value": (dirty, None, {"allow_outliers": True}),
        }
        for name, case in cases.items():
            ours, theirs, models, _ = race(
                partial(fit, backend, *case), partial(fit, backend, X, None, {}), 9
            )
            errors = np.abs(models[0].means_ - [0, 4]) / models[0].posterior_["means"].std(
                axis=(0, 1)
            )
            work, checks = (
                f"mixture {backend}, {n_rows:,} rows, {name}",
                f"means within {errors.max():.1f} sd",
            )
            yield time_row(work, "our plain fit", ours, theirs, 3, checks)


BAYESM = """
set.seed(1)
run <- function() {
  invisible(capture.output(fit <- rnmixGibbs(
    Data = list(y = matrix(input)), Prior = list(ncomp = 3), Mcmc = list(R = 20000, nprint = 0))))
  fit
}
fit <- run()
cat(median(replicate(3, system.time(run())[["elapsed"]])), "")
for (draw in fit$nmix$compdraw[2001:20000]) cat(sort(sapply(draw, function(k) k$mu)), "")
"""


def galaxies():
    X = load_galaxies().data / 1000
    # bayesm's default priors suit standardised data.
    if (printed := run_r("bayesm", BAYESM, (X - X.mean()) / X.std())) is None:
        return
    peer_ess = diagnose({"means": printed[1:].reshape(1, -1, 3)}).ess["means"].min()
    ours, _, models, _ = race(
        lambda seed: BayesianGaussianMixture1D(3, backend="gibbs", random_state=seed).fit(X),
        int,
        15,
    )
    ess = np.median([model.ess_["means"].min() for model in models])
    work = "mixture gibbs, galaxies, K = 3: effective draws of the slowest mean"
    yield rate_row(
        work, "R's bayesm", ess / ours, peer_ess / printed[0], 5, convergence(models, "means")
    )


def columns():
    X = np.hstack([overlapping(2000, seed) for seed in range(500)])
    with warnings.catch_warnings(action="ignore"):
        ours, theirs, models, peers = race(
            lambda seed: BayesianGaussianMixture1D(3, random_state=seed).fit(X),
            lambda seed: [GaussianMixture(3, random_state=seed).fit(x[:, None]) for x in X.T],
            3,
        )
    total = sum(fit.score(x[:, None]) for fit, x in zip(peers[0], X.T, strict=True)) * len(X)
    checks = f"log-likelihood {(models[0].log_likelihood_ - total) / 500:+.1f} a column"
    work = "mixture em, 500 columns of 2,000 rows, K = 3"
    yield time_row(work, "a loop over GaussianMixture", ours, theirs, 0.5, checks)


def chunks():
    X = np.hstack([overlapping(100_000, seed) for seed in range(10)])

    def fit(table, seed):
        return BayesianGaussianMixture1D(3, random_state=seed).fit(table)

    chunked = da.from_array(X, chunks=(1_000, -1))
    ours, theirs, models, peers = race(partial(fit, chunked), partial(fit, X), 7)
    checks = f"means within {np.abs(models[0].means_ - peers[0].means_).max():.1g}"
    work = "mixture em, 100,000 by 10 in 100 chunks"
    yield time_row(work, "our fit in memory", ours, theirs, 15, checks)
