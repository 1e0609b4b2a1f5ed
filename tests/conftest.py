"""Settings for the whole test run."""

import hashlib
import os
from pathlib import Path

from hypothesis import settings

ROOT = Path(__file__).resolve().parent.parent

# numba notices a change to a kernel's own file, but not to the helpers that it calls.
sources = b"".join(path.read_bytes() for path in sorted((ROOT / "skmix").rglob("*.py")))
cache = ROOT / "build" / "numba" / hashlib.sha256(sources).hexdigest()[:12]
os.environ.setdefault("NUMBA_CACHE_DIR", str(cache))
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, max_examples=15, deadline=None, database=None)
settings.load_profile("quick")
