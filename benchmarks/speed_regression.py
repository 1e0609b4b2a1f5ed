"""The regression's rows of the speed table."""

import importlib.util
from functools import partial

import numpy as np
from common import DATA, run_r
from contamination import NOISE, coverage, line_of, oracle, root_mean_square, simulate
from emcee_scripts import effective_draws, hogg_line, line_with_x_errors
from noise import simulate as simulate_noise
from races import against_long_run, agreement, convergence, race, rate_row, time_row
from scipy import optimize, stats
from sklearn.linear_model import HuberRegressor, RANSACRegressor

from skmix import OutlierRobustCurveRegressor, OutlierRobustRegressor
from skmix.inference._diagnostics import diagnose

SHARE = 0.15  # Of outliers, where a row does not say.
# The sizes whose first fit is checked against a long run. On a million rows it is shorter.
LONG_RUNS = {(1_000, 10): {}, (10_000, 10): {}, (1_000_000, 10): {"n_warmup": 50, "n_draws": 500}}


def sampler_rows(work, model, data, script, target):
    """The target is set against the plain script."""
    for peer, is_expert in (("plain emcee script", False), ("expert emcee script", True)):
        ours, theirs, models, scripts = race(
            lambda seed: OutlierRobustRegressor(**model, random_state=seed).fit(**data),
            lambda seed, is_expert=is_expert: effective_draws(*script, is_expert),
            3,
        )
        ess, (draws, peer_ess) = np.median([each.ess_["coef"] for each in models]), scripts[0]
        checks = f"slope {models[0].coef_[0]:.3f} against {draws.mean():.3f}; "
        checks += convergence(models, "coef")
        yield rate_row(
            work, peer, ess / ours, peer_ess / theirs, None if is_expert else target, checks
        )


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
        yield from sampler_rows(work, {**model, "backend": backend}, data, script, target)


def x_errors():
    generator = np.random.default_rng(0)
    truth = generator.normal(0, 1, 200)
    x_err, y_err = generator.uniform(0.3, 0.7, 200), generator.uniform(0.2, 0.4, 200)
    x, y = generator.normal(truth, x_err), generator.normal(truth, np.hypot(1, y_err))
    y[:20] += generator.normal(0, 10, 20)
    data = {"X": x[:, None], "y": y, "x_err": x_err, "y_err": y_err}
    script = line_with_x_errors, np.array([1, 0, 0, 0.1, 0, 2.3, 0, 0]), (x, y, x_err, y_err)
    work = "errors on both axes, 200 rows: effective slopes"
    yield from sampler_rows(work, {"fit_scatter": True}, data, script, 5)


def errors_against_oracle(sets, *fits):
    """Return each list of lines' error, over that of least squares on the good rows."""
    truths = np.array([data.truth for data in sets])
    base = root_mean_square([oracle(data) for data in sets] - truths)
    return [root_mean_square(np.array(lines) - truths) / base for lines in fits]


def state_of(models, name="coef"):
    state = f"{sum(model.converged_ for model in models)} of {len(models)} converged"
    return state if models[0].backend_ == "em" else f"{state}, {convergence(models, name)}"


def table_row(sets, share, peer, target, ours, theirs, models, peer_lines):
    our_error, peer_error = errors_against_oracle(sets, [*map(line_of, models)], peer_lines)
    n_rows, n_columns = sets[0].X.shape
    work = f"regression, {n_rows:,} by {n_columns}, {share:.0%} outliers ({models[0].backend_})"
    checks = f"error {our_error:.2f} against {peer_error:.2f}; {state_of(models)}"
    if sets[0].X.shape in LONG_RUNS:
        gaps = against_long_run(models[0], sets[0].X, sets[0].y, **LONG_RUNS[sets[0].X.shape])
        checks += f"; {agreement([gaps])}"
    return time_row(work, peer, ours, theirs, target, checks)


def fit_set(sets, seed):
    return OutlierRobustRegressor(random_state=seed).fit(sets[seed].X, sets[seed].y)


def regression_row(shape, repeats, peer, target, share=0.3, name=None, **options):
    sets = [simulate("background", seed, share, shape) for seed in range(repeats)]

    def fit_peer(seed):
        seeded = {} if peer is HuberRegressor else {"random_state": seed}
        fitted = peer(**seeded, **options).fit(sets[seed].X, sets[seed].y)
        return line_of(getattr(fitted, "estimator_", fitted))

    results = race(partial(fit_set, sets), fit_peer, repeats)
    return table_row(sets, share, name or peer.__name__, target, *results)


LMROB = """
d <- matrix(input[-1], ncol = input[1], byrow = TRUE)
set.seed(1)
invisible(lmrob(d[1:50, 1] ~ d[1:50, 2]))
time <- system.time(for (i in 1:{0}) fit <- suppressWarnings(lmrob(d[, 1] ~ d[, -1])))[["elapsed"]]
cat(time / {0}, coef(fit))
"""


def lmrob_rows(shape, repeats, target, share=SHARE):
    """R times itself, over several calls where one is too short for its clock."""
    sets = [simulate("background", seed, share, shape) for seed in range(repeats)]
    script = LMROB.format(max(20_000 // sets[0].X.size, 1))

    def fit_peer(seed):
        table = np.column_stack([sets[seed].y, sets[seed].X])
        return run_r("robustbase", script, np.append(table.shape[1], table))

    fit_set(sets, 0)
    ours, _, models, printed = race(partial(fit_set, sets), fit_peer, repeats, False)
    if printed[0] is not None:
        times, lines = np.split(np.array(printed), [1], axis=1)
        yield table_row(sets, share, "R's lmrob", target, ours, np.median(times), models, lines)


def rivals():
    """The peers that come closest in accuracy."""
    name, threshold = "RANSACRegressor, told 3 true sd", 3 * NOISE
    yield regression_row(
        (200, 3), 30, RANSACRegressor, None, 0.3, name, residual_threshold=threshold
    )
    yield from lmrob_rows((200, 3), 10, None, 0.3)


def wide():
    yield from lmrob_rows((1_000, 10), 7, 0.7)
    yield from lmrob_rows((1_900, 20), 5, 0.5)
    yield from lmrob_rows((600, 100), 2, 0.2)
    yield regression_row((5_000, 300), 2, RANSACRegressor, 5, SHARE)


def measured(kind, data, seed):
    """Return the arguments of a fit with this kind of measurement."""
    generator, X, y = np.random.default_rng(seed), data.X, data.y
    if kind == "fractional weights":
        return {"X": X, "y": y, "sample_weight": generator.uniform(0.5, 1.5, len(y))}
    if kind == "20% limits":
        limit = np.quantile(y, 0.2)
        return {"X": X, "y": np.maximum(y, limit), "censored": -1 * (y < limit)}
    x_err = generator.uniform(0.05, 0.15, X.shape)
    return {"X": generator.normal(X, x_err), "y": y, "x_err": x_err}


def measurements():
    for shape, repeats, kind, target in (
        ((200, 3), 15, "fractional weights", 3),
        ((200, 3), 15, "20% limits", 3),
        ((200, 3), 15, "x_err by cell", 10),
        ((1_000, 5), 5, "x_err by cell", 30),
    ):
        sets = [simulate("background", seed, SHARE, shape) for seed in range(repeats)]
        given = [measured(kind, data, seed) for seed, data in enumerate(sets)]
        ours, theirs, models, _ = race(
            lambda seed, given=given: OutlierRobustRegressor(random_state=seed).fit(**given[seed]),
            partial(fit_set, sets),
            repeats,
        )
        covered = np.mean(
            [coverage(model, data.truth) for model, data in zip(models, sets, strict=True)]
        )
        work = f"regression, {shape[0]:,} by {shape[1]}, {kind}"
        checks = f"90% intervals cover {covered:.0%}; {state_of(models)}"
        yield time_row(work, "our plain fit", ours, theirs, target, checks)


def gaussian_peak(X, height, center, width, level):
    return level + height * np.exp(-0.5 * ((X[:, 0] - center) / width) ** 2)


def peak():
    """The peer is told the true noise."""
    X, truth, guess, noise = np.linspace(0, 10, 200)[:, None], [5, 4, 0.8, 1], [4, 4.5, 1, 0.5], 0.2
    generator, exact = np.random.default_rng(0), gaussian_peak(X, *truth)
    sets = generator.normal(exact, np.where(generator.random((15, 200)) < SHARE, 3, noise))

    def fit_peer(seed):
        return optimize.least_squares(
            lambda line: gaussian_peak(X, *line) - sets[seed], guess, loss="soft_l1", f_scale=noise
        ).x

    ours, theirs, models, peers = race(
        lambda seed: OutlierRobustCurveRegressor(gaussian_peak, guess, random_state=seed).fit(
            X, sets[seed]
        ),
        fit_peer,
        len(sets),
    )
    our_error, peer_error = (
        root_mean_square(np.array([gaussian_peak(X, *line) for line in lines]) - exact) / noise
        for lines in ([model.params_ for model in models], peers)
    )
    checks = (
        f"curve off by {our_error:.2f} sd against {peer_error:.2f}; {state_of(models, 'params')}"
    )
    yield time_row(
        "a peak of 4 parameters, 200 rows",
        'least_squares(loss="soft_l1")',
        ours,
        theirs,
        80,
        checks,
    )


def nuts():
    if importlib.util.find_spec("numpyro") is None:
        return
    from numpyro_script import PRIORS, compiled_run

    data = simulate("background", 0, SHARE)
    options = {"scatter_model": "constant", "noise_shape": "normal", "outlier_model": "residual"}
    options |= {"guard_leverage": False, "priors": PRIORS}
    ours, theirs, models, runs = race(
        lambda seed: OutlierRobustRegressor(random_state=seed, **options).fit(data.X, data.y),
        compiled_run(data.X, data.y),
        5,
    )
    ess = np.median([model.ess_["coef"].min() for model in models])
    peer_ess = np.median([diagnose({"coef": draws}).ess["coef"].min() for draws in runs])
    gap = np.abs(models[0].coef_ - runs[0].mean(axis=(0, 1))) / runs[0].std(axis=(0, 1))
    work = "regression, 200 by 3: effective draws of the slowest slope"
    checks = f"means within {gap.max():.2f} sd; {convergence(models, 'coef')}"
    yield rate_row(work, "NumPyro's NUTS, compiled", ess / ours, peer_ess / theirs, None, checks)


def regression():
    yield regression_row((200, 3), 60, RANSACRegressor, 5)
    yield regression_row((10_000, 10), 20, RANSACRegressor, 0.8)
    yield regression_row((1_000_000, 10), 3, HuberRegressor, 0.4)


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
