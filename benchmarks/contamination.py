"""Accuracy and calibration of the default regression under contamination, beside its peers.

Run: python benchmarks/contamination.py [data sets a row, 200] [backend, auto]
     python benchmarks/contamination.py large [data sets of 20,000 rows, 100] [of 200,000, 50]
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
from common import describe_machine, print_table, run_r
from joblib import Parallel, delayed
from sklearn.linear_model import HuberRegressor, RANSACRegressor, TheilSenRegressor

from skmix import OutlierRobustRegressor

N_ROWS, NOISE = 200, 0.5
SCENARIOS = {
    "clean": 0.0,
    "background": 0.3,
    "one-sided": 0.3,
    "shifted": 0.25,
    "sentinel": 0.1,
    "sentinel and background": 0.2,
    "leverage": 0.15,
    "steep": 0.2,
}
LMROB = f"""
sets <- array(input, c(4, {N_ROWS}, length(input) / (4 * {N_ROWS})))
set.seed(1)
for (i in seq_len(dim(sets)[3])) {{
  d <- t(sets[, , i])
  cat(suppressWarnings(coef(lmrob(d[, 4] ~ d[, 1:3]))), "\\n")
}}
"""


class DataSet(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray  # The intercept, then the coefficients.
    bad: np.ndarray


def simulate(
    scenario: str, seed: int, share: float | None = None, shape: tuple[int, int] = (N_ROWS, 3)
) -> DataSet:
    generator = np.random.default_rng([seed, *scenario.encode()])
    n_rows, n_columns = shape
    count = round(n_rows * (SCENARIOS[scenario] if share is None else share))
    X = generator.standard_normal(shape)
    coef = generator.normal(0, 2, n_columns) * (100 if scenario == "steep" else 1)
    y = 1 + X @ coef + generator.normal(0, NOISE, n_rows)
    if "background" in scenario:
        y[:count] = generator.normal(5, 8, count)
    if "sentinel" in scenario:
        y[: count if scenario == "sentinel" else round(0.03 * n_rows)] = -999
    if scenario == "one-sided":
        y[:count] += generator.uniform(3, 10, count)
    if scenario == "shifted":
        y[:count] += 4
    if scenario == "3-sigma shift":
        y[:count] += 3 * NOISE
    if scenario == "leverage":
        X[:count] = generator.normal(6, 1, (count, n_columns))
        y[:count] = generator.normal(-3 * coef.sum(), 2, count)
    if scenario == "tight cluster":
        X[:count] = generator.normal(1.5, 0.1, (count, n_columns))
        y[:count] = 1 + 1.5 * coef.sum() + generator.normal(5, 0.1, count)
    if scenario == "steep":
        y[:count] += generator.normal(0, 5, count)
    order = generator.permutation(n_rows)
    return DataSet(X[order], y[order], np.append(1.0, coef), order < count)


def line_of(model: Any) -> np.ndarray:
    return np.append(model.intercept_, model.coef_)


def oracle(data: DataSet) -> np.ndarray:
    return sm.OLS(data.y[~data.bad], sm.add_constant(data.X[~data.bad])).fit().params


def coverage(model: Any, truth: np.ndarray) -> float:
    draws = model.posterior_
    lines = np.column_stack([draws["intercept"].ravel(), draws["coef"].reshape(-1, len(truth) - 1)])
    low, high = np.quantile(lines, [0.05, 0.95], axis=0)
    return float(np.mean((low < truth) & (truth < high)))


def study_one(scenario: str, seed: int, backend: str) -> dict[str, Any]:
    data = simulate(scenario, seed)
    X, y = data.X, data.y
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = OutlierRobustRegressor(backend=backend, random_state=seed).fit(X, y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lines = {
            "oracle": oracle(data),
            "skmix": line_of(model),
            "Huber": line_of(HuberRegressor().fit(X, y)),
            "RANSAC": line_of(RANSACRegressor(random_state=seed).fit(X, y).estimator_),
            "Theil-Sen": line_of(
                TheilSenRegressor(max_subpopulation=1000, random_state=seed).fit(X, y)
            ),
            "RLM": sm.RLM(y, sm.add_constant(X)).fit().params,
        }
    generator = np.random.default_rng([seed, 1])
    new_X = generator.standard_normal((50, 3))
    new_y = 1 + new_X @ data.truth[1:] + generator.normal(0, NOISE, 50)
    ends = model.predict_interval(new_X)
    return {
        "errors": {name: line - data.truth for name, line in lines.items()},
        "covered": coverage(model, data.truth),
        "predicted": np.mean((ends[:, 0] < new_y) & (new_y < ends[:, 1])),
        "flagged": model.outliers_[~data.bad].mean(),
        "unconverged": not model.converged_,
        "warned": bool(caught),
        "proba": model.outlier_proba_,
        "data": data,
    }


def root_mean_square(errors: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def main(n_sets: int, backend: str) -> None:
    print(describe_machine())
    accuracy, calibration, proba, bad = [], [], [], []
    for scenario in SCENARIOS:
        fits = Parallel(-1)(delayed(study_one)(scenario, seed, backend) for seed in range(n_sets))
        sets = [fit["data"] for fit in fits]
        errors = {name: [fit["errors"][name] for fit in fits] for name in fits[0]["errors"]}
        lmrob = run_r("robustbase", LMROB, np.array([np.column_stack([d.X, d.y]) for d in sets]))
        if lmrob is not None:
            errors["lmrob"] = list(lmrob.reshape(-1, 4) - [data.truth for data in sets])
        base = root_mean_square(errors.pop("oracle"))
        accuracy.append([scenario, *(f"{root_mean_square(e) / base:.2f}" for e in errors.values())])
        keys = ("covered", "predicted", "flagged", "unconverged", "warned")
        means = [np.mean([fit[key] for fit in fits]) for key in keys]
        calibration.append(
            [scenario, *(f"{m:.{1 + (k == 'flagged')}%}" for k, m in zip(keys, means, strict=True))]
        )
        proba += [fit["proba"] for fit in fits]
        bad += [data.bad for data in sets]
    print_table(["scenario", *errors], accuracy)
    header = ["coefficients covered", "new inliers covered", "good rows flagged", "unconverged"]
    print_table(["scenario", *header, "any warning"], calibration)

    stated, observed = np.concatenate(proba), np.concatenate(bad)
    bins = np.minimum((10 * stated).astype(int), 9)
    print_table(
        ["probability", "rows", "mean stated", "observed"],
        [
            [
                f"{i / 10:.1f} to {(i + 1) / 10:.1f}",
                f"{own.sum():,}",
                f"{stated[own].mean():.3f}",
                f"{observed[own].mean():.3f}",
            ]
            for i in range(10)
            if (own := bins == i).any()
        ],
    )


def study_large(scenario: str, n_rows: int, seed: int) -> tuple[float, float, float, bool]:
    data = simulate(scenario, seed, shape=(n_rows, 3))
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = OutlierRobustRegressor(random_state=seed).fit(data.X, data.y)
    errors = [np.sum((line - data.truth) ** 2) for line in (line_of(model), oracle(data))]
    return *errors, coverage(model, data.truth), bool(caught)


def main_large(n_sets: list[int]) -> None:
    def row(scenario: str) -> list[str]:
        cells = [scenario]
        for n_rows, count in zip((20_000, 200_000), n_sets, strict=True):
            fits = Parallel(-1)(delayed(study_large)(scenario, n_rows, i) for i in range(count))
            ours, best, covered, warned = np.mean(fits, axis=0)
            cells += [f"{np.sqrt(ours / best):.2f}", f"{covered:.0%}", f"{warned:.0%}"]
        return cells

    print(describe_machine())
    header = ["scenario", "error at 20,000", "covered", "warned", "at 200,000", "covered", "warned"]
    print_table(header, map(row, SCENARIOS))


if __name__ == "__main__":
    if sys.argv[1:2] == ["large"]:
        main_large([int(count) for count in sys.argv[2:]] or [100, 50])
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2] if sys.argv[2:] else "auto")
