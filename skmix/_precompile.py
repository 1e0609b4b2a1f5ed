"""Compiling ahead of the first fit."""

import warnings
from pathlib import Path

import numpy as np
from scipy import stats

from ._numerics._cache import KernelCache, cache_folder
from ._warnings import warn
from .mixture._estimator import BayesianGaussianMixture1D
from .regression.data._options import COUNTS
from .regression.line._estimator import OutlierRobustRegressor
from .regression.model._likelihood import SHAPES

_LONG_COLUMN = 60_000  # Long enough to be sorted and binned by compiled code.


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
    short = {"n_chains": 1, "n_draws": 10, "n_warmup": 10, "random_state": 0}
    shapes = [shape for shape in SHAPES if shape != COUNTS]  # Those run on the normal's code.
    regressors = [
        OutlierRobustRegressor(backend="gibbs"),
        OutlierRobustRegressor(backend="gibbs", priors={"coef": stats.cauchy()}),
        *(OutlierRobustRegressor(backend="hmc", noise_shape=shape) for shape in shapes),
    ]
    mixtures = [
        BayesianGaussianMixture1D(backend="gibbs"),
        BayesianGaussianMixture1D("auto", backend="gibbs", max_components=2),
        BayesianGaussianMixture1D(backend="metropolis"),
        BayesianGaussianMixture1D(backend="metropolis", step_size=0.1),
    ]
    with warnings.catch_warnings(action="ignore"):  # These runs are too short to converge.
        for regressor in regressors:
            regressor.set_params(**short).fit(few, y).predict_interval(few, kind="any")
        with_errors = OutlierRobustRegressor(backend="em", random_state=0).fit(few, y, x_err=0.1)
        with_errors.predict_interval(few, kind="mean")
        BayesianGaussianMixture1D(allow_outliers=True, random_state=0).fit(X).predict(few)
        for mixture in mixtures:
            mixture.set_params(**short).fit(few)
    if KernelCache.last_failure is None:
        return cache_folder()
    warn(
        f"The compiled code could not be saved ({KernelCache.last_failure}), so other processes "
        "will compile it again. Set NUMBA_CACHE_DIR to a folder that can be written."
    )
    return None
