"""Vague priors, and SciPy's newer distribution classes."""

import pickle

import joblib
import numpy as np
import pytest
from helpers import (
    REGRESSION_BACKENDS,
    UNCONVERGED,
    contaminated,
    groups,
    ignoring,
    mixture,
    regressor,
)
from scipy import stats
from sklearn.base import clone

X, Y = contaminated(60, 2, 10)
VALUES = groups([60, 40], [0, 6], [1, 1])
needs_new_classes = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")


@pytest.mark.slow
@pytest.mark.parametrize("backend", REGRESSION_BACKENDS)
@pytest.mark.parametrize(
    ("name", "prior"),
    [
        ("outlier_std", stats.invgamma(1e-3, scale=1e-3)),
        ("outlier_std", stats.gamma(1e-3, scale=1e3)),
        ("outlier_std", stats.halfcauchy(scale=1e10)),
        ("outlier_mean", stats.uniform(-10, 1e30)),
        ("scatter", stats.invgamma(1e-3, scale=1e-3)),
    ],
)
def test_a_vague_prior_leaves_the_answer_to_the_data(backend, name, prior):
    model = regressor(backend, outlier_model="residual", priors={name: prior}).fit(X, Y)
    residuals = Y - 1 - X @ [2, 3]
    assert model.outliers_[:10].all()
    assert model.scatter_ == pytest.approx(residuals[10:].std(), rel=0.15)
    assert np.median(model.posterior_["outlier_std"]) == pytest.approx(
        residuals[:10].std(), rel=0.2
    )


@pytest.mark.parametrize("backend", REGRESSION_BACKENDS)
def test_a_vague_prior_on_outliers_that_are_not_there(backend):
    model = regressor(backend, priors={"outlier_std": stats.invgamma(1e-3, scale=1e-3)}, thin=2)
    with ignoring(UNCONVERGED, "not clearly apart"):
        model.fit(X[10:], Y[10:])
    # This prior lets outliers be as narrow as inliers, which leaves only the slopes determined.
    np.testing.assert_allclose(model.coef_, [2, 3], atol=3 * 0.5 / np.sqrt(50))


NEWER = {
    "normal": lambda: (stats.Normal(mu=[2.5, 3], sigma=0.02), stats.norm([2.5, 3], 0.02)),
    "standard": lambda: (stats.Normal(), stats.norm()),
    "uniform": lambda: (stats.Uniform(a=2.3, b=[2.5, 4]), stats.uniform(2.3, [0.2, 1.7])),
    "shifted": lambda: (
        stats.Normal(mu=2, sigma=0.1) + np.array([0.5, 1]),
        stats.norm([2.5, 3], 0.1),
    ),
    "truncated": lambda: (
        stats.truncate(stats.Normal(mu=3, sigma=0.1), 1, 4),
        stats.truncnorm(-20, 10, 3, 0.1),
    ),
    "mixture": lambda: (stats.Mixture([stats.Normal(mu=3, sigma=0.1)] * 2), stats.norm(3, 0.1)),
}


@needs_new_classes
@pytest.mark.parametrize("kind", NEWER)
@pytest.mark.filterwarnings("ignore:.*a prior on the relation")  # These priors pull hard.
def test_newer_classes_are_the_frozen_ones_also_after_a_copy(kind):
    newer, frozen = NEWER[kind]()
    expected = regressor("em", priors={"coef": frozen}, n_draws=50).fit(X, Y).coef_
    model = regressor("em", priors={"coef": newer}, n_draws=50)
    for each in (model, clone(model), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(each.fit(X, Y).coef_, expected, atol=1e-4)
    with joblib.parallel_config(backend="loky"):
        np.testing.assert_allclose(model.set_params(n_jobs=2).fit(X, Y).coef_, expected, atol=1e-4)


@needs_new_classes
def test_newer_classes_in_a_mixture():
    newer = {"means": stats.Normal(mu=3, sigma=0.5)}
    model = clone(mixture(priors=newer)).fit(VALUES)
    plain = mixture(priors={"means": stats.norm(3, 0.5)}).fit(VALUES)
    np.testing.assert_allclose(model.means_, plain.means_)
    with pytest.raises(ValueError, match="not a frozen continuous"):
        mixture(priors={"means": stats.Normal}).fit(VALUES)
