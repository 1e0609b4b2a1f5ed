"""Growth with the number of rows, peak memory, two workers, and a long stream.

Run: python benchmarks/scaling.py
"""

import subprocess
import sys
import tracemalloc
import warnings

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
