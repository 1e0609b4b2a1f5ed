"""Untouched real tables at the defaults: how close the line is, what is flagged, and what warns.

Run: python benchmarks/defaults.py [further]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from census import as_numbers, further_targets, listed_targets
from common import describe_machine, print_table, timed
from joblib import Parallel, delayed
from sklearn.linear_model import LinearRegression
from tables import load_tables

from skmix import OutlierRobustAdditiveRegressor, OutlierRobustRegressor

WORSE = 1.15  # Times the root mean square error of least squares, on the unflagged rows.


def study(name: str, X: pd.DataFrame, y: np.ndarray, is_line: bool) -> dict:
    model = (OutlierRobustRegressor if is_line else OutlierRobustAdditiveRegressor)(random_state=0)
    numbers = as_numbers(X)
    with warnings.catch_warnings(record=True, action="always") as caught:
        seconds, _ = timed(model.fit, numbers if is_line else X, y)
    kept = ~model.outliers_
    ours = model.predict(numbers if is_line else X)[kept]
    plain = LinearRegression().fit(numbers[kept], y[kept]).predict(numbers[kept])
    error, least = np.sqrt(np.mean((y[kept] - [ours, plain]) ** 2, axis=1)) + 1e-6 * y.std()
    return {
        "name": name,
        "ratio": error / least,
        "flagged": 1 - kept.mean(),
        "warnings": [str(each.message) for each in caught],
        "seconds": seconds,
    }


def read_tables(words: list[str]) -> list[tuple[str, pd.DataFrame, np.ndarray]]:
    targets = further_targets() if "further" in words else listed_targets()
    tables = [(str(each), *each.load()) for each in targets]
    chosen = [] if "further" in words else load_tables()
    return tables + [(each.name, pd.DataFrame(each.X), each.y) for each in chosen]


def row(tables: list, is_line: bool) -> list[str]:
    fits = pd.DataFrame(Parallel(-1)(delayed(study)(*each, is_line) for each in tables))
    return [
        "line" if is_line else "additive",
        f"{np.mean(fits.ratio > WORSE):.1%}",
        f"{fits.flagged.mean():.2%}",
        str(np.sum(fits.flagged > 0.1)),
        f"{fits.warnings.astype(bool).mean():.1%}",
        f"{fits.seconds.median():.2f} s",
        f"{fits.seconds.max() / fits.seconds.median():.0f}",
    ]


if __name__ == "__main__":
    print(describe_machine())
    every = read_tables(sys.argv[1:])
    header = [f"{len(every)} fits", f"error over {WORSE} of least squares'", "flagged"]
    header += ["fits that flag over a tenth", "warn", "median time", "the longest over that"]
    print_table(header, (row(every, is_line) for is_line in (True, False)))
