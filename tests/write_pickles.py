"""Store fitted estimators, with their predictions, as the guard for later releases.

Run once for each new format version. Stored files are never rewritten.
"""

import pickle

import numpy as np
from helpers import (
    DATA,
    UNCONVERGED,
    additive,
    contaminated,
    groups,
    ignoring,
    mixture,
    regressor,
    slope_and_level,
)
from scipy import special

from skmix import OutlierRobustCurveRegressor, TableAuditor
from skmix._pickling import FORMAT_VERSION

JUDGES = ("predict_proba", "predict_outlier_score", "log_predictive_density")
AUDITS = ("predict_cell_proba", "decision_function")


def cases():
    (X, y), values = contaminated(30, 1, 3), groups([20, 20], [0, 6], [1, 1])
    short = {"n_chains": 2, "n_draws": 20, "random_state": 0}
    limits = {"censored": -1 * (np.arange(30) > 27)}
    for model, per_row in (
        (regressor("gibbs", **short), {}),
        (regressor("em", outlier_model="background", **short), {"y_err": np.full(30, 0.5)}),
        (regressor("emcee", **short), {"x_err": 0.1, "y_err": 0.4, "xy_corr": 0.2, **limits}),
        (regressor(scatter_model="varying", noise_shape="flexible", **short), {}),
        (OutlierRobustCurveRegressor(slope_and_level, [1, 0], **short), {}),
        (
            OutlierRobustCurveRegressor(slope_and_level, [1, 0], bounds=(-9, 9), **short),
            {"x_err": 0.1},
        ),
    ):
        model.fit(X, y, **per_row)
        errors = {name: value for name, value in per_row.items() if name != "censored"}
        calls = [("predict", (X, True), {}), ("predict_interval", (X,), errors)]
        yield (
            model,
            calls + [(name, (X, y), per_row) for name in JUDGES],
        )
    x, floored = contaminated(60, 1, 0)
    model = regressor(**short).fit(x, floored := floored.clip(0))
    yield model, [("predict", (x, True), {}), *((name, (x, floored), {}) for name in JUDGES)]
    table = np.column_stack([X, np.arange(30) % 3, np.where(np.arange(30) % 7, y % 1, np.nan)])
    for scale, target, per_row in (
        ("linear", y, {}),
        ("log", np.exp(y / 3), {}),
        ("log", np.exp(y / 3), {"y_err": 0.1}),
        ("logit", special.expit(y / 5), {}),
        ("auto", 1.0 * (y > np.median(y)), {}),
    ):
        model = additive(categorical_features=[1], target_scale=scale, fit_scatter=True, **short)
        calls = [("predict", (table + 1, True), {}), ("predict_terms", (table,), {})]
        calls += [
            ("predict_interval", (table,), {}),
            *((name, (table, target), {}) for name in JUDGES),
        ]
        yield model.fit(table, target, **per_row), calls
    generator, days = np.random.default_rng(0), np.arange(600)
    table = np.column_stack(
        [generator.random((600, 2)), days % 60, generator.integers(55, size=600)]
    )
    target = generator.normal(np.sin(5 * table[:, 0] * table[:, 1]) + np.sin(table[:, 2:]).sum(1))
    model = additive(categorical_features=[2, 3], interactions=[(0, 1), (2, 3)], **short)
    yield model.fit(table, target), [("predict", (table[:20], True), {})]
    dates = np.datetime64("2020-01-01") + days[:, None]
    model = additive(**short).fit(dates, generator.normal(5.0 * (days % 7 == 0)))
    yield model, [("predict", (dates[:20] + 900, True), {})]
    cells = np.column_stack([table[:120, :2], target[:120], days[:120] % 3]).astype(object)
    cells[:, 3], cells[5, 0], cells[6, 1] = np.array(["a", "b", "c"])[days[:120] % 3], "?", 40.0
    yield TableAuditor().fit(cells), [(name, (cells,), {}) for name in AUDITS]
    for model, data in (
        (mixture(**short), np.hstack([values, -values])),
        (mixture(2, "metropolis", **short), values),
        (mixture("auto", "gibbs", max_components=3, **short), values),
    ):
        calls = [(name, (data,), {}) for name in ("predict_proba", "score_samples", "cdf", "bic")]
        yield model.fit(data), [*calls, ("ppf", ([0.1, 0.9],), {})]
    filled, limits = np.vstack([values, [[-999]] * 2]), {"censored": 1 * (np.arange(42) == 39)}
    for backend in ("em", "metropolis"):
        model = mixture(2, backend, truncation=(None, 9), allow_outliers=True, **short)
        calls = [(name, (filled,), limits) for name in ("score_samples", "predict_outlier_proba")]
        yield model.fit(filled, **limits), [*calls, ("ppf", ([0.1, 0.9],), {})]
    skewed = np.random.default_rng(0).exponential(size=(600, 1)) + 4 * (np.arange(600) % 2)[:, None]
    for data in (skewed, groups([300, 300], [0, 6], [1, 1]).clip(None, 6)):
        calls = [(name, (data[::20],), {}) for name in ("predict_proba", "score_samples")]
        yield mixture(**short).fit(data), calls
    yield mixture(**short).fit(values, x_err=0.5), [("score", (values,), {})]


if __name__ == "__main__":
    with ignoring(UNCONVERGED):
        records = [
            (
                model,
                [
                    (name, args, options, getattr(model, name)(*args, **options))
                    for name, args, options in calls
                ],
            )
            for model, calls in cases()
        ]
    with open(DATA / f"format_{FORMAT_VERSION}.pickle", "xb") as file:
        pickle.dump(records, file, protocol=4)
