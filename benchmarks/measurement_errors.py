"""Bias and coverage of the slope with errors in X and upper limits. The true slope is 1.

Run: python benchmarks/measurement_errors.py [data sets a row, 200]
"""

import sys
import warnings

import numpy as np
from common import describe_machine, print_table
from joblib import Parallel, delayed

from skmix import OutlierRobustRegressor

CASES = {
    "x_err ignored": {"use_x_err": False},
    "x_err": {},
    "x_err, x times 1e6 and y times 1e-9": {"x_unit": 1e6, "y_unit": 1e-9},
    "correlation 0.6": {"correlation": 0.6},
    "30% upper limits": {"limits": 0.3},
}


def fit_one(seed, use_x_err=True, x_unit=1, y_unit=1, correlation=0, limits=0):
    generator = np.random.default_rng(seed)
    truth, x_noise, y_noise, scatter = generator.normal(size=(4, 200))
    x = truth + 0.5 * x_noise
    y = truth + scatter + 0.3 * (correlation * x_noise + np.sqrt(1 - correlation**2) * y_noise)
    y += (generator.random(200) < 0.1) * generator.normal(0, 10, 200)
    threshold = np.quantile(y, limits)
    rows = {"y_err": 0.3 * y_unit, "censored": -1 * (y < threshold)}
    if use_x_err:
        rows.update(x_err=0.5 * x_unit, xy_corr=correlation)
    model = OutlierRobustRegressor(fit_scatter=True, random_state=seed)
    with warnings.catch_warnings(action="ignore"):
        model.fit(x_unit * x[:, None], y_unit * np.maximum(y, threshold), **rows)
    slopes = model.posterior_["coef"] * x_unit / y_unit
    low, high = np.quantile(slopes, [0.05, 0.95])
    return slopes.mean(), low < 1 < high, model.converged_


def row(name, n_sets):
    fits = np.array(Parallel(-1)(delayed(fit_one)(seed, **CASES[name]) for seed in range(n_sets)))
    (slope, covered, converged), error = fits.mean(axis=0), fits[:, 0].std() / np.sqrt(n_sets)
    return [name, f"{slope:.3f} ± {error:.3f}", f"{covered:.1%}", f"{converged:.1%}"]


if __name__ == "__main__":
    n_sets = int(sys.argv[1]) if sys.argv[1:] else 200
    print(describe_machine())
    print_table(
        ["case", "mean slope", "90% intervals cover", "converged"],
        (row(name, n_sets) for name in CASES),
    )
