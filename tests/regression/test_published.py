"""Published data sets, against importance sampling, Foreman-Mackey's figures and R's lmrob."""

from contextlib import nullcontext

import numpy as np
import pytest
from helpers import REGRESSION_BACKENDS, load, regressor, warns_of
from scipy import stats

from skmix.datasets import load_hogg2010

HOGG, LINE15 = load_hogg2010(), load("line15")
TABLES = {
    "hogg2010": (HOGG.data, HOGG.target, HOGG.y_err),
    "line15": (LINE15[:, :1], LINE15[:, 1], LINE15[:, 2]),
    **{
        name: (load(name)[:, :-1], load(name)[:, -1], None)
        for name in ("stars_cyg", "hbk", "telef")
    },
}
HOGGS_MODEL = {"outlier_model": "background", "guard_leverage": False}
PRIORS = {
    "line15": {
        "coef": stats.uniform(0.1, 1.8),
        "intercept": stats.uniform(-0.9, 1.8),
        "outlier_fraction": stats.uniform(0, 1),
        "outlier_mean": stats.uniform(-2.4, 4.8),
        "outlier_std": stats.loguniform(np.e**-3.6, np.e**2.6),
    },
    "hogg2010": {
        "coef": stats.t(2, scale=2**-0.5),
        "intercept": stats.uniform(-2000, 4000),
        "outlier_fraction": stats.uniform(0, 1),
        "outlier_mean": stats.uniform(0, 700),
        "outlier_std": stats.loguniform(np.e**-5, np.e**5),
    },
}
MOMENTS = {
    "line15": {
        "coef": (1.001, 0.059),
        "intercept": (0.062, 0.081),
        "outlier_fraction": (0.316, 0.126),
    },
    "hogg2010": {
        "coef": (2.238, 0.128),
        "intercept": (35.0, 20.9),
        "outlier_fraction": (0.301, 0.129),
    },
}
INLIER_PROBA = {
    "line15": ".351 .934 .001 .952 .001 .888 .883 .830 .857 .968 .000 .995 .995 .995 .978",
    "hogg2010": ".719 .000 .000 .000 .904 .993 .824 .859 .832 .724 "
    ".907 .642 .818 .952 .865 .758 .801 .930 .924 .928",
}
FOREMAN_MACKEY = ".357 .941 .000 .954 .000 .888 .883 .825 .852 .968 .000 .994 .995 .995 .976"


def fit(name, backend, **options):
    X, y, y_err = TABLES[name]
    return regressor(backend, **options).fit(X, y, y_err=y_err)


def assert_inlier_proba(model, listed, tolerance):
    expected = np.array(listed.split(), dtype=float)
    np.testing.assert_allclose(1 - model.outlier_proba_, expected, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["gibbs", "hmc", "emcee"])
@pytest.mark.parametrize("name", PRIORS)
def test_hoggs_model_run_long(name, backend):
    model = fit(name, backend, priors=PRIORS[name], n_draws=5000, **HOGGS_MODEL)
    assert_inlier_proba(model, INLIER_PROBA[name], 0.02)
    if name == "line15":
        assert_inlier_proba(model, FOREMAN_MACKEY, 0.02)
    for parameter, (mean, std) in MOMENTS[name].items():
        assert abs(getattr(model, f"{parameter}_") - mean) < 0.1 * std
        assert model.posterior_[parameter].std() == pytest.approx(std, rel=0.1)


@pytest.mark.parametrize("name", PRIORS)
def test_emcee_with_the_default_draws(name):
    assert_inlier_proba(
        fit(name, "emcee", priors=PRIORS[name], **HOGGS_MODEL), INLIER_PROBA[name], 0.03
    )


def test_maximum_likelihood():
    model = fit("hogg2010", "em", priors="flat", **HOGGS_MODEL)
    assert model.coef_[0] == pytest.approx(2.25882, abs=1e-5)
    assert model.intercept_ == pytest.approx(32.003, abs=1e-3)
    assert model.outlier_fraction_ == pytest.approx(0.25728, abs=1e-5)
    assert (model.outlier_mean_, model.outlier_std_) == pytest.approx((447.39, 71.27), abs=0.01)
    assert model.log_likelihood_ == pytest.approx(-105.1744, abs=1e-4)


def test_trusting_every_row_gives_weighted_least_squares():
    model = regressor("em", priors="flat", **HOGGS_MODEL)
    with pytest.warns(UserWarning, match="fit_scatter=True"):
        model.fit(HOGG.data, HOGG.target, y_err=HOGG.y_err, outlier_prior=0)
    assert model.coef_[0] == pytest.approx(1.077, abs=1e-3)
    assert model.intercept_ == pytest.approx(213.3, abs=0.05)


@pytest.mark.parametrize("backend", REGRESSION_BACKENDS)
@pytest.mark.parametrize(
    ("name", "low", "high", "flagged", "perhaps"),
    [
        ("hogg2010", 2.1, 2.4, {2, 3, 4}, set()),
        ("line15", 0.9, 1.1, {3, 5, 11}, {1}),
        ("stars_cyg", 1.8, 3.2, {11, 20, 30, 34}, {7}),
        ("hbk", [0.035, -0.009, -0.104], [0.135, 0.091, -0.004], set(range(1, 11)), set()),
        ("telef", 0.105, 0.115, set(range(15, 22)), {14}),
    ],
)
def test_defaults(name, low, high, flagged, perhaps, backend):
    with warns_of("Neighbouring rows") if name == "stars_cyg" else nullcontext():
        model = fit(name, backend)  # The stars are listed in groups of like brightness.
    assert np.all((low < model.coef_) & (model.coef_ < high))
    assert set(np.flatnonzero(model.outliers_) + 1) - perhaps == flagged
    assert model.converged_


@pytest.mark.parametrize("backend", ["auto", "em"])
@pytest.mark.parametrize("outlier_model", ["residual", "background"])
def test_hoggs_table_with_all_its_errors(backend, outlier_model):
    errors = {"y_err": HOGG.y_err, "x_err": HOGG.x_err, "xy_corr": HOGG.xy_corr}
    model = regressor(backend, outlier_model=outlier_model).fit(HOGG.data, HOGG.target, **errors)
    assert list(np.flatnonzero(model.outliers_) + 1) == [2, 3, 4]
    np.testing.assert_allclose(
        model.predict_proba(HOGG.data, HOGG.target, **errors)[:, 1], model.outlier_proba_
    )


@pytest.mark.parametrize("backend", REGRESSION_BACKENDS)
def test_halved_error_bars_get_a_scatter_unless_it_is_forbidden(backend):
    with pytest.warns(UserWarning) as caught:
        regressor(backend, fit_scatter=False).fit(HOGG.data, HOGG.target, y_err=HOGG.y_err / 2)
    assert any("fit_scatter=True" in str(warning.message) for warning in caught)
    cured = regressor(backend).fit(HOGG.data, HOGG.target, y_err=HOGG.y_err / 2)
    assert set(np.flatnonzero(cured.outliers_) + 1) - {1} == {2, 3, 4}
