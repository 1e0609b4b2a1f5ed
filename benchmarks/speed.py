"""Time each kind of fit beside its peer, warm and in turns, with its accuracy and convergence.

Run: python benchmarks/speed.py [names of rows; all but tables_against_long_runs by default]
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

from common import describe_machine, print_table
from races import race, time_row
from speed_mixture import chunks, columns, galaxies, mixture, mixture_options
from speed_predictions import mixture_predictions, regression_predictions
from speed_regression import (
    choice,
    line15,
    measurements,
    nuts,
    peak,
    regression,
    rivals,
    wide,
    x_errors,
)
from speed_tables import tables, tables_against_long_runs

REGRESSION = """
import numpy as np
from {} import {} as Model
generator = np.random.default_rng(0)
X = generator.normal(size=(200, 3))
y = X.sum(axis=1) + generator.normal(size=200) * np.where(np.arange(200) < 60, 10, 1)
assert np.std(Model().fit(X, y).predict(X) - X.sum(axis=1)) < 0.7
"""
ADDITIVE = "OutlierRobustAdditiveRegressor"
CURVE = """
import numpy as np
from skmix import OutlierRobustCurveRegressor
X = np.linspace(0, 10, 200)[:, None]
y = np.random.default_rng(0).normal(5 * np.exp(-X[:, 0] / 2), 0.1)
def decay(X, height, time):
    return height * np.exp(-X[:, 0] / time)
model = OutlierRobustCurveRegressor(decay, [1, 1])
assert abs(model.fit(X, y).params_ - [5, 2]).max() < 0.5
"""
MIXTURE = """
import numpy as np
from skmix import BayesianGaussianMixture1D
values = np.random.default_rng(0).normal(np.arange(200) % 2 * 5)[:, None]
assert abs(BayesianGaussianMixture1D(2, backend={!r}).fit(values).means_ - [0, 5]).max() < 0.5
"""


def start_up():
    """Each script checks its own fit."""

    def run(script, cache, _):
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache or tempfile.mkdtemp(dir=warm)}
        subprocess.run([sys.executable, "-c", script], check=True, env=environment)

    scripts = {"regression": REGRESSION.format("skmix", "OutlierRobustRegressor")}
    scripts |= {"additive": REGRESSION.format("skmix", ADDITIVE), "curve": CURVE}
    scripts |= {f"mixture {backend}": MIXTURE.format(backend) for backend in ("em", "gibbs")}
    with tempfile.TemporaryDirectory() as warm:
        peer = partial(run, REGRESSION.format("sklearn.linear_model", "HuberRegressor"), warm)
        ours, huber, *_ = race(partial(run, scripts["regression"], warm), peer, 5)
        yield time_row(
            "a new process that fits 200 rows", "with HuberRegressor", ours, huber, 2, ""
        )
        for name, script in scripts.items():
            run(script, warm, 0)
            cold, again, *_ = race(partial(run, script, None), partial(run, script, warm), 1, False)
            work = f"the first {name} fit after an install"
            if name == "regression":
                yield time_row(work, "with HuberRegressor", cold, huber, 15, "")
            target = 2 if name == "additive" else 4  # It compiles nothing.
            yield time_row(work, "a new process with a warm cache", cold, again, target, "")


if __name__ == "__main__":
    print(describe_machine())
    rows = [tables, line15, x_errors, nuts, regression, rivals, choice, measurements, wide, peak]
    rows += [regression_predictions, mixture, mixture_options, galaxies, columns, chunks]
    rows += [mixture_predictions, start_up]
    named = {row.__name__: row for row in [*rows, tables_against_long_runs]}
    chosen = [named[name] for name in named if name in sys.argv[1:]] or rows
    header = ["work", "peer", "skmix", "peer", "ratio", "target", "checks"]
    print_table(header, (line for row in chosen for line in row()))
