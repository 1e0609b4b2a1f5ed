"""The export to ArviZ."""

import sys

import numpy as np
import pandas as pd
import pytest
from helpers import EMCEE, contaminated, groups, in_full, mixture, mixture_log_density, regressor
from scipy import special

from skmix import OutlierRobustCurveRegressor

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")
X, Y = contaminated(60)
VALUES = groups([70, 50], [0, 5], [1, 0.6])


@pytest.fixture
def arviz():
    return pytest.importorskip("arviz")


def loo_total(arviz, data):
    result = arviz.loo(data)
    return result.elpd if hasattr(result, "elpd") else result.elpd_loo


@pytest.mark.parametrize("backend", ["em", "gibbs", EMCEE])
def test_regression(arviz, backend):
    table = pd.DataFrame(X, columns=["mass", "age"])
    model = regressor(backend).fit(table, Y)
    data = model.to_arviz()
    assert data.posterior["coef"].dims == ("chain", "draw", "feature")
    assert "coef[age]" in arviz.summary(data).index
    pointwise = data.log_likelihood["y"].values
    density = in_full(model).log_predictive_density(table, Y)
    np.testing.assert_allclose(special.logsumexp(pointwise, axis=(0, 1), b=1 / 4000), density)
    assert 2 < density.sum() - loo_total(arviz, data) < 12  # About the seven parameters.
    if backend != "em":
        np.testing.assert_allclose(model.rhat_["coef"], arviz.rhat(data)["coef"], rtol=1e-6)
        np.testing.assert_allclose(model.ess_["coef"], arviz.ess(data)["coef"], rtol=1e-6)


def test_curve(arviz):
    model = OutlierRobustCurveRegressor(
        lambda X, a, b, c: a + b * X[:, 0] + c * X[:, 1], [0, 1, 1], backend="em", random_state=0
    )
    data = model.fit(X, Y).to_arviz()
    assert list(data.posterior["parameter"].values) == ["a", "b", "c"]
    assert loo_total(arviz, data) == pytest.approx(
        loo_total(arviz, regressor("em").fit(X, Y).to_arviz()), abs=1
    )


@pytest.mark.parametrize("backend", ["em", "gibbs"])
@pytest.mark.parametrize("n_columns", [1, 2])
def test_mixture(arviz, backend, n_columns):
    values = np.hstack([VALUES, -VALUES])[:, :n_columns]
    model = mixture(2, backend).fit(values)
    data = model.to_arviz()
    assert data.posterior["means"].dims[-1] == "component"
    assert len(arviz.summary(data)) == 7 * n_columns
    last = [
        model.posterior_[name][-1, -1].reshape(n_columns, 2)
        for name in ("weights", "means", "stds")
    ]
    expected = sum(mixture_log_density(x, *own) for x, *own in zip(values.T, *last, strict=True))
    (pointwise,) = data.log_likelihood.data_vars.values()
    np.testing.assert_allclose(pointwise[-1, -1], expected)
    assert 3 * n_columns < model.log_likelihood_ - loo_total(arviz, data) < 7 * n_columns


def test_a_large_fit_leaves_out_the_log_likelihood(arviz):
    with pytest.warns(UserWarning, match="no log_likelihood group"):
        data = mixture().fit(groups([6000, 6000], [0, 5], [1, 1])).to_arviz()
    assert data.posterior["means"].shape == (4, 1000, 2)


def test_missing_arviz(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        mixture().fit(VALUES).to_arviz()
