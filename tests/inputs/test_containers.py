"""Containers, masks, and what bad input is told."""

import pickle

import astropy.units as u
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.io import fits
from astropy.nddata import NDDataArray
from astropy.table import MaskedColumn, Table
from astropy.utils.masked import Masked
from helpers import MIXTURE_BACKENDS, REGRESSION_BACKENDS, contaminated, groups, mixture, regressor
from scipy import stats

from skmix import OutlierRobustCurveRegressor
from skmix.inference import _parallel

X, Y = (np.round(100 * each) for each in contaminated(60, 2, 6))
VALUES = np.round(100 * groups([40, 40], [0, 8], [1, 1]))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def framed(frame, series, **options):
    def convert(array):
        if array.ndim == 1:
            return series(array, **options)
        return frame(
            {f"c{index}": series(column, **options) for index, column in enumerate(array.T)}
        )

    return convert


CONTAINERS = {
    "list": lambda array: array.tolist(),
    "int16": lambda array: array.astype(np.int16),
    "float32": lambda array: array.astype(np.float32),
    "big-endian": lambda array: array.astype(">f8"),
    "object": lambda array: array.astype(object),
    "read-only": read_only,
    "strided": lambda array: np.asfortranarray(array.repeat(2, axis=0))[::2],
    "unmasked": np.ma.array,
    "pandas": framed(pd.DataFrame, pd.Series),
    "nullable integers": framed(pd.DataFrame, pd.Series, dtype="Int64"),
    "nullable floats": framed(pd.DataFrame, pd.Series, dtype="Float32"),
    "polars": framed(pl.DataFrame, pl.Series),
    "arrow": framed(pa.table, lambda column: pa.array(column).dictionary_encode()),
    "astropy": framed(Table, MaskedColumn, dtype=">f4"),
    "dask": lambda array: da.from_array(array, chunks=25),
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("backend", ["em", "gibbs"])
@pytest.mark.parametrize("name", CONTAINERS)
def test_containers(name, backend):
    convert, errors, weights = CONTAINERS[name], np.arange(60.0) % 9 + 46, np.arange(80.0) % 2 + 1
    plain = regressor(backend).fit(X, Y, y_err=errors)
    model = regressor(backend).fit(convert(X), convert(Y), y_err=convert(errors))
    np.testing.assert_allclose(model.coef_, plain.coef_)
    proba = model.predict_proba(convert(X), convert(Y), y_err=convert(errors))
    np.testing.assert_allclose(proba[:, 1], plain.outlier_proba_)
    plain = mixture(2, backend).fit(VALUES, sample_weight=weights)
    model = mixture(2, backend).fit(convert(VALUES), sample_weight=convert(weights))
    np.testing.assert_allclose(model.predict_proba(convert(VALUES)), plain.predict_proba(VALUES))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, Table, pa.table, pa.record_batch])
def test_names_reach_the_summary_and_are_checked(frame):
    model = regressor("em").fit(frame({"mass": X[:, 0], "age": X[:, 1]}), Y)
    assert "coef[mass]" in model.summary()
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame({"age": X[:, 1], "mass": X[:, 0]}))
    assert "speed" in mixture().fit(frame({"speed": VALUES[:, 0]})).summary()


@pytest.mark.parametrize(
    "series", [pd.Series(VALUES[:, 0], name="speed"), pl.Series("speed", VALUES[:, 0])]
)
def test_a_series_is_one_named_column(series):
    model = mixture().fit(series)
    assert list(model.feature_names_in_) == ["speed"]
    assert model.predict(series).shape == (80,)


HOLED = pa.array([5, None, 7, None])


@pytest.mark.parametrize(
    "column",
    [HOLED, HOLED.dictionary_encode(), pa.DictionaryArray.from_arrays([0, 1, 0, 1], [5.0, None])],
)
def test_arrow_nulls_are_missing_values(column):
    table = pa.table({"a": column})
    for given in (table, *table.to_batches(), table.to_pandas(types_mapper=pd.ArrowDtype)):
        with pytest.raises(ValueError, match=r"X contains NaN.*row 1, column 'a'"):
            mixture(1).fit(given)
    for given in (column, table["a"]):
        with pytest.raises(ValueError, match=r"y contains NaN.*row 1"):
            regressor().fit(X[:4], given)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame,
        lambda columns: dd.from_pandas(pd.DataFrame(columns), npartitions=2),
        lambda columns: np.rec.fromarrays(list(columns.values()), names=list(columns)),
    ],
)
def test_a_column_may_be_named_like_any_container_s_attribute(frame):
    names = "chunks colnames column_names columns data dims iat iloc mask num_chunks num_columns"
    names = [*names.split(), "to_frame", "unit", "unmasked"]
    values = np.random.default_rng(0).normal(size=(len(names), 30))
    table = frame(dict(zip(names, values, strict=True)))
    model = mixture(1).fit(table)
    assert list(model.feature_names_in_) == names
    np.testing.assert_allclose(model.cdf(table), mixture(1).fit(values.T).cdf(values.T))
    labelled = pd.Series(values[:, 0], names)
    assert mixture(1).fit(labelled, sample_weight=0 * labelled + 2).means_ == pytest.approx(
        labelled.mean(), abs=0.01
    )


MASKERS = {
    "numpy": np.ma.array,
    "column": MaskedColumn,
    "quantity": lambda data, mask: Masked(data * u.m, mask=mask),
}
WRAPPERS = {
    "dask": lambda masked: da.from_array(masked, chunks=25),
    "list": list,
    "nddata": lambda masked: NDDataArray(masked.data, mask=masked.mask),
}


@pytest.mark.parametrize("kind", WRAPPERS)
def test_a_wrapper_does_not_hide_a_mask(kind):
    hidden = np.arange(60) % 10 == 9
    y = WRAPPERS[kind](np.ma.array(np.where(hidden, 1e5, Y), mask=hidden))
    model = regressor("em").fit(X, y)
    np.testing.assert_allclose(model.coef_, regressor("em").fit(X[~hidden], Y[~hidden]).coef_)
    np.testing.assert_array_equal(np.isnan(model.outlier_proba_), hidden)
    hidden = np.arange(80)[:, None] % 10 == 9
    values = WRAPPERS[kind](np.ma.array(np.where(hidden, 1e5, VALUES), mask=hidden))
    model = mixture().fit(values)
    np.testing.assert_allclose(model.means_, mixture().fit(VALUES[~hidden[:, 0]]).means_)
    np.testing.assert_array_equal(np.isnan(model.cdf(values)), hidden[:, 0])


def test_a_fits_table_with_its_units_and_nulls(tmp_path):
    hidden = np.arange(60) == 20
    counts = MaskedColumn(X[:, 1].astype(np.int32), mask=hidden)
    Table({"length": X[:, 0] * u.m, "counts": counts}).write(tmp_path / "table.fits")
    table = fits.getdata(tmp_path / "table.fits")
    model, plain = regressor("em").fit(table, Y), regressor("em").fit(X[~hidden], Y[~hidden])
    np.testing.assert_allclose(model.coef_, plain.coef_)
    assert list(model.feature_names_in_) == ["length", "counts"]
    new = Table({"length": X[:, 0] / 1000 * u.km, "counts": X[:, 1]})
    np.testing.assert_allclose(model.predict(new), plain.predict(X))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, Table])
@pytest.mark.parametrize("form", ["{}", "{}_err", "e_{}"])
def test_errors_are_matched_to_columns_by_name(frame, form):
    x_err, xy_corr = np.tile([2.0, 15.0], (60, 1)), np.tile([0.5, -0.1], (60, 1))
    table = frame({"a": X[:, 0], "age": X[:, 1]})

    def reversed_frame(array):
        return frame({form.format("age"): array[:, 1], form.format("a"): array[:, 0]})

    named = {"x_err": reversed_frame(x_err), "xy_corr": reversed_frame(xy_corr)}
    plain = regressor("em").fit(X, Y, y_err=50, x_err=x_err, xy_corr=xy_corr)
    model = regressor("em").fit(table, Y, y_err=50, **named)
    np.testing.assert_allclose(model.coef_, plain.coef_)
    np.testing.assert_allclose(model.predict_proba(table, Y, **named)[:, 1], plain.outlier_proba_)
    model, plain = mixture(1).fit(table, x_err=named["x_err"]), mixture(1).fit(X, x_err=x_err)
    np.testing.assert_allclose(model.stds_, plain.stds_)
    with pytest.raises(ValueError, match=r"x_err has the columns.*same names as X"):
        model.fit(table, x_err=frame({"age": x_err[:, 1], "other": x_err[:, 0]}))


def every_result(backend):
    far_y, far_values = np.append(Y[:-1], 1e9), np.vstack([VALUES, [[1e6]]])
    line = regressor(backend).fit(X, far_y)
    groups = mixture(2, backend).fit(VALUES[::2]).partial_fit(VALUES[1::2])
    methods = "predict_proba predict transform score_samples score cdf bic aic"
    return [
        *(getattr(groups, name)(far_values) for name in methods.split()),
        *(getattr(line, name)(X, far_y) for name in ("predict_proba", "log_predictive_density")),
        *(groups.ppf([1e-300, 0.5]), groups.sample(3), groups.posterior_, groups.summary()),
        *(line.predict(X, True), line.predict_interval(X), line.summary()),
    ]


@pytest.mark.parametrize("backend", ["em", "gibbs"])
def test_numpys_error_settings_change_nothing(backend):
    with np.errstate(all="raise"):
        strict = every_result(backend)
        assert np.geterr()["under"] == "raise"
    np.testing.assert_equal(strict, every_result(backend))


@pytest.mark.parametrize("backend", REGRESSION_BACKENDS)
@pytest.mark.parametrize("kind", MASKERS)
def test_masked_rows_are_left_out_of_a_regression(kind, backend):
    hidden = np.isin(np.arange(60), [10, 20, 30])
    y = MASKERS[kind](np.where(hidden, np.nan, Y), mask=hidden & (np.arange(60) < 25))
    y[30] = y[0]
    masked_X = np.ma.array(X, mask=np.outer(np.arange(60) == 30, [False, True]))
    model, plain = (
        regressor(backend).fit(masked_X, y),
        regressor(backend).fit(X[~hidden], Y[~hidden]),
    )
    np.testing.assert_allclose(model.coef_, plain.coef_)
    for results in (
        model.outlier_proba_,
        model.predict_proba(masked_X, y)[:, 0],
        model.log_predictive_density(masked_X, y),
    ):
        np.testing.assert_array_equal(np.isnan(results), hidden)
    assert list(np.flatnonzero(np.isnan(model.predict(masked_X)))) == [30]
    assert not model.outliers_[hidden].any()
    assert model.score(masked_X, y) == pytest.approx(plain.score(X[~hidden], Y[~hidden]))


@pytest.mark.parametrize("backend", MIXTURE_BACKENDS)
@pytest.mark.parametrize("kind", MASKERS)
def test_masked_values_are_left_out_of_a_mixture(kind, backend):
    hidden = np.arange(80) % 10 == 0
    values = MASKERS[kind](np.where(hidden, 1e20, VALUES[:, 0]), mask=hidden).reshape(-1, 1)
    model, plain = mixture(2, backend).fit(values), mixture(2, backend).fit(VALUES[~hidden])
    np.testing.assert_allclose(model.means_, plain.means_)
    for results in (
        model.predict(values),
        model.transform(values)[:, 0],
        model.score_samples(values),
        model.cdf(values),
    ):
        np.testing.assert_array_equal(np.isnan(results), hidden)
    assert model.score(values) == pytest.approx(plain.score(VALUES[~hidden]))
    assert model.bic(values) == pytest.approx(plain.bic(VALUES[~hidden]))


def changed(array, index, value):
    array = np.array(array, dtype=float)
    array[index] = value
    return array


DAYS = pd.date_range("2020-01-01", periods=60)
BAD_DATA = [
    ({"X": changed(X, (7, 1), np.nan)}, r"X contains NaN.*row 7, column 1.*mask"),
    (
        {"X": pd.DataFrame({"mass": pd.array([1, None] * 30, dtype="Int64")})},
        r"NaN.*row 1, column 'mass'",
    ),
    ({"X": pl.DataFrame({"mass": [1, 2, None] * 20})}, r"NaN.*row 2, column 'mass'"),
    ({"X": pd.DataFrame({"a": Y, "day": DAYS})}, r"column 'day' holds dates.*timedelta64"),
    ({"X": pd.DataFrame({"day": DAYS.tz_localize("UTC")})}, r"column 'day' holds dates"),
    ({"X": pl.DataFrame({"day": DAYS.to_numpy()})}, r"column 'day' holds dates"),
    ({"X": DAYS.to_numpy()[:, None]}, r"X column 0 holds dates"),
    ({"X": pd.DataFrame({"site": ["a", "b"] * 30})}, r"column 'site' holds text.*OneHotEncoder"),
    ({"X": pd.DataFrame({"site": pd.Categorical(["a", "b"] * 30)})}, r"column 'site' holds text"),
    ({"X": [[1.0, "a"]] * 60}, r"X column 1 holds text"),
    ({"X": X[:, 0]}, r"X.reshape\(-1, 1\)"),
    (
        {"sample_weight": changed(np.ones(60), 3, -1)},
        r"sample_weight is negative: -1 in row 3.*0 or more",
    ),
    ({"sample_weight": np.ones(59)}, r"sample_weight has shape \(59,\), but X has 60 rows"),
    ({"sample_weight": np.zeros(60)}, r"sample_weight is zero for every row"),
    ({"x_err": -1}, r"x_err is negative.*standard deviations"),
    ({"x_err": np.ones(60)}, r"x_err has shape \(60,\).*\(60, 2\)"),
]
BAD_REGRESSION_DATA = [
    ({"y": changed(Y, 4, np.inf)}, r"y contains infinity, first in row 4"),
    ({"y": Y[:-1]}, r"y has shape \(59,\), but X has 60 rows"),
    ({"y": DAYS}, r"y holds dates"),
    ({"y": np.ma.array(Y, mask=True)}, r"Every row is masked"),
    ({"y_err": changed(np.ones(60), 5, np.nan)}, r"y_err contains NaN.*row 5"),
    ({"y_err": -1.0}, r"y_err is negative.*0 or more"),
    ({"y_err": np.ones(3)}, r"y_err has shape \(3,\).*single number"),
    ({"outlier_prior": 1.5}, r"outlier_prior is out of range.*0 to 1"),
    ({"xy_corr": 0.5}, r"xy_corr.*Pass both"),
    ({"x_err": 1, "y_err": 1, "xy_corr": 1}, r"xy_corr is outside \(-1, 1\)"),
    ({"x_err": 1, "y_err": 1, "xy_corr": 0.8}, r"xy_corr gives an impossible error covariance"),
    ({"censored": np.ones(60)}, r"censored marks every row.*censored=0"),
    ({"censored": np.full(60, 2)}, r"censored is not -1, 0 or 1"),
    ({"censored": Y < 0}, r"censored is boolean"),
]
BAD_OPTIONS = [
    ({"backend": "stan"}, r"backend='stan' is not an option. Use one of"),
    ({"priors": "vague"}, r"priors='vague' is not an option"),
    ({"priors": {"slope": stats.norm()}}, r"unknown name 'slope'.*Use any of"),
    ({"priors": "flat", "backend": "gibbs"}, r'"flat".*Use backend="em"'),
    ({"n_draws": 0}, r"n_draws=0.*at least 1"),
    ({"n_chains": 2.5}, r"n_chains=2.5.*integer"),
    ({"thin": "none"}, r'thin=.*or "auto"'),
    ({"tol": -1}, r"tol=-1"),
    ({"n_jobs": 0}, r"n_jobs=0"),
    ({"random_state": "seed"}, r"random_state='seed'"),
    ({"n_draws": 10**9}, r"n_draws=1,000,000,000 is over the limit"),
    ({"n_draws": 5 * 10**7}, r"memory limit.*Lower n_draws"),
]
BAD_REGRESSION_OPTIONS = [
    ({"outlier_model": "cauchy"}, r"outlier_model='cauchy'.*'residual', 'background'"),
    ({"fit_scatter": False}, r"y_err is zero or missing.*fit_scatter=True"),
    ({"priors": {"coef": 1.0}}, r"priors\['coef'\].*not a frozen"),
    ({"priors": {"coef": stats.norm([0, 0, 0])}}, r"priors\['coef'\].*shape \(3,\).*2 value"),
    ({"priors": {"coef": stats.norm(0, -1)}}, r"priors\['coef'\] has invalid arguments"),
    ({"priors": {"outlier_fraction": stats.uniform(2, 1)}}, r"no mass between 0.0 and 1.0"),
    ({"priors": {"intercept": stats.norm()}, "fit_intercept": False}, r"fit_intercept=True"),
]
BAD_MIXTURE_OPTIONS = [
    ({"n_components": 100}, r"distinct value\(s\).*Lower n_components"),
    ({"n_components": 10**6}, r"n_components=1,000,000 is over the limit"),
    ({"fixed_weights": [0.5, 0.6]}, r"fixed_weights must sum to 1.*Divide"),
    ({"fixed_weights": [1.2, np.nan]}, r"fixed_weights cannot sum to 1"),
    ({"weights_init": [0.1, 0.1]}, r"weights_init must sum to 1"),
    ({"fixed_stds": [1, 0]}, r"fixed_stds.*not positive.*positive widths"),
    ({"stds_init": [-1, 1]}, r"stds_init.*not positive"),
    ({"means_init": [1, 2, 3]}, r"means_init has shape \(3,\), but n_components=2"),
    ({"fixed_stds": [1, 2], "equal_variance": True}, r"different widths"),
    ({"order_by": "size"}, r"order_by='size'"),
    ({"step_size": 1}, r'step_size.*backend="metropolis"'),
    (
        {"n_components": "auto", "backend": "metropolis"},
        r'cannot do n_components="auto". Use "gibbs"',
    ),
    (
        {"n_components": "auto", "fixed_means": [0]},
        r'fixed_means.*cannot go with n_components="auto"',
    ),
    ({"priors": {"means": stats.cauchy()}, "backend": "gibbs"}, r'"metropolis" or "lbfgs"'),
    ({"priors": {"means": stats.logistic()}, "backend": "metropolis"}, r'Use backend="lbfgs"'),
    ({"priors": {"weights": stats.dirichlet([1, 1, 1])}}, r"Dirichlet distribution of 2 weights"),
]


def assert_refused(model, options, data, message):
    """The error has the message, and leaves the fitted estimator as it was."""
    before = pickle.dumps(model.set_params(**options))
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": X, "y": Y, **data})
    assert pickle.dumps(model) == before


CASES = {
    kind: [({}, *case) for case in data] + [(options, {}, text) for options, text in options]
    for kind, data, options in (
        ("regression", BAD_DATA + BAD_REGRESSION_DATA, BAD_OPTIONS + BAD_REGRESSION_OPTIONS),
        ("mixture", BAD_DATA, BAD_OPTIONS + BAD_MIXTURE_OPTIONS),
    )
}


@pytest.mark.parametrize(("options", "data", "message"), CASES["regression"])
def test_the_regression_refuses(options, data, message):
    assert_refused(regressor("em").fit(X[:, :1], Y), options, data, message)


@pytest.mark.parametrize(("options", "data", "message"), CASES["mixture"])
def test_the_mixture_refuses(options, data, message):
    assert_refused(mixture().fit(VALUES), options, data, message)


@pytest.mark.parametrize(
    ("model", "p0", "data", "message"),
    [
        (lambda X, a: np.log(a * X[:, 0]), [1], {}, r"NaN or infinity at p0"),
        (lambda X, a: a * X, [1], {}, r"model returned shape \(60, 2\).*X\[:, 0\]"),
        (lambda X, a: a * X[:, 0], [1, 2], {}, r"p0 has 2 value"),
        (lambda X, a: a * X[:, 0], [np.nan], {}, r"p0 contains NaN"),
        ("line", [1], {}, r"not callable"),
    ],
)
def test_the_curve_refuses(model, p0, data, message):
    with pytest.raises(ValueError, match=message):
        OutlierRobustCurveRegressor(model, p0).fit(X, Y, **data)


def test_gibbs_names_the_backends_that_take_limits():
    with pytest.raises(ValueError, match=r'cannot use x_err or censored. Use "emcee"'):
        regressor("gibbs").fit(X, Y, x_err=1)


def test_errors_are_remembered_only_if_they_were_one_number():
    model = regressor("em").fit(X, Y, y_err=50, x_err=1)
    np.testing.assert_allclose(model.predict_proba(X, Y)[:, 1], model.outlier_proba_)
    model.fit(X, Y, y_err=np.full(60, 50))
    with pytest.raises(ValueError, match="pass y_err="):
        model.predict_proba(X, Y)
    with pytest.raises(ValueError, match="Pass x_err to fit"):
        model.predict_proba(X, Y, y_err=50, x_err=1)


@pytest.mark.parametrize("model", [regressor("gibbs"), mixture(2, "gibbs")])
def test_an_interrupted_fit_leaves_the_estimator_as_it_was(model, monkeypatch):
    before = pickle.dumps(model.fit(VALUES, VALUES[:, 0] + np.arange(80) % 7))

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(_parallel.Runner, "map", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(pd.DataFrame(X, columns=["a", "b"]), Y)
    assert pickle.dumps(model) == before


def test_inputs_are_neither_changed_nor_shared():
    given = [X.copy(), Y.copy(), np.ones(60), np.full(60, 50.0), VALUES.copy()]
    copies = [array.copy() for array in given]
    models = (
        regressor().fit(*given[:3], y_err=given[3]),
        mixture().fit(given[4][::2]).partial_fit(given[4][1::2]),
    )
    before = pickle.dumps(models)
    for array, copy in zip(given, copies, strict=True):
        np.testing.assert_array_equal(array, copy)
        array[:] = 0
    assert pickle.dumps(models) == before
