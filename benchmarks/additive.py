"""The additive estimator: predictions on real tables, simulations, mixed models and speed.

Run: python benchmarks/additive.py [tables, simulated, mixed, nested, speed; all by default]
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from common import describe_machine, print_table, run_r, timed
from flagging import MGCV_TERMS, READ, fit_additive, r_input
from joblib import Parallel, delayed
from scipy import stats
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import HuberRegressor
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from tables import Table, load_tables

from skmix import OutlierRobustAdditiveRegressor, OutlierRobustRegressor

FOLDS, FIRST_SEED, N_SETS = KFold(5, shuffle=True, random_state=0), 100, 40
MGCV = (
    READ
    + MGCV_TERMS
    + """
robust <- function(rows) suppressWarnings(
  bam(formula, scat, d[rows, ], discrete = TRUE, drop.unused.levels = FALSE))
seconds <- system.time(robust(TRUE))[3]
errors <- d$y
for (k in 0:4) {
  test <- d$fold == k
  errors[test] <- tryCatch(d$y[test] - predict(robust(!test), d[test, ]), error = function(e) NA)
}
cat(seconds, mean(abs(errors), na.rm = TRUE))
"""
).replace(
    "columns <- names(d)[-(1:2)]",
    'names(d)[ncol(d)] <- "fold"; columns <- names(d)[-c(1:2, ncol(d))]',
)


def additive(**options) -> OutlierRobustAdditiveRegressor:
    return OutlierRobustAdditiveRegressor(**{"random_state": 0, **options})


def held_out(model, X: pd.DataFrame, y: np.ndarray) -> tuple[float, float, bool]:
    """Return the mean absolute error, the coverage of 90% intervals, and whether all converged."""
    errors, covered, converged = np.empty(len(y)), np.empty(len(y)), True
    for train, test in FOLDS.split(y):
        converged &= model.fit(X.iloc[train], y[train]).converged_
        low, high = model.predict_interval(X.iloc[test], kind="any").T
        errors[test], covered[test] = (
            y[test] - model.predict(X.iloc[test]),
            (low <= y[test]) & (y[test] <= high),
        )
    return np.abs(errors).mean(), covered.mean(), converged


def peer_errors(X: pd.DataFrame, y: np.ndarray, huber_X: pd.DataFrame) -> list[float]:
    encoder = make_column_transformer(
        (
            OneHotEncoder(handle_unknown="ignore", sparse_output=False),
            make_column_selector(dtype_include="category"),
        ),
        remainder=make_pipeline(SimpleImputer(), StandardScaler()),
    )
    huber = make_pipeline(encoder, HuberRegressor(max_iter=1000))
    boosting = HistGradientBoostingRegressor(loss="absolute_error", random_state=0)
    small = X.apply(
        lambda each: each.cat.codes if each.dtype == "category" and each.nunique() > 255 else each
    )
    return [
        np.abs(y - cross_val_predict(model, own, y, cv=FOLDS)).mean()
        for model, own in ((huber, huber_X), (boosting, small))
    ]


def study_table(table: Table) -> dict:
    plain = pd.DataFrame(table.X).rename(columns=str)
    X = plain if table.groups is None else plain.assign(group=pd.Categorical(table.groups))
    folds = np.empty(len(table.y))
    for index, (_, test) in enumerate(FOLDS.split(folds)):
        folds[test] = index
    with warnings.catch_warnings(action="ignore"):
        error, covered, converged = held_out(additive(), X, table.y)
        (huber, boosting), (seconds, _) = peer_errors(X, table.y, plain), timed(fit_additive, table)
    found = run_r("mgcv", MGCV, r_input(table, folds))
    theirs, mgcv = (np.nan, np.nan) if found is None else found * [1, table.y.std()]
    errors = {"skmix": error / huber, "mgcv": mgcv / huber, "boosting": boosting / huber}
    return errors | {
        "covered": covered,
        "converged": converged,
        "time over mgcv's": seconds / theirs,
    }


def print_results(names: list[str], records: list[dict], geometric: list[str]) -> None:
    results = pd.DataFrame(records, names).astype(float)
    results.loc["mean"] = results.mean().mask(
        results.columns.isin(geometric), np.exp(np.log(results[geometric]).mean())
    )
    print_table(
        ["table", *results],
        ([name, *(f"{each:.3f}" for each in row)] for name, row in results.iterrows()),
    )


def tables() -> None:
    """Errors are cross-validated, absolute, and over Huber's."""
    read = load_tables()
    records = Parallel(-1)(delayed(study_table)(table) for table in read)
    print_results(
        [table.name for table in read], records, ["skmix", "mgcv", "boosting", "time over mgcv's"]
    )


def study_simulated(group_size: int, share: float, is_one_sided: bool, seed: int) -> list[float]:
    generator, n_rows = np.random.default_rng(seed), 600
    X = pd.DataFrame(generator.uniform(-2, 2, (n_rows, 3)), columns=["wave", "bowl", "line"])
    X["group"] = pd.Categorical(np.arange(n_rows) // group_size)
    levels = generator.normal(size=n_rows // group_size).repeat(group_size)
    truth = 2 * np.sin(2 * X.wave) + X.bowl**2 + 0.7 * X.line + levels
    is_bad = generator.random(n_rows) < share
    offsets = (
        generator.uniform(6, 20, n_rows) if is_one_sided else generator.choice([-6, 6], n_rows)
    )
    y = truth + 0.5 * np.where(is_bad, offsets, generator.normal(size=n_rows))
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = additive(linear_features=["line"]).fit(X, y)
    low, high = model.predict_interval(X, kind="mean").T
    ends = np.quantile(model.posterior_["coef"], [0.05, 0.95])
    wave, index = 2 * np.sin(2 * X.wave), model.terms_.index("wave")
    read = model._relation.basis.read(model._read_terms(X).rows.X)
    stds = model._relation.term_stds(read)[:, index]  # TermDisplay's band.
    is_near = np.abs(model.predict_terms(X)[:, index] - wave + wave.mean()) < 1.645 * stds
    found, flagged = model.outliers_[is_bad].mean(), model.outliers_[~is_bad].mean()
    return [
        np.mean((low < truth) & (truth < high)),
        is_near.mean(),
        ends[0] < 0.7 < ends[1],
        found,
        flagged,
        model.outlier_proba_.sum() / is_bad.sum(),
        bool(caught),
    ]


def study_plane(seed: int) -> list[float]:
    generator = np.random.default_rng(seed)
    (X, new), coef = generator.normal(size=(2, 300, 4)), generator.normal(0, 2, 4)
    y = generator.normal(X @ coef, 0.5) + (np.arange(300) < 30) * generator.normal(0, 8, 300)
    with warnings.catch_warnings(action="ignore"):
        models = additive(), OutlierRobustRegressor(random_state=0)
        return [np.mean((each.fit(X, y).predict(new) - new @ coef) ** 2) for each in models]


def simulated() -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + N_SETS)
    cases = {
        "groups of 20, 10% at 6 sd": (20, 0.1, False),
        "groups of 3, 10% at 6 sd": (3, 0.1, False),
        "groups of 20, 30% on one side": (20, 0.3, True),
    }
    header = [
        "case",
        "relation covered",
        "curve",
        "slope",
        "outliers found",
        "good rows flagged",
        "probabilities over outliers",
        "warned",
    ]
    means = (
        np.mean(Parallel(-1)(delayed(study_simulated)(*case, seed) for seed in seeds), axis=0)
        for case in cases.values()
    )
    print_table(
        header,
        ([name, *(f"{each:.1%}" for each in row)] for name, row in zip(cases, means, strict=True)),
    )
    ours, linear = np.mean(Parallel(-1)(delayed(study_plane)(seed) for seed in seeds), axis=0)
    print(f"\nOn a plane, the error is {np.sqrt(ours / linear):.2f} of the linear estimator's.")


LME4 = """
d <- as.data.frame(matrix(input, ncol = 3)); names(d) <- c("y", "x", "g")
fit <- lmer(y ~ x + {}, d)
cat(coef(summary(fit))[2, 1:2], as.data.frame(VarCorr(fit))$sdcor[1:{}])
"""


def mixed() -> None:
    def row(n_groups: int, size: int, slope_std: float, backend: str) -> list[str]:
        generator, groups = np.random.default_rng(FIRST_SEED), np.arange(n_groups).repeat(size)
        x = stats.zscore(
            generator.normal(size=len(groups)) + generator.normal(size=n_groups)[groups]
        )
        levels, slopes = generator.normal(size=(2, n_groups))[:, groups]
        y = generator.normal(2 * levels + (1 + slope_std * slopes) * x)
        options = {"interactions": [("g", "x")] * bool(slope_std), "backend": backend}
        model = additive(linear_features=["x"], **options).fit(
            pd.DataFrame({"x": x, "g": pd.Categorical(groups)}), y
        )
        ours = [*model.coef_, model.posterior_["coef"].std(), *list(model.term_std_.values())[1:]]
        script = LME4.format(*(("(x | g)", 2) if slope_std else ("(1 | g)", 1)))
        theirs = run_r("lme4", script, np.concatenate([y, x, groups]))
        cells = [
            f"{a:.3f} ({b:.3f})"
            for a, b in zip(ours, [np.nan] * len(ours) if theirs is None else theirs, strict=True)
        ]
        return [f"{n_groups} groups of {size}", backend, *cells, *[""] * (4 - len(cells))]

    cases = [(12, 30, 0, "auto"), (200, 4, 0, "auto"), (40, 15, 0.7, "auto"), (40, 15, 0.7, "hmc")]
    print_table(
        ["data", "backend", "slope (lme4's)", "its sd", "the groups' sd", "their slopes'"],
        (row(*case) for case in cases),
    )


LME4_TWO = """
d <- as.data.frame(matrix(input, ncol = 4)); names(d) <- c("y", "x", "a", "b")
d$a <- factor(d$a); d$b <- factor(d$b)
fit <- lmer(y ~ x + (1 | a) + (1 | b), d)
seconds <- system.time(lmer(y ~ x + (1 | a) + (1 | b), d))[3]
cat(coef(summary(fit))[2, 1:2], sqrt(VarCorr(fit)$a), sqrt(VarCorr(fit)$b), seconds)
"""


def nested() -> None:
    """Two categories, of which the first lies within the second or crosses it."""

    def row(n_rows: int, sizes: tuple[int, int], stds: list[float], is_nested: bool) -> list[str]:
        generator = np.random.default_rng(FIRST_SEED)
        x, a = generator.normal(size=n_rows), generator.permutation(n_rows) % sizes[0]
        b = a % sizes[1] if is_nested else generator.integers(sizes[1], size=n_rows)
        of_a, of_b = map(generator.normal, (0, 0), stds, sizes)
        y = generator.normal(x + of_a[a] + of_b[b], stds[2])
        X = pd.DataFrame({"x": x, "a": pd.Categorical(a), "b": pd.Categorical(b)})
        seconds, model = timed(additive(linear_features=["x"]).fit, X, y)
        ours = [*model.coef_, model.posterior_["coef"].std(), *map(model.term_std_.get, "ab")]
        theirs = run_r("lme4", LME4_TWO, np.concatenate([y, x, a, b]))
        pairs = zip([*ours, seconds], [np.nan] * 5 if theirs is None else theirs, strict=True)
        name = f"{n_rows:,} rows, {sizes[0]:,} {'within' if is_nested else 'by'} {sizes[1]}"
        return [name, *(f"{own:.4f} ({peer:.4f})" for own, peer in pairs)]

    cases = [
        (1000, (100, 10), [1, 2, 1], True),
        (12_871, (4207, 375), [0.1, 0.05, 0.45], True),
        (2000, (80, 40), [1, 0.5, 1], False),
        (20_000, (1000, 300), [1, 0.5, 1], False),
    ]
    header = ["data", "slope (lme4's)", "its sd", "the first's sd", "the second's", "seconds"]
    print_table(header, (row(*case) for case in cases))


def speed() -> None:
    generator = np.random.default_rng(FIRST_SEED)
    X = generator.normal(size=(100_000, 20))
    truth = np.sin(2 * X[:, :5]).sum(axis=1) + X[:, 5:10].sum(axis=1) + X[:, 0] * X[:, 10]
    y = truth + generator.normal(size=len(X)) * np.where(generator.random(len(X)) < 0.05, 10, 0.5)
    additive().fit(X[:300, :3], y[:300])
    rows = []
    for model in (additive(), HistGradientBoostingRegressor(random_state=0)):
        seconds, _ = timed(model.fit, X, y)
        rows.append(
            [
                f"{type(model).__name__}, 100,000 by 20",
                f"{seconds:.2f} s",
                f"{np.std(model.predict(X) - truth):.3f}",
                "",
            ]
        )
    for n_rows in (20_000, 200_000):
        frame = pd.DataFrame(generator.normal(size=(n_rows, 3))).rename(columns=str)
        frame["group"] = pd.Categorical(groups := generator.integers(n_rows // 20, size=n_rows))
        truth = np.sin(2 * frame["0"]) + frame["1"] + generator.normal(size=n_rows)[groups]
        y = truth + generator.normal(size=n_rows) * np.where(
            generator.random(n_rows) < 0.05, 10, 0.5
        )
        tracemalloc.start()
        start, model = time.perf_counter(), additive().fit(frame, y)
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append(
            [
                f"{n_rows:,} rows in {n_rows // 20:,} groups",
                f"{seconds:.2f} s",
                f"{np.std(model.predict(frame) - truth):.3f}",
                f"{peak / 1e6:.0f} MB",
            ]
        )
    print_table(["fit", "time", "error", "peak memory"], rows)


if __name__ == "__main__":
    print(describe_machine())
    parts = [tables, simulated, mixed, nested, speed]
    for part in [each for each in parts if each.__name__ in sys.argv[1:]] or parts:
        part()
