"""The auditor as a gate, a transformer and a scikit-learn estimator."""

import pickle

import dask.array as da
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy.table import Table
from helpers import warns_of
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from skmix import AUDITOR_EXPECTED_FAILED_CHECKS, TableAuditor
from skmix.audit import _batch, _tables
from skmix.plotting import AuditDisplay


def houses(n_rows=300, seed=0):
    generator = np.random.default_rng(seed)
    area, town = generator.lognormal(7, 0.4, n_rows), generator.integers(3, size=n_rows)
    columns = {
        "area": area,
        "price $": area * 2.0**town * generator.lognormal(5, 0.1, n_rows),
        "walls": generator.normal(4 * np.sqrt(area), 3).round().astype(int),
        "warmth": generator.normal(15 + 3 * town),
        "town": pd.Categorical.from_codes(town, ["Ely", "Hove", "Rye"]),
    }
    return pd.DataFrame(columns, index=np.arange(n_rows) + 100)


@pytest.fixture(scope="module")
def fitted():
    return TableAuditor().fit(houses())


def spoilt():
    X = houses(40, 1)
    X.iloc[0, 0] *= 10
    X.iloc[1, 2] *= 10
    X.iloc[2, 4] = "Ely" if X.town.iloc[2] == "Rye" else "Rye"
    return X


def test_a_clean_batch_is_quiet_and_is_counted(fitted):
    assert not any(fitted.column_report(houses(100, each)).changed.any() for each in range(1, 6))
    X = houses(100, 1).astype({"town": object})
    X.iloc[:2, 4], X.iloc[:3, 3], X.iloc[5, 0] = "Bath", np.nan, 1e6
    report = fitted.column_report(X).set_index("column")
    assert (report.unseen.town, report.missing.warmth, report.flagged.area) == (2, 3, 1)
    assert report.beyond_range.area == (~X.area.between(*houses().area.agg(["min", "max"]))).sum()
    assert "area" in report.predicted_by.walls and report.read_as.town == "categories"


@pytest.mark.parametrize(
    "changes",
    [
        {"area": (0.0929, 0)},
        {"warmth": (1, 4)},
        {"warmth": (1.8, 32)},
        {"area": (0.0929, 0), "walls": (0.3048, 0), "price $": (0.001, 0)},
    ],
)
def test_a_change_of_unit_is_named_with_its_factor(fitted, changes):
    X = houses(150, 1)
    X = X.assign(**{name: factor * X[name] + shift for name, (factor, shift) in changes.items()})
    report = fitted.column_report(X).query("changed").set_index("column")
    assert set(report.index) == set(changes)
    for name, (factor, shift) in changes.items():
        assert report.factor[name] == pytest.approx(factor, rel=0.12)
        assert report["shift"][name] == pytest.approx(shift, rel=0.15)


def test_a_factor_rescales_the_density_of_a_column_but_not_its_zeros():
    X = houses().assign(
        garden=lambda rows: rows.area * (rows.warmth > 18) * np.exp(rows.warmth / 9)
    )
    audit = TableAuditor().fit(X)._result

    def total(factor):
        cells, _ = _tables.read(audit, X.assign(garden=factor * X.garden))
        return _batch._total(audit, cells.X, audit.given(cells), 5, _batch.Change(factor))

    assert total(8) - total(1) == pytest.approx(-np.log(8) * np.count_nonzero(X.garden))


def test_a_column_that_can_no_longer_be_read_stops_nothing(fitted):
    X = spoilt().assign(warmth=pd.Timestamp("2020-01-01"))
    with warns_of("'warmth' holds dates.*taken as missing"):
        assert fitted.predict_cell_proba(X)[0, 0] > 0.9
    assert fitted.column_report(X).changed.tolist() == [False, False, False, True, False]


KINDS = {
    "pandas": (pd.DataFrame.copy, pd.DataFrame.copy),
    "polars": (pl.from_pandas, pl.DataFrame.to_pandas),
    "arrow": (lambda X: pa.Table.from_pandas(X, preserve_index=False), pa.Table.to_pandas),
    "astropy": (lambda X: Table.from_pandas(X.astype({"town": object})), Table.to_pandas),
    "dask": (lambda X: dd.from_pandas(X, npartitions=3), dd.DataFrame.compute),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("repair", ["missing", "expected"])
def test_transform_returns_the_kind_that_it_is_given(fitted, kind, repair):
    (convert, restore), X, clean = KINDS[kind], spoilt(), houses(40, 1)
    model, given = pickle.loads(pickle.dumps(fitted)).set_params(repair=repair), convert(X)
    result = model.transform(given)
    assert type(result) is type(given) and restore(given).iloc[0, 0] == X.iloc[0, 0]
    result, is_flagged = restore(result), model.predict_cell_proba(given) > 0.5
    assert np.argwhere(is_flagged[:3]).tolist() == [[0, 0], [1, 2], [2, 4]]
    assert (result.to_numpy()[~is_flagged] == X.to_numpy()[~is_flagged]).all()
    if repair == "missing":
        np.testing.assert_array_equal(result.isna(), is_flagged)
    else:
        assert result.iloc[0, 0] == pytest.approx(clean.iloc[0, 0], rel=0.15)
        assert result.walls.dtype == int and result.iloc[2, 4] == clean.iloc[2, 4]
    assert kind not in ("pandas", "dask") or result.index.equals(X.index)
    report = model.outlier_report(given)
    assert len(report) >= 3 and len(model.column_report(given)) == 5
    assert kind not in ("pandas", "dask") or list(report.index) == list(report.row + 100)


def test_a_ridge_behind_it_wins_back_what_errors_cost():
    X = houses(600).drop(columns="town")
    y = X.pop("walls")
    wrong = X * np.where(np.random.default_rng(1).random(X.shape) < 0.02, 10, 1)
    audited = make_pipeline(TableAuditor(), SimpleImputer(), Ridge()).set_output(transform="pandas")
    clean, plain, ours = (
        model.fit(table[:400], y[:400]).score(table[400:], y[400:])
        for model, table in [(Ridge(), X), (Ridge(), wrong), (audited, wrong)]
    )
    assert ours - plain > 0.8 * (clean - plain) > 0.2
    assert list(audited[-1].feature_names_in_) == list(X)


def test_on_dask_it_fits_a_sample_and_judges_every_chunk():
    generator = np.random.default_rng(0)
    X = generator.normal(50, 8, (15_000, 1)) + generator.normal(size=(15_000, 3))
    X[::1000, 1] += 20
    model = TableAuditor().fit(chunked := da.from_array(X, (4000, 2)))
    assert model.cell_proba_[::1000, 1].min() > 0.9 and model.outliers_.sum() <= 17
    np.testing.assert_allclose(model.predict_cell_proba(X), model.cell_proba_)
    np.testing.assert_array_equal(
        np.isnan(model.transform(chunked).compute()), model.cell_proba_ > 0.5
    )


def test_workers_change_nothing_and_there_is_one_bar(fitted, capsys):
    model = TableAuditor(n_jobs=2, verbose=1).fit(houses())
    np.testing.assert_allclose(model.cell_proba_, fitted.cell_proba_)
    assert "100%" in (bar := capsys.readouterr().err) and bar.count("\n") == 1


def test_a_pickle_holds_no_rows():
    X = houses(1000).assign(name=[f"owner {each}" for each in range(1000)])
    stored = pickle.dumps(TableAuditor().fit(X))
    assert b"owner" not in stored
    for name in ("area", "price $", "warmth"):  # A few quantiles and ends are parameters.
        assert np.mean([each.tobytes() in stored for each in X[name].to_numpy()]) < 0.04


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({}, np.zeros((5, 101)), "over the limit of 100"),
        ({"repair": "drop"}, houses(), "repair='drop'"),
        ({"contamination": 0.7}, houses(), "contamination=0.7"),
        ({"columns": ["size"]}, houses(), "columns has 'size'"),
    ],
)
def test_a_refusal_leaves_the_fit_as_it_was(fitted, options, X, message):
    model = pickle.loads(pickle.dumps(fitted)).set_params(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(X)
    np.testing.assert_array_equal(model.predict_cell_proba(houses()), fitted.cell_proba_)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_estimator():
    results = check_estimator(TableAuditor(contamination=0.1), on_fail=None)
    assert [each["check_name"] for each in results if each["status"] == "failed"] == []
    assert {each["check_name"] for each in results} >= set(AUDITOR_EXPECTED_FAILED_CHECKS)


def test_the_map_shows_the_worst_rows_with_their_text(fitted):
    display = AuditDisplay.from_estimator(fitted, X := spoilt(), n_rows=3)
    display.figure_.canvas.draw()
    plt.close(display.figure_)
    assert sorted(display.row_names) == ["100", "101", "102"] and "price $" in display.column_names
    row = display.row_names.index("101")
    assert display.values[row][2] == str(X.iloc[1, 2]) and display.cell_proba[row, 2] > 0.9
