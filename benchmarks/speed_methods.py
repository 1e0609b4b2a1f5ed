"""Time every estimator's fit and main predictions, on few and many rows, as arrays and frames.

Run: python benchmarks/speed_methods.py

Each method runs on the rows that were fitted. The peer is the nearest scikit-learn estimator.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import describe_machine, print_table, timed
from contamination import simulate
from sklearn.ensemble import HistGradientBoostingRegressor, IsolationForest
from sklearn.linear_model import HuberRegressor
from sklearn.mixture import GaussianMixture
from speed_mixture import overlapping
from speed_regression import gaussian_peak

import skmix

REPEATS = {300: 5, 100_000: 2}  # By the number of rows.
SHARE = 0.05  # Of outliers.
OF_REGRESSORS = ("predict", "predict_proba", "predict_interval")


class Case(NamedTuple):
    name: str
    model: Any
    peer: Any
    draw: Callable[[int], tuple[np.ndarray, np.ndarray | None]]
    methods: tuple[str, ...]


def plane(n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    return simulate("background", 7, SHARE, (n_rows, 5))[:2]


def peak(n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    generator, X = np.random.default_rng(7), np.linspace(0, 10, n_rows)[:, None]
    stds = np.where(generator.random(n_rows) < SHARE, 3, 0.2)
    return X, generator.normal(gaussian_peak(X, 5, 4, 0.8, 1), stds)


CASES = [
    Case("line", skmix.OutlierRobustRegressor(), HuberRegressor(), plane, OF_REGRESSORS),
    Case(
        "curve",
        skmix.OutlierRobustCurveRegressor(gaussian_peak, [4, 4.5, 1, 0.5]),
        HistGradientBoostingRegressor(),
        peak,
        OF_REGRESSORS,
    ),
    Case(
        "additive",
        skmix.OutlierRobustAdditiveRegressor(),
        HistGradientBoostingRegressor(),
        plane,
        OF_REGRESSORS,
    ),
    Case(
        "mixture",
        skmix.BayesianGaussianMixture1D(3),
        GaussianMixture(3),
        lambda n_rows: (overlapping(n_rows, 7), None),
        ("predict", "predict_proba", "score_samples"),
    ),
    Case(
        "auditor",
        skmix.TableAuditor(),
        IsolationForest(),
        lambda n_rows: (np.column_stack(plane(n_rows)), None),
        ("predict", "predict_cell_proba", "outlier_report"),
    ),
]


def median_seconds(repeats: int, function: Callable[..., Any], *arguments: Any) -> float:
    return float(np.median([timed(function, *arguments)[0] for _ in range(repeats)]))


def times(case: Case, X: Any, y: Any, repeats: int) -> list[float]:
    """Return the seconds of the fit, and of each method."""
    seconds = [median_seconds(repeats, case.model.set_params(random_state=0).fit, X, y)]
    for name in case.methods:
        arguments = (X, y) if name == "predict_proba" and y is not None else (X,)
        seconds.append(median_seconds(repeats, getattr(case.model, name), *arguments))
    return seconds


def rows() -> Iterator[list[str]]:
    for case in CASES:
        times(case, *case.draw(min(REPEATS)), 1)  # Loads the compiled code.
        for n_rows, repeats in REPEATS.items():
            X, y = case.draw(n_rows)
            arrays = times(case, X, y, repeats)
            series = None if y is None else pd.Series(y)
            frames = times(case, pd.DataFrame(X).add_prefix("x"), series, repeats)
            ratio = arrays[0] / median_seconds(repeats, case.peer.fit, X, y)
            pairs = zip(("fit", *case.methods), arrays, frames, strict=True)
            cells = [f"{name}: {1e3 * a:,.1f}; {1e3 * b:,.1f}" for name, a, b in pairs]
            peer = f"{ratio:.2g} of {type(case.peer).__name__}'s"
            yield [case.name, f"{n_rows:,} by {X.shape[1]}", *cells, peer]


if __name__ == "__main__":
    print(describe_machine())
    warnings.simplefilter("ignore", skmix.FitWarning)
    header = ["estimator", "X", "ms for an array; a frame", "", "", "", "the fit's time"]
    print_table(header, rows())
