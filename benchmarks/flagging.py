"""Finding errors that were planted in real tables, beside the peers that are installed.

Run: python benchmarks/flagging.py [plantings, 3] [names of methods; all by default]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import describe_machine, print_table, run_r
from joblib import Parallel, delayed
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import HuberRegressor
from sklearn.metrics import average_precision_score, f1_score
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.preprocessing import scale
from tables import Table, load_tables

from skmix import OutlierRobustAdditiveRegressor, OutlierRobustRegressor

KINDS, N_PLANTINGS, SHARE = ("swap", "shift", "decimal"), 3, 0.04
CUTOFF, SURE = 2.5, 0.9  # A peer flags rows beyond so many robust sd; and a probability.


class Found(NamedTuple):
    score: np.ndarray  # Higher is worse.
    flags: np.ndarray
    proba: np.ndarray | None = None


def plant(table: Table, kind: str, seed: int) -> tuple[Table, np.ndarray]:
    """Return the table with errors of one kind in 4% of y, and where they are."""
    generator = np.random.default_rng([seed, *table.name.encode(), *kind.encode()])
    y, std, count = table.y.copy(), table.y.std(), max(round(SHARE * len(table.y)), 2)
    if kind == "swap":
        while np.count_nonzero(y != table.y) < count:
            pair = generator.choice(np.flatnonzero(y == table.y), 2, replace=False)
            if np.ptp(y[pair]) > 1.5 * std:
                y[pair] = y[pair[::-1]]
    elif kind == "shift":
        offsets = generator.choice([-1, 1], count) * generator.uniform(1.5, 3, count)
        y[generator.choice(len(y), count, replace=False)] += offsets * std
    else:
        rows = generator.choice(np.flatnonzero(y), count, replace=False)
        y[rows] *= generator.choice([0.1, 10], count)
    return table._replace(y=y), y != table.y


def by_residuals(residuals: np.ndarray) -> Found:
    sizes = np.abs(residuals)
    return Found(sizes, sizes > CUTOFF * stats.median_abs_deviation(residuals, scale="normal"))


def linear(table: Table) -> Found:
    model = OutlierRobustRegressor(random_state=0).fit(table.X, table.y)
    return Found(model.outlier_score_, model.outliers_, model.outlier_proba_)


def fit_additive(table: Table) -> OutlierRobustAdditiveRegressor:
    named = None if table.groups is None else [table.X.shape[1]]
    model = OutlierRobustAdditiveRegressor(categorical_features=named, random_state=0)
    return model.fit(table.with_codes(), table.y)


def additive(table: Table) -> Found:
    model = fit_additive(table)
    return Found(model.outlier_score_, model.outliers_, model.outlier_proba_)


def huber(table: Table) -> Found:
    X = scale(table.X)
    return by_residuals(table.y - HuberRegressor(max_iter=1000).fit(X, table.y).predict(X))


def boosting(table: Table) -> Found:
    model = HistGradientBoostingRegressor(loss="absolute_error", random_state=0)
    folds = KFold(5, shuffle=True, random_state=0)
    return by_residuals(table.y - cross_val_predict(model, table.X, table.y, cv=folds))


def forest(table: Table) -> Found:
    """Out of bag, and cut at 3 root mean squares as R's outForest does."""
    model = RandomForestRegressor(oob_score=True, random_state=0)
    sizes = np.abs(table.y - model.fit(table.with_indicators(), table.y).oob_prediction_)
    return Found(sizes, sizes > 3 * np.sqrt(np.mean(sizes**2)))


def cleanlab(table: Table) -> Found | None:
    try:
        from cleanlab.regression.learn import CleanLearning
    except ImportError:
        return None
    issues = CleanLearning(seed=0).find_label_issues(table.with_indicators(), table.y)
    return Found(-issues.label_quality.to_numpy(), issues.is_label_issue.to_numpy())


READ = """
d <- as.data.frame(matrix(input[-1], ncol = input[1], byrow = TRUE))
names(d)[1:2] <- c("y", "group")
columns <- names(d)[-(1:2)]
set.seed(1)
"""
LMROB = """
fit <- suppressWarnings(lmrob(reformulate(columns, "y"), d, setting = "KS2014"))
cat(resid(fit))
"""
MGCV_TERMS = """
sizes <- sapply(d[columns], function(x) length(unique(x)))
k <- pmin(sizes - 1, max(3, min(10, nrow(d) %/% (3 * length(columns)))))
terms <- ifelse(sizes > 4, sprintf("s(%s, k = %d)", columns, k), columns)
d$group <- factor(d$group)
if (nlevels(d$group) > 1) terms <- c(terms, 's(group, bs = "re")')
formula <- reformulate(terms, "y")
"""
MGCV = MGCV_TERMS + "cat(d$y - fitted(suppressWarnings(bam(formula, scat, d, discrete = TRUE))))"


def r_input(table: Table, *more: np.ndarray) -> np.ndarray:
    groups = np.zeros(len(table.y)) if table.groups is None else table.groups
    numbers = np.column_stack([scale(table.y), groups, scale(table.X), *more])
    return np.append(numbers.shape[1], numbers)


def in_r(package: str, script: str, table: Table) -> Found | None:
    residuals = run_r(package, READ + script, r_input(table))
    return None if residuals is None else by_residuals(residuals)


def lmrob(table: Table) -> Found | None:
    return in_r("robustbase", LMROB, table)


def mgcv(table: Table) -> Found | None:
    return in_r("mgcv", MGCV, table)


Method = Callable[[Table], Found | None]
GIVEN_GROUPS = (additive, forest, cleanlab, mgcv)
METHODS = (linear, huber, lmrob, boosting, *GIVEN_GROUPS)


def on_logarithm(method: Method, table: Table) -> Found | None:
    """A y that is not positive is put just under the others, so that a peer keeps the scale."""
    return method(table._replace(y=np.log(np.maximum(table.y, table.y[table.y > 0].min() / 2))))


def study_scale(method: Method, table: Table, seeds: range) -> list[dict]:
    """A table's own outliers count as false flags, except among the sure ones."""
    records = []
    with warnings.catch_warnings(action="ignore"):
        if (untouched := method(table)) is None:
            return []
        for kind in KINDS:
            for seed in seeds:
                spoilt, is_planted = plant(table, kind, seed)
                found = method(spoilt)
                is_sure = False if found.proba is None else found.proba > SURE
                records.append(
                    {
                        "table": table.name,
                        "kind": kind,
                        "precision": average_precision_score(is_planted, found.score),
                        "F1": f1_score(is_planted, found.flags),
                        "untouched": untouched.flags.mean(),
                        "sure": np.sum(is_sure),
                        "right": np.sum(is_sure & (is_planted | untouched.flags)),
                    }
                )
    return records


def study(method: Method, table: Table, seeds: range) -> list[dict]:
    """On each table, a peer gets the better of y and its logarithm, by each measure."""
    records = study_scale(method, table, seeds)
    if method not in (linear, additive):
        logged = study_scale(partial(on_logarithm, method), table, seeds)
        for measure in ("precision", "F1"):
            if sum(each[measure] for each in logged) > sum(each[measure] for each in records):
                records = [
                    own | {measure: other[measure]}
                    for own, other in zip(records, logged, strict=True)
                ]
    return records


def run(method: Method, tables: list[Table], seeds: range) -> pd.DataFrame:
    parts = Parallel(-1)(delayed(study)(method, table, seeds) for table in tables)
    return pd.DataFrame([record for part in parts for record in part])


def row(method: Method, records: pd.DataFrame) -> list[str]:
    by_kind = records.groupby("kind").precision.mean()
    return [
        method.__name__,
        "yes" if method in GIVEN_GROUPS else "no",
        *(f"{each:.3f}" for each in (records.precision.mean(), *by_kind[list(KINDS)])),
        f"{records.F1.mean():.3f}",
        f"{records.untouched.mean():.1%}",
        f"{records.right.sum() / records.sure.sum():.1%}" if records.sure.any() else "",
    ]


if __name__ == "__main__":
    print(describe_machine())
    others, tables = sys.argv[1:], load_tables()
    seeds = range(next((int(each) for each in others if each.isdigit()), N_PLANTINGS))
    methods = [each for each in METHODS if each.__name__ in others] or METHODS
    header = ["method", "given the groups", "average precision", *KINDS, "F1"]
    header += ["flagged in the untouched tables", "right when over 0.9"]
    results = ((method, run(method, tables, seeds)) for method in methods)
    print_table(header, (row(*each) for each in results if len(each[1])))
