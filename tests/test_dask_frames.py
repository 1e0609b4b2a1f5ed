"""Dask frames: rows stay paired through shuffles, and results line up or are refused."""

import itertools
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import dask
import dask.array as da
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import PLAIN, mixture, regressor

from skmix import log_predictive_scorer
from skmix.plotting import RegressionDisplay

N, FEW = 80_000, 400  # More than either estimator gathers, and fewer.
COLUMNS = ["a", "b"]


@cache
def table(n_rows):
    generator = np.random.default_rng(0)
    a, b = generator.normal([4 * (generator.random(n_rows) < 0.4), np.zeros(n_rows)])
    y = generator.normal(2 * a - b, 0.1) + 3 * generator.normal(size=n_rows) * (b > 1.9)
    ids = generator.permutation(n_rows)
    return pd.DataFrame({"id": ids, "tie": ids % 9, "a": a, "b": b, "y": y, "w": 1 + 2 * (a > 2)})


def frame(n_rows=FEW):
    return dd.from_pandas(table(n_rows), npartitions=3)


def merged(whole):
    return whole.drop(columns="y").merge(whole[["id", "y"]], on="id")


def merged_and_filtered(whole):
    split = merged(whole).repartition(npartitions=4)
    return split[split.tie > 0].assign(y=lambda part: part.y + 1)


RESHUFFLED = {
    "merge": merged,
    "filter": merged_and_filtered,
    "shuffle": lambda whole: whole.shuffle("tie"),
    "sort": lambda whole: whole.sort_values("tie"),
    "groupby": lambda whole: whole.groupby("id").mean(split_out=2),
}


@pytest.fixture(scope="module")
def schedulers():
    local = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
        distributed.LocalCluster(n_workers=2, processes=False, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield {
            "threads": {"scheduler": "threads"},
            "processes": {"scheduler": "processes", "pool": pool},
            "cluster": {"scheduler": client, "dataframe.shuffle.method": "p2p"},
        }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheduler", "operation"),
    [*(("threads", each) for each in RESHUFFLED), ("processes", "shuffle"), ("cluster", "merge")],
)
@pytest.mark.filterwarnings("ignore:The data are not 2 normal groups")  # The weights make a step.
def test_a_reshuffled_frame_gives_the_answer_in_memory(schedulers, scheduler, operation):
    with dask.config.set(schedulers[scheduler]):
        rows = RESHUFFLED[operation](frame(N))
        known = rows.compute()
        line = regressor(lazy=True, **PLAIN).fit(rows[COLUMNS], rows.y)
        score = line.score(rows[COLUMNS], rows.y)
        groups = mixture().fit(rows[["a"]], sample_weight=rows.w)
    expected = regressor(**PLAIN).fit(known[COLUMNS], known.y)
    errors = expected.posterior_["coef"].std(axis=(0, 1))
    assert np.all(np.abs(line.coef_ - expected.coef_) < 0.1 * errors)
    assert score == pytest.approx(line.score(known[COLUMNS], known.y))
    expected = mixture().fit(known[["a"]], sample_weight=known.w)
    np.testing.assert_allclose(groups.weights_, expected.weights_, atol=1e-4)
    with pytest.raises(AttributeError, match=r"outliers_.*would not line up. Persist"):
        _ = line.outliers_


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_what_cannot_line_up_is_refused_until_the_frame_is_persisted(lazy):
    rows, known = frame().set_index("tie"), table(FEW)
    X, y = rows[COLUMNS], rows.y
    model = regressor("em", lazy=lazy).fit(X, y)
    np.testing.assert_allclose(model.coef_, [2, -1], atol=0.03)
    assert log_predictive_scorer(model, X, y, rows.w) == pytest.approx(
        log_predictive_scorer(model, known[COLUMNS], known.y, known.w)
    )
    with pytest.raises(AttributeError, match="Persist"):
        _ = pickle.loads(pickle.dumps(model)).outlier_proba_
    for call in (
        lambda: model.predict(X),
        lambda: model.fit(X, known.y),
        lambda: model.fit(X.compute(), y),
        lambda: model.fit(X, frame().shuffle("tie").y),
        lambda: model.fit(X.values, y.values),
        lambda: RegressionDisplay.from_estimator(model, X, y),
    ):
        with pytest.raises(ValueError, match=r"another order each time.*Persist"):
            call()
    rows = rows.persist()
    known, flags = dask.compute(rows, model.fit(rows[COLUMNS], rows.y).outliers_)
    np.testing.assert_array_equal(flags, model.predict_proba(known[COLUMNS], known.y)[:, 1] > 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["threads", "cluster"])
def test_one_tie_is_enough_to_refuse_a_sort(schedulers, scheduler):
    known = table(FEW)
    model, tied = regressor("em").fit(known[COLUMNS], known.y), known.copy()
    tied.loc[0, "id"] = tied.id[FEW - 1]
    with dask.config.set(schedulers[scheduler]):
        ours = model.predict(merged(frame()).sort_values("id")[COLUMNS])
        with pytest.raises(ValueError, match="Persist"):
            model.predict(dd.from_pandas(tied, npartitions=3).sort_values("id")[COLUMNS])
    np.testing.assert_allclose(ours, model.predict(known.sort_values("id")[COLUMNS]))


@pytest.mark.parametrize("change", ["length", "order", "values"])
def test_rows_that_change_between_passes_are_refused(change):
    calls, known = itertools.count(), table(FEW)

    def changed(part):
        call = next(calls)
        if change == "length":
            return part[call + 1 :]
        return part.sample(frac=1, random_state=call) if change == "order" else part + call

    model = regressor("em").fit(known[COLUMNS], known.y)
    rows = frame().map_partitions(changed, meta=known[:0])
    for call in (
        lambda: model.predict(rows[COLUMNS]),
        lambda: model.score(rows[COLUMNS], rows.y),
        lambda: mixture().fit(rows.a),
        lambda: model.set_params(lazy=True).predict_proba(rows[COLUMNS], rows.y).compute(),
    ):
        with pytest.raises(ValueError, match=r"rows of X have changed.*Persist"):
            call()


def test_an_array_whose_chunks_are_shorter_than_it_says_is_refused():
    X, y = table(FEW)[COLUMNS].to_numpy(), table(FEW).y.to_numpy()
    model = regressor("em").fit(X, y)
    with pytest.raises(ValueError, match="rows of X have changed"):
        model.predict(da.from_array(X, 100).map_blocks(lambda block: block[1:]))
    with pytest.raises(ValueError, match="rows of y have changed"):
        model.score(da.from_array(X, 100), da.from_array(y, 70).map_blocks(lambda each: each[1:]))


def with_an_empty_partition():
    """Its index repeats, and the rows that the filter removes could not be judged."""
    known = table(FEW).assign(y=table(FEW).y.where(table(FEW).index > 150))
    rows = dd.from_pandas(known, npartitions=3).map_partitions(pd.DataFrame.reset_index, drop=True)
    return rows[rows.y.notnull()]


def test_lazy_results_fit_into_their_frame():
    rows = with_an_empty_partition()
    known, X = rows.compute(), rows[COLUMNS]
    model = regressor("em", lazy=True).fit(X, rows.y, y_err=0.1)
    flags = model.predict_proba(known[COLUMNS], known.y)[:, 1] > 0.5
    assert 0 < flags.sum() < 20
    pd.testing.assert_frame_equal(X[~model.outliers_].compute(), known[COLUMNS][~flags])
    pd.testing.assert_frame_equal(rows[model.outliers_].compute(), known[flags])
    more = rows.assign(p=model.outlier_proba_, fitted=model.predict(X)).compute()
    np.testing.assert_array_equal(more.p > 0.5, flags)
    np.testing.assert_allclose(more.fitted, model.predict(known[COLUMNS]))
    model.fit(X, known.y.to_numpy(), y_err=0.1)
    pd.testing.assert_frame_equal(rows.loc[model.outliers_].compute(), known[flags])


@pytest.mark.parametrize("lazy", [False, True])
def test_set_output_gives_the_table_of_the_rows_in_memory(lazy):
    X = with_an_empty_partition()[["a"]]
    model = mixture(lazy=lazy).set_output(transform="pandas")
    pd.testing.assert_frame_equal(model.fit_transform(X), model.transform(X.compute()))
    ours, expected = map(model.set_output(transform="polars").transform, (X, X.compute()))
    assert isinstance(ours, pl.DataFrame)
    pd.testing.assert_frame_equal(ours.to_pandas(), expected.to_pandas())
