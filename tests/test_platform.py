"""Workers, progress, memory caps and imports."""

import os
import re
import sys
import tracemalloc
from contextlib import suppress

import dask.array as da
import emcee
import joblib
import numpy as np
import pytest
from helpers import contaminated, groups, ignoring, mixture, regressor, run
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info, threadpool_limits

import skmix
from skmix.inference import _parallel
from skmix.inference._newton import numerical_derivatives
from skmix.inference.moves._jump import draw_points, make_jumps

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
    with ignoring("normal groups"):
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_dask_workers_do_the_work_and_one_may_die(tmp_path):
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

        def read(block, block_id=None):
            if block_id == (2, 0):
                (tmp_path / str(count := len([*tmp_path.iterdir()]))).touch()
                if count == 2:  # In the third pass.
                    os._exit(1)
            return block

        table = da.from_array(np.column_stack(contaminated(60_000, 2, 6_000)), chunks=(15_000, 3))
        risky = table.map_blocks(read, meta=np.empty((0, 0)))
        remote = regressor().fit(risky[:, :2], risky[:, 2])
        assert len([*tmp_path.iterdir()]) > 3
    local = regressor().fit(table[:, :2], table[:, 2])
    np.testing.assert_allclose(remote.coef_, local.coef_, rtol=1e-10)
    np.testing.assert_allclose(remote.outlier_proba_, local.outlier_proba_, atol=1e-9)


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


@pytest.mark.slow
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
    lambda: Regressor(backend="emcee").fit(np.ones((1500, 1300)), np.arange(1500)),
    lambda: Regressor().fit(np.ones((2000, 30)), np.arange(2000), x_err=0.1),
    lambda: Mixture(20, n_init=10**5).fit(X),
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
    assert run(script).split() == ["True"] * 13


def test_blas_is_held_to_one_thread_until_the_outer_fit_ends():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def line(X, slope):
        regressor("em").fit(X, np.cos(np.arange(len(X))))
        seen.append(counts())
        raise KeyboardInterrupt

    seen = []
    with threadpool_limits(2, "blas"):
        before = counts()
        with pytest.raises(KeyboardInterrupt):
            skmix.OutlierRobustCurveRegressor(line, [1]).fit(X, Y)
        assert (seen, counts()) == ([{1}], before)


def peak_megabytes(work):
    tracemalloc.start()
    with suppress(KeyboardInterrupt):
        work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def test_a_long_warm_up_of_many_chains_is_not_stored(monkeypatch):
    def interrupt(*_):  # The room for the warm-up has been made by now.
        raise KeyboardInterrupt

    monkeypatch.setattr(emcee.EnsembleSampler, "__init__", lambda *_, **__: interrupt())
    model = regressor("emcee", n_chains=1000, n_warmup=8000)
    assert 10 < peak_megabytes(lambda: model.fit(X, Y)) < 200


def test_proposals_for_many_walkers_need_no_matrix_each():
    generator = np.random.default_rng(0)
    roots = np.eye(300) * np.array([1, 2])[:, None, None]
    jumps = make_jumps(np.ones(2), np.outer([0, 100], np.ones(300)), roots)
    assert peak_megabytes(lambda: draw_points(jumps, generator, 610)) < 10
    points = draw_points(jumps, generator, 2000)
    upper = points.mean(axis=1) > 50
    spreads = [points[~upper].std(), points[upper].std()]
    np.testing.assert_allclose(spreads, stats.t(8).std() * np.array([1, 2]), rtol=0.05)


def test_numerical_derivatives_of_many_parameters_go_in_batches():
    def objective(points):
        return -0.5 * points.sum(axis=1) ** 2 - (points**2).sum(axis=1)

    arguments = objective, np.full(300, 0.1), np.zeros(300)
    assert peak_megabytes(lambda: numerical_derivatives(*arguments)) < 50  # All at once: 216.
    np.testing.assert_allclose(numerical_derivatives(*arguments)[2], 1 + 2 * np.eye(300))


def test_many_restarts_are_not_compared_in_pairs():
    model = mixture(n_init=4000)
    assert peak_megabytes(lambda: model.fit(VALUES)) < 50  # In pairs: 256 for each array.


@pytest.mark.slow
def test_importing_loads_no_optional_package():
    script = "import sys, skmix; print(*sorted({name.split('.')[0] for name in sys.modules}))"
    assert not {"matplotlib", "arviz", "corner", "astropy", "dask", "emcee"} & set(
        run(script).split()
    )
