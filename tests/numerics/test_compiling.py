"""The cache of compiled code: upgrades, damage, workers, and running without it."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from helpers import run

import skmix

# Skipping the package's __init__, and with it scikit-learn, saves two thirds of a run.
BARE = """
import importlib.util, sys, numpy as np
sys.modules["skmix"] = importlib.util.module_from_spec(importlib.util.find_spec("skmix"))
"""
# One small kernel.
KERNEL = f"""{BARE}
from numba.core import event
from skmix.inference._priors import PriorTable, normal
with event.install_recorder("numba:compile") as compiled:
    value = PriorTable([normal(0, 1)]).log_densities(np.array([[2.0]]))[0, 0]
import gc; assert gc.isenabled()
print(value, "compiled" if compiled.buffer else "loaded")
"""
# Another, which uses a helper from another file.
QUANTILE = f"""{BARE}
from skmix._numerics._normal import NORMAL_SHAPE
from skmix._numerics._quantiles import Components, mixture_quantiles
normal = Components(np.ones((1, 1)), np.ones((1, 0)), np.zeros((1, 1)), np.ones((1, 1)))
print(mixture_quantiles([(NORMAL_SHAPE, normal)], np.array([0.975])).round(2))
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the package, which a script run in ``tmp_path`` imports."""
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(skmix.__file__).parent, tmp_path / "skmix", ignore=ignored)


def replace_in(package, old, new):
    """Change the one file that holds ``old``, and keep its time, as an installer may."""
    (path,) = (path for path in package.rglob("*.py") if old in path.read_text("utf-8"))
    times = path.stat()
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


@pytest.mark.slow
def test_an_upgrade_runs_the_new_code(package, tmp_path):
    options = {"NUMBA_CACHE_DIR": tmp_path / "cache", "PYTHONDONTWRITEBYTECODE": "1"}
    before = set(package.rglob("*"))
    right, wrong = "return score\n", "return 2 * score\n"
    replace_in(package, right, wrong)
    assert run(QUANTILE, tmp_path, **options) != "[1.96]\n"
    replace_in(package, wrong, right)
    assert run(QUANTILE, tmp_path, **options) == "[1.96]\n"
    assert set(package.rglob("*")) == before


@pytest.mark.slow
def test_a_damaged_cache_is_replaced(tmp_path):
    assert run(KERNEL, NUMBA_CACHE_DIR=tmp_path) == "-2.0 compiled\n"
    (path,) = (path for path in tmp_path.rglob("*") if path.is_file())
    whole = path.read_bytes()
    for damaged in (b"", whole[:500] + bytes(500) + whole[1000:]):
        path.write_bytes(damaged)
        assert run(KERNEL, NUMBA_CACHE_DIR=tmp_path) == "-2.0 compiled\n"
    assert run(KERNEL, NUMBA_CACHE_DIR=tmp_path) == "-2.0 loaded\n"


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_FSIZE")
def test_a_full_disk_leaves_nothing_behind(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    options = {"NUMBA_CACHE_DIR": tmp_path, "PYTHONDONTWRITEBYTECODE": "1"}
    assert run(limit + KERNEL, **options) == "-2.0 compiled\n"
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs XDG folders")
def test_the_default_folder_and_nowhere_to_write(tmp_path):
    run(KERNEL, NUMBA_CACHE_DIR="", XDG_CACHE_HOME=tmp_path)
    (path,) = tmp_path.glob("skmix/*/*")
    # Permissions do not stop root, but a file in the way does.
    assert run(KERNEL, NUMBA_CACHE_DIR="", XDG_CACHE_HOME=path) == "-2.0 compiled\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "n_messages"),
    [("", 0), ("sys.stderr.isatty = lambda: True", 1), ("sys.modules['ipykernel'] = sys", 1)],
    ids=["log", "terminal", "notebook"],
)
def test_compiling_is_announced_once_to_a_person(setting, n_messages, tmp_path):
    other_signature = "PriorTable([normal(0, 1)]).log_densities(np.array([[2]]))"
    script = f"import io, sys\nsys.stderr = io.StringIO()\n{setting}{KERNEL}{other_signature}"
    script += "\nprint(sys.stderr.getvalue())"
    assert run(script, NUMBA_CACHE_DIR=tmp_path).count("is compiling") == n_messages
    if "isatty" in setting:
        assert "is compiling" not in run(script, NUMBA_CACHE_DIR=tmp_path)


EVERY_KIND = """
import warnings, joblib, numpy as np
from scipy import stats
from numba.core import event
from skmix import BayesianGaussianMixture1D as Mixture, OutlierRobustRegressor as Regressor
warnings.simplefilter("ignore", UserWarning)
generator = np.random.default_rng(1)
X = np.asfortranarray(generator.normal(8 * (generator.random((70_000, 2)) < 0.3)))
y, weights = generator.normal(X[:, 0]), generator.integers(1, 4, len(X))
for array in (X, y):
    array.flags.writeable = False
short = {"n_draws": 10, "n_warmup": 4, "n_chains": 2, "n_jobs": 2}

def fit_everything():
    for rows in (slice(50), slice(None)):
        Regressor(**short).fit(X[rows], y[rows], y_err=1).predict_proba(X[:9], y[:9])
        Mixture(3, **short).fit(X[rows, :1]).partial_fit(X[rows, :1], None, weights[rows]).summary()
        Mixture(backend="metropolis", **short).fit(X[rows], None, weights[rows])
    Regressor(priors={"coef": stats.t(3)}, **short).fit(X[:50], y[:50]).predict_interval(X[:9])
    Regressor(**short).fit(X[:500], np.exp(y[:500] / 5)).predict_interval(X[:9], kind="any")
    Regressor(**short).fit(X[:50], y[:50], x_err=0.1, censored=-1 * (y[:50] < 0))
    Regressor(**short).fit(X[:99], np.exp(y[:99] / 5), x_err=0.1, censored=-1 * (y[:99] < 0))
    Mixture(backend="lbfgs", priors="flat", fixed_stds=[1, 1], **short).fit(X[:50], x_err=1)
    cut = Mixture(backend="metropolis", truncation=(-9, None), allow_outliers=True, **short)
    cut.fit(X[:200], censored=1 * (X[:200] > 9)).predict(X[:9], censored=np.eye(9, 2))
    cut.summary(), cut.ppf(0.5), cut.n_peaks_proba_
    Mixture(backend="metropolis", step_size=1, **short).fit(X[:50, :1])
    Mixture("auto", backend="gibbs", max_components=3, **short).fit(X[:50, :1], x_err=0.1)

with event.install_recorder("numba:compile") as compiled:
    fit_everything()
with joblib.parallel_config(backend="loky"):
    fit_everything()
print(len(compiled.buffer))
"""


@pytest.mark.slow
def test_after_precompile_no_process_or_worker_compiles():
    assert skmix.precompile().is_dir()
    # Each worker inherits this, and prints the passes of anything that it compiles.
    assert run(EVERY_KIND, NUMBA_DUMP_BYTECODE="1") == "0\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.compiler.CompileResult._rebuild, numba.core.compiler.CompileResult._reduce",
        "del numba.core.options.DefaultOptions._nrt",
    ],
)
def test_kernels_still_run_if_numba_changes_its_internals(change, tmp_path):
    script = f"import numba.core.options\n{change}\n{KERNEL}"
    assert run(script, NUMBA_CACHE_DIR=tmp_path) == "-2.0 compiled\n"


@pytest.mark.slow
def test_precompile_says_if_nothing_could_be_saved(tmp_path):
    (tmp_path / "file").touch()
    script = f"""import numpy as np, skmix{KERNEL.removeprefix(BARE)}
import warnings
from unittest import mock
with mock.patch.object(skmix.OutlierRobustRegressor, "fit"):
    with mock.patch.object(skmix.BayesianGaussianMixture1D, "fit"):
        with warnings.catch_warnings(record=True) as caught:
            print(skmix.precompile(), caught[0].message)
"""
    assert "None The compiled code could not" in run(script, NUMBA_CACHE_DIR=tmp_path / "file")


SMALL_FITS = """
import warnings, numpy as np
from skmix import BayesianGaussianMixture1D as Mixture, OutlierRobustRegressor as Regressor
warnings.simplefilter("error")
warnings.simplefilter("ignore", UserWarning)
generator = np.random.default_rng(0)
x = generator.normal(size=(40, 1)) + 10 * (np.arange(40)[:, None] % 2)
y = generator.normal(2 * x[:, 0], 0.1) - 999 * (np.arange(40) < 3)
short = {"n_draws": 40, "n_warmup": 10, "n_chains": 1, "n_init": 3, "random_state": 0}
for backend in ("em", "gibbs", "hmc", "emcee"):
    model = Regressor(backend=backend, **short).fit(x, y)
    print(model.coef_[0] / 2, model.outliers_.sum() / 3)
for backend in ("em", "lbfgs", "gibbs", "metropolis"):
    print(Mixture(backend=backend, **short).fit(x).means_[1] / x[1::2].mean())
    print(Mixture(3, backend=backend, **short).fit([*x, [1e30]], x_err=0.1).means_[2] / 1e30)
    print(Mixture(backend=backend, fixed_stds=[1, 1], **short).fit(x).means_[1] / x[1::2].mean())
cut = Mixture(truncation=(-5, None), allow_outliers=True, **short)
print(cut.fit(x.clip(max=11), censored=1 * (x > 11)).means_[1] / x[1::2].mean())
for backend in ("em", "gibbs"):
    print(Mixture("auto", backend=backend, max_components=3, **short).fit(x).n_components_ / 2)
print(Mixture(**short).fit(generator.normal(np.repeat(x, 1500, axis=0))).means_[1] / x[1::2].mean())
"""


@pytest.mark.slow
def test_every_backend_is_right_without_the_compiler():
    ratios = [float(word) for word in run(SMALL_FITS, NUMBA_DISABLE_JIT="1").split()]
    assert ratios == pytest.approx([1] * 24, abs=0.02)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_process_forked_while_a_thread_compiles_collects_garbage_and_can_compile(tmp_path):
    script = f"""{BARE}
import gc, os, signal, threading
from skmix.inference._priors import PriorTable, normal
def work():
    return PriorTable([normal(0, 1)]).log_densities(np.array([[2.0]]))
thread = threading.Thread(target=work)
thread.start()
while gc.isenabled():
    assert thread.is_alive()
if not os.fork():
    signal.alarm(60)
    work()
    os._exit(0 if gc.isenabled() else 1)
print(os.wait()[1])
"""
    assert run(script, NUMBA_CACHE_DIR=tmp_path).strip() == "0"
