"""Settings for the whole test run."""

import gc
import os
from pathlib import Path

from hypothesis import settings

os.environ.setdefault(
    "NUMBA_CACHE_DIR", str(Path(__file__).resolve().parents[1] / "build" / "cache")
)
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# glibc otherwise returns each large array's pages to the system, which slows workers by a tenth.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))

gc.set_threshold(100_000)  # The libraries hold a million objects, which full collections revisit.

settings.register_profile("quick", derandomize=True, max_examples=15, deadline=None, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Start one of two workers on the mixture and one on the regression: each compiles its own."""
    mixture, regression = (
        [item for item in items if item.path.parent.name == name]
        for name in ("mixture", "regression")
    )
    others = [item for item in items if item.path.parent.name not in ("mixture", "regression")]
    cut = max(len(items) // 2 - len(mixture), 0)
    items[:] = mixture + others[:cut] + regression + others[cut:]
