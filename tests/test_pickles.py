"""Pickles from this release and from every earlier one."""

import io
import pickle

import joblib
import numpy as np
import pytest
from helpers import DATA, UNCONVERGED, additive, contaminated, groups, ignoring, mixture, regressor
from scipy import stats
from write_pickles import cases

import skmix
from skmix._pickling import FORMAT_VERSION


class PublicNamesOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("skmix."), f"{module}.{name} would freeze the layout"
        return super().find_class(module, name)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_estimators_predict_the_same(version):
    records = pickle.loads((DATA / f"format_{version}.pickle").read_bytes())
    assert len({type(model) for model, _ in records}) == max(3, version + 1)
    for model, calls in records:
        for name, arguments, options, expected in calls:
            np.testing.assert_allclose(
                getattr(model, name)(*arguments, **options), expected, rtol=1e-9, atol=1e-12
            )
        if isinstance(model, skmix.TableAuditor):
            assert "cells flagged" in model.summary()
            continue
        if hasattr(model, "score_samples"):
            _, arguments, options, _ = calls[0]
            assert np.isfinite(model.score(*arguments, **options))
            assert np.shape(model.peaks_)[-1] == 2
            assert (model.get_params()["allow_outliers"] is True) == np.any(model.outlier_fraction_)
            assert model.get_params()["group_shape"] == ("auto" if version > 3 else "normal")
        elif version == 1:
            assert (model.scatter_model_, model.noise_shape_) == ("constant", "normal")
            assert model.get_params()["scatter_model"] == "constant"
            assert model.outlier_model_ == model.outlier_model
            np.testing.assert_allclose(model.predict_scatter(calls[0][1][0]), model.scatter_)
        assert "R-hat" in model.summary()
        assert all(draws.shape[:2] == (2, 20) for draws in model.posterior_.values())
        assert model.get_params()["n_draws"] == 20


def test_round_trips_through_pickle_and_joblib(tmp_path):
    with ignoring(UNCONVERGED):
        fitted = list(cases())
    for index, (model, calls) in enumerate(fitted):
        (path,) = joblib.dump(model, tmp_path / str(index))
        pickled = PublicNamesOnly(io.BytesIO(pickle.dumps(model))).load()
        for copy in (pickled, joblib.load(path), joblib.load(path, mmap_mode="r")):
            assert vars(copy).keys() == vars(model).keys()
            name = "posterior_" if hasattr(model, "posterior_") else "cell_proba_"
            np.testing.assert_equal(getattr(copy, name), getattr(model, name))
            for name, arguments, options in calls:
                expected = getattr(model, name)(*arguments, **options)
                np.testing.assert_allclose(
                    getattr(copy, name)(*arguments, **options), expected, rtol=1e-12
                )
    scorer = PublicNamesOnly(io.BytesIO(pickle.dumps(skmix.log_predictive_scorer))).load()
    assert scorer is skmix.log_predictive_scorer


@pytest.mark.parametrize(
    "estimator", [each for each in vars(skmix).values() if hasattr(each, "_typed_state")]
)
def test_the_schema_has_one_name_for_each_class_and_field(estimator):
    entries = {kind: entry.split(":") for kind, entry in estimator._schema.items()}
    assert len({name for name, _ in entries.values()}) == len(entries)
    for kind, (_, keys) in entries.items():
        assert len(set(keys.split())) == len(keys.split()) == len(kind._fields)


def most_found(table, stored):
    """Count a column's values that stand at any byte of a pickle, as they are or standardised."""
    shifted = (stored[start:] for start in range(8))
    numbers = np.concatenate([np.frombuffer(each, count=len(each) // 8) for each in shifted])
    numbers = np.unique(numbers[np.isfinite(numbers)])
    counts = []
    for column in table.T:
        centered = column - np.median(column)
        for values in (column, centered / stats.median_abs_deviation(column, scale="normal")):
            starts, stops = numbers.searchsorted([values - 1e-9, values + 1e-9])
            counts.append(np.count_nonzero(stops > starts))
    return max(counts)


def summed(X, slope, level):
    return level + slope * np.reshape(X, (len(X), -1)).sum(axis=1)


def curve(backend, **options):
    return skmix.OutlierRobustCurveRegressor(summed, [1, 0], backend=backend, **options)


@pytest.mark.parametrize("backend", ["em", "gibbs"])
def test_a_mixture_leaves_its_values_behind_and_answers_as_before(backend):
    X = groups([61, 60], [2, 5], [0.3, 1.5])
    X[0] = 0.0  # Past the outer crossing.
    model = mixture(2, backend).fit(X)
    stored = pickle.dumps(model)
    assert most_found(X, pickle.dumps(vars(model))) == len(X)
    assert most_found(X, stored) <= 4  # The median, and where the climb started.
    for loaded in (pickle.loads(stored), pickle.loads(pickle.dumps(pickle.loads(stored)))):
        assert "outer crossing" in loaded.summary() == model.summary()
        for name in ("peaks_", "valleys_", "n_peaks_proba_"):
            np.testing.assert_equal(getattr(loaded, name, None), getattr(model, name, None))
    with pytest.warns(UserWarning, match="Pass the training rows"):
        loaded.to_arviz()
    assert loaded.to_arviz(X).log_likelihood["X"].identical(model.to_arviz().log_likelihood["X"])
    with pytest.raises(ValueError, match="partial_fit from the first chunk"):
        loaded.partial_fit(X)


@pytest.mark.parametrize("n_columns", [1, 3])
@pytest.mark.parametrize("make", [regressor, additive, curve])
def test_a_regression_leaves_its_rows_behind_and_takes_them_for_arviz(make, n_columns):
    X, y = contaminated(60, n_columns, 3)
    weights = np.arange(60) % 3
    model = make("em", n_draws=50).fit(X, y, weights)
    stored = pickle.dumps(model)
    assert most_found(np.c_[X, y], stored) <= 7  # A column's ends, and a few quantiles.
    loaded = pickle.loads(stored)
    with pytest.warns(UserWarning, match="Pass the training rows"):
        loaded.to_arviz()
    live, again = model.to_arviz(), loaded.to_arviz(X, y, weights)
    assert again.log_likelihood["y"].identical(live.log_likelihood["y"])
    with pytest.raises(ValueError, match="both X and y"):
        loaded.to_arviz(X)


def test_a_newer_format_is_refused():
    state = {**skmix.OutlierRobustRegressor().__getstate__(), "_format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade skmix"):
        skmix.OutlierRobustRegressor().__setstate__(state)
