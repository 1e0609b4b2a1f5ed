"""Flipped labels in public tables with a binary y, beside cleanlab.

Run: python benchmarks/labels.py [further] [number of seeds, 3]

cleanlab is given out-of-fold probabilities from a logistic and from a boosted model, and each of
its figures is that of the better one, table by table. Ours flags a label that is more likely wrong
than right. The "best cut" goes on down the probabilities while they promise a higher F1.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from census import as_numbers, load
from cleanlab.filter import find_label_issues
from cleanlab.rank import get_label_quality_scores
from common import describe_machine, print_table, timed
from flagging import SHARE, Found
from joblib import Parallel, delayed
from scipy import special
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, f1_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmix import OutlierRobustAdditiveRegressor

# The package, the table, its label, and columns that only name or repeat something.
TABLES = (
    ("MASS", "biopsy", "class", "ID"),
    ("MASS", "Pima.te", "type"),
    ("ISLR", "OJ", "Purchase"),
    ("DAAG", "spam7", "yesno"),
    ("AER", "SwissLabor", "participation"),
    ("AER", "HMDA", "deny"),
    ("AER", "CreditCard", "card"),
    ("carData", "TitanicSurvival", "survived"),
    ("modeldata", "two_class_dat", "Class"),
    ("palmerpenguins", "penguins", "sex"),
)
FURTHER = (
    ("dslabs", "brca", "y"),
    ("ISLR", "Default", "default"),
    ("carData", "Mroz", "lfp"),
    ("openintro", "email", "spam", "time"),
    ("modeldata", "ad_data", "Class"),
    ("MASS", "crabs", "sex", "index"),
    ("modeldata", "credit_data", "Status"),
    ("modeldata", "mlc_churn", "churn"),
    ("DAAG", "ais", "sex"),
    ("modeldata", "cells", "class", "case"),
)


def additive(X: pd.DataFrame, y: np.ndarray) -> Found:
    model = OutlierRobustAdditiveRegressor(random_state=0).fit(X, y)
    return Found(model.outlier_score_, model.outliers_)


def best_cut(score: np.ndarray) -> np.ndarray:
    """Return the flags whose expected F1 is highest. This does not look at the truth."""
    proba = np.sort(special.expit(score))[::-1]
    expected = 2 * proba.cumsum() / (np.arange(1, len(proba) + 1) + proba.sum())
    return special.expit(score) >= proba[expected.argmax()]


def by_cleanlab(model, X: pd.DataFrame, y: np.ndarray) -> Found:
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    proba = cross_val_predict(model, as_numbers(X), y, cv=folds, method="predict_proba")
    return Found(-get_label_quality_scores(y, proba), find_label_issues(y, proba, n_jobs=1))


def logistic(X: pd.DataFrame, y: np.ndarray) -> Found:
    return by_cleanlab(make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)), X, y)


def boosted(X: pd.DataFrame, y: np.ndarray) -> Found:
    return by_cleanlab(HistGradientBoostingClassifier(random_state=0), X, y)


def study(table: tuple[str, ...], n_seeds: int) -> pd.DataFrame:
    package, item, label, *unused = table
    frame = load(package, item).dropna(subset=label)
    X, y, records = frame.drop(columns=[label, *unused]), pd.factorize(frame[label])[0], []
    for seed in range(n_seeds):
        is_flipped = np.random.default_rng(seed).permutation(len(y)) < round(SHARE * len(y))
        for method in (additive, logistic, boosted):
            with warnings.catch_warnings(action="ignore"):
                seconds, found = timed(method, X, y ^ is_flipped)
            precision = average_precision_score(is_flipped, found.score)
            figures = precision, f1_score(is_flipped, found.flags), found.flags.mean(), seconds
            at_best = f1_score(is_flipped, best_cut(found.score))
            records.append((method.__name__, *figures, at_best))
    columns = ["method", "precision", "F1", "flagged", "seconds", "at_best"]
    return pd.DataFrame(records, columns=columns).groupby("method").mean()


def figures(means: pd.DataFrame) -> list[float]:
    ours, theirs = means.loc["additive"], means.drop("additive")
    best = theirs.loc[theirs.F1.idxmax()]
    return [
        *(ours.precision, theirs.precision.max(), ours.F1, best.F1),
        *(ours.flagged, best.flagged, ours.seconds, best.seconds, ours.at_best),
    ]


if __name__ == "__main__":
    print(describe_machine())
    tables = FURTHER if "further" in sys.argv else TABLES
    n_seeds = next((int(each) for each in sys.argv if each.isdigit()), 3)
    rows = [figures(each) for each in Parallel(-1)(delayed(study)(it, n_seeds) for it in tables)]
    names = [" ".join(each[:2]) for each in tables] + ["mean"]
    header = ["average precision", "F1", "share flagged", "seconds"]
    print_table(
        ["table", *(name for each in header for name in (each, "cleanlab's")), "F1, best cut"],
        (
            [name, *(f"{each:.3f}" for each in row)]
            for name, row in zip(names, [*rows, np.mean(rows, axis=0)], strict=True)
        ),
    )
