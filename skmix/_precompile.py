"""Compiling ahead of the first fit."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from ._numerics._cache import KernelCache, cache_folder
from ._warnings import warn
from .mixture._estimator import BayesianGaussianMixture1D
from .regression.data._options import COUNTS, FLEXIBLE, NORMAL
from .regression.line._estimator import OutlierRobustRegressor

_LONG_COLUMN = 2_000  # Long enough to be binned.


def precompile() -> Path | None:
    """Compile the code of every estimator and backend now, so that no later fit waits for it.

    Call it when building an image, or once on each machine of a cluster. It takes two minutes.
    Set ``NUMBA_CACHE_DIR`` if another user will run the fits. The result suits processors of
    this machine's kind; others compile their own.

    Returns
    -------
    pathlib.Path or None
        The folder that holds the compiled code; None, with a warning, if it could not be saved.
    """
    generator = np.random.default_rng(0)
    X = generator.normal(size=(_LONG_COLUMN, 1))
    X[::2] += 6
    few, y = X[:100], generator.normal(X[:100, 0])
    y[:30] += np.resize([20, 20, -20], 30)  # Outliers on both sides suggest their richest shape.
    limits, weights = 1 * (few > 7), np.resize([1, 2], len(y))
    short = {"n_chains": 1, "n_draws": 10, "n_warmup": 10, "random_state": 0}
    measured = {"y": y, "x_err": 0.1, "censored": limits.ravel()}
    regressions: list[tuple[dict[str, Any], dict[str, Any]]] = [
        ({"backend": "gibbs"}, {"y": y, "sample_weight": weights}),
        ({"backend": "gibbs", "priors": {"coef": stats.cauchy()}}, {"y": y}),
        ({"backend": "hmc", "noise_shape": COUNTS}, {"y": np.abs(y).round()}),
        ({"backend": "hmc", "noise_shape": NORMAL}, measured),
        ({"backend": "hmc", "noise_shape": FLEXIBLE}, measured),
        ({"backend": "hmc", "noise_shape": FLEXIBLE}, {"y": y}),
    ]
    mixtures = [
        BayesianGaussianMixture1D(backend="gibbs"),
        BayesianGaussianMixture1D("auto", backend="gibbs", max_components=2),
        BayesianGaussianMixture1D(backend="metropolis"),
        BayesianGaussianMixture1D(backend="metropolis", step_size=0.1),
    ]
    with warnings.catch_warnings(action="ignore"):  # These runs are too short to converge.
        for options, arguments in regressions:
            regressor = OutlierRobustRegressor(**options).set_params(**short).fit(few, **arguments)
            regressor.predict_interval(few, kind="any")
            regressor.predict_interval(few, kind="mean")
        BayesianGaussianMixture1D(allow_outliers=True, random_state=0).fit(X).predict(few)
        BayesianGaussianMixture1D(random_state=0).fit(few, censored=limits).predict(few)
        for mixture in mixtures:
            mixture.set_params(**short).fit(few, sample_weight=weights)
    if KernelCache.last_failure is None:
        return cache_folder()
    warn(
        f"The compiled code could not be saved ({KernelCache.last_failure}), so other processes "
        "will compile it again. Set NUMBA_CACHE_DIR to a folder that can be written."
    )
    return None
