"""Tables as they come, for the additive estimator."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import additive, ignoring, regressor
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmix import log_predictive_scorer


def table(n_rows=300):
    generator, rows = np.random.default_rng(0), np.arange(n_rows)
    size, shop, day = generator.normal(size=n_rows), rows % 12, generator.integers(700, size=n_rows)
    truth = 3 * size + 2 * np.sin(shop) + (rows % 5 == 0) + np.sin(day / 100) + rows % 2
    frame = pd.DataFrame(
        {
            "size": np.where(rows % 10 == 9, np.nan, size),
            "shop": [None if each == 3 else f"shop {each}" for each in shop],
            "kind": pd.Categorical(10 * (rows % 2)),
            "is_new": rows % 5 == 0,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D"),
            "constant": 1.0,
            "id": [f"row {row}" for row in rows],
        }
    )
    return frame, generator.normal(truth, 0.3) + 4 * (rows < 6)


X, Y = table()


@pytest.fixture(scope="module")
def model():
    return additive().fit(X, Y)


def test_every_kind_of_column_is_used_and_none_hides_the_outliers(model):
    assert model.terms_ == ["size", "shop", "kind", "is_new", "day"]
    assert list(np.flatnonzero(model.outliers_)) == list(range(6))
    assert model.scatter_ == pytest.approx(0.3, abs=0.05)
    assert list(model.outlier_report(X, Y).index[:6].sort_values()) == list(range(6))


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: pl.from_arrow(
            pa.Table.from_pandas(X.astype({"kind": str}).astype({"kind": "category"}))
        ),
        pa.Table.from_pandas,
        lambda X: X.convert_dtypes(),
        lambda X: X.assign(day=X.day.dt.date),
        lambda X: X.assign(
            day=X.day.dt.tz_localize("UTC").dt.tz_convert(
                datetime.timezone(datetime.timedelta(hours=2))
            )
        ),
        lambda X: dd.from_pandas(X, npartitions=3),
    ],
)
def test_other_containers_give_the_same(model, convert):
    given = convert(X)
    np.testing.assert_allclose(model.predict_terms(given), model.predict_terms(X), atol=1e-9)
    np.testing.assert_allclose(
        additive().fit(given, Y).outlier_proba_, model.outlier_proba_, atol=1e-6
    )


def test_an_array_of_objects_and_a_lazy_fit(model):
    values = X.to_numpy(object)
    found = additive(categorical_features=[2]).fit(values, Y)
    np.testing.assert_allclose(found.predict(values.tolist()), model.predict(X), atol=1e-6)
    frame = dd.from_pandas(X.assign(y=Y), npartitions=3)
    lazy = additive(lazy=True).fit(frame[list(X)], frame["y"])
    np.testing.assert_allclose(lazy.outlier_proba_.compute(), model.outlier_proba_, atol=1e-6)
    assert list(frame[lazy.outliers_].compute().index) == list(range(6))


def test_an_unseen_level_or_a_new_gap_gets_the_mean_and_a_wider_interval(model):
    usual, index = X[10:11], model.terms_.index("shop")
    new = usual.assign(shop="another")
    assert model.predict_terms(new)[0, index] == 0
    stds = [model.predict(each, return_std=True)[1].item() for each in (usual, new)]
    assert stds[1] == pytest.approx(model.term_std_["shop"], rel=0.1) and stds[0] < 0.2
    assert model.predict_proba(new, model.predict(new) + 2)[0, 1] < 0.2
    undated = usual.assign(day=pd.NaT)
    assert model.predict(undated, return_std=True)[1] == pytest.approx(np.sqrt(0.5), abs=0.15)


def test_groups_pass_through_a_pipeline_and_a_search():
    pipeline = make_pipeline(FunctionTransformer(), additive(interactions=None))
    grid = {"outlierrobustadditiveregressor__linear_features": [None, ["day"]]}
    search = GridSearchCV(pipeline, grid, scoring=log_predictive_scorer, cv=GroupKFold(2))
    with ignoring("term seems to be missing"):  # Of the straight line.
        search.fit(X, Y, groups=np.arange(300) % 12)
    assert search.cv_results_["mean_test_score"].min() > -3
    assert search.predict(X).shape == (300,)


def test_the_export_has_the_slopes_and_each_row(model):
    data = additive(linear_features=["size"], n_draws=50).fit(X, Y).to_arviz()
    assert list(data.posterior["parameter"]) == ["size"]
    assert data.log_likelihood["y"].shape == (4, 50, 300)
    assert "coef" not in model.to_arviz().posterior


@pytest.mark.parametrize(
    ("options", "per_row", "message"),
    [
        ({}, {"x_err": 0.1}, "x_err.*OutlierRobustRegressor"),
        ({"linear_features": ["shop"]}, {}, "'shop', which is a category"),
        ({"categorical_features": ["shoe"]}, {}, "categorical_features has 'shoe'.*a name from"),
        ({"interactions": ["shop", "size"]}, {}, "list of pairs"),
        ({"interactions": [("shop", 9)]}, {}, "interactions has 9"),
        ({"target_scale": "sqrt"}, {}, "target_scale='sqrt' is not an option"),
        ({"priors": "flat"}, {}, "no scales"),
        ({"priors": {"coef": None}}, {}, "unknown name 'coef'"),
    ],
)
def test_bad_arguments_are_named_and_leave_the_fit(model, options, per_row, message):
    before, usual = model.predict(X), model.get_params()
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(X, Y, **per_row)
    np.testing.assert_array_equal(model.set_params(**usual).predict(X), before)


def test_bad_data_are_named(model):
    with pytest.raises(ValueError, match="column 'size' holds text"):
        model.predict(X.assign(size="large"))
    with pytest.raises(ValueError, match="infinity, first in row 0, column 'size'"):
        model.predict(X.assign(size=np.inf))
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(X.drop(columns="id"))
    with pytest.raises(ValueError, match="mostly positive"):
        additive(target_scale="log").fit(X, Y - 100)
    with pytest.raises(ValueError, match="over the limit of 250"):
        additive().fit(np.zeros((300, 251)), Y)
    codes = np.random.default_rng(0).integers(2500, size=(20_000, 2))
    with pytest.raises(ValueError, match="coefficients, over the limit of 2,000"):
        additive(categorical_features=[0, 1]).fit(codes, np.arange(20_000.0))
    with pytest.raises(ValueError, match=r"holds text.*OutlierRobustAdditiveRegressor"):
        regressor().fit(X[["id"]], Y)
