"""Frames as people have them: numbers and dates as text, spellings, empty rows and odd types."""

import datetime
import enum
import io
import pickle
import uuid
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from astropy.table import Table
from astropy.time import Time
from helpers import DATA, additive, regressor
from threadpoolctl import threadpool_info

N_ROWS, WRONG = 200, list(range(8))


def table():
    generator = np.random.default_rng(0)
    size, day = generator.uniform(500, 1500, N_ROWS).round(1), generator.integers(700, size=N_ROWS)
    group = np.arange(N_ROWS) % 4
    frame = pd.DataFrame(
        {
            "size": size,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D"),
            "sex": np.array(["Male", "Female", "Other", "Unsaid"])[group],
        }
    )
    y = generator.normal(size / 50 + day / 50 + 5 * group, 0.3)
    return frame, y + 4 * (np.arange(N_ROWS) < len(WRONG)), group


X, Y, GROUP = table()
CONTAINERS = [
    lambda X: X,
    lambda X: pa.Table.from_pandas(X, preserve_index=False),
    lambda X: pl.from_arrow(pa.Table.from_pandas(X, preserve_index=False)),
    lambda X: dd.from_pandas(X, npartitions=3),
]


@pytest.fixture(scope="module")
def clean():
    model = additive().fit(X, Y)
    assert list(np.flatnonzero(model.outliers_)) == WRONG
    return model


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)), keep_default_na=False)


@pytest.mark.parametrize("contain", CONTAINERS)
def test_text_that_holds_numbers_dates_and_spellings_gives_the_clean_result(contain):
    typed = X.assign(size=X["size"].map("{:,}".format))
    typed.loc[[20, 21], "size"] = "n/a", "#DIV/0!"
    typed.loc[[0, 4, 24, 28], "sex"] = "MALE", "male ", " Male.", "\uff2dale"
    given, gaps = contain(through_csv(typed)), X.assign(size=X["size"].mask(X.index.isin([20, 21])))
    model, expected = additive().fit(given, Y), additive().fit(gaps, Y)
    np.testing.assert_allclose(model.outlier_score_, expected.outlier_score_, atol=1e-6)
    np.testing.assert_allclose(expected.predict(given), model.predict(gaps), atol=1e-6)
    assert "Read as numbers, from text: size." in model.summary()
    assert "Read as dates or times, from text: day." in model.summary()


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%Y-%m-%d %H:%M:%S"])
def test_dates_that_can_be_read_only_one_way(clean, spelling):
    model = additive().fit(X.assign(day=X.day.dt.strftime(spelling)), Y)
    np.testing.assert_allclose(model.outlier_score_, clean.outlier_score_, atol=1e-6)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (X["size"].astype(str).str.replace(".", ","), "'odd'.*decimal mark"),
        ([f"0{row % 9 + 1}/04/2020" for row in range(N_ROWS)], "'odd'.*dayfirst"),
        ([[1, 2]] * N_ROWS, "'odd' holds lists"),
    ],
)
def test_an_ambiguous_column_is_refused_by_name(column, message):
    with pytest.raises((ValueError, TypeError), match=message):
        additive().fit(X.assign(odd=column), Y)


@pytest.mark.parametrize("contain", CONTAINERS)
def test_ambiguous_text_is_refused_in_every_container(contain):
    with pytest.raises(ValueError, match=r"'day'.*dayfirst"):
        additive().fit(contain(X.assign(day=X.day.dt.strftime("%m/04/%Y"))), Y)


@pytest.mark.parametrize("contain", CONTAINERS)
def test_common_spellings_are_levels_of_their_own(contain):
    genes = np.array(["AA", "Aa", "aa", "AB"])[GROUP]
    model = additive().fit(contain(X.assign(sex=genes)), Y)
    assert list(np.flatnonzero(model.outliers_)) == WRONG and "4 levels" in model.summary()


@pytest.mark.parametrize("contain", CONTAINERS)
def test_labels_that_are_numbers_match_however_they_are_written(clean, contain):
    model = additive().fit(contain(X.assign(sex=[f"0{each}" for each in GROUP])), Y)
    for written in (GROUP, GROUP + 0.0, [Decimal(f"{each}.0") for each in GROUP]):
        np.testing.assert_allclose(
            model.predict(contain(X.assign(sex=written))), clean.predict(X), atol=1e-6
        )


@pytest.mark.parametrize("contain", CONTAINERS)
def test_a_row_without_y_is_left_out(clean, contain):
    frame = pd.concat(
        [X.assign(y=Y), X[:1].assign(y=np.nan), X[:0].reindex([0])], ignore_index=True
    )
    given, y = contain(frame[list(X)]), frame.y.to_numpy()
    model = additive().fit(given, y)
    np.testing.assert_allclose(model.outlier_proba_[:-2], clean.outlier_proba_, atol=1e-6)
    assert np.isnan(model.outlier_proba_[-2:]).all() and not model.outliers_[-2:].any()
    report = clean.outlier_report(frame[list(X)].set_axis(frame.index + 1000), y)
    assert sorted(report.index[:8] - 1000) == WRONG and len(report) == N_ROWS
    with pytest.raises(ValueError, match="y contains infinity"):
        additive().fit(given, np.nan_to_num(y, nan=np.inf))


@pytest.mark.parametrize("contain", CONTAINERS)
def test_the_summary_names_what_is_left_out_and_a_copy_of_y(contain):
    frame = X.assign(one=1, name=[f"person {row}" for row in range(N_ROWS)], again=Y)
    model = additive().fit(contain(frame), Y)
    for line in ("as a constant: one.", "hardly repeat: name.", "hides every error: again."):
        assert line in model.summary()
    assert b"person" not in pickle.dumps(model)


def test_a_note_names_the_column():
    x = np.random.default_rng(0).normal(size=(300, 2))
    y = 5 * x[:, 0] + 0.3 * x[:, 1] ** 2 + np.random.default_rng(1).normal(0, 0.5, 300)
    model = regressor("em").fit(pd.DataFrame(x, columns=["a", "dose"]), y)
    assert "column 'dose'" in model.summary()


@pytest.mark.parametrize("make", [additive, regressor])
def test_indexes_in_another_order_are_refused(make):
    frame, y = X[["size"]], pd.Series(X["size"] + np.cos(np.arange(N_ROWS) ** 2))
    with pytest.raises(ValueError, match=r"y.loc\[X.index\]"):
        make("em").fit(frame, y[::-1])
    model = make("em").fit(frame, y.set_axis(y.index + 1000))
    with pytest.raises(ValueError, match="another order"):
        model.predict_proba(frame, y[::-1])


@pytest.mark.parametrize("contain", CONTAINERS)
def test_one_null_changes_no_other_rows_level(clean, contain):
    ids = pd.array(2**60 + GROUP, dtype="Int64")
    model = additive(categorical_features=["sex"]).fit(contain(X.assign(sex=ids)), Y)
    ids[0] = None
    found = model.predict(contain(X.assign(sex=ids)))
    np.testing.assert_allclose(found[1:], clean.predict(X)[1:], atol=1e-6)


def test_one_null_changes_no_band(clean):
    bands = pd.Series(pd.cut(GROUP, [-1, 0, 1, 2, 3]))
    model = additive().fit(X.assign(sex=bands), Y)
    found = model.predict(X.assign(sex=bands.mask(X.index == 0)))
    np.testing.assert_allclose(found[1:], clean.predict(X)[1:], atol=1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_bands_that_format_3_learned_beside_a_null_are_still_known():
    model, expected = pickle.loads((DATA / "format_3_bands.pickle").read_bytes())
    bands = pd.DataFrame({"band": pd.cut([1, 2, 3, np.nan], [0, 1, 2, 3])})
    np.testing.assert_allclose(model.predict(bands), expected)
    np.testing.assert_allclose(model.predict(bands[:3]), expected[:3])


Sex = enum.Enum("Sex", "A B C D")


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.assign(sex=pd.Categorical(pd.to_timedelta(GROUP, "D"))),
        lambda X: X.assign(sex=[uuid.UUID(int=int(each)) for each in GROUP]),
        lambda X: X.assign(sex=[Sex(each + 1) for each in GROUP]),
        lambda X: CONTAINERS[2](X).cast({"sex": pl.Categorical}).to_arrow(),
        lambda X: pa.Table.from_pandas(X.assign(day=X.day.dt.to_period("D"))),
        lambda X: Table([X["size"], Time(X.day.to_numpy()), list(X.sex)], names=list(X)),
    ],
)
def test_other_types_of_column(clean, convert):
    model = additive().fit(convert(X), Y)
    np.testing.assert_allclose(model.outlier_score_, clean.outlier_score_, atol=1e-3)


def test_periods_through_arrow_are_dates():
    months = X.assign(day=X.day.dt.to_period("M"))
    model = additive().fit(months, Y)
    np.testing.assert_allclose(model.predict(pa.Table.from_pandas(months)), model.predict(months))


@pytest.mark.skipif(not hasattr(np.dtypes, "StringDType"), reason="It came with NumPy 2.")
def test_nan_among_numpy_strings_is_a_level():
    labels = np.array(["a", "b", "c", np.nan], np.dtypes.StringDType(na_object=np.nan))[GROUP, None]
    model = additive().fit(labels, y := 5 * GROUP + np.cos(np.arange(N_ROWS) ** 2))
    assert np.abs(model.predict(labels) - y).max() < 1.5


@pytest.mark.parametrize("contain", CONTAINERS)
def test_what_cannot_be_matched_with_the_fit_is_refused(clean, contain):
    with pytest.raises(ValueError, match="'day' holds the number"):
        clean.predict(contain(X.assign(day=18_000)))
    with pytest.raises(ValueError, match="same order"):
        clean.predict(contain(X[["sex", "day", "size"]]))
    zoned = additive().fit(contain(X.assign(day=X.day.dt.tz_localize(datetime.UTC))), Y)
    with pytest.raises(ValueError, match="'day' has no time zone"):
        zoned.predict(contain(X))


def test_what_is_no_table_is_refused_and_a_polars_series_is_reported():
    with pytest.raises(ValueError, match=r"pandas.DataFrame\(X\)"):
        additive().fit(X.to_dict("list"), Y)
    with pytest.raises(ValueError, match=r"X.collect\(\)"):
        additive().fit(CONTAINERS[2](X).lazy(), Y)
    series = pl.Series("size", X["size"].to_numpy())
    model = regressor("em").fit(series, y := series.to_numpy() + np.cos(np.arange(N_ROWS) ** 2))
    assert isinstance(model.outlier_report(series, y), pl.DataFrame)
    with pytest.raises(ValueError, match="y is empty"):
        model.predict_inverse([])


def test_a_shuffle_is_noticed_beside_text_and_dates(clean):
    keyed = dd.from_pandas(X.assign(key=np.arange(N_ROWS) % 7), npartitions=4)
    with pytest.raises(ValueError, match="Dask shuffle"):
        clean.predict(keyed.shuffle("key", shuffle_method="disk")[list(X)])


@pytest.mark.parametrize("make", [additive, regressor])
def test_dask_columns_whose_indexes_show_another_order_are_refused(make):
    """A merge leaves such an order in X and y if they are persisted one by one."""
    frame = pd.concat([X.assign(y=Y)] * 300, ignore_index=True)
    chunked = dd.from_pandas(frame, npartitions=3)
    y = chunked.y.map_partitions(lambda part: part[::-1]).persist()
    with pytest.raises(ValueError, match="one persisted frame"):
        make("em").fit(chunked[["size"]].persist(), y)


def test_dask_keeps_the_kinds_of_columns():
    frame = X.assign(
        sex=np.sort(GROUP), day=X.day.dt.date, is_new=np.resize([True, False, None], 200)
    )
    chunked = dd.from_pandas(frame, npartitions=4).astype({"sex": "category"})
    y = Y + 5 * (frame.sex - GROUP).to_numpy()
    model, expected = (
        additive().fit(chunked, y),
        additive().fit(frame.astype({"sex": "category"}), y),
    )
    np.testing.assert_allclose(model.predict(frame), expected.predict(frame), atol=1e-6)


def test_a_report_on_parquet_files_with_no_index(clean, tmp_path):
    dd.from_pandas(X.assign(y=Y), npartitions=3).to_parquet(tmp_path, write_index=False)
    stored = dd.read_parquet(tmp_path, filesystem="arrow")
    report = clean.outlier_report(stored[list(X)], stored.y)
    assert sorted(report.y[:8]) == sorted(Y[WRONG])


def test_fits_in_threads_leave_blas_as_it_was():
    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda count: additive().fit(X[:count], Y[:count]), range(200, 80, -15)))
    assert threadpool_info() == before


def test_predict_asks_for_no_metadata_that_it_cannot_take():
    assert list(regressor().get_metadata_routing().predict.requests) == ["return_std"]
