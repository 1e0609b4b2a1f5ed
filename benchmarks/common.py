"""What the benchmarks share: timing, R, and Markdown tables."""

import platform
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

DATA = Path(__file__).resolve().parent.parent / "tests" / "data"


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def run_r(package: str, script: str, numbers: np.ndarray) -> np.ndarray | None:
    """Run ``script`` with ``numbers`` in the vector ``input``, and return what it prints.

    Returns None if R or the package is not installed.
    """
    if shutil.which("Rscript") is None:
        return None
    probe = subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True)
    if probe.returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.asarray(numbers, dtype=float).tofile(Path(folder) / "input")
        head = f"suppressMessages(library({package}))\n"
        head += f'input <- readBin("input", "double", {numbers.size})'
        (Path(folder) / "run.R").write_text(f"{head}\n{script}\n")
        done = subprocess.run(
            ["Rscript", "run.R"], cwd=folder, capture_output=True, text=True, check=True
        )
    return np.array(done.stdout.replace("NA", "nan").split(), dtype=float)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def describe_machine() -> str:
    import joblib
    import numba
    import sklearn

    return (
        f"{platform.machine()}, {joblib.cpu_count()} cores; Python {platform.python_version()}, "
        f"NumPy {np.__version__}, numba {numba.__version__}, scikit-learn {sklearn.__version__}"
    )
