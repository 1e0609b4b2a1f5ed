"""Dask input: the same answers as in memory, without gathering the rows."""

import pickle
import tracemalloc
import weakref
from functools import cache

import astropy.units as u
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import PLAIN, contaminated, groups, ignoring, mixture, regressor
from scipy import sparse, stats
from sklearn.exceptions import DataConversionWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmix import FitWarning, OutlierRobustCurveRegressor, log_predictive_scorer
from skmix._chunked._chunks import Chunks
from skmix.mixture.data._chunked import refine, sketch_chunks
from skmix.regression.data._chunked import survey
from skmix.regression.data._sampling import draw_priorities

N = 70_000  # More than either estimator would hold in memory.
UNEVEN = (0, 30_000, 1, 0, 24_999, 15_000)


def chunked(array, chunks=UNEVEN):
    if not np.ndim(array):
        return array
    return da.from_array(array, (chunks, *array.shape[1:]), name=False, asarray=False)


def of_unknown_length(array, chunks=UNEVEN):
    whole = chunked(array, chunks)
    return whole.map_blocks(np.asanyarray, chunks=((np.nan,) * len(chunks), *whole.chunks[1:]))


def assert_same_fit(ours, expected, names):
    for name in names:
        errors = expected.posterior_[name].std(axis=(0, 1))
        gaps = np.abs(getattr(ours, f"{name}_") - getattr(expected, f"{name}_"))
        assert np.all(gaps <= 0.1 * errors), name
        np.testing.assert_allclose(ours.posterior_[name].std(axis=(0, 1)), errors, rtol=0.05)


@cache
def line():
    X, y = contaminated(N, 2, N // 10)
    return X, y, regressor().fit(X, y)


@cache
def column():
    X = groups([N // 2, N // 2], [0, 3], [1, 0.5])
    return X, mixture().fit(X)


def regression_case(name):
    generator, (X, y, _), per_row = np.random.default_rng(1), line(), {}
    if name == "sorted":
        X, y = X[np.argsort(y)], np.sort(y)
    elif name == "weights":
        per_row = {"sample_weight": generator.exponential(size=N) * (np.arange(N) < 55_000)}
    elif name == "errors and trust":
        per_row = {"y_err": generator.uniform(0.49, 0.51, N)}
        per_row["outlier_prior"] = np.where(np.arange(N) > N - 100, 0, np.nan)
    elif name == "limits in one chunk":
        per_row = {"censored": -1 * ((np.arange(N) > 60_000) & (y < -5))}
        y = np.where(per_row["censored"], -5, y)
    elif name == "x_err":
        X, per_row = generator.normal(X, 0.1), {"x_err": 0.1}
    elif name == "varying scatter":
        y = y + generator.normal(0, np.exp(X[:, 0] / 2 - 1))
    elif name == "masks and fill values":
        y = np.ma.array(np.where(np.arange(N) % 50, y, -999), mask=np.arange(N) >= 55_000)
    elif name == "rare categories":  # One has a column, and the other is the reference.
        kinds = np.where(np.arange(N) % 6_000 < 2, np.arange(N) % 2, 2 + np.arange(N) % 2)
        X, y = np.column_stack([X, kinds[:, None] == [1, 2, 3]]), y + 20.0 * kinds
    return X, y, per_row


@pytest.mark.parametrize(
    "name",
    [
        "sorted",
        "weights",
        "errors and trust",
        "limits in one chunk",
        "x_err",
        "varying scatter",
        "masks and fill values",
        "rare categories",
    ],
)
def test_a_regression_agrees_with_the_one_in_memory(name):
    X, y, per_row = regression_case(name)
    expected = regressor().fit(X, y, **per_row)
    others = {key: chunked(value, 16_000) for key, value in per_row.items()}
    ours = regressor().fit(chunked(X), chunked(y, 9_000), **others)
    assert_same_fit(ours, expected, ["coef", "intercept", "scatter", "outlier_fraction"])
    np.testing.assert_allclose(ours.outlier_proba_, expected.outlier_proba_, atol=0.02)
    assert ours.log_likelihood_ == pytest.approx(expected.log_likelihood_, abs=1)
    assert ours.scatter_model_ == ("varying" if name == "varying scatter" else "constant")
    intervals = (
        each.predict_interval(X[:5], 0.99, kind="any", y_err=0) for each in (ours, expected)
    )
    np.testing.assert_allclose(*intervals, rtol=0.02)
    if "fill values" in name:  # They are a fiftieth of the rows, so their median is at a hundredth.
        low, _ = ours.predict_interval([[0, 0]], 0.98, kind="any")[0]
        assert low == pytest.approx(-999, abs=2)


def test_a_curve_agrees_with_the_one_in_memory():
    generator, X = np.random.default_rng(0), np.linspace(0, 10, N)[:, None]
    y = generator.normal(5 * np.exp(-X[:, 0] / 2), np.where(np.arange(N) % 9, 0.2, 3))
    ours, expected = (
        OutlierRobustCurveRegressor(
            lambda X, height, time: height * np.exp(-X[:, 0] / time), [1, 1], random_state=0
        ).fit(*data)
        for data in ((chunked(X), chunked(y)), (X, y))
    )
    assert_same_fit(ours, expected, ["params", "scatter"])


def mixture_case(name):
    generator, X, options, per_row = np.random.default_rng(1), column()[0].copy(), {}, {}
    if name == "sorted, two columns":
        X = np.hstack([np.sort(X, axis=0), 1e6 - X.round(1)])
    elif name == "weights and x_err":
        per_row = {"sample_weight": np.arange(N) % 3 * (np.arange(N) < 55_000), "x_err": 0.2}
    elif name == "limits":
        limits = generator.uniform(-1, 0, X.shape)
        X, per_row = np.maximum(X, limits), {"censored": -1 * (limits > X)}
    elif name == "strays":
        X = np.vstack([X] * 4) + generator.normal(0, 0.01, (4 * N, 1))
        X[::3], X[1::100], X[2] = 100 * generator.standard_cauchy(X[::3].shape), -999, 1.7e308
        options = {"allow_outliers": True}
    elif name == "a narrow group":
        X = np.vstack([X] * 4) + generator.normal(0, 0.01, (4 * N, 1))
        X[::50], options = generator.normal(1, 1e-5, X[::50].shape), {"n_components": 3}
    elif name == "sampled":
        options = {"backend": "metropolis", "truncation": (-9, None)}
    return X, options, per_row


@pytest.mark.parametrize(
    "name",
    ["sorted, two columns", "weights and x_err", "limits", "strays", "a narrow group", "sampled"],
)
def test_a_mixture_agrees_with_the_one_in_memory(name):
    X, options, per_row = mixture_case(name)
    chunks = UNEVEN if len(X) == N else 50_000
    with ignoring("belong to no component"):
        expected = mixture(**options).fit(X, **per_row)
        others = {key: chunked(value, 16_000) for key, value in per_row.items()}
        ours = mixture(**options).fit(chunked(X, chunks), **others)
    assert_same_fit(ours, expected, ["weights", "means", "stds"])
    assert ours.log_likelihood_ == pytest.approx(expected.log_likelihood_, rel=1e-4)


def test_partial_fit_takes_chunks_too():
    X, expected = column()
    ours = mixture().partial_fit(chunked(X[::2], 9_000)).partial_fit(chunked(X[1::2], 8_000))
    assert_same_fit(ours, expected, ["weights", "means", "stds"])


def test_frames_filtered_and_partitioned_differently():
    X, y, expected = line()
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y, "kept": True})
    table = pd.concat([table.assign(kept=False, y=np.nan)[:30_000], table], ignore_index=True)
    first, second = (dd.from_pandas(table, npartitions=count) for count in (5, 3))
    first, second = first[first.kept], second[second.kept]
    ours = regressor().fit(first[["a", "b"]], second.y, y_err=np.zeros(N))
    assert list(ours.feature_names_in_) == ["a", "b"]
    assert_same_fit(ours, expected, ["coef", "scatter"])
    lazily = ours.set_params(lazy=True).predict(first[["a", "b"]])
    np.testing.assert_allclose(lazily.compute(), ours.predict(table[["a", "b"]][30_000:]))
    assert list(mixture().fit(first.y).feature_names_in_) == ["y"]
    with pytest.raises(ValueError, match="same order"):
        ours.predict(first[["b", "a"]])


def test_units_are_converted():
    X, y, expected = line()
    ours = regressor().fit(chunked(X * u.m), chunked(y * u.s), y_err=500 * u.ms)
    np.testing.assert_allclose(ours.coef_, expected.coef_, atol=1e-3)
    np.testing.assert_allclose(ours.predict(chunked(100 * X * u.cm)), ours.predict(X))


def counted_source(n_chunks, reads):
    """Clean rows are the hardest for few passes: a sample says little of their outlier rate."""

    def read(index):
        table = np.random.default_rng(index).normal(size=(100_000, 3))
        table[:, -1] += table[:, 0]
        reads.append(weakref.ref(table))
        assert sum(each() is not None for each in reads) < 4
        return table

    parts = [dask.delayed(read)(index) for index in range(n_chunks)]
    return da.concatenate([da.from_delayed(part, (100_000, 3), float) for part in parts])


@pytest.mark.slow
def test_few_passes_that_hold_few_chunks_at_once():
    table = counted_source(10, reads := [])
    with dask.config.set(scheduler="synchronous"):
        model = regressor(lazy=True).fit(table[:, :2], table[:, 2])
        assert len(reads) <= 6 * 10
        reads.clear()
        mixture(1).fit(table[:, :1])
        assert len(reads) == 2 * 10
    assert np.all(np.abs(model.coef_ - [1, 0]) < 4 / np.sqrt(len(table)))


def test_predictions_are_numpy_unless_lazy():
    (X, y, fitted), (values, groups_fit) = line(), column()
    X, y, values, chunks = (
        X[:300],
        np.ma.masked_greater(y[:300], 9),
        values[::200],
        (0, 100, 1, 199),
    )
    calls = [(fitted, name, [X], {}) for name in ("predict", "predict_scatter")]
    calls += [(fitted, "predict_interval", [X], {"y_err": np.arange(300.0), "kind": "any"})]
    calls += [(fitted, name, [X, y], {}) for name in ("predict_proba", "log_predictive_density")]
    names = "predict", "predict_proba", "transform", "predict_outlier_proba", "score_samples", "cdf"
    calls += [(groups_fit, name, [values[:300]], {}) for name in names]
    calls += [(groups_fit, "cdf", [values[:300, 0]], {})]
    for model, name, data, options in calls:
        expected, model = getattr(model, name)(*data, **options), pickle.loads(pickle.dumps(model))
        for split, lazy in ((chunked, False), (chunked, True), (of_unknown_length, True)):
            method = getattr(model.set_params(lazy=lazy), name)
            ours = method(*(split(each, chunks) for each in data), **options)
            assert isinstance(ours, da.Array if lazy else np.ndarray)
            assert (ours.dtype, ours.shape[1:]) == (expected.dtype, expected.shape[1:])
            np.testing.assert_allclose(dask.compute(ours)[0], expected, rtol=1e-10, atol=1e-14)
        assert isinstance(method(*data, **options), np.ndarray)
    np.testing.assert_allclose(
        fitted.predict(chunked(X, 99).map_blocks(sparse.csr_matrix)), fitted.predict(X)
    )
    both = fitted.predict(chunked(X, chunks), return_std=True)
    np.testing.assert_allclose(both, fitted.predict(X, return_std=True))
    with pytest.warns(UserWarning, match="Without y"):
        fitted.predict_proba(chunked(X, chunks))


def test_scores_are_those_of_all_the_rows():
    (X, y, fitted), (values, model) = line(), column()
    weights = np.arange(N) % 3 * (np.arange(N) < 55_000)
    assert fitted.score(chunked(X), chunked(y), weights) == pytest.approx(
        fitted.score(X, y, weights)
    )
    pipeline = make_pipeline(FunctionTransformer(), pickle.loads(pickle.dumps(fitted)))
    pipeline[-1].set_params(lazy=True)
    assert log_predictive_scorer(pipeline, chunked(X), chunked(y)) == pytest.approx(
        log_predictive_scorer(fitted, X, y)
    )
    expected = np.average(model.score_samples(values), weights=weights)
    assert model.score(values, sample_weight=weights) == pytest.approx(expected)
    for method in (model.score, model.bic, model.aic):
        ours = method(chunked(values), sample_weight=chunked(weights))
        assert ours == pytest.approx(method(values, sample_weight=weights))
        for split in (np.asanyarray, chunked):
            with pytest.raises(ValueError, match="masked"):
                method(split(np.ma.array(values, mask=True)))


@pytest.mark.parametrize("n_rows", [300, N])
def test_a_lazy_fit_pickles_without_its_rows(n_rows):
    X, y = (each[:: N // n_rows] for each in line()[:2])
    model = regressor(lazy=True, n_draws=500).fit(chunked(X, 20_000), chunked(y, 20_000))
    proba, pickled = model.outlier_proba_, pickle.dumps(model)
    assert isinstance(proba, da.Array)
    assert isinstance(model.outliers_, da.Array)
    assert len(pickled) < 500_000
    assert X[7].tobytes() not in pickled
    loaded = pickle.loads(pickled)
    assert f"{model.outliers_.sum().compute()} of {len(y)} rows" in loaded.summary()
    with pytest.raises(AttributeError, match=r"lazy fit, which leaves.*Call predict_proba"):
        _ = loaded.outliers_
    model.fit(X[-50:], -y[-50:])  # The lazy result must not follow a later fit.
    np.testing.assert_allclose(proba, loaded.predict_proba(X, y)[:, 1], atol=1e-12)


@pytest.mark.parametrize("split", [chunked, of_unknown_length])
def test_bad_input_gets_the_usual_message_and_changes_nothing(split):
    X, y, fitted = line()
    holed, errors = X.copy(), np.where(np.arange(N) == 56_000, 0.0, 1.0)
    holed[[54_321, 69_000], 1] = np.nan
    calls = [
        (fitted, [holed, y], {}),
        (fitted, [X, y], {"y_err": errors - 0.5}),
        (fitted, [X, y], {"sample_weight": 0 * errors}),
        (regressor(fit_scatter=False), [X, y], {"y_err": errors}),
        (column()[1], [holed], {}),
        (mixture(truncation=(None, 4.5)), [column()[0]], {}),
        (mixture(), [X], {"sample_weight": 0 * errors}),
    ]
    for model, data, per_row in calls:
        before = dict(vars(model))
        with pytest.raises(ValueError, match=r"in row|every row") as usual:
            model.fit(*data, **per_row)
        with pytest.raises(ValueError, match=r"in row|every row") as ours:
            model.fit(*map(split, data), **{key: split(value) for key, value in per_row.items()})
        assert str(ours.value) == str(usual.value)
        assert vars(model).keys() == before.keys()
        assert all(value is before[key] for key, value in vars(model).items())
    with pytest.raises(ValueError, match="row 54321, column 1"):
        fitted.predict(split(holed))
    with pytest.raises(ValueError, match=r"y has shape \(69999,\), but X has 70000 rows"):
        fitted.fit(split(X), chunked(y[1:], 9_000))
    with pytest.raises(ValueError, match="X must be 2D"):
        mixture().fit(split(y))
    with pytest.raises(ValueError, match="lazy='yes'"):
        regressor(lazy="yes").fit(split(X), y)
    with pytest.warns(DataConversionWarning):
        regressor(**PLAIN).fit(split(X), split(y[:, None]))


def test_what_needs_every_row_gathers_few_and_refuses_many():
    X, y = contaminated(100)
    for model in (regressor("gibbs"), mixture(1, "gibbs")):
        ours = model.fit(chunked(X, 30), chunked(y, 40)).posterior_
        np.testing.assert_equal(ours, model.fit(X, y).posterior_)
    many = counted_source(11, reads := [])
    with pytest.raises(ValueError, match=r'backend="hmc" needs every row.*Use backend="em"'):
        regressor("hmc").fit(many[:, :2], many[:, 2])
    with pytest.raises(ValueError, match=r'"gibbs" needs every row.*Use backend="metropolis"'):
        mixture(2, "gibbs").fit(many)
    with pytest.raises(ValueError, match="x_err for each row needs every row"):
        mixture().fit(many, x_err=abs(many))
    assert not reads


def test_auto_warns_where_it_cannot_gather_for_a_sampler(monkeypatch):
    X, y, expected = line()
    monkeypatch.setattr("skmix._chunked._chunks.MOST_GATHERED_ROWS", 0)
    with pytest.warns(FitWarning, match="not close to the normal approximation"):
        regressor(priors={"intercept": stats.uniform(expected.intercept_, 1)}).fit(chunked(X), y)


def test_priorities_are_uniform_and_unrelated_to_their_neighbours():
    priorities = draw_priorities(np.arange(N), np.ones(N))
    assert np.abs(np.sort(priorities) - np.arange(N) / N).max() < 2 / np.sqrt(N)
    for lag in (1, 2, 16, 1024):
        assert abs(np.corrcoef(priorities[lag:], priorities[:-lag])[0, 1]) < 4 / np.sqrt(N)


def test_a_survey_weighs_as_all_the_rows_and_favours_the_heavy():
    X, y, _ = line()
    weights = np.where(X[:, 0] > 0, 3.0, 0.5)
    given = {"X": chunked(X), "y": y, "sample_weight": weights}
    rows, error = survey(Chunks(given), 10_000, False).rows, 4 / np.sqrt(10_000)
    assert rows.weight.sum() == pytest.approx(weights.sum(), rel=error)
    assert np.mean(rows.X[:, 0] > 0) == pytest.approx(6 / 7, abs=error / 2)


def test_no_cell_is_crowded_under_heavy_tails_in_sorted_and_uneven_chunks():
    values = np.sort(np.random.default_rng(0).standard_cauchy((5 * N, 1)) ** 5, axis=0)
    chunks = Chunks({"X": chunked(values, (1_000,) * 7 + (5 * N - 7_000,))})
    cells = refine(chunks, sketch_chunks(chunks, ["x"], None)).measured(0)
    assert cells.weights.sum() == len(values)
    assert cells.weights.max() < 3 * len(values) / 8_192


def test_a_pass_holds_a_few_chunks_however_many_there_are():
    generator = da.random.default_rng(0)
    X = generator.normal(size=(800_000, 4), chunks=(20_000, 4))
    chunks = Chunks({"X": X, "y": X.sum(axis=1) + generator.normal(size=len(X), chunks=20_000)})
    with dask.config.set(scheduler="synchronous"):
        chunks.reduce(lambda piece: 1, sum)  # Dask's imports are not the pass's memory.
        tracemalloc.start()
        chunks.reduce(lambda piece: 1, sum)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 4
