"""The score that ranks rows, and the report."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import contaminated, regressor, slope_and_level
from scipy import special

from skmix import OutlierRobustCurveRegressor

X, Y = contaminated(80, 1, 8)
COLUMNS = ["row", "y", "expected", "low", "high", "probability", "score"]


@pytest.mark.parametrize(
    "model", [regressor(), OutlierRobustCurveRegressor(slope_and_level, [1, 0], random_state=0)]
)
def test_the_score_is_the_log_odds_and_never_saturates(model):
    model.fit(X, Y)
    np.testing.assert_allclose(model.outlier_score_, model.predict_outlier_score(X, Y))
    np.testing.assert_array_equal(model.outlier_score_ > 0, model.outliers_)
    np.testing.assert_allclose(special.expit(model.outlier_score_), model.outlier_proba_, atol=1e-6)
    for side in (-1, 1):
        y = model.predict([[0]]) + side * np.geomspace(1, 1e30, 200)
        assert (np.diff(model.predict_outlier_score(np.zeros((200, 1)), y)) > 0).all()


def test_the_report_holds_the_methods_results_worst_first():
    errors = np.linspace(0.4, 0.6, 80)
    model = regressor().fit(X, Y, y_err=errors)
    report = model.outlier_report(X, Y, 0.8, y_err=errors)
    rows = report["row"]
    assert list(report) == COLUMNS and set(rows[:8]) == set(range(8))
    assert (np.diff(report["score"]) < 0).all()
    ends = model.predict_interval(X, 0.8, y_err=errors).T
    expected = [Y, model.predict(X), *ends, model.outlier_proba_, model.outlier_score_]
    np.testing.assert_allclose([report[name] for name in COLUMNS[1:]], np.array(expected)[:, rows])
    with pytest.raises(ValueError, match="pass y_err="):
        model.outlier_report(X, Y)
    with pytest.raises(ValueError, match="y is None"):
        model.outlier_report(X, None, y_err=errors)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_the_report_is_a_table_of_the_kind_given(kind):
    table = kind({"x": X[:, 0]})
    model = regressor("em").fit(table, Y)
    report = model.outlier_report(table, Y)
    assert type(report) is type(table)
    np.testing.assert_array_equal(report["row"], np.argsort(-model.outlier_score_))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_the_report_keeps_the_index(is_lazy):
    frame = pd.DataFrame({"x": X[:, 0], "y": Y}, index=[f"id {row:02}" for row in range(80)])
    given = dd.from_pandas(frame, npartitions=3) if is_lazy else frame
    model = regressor("em").fit(frame[["x"]], frame["y"])
    report = model.outlier_report(given[["x"]], given["y"])
    assert list(report.index) == list(frame.index[report["row"]])
    np.testing.assert_array_equal(report["y"], frame["y"][report.index])


def test_masked_rows_have_no_score_and_no_line_in_the_report():
    y = np.ma.masked_array(Y, np.arange(80) == 3)
    model = regressor("em").fit(X, y)
    assert np.isnan(model.outlier_score_[3])
    assert sorted(model.outlier_report(X, y)["row"]) == [row for row in range(80) if row != 3]
