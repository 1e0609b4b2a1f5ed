"""Fits from Parquet on two Dask workers of 1 GB: passes, time, memory, and a killed worker.

A second table gives the memory that a fit to Dask arrays allocates, on threads in this process.

Run: python benchmarks/out_of_core.py FOLDER [millions of rows; 100 by default]
FOLDER needs 65 MB a million rows.
"""

import os
import signal
import sys
import tempfile
import threading
import tracemalloc
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from common import describe_machine, print_table, timed
from distributed import Client, LocalCluster
from sklearn.base import clone

from skmix import BayesianGaussianMixture1D, OutlierRobustRegressor, precompile

FILE_ROWS, COLUMNS = 1_000_000, list("abcde")
COEF, MEANS = np.array([1.0, -2.0, 0.5, 3.0, 0.0]), np.array([0, 2.5, 5.5])
CLUSTER = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
# Arrow's own allocator keeps what a file has freed, which brings a worker to where Dask pauses it.
os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"


def write_file(folder, index):
    """y has 15% outliers from N(5, 8²), and the values are three overlapping groups."""
    generator = np.random.default_rng(index)
    table = pd.DataFrame(generator.standard_normal((FILE_ROWS, len(COLUMNS))), columns=COLUMNS)
    clean = generator.normal(1 + table @ COEF, 0.5)
    is_bad = generator.random(FILE_ROWS) < 0.15
    labels = generator.choice(3, FILE_ROWS, p=[0.5, 0.3, 0.2])
    table["clean"], table["y"] = clean, np.where(is_bad, generator.normal(5, 8, FILE_ROWS), clean)
    table["value"] = generator.normal(MEANS[labels], np.array([1, 0.8, 1.5])[labels])
    table.to_parquet(folder / f"{index}.parquet", compression=None, use_dictionary=False)


def read_file(path, wanted, log):
    with log.open("a") as file:
        file.write(".")
    return pd.read_parquet(path, columns=wanted)


class Watch(threading.Thread):
    """The highest resident memory of any worker, and of this process beyond its start."""

    def __init__(self):
        super().__init__(daemon=True)
        self.done, self.own, self.worker = threading.Event(), 0, 0
        self.start()

    def run(self):
        process = psutil.Process()
        first = process.memory_info().rss
        while not self.done.wait(0.05):
            self.own = max(self.own, process.memory_info().rss - first)
            for child in process.children():
                try:
                    self.worker = max(self.worker, child.memory_info().rss)
                except psutil.NoSuchProcess:
                    continue


def run(folder, n_files, model, target, kill_after=None):
    """Fit on a new cluster. The lengths of the partitions are not known beforehand."""
    log, is_line = folder / "reads", target != "value"
    wanted = [*COLUMNS, target] if is_line else [target]
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(**CLUSTER, **options) as cluster, Client(cluster) as client:

        def fit(count):
            paths = [folder / f"{index}.parquet" for index in range(count)]
            meta = pd.DataFrame(columns=wanted, dtype=float)
            table = dd.from_map(read_file, paths, args=(wanted, log), meta=meta)
            return clone(model).fit(*([table[COLUMNS], table[target]] if is_line else [table]))

        fit(2)  # The workers import skmix and load its compiled code.
        log.write_text("")
        if kill_after is not None:
            victim = min(client.run(os.getpid).values())
            threading.Timer(kill_after, os.kill, (victim, signal.SIGKILL)).start()
        watch = Watch()
        seconds, fitted = timed(fit, n_files)
        watch.done.set()
    name, truth = ("coef", COEF) if is_line else ("means", MEANS)
    estimates = getattr(fitted, f"{name}_")
    errors = np.abs(estimates - truth) / fitted.posterior_[name].std(axis=(0, 1))
    cells = [
        f"{n_files * FILE_ROWS:,}",
        f"{len(log.read_text()) / n_files:.3g}",
        f"{seconds:.1f} s",
    ]
    cells += [f"{watch.worker / 1e6:.0f} MB", f"{watch.own / 1e6:.0f} MB", f"{errors.max():.1f} sd"]
    return cells, seconds, estimates


def rows(folder, n_files):
    lazy, groups = (
        OutlierRobustRegressor(lazy=True, random_state=0),
        BayesianGaussianMixture1D(3, random_state=0),
    )
    for name, model, target in (("regression, lazy", lazy, "y"), ("mixture", groups, "value")):
        cells, tenth, _ = run(folder, n_files // 10, model, target)
        yield [name, *cells, ""]
        cells, seconds, estimates = run(folder, n_files, model, target)
        yield [name, *cells, f"{seconds / tenth:.1f} times the time"]
        cells, _, again = run(folder, n_files, model, target, seconds / 2)
        yield ["the same, a worker killed", *cells, f"moved by {np.abs(again - estimates).max():g}"]
    eager = OutlierRobustRegressor(random_state=0)
    yield ["regression, no outliers, not lazy", *run(folder, n_files, eager, "clean")[0], ""]


def peak_on_arrays(model, n_rows):
    """Return the bytes at the peak, for four columns in chunks of 200,000 rows and 10% outliers."""
    generator, chunks = da.random.default_rng(0), 200_000
    X = generator.normal(size=(n_rows, 4), chunks=(chunks, 4))
    is_bad = generator.random(n_rows, chunks=chunks) < 0.1
    y = X.sum(axis=1) + da.where(is_bad, 10, 0.5) * generator.normal(size=n_rows, chunks=chunks)
    is_line = isinstance(model, OutlierRobustRegressor)
    tracemalloc.start()
    clone(model).fit(*([X, y] if is_line else [X + 6 * is_bad[:, None]]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def array_rows(n_rows):
    for name, model in (
        ("regression, lazy", OutlierRobustRegressor(lazy=True, random_state=0)),
        ("mixture", BayesianGaussianMixture1D(random_state=0)),
    ):
        peak_on_arrays(model, 400_000)  # Imports and compiled code are not the fit's memory.
        tenth, whole = (peak_on_arrays(model, count) for count in (n_rows // 10, n_rows))
        yield [name, f"{tenth / 1e6:.0f} MB", f"{whole / 1e6:.0f} MB", f"{whole / tenth:.2f}"]


if __name__ == "__main__":
    print(describe_machine())
    precompile()
    n_files = int(sys.argv[2]) if sys.argv[2:] else 100
    with tempfile.TemporaryDirectory(dir=sys.argv[1]) as name:
        for index in range(n_files):
            write_file(Path(name), index)
        header = ["fit", "rows", "passes", "time", "a worker's peak", "the client's growth"]
        print_table([*header, "worst error", "checks"], rows(Path(name), n_files))
    header = ["fit to arrays", "a tenth of the rows", "all", "ratio"]
    print_table(header, array_rows(n_files * FILE_ROWS))
