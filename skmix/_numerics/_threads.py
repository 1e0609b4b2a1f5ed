"""Holding BLAS to one thread on small data.

NumPy and SciPy each bring a pool whose idle threads spin. A fit goes back and forth between them
with small matrices, and they then double its time.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_MOST_CELLS = 1_000_000  # On more, the products are large enough to gain from threads.

# The limit is the process's, so the first fit to begin sets it, and the last to end lifts it.
_LOCK, _LIMIT = threading.Lock(), ExitStack()
_n_fits = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def blas_threads_for(n_cells: int) -> Iterator[None]:
    global _n_fits
    if n_cells > _MOST_CELLS:
        yield
        return
    with _LOCK:
        if not _n_fits:
            _LIMIT.enter_context(_controller().limit(limits=1, user_api="blas"))
        _n_fits += 1
    try:
        yield
    finally:
        with _LOCK:
            _n_fits -= 1
            if not _n_fits:
                _LIMIT.close()
