"""Where the default regression breaks: the share of data sets in which the line is lost.

Run: python benchmarks/breakdown.py [data sets a cell, 40]
"""

import sys
import warnings

import numpy as np
from common import describe_machine, print_table
from contamination import NOISE, line_of, simulate
from joblib import Parallel, delayed

from skmix import OutlierRobustRegressor

SHARES = [0.1, 0.2, 0.3, 0.4, 0.45, 0.5, 0.6]
KINDS = [
    "background",
    "one-sided",
    "shifted",
    "sentinel",
    "leverage",
    "tight cluster",
    "3-sigma shift",
]


def is_lost(scenario, share, n_columns, seed):
    """Lost means that a coefficient, or the intercept, is off by the noise's whole width."""
    data = simulate(scenario, seed, share, (200, n_columns))
    with warnings.catch_warnings(action="ignore"):
        model = OutlierRobustRegressor(random_state=seed, thin=1).fit(data.X, data.y)
    return np.abs(line_of(model) - data.truth).max() > NOISE


def row(scenario, n_columns, n_sets):
    tasks = [
        delayed(is_lost)(scenario, share, n_columns, seed)
        for share in SHARES
        for seed in range(n_sets)
    ]
    lost = np.reshape(Parallel(-1)(tasks), (len(SHARES), n_sets)).mean(axis=1)
    return [f"{scenario}, {n_columns} columns", *(f"{share:.0%}" for share in lost)]


if __name__ == "__main__":
    n_sets = int(sys.argv[1]) if sys.argv[1:] else 40
    print(describe_machine())
    cases = [*((kind, 3) for kind in KINDS), ("one-sided", 15), ("tight cluster", 15)]
    print_table(
        ["outliers", *(f"{share:.0%}" for share in SHARES)], (row(*case, n_sets) for case in cases)
    )
