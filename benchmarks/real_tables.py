"""The default regression on real tables, beside HuberRegressor and R's lmrob.

Run: python benchmarks/real_tables.py
"""

import warnings

import numpy as np
from common import describe_machine, print_table, run_r
from joblib import Parallel, delayed
from sklearn.linear_model import HuberRegressor
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tables import Table, load_tables

from skmix import OutlierRobustRegressor

N_FOLDS, CUTOFF = 5, 2.5  # A peer flags the rows beyond this many of its scales.
LMROB = f"""
d <- matrix(input[-1], ncol = input[1], byrow = TRUE)
fold <- d[, 1]; y <- d[, ncol(d)]; X <- d[, 2:(ncol(d) - 1), drop = FALSE]
set.seed(1)
robust <- function(rows) suppressWarnings(lmrob(y[rows] ~ X[rows, ], setting = "KS2014"))
fit <- robust(TRUE)
error <- y
for (k in unique(fold)) {{
  line <- coef(robust(fold != k))
  line[is.na(line)] <- 0
  error[fold == k] <- y[fold == k] - cbind(1, X[fold == k, , drop = FALSE]) %*% line
}}
cat(mean(abs(resid(fit)) > {CUTOFF} * fit$scale), mean(abs(error)))
"""


def study(source: Table) -> list[str]:
    X, y, table = source.X, source.y, np.column_stack([source.X, source.y])
    folds = list(KFold(N_FOLDS, shuffle=True, random_state=0).split(X))
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = OutlierRobustRegressor(random_state=0).fit(X, y)
    predicted, covered, fold = np.empty((3, len(y)))
    with warnings.catch_warnings(action="ignore"):
        for index, (train, test) in enumerate(folds):
            part = OutlierRobustRegressor(random_state=0).fit(X[train], y[train])
            low, high = part.predict_interval(X[test], kind="any").T
            predicted[test], fold[test] = part.predict(X[test]), index
            covered[test] = (low <= y[test]) & (y[test] <= high)
        huber = make_pipeline(StandardScaler(), HuberRegressor(max_iter=1000))
        base = np.abs(cross_val_predict(huber, X, y, cv=folds) - y).mean()
        huber_flags = np.abs(y - huber.fit(X, y).predict(X)) > CUTOFF * 1.4826 * np.median(
            np.abs(y - huber.predict(X))
        )
    lmrob = run_r(
        "robustbase", LMROB, np.append(table.shape[1] + 1, np.column_stack([fold, table]))
    )
    flagged, error = (np.nan, np.nan) if lmrob is None else lmrob
    return [
        source.name,
        f"{len(y):,} by {X.shape[1]}",
        f"{model.scatter_model_}, {model.noise_shape_}",
        *(f"{share:.1%}" for share in (model.outliers_.mean(), huber_flags.mean(), flagged)),
        f"{covered.mean():.1%}",
        *(f"{each / base:.2f}" for each in (np.abs(predicted - y).mean(), error)),
        "; ".join(" ".join(str(each.message).split()[:4]) for each in caught),
    ]


if __name__ == "__main__":
    print(describe_machine())
    header = ["table", "size", "chosen", "flagged", "by Huber", "by lmrob", '"any" covers']
    rows = Parallel(-1)(delayed(study)(each) for each in load_tables("textbook"))
    print_table([*header, "error", "lmrob's", "warning"], rows)
