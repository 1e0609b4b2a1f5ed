"""The speed table's rows on real tables."""

import copy
import warnings
from functools import partial

import numpy as np
from common import run_r, timed
from races import against_long_run, agreement, race, time_row
from scipy import stats
from sklearn.linear_model import BayesianRidge
from speed_regression import LMROB
from tables import load_tables

from skmix import OutlierRobustAdditiveRegressor, OutlierRobustRegressor

N_SEEDS, N_NEW, N_CHECKED = 3, 30_000, 500
RIDGE = "BayesianRidge's predict(return_std=True)"


def lmrob_seconds(table):
    numbers = np.column_stack([table.y, table.X])
    script = LMROB.format(max(40_000 // numbers.size, 3))
    printed = run_r("robustbase", script, np.append(numbers.shape[1], numbers))
    return np.nan if printed is None else printed[0]


def time_fits(make, table):
    """Return the median time, and the first seed's fit."""
    runs = [timed(make(random_state=seed).fit, table.X, table.y) for seed in range(N_SEEDS)]
    return np.median([seconds for seconds, _ in runs]), runs[0][1]


def is_posterior(model):
    """Whether a long run has the same model. It has not where the line is an approximation."""
    return "best approximation" not in model.summary() and "as ordinary" not in model.summary()


def time_prediction(name, model, table):
    """New rows are the table's own, drawn at random."""
    picked = np.random.default_rng(0).integers(len(table.y), size=N_NEW)
    X, y = table.X[picked], table.y[picked]
    peer, method = BayesianRidge().fit(table.X, table.y), getattr(model, name)
    ours, theirs, results, _ = race(
        lambda _: method(X, y), lambda _: peer.predict(X, return_std=True), 1
    )
    if not is_posterior(model):  # Least squares averages over no draws.
        return ours, theirs, 0.0
    full = copy.copy(model)  # With no condensed sets, every row takes all the draws.
    full._result = model._result._replace(predictor=model._result.predictor._replace(condensed=[]))
    exact = getattr(full, name)(X[:N_CHECKED], y[:N_CHECKED])
    return ours, theirs, np.max(np.abs(results[0][:N_CHECKED] - exact) / np.fmax(-exact / 10, 1))


def tables(with_long_runs=False):
    every = load_tables()
    makers = {
        "the posterior": (OutlierRobustRegressor, 3),
        '"em"': (partial(OutlierRobustRegressor, backend="em"), 1.5),
        "the additive estimator": (OutlierRobustAdditiveRegressor, 2),
    }
    with warnings.catch_warnings(action="ignore"):
        for make, _ in makers.values():  # Each kind of noise loads its own compiled code.
            for table in every:
                make(random_state=0).fit(table.X[:100], table.y[:100])
        peers, fits = [], {name: [] for name in makers}
        for table in every:
            peers.append(lmrob_seconds(table))
            for name, (make, _) in makers.items():
                fits[name].append(time_fits(make, table))
        for name, (_, target) in makers.items():
            times, models = zip(*fits[name], strict=True)
            pairs = zip(models, every, strict=True)
            checks = f"{sum(each.converged_ for each in models)} converged"
            if with_long_runs:
                gaps = [
                    against_long_run(fit, *table[1:3]) for fit, table in pairs if is_posterior(fit)
                ]
                checks += f"; {agreement(gaps)}"
            work, means = f"{len(every)} tables, {name}", stats.gmean([times, peers], axis=1)
            yield time_row(work, "R's lmrob", *means, target, checks)
            if name == "the posterior":
                worst = np.argmax(np.divide(times, peers))
                work = f"the worst of them, {every[worst].name}"
                yield time_row(work, "R's lmrob", times[worst], peers[worst], 15, "")
    for name in ("log_predictive_density", "predict_proba"):
        pairs = zip(fits["the posterior"], every, strict=True)
        *times, errors = np.transpose(
            [time_prediction(name, fit, table) for (_, fit), table in pairs]
        )
        work, checks = f"{name}, 30,000 rows, after their fits", f"within {errors.max():.1g}"
        yield time_row(work, RIDGE, *stats.gmean(times, axis=1), 100, checks)


def tables_against_long_runs():
    """The same, with each posterior checked. That takes a quarter of an hour."""
    return tables(with_long_runs=True)
