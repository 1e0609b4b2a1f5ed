"""Data and naive formulas that several test files use."""

import copy
import os
import re
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import special, stats

from skmix import BayesianGaussianMixture1D, OutlierRobustAdditiveRegressor, OutlierRobustRegressor
from skmix.regression import _estimator, _fit

DATA = Path(__file__).parent / "data"
EMCEE = pytest.param("emcee", marks=pytest.mark.slow)
REGRESSION_BACKENDS = ["em", "gibbs", EMCEE]
PLAIN = {"scatter_model": "constant", "noise_shape": "normal"}
UNCONVERGED = "chains have not converged"
MIXTURE_BACKENDS = ["em", "lbfgs", "gibbs", "metropolis"]
MIXTURE_SAMPLERS = ["gibbs", "metropolis"]


def load(name):
    folder = DATA.parents[1] / "docs" / "examples" if name in ("two_means", "engel") else DATA
    return np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1, ndmin=2)


def regressor(backend="auto", **options):
    return OutlierRobustRegressor(**{"backend": backend, "random_state": 0, **options})


def additive(backend="auto", **options):
    return OutlierRobustAdditiveRegressor(**{"backend": backend, "random_state": 0, **options})


def mixture(n_components=2, backend="em", **options):
    return BayesianGaussianMixture1D(
        n_components, **{"backend": backend, "random_state": 0, **options}
    )


def posterior_and_mode(model, *data, **per_row):
    """Fit a regressor, and return the posterior and the best mode that its backend was given."""
    with mock.patch.object(_fit, "run_backend", wraps=_fit.run_backend) as spy:
        model.fit(*data, **per_row)
    posterior, modes, *_ = spy.call_args.args
    return posterior, modes[0]


def with_model_options(monkeypatch, **changes):
    """Make choices that no argument offers."""
    read = _estimator.read_model_options
    monkeypatch.setattr(
        _estimator, "read_model_options", lambda *given: read(*given)._replace(**changes)
    )


def in_full(regressor):
    """Return a copy that averages every prediction over all the draws."""
    full, result = copy.copy(regressor), regressor._result
    full._result = result._replace(predictor=result.predictor._replace(condensed=[]))
    return full


@contextmanager
def warns_of(*patterns):
    """Each pattern must be in a warning, and each warning must have a pattern."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    messages = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
    found = np.array([[bool(re.search(p, each)) for each in messages] for p in patterns])
    assert found.any(axis=0).all() and found.any(axis=1).all(), messages


@contextmanager
def ignoring(*patterns):
    """For warnings that only some of a test's fits raise. Any other is still an error."""
    with warnings.catch_warnings():
        for pattern in patterns:
            warnings.filterwarnings("ignore", f".*{pattern}", UserWarning)
        yield


def contaminated(n_rows=100, n_columns=2, n_bad=10, seed=0):
    """y = 1 + 2 x0 + 3 x1 + ... with normal noise of 0.5; the first rows are 10 to 20 sd off."""
    generator = np.random.default_rng(seed)
    X = generator.standard_normal((n_rows, n_columns))
    y = generator.normal(1 + X @ np.arange(2.0, 2 + n_columns), 0.5)
    y[:n_bad] += generator.choice([-1, 1], n_bad) * generator.uniform(5, 10, n_bad)
    return X, y


def assert_flags(model, bad, noise):
    """Every bad row is flagged, and no good one whose ``noise`` is within twice its sd of 0.5."""
    is_bad = np.isin(np.arange(len(model.outliers_)), bad)
    assert model.outliers_[is_bad].all()
    assert not model.outliers_[~is_bad & (np.abs(noise) < 2 * 0.5)].any()


def assert_distributed(draws, cdf, ess):
    """At each decile, the draws' share is within four standard errors of ``cdf``."""
    levels = np.arange(1, 10) / 10
    errors = np.abs(cdf(np.quantile(draws, levels)) - levels)
    np.testing.assert_array_less(errors, 4 * np.sqrt(levels * (1 - levels) / ess))


def groups(sizes, means, stds, seed=0):
    generator = np.random.default_rng(seed)
    return generator.normal(np.repeat(means, sizes), np.repeat(stds, sizes))[:, None]


def mixture_log_density(x, weights, means, stds):
    return special.logsumexp(
        stats.norm.logpdf(np.reshape(x, (-1, 1)), means, stds), b=weights, axis=1
    )


def assert_same_posterior(first, second, names):
    """Mean ranks within 4.5 standard errors of each other, and central widths within 15%."""
    for name in names:
        one, other = first.posterior_[name], second.posterior_[name]
        flat = [draws.reshape(-1, *draws.shape[2:]) for draws in (one, other)]
        ranks = stats.rankdata(np.concatenate(flat), axis=0)
        gap = ranks[: len(flat[0])].mean(axis=0) - ranks[len(flat[0]) :].mean(axis=0)
        error = ranks.std(axis=0) * np.sqrt(1 / first.ess_[name] + 1 / second.ess_[name])
        assert np.all(np.abs(gap) < 4.5 * error), name
        widths = [stats.iqr(draws, axis=(0, 1)) for draws in (one, other)]
        np.testing.assert_allclose(*widths, rtol=0.15, err_msg=name)


def component_ranks(draws, truth):
    """The share of the draws under each of two components' true values."""
    return {
        (name, k): np.mean(draws[name][..., k] < truth[name][k]) for name in truth for k in (0, 1)
    }


def replicates(count):
    """``benchmarks/calibration.py`` asks for more."""
    return range(count * int(os.environ.get("CALIBRATION_FACTOR", "1")))


def assert_calibrated(ranks):
    """Simulation-based calibration: the truth's rank among the draws is uniform."""
    for name in ranks[0]:
        values = np.array([each[name] for each in ranks])
        assert stats.kstest(values, "uniform").pvalue > 0.001, name
        assert stats.kstest(np.abs(2 * values - 1), "uniform").pvalue > 0.001, name


def slope_and_level(X, slope, level):
    """The curve in the stored pickles, which find it by this name."""
    return level + slope * X[:, 0]


def run(script, folder=None, **variables):
    """Run a script in a new process, and return what it printed. Empty variables are unset."""
    environment = {key: str(value) for key, value in {**os.environ, **variables}.items() if value}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
