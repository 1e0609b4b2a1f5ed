"""What the defaults choose on ordinary noise and real tables, and what they say if nothing fits."""

import numpy as np
import pytest
from helpers import PLAIN, UNCONVERGED, contaminated, ignoring, load, regressor
from scipy import stats
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

from skmix import FitWarning, OutlierRobustCurveRegressor

NOISES = {
    "proportional": lambda x: stats.norm(1 + 2 * x, 0.3 * x),
    "laplace": lambda x: stats.laplace(1 + 2 * x),
    "gamma": lambda x: stats.gamma(4, loc=2 * x - 3),
    "lognormal": lambda x: stats.lognorm(0.3, scale=1 + 2 * x),
    "poisson": lambda x: stats.poisson(1 + 2 * x),
}


def simulate(noise, n_rows, n_bad=0, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.uniform(0.2, 10, n_rows)
    truth = NOISES[noise](x)
    offsets = generator.choice([-1, 1], n_rows) * generator.uniform(6, 15, n_rows) * truth.std()
    return (
        x[:, None],
        truth.rvs(random_state=generator) + offsets * (np.arange(n_rows) < n_bad),
        truth,
    )


@pytest.mark.parametrize("n_bad", [0, 250])
@pytest.mark.parametrize("noise", NOISES)
def test_an_outlier_is_an_outlier_whatever_the_noise(noise, n_bad):
    X, y, truth = simulate(noise, 5000, n_bad)
    model = regressor().fit(X, y)
    assert model.outliers_[n_bad:].mean() < 0.01
    assert model.outliers_[:n_bad].sum() >= 0.97 * n_bad
    assert (model.scatter_model_ == "constant") == (noise in ("laplace", "gamma"))
    low, high = model.predict_interval(X).T
    covered = truth.cdf(high) - truth.cdf(low)
    for quarter in (X[:, 0] < 2.65, X[:, 0] > 7.55):
        assert 0.86 < covered[quarter].mean() < 0.93
    mean, std = model.predict(X, return_std=True)
    assert np.all(np.abs(mean - truth.mean()) < 4 * std)
    scatters = model.predict_scatter(X)
    assert np.median(np.abs(scatters / truth.std() - 1)) < 0.05
    assert np.quantile(scatters, 0.25) <= model.scatter_ <= np.quantile(scatters, 0.75)


def test_scatter_that_differs_by_group():
    generator = np.random.default_rng(0)
    X = np.column_stack([generator.normal(size=600), np.arange(600) % 2])
    model = regressor().fit(X, generator.normal(5 * X[:, 0], 1 + 3 * X[:, 1]))
    np.testing.assert_allclose(model.predict_scatter([[0, 0], [1e9, 1]]), [1, 4], rtol=0.15)
    assert "noise is normal, with a scatter that varies with x1." in model.summary()


def test_a_noisy_group_is_no_group_of_outliers():
    """In one data set of ten, the first fit flags nearly all of it."""
    stds, group = np.array([0.5, 1, 3, 1.5]), np.arange(200) % 4
    for seed in range(25):
        generator = np.random.default_rng(seed)
        X = np.column_stack([generator.uniform(0, 10, 200), np.eye(4)[group, 1:]])
        model = regressor("em").fit(X, generator.normal(2 * X[:, 0], stds[group]))
        assert model.scatter_model_ == "varying"
        assert model.outliers_.mean() < 0.05


@pytest.mark.filterwarnings("ignore:The outlier rate is on its", "ignore:The posterior has two")
@pytest.mark.parametrize(("share", "gap"), [(0.3, 6), (0.4, 8)])
@pytest.mark.parametrize(("n_rows", "n_sets"), [(200, 8), (3000, 2)])
def test_a_parallel_line_is_no_wide_noise(share, gap, n_rows, n_sets):
    is_bad = np.arange(n_rows) < share * n_rows
    for seed in range(n_sets):
        X, y = contaminated(n_rows, 2, 0, seed)
        model = regressor("em").fit(X, y + 0.5 * gap * is_bad)
        # Near one half, the tighter line can pass for the inliers. The fit must then say so.
        is_swapped = any("on its bound" in each for each in model.cautions_)
        assert np.mean(model.outliers_ == (is_bad ^ is_swapped)) > 0.97
        level = 1 + 0.5 * gap * is_swapped
        assert model.intercept_ == pytest.approx(level, abs=4 * 0.5 / np.sqrt(is_bad.sum()))


@pytest.mark.parametrize(("share", "offset", "spread"), [(0.2, 20, 0), (0.4, 20, 0), (0.4, 0, 25)])
def test_outliers_of_one_size_do_not_flatten_a_varying_scatter(share, offset, spread):
    X, y, truth = simulate("proportional", 3000)
    is_bad = np.arange(3000) < share * 3000
    model = regressor().fit(X, y + is_bad * np.random.default_rng(1).normal(offset, spread, 3000))
    assert model.outlier_fraction_ == pytest.approx(share, abs=0.03)
    assert model.outlier_mean_ == pytest.approx(offset, abs=0.5 + 4 * spread / np.sqrt(1200))
    assert np.median(np.abs(model.predict_scatter(X) / truth.std() - 1)) < 0.1


def test_a_long_tail_does_not_swallow_the_outliers_on_its_side():
    found = []
    for seed in range(25):
        X, y, _ = simulate("gamma", 200, 10, seed)
        with ignoring(UNCONVERGED):
            found.append(regressor(n_chains=2, n_draws=300, thin=1).fit(X, y).outliers_[:10])
    assert np.mean(found) >= 0.97


def test_many_outliers_on_one_side_leave_the_intercept():
    """The noise is its own quantiles, so that any error is a bias."""
    noise, generator = stats.norm.ppf((np.arange(70_000) + 0.5) / 70_000), np.random.default_rng(0)
    y = np.append(noise, generator.normal(generator.uniform(6, 20, 30_000)))
    model = regressor().fit(np.repeat([[-1], [1]], len(y), axis=0), np.tile(y, 2))
    assert abs(model.intercept_) < 0.75 / np.sqrt(140_000)


def test_a_curve_with_multiplicative_noise():
    def decay(X, height, time):
        return height * np.exp(-X[:, 0] / time)

    X = np.linspace(0, 10, 400)[:, None]
    y = (
        decay(X, 50, 3)
        * np.random.default_rng(0).normal(1, 0.1, 400)
        * (1 + (np.arange(400) % 40 == 0))
    )
    model = OutlierRobustCurveRegressor(decay, [30, 2], random_state=0).fit(X, y)
    np.testing.assert_allclose(model.params_, [50, 3], rtol=0.03)
    assert model.outliers_[::40].all()
    assert model.outliers_.sum() < 10 + 0.02 * 400


def test_the_simple_model_is_kept_for_normal_noise_and_for_published_models():
    model = regressor().fit(*contaminated(200))
    assert (model.scatter_model_, model.noise_shape_) == ("constant", "normal")
    assert (model.outlier_model_, model.backend_, model.cautions_) == ("residual", "gibbs", [])
    X, y, _ = simulate("lognormal", 500)
    for options in [{"priors": "flat"}, {"outlier_model": "background"}, PLAIN]:
        with ignoring("not clearly apart"):
            model = regressor("em", **options).fit(X, y)
        assert (model.scatter_model_, model.noise_shape_) == ("constant", "normal")


def test_a_background_is_recognised_and_leaves_no_bias():
    X, y = contaminated(100_000, 2, 0)
    line, generator = 1 + X @ [2, 3], np.random.default_rng(1)
    y[:30_000] = generator.normal(5, 8, 30_000)
    model = regressor().fit(X, y)
    assert model.outlier_model_ == "background"
    np.testing.assert_allclose(model.coef_, [2, 3], atol=3.5 * 0.5 / np.sqrt(70_000))
    assert model.outlier_mean_ == pytest.approx(np.mean((y - line)[:30_000]), abs=0.4)


def test_a_far_group_that_lies_on_the_line_is_a_background():
    generator = np.random.default_rng(0)
    X, y = contaminated(20_000, 2, 0)
    X[:3000], y[:3000] = generator.normal([6, -4], 0.4, (3000, 2)), generator.normal(1.5, 1.5, 3000)
    model = regressor().fit(X, y)
    assert (model.outlier_model_, model.cautions_) == ("background", [])
    np.testing.assert_allclose(model.coef_, [2, 3], atol=3.5 * 0.5 / np.sqrt(17_000))


@pytest.mark.parametrize("noise", [stats.norm, stats.expon])
def test_a_background_does_not_take_every_row_of_a_table_with_no_relation(noise):
    for seed in range(40):
        generator = np.random.default_rng([seed, 30, 10])
        X, y = generator.normal(size=(30, 10)), noise.rvs(size=30, random_state=generator)
        with ignoring(UNCONVERGED, "two modes", "not clearly apart", "that of least squares"):
            model = regressor(n_draws=100).fit(X, y)
        assert model.outliers_.mean() < 0.5


def fit_table(name, **options):
    options["serial_correlation"] = "ignore"  # Several are in some order.
    return regressor(**options).fit(load(name)[:, :-1], load(name)[:, -1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["engel", "quine", "hitters"])
def test_skewed_tables_have_few_outliers(name):
    with ignoring("that of least squares", "term seems to be missing"):
        model = fit_table(name)
    assert model.outliers_.mean() < 0.05
    low, high = model.predict_interval(load(name)[:, :-1], kind="any").T
    assert 0.85 < np.mean((low < load(name)[:, -1]) & (load(name)[:, -1] < high)) < 0.95


@pytest.mark.slow
@pytest.mark.parametrize(("name", "flagged"), [("coleman", {3, 18}), ("wood", {4, 6, 8, 19})])
def test_small_tables_keep_their_outliers_for_any_seed(name, flagged):
    with ignoring("two modes"):  # At 5,000 draws, the weights of wood's modes have an sd of 0.015.
        models = [fit_table(name, random_state=seed, n_draws=20_000) for seed in range(5)]
    assert set(np.flatnonzero(models[0].outliers_) + 1) == flagged
    assert np.ptp([model.outlier_proba_ for model in models], axis=0).max() < 0.05


def test_the_usual_suspects_of_stackloss_rank_first():
    assert set(np.argsort(-fit_table("stackloss").outlier_score_)[:2] + 1) == {4, 21}


def test_a_table_that_needs_logarithms_says_so():
    assert "a log scale" in fit_table("mammals", backend="em").summary()


def test_a_floor_in_a_real_table():
    model = fit_table("work_hours", backend="em")
    assert model.outliers_.mean() < 0.02 and "a y of 0, which is taken as" in model.summary()


@pytest.mark.parametrize("backend", ["gibbs", "hmc"])
def test_with_a_named_sampler_a_pile_names_censored_which_cures_it(backend):
    generator = np.random.default_rng(0)
    x = generator.uniform(0.2, 12, 500)
    y = np.clip(generator.normal(0.7 + 0.8 * x, 0.8), 1, 5)
    with pytest.warns(FitWarning) as caught:
        model = regressor(backend).fit(x[:, None], y)
    assert model.cautions_ == [str(warning.message) for warning in caught]
    assert "piles up on" in model.cautions_[0] and "censored=" in model.cautions_[0]
    cured = regressor().fit(x[:, None], y, censored=1 * (y == 5) - (y == 1))
    assert cured.coef_[0] == pytest.approx(0.8, abs=0.1)


def test_many_limits_are_no_bend():
    """Near a limit, only the rows that lie above the line are measured."""
    generator = np.random.default_rng(0)
    x = generator.uniform(0, 4, 5000)
    y = generator.normal(x)
    model = regressor().fit(x[:, None], np.maximum(y, 3), censored=-1 * (y < 3))
    assert not model.cautions_


@pytest.mark.parametrize("n_rows", [200, 5000])
@pytest.mark.parametrize("extra", [lambda x: 0.2 * x**2, lambda x: 3 * np.maximum(x - 8, 0) ** 2])
def test_a_missing_term_is_named(n_rows, extra):
    generator = np.random.default_rng(0)
    x = generator.uniform(0, 10, n_rows)
    model = regressor("em").fit(x[:, None], generator.normal(2 * x + extra(x), 0.5))
    assert "OutlierRobustAdditiveRegressor learns bends" in model.summary()


@pytest.mark.parametrize("options", [PLAIN, {"backend": "gibbs"}])
def test_flagged_rows_that_are_not_apart_warn(options):
    X, y, _ = simulate("gamma", 1500)
    with pytest.warns(FitWarning, match='not clearly apart.*noise_shape.* at "auto"'):
        regressor(**options).fit(X, y)


def test_a_rate_on_its_bound_warns():
    X, y = contaminated(400, 1, 200)
    with pytest.warns(FitWarning, match="rate is on its bound"):
        regressor("em").fit(X, y)


def test_a_column_that_is_tiny_in_most_rows():
    bump = np.exp(-(((np.arange(200) - 100) / 2) ** 2) / 2)
    y = np.random.default_rng(0).normal(1 + 10 * bump, 0.2)
    model = regressor().fit(bump[:, None], y)
    assert model.coef_[0] == pytest.approx(np.polyfit(bump, y, 1)[0], abs=0.05)


BASES = {
    "radial": lambda x: np.exp(-(((x - np.linspace(0, 10, 20)) / 0.4) ** 2) / 2),
    "splines": SplineTransformer(12).fit_transform,
    "powers": PolynomialFeatures(11).fit_transform,
    "interactions": lambda x: PolynomialFeatures(3).fit_transform(
        np.hstack([np.sin(x), np.exp(x / 2), x])
    ),
}


@pytest.mark.parametrize("basis", BASES)
def test_bases_on_a_clean_sine(basis):
    generator = np.random.default_rng(0)
    x = generator.uniform(0, 10, (300, 1))
    X = BASES[basis](x)
    model = regressor("em").fit(X, generator.normal(np.sin(x[:, 0]), 0.1))
    assert model.outliers_.mean() < 0.02
    assert np.std(model.predict(X) - np.sin(x[:, 0])) < 0.05


def test_columns_that_are_half_zeros_make_no_row_far():
    generator = np.random.default_rng(0)
    X = generator.uniform(20, 200, (600, 4)) * (generator.random((600, 4)) < [0.52, 0.55, 0.6, 1])
    y = generator.normal(X.sum(axis=1))
    assert "leverage_outlier_fraction" not in regressor("em").fit(X, y).posterior_
    X[0, 1] = -999  # Column 0 is mostly zeros, so it has no distance.
    assert "leverage_outlier_fraction" in regressor("em").fit(X, y).posterior_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "gibbs", "noise_shape": "flexible"}, "needs constant, normal noise.*hmc"),
        ({"fit_scatter": False, "scatter_model": "varying"}, "fit_scatter=True"),
        ({"backend": "hmc", "priors": {"coef": stats.logistic()}}, 'cannot use priors.*"emcee"'),
        ({"noise_shape": "t"}, "noise_shape='t' is not an option"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        regressor(**options).fit(*contaminated(), y_err=0.5)


@pytest.mark.slow
def test_normal_data_mostly_keep_the_quick_sampler():
    backends = []
    for seed in range(30):
        generator = np.random.default_rng(seed)
        X = generator.uniform(0, 10, (200, 3))
        backends.append(regressor().fit(X, generator.normal(X @ [2, 1, 0.5])).backend_)
    assert backends.count("gibbs") > 20
