"""TableAuditor on every other table of the census.

Run: python benchmarks/audit.py [cells, labels, batches, ridge, growth; all by default] [further]
     [seed, 0] [names of methods, for cells; all by default]

"further" takes 30 other tables. DDC and cellMCD come from robpy, which needs NumPy under 2.4; they
and outliertree appear if they are installed.
"""

import importlib.util
import resource
import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from census import LISTED, as_numbers, further_targets, load, measured_columns
from common import describe_machine, print_table, timed
from flagging import Found
from joblib import Parallel, delayed
from scipy import special
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
)
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import average_precision_score, f1_score
from sklearn.model_selection import KFold, cross_val_predict, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmix import TableAuditor

SHARE = 0.02
FACTORS = (0.0929, 0.3048, 0.4536, 2.54, 3.785, 60, 1000)  # From square feet, feet, pounds, ...
Table = tuple[str, str]


def spoil(frame: pd.DataFrame, columns: list[str], seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Put the census's three kinds of error into 2% of each column. Return which cells changed."""
    generator, values = np.random.default_rng([seed, len(frame)]), frame[columns].to_numpy(float)
    spoilt = values.copy()
    for x, new in zip(values.T, spoilt.T, strict=True):
        rows = np.flatnonzero(~np.isnan(x))
        spread = np.ptp(np.quantile(x[rows], [0.1, 0.9])) / 2.563 or x[rows].std()
        for row in generator.permutation(rows)[: max(round(SHARE * len(rows)), 1)]:
            kind, far = generator.integers(3), x[np.abs(x - x[row]) > 1.5 * spread]
            if kind == 0 and len(far):
                new[row] = generator.choice(far)
            elif kind == 1 and x[row]:
                new[row] *= generator.choice([0.1, 10])
            else:
                new[row] += generator.choice([-1, 1]) * generator.uniform(1.5, 3) * spread
    frame = frame.assign(**dict(zip(columns, spoilt.T, strict=True)))
    return frame, (spoilt != values) & ~np.isnan(values)


def auditor(frame: pd.DataFrame, columns: list[str]) -> Found:
    model = TableAuditor(columns=columns).fit(frame)
    scores = model.cell_score_[:, frame.columns.get_indexer(columns)]
    return Found(np.nan_to_num(scores, nan=-30), scores > 0)


def forests(frame: pd.DataFrame, columns: list[str]) -> Found:
    """Out of bag, as R's outForest does it."""
    scores = np.zeros((len(frame), len(columns)))
    for index, name in enumerate(columns):
        rows = frame[name].notna().to_numpy()
        X, y = as_numbers(frame[rows].drop(columns=name)), frame[name][rows].to_numpy()
        residuals = (
            y - RandomForestRegressor(oob_score=True, random_state=0).fit(X, y).oob_prediction_
        )
        scores[rows, index] = np.abs(residuals) / np.sqrt(np.mean(residuals**2))
    return Found(scores, scores > 3)


def ddc(frame: pd.DataFrame, columns: list[str]) -> Found:
    from robpy.outliers import DDC

    model = DDC().fit(frame[columns].astype(float))
    scores = np.nan_to_num(np.abs(np.asarray(model.standardized_residuals_)))
    return Found(scores, np.asarray(model.cellwise_outliers_))


def cellmcd(frame: pd.DataFrame, columns: list[str]) -> Found:
    from robpy.covariance import CellMCD
    from robpy.preprocessing import RobustPowerTransformer

    X = frame[columns].to_numpy(float)
    for x in X.T:
        x[~np.isnan(x)] = RobustPowerTransformer(method="auto").fit_transform(x[~np.isnan(x)])
    model = CellMCD().fit(X)
    return Found(np.nan_to_num(np.abs(model.residuals)), ~model.W.astype(bool) & ~np.isnan(X))


def outliertree(frame: pd.DataFrame, columns: list[str]) -> Found:
    from outliertree import OutlierTree

    text = frame.select_dtypes(exclude=["number", "bool"])
    frame = frame.drop(columns=text.columns[text.nunique() > 30])
    found = OutlierTree(nthreads=1).fit(frame, outliers_print=None, return_outliers=True)
    scores = np.zeros((len(frame), len(columns)))
    for row, (cell, score) in enumerate(
        zip(found.suspicious_value, found.outlier_score, strict=True)
    ):
        if cell.get("column") in columns:
            scores[row, columns.index(cell["column"])] = 2 - score
    return Found(scores, scores > 0)


METHODS = {auditor: "skmix", forests: "sklearn", ddc: "robpy", cellmcd: "robpy"}
METHODS[outliertree] = "outliertree"


def study_cells(table: Table, seed: int, method: Callable[..., Found]) -> dict:
    """A table's own outliers count as false flags. A fit that fails scores as chance."""
    frame, failures = load(*table), []
    columns = measured_columns(frame)
    (spoilt, is_bad), is_seen = spoil(frame, columns, seed), frame[columns].notna().to_numpy()

    def attempt(own: pd.DataFrame) -> Found:
        try:
            return method(own, columns)
        except Exception as error:
            failures.append(error)
            return Found(np.zeros(is_bad.shape), np.zeros(is_bad.shape, bool))

    (seconds, found), untouched = timed(attempt, spoilt), attempt(frame)
    is_sure = (found.score > special.logit(0.9)) & (method is auditor)
    is_single = (is_bad.sum(axis=1) == 1) & found.flags.any(axis=1)
    return {
        "average precision": average_precision_score(is_bad[is_seen], found.score[is_seen]),
        "F1": f1_score(is_bad[is_seen], found.flags[is_seen]),
        "flagged untouched": untouched.flags[is_seen].mean(),
        "right when over 0.9": pd.Series((is_bad | untouched.flags)[is_sure]).mean(),
        "the row's top cell": pd.Series(found.score.argmax(1) == is_bad.argmax(1))[
            is_single
        ].mean(),
        "failed": bool(failures),
        "median seconds": seconds,
    }


def each_table(study: Callable, tables: list[Table], *arguments) -> list:
    return Parallel(-1)(delayed(_quietly)(study, each, *arguments) for each in tables)


def _quietly(study: Callable, *arguments):
    with warnings.catch_warnings(action="ignore"):
        return study(*arguments)


def cells(tables: list[Table], seed: int) -> None:
    methods, rows = [each for each in METHODS if importlib.util.find_spec(METHODS[each])], []
    for method in [each for each in methods if each.__name__ in sys.argv] or methods:
        records = pd.DataFrame(each_table(study_cells, tables, seed, method)).astype(float)
        means = [*records.mean()[:-1], records["median seconds"].median()]
        rows.append([method.__name__, *(f"{each:.4f}" for each in means)])
    print_table(["method", *records], rows)


def study_labels(table: Table, seed: int) -> list[list[float]]:
    """Return for each category of up to 30 levels our average precision, and cleanlab's best."""
    from cleanlab.rank import get_label_quality_scores

    frame, generator, is_bad = load(*table), np.random.default_rng(seed), {}
    for name, x in frame.select_dtypes(exclude="number").items():
        if 2 <= x.nunique() <= 30 and x.notna().all():
            codes, levels = pd.factorize(x)
            is_bad[name] = generator.permutation(len(x)) < max(round(SHARE * len(x)), 2)
            moved = codes + is_bad[name] * generator.integers(1, len(levels), len(x))
            frame[name] = levels[moved % len(levels)]
    if not is_bad:
        return []
    scores, rows = np.nan_to_num(TableAuditor().fit(frame).cell_score_, nan=-30), []
    peers = (
        make_pipeline(StandardScaler(), LogisticRegression(max_iter=300)),
        HistGradientBoostingClassifier(max_iter=50, random_state=0),
    )
    for name, own in is_bad.items():
        X, y = as_numbers(frame.drop(columns=name)), pd.factorize(frame[name])[0]
        folds = KFold(5, shuffle=True, random_state=0)
        probas = (cross_val_predict(each, X, y, cv=folds, method="predict_proba") for each in peers)
        theirs = [average_precision_score(own, -get_label_quality_scores(y, p)) for p in probas]
        ours = average_precision_score(own, scores[:, frame.columns.get_loc(name)])
        rows.append([y.max() + 1, ours, max(theirs), *theirs])
    return rows


def labels(tables: list[Table], seed: int) -> None:
    rows = np.array([each for own in each_table(study_labels, tables, seed) for each in own])
    groups = {"2": (2, 2), "3 to 12": (3, 12), "13 to 30": (13, 30), "all": (2, 30)}
    chosen = {name: rows[np.isin(rows[:, 0], range(a, b + 1))] for name, (a, b) in groups.items()}
    print_table(
        ["levels", "columns", "average precision", "cleanlab's better", "logistic", "boosted"],
        (
            [name, len(own), *own[:, 1:].mean(axis=0).round(3)]
            for name, own in chosen.items()
            if len(own)
        ),
    )


def study_batches(table: Table, seed: int) -> tuple[list[bool], list[list[bool]]]:
    """Return whether each clean batch names a column; and for each change, what is named."""
    frame, generator = load(*table), np.random.default_rng(seed)
    train, rest = train_test_split(frame, test_size=0.3, random_state=seed)
    model, found = TableAuditor().fit(train), []
    batches = [rest, *(rest.sample(frac=0.5, random_state=each) for each in range(4))]
    for name in measured_columns(frame):
        factor = generator.choice(FACTORS)
        report = model.column_report(rest.assign(**{name: factor * rest[name]})).set_index("column")
        is_close = abs(report.factor[name] / factor - 1) < 0.25
        found.append([report.changed[name], report.changed.drop(name).any(), is_close])
    return [model.column_report(each).changed.any() for each in batches], found


def batches(tables: list[Table], seed: int) -> None:
    clean, changed = map(np.concatenate, zip(*each_table(study_batches, tables, seed), strict=True))
    header = ["changes named", "another named too", "factor within 25%", "clean batches named"]
    print_table(header, [[f"{each:.1%}" for each in (*changed.mean(axis=0), clean.mean())]])


def study_ridge(table: Table, seed: int) -> list[float]:
    """Return the held-out squared error on clean X, on spoilt X, and on that behind the auditor."""
    frame = load(*table)
    target, *columns = measured_columns(frame)
    frame = frame.dropna(subset=target)
    X, y = frame[columns], frame[target].to_numpy()
    spoilt, folds = spoil(X, columns, seed)[0], KFold(3, shuffle=True, random_state=seed)
    steps = SimpleImputer(), StandardScaler(), Ridge()
    cases = [(steps, X), (steps, spoilt)]
    cases += [((TableAuditor(repair=each), *steps), spoilt) for each in ("missing", "expected")]
    return [
        np.mean((y - cross_val_predict(make_pipeline(*own), table, y, cv=folds)) ** 2)
        for own, table in cases
    ]


def ridge(tables: list[Table], seed: int) -> None:
    clean, spoilt, *repaired = np.transpose(each_table(study_ridge, tables, seed))
    is_hurt = spoilt > clean
    won = np.median(((spoilt - repaired) / (spoilt - clean))[:, is_hurt], axis=1)
    header = ["tables that the errors hurt", 'won back by "missing"', 'by "expected"']
    print_table(header, [[f"{is_hurt.sum()} of {len(tables)}", *(f"{each:.0%}" for each in won)]])


def growth(tables: list[Table], seed: int) -> None:
    generator = np.random.default_rng(seed)
    X = generator.normal(size=(1_000_000, 4)) @ generator.normal(size=(4, 20))
    X[:, :5] = np.tanh(X[:, :5]) * 3
    X += generator.normal(size=X.shape) * np.where(generator.random(X.shape) < 0.01, 6, 0.3)
    rows = [
        [f"{count:,} rows", timed(TableAuditor().fit, X[:count])[0]] for count in (100_000, len(X))
    ]
    boosting = HistGradientBoostingRegressor(random_state=0)
    seconds = [
        timed(boosting.fit, np.delete(X, each, axis=1), X[:, each])[0] for each in (0, 7, 14)
    ]
    rows.append(["boosting for each column, from three", X.shape[1] * np.mean(seconds)])
    print_table(["20 columns", "seconds"], ([name, f"{each:.1f}"] for name, each in rows))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # In kB, on Linux.
    print(f"\nThe process's peak memory is {peak / 1e6:.1f} GB.")


if __name__ == "__main__":
    print(describe_machine())
    chosen = list(zip(LISTED.package[::2], LISTED.item[::2], strict=True))
    if "further" in sys.argv:
        chosen = list(dict.fromkeys(each[:2] for each in further_targets()))
    parts = [cells, labels, batches, ridge, growth]
    for part in [each for each in parts if each.__name__ in sys.argv] or parts:
        part(chosen, next((int(each) for each in sys.argv if each.isdigit()), 0))
