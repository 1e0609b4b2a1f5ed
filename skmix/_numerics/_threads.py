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

# The limit is the process's, and only the thread that set it can lift it. So one fit owns it.
_LOCK = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def blas_threads_for(n_cells: int) -> Iterator[None]:
    with ExitStack() as stack:
        if n_cells <= _MOST_CELLS and _LOCK.acquire(blocking=False):
            stack.callback(_LOCK.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
