"""Growth with the number of rows, peak memory, Ctrl-C, two workers, and a long stream.

Run: python benchmarks/scaling.py
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from common import describe_machine, print_table, timed
from contamination import simulate
from races import race
from sklearn.base import clone
from speed_mixture import overlapping

from skmix import BayesianGaussianMixture1D, OutlierRobustRegressor

STREAM = """
import resource, time
import numpy as np
from skmix import BayesianGaussianMixture1D
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
model = BayesianGaussianMixture1D(3, random_state=0)
generator, seconds = np.random.default_rng(0), 0
for _ in range(100):
    labels = generator.choice(3, (1_000_000, 1), p=[0.5, 0.3, 0.2])
    chunk = generator.normal(np.array([0, 2.5, 5.5])[labels], np.array([1, 0.8, 1.5])[labels])
    start = time.perf_counter()
    model.partial_fit(chunk)
    seconds += time.perf_counter() - start
grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
print(f"100 million rows in 100 chunks: {seconds:.1f} s, {grown:.0f} MB beyond the imports, "
      f"means {model.means_.round(4)} for 0, 2.5, 5.5")
"""


def peak_bytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth(name, model, make):
    figures = []
    for n_rows in (100_000, 1_000_000):
        data = make(n_rows)
        model.fit(*data)
        seconds = np.median([timed(model.fit, *data)[0] for _ in range(5)])
        fitting = peak_bytes(lambda data=data: model.fit(*data))
        both = peak_bytes(lambda data=data: model.fit(*data).predict_proba(*data))
        figures.append(np.array([seconds, both, fitting]))
    size, (small, large) = sum(array.nbytes for array in data), figures
    return [
        name,
        *(f"{ratio:.1f}" for ratio in (large / small)[:2]),
        f"{large[2] / size:.2f}",
        f"{large[1] / size:.2f}",
    ]


def prediction_growth():
    X, y, *_ = simulate("background", 0, 0.15, (200_200, 3))
    line = OutlierRobustRegressor(scatter_model="varying", random_state=0).fit(X[:200], y[:200])
    X, y, values = X[200:], y[200:], overlapping(200_000)
    levels = np.random.default_rng(0).random(len(values))
    groups = BayesianGaussianMixture1D(3, backend="metropolis", allow_outliers=True, random_state=0)
    groups.fit(values[:500])
    calls = [(line, name, {}, [X]) for name in ("predict", "predict_scatter")]
    calls += [(line, "predict", {"return_std": True}, [X])]
    calls += [(line, "predict_interval", {"kind": k}, [X]) for k in ("prediction", "any", "mean")]
    calls += [(line, name, {}, [X, y]) for name in ("predict_proba", "log_predictive_density")]
    names = "predict", "predict_proba", "transform", "predict_outlier_proba", "score_samples", "cdf"
    calls += [(groups, name, {}, [values]) for name in names] + [(groups, "ppf", {}, [levels])]
    for model, name, options, data in calls:
        figures = []
        for n_rows in (len(X) // 10, len(X)):
            call = partial(getattr(model, name), *(each[:n_rows] for each in data), **options)
            call()
            figures.append(np.array([min(timed(call)[0] for _ in range(2)), peak_bytes(call)]))
        small, large = figures
        label = ", ".join([name, *(f"{key}={value!r}" for key, value in options.items())])
        kind = "regression" if model is line else "mixture"
        yield [f"{kind} {label}", f"{large[0]:.2g} s", *(f"{x:.1f}" for x in large / small)]


def seconds_to_stop(model, data):
    """Send this process the signal of Ctrl-C in mid-run, and time the answer."""
    clone(model).set_params(thin=1).fit(*data)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.perf_counter()
    with contextlib.suppress(KeyboardInterrupt):
        model.fit(*data)
    return time.perf_counter() - start - 2


def two_workers(name, model, data, repeats):
    def fit(n_jobs):
        return lambda seed: clone(model).set_params(n_jobs=n_jobs, random_state=seed).fit(*data)

    two, one, _, _ = race(fit(2), fit(1), repeats)
    return [name, f"{one:.3g} s", f"{two:.3g} s", f"{one / two:.2f}"]


def main():
    print(describe_machine())
    # Before this process grows, as a child starts with its parent's peak.
    subprocess.run([sys.executable, "-c", STREAM], check=True)
    regression, mixture = OutlierRobustRegressor, BayesianGaussianMixture1D
    cases = [
        (
            "regression, 10 columns",
            regression(random_state=0),
            lambda n: simulate("background", 0, shape=(n, 10))[:2],
        ),
        ("mixture em, K = 3", mixture(3, random_state=0), lambda n: (overlapping(n),)),
        (
            "mixture metropolis, K = 3",
            mixture(3, backend="metropolis", random_state=0),
            lambda n: (overlapping(n),),
        ),
    ]
    header = [
        "100,000 to 1,000,000 rows",
        "time grows",
        "peak memory grows",
        "peak of fit / input",
        "with predict_proba",
    ]
    print_table(header, (growth(*case) for case in cases))

    table, values = simulate("background", 0)[:2], (overlapping(1000),)
    header = ["20,000 to 200,000 new rows", "the latter take", "time grows", "peak memory grows"]
    endless = [(regression(backend=name), table) for name in ("gibbs", "hmc", "emcee")]
    endless += [(mixture(3, backend=name), values) for name in ("gibbs", "metropolis")]
    with warnings.catch_warnings(action="ignore"):
        print_table(header, prediction_growth())
        waits = [seconds_to_stop(model.set_params(thin=10**8), data) for model, data in endless]
    print(f"\nAt thin=10**8, every sampler answers Ctrl-C within {max(waits):.2f} s.")

    cases = [
        ("regression gibbs, 50,000 sweeps a chain", regression(n_draws=10_000, thin=5), table, 5),
        (
            "regression emcee, 20,000 draws a chain",
            regression(backend="emcee", n_draws=20_000),
            table,
            2,
        ),
        (
            "mixture gibbs, 50,000 sweeps a chain",
            mixture(3, backend="gibbs", n_draws=10_000, thin=5),
            values,
            3,
        ),
        ("regression, defaults", regression(), table, 40),
        ("mixture em, defaults", mixture(3), values, 100),
        ("mixture gibbs, defaults", mixture(3, backend="gibbs"), values, 20),
    ]
    with warnings.catch_warnings(action="ignore"):
        print_table(
            ["work", "n_jobs=1", "n_jobs=2", "speed-up"], (two_workers(*case) for case in cases)
        )


if __name__ == "__main__":
    main()
