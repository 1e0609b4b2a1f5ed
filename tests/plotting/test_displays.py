"""What the displays draw."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from astropy.table import Table
from helpers import additive, contaminated, groups, mixture, mixture_log_density, regressor
from scipy import stats
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from skmix import plotting

X, Y = contaminated(50, 2, 5)
VALUES = groups([70, 50], [0, 5], [1, 0.6])
NAME = r"cost $\notacommand$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_regression_with_errors_and_limits():
    x, y = contaminated(50, 1, 5)
    data = {
        "y_err": np.linspace(0.4, 0.6, 50),
        "x_err": 0.05,
        "censored": np.repeat([0, -1, 1], [47, 2, 1]),
    }
    model, ax = regressor("em").fit(x, y, **data), plt.subplots()[1]
    display = plotting.RegressionDisplay.from_estimator(model, x, y, coverage=0.8, ax=ax, **data)
    assert display.ax_ is ax
    np.testing.assert_allclose(display.scatter_.get_offsets(), np.column_stack([x, y]))
    np.testing.assert_allclose(display.scatter_.get_array(), model.outlier_proba_)
    grid, line = display.line_.get_data()
    np.testing.assert_allclose(line, model.intercept_ + model.coef_ * grid)
    band = model.predict_interval(grid[:, None], 0.8, kind="mean")
    np.testing.assert_allclose(
        np.unique(display.band_.get_paths()[0].vertices[:, 1]), np.unique(band)
    )
    x_bars, y_bars = (np.ptp(bars.get_segments(), axis=1) / 2 for bars in display.errorbars_[2])
    np.testing.assert_allclose(x_bars[:, 0], 0.05)
    np.testing.assert_allclose(y_bars[:47, 1], data["y_err"][:47])
    np.testing.assert_array_equal([display.limits_.Y, display.limits_.V], [y[47:], [-1, -1, 1]])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_pipeline_is_drawn_over_its_own_input(frame):
    x, y = contaminated(50, 1, 5)
    table, y = frame({NAME: x[:, 0]}), pd.Series(y + x[:, 0] ** 2, name="price")
    pipeline = make_pipeline(PolynomialFeatures(2), regressor()).fit(table, y)
    display = plotting.RegressionDisplay.from_estimator(pipeline, table, y)
    grid, curve = display.line_.get_data()
    np.testing.assert_allclose(curve, pipeline.predict(frame({NAME: grid})))
    assert (display.ax_.get_xlabel(), display.ax_.get_ylabel()) == (NAME, "price")
    display.figure_.canvas.draw()  # As a formula, the name would raise here.


def test_an_astropy_table_with_a_masked_row():
    x, y = contaminated(50, 1, 5)
    table = Table({"x": np.ma.array(x[:, 0], mask=np.arange(50) == 9)})
    display = plotting.RegressionDisplay.from_estimator(regressor().fit(table, y), table, y)
    np.testing.assert_allclose(display.scatter_.get_offsets()[:, 1], np.delete(y, 9))


def test_the_inliers_band_and_the_residuals():
    generator = np.random.default_rng(0)
    x = generator.uniform(1, 10, (300, 1))
    y = generator.normal(2 * x[:, 0], 0.3 * x[:, 0]) + 99 * (np.arange(300) < 5)
    model = regressor("em").fit(x, y)
    display = plotting.RegressionDisplay.from_estimator(model, x, y, inlier_band=True)
    widths = np.ptp(display.inlier_band, axis=1) / 2 / stats.norm.ppf(0.95)
    np.testing.assert_allclose(widths[30:-10], 0.3 * display.grid[30:-10], rtol=0.2)
    assert display.inlier_band_ is not None
    display = plotting.ResidualDisplay.from_estimator(model, x, y)
    expected = (y - model.predict(x)) / model.predict_scatter(x)
    np.testing.assert_allclose(display.scatter_.get_offsets()[:, 1], expected, rtol=0.03)
    levels = (np.arange(len(display.observed)) + 0.5) / len(display.observed)
    np.testing.assert_allclose(display.quantiles_.get_xdata(), stats.norm.ppf(levels), atol=1e-9)


def test_terms_with_their_partial_residuals():
    generator, days = np.random.default_rng(0), np.arange(200)
    table = pd.DataFrame({NAME: generator.normal(size=200), "shop": np.tile(list("abcd"), 50)})
    table["day"] = pd.to_datetime(days, unit="D")
    truth = table[NAME] * (1 + days % 4) - days % 4 + np.sin(days / 20)
    y = generator.normal(truth, 0.2) + 99 * (days == 0)
    model = additive().fit(table, y)
    display = plotting.TermDisplay.from_estimator(model, table, y)
    display.figure_.canvas.draw()
    assert [ax.get_title() for ax in display.ax_] == model.terms_
    assert [len(lines) for lines in display.lines_] == [1, 1, 1, 4]
    assert [label.get_text() for label in display.ax_[1].get_xticklabels()] == list("dcba")
    partial = model.predict_terms(table) + (y - model.predict(table))[:, None]
    np.testing.assert_allclose([each.residuals for each in display.panels.values()], partial.T)
    grid, curve = display.lines_[0][0].get_data()
    np.testing.assert_allclose(curve, model.predict_terms(table[:100].assign(**{NAME: grid}))[:, 0])
    assert display.ax_[0].get_ylim()[1] < 30
    assert plotting.ResidualDisplay.from_estimator(model, table, y).outlier_proba[0] > 0.99
    line = additive().fit(X[:, :1], Y)
    assert plotting.RegressionDisplay.from_estimator(line, X[:, :1], Y).line_ is not None
    with pytest.raises(ValueError, match="selects no term"):
        plotting.TermDisplay.from_estimator(model, table, y, terms=["week"])


def test_frozen_estimators():
    x, y = contaminated(50, 1, 5)
    model = regressor("em").fit(x, y, x_err=0.05)
    display = plotting.RegressionDisplay.from_estimator(FrozenEstimator(model), x, y)
    np.testing.assert_allclose(display.scatter_.get_array(), model.outlier_proba_)
    np.testing.assert_allclose(display.x_err, 0.05)
    table = pd.DataFrame({"speed": VALUES[:, 0]})
    frozen = FrozenEstimator(make_pipeline(StandardScaler(), mixture()).fit(table))
    with np.errstate(all="raise"):
        assert plotting.MixtureDisplay.from_estimator(frozen, table).label == "speed"
        assert "means[1]" in plotting.TraceDisplay.from_estimator(frozen).draws


def test_several_columns_give_residuals():
    model = regressor().fit(X, Y)
    points = plotting.RegressionDisplay.from_estimator(model, X, Y).scatter_.get_offsets()
    np.testing.assert_allclose(points, np.column_stack([model.predict(X), Y - model.predict(X)]))


@pytest.mark.parametrize("backend", ["em", "gibbs"])
def test_mixture(backend):
    table = pd.DataFrame({"other": -VALUES[:, 0], NAME: VALUES[:, 0]})
    model = mixture(2, backend).fit(table)
    display = plotting.MixtureDisplay.from_estimator(model, table, column=NAME, bins=20)
    np.testing.assert_allclose(
        display.histogram_.get_data().values, np.histogram(VALUES, 20, density=True)[0]
    )
    grid, total = display.line_.get_data()
    np.testing.assert_allclose(sum(line.get_ydata() for line in display.component_lines_), total)
    expected = model.weights_[1, 0] * stats.norm.pdf(grid, model.means_[1, 0], model.stds_[1, 0])
    np.testing.assert_allclose(display.component_lines_[0].get_ydata(), expected, atol=0.005)
    assert np.all(((display.band[:, 0] < total) & (total < display.band[:, 1]))[total > 0.01])
    assert display.threshold_lines_[0].get_xdata()[0] == model.thresholds_[1, 0]
    assert display.ax_.get_xlabel() == NAME
    display.figure_.canvas.draw()


def test_corner_and_traces():
    table = pd.DataFrame(X, columns=[NAME, "age"])
    pipeline = make_pipeline(StandardScaler(), regressor()).fit(table, Y)
    coef = pipeline[-1].posterior_["coef"]
    corner = plotting.CornerDisplay.from_estimator(
        pipeline, parameters=["coef"], ax=plt.subplots(2, 2)[1]
    )
    assert [ax.get_xlabel() for ax in corner.ax_[1]] == [f"coef[{NAME}]", "coef[age]"]
    np.testing.assert_allclose(corner.ax_[1, 0].lines[0].get_xydata(), coef.reshape(-1, 2))
    traces = plotting.TraceDisplay.from_estimator(pipeline)
    np.testing.assert_allclose(
        [line.get_ydata() for line in traces.lines_["coef[age]"]], coef[..., 1]
    )
    for display in (corner, traces):
        display.figure_.canvas.draw()


def test_number_of_components():
    model = mixture("auto", "gibbs", max_components=4).fit(VALUES)
    bars = plotting.ComponentCountDisplay.from_estimator(model).bars_
    np.testing.assert_allclose([bar.get_center()[0] for bar in bars], [1, 2, 3, 4])
    np.testing.assert_allclose([bar.get_height() for bar in bars], model.n_components_proba_)
    with pytest.raises(ValueError, match='n_components="auto"'):
        plotting.ComponentCountDisplay.from_estimator(mixture().fit(VALUES))


@pytest.mark.parametrize("backend", ["em", "metropolis"])
def test_contours(backend):
    model = mixture(2, backend).fit(VALUES)
    display = plotting.LikelihoodContourDisplay.from_estimator(model, VALUES)
    expected = mixture_log_density(
        VALUES, model.weights_, display.grid[[10, 50]], model.stds_
    ).sum()
    assert display.log_likelihood[50, 10] == pytest.approx(expected)
    path = model.trace_["means"] if backend == "em" else model.posterior_["means"][0]
    np.testing.assert_array_equal(display.path_.get_xydata(), path)


def test_the_wrong_estimator_and_a_missing_extra(monkeypatch):
    model = mixture().fit(VALUES)
    with pytest.raises(TypeError, match="Pass a fitted skmix regressor"):
        plotting.RegressionDisplay.from_estimator(model, X, Y)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        plotting.MixtureDisplay.from_estimator(model, VALUES)


def test_a_spike_does_not_hide_the_other_group():
    values = groups([600, 400], [0, 5], [0, 1])
    display = plotting.MixtureDisplay.from_estimator(mixture().fit(values), values)
    assert 1 < display.ax_.get_ylim()[1] / (0.4 * stats.norm.pdf(0)) < 3


def test_an_outer_crossing_is_drawn():
    values = groups([3000, 3000], [2, 5], [0.3, 1.5])
    model = mixture().fit(values)
    (line,) = plotting.MixtureDisplay.from_estimator(model, values).crossing_lines_
    assert line.get_xdata()[0] < 2
    assert model.predict_proba([line.get_xdata()[:1]])[0, 0] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("kind", ["counts", "truncated", "censored", "strays"])
def test_the_histogram_follows_the_density_of_columns_as_they_come(kind):
    values, censored, options = groups([12_000, 8_000], [0, 4], [1, 0.8]), None, {}
    if kind == "counts":
        values = np.log(np.exp(values / 2 + 2).round())
    elif kind == "truncated":
        values, options = values[values > 0][:, None], {"truncation": (0, None)}
    elif kind == "censored":
        values, censored = values.clip(0), -1 * (values < 0)
    else:
        values[::20], values[1::10] = np.linspace(-50, 50, 1000)[:, None], -999
        options = {"allow_outliers": True}
    model = mixture(**options).fit(values, censored=censored)
    display = plotting.MixtureDisplay.from_estimator(model, values, censored=censored)
    widths = np.diff(display.edges)
    fitted = np.interp(display.edges[:-1] + widths / 2, display.grid, display.density)
    assert np.abs(display.heights - fitted) @ widths < 0.08
    np.testing.assert_allclose(display.components.sum(axis=0), display.density, atol=1e-3)
    assert np.ptp(display.edges) < 15
    assert len(display.limit_lines_) == (kind in ("truncated", "censored"))
    some = {"X": values[2::50], "censored": censored if censored is None else censored[2::50]}
    contours = plotting.LikelihoodContourDisplay.from_estimator(model, **some)
    second, first = np.unravel_index(
        contours.log_likelihood.argmax(), contours.log_likelihood.shape
    )
    np.testing.assert_allclose(contours.grid[[first, second]], model.means_, atol=0.3)
