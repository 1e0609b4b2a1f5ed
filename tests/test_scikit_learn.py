"""The estimators inside scikit-learn's checks, pipelines and searches."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import (
    REGRESSION_BACKENDS,
    additive,
    contaminated,
    groups,
    mixture,
    mixture_log_density,
    regressor,
)
from scipy import sparse
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler
from sklearn.utils import estimator_checks

from skmix import EXPECTED_FAILED_CHECKS, OutlierRobustCurveRegressor, log_predictive_scorer

SHORT = {"n_chains": 1, "n_draws": 50, "n_warmup": 10, "thin": 1, "n_init": 2}
X, Y = contaminated(90, 1, 9)
Y_ERR = np.linspace(0.4, 0.6, 90)
FOLDS = KFold(3, shuffle=True, random_state=0)


def on_fifth_column(X, intercept, slope):
    """The fifth column is the informative one in scikit-learn's regression check."""
    return intercept + slope * X[:, min(4, X.shape[1] - 1)]


def run_checks(estimator, expected=None):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        results = estimator_checks.check_estimator(
            estimator, expected_failed_checks=expected, on_skip=None
        )
    assert len(results) > 40
    others = {each["check_name"] for each in results if each["status"] != "passed"}
    # scikit-learn skips its array API check unless an environment variable is set.
    assert others - {"check_array_api_input"} == set(expected or ())


@pytest.mark.parametrize("backend", REGRESSION_BACKENDS)
def test_check_regressor(backend):
    run_checks(regressor(backend, **SHORT), EXPECTED_FAILED_CHECKS)


def test_without_membership_no_check_fails():
    run_checks(regressor(membership=False, **SHORT))


@pytest.mark.slow
def test_check_the_richest_regressor():
    options = {"scatter_model": "varying", "noise_shape": "flexible", **SHORT}
    run_checks(regressor("hmc", **options), EXPECTED_FAILED_CHECKS)


def test_check_additive_regressor():
    run_checks(additive(**SHORT), EXPECTED_FAILED_CHECKS)


@pytest.mark.slow
def test_check_curve_regressor():
    model = OutlierRobustCurveRegressor(on_fifth_column, (0, 1), **SHORT)
    run_checks(model, EXPECTED_FAILED_CHECKS)


@pytest.mark.parametrize("size", [2, "auto"])
def test_check_mixture(size):
    run_checks(mixture(size, max_components=3, **SHORT))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "backend"), [(2, "lbfgs"), (2, "gibbs"), (2, "metropolis"), ("auto", "gibbs")]
)
def test_check_the_mixtures_other_backends(size, backend):
    run_checks(mixture(size, backend, max_components=3, **SHORT))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform_pandas",
    ],
)
def test_further_checks_of_names(name):
    getattr(estimator_checks, name)("mixture", mixture(**SHORT))
    if "dataframe" in name:
        getattr(estimator_checks, name)("regressor", regressor(**SHORT))


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield request.param


def test_pipeline(routing):
    pipeline = make_pipeline(StandardScaler(), regressor())
    pipeline.fit(X, Y, **{"y_err" if routing else "outlierrobustregressor__y_err": Y_ERR})
    direct = regressor().fit(X, Y, y_err=Y_ERR)
    np.testing.assert_allclose(
        pipeline.predict(X, return_std=True), direct.predict(X, return_std=True), atol=1e-6
    )
    np.testing.assert_allclose(
        pipeline.predict_proba(X, y=Y, y_err=Y_ERR)[:, 1], direct.outlier_proba_, atol=1e-6
    )
    assert pipeline.score(X, Y) == pytest.approx(direct.score(X, Y))


def test_cross_validation_splits_the_errors(routing):
    scoring = log_predictive_scorer if routing else "r2"
    result = cross_validate(regressor(), X, Y, cv=FOLDS, params={"y_err": Y_ERR}, scoring=scoring)
    for score, (train, test) in zip(result["test_score"], FOLDS.split(X), strict=True):
        model = regressor().fit(X[train], Y[train], y_err=Y_ERR[train])
        density = model.log_predictive_density(X[test], Y[test], y_err=Y_ERR[test]).mean()
        assert score == pytest.approx(density if routing else model.score(X[test], Y[test]))


def test_the_scorer_without_routing_says_how_to_get_the_errors():
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        cross_validate(
            regressor(),
            X,
            Y,
            params={"y_err": Y_ERR},
            scoring=log_predictive_scorer,
            error_score="raise",
        )


@pytest.mark.parametrize("is_curve", [False, True])
def test_routing_carries_every_per_row_argument(is_curve):
    model = (
        OutlierRobustCurveRegressor(on_fifth_column, (0, 1), backend="em", random_state=0)
        if is_curve
        else regressor("em")
    )
    per_row = {
        "y_err": Y_ERR,
        "censored": -1 * (np.arange(90) % 9 == 8),
        "outlier_prior": np.full(90, 0.1),
    }
    per_row["sample_weight"] = np.arange(90) % 2 + 1
    if not is_curve:
        per_row.update(x_err=np.full((90, 1), 0.05), xy_corr=np.full((90, 1), 0.2))
    with sklearn.config_context(enable_metadata_routing=True):
        scoring = {"density": log_predictive_scorer}
        scores = cross_validate(
            make_pipeline(model), X, Y, cv=FOLDS, params=per_row, scoring=scoring
        )
    train, test = next(FOLDS.split(X))
    model.fit(X[train], Y[train], **{name: values[train] for name, values in per_row.items()})
    weights = per_row.pop("sample_weight")[test]
    density = model.log_predictive_density(
        X[test], Y[test], **{name: values[test] for name, values in per_row.items()}
    )
    assert scores["test_density"][0] == pytest.approx(np.average(density, weights=weights))


@pytest.mark.slow
@pytest.mark.filterwarnings(  # Of the wrong degrees.
    "ignore:The (rows scatter|posterior has|chains have|residuals bend|outlier rate is on)",
    "ignore:.*(not clearly apart|that of least squares|gather at some fitted values)",
)
def test_grid_search_finds_the_degree_and_flags_the_outliers(routing):
    pipeline = make_pipeline(PolynomialFeatures(include_bias=False), regressor("em"))
    grid, scores = {"polynomialfeatures__degree": [1, 2, 4, 6]}, []
    for seed in range(7):  # Any cross-validation now and then prefers a superfluous term.
        generator = np.random.default_rng(seed)
        x, y_err = generator.uniform(-2, 2, (150, 1)), generator.uniform(0.2, 0.4, 150)
        y = generator.normal(1 - x[:, 0] + 2 * x[:, 0] ** 2, y_err)
        y[:30] += generator.choice([-1, 1], 30) * generator.uniform(4, 30, 30)
        errors = {"y_err": y_err} if routing else {}
        search = GridSearchCV(pipeline, grid, scoring=log_predictive_scorer, cv=FOLDS)
        search = pickle.loads(pickle.dumps(search.fit(x, y, **errors)))
        scores.append(search.cv_results_["mean_test_score"])
        flagged = search.best_estimator_.predict_proba(x, y=y, **errors)[:, 1] > 0.5
        assert not search.best_estimator_[-1].cautions_
        assert flagged[:30].all()
        assert flagged[30:].mean() < 0.03
    line, square, _, sixth = np.mean(scores, axis=0)
    assert line + 1 < sixth < square
    with pytest.warns(
        UserWarning, match=r"predict_proba\(X, y=y\).*best_estimator_.*outlier_proba_"
    ):
        assert np.median(search.predict_proba(x)[:, 1]) == pytest.approx(0.2, abs=0.05)


def test_grid_search_splits_the_errors_without_routing():
    search = GridSearchCV(regressor(), {"fit_intercept": [False, True]}, cv=FOLDS)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        search.fit(X, Y, y_err=Y_ERR)
    assert search.best_params_ == {"fit_intercept": True}
    assert search.best_estimator_.scatter_ == 0


def test_stacking(routing):
    stack = StackingRegressor(
        [("robust", regressor()), ("plain", LinearRegression())], regressor("em"), cv=FOLDS
    )
    stack.fit(X, Y, **({"y_err": Y_ERR} if routing else {}))
    assert (stack.estimators_[0].scatter_ == 0) == routing
    assert np.abs(stack.predict(X) - 1 - 2 * X[:, 0]).mean() < 0.2


def test_mixture_in_a_pipeline_and_a_search(routing):
    frame = pd.DataFrame({"mass": groups([100] * 3, [0, 6, 12], [1] * 3)[:, 0]})
    pipeline = make_pipeline(StandardScaler(), mixture()).set_output(transform="pandas")
    search = GridSearchCV(
        pipeline, {"bayesiangaussianmixture1d__n_components": [1, 2, 3]}, cv=FOLDS
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        memberships = search.fit(frame).transform(frame)
    assert list(memberships.columns) == [f"mass_component{k}" for k in range(3)]
    assert np.mean(search.predict(frame) == np.arange(300) // 100) > 0.98


@pytest.mark.filterwarnings("ignore:(Some components|A component|The posterior has)")
def test_a_search_scores_a_mixture_with_its_one_error(routing):
    values = groups([150, 150], [0, 6], [0.9, 0.9])
    search = GridSearchCV(mixture(), {"n_components": [1, 2]}, cv=FOLDS).fit(values, x_err=0.9)
    assert search.best_params_ == {"n_components": 2}
    model = search.best_estimator_
    for error, given in ((0.9, {}), (0, {"x_err": 0})):
        stds = np.hypot(model.stds_, error)
        expected = mixture_log_density(values, model.weights_, model.means_, stds)
        assert model.score(values, **given) == pytest.approx(expected.mean())
    np.testing.assert_allclose(model.score_samples(values), expected)  # Exact, as documented.


def test_a_mixtures_score_asks_for_errors_that_were_per_row():
    values, x_err = groups([100, 100], [0, 6], [1, 1]), np.linspace(0.1, 0.8, 200)
    model = mixture().fit(values, x_err=x_err)
    with pytest.warns(UserWarning, match=r"Pass x_err=.*enable_metadata_routing") as caught:
        assert model.score(values) == model.score(values, x_err=0)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("fit_scatter", ["auto", True])
def test_errors_that_a_target_transformer_left_behind_warn(fit_scatter):
    inner = regressor(fit_scatter=fit_scatter)
    model = TransformedTargetRegressor(inner, transformer=StandardScaler())
    with pytest.warns(UserWarning, match=r"y_err are .* as large.*TransformedTarget") as caught:
        model.fit(X, 10 * Y, y_err=5)
    stated = float(re.search(r"about (\d+) times", str(caught[0].message))[1])
    assert stated == pytest.approx(np.std(10 * Y), rel=0.35)
    model.fit(X, 10 * Y, y_err=5 / np.std(10 * Y))
    assert model.regressor_.outliers_[:9].all()


@pytest.mark.parametrize("model", [regressor("em"), mixture(1)])
def test_x_errors_that_a_scaler_left_behind_warn(model):
    with sklearn.config_context(enable_metadata_routing=True), pytest.warns(UserWarning) as caught:
        make_pipeline(StandardScaler(), model).fit(100 * X, Y, x_err=10)
    assert any("x_err are about" in str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.parametrize("n_rows", [5, 12, 60])
def test_honest_error_bars_are_seldom_called_too_large(n_rows):
    generator = np.random.default_rng(0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(100):
            x = generator.normal(size=(n_rows, 2))
            regressor("em", n_draws=10).fit(x, generator.normal(x[:, 0]), y_err=1)
    assert sum("as large as" in str(warning.message) for warning in caught) <= 1


def test_one_hot_columns_may_be_sparse():
    labels = np.arange(90)[:, None] % 3
    y = Y - 2 * X[:, 0] + np.array([0, 4, -3])[labels[:, 0]]
    pipeline = make_pipeline(OneHotEncoder(), regressor()).fit(labels, y)
    expected = [y[9:][labels[9:, 0] == label].mean() for label in range(3)]
    np.testing.assert_allclose(pipeline.predict([[0], [1], [2]]), expected, atol=0.05)
    proba = pipeline.predict_proba(labels, y=y)[:, 1]
    np.testing.assert_allclose(proba, pipeline[-1].outlier_proba_)
    with pytest.raises(ValueError, match=r"sparse.*limit of 50,000,000 cells"):
        regressor().fit(sparse.eye(10**5, 1000, format="csr"), np.zeros(10**5))


def test_the_scorer_looks_through_frozen_and_nested_pipelines():
    inner = make_pipeline("passthrough", regressor("em"))
    pipeline = make_pipeline(StandardScaler(), inner).fit(X, Y)
    expected = regressor("em").fit(X, Y).log_predictive_density(X, Y).mean()
    assert log_predictive_scorer(FrozenEstimator(pipeline), X, Y) == pytest.approx(expected)


def test_routing_carries_the_mixtures_errors():
    values, x_err = groups([100, 100], [0, 6], [1, 1]), np.linspace(0.1, 0.8, 200)[:, None]
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_validate(mixture(), values, cv=FOLDS, params={"x_err": x_err})["test_score"]
    train, test = next(FOLDS.split(values))
    model = mixture().fit(values[train], x_err=x_err[train])
    assert scores[0] == pytest.approx(model.score(values[test], x_err=x_err[test]))
