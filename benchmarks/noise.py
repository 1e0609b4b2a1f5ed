"""The default regression on noise that is not constant and normal, with and without outliers.

Run: python benchmarks/noise.py [data sets of 200 rows, 200] [of 5,000 rows, 100] [names of noises]
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
from common import describe_machine, print_table
from joblib import Parallel, delayed

from skmix import OutlierRobustRegressor

NOISES = ("sd 0.3x", "Laplace", "gamma", "lognormal factor", "Poisson", "Student-t", "by group")
GROUP_STDS = np.array([0.5, 1.0, 3.0, 1.5])
LOG_STD, N_NEW = 0.3, 30  # New rows in each quarter.


class Rows(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    std: np.ndarray  # Each row's true one.
    slope: float  # Of the mean.


def simulate(noise: str, n_rows: int, generator: np.random.Generator) -> Rows:
    x = generator.uniform(0.2, 10, n_rows)
    X, line, ones = x[:, None], 1 + 2 * x, np.ones(n_rows)
    if noise == "normal":
        return Rows(X, generator.normal(line), ones, 2)
    if noise == "sd 0.3x":
        return Rows(X, generator.normal(line, 0.3 * x), 0.3 * x, 2)
    if noise == "Laplace":
        return Rows(X, generator.laplace(line), np.sqrt(2) * ones, 2)
    if noise == "gamma":
        return Rows(X, line + generator.gamma(4, size=n_rows) - 4, 2 * ones, 2)
    if noise == "lognormal factor":
        mean = np.exp(LOG_STD**2 / 2)
        std = line * mean * np.sqrt(np.expm1(LOG_STD**2))
        return Rows(X, line * generator.lognormal(0, LOG_STD, n_rows), std, 2 * mean)
    if noise == "Poisson":
        return Rows(X, 1.0 * generator.poisson(line), np.sqrt(line), 2)
    if noise == "Student-t":
        return Rows(X, line + generator.standard_t(4, n_rows), np.sqrt(2) * ones, 2)
    group = generator.integers(len(GROUP_STDS), size=n_rows)
    X = np.column_stack([x, np.eye(len(GROUP_STDS))[group, 1:]])
    return Rows(X, generator.normal(line, GROUP_STDS[group]), GROUP_STDS[group], 2)


def study_one(noise: str, n_rows: int, share: float, seed: int) -> dict[str, Any]:
    generator = np.random.default_rng([seed, n_rows, *noise.encode()])
    rows, new = simulate(noise, n_rows, generator), simulate(noise, 4 * N_NEW, generator)
    bad = np.arange(n_rows) < share * n_rows
    offsets = generator.choice([-1, 1], n_rows) * generator.uniform(6, 15, n_rows)
    y = rows.y + bad * offsets * rows.std
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = OutlierRobustRegressor(random_state=seed).fit(rows.X, y)
    design = np.column_stack([rows.X, np.ones(n_rows)])
    least_squares = np.linalg.lstsq(design[~bad], y[~bad], rcond=None)[0]
    # Where the scatter is constant, the quarters are those of x.
    order = np.lexsort([new.X[:, 0], new.std])
    quarters = np.append(order[:N_NEW], order[-N_NEW:])
    ends = model.predict_interval(new.X[quarters])
    covered = (ends[:, 0] < new.y[quarters]) & (new.y[quarters] < ends[:, 1])
    low, high = np.quantile(model.posterior_["coef"][..., 0], [0.05, 0.95])
    return {
        "flagged": model.outliers_[~bad].mean(),
        "found": model.outliers_[bad].mean() if share else np.nan,
        "quietest": covered[:N_NEW].mean(),
        "noisiest": covered[N_NEW:].mean(),
        "slope": low < rows.slope < high,
        "warned": bool(caught),
        "error": (model.coef_[0] - rows.slope) ** 2,
        "peer": (least_squares[0] - rows.slope) ** 2,
    }


def study(noise: str, n_rows: int, share: float, n_sets: int) -> list[str]:
    fits = Parallel(-1)(delayed(study_one)(noise, n_rows, share, seed) for seed in range(n_sets))
    mean = {key: np.mean([fit[key] for fit in fits]) for key in fits[0]}
    return [
        noise,
        f"{n_rows:,}",
        f"{mean['flagged']:.2%}",
        f"{mean['found']:.1%}" if share else "none planted",
        *(f"{mean[key]:.1%}" for key in ("quietest", "noisiest")),
        f"{mean['slope']:.0%}",
        f"{np.sqrt(mean['error'] / mean['peer']):.2f}",
        f"{mean['warned']:.0%}",
    ]


if __name__ == "__main__":
    print(describe_machine())
    counts = [int(count) for count in sys.argv[1:3]] or [200, 100]
    header = ["noise", "rows", "good rows flagged", "outliers found", "quietest quarter covered"]
    header += ["noisiest", "slope covered", "slope's error", "warned"]
    print_table(
        header,
        (
            study(noise, n_rows, share, n_sets)
            for share in (0.0, 0.05)
            for n_rows, n_sets in zip((200, 5000), counts, strict=False)
            for noise in sys.argv[3:] or NOISES
            if n_sets
        ),
    )
