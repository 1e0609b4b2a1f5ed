"""Series with correlated noise, and reading X from y: how often the intervals hold the truth.

Run: python benchmarks/series.py [data sets a row, 200] [series] [inverse]
"""

import sys
import warnings
from typing import Any

import numpy as np
from common import describe_machine, print_table
from families import decay, logistic, saturation
from joblib import Parallel, delayed
from scipy import signal

from skmix import (
    OutlierRobustAdditiveRegressor,
    OutlierRobustCurveRegressor,
    OutlierRobustRegressor,
)

N_ROWS, SHARE = 300, 0.05  # Of outliers, at 6 to 15 sd.
SERIES = [("line", each, "time") for each in (0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95)]
SERIES += [("line", 0, "y"), ("curve", 0, "time"), ("curve", 0.8, "time")]
SERIES += [("additive", each, "time") for each in (0, 0.2, 0.5, 0.8)] + [("additive", 0, "y")]


def with_outliers(noise: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    offsets = generator.choice([-1, 1], len(noise)) * generator.uniform(6, 15, len(noise))
    return noise + offsets * (generator.random(len(noise)) < SHARE)


def fit_series(kind: str, correlation: float, order: str, seed: int) -> list[Any]:
    generator, X = np.random.default_rng([seed, 1]), np.linspace(0, 10, N_ROWS)[:, None]
    shocks = generator.normal(size=2 * N_ROWS) * np.sqrt(1 - correlation**2)
    noise = with_outliers(signal.lfilter([1], [1, -correlation], shocks)[N_ROWS:], generator)
    y = noise + (decay(X, 20, 2, 0) if kind == "curve" else 0.5 * X[:, 0])
    rows = np.argsort(y) if order == "y" else slice(None)
    model, name, index, truth = {
        "line": (OutlierRobustRegressor(), "coef", 0, 0.5),
        "curve": (OutlierRobustCurveRegressor(decay, [10, 1, 1]), "params", 1, 2),
        "additive": (OutlierRobustAdditiveRegressor(linear_features=[0]), "coef", 0, 0.5),
    }[kind]
    results = []
    for wanted in ("ignore", "auto"):
        with warnings.catch_warnings(action="ignore"):
            model.set_params(serial_correlation=wanted, random_state=seed).fit(X[rows], y[rows])
        low, high = np.quantile(model.posterior_[name][..., index], [0.05, 0.95])
        results += [low < truth < high, high - low]
    plain, width, covered, new_width = results
    return [plain, covered, new_width != width, bool(model.cautions_)]


def series(n_sets: int) -> None:
    def row(case: tuple[str, float, str]) -> list[Any]:
        fits = Parallel(-1)(delayed(fit_series)(*case, seed) for seed in range(n_sets))
        return [*case, *(f"{each:.1%}" for each in np.mean(fits, axis=0))]

    header = ["relation", "correlation", "ordered by", "covered if ignored"]
    print_table([*header, "covered", "widened", "warned"], map(row, SERIES))


def line(X, level, slope):
    return level + slope * X[:, 0]


# The relation, its parameters, the standards, and the noise's constant and relative parts.
CALIBRATIONS = {
    "line, 12 rows": (line, (0.1, 2), np.repeat(np.linspace(0, 10, 6), 2), 0.4, 0),
    "line, growing scatter, 60 rows": (line, (0.1, 2), np.linspace(0.2, 10, 60), 0.02, 0.05),
    "saturation, 24 rows": (saturation, (10, 3), np.repeat(np.geomspace(0.3, 20, 8), 3), 0.2, 0),
    "logistic, growing scatter, 48 rows": (
        logistic,
        (0.1, 2, 1, -1.2),
        np.repeat(np.geomspace(0.01, 100, 12), 4),
        0.005,
        0.04,
    ),
}


def fit_calibration(name: str, seed: int) -> list[float]:
    (relation, truth, x, constant, relative), generator = (
        CALIBRATIONS[name],
        np.random.default_rng(seed),
    )
    unknown = np.quantile(x, generator.random(200))
    means = [relation(each[:, None], *truth) for each in (x, unknown)]
    stds = [np.hypot(constant, relative * each) for each in means]
    y = means[0] + stds[0] * with_outliers(generator.normal(size=len(x)), generator)
    model = (
        OutlierRobustRegressor()
        if relation is line
        else OutlierRobustCurveRegressor(relation, np.multiply(truth, 1.5))
    )
    with warnings.catch_warnings(action="ignore"):
        model.set_params(random_state=seed).fit(x[:, None], y)
    low, high = model.predict_inverse_interval(generator.normal(means[1], stds[1])).T
    covered, is_low = (low < unknown) & (unknown < high), unknown < np.median(x)
    return [
        covered.mean(),
        covered[is_low].mean(),
        covered[~is_low].mean(),
        np.isinf(high - low).mean(),
    ]


def inverse(n_sets: int) -> None:
    def row(name: str) -> list[str]:
        fits = Parallel(-1)(delayed(fit_calibration)(name, seed) for seed in range(n_sets // 2))
        return [name, *(f"{each:.1%}" for each in np.mean(fits, axis=0))]

    header = ["calibration", "X covered", "in the lower half", "in the upper", "open intervals"]
    print_table(header, map(row, CALIBRATIONS))


if __name__ == "__main__":
    print(describe_machine())
    count = next((int(each) for each in sys.argv[1:] if each.isdigit()), 200)
    parts = [series, inverse]
    for part in [each for each in parts if each.__name__ in sys.argv] or parts:
        part(count)
