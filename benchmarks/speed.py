"""Time each kind of fit beside its peer, warm and in turns, with its accuracy and convergence.

Run: python benchmarks/speed.py [names of rows; all by default]
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
from common import DATA, describe_machine, print_table, run_r, timed
from contamination import line_of, oracle, root_mean_square, simulate
from emcee_scripts import effective_draws, hogg_line, line_with_x_errors
from noise import simulate as simulate_noise
from scipy import stats
from sklearn.linear_model import HuberRegressor, RANSACRegressor
from sklearn.mixture import GaussianMixture

from skmix import BayesianGaussianMixture1D, OutlierRobustRegressor
from skmix.datasets import load_galaxies
from skmix.inference._diagnostics import diagnose


def race(ours, peer, repeats):
    """Call both with each seed in turn. Return the median times and both lists of results."""
    ours(0)
    peer(0)
    runs = [(*timed(ours, seed), *timed(peer, seed)) for seed in range(repeats)]
    our_times, our_results, peer_times, peer_results = zip(*runs, strict=True)
    return np.median(our_times), np.median(peer_times), our_results, peer_results


def time_row(work, peer, ours, theirs, target, checks):
    verdict = "met" if ours / theirs <= target else "**missed**"
    ratio = f"{ours / theirs:.2g} of its time"
    return [
        work,
        peer,
        f"{ours:.3g} s",
        f"{theirs:.3g} s",
        ratio,
        f"{target:.2g}, {verdict}",
        checks,
    ]


def rate_row(work, peer, ours, theirs, target, checks):
    verdict = "met" if ours / theirs >= target else "**missed**"
    ratio = f"{ours / theirs:.3g} times its rate"
    return [work, peer, f"{ours:,.0f}/s", f"{theirs:,.0f}/s", ratio, f"{target}, {verdict}", checks]


def convergence(models, name):
    rhat = max(np.max(model.rhat_[name]) for model in models)
    ess = min(np.min(model.ess_[name]) for model in models)
    return f"R-hat ≤ {rhat:.3f}, ESS ≥ {ess:,.0f}"


def sampler_row(work, model, data, script, target):
    ours, theirs, models, scripts = race(
        lambda seed: OutlierRobustRegressor(**model, random_state=seed).fit(**data),
        lambda seed: effective_draws(*script),
        5,
    )
    ess, (draws, peer_ess) = np.median([each.ess_["coef"] for each in models]), scripts[0]
    checks = (
        f"slope {models[0].coef_[0]:.3f} against {draws.mean():.3f}; {convergence(models, 'coef')}"
    )
    return rate_row(work, "emcee script", ess / ours, peer_ess / theirs, target, checks)


def line15():
    x, y, y_err, _ = np.loadtxt(DATA / "line15.csv", delimiter=",", skiprows=1).T
    priors = {
        "coef": stats.uniform(0.1, 1.8),
        "intercept": stats.uniform(-0.9, 1.8),
        "outlier_fraction": stats.uniform(0, 1),
        "outlier_mean": stats.uniform(-2.4, 4.8),
        "outlier_std": stats.loguniform(np.e**-3.6, np.e**2.6),
    }
    model = {"outlier_model": "background", "guard_leverage": False, "priors": priors}
    data = {"X": x[:, None], "y": y, "y_err": y_err}
    script = hogg_line, np.array([1.0, 0.0, 0.3, 0.0, 0.0]), (x, y, y_err)
    for backend, target in (("gibbs", 200), ("emcee", 10)):
        work = f"Hogg's model, 15 rows, {backend}: effective slopes"
        yield sampler_row(work, {**model, "backend": backend}, data, script, target)


def x_errors():
    generator = np.random.default_rng(0)
    truth = generator.normal(0, 1, 200)
    x_err, y_err = generator.uniform(0.3, 0.7, 200), generator.uniform(0.2, 0.4, 200)
    x, y = generator.normal(truth, x_err), generator.normal(truth, np.hypot(1, y_err))
    y[:20] += generator.normal(0, 10, 20)
    data = {"X": x[:, None], "y": y, "x_err": x_err, "y_err": y_err}
    script = line_with_x_errors, np.array([1, 0, 0, 0.1, 0, 2.3, 0, 0]), (x, y, x_err, y_err)
    work = "errors on both axes, 200 rows: effective slopes"
    yield sampler_row(work, {"fit_scatter": True}, data, script, 5)


def regression_row(shape, repeats, peer, target):
    sets = [simulate("background", seed, shape=shape) for seed in range(repeats)]
    options = [{"random_state": seed} if peer is RANSACRegressor else {} for seed in range(repeats)]
    ours, theirs, models, peers = race(
        lambda seed: OutlierRobustRegressor(random_state=seed).fit(*sets[seed][:2]),
        lambda seed: peer(**options[seed]).fit(*sets[seed][:2]),
        repeats,
    )
    truths = np.array([data.truth for data in sets])
    base = root_mean_square([oracle(data) for data in sets] - truths)
    our_error, peer_error = (
        root_mean_square([line_of(getattr(fit, "estimator_", fit)) for fit in fits] - truths) / base
        for fits in (models, peers)
    )
    state = f"{sum(model.converged_ for model in models)} of {repeats} converged"
    if models[0].backend_ != "em":
        state += f", {convergence(models, 'coef')}"
    work = f"regression, {shape[0]:,} by {shape[1]}, 30% outliers ({models[0].backend_})"
    checks = f"error {our_error:.2f} against {peer_error:.2f}; {state}"
    return time_row(work, peer.__name__, ours, theirs, target, checks)


def regression():
    yield regression_row((200, 3), 60, RANSACRegressor, 5)
    yield regression_row((10_000, 10), 20, RANSACRegressor, 1)
    yield regression_row((1_000_000, 10), 3, HuberRegressor, 0.5)


def choice():
    """What choosing the noise costs, against a fit that is told the simple one."""
    simple = {"scatter_model": "constant", "noise_shape": "normal", "outlier_model": "residual"}

    def fit(noise, seed, **options):
        generator = np.random.default_rng(seed)
        X, y, *_ = simulate_noise(noise, 200, generator)
        X = np.column_stack([X, generator.standard_normal((200, 2))])
        return OutlierRobustRegressor(random_state=seed, **options).fit(X, y)

    for noise in ("normal", "sd 0.3x", "gamma", "lognormal factor"):
        told = simple if noise == "normal" else {}
        ours, theirs, models, _ = race(partial(fit, noise), partial(fit, "normal", **told), 60)
        n_richer = sum(model.backend_ == "hmc" for model in models)
        checks = f"{n_richer} of 60 richer; {convergence(models, 'coef')}"
        peer, target = ("the simple model", 1.3) if told else ("our fit of normal noise", 3)
        yield time_row(f"regression, 200 by 3, {noise} noise", peer, ours, theirs, target, checks)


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
    yield time_row(work, "a loop over GaussianMixture", ours, theirs, 1 / 3, checks)


SCRIPT = """
import numpy as np
from {} import {} as Model
generator = np.random.default_rng(0)
X = generator.normal(size=(200, 3))
y = X.sum(axis=1) + generator.normal(size=200) * np.where(np.arange(200) < 60, 10, 1)
assert abs(Model().fit(X, y).coef_ - 1).max() < 0.5
"""


def start_up():
    def run(cache, *names):
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        subprocess.run([sys.executable, "-c", SCRIPT.format(*names)], check=True, env=environment)

    ours, peer = ("skmix", "OutlierRobustRegressor"), ("sklearn.linear_model", "HuberRegressor")
    with tempfile.TemporaryDirectory() as cache:
        warm = race(lambda _: run(cache, *ours), lambda _: run(cache, *peer), 9)
        cold = race(
            lambda _: run(tempfile.mkdtemp(dir=cache), *ours), lambda _: run(cache, *peer), 3
        )
    yield time_row("a new process that fits 200 rows", "with HuberRegressor", *warm[:2], 2, "")
    yield time_row("the same, first run after install", "with HuberRegressor", *cold[:2], 15, "")


if __name__ == "__main__":
    print(describe_machine())
    rows = [
        line15,
        x_errors,
        regression,
        choice,
        mixture,
        mixture_options,
        galaxies,
        columns,
        start_up,
    ]
    chosen = [row for row in rows if row.__name__ in sys.argv[1:]] or rows
    header = ["work", "peer", "skmix", "peer", "ratio", "target", "checks"]
    print_table(header, (line for row in chosen for line in row()))
