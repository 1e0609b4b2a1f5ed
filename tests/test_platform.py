"""Workers, progress, the compile cache, memory caps and imports."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from helpers import contaminated, groups, mixture, quietly, regressor
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import skmix
from skmix.inference import _parallel

X, Y = contaminated(60)
VALUES = groups([60, 40], [0, 6], [1, 1])
FITS = {
    **{f"regression {name}": (regressor(name), X) for name in ("em", "gibbs", "emcee")},
    **{
        f"mixture {name}": (mixture(2, name), VALUES)
        for name in ("em", "lbfgs", "gibbs", "metropolis")
    },
    "mixture auto": (mixture("auto", "gibbs", max_components=3), VALUES),
    "columns": (mixture(), np.hstack([VALUES, -VALUES, VALUES**2])),
}


def fit(name, **options):
    model, data = FITS[name]
    with quietly():
        return clone(model).set_params(n_draws=200, n_warmup=40, **options).fit(data, Y)


def assert_same_draws(first, second):
    for name, draws in first.posterior_.items():
        np.testing.assert_array_equal(draws, second.posterior_[name])


@pytest.mark.parametrize("name", FITS)
def test_the_result_does_not_depend_on_the_workers(name, monkeypatch):
    state = np.random.get_state()  # noqa: NPY002
    alone = fit(name)
    with joblib.parallel_config(backend="loky"):
        assert_same_draws(alone, fit(name, n_jobs=2))
    monkeypatch.setattr(_parallel, "_WORTH_THREADS", 0)
    assert_same_draws(alone, fit(name, n_jobs=2))
    other = fit(name, random_state=None).posterior_
    assert any(np.any(draws != other[key]) for key, draws in alone.posterior_.items())
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_dask_workers_do_the_work():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:

        def on_dask(work):
            before = client.run(lambda dask_worker: dask_worker.state.executed_count)
            with joblib.parallel_config(backend="dask"):
                result = work()
            after = client.run(lambda dask_worker: dask_worker.state.executed_count)
            assert sum(after.values()) > sum(before.values())
            return result

        for name in (
            "regression em",
            "regression gibbs",
            "mixture em",
            "mixture metropolis",
            "columns",
        ):
            assert_same_draws(on_dask(lambda name=name: fit(name, n_jobs=2)), fit(name))
        search = GridSearchCV(
            regressor(),
            {"guard_leverage": [True, False]},
            scoring=skmix.log_predictive_scorer,
            cv=2,
            n_jobs=2,
        )
        remote = on_dask(lambda: clone(search).fit(X, Y)).cv_results_["mean_test_score"]
        np.testing.assert_array_equal(
            remote, search.set_params(n_jobs=1).fit(X, Y).cv_results_["mean_test_score"]
        )
        assert len(set(client.run(os.getpid).values()) - {os.getpid()}) == 2


@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("name", FITS)
def test_one_progress_bar_that_ends_full(name, n_jobs, capsys):
    silent = fit(name)
    assert capsys.readouterr() == ("", "")
    with joblib.parallel_config(backend="loky"):
        assert_same_draws(silent, fit(name, verbose=1, n_jobs=n_jobs))
    shown = capsys.readouterr().err
    done, total = re.findall(r"(\d+)/(\d+) \[", shown)[-1]
    assert shown.count("\n") == 1
    assert done == total != "0"


def run(script, folder=None, **variables):
    environment = {key: value for key, value in {**os.environ, **variables}.items() if value}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


SCRIPT = """
import numpy as np, skmix
x = np.random.default_rng(0).normal(size=(200, 1))
skmix.OutlierRobustRegressor().fit(x, 2 * x[:, 0] + x[::-1, 0])
skmix.BayesianGaussianMixture1D(backend="gibbs").fit(x + 9 * (x[::-1] > 0))
"""


def test_a_second_process_compiles_nothing():
    run(SCRIPT)
    log = run(SCRIPT, NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log
    assert "saved" not in log


def test_it_works_with_nowhere_to_write(tmp_path):
    package = shutil.copytree(
        Path(skmix.__file__).parent,
        tmp_path / "skmix",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    # Permissions do not stop root, but a file in the way of each cache folder does.
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    home = tmp_path / "home"
    home.touch()
    script = """
import numpy as np, skmix
x = np.arange(20.0)[:, None]
print(skmix.__file__, skmix.OutlierRobustRegressor(backend="em").fit(x, 2 * x[:, 0]).coef_.round(3))
"""
    printed = run(script, tmp_path, HOME=str(home), XDG_CACHE_HOME=str(home), NUMBA_CACHE_DIR="")
    assert printed.split() == [str(package / "__init__.py"), "[2.]"]
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_impossible_requests_are_refused_under_a_memory_cap():
    script = """
import resource, numpy as np
from skmix import BayesianGaussianMixture1D as Mixture, OutlierRobustRegressor as Regressor
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))
X = np.random.default_rng(0).normal(size=(50, 1)) + 9 * (np.arange(50)[:, None] % 2)
requests = [
    lambda: Regressor(n_draws=10**9).fit(X, X[:, 0]),
    lambda: Regressor(n_draws=2 * 10**7).fit(X, X[:, 0]),
    lambda: Regressor(n_chains=10**9).fit(X, X[:, 0]),
    lambda: Regressor(n_init=10**9).fit(X, X[:, 0]),
    lambda: Regressor().fit(np.ones((5, 10**5)), X[:5, 0]),
    lambda: Mixture(10**6).fit(X),
    lambda: Mixture("auto", max_components=10**6).fit(X),
    lambda: Mixture(backend="gibbs", n_draws=10**7).fit(X),
    lambda: Mixture(200, backend="gibbs").fit(np.arange(2e6)[:, None]),
    lambda: Mixture(max_iter=10**12).fit(X).sample(10**12),
]
for request in requests:
    try:
        request()
    except ValueError as error:
        print("limit" in str(error))
"""
    assert run(script).split() == ["True"] * 10


def test_importing_loads_no_optional_package():
    script = "import sys, skmix; print(*sorted({name.split('.')[0] for name in sys.modules}))"
    assert not {"matplotlib", "arviz", "corner", "astropy", "dask", "emcee"} & set(
        run(script).split()
    )
