"""Reading X from y."""

import math

import numpy as np
import pytest
from helpers import PLAIN, contaminated, regressor
from scipy import optimize, stats

from skmix import OutlierRobustCurveRegressor


def curve(model, p0):
    return OutlierRobustCurveRegressor(model, p0, backend="em", random_state=0)


@pytest.mark.parametrize(("slope", "origin"), [(2, 0), (-3e-9, 1e12)])
def test_a_line_against_fiellers_interval(slope, origin):
    x = origin + np.linspace(0, 20, 40) / abs(slope)
    y = np.random.default_rng(0).normal(1 + slope * (x - origin))
    model = regressor(**PLAIN).fit(x[:, None], y, outlier_prior=0)
    line, offsets = stats.linregress(x, y), x - x.mean()
    std = line.stderr * np.linalg.norm(offsets)

    def excess(at, value, side):
        error = std * np.sqrt(1 + 1 / 40 + (at - x.mean()) ** 2 / (offsets @ offsets))
        return line.intercept + line.slope * at + side * stats.t.ppf(0.95, 38) * error - value

    values, span = np.sign(slope) * np.array([-15.0, 3, 12, 50]), 10 * np.ptp(x)
    expected = np.sort(
        [
            [
                optimize.brentq(excess, origin - span, origin + span, (each, side))
                for side in (-1, 1)
            ]
            for each in values
        ]
    )
    ends = model.predict_inverse_interval(values)
    np.testing.assert_array_less(
        np.abs(ends - expected).max(axis=1), 0.04 * np.ptp(expected, axis=1)
    )
    np.testing.assert_allclose(
        model.predict(model.predict_inverse(values)[:, None]), values, atol=1e-5
    )


def saturation(X, top, half):
    return top * X[:, 0] / (half + X[:, 0])


@pytest.fixture(scope="module")
def assay():
    X = np.repeat(np.geomspace(0.01, 100, 10), 12)[:, None]
    y = saturation(X, 10, 3) * np.random.default_rng(0).normal(1, 0.04, len(X))
    return curve(saturation, [5, 1]).fit(X, y)


def test_the_ends_are_where_the_band_meets_y_under_a_varying_scatter(assay):
    y = np.array([0.05, 0.4, 5, 8])
    low, high = assay.predict_inverse_interval(y, 0.8).T
    assert assay.scatter_model_ == "varying"
    np.testing.assert_allclose(assay.predict_interval(low[:, None], 0.8)[:, 1], y, rtol=1e-3)
    np.testing.assert_allclose(assay.predict_interval(high[:, None], 0.8)[:, 0], y, rtol=1e-3)
    np.testing.assert_allclose(assay.predict(assay.predict_inverse(y)[:, None]), y, rtol=1e-4)


def test_a_y_on_or_beyond_the_plateau_has_an_open_interval(assay):
    low, high = assay.predict_inverse_interval([9.7, 10.3, 1e6]).T
    assert np.all((low > 10) & (low < 100) & (high == np.inf))
    assert assay.predict_inverse([10.3]) == np.inf


def test_a_model_that_raises_beyond_its_domain():
    def logarithm(X, level, slope):
        return np.array([level + slope * math.log(x) for x in X[:, 0]])

    X = np.geomspace(1, 100, 20)[:, None]
    model = curve(logarithm, [1, 1]).set_params(n_draws=25)
    model.fit(X, np.random.default_rng(0).normal(logarithm(X, 0, 1), 0.01))
    assert model.predict_inverse([-3, 6]) == pytest.approx(np.exp([-3, 6]), rel=0.03)


def test_error_bars_for_each_row_and_masked_rows():
    X, y = contaminated(100, 1)
    model = regressor("em").fit(X, y, y_err=np.full(100, 0.5))
    with pytest.raises(ValueError, match="pass y_err="):
        model.predict_inverse_interval([1.0])
    errors = np.linspace(1, 3, 40)
    values = np.ma.array(np.ones(40), mask=np.arange(40) == 7)
    widths = np.ptp(model.predict_inverse_interval(values, y_err=errors), axis=1)
    expected = np.where(values.mask, np.nan, 2 * 1.645 * errors / model.coef_[0])
    np.testing.assert_allclose(widths, expected, rtol=0.02)


def test_what_has_no_inverse_is_refused():
    X = np.linspace(-1, 2, 30)[:, None]
    y = np.random.default_rng(0).normal(X[:, 0] ** 2, 0.01)
    model = curve(lambda X, a: a * X[:, 0] ** 2, [2]).fit(X, y)
    with pytest.raises(ValueError, match="not monotone over the data, from X=-1 to 2"):
        model.predict_inverse([1.0])
    with pytest.raises(ValueError, match="X has 2 columns"):
        regressor("em").fit(*contaminated()).predict_inverse_interval([1.0])
    with pytest.raises(ValueError, match="y contains NaN"):
        model.predict_inverse([np.nan])
