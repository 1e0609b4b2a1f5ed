"""Curves on simulated data: coverage, flags and false alarms, with and without errors in X.

Run: python benchmarks/curves.py [data sets a row, 100] [words from the names of rows]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from common import describe_machine, print_table
from joblib import Parallel, delayed

from skmix import OutlierRobustCurveRegressor


def decay(X, height, time, level):
    return level + height * np.exp(-X[:, 0] / time)


def power_law(X, factor, power):
    return factor * X[:, 0] ** power


def peak(X, height, center, width):
    return height * np.exp(-(((X[:, 0] - center) / width) ** 2) / 2)


class Case(NamedTuple):
    model: Callable[..., Any]
    truth: tuple[float, ...]
    p0: tuple[float, ...]
    x_range: tuple[float, float]
    noise: float | None  # None for counts.
    n_rows: int = 200
    share: float = 0.1  # Of outliers, at 6 to 15 local sd.
    x_err: float = 0.0
    is_told: bool = True  # Of x_err.


DECAY = Case(decay, (5, 2, 1), (1, 1, 0), (0, 10), 0.05)
POWER_LAW = Case(power_law, (2, 1.5), (1, 1), (1, 10), 0.5)
CASES = {
    "decay, 30 rows": DECAY._replace(n_rows=30),
    "peak of counts, no outliers": Case(peak, (100, 100, 8), (80, 95, 10), (0, 199), None, share=0),
    "decay, x_err 0.2 ignored": DECAY._replace(x_err=0.2, is_told=False),
    "decay, x_err 0.2": DECAY._replace(x_err=0.2),
    "decay, x_err 0.5": DECAY._replace(x_err=0.5),
    "decay, x_err 0.5, noise 0.5": DECAY._replace(x_err=0.5, noise=0.5),
    "peak, x_err 0.3": Case(peak, (5, 4, 1.2), (4, 5, 1), (0, 10), 0.1, x_err=0.3),
    "power law, x_err 0.3": POWER_LAW._replace(x_err=0.3),
}


def fit_one(name: str, seed: int) -> dict[str, Any]:
    case, generator = CASES[name], np.random.default_rng([seed, *name.encode()])
    X = generator.uniform(*case.x_range, (case.n_rows, 1))
    curve = case.model(X, *case.truth)
    y = generator.poisson(curve) if case.noise is None else generator.normal(curve, case.noise)
    slopes = (case.model(X + 1e-6, *case.truth) - curve) / 1e-6
    bad = np.arange(case.n_rows) < case.share * case.n_rows
    offsets = generator.choice([-1, 1], case.n_rows) * generator.uniform(6, 15, case.n_rows)
    y = y + bad * offsets * np.hypot(case.noise or np.sqrt(curve), slopes * case.x_err)
    measured = generator.normal(X, case.x_err)
    if case.model is power_law:  # It has no value below zero, which a rare row reaches.
        measured = np.abs(measured)
    errors = {"x_err": case.x_err, "y_err": case.noise} if case.x_err and case.is_told else {}
    model = OutlierRobustCurveRegressor(case.model, case.p0, random_state=seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(measured, y, **errors)
    low, high = np.quantile(model.posterior_["params"], [0.05, 0.95], axis=(0, 1))
    return {
        "covered": (low < case.truth) & (case.truth < high),
        "flagged": model.outliers_[~bad].mean(),
        "found": model.outliers_[bad].mean() if case.share else np.nan,
        "warned": bool(caught),
    }


def row(name: str, n_sets: int) -> list[str]:
    fits = Parallel(-1)(delayed(fit_one)(name, seed) for seed in range(n_sets))
    mean = {key: np.mean([fit[key] for fit in fits], axis=0) for key in fits[0]}
    return [
        name,
        ", ".join(f"{each:.0%}" for each in mean["covered"]),
        f"{mean['flagged']:.2%}",
        f"{mean['found']:.1%}" if CASES[name].share else "",
        f"{mean['warned']:.0%}",
    ]


if __name__ == "__main__":
    print(describe_machine())
    n_sets = int(sys.argv[1]) if sys.argv[1:] else 100
    names = [name for name in CASES if all(word in name for word in sys.argv[2:])]
    header = ["case", "parameters covered", "good rows flagged", "outliers found", "warned"]
    print_table(header, (row(name, n_sets) for name in names))
