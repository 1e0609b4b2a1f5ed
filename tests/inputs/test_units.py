"""Whatever has an astropy unit gives the result of the same numbers converted by hand."""

import pickle

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from astropy.table import Column, QTable, Table
from astropy.units import imperial
from helpers import contaminated, groups, mixture, regressor
from scipy import stats

from skmix import OutlierRobustCurveRegressor

X, Y = (np.round(100 * each) for each in contaminated(60, 2, 6))
VALUES = np.round(100 * groups([40, 40], [0, 8], [1, 1]))
TABLE = QTable({"length": X[:, 0] * u.m, "time": X[:, 1] * u.s})


def assert_same_fit(first, second):
    for name, draws in first.posterior_.items():
        rounding = 1e-9 * draws.std()  # A draw may fall next to zero.
        np.testing.assert_allclose(draws, second.posterior_[name], 1e-5, rounding, err_msg=name)


def test_quantities_are_converted():
    plain = regressor("em").fit(X, Y, y_err=50, x_err=np.full(X.shape, 2))
    table = QTable({"length": X[:, 0] * u.m, "time": X[:, 1] * u.s})
    x_err = QTable({"length": np.full(60, 200) * u.cm, "time": np.full(60, 2000) * u.ms})
    model = regressor("em").fit(table, Y * u.kg, y_err=50_000 * u.g, x_err=x_err)
    np.testing.assert_allclose(model.coef_, plain.coef_)
    table["length"] = table["length"].to(u.km)
    proba = model.predict_proba(table, (Y * u.kg).to(u.g), x_err=x_err)
    np.testing.assert_allclose(proba[:, 1], plain.outlier_proba_, atol=1e-9)
    with pytest.raises(ValueError, match="y_err is in 's', which cannot be converted to 'kg'"):
        model.fit(table, Y * u.kg, y_err=50 * u.s)

    model = mixture(fixed_means=[np.nan, 0.8] * u.km).fit(VALUES * u.m, x_err=3000 * u.cm)
    plain = mixture(fixed_means=[np.nan, 800]).fit(VALUES, x_err=30)
    np.testing.assert_allclose(model.stds_, plain.stds_)
    np.testing.assert_array_equal(model.predict((VALUES * u.m).to(u.km)), plain.predict(VALUES))


def test_errors_of_magnitudes():
    model = regressor("em").fit(X, Y / 100 * u.ABmag, y_err=500 * u.mmag)
    np.testing.assert_allclose(model.coef_, regressor("em").fit(X, Y / 100, y_err=0.5).coef_)


@pytest.mark.parametrize(
    "wrap",
    [
        xr.DataArray,
        lambda quantity: xr.DataArray(quantity).chunk(25),
        lambda quantity: da.from_array(quantity, chunks=25, asarray=False),
        np.ma.array,
        list,
    ],
)
def test_a_wrapper_does_not_hide_a_unit(wrap):
    model = regressor("em").fit(wrap(X * u.s), wrap(Y * u.m), y_err=wrap(np.full(60, 0.05) * u.km))
    plain = regressor("em").fit(X, Y, y_err=50)
    assert_same_fit(model, plain)
    np.testing.assert_allclose(model.predict(wrap(1000 * X * u.ms)), plain.predict(X))


SMOOT, WIDGET = u.def_unit("smoot", 1.7018123456 * u.m), u.def_unit("widget")


@pytest.mark.parametrize(
    ("unit", "error"),
    [
        (imperial.ft, 600 * imperial.inch),
        (SMOOT, 50 * 1.7018123456 * u.m),
        (WIDGET / u.s, 3000 * WIDGET / u.min),
        (u.K, 50 * u.deg_C),
        (u.deg_C, 90 * imperial.deg_F),
        (imperial.deg_F, 50 / 1.8 * u.K),
    ],
)
@pytest.mark.parametrize("equivalencies", [[], u.temperature()], ids=["plain", "temperature"])
def test_errors_and_widths_are_differences(unit, error, equivalencies):
    with u.set_enabled_equivalencies(equivalencies):
        model = pickle.loads(pickle.dumps(regressor("em").fit(X, Y * unit, y_err=error)))
        plain = regressor("em").fit(X, Y, y_err=50)
        assert_same_fit(model, plain)
        proba = model.predict_proba(X, Y * unit, y_err=error)[:, 1]
        np.testing.assert_allclose(proba, plain.outlier_proba_)
        model = mixture(fixed_stds=[np.nan, error]).fit(VALUES * unit, x_err=error)
        assert_same_fit(model, mixture(fixed_stds=[np.nan, 50]).fit(VALUES, x_err=50))


def test_values_keep_their_zero_point():
    model = mixture().fit((VALUES + 500) * u.K)
    with u.set_enabled_equivalencies(u.temperature()):
        assert model.cdf(226.85 * u.deg_C) == pytest.approx(model.cdf(500))


def test_an_error_in_a_reciprocal_unit_is_refused():
    with u.set_enabled_equivalencies(u.spectral()), pytest.raises(ValueError, match="y_err is in"):
        regressor("em").fit(X, Y * u.nm, y_err=50 * u.Hz)


def test_widths_of_magnitudes():
    model = mixture(fixed_stds=[1, 1] * u.mag, fixed_means=[0, np.nan] * u.ABmag)
    plain = mixture(fixed_stds=[1, 1], fixed_means=[0, np.nan]).fit(VALUES / 100)
    assert_same_fit(model.fit(VALUES / 100 * u.ABmag), plain)


def test_a_unit_that_astropy_cannot_read():
    table, y = Table([Column(VALUES[:60, 0], "rate", unit="counts/pix")]), Column(Y, unit="DN/read")
    expected = mixture().fit(VALUES[:60]).predict_proba(VALUES[:60])
    np.testing.assert_allclose(mixture().fit(table).predict_proba(table), expected)
    model = regressor("em", priors={"coef": stats.norm(0, 10)}).fit(table, y)
    np.testing.assert_allclose(model.predict_proba(table, y)[:, 1], model.outlier_proba_)
    with pytest.raises(ValueError, match="in 's', which cannot be converted to 'counts/pix'"):
        model.predict(Table([Column([1.0], "rate", unit="s")]))


@pytest.mark.parametrize(
    ("name", "given", "plain"),
    [
        ("intercept", stats.norm(0.001 * u.km, 10 * u.cm), stats.norm(1, 0.1)),
        ("intercept", stats.t(300 * u.percent, 0.1 * u.km, 2), stats.t(3, 100, 2)),
        ("outlier_mean", stats.norm(0.2 * u.km, 0.1 * u.km), stats.norm(200, 100)),
        ("outlier_std", stats.loguniform(1 * u.cm, 2 * u.km), stats.loguniform(0.01, 2000)),
        ("scatter", stats.halfnorm(scale=0.02 * u.km), stats.halfnorm(scale=20)),
        ("outlier_fraction", stats.uniform(0, 8 * u.percent), stats.uniform(0, 0.08)),
        (
            "coef",
            stats.norm([2 * u.m / u.km, 3.6 * u.km / u.h], [0.1, 10 * u.cm / u.s]),
            stats.norm([0.002, 1], 0.1),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*it may be at odds with the data")  # As these priors are.
def test_a_regressions_priors(name, given, plain):
    model = regressor("em", priors={name: given}).fit(TABLE, Y * u.m)
    assert_same_fit(model, regressor("em", priors={name: plain}).fit(X, Y))


def test_priors_on_temperatures():
    priors = {"intercept": stats.norm(-170 * u.deg_C, 2 * u.deg_C)}
    priors["coef"] = stats.norm(2 * u.deg_C / u.s, 1.8 * imperial.deg_F / u.s)
    priors["outlier_mean"] = stats.norm(5 * u.deg_C, 100 * u.K)
    plain = {"intercept": (103.15, 2), "coef": (2, 1), "outlier_mean": (5, 100)}
    with u.set_enabled_equivalencies(u.temperature()):
        model = regressor("em", priors=priors).fit(X * u.s, Y * u.K)
    plain = {name: stats.norm(*arguments) for name, arguments in plain.items()}
    assert_same_fit(model, regressor("em", priors=plain).fit(X, Y))


def test_a_prior_with_a_unit_that_the_data_lack_or_contradict():
    model = regressor("em", priors={"intercept": stats.norm(100 * u.m, 100 * u.cm)})
    with pytest.warns(UserWarning, match=r"priors\['intercept'\] is in 'm'.*plain numbers"):
        model.fit(X, Y)
    assert_same_fit(model, regressor("em", priors={"intercept": stats.norm(100, 1)}).fit(X, Y))
    with pytest.raises(ValueError, match=r"priors\['intercept'\] is in 'm'.*converted to 'kg'"):
        model.fit(X, Y * u.kg)


def test_a_mixtures_settings_follow_each_columns_unit():
    priors = {"means": stats.norm(0.4 * u.km, 50 * u.m)}
    priors["variances"] = stats.invgamma(3, scale=0.02 * u.km**2)
    table = QTable({"near": VALUES[:, 0] * u.m, "far": VALUES[:, 0] / 1000 * u.km})
    model = mixture(priors=priors, fixed_weights=[np.nan, 30 * u.percent]).fit(table[10:])
    priors = {"means": stats.norm(400, 50), "variances": stats.invgamma(3, scale=2e4)}
    plain = mixture(priors=priors, fixed_weights=[np.nan, 0.3]).fit(VALUES[10:])
    for name in ("means_", "stds_"):
        expected = np.outer([1, 1e-3], np.sort(getattr(plain, name)))
        np.testing.assert_allclose(np.sort(getattr(model, name)), expected, rtol=1e-4)
    np.testing.assert_allclose(model.ppf(30 * u.percent), model.ppf(0.3))


def test_a_curves_priors_and_result():
    def line(X, level, slope):
        return (level + slope * X[:, 0]) / 1000 * u.km

    def fit(model, p0, prior, y):
        options = {"backend": "em", "random_state": 0, "priors": {"params": prior}}
        return OutlierRobustCurveRegressor(model, p0, **options).fit(X, y)

    y = Y - 3 * X[:, 1]
    model = fit(line, [1 * u.m, 1], stats.norm([0.09 * u.km, 0], 5), y * u.m)
    plain = fit(lambda X, a, b: a + b * X[:, 0], [1, 1], stats.norm([90, 0], 5), y)
    np.testing.assert_allclose(model.params_, plain.params_, rtol=1e-5)
    np.testing.assert_allclose(model.predict(X), plain.predict(X), rtol=1e-4)


def test_percentages_are_fractions():
    given = {"outlier_prior": 0.5 * u.percent, "xy_corr": 30 * u.percent}
    model = regressor("em").fit(X, Y, np.full(60, 200) * u.percent, y_err=50, x_err=2, **given)
    given = {"outlier_prior": 0.005, "xy_corr": 0.3}
    plain = regressor("em").fit(X, Y, np.full(60, 2) * u.count, y_err=50, x_err=2, **given)
    assert_same_fit(model, plain)
    with pytest.raises(ValueError, match=r"outlier_prior is in 'm'.*without a unit"):
        model.fit(X, Y, outlier_prior=0.5 * u.m)
