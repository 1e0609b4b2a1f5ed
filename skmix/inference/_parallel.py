"""Seeds, joblib tasks and the progress bar."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from joblib.parallel import ThreadingBackend, get_active_backend

from .._typing import Generator

# Below these estimates of the total work, in seconds, starting workers costs more than it saves.
_WORTH_THREADS = 0.05
_WORTH_PROCESSES = 1.0


class Stream(IntEnum):
    """What a generator is for. Stored estimators rely on these numbers."""

    SEARCH = 0
    CHAINS = 1
    EXTRA = 2
    LAPLACE = 3
    REPORT = 4
    TUNING = 5


def root_seed(random_state: Any) -> int:
    """Turn ``random_state`` into entropy, without touching NumPy's global generator."""
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(16), "little")
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    raise ValueError(
        f"random_state={random_state!r} cannot seed a generator. Pass None, an integer of 0 or "
        "more, a numpy.random.Generator or a RandomState."
    )


def task_generator(seed: int, *key: int) -> Generator:
    """Return the independent generator that ``key`` names under ``seed``."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class Runner(NamedTuple):
    """Where tasks run, and the bar that counts them. The default runs them in place."""

    n_jobs: int | None = 1
    bar: Any = None

    def expect(self, count: int) -> None:
        if self.bar is not None:
            self.bar.total = (self.bar.total or 0) + count
            self.bar.refresh()

    def silent(self) -> "Runner":
        return Runner(self.n_jobs)

    def map(
        self,
        function: Callable[..., Any],
        tasks: Sequence[tuple[Any, ...]],
        seconds: float,
        *,
        compiled: bool = True,
        ticks: int = 1,
    ) -> list[Any]:
        """Return ``function(*task)`` for each task, each taking roughly ``seconds``.

        Compiled work releases the GIL and prefers threads. A backend that the user
        configured, such as Dask, gets the tasks however small they are.
        """
        results = []
        for result in self._results(function, tasks, seconds, compiled):
            results.append(result)
            if self.bar is not None:
                self.bar.update(ticks)
        return results

    def _results(
        self,
        function: Callable[..., Any],
        tasks: Sequence[tuple[Any, ...]],
        seconds: float,
        compiled: bool,
    ) -> Any:
        if self.n_jobs != 1:
            backend, _ = get_active_backend(prefer="threads")
            worth = _WORTH_THREADS if compiled else _WORTH_PROCESSES
            if type(backend) is not ThreadingBackend or (
                len(tasks) > 1 and seconds * len(tasks) >= worth
            ):
                streams = self.bar is not None and backend.supports_return_generator
                return Parallel(
                    n_jobs=self.n_jobs,
                    prefer="threads" if compiled else "processes",
                    return_as="generator" if streams else "list",
                    max_nbytes=None,  # A read-only memory map would recompile the kernels.
                )(delayed(function)(*task) for task in tasks)
        return (function(*task) for task in tasks)


@contextmanager
def open_runner(n_jobs: int | None, verbose: int, unit: str) -> Iterator[Runner]:
    """Yield a runner with one progress bar, drawn by the calling process, if ``verbose``."""
    if not verbose:
        yield Runner(n_jobs)
        return
    from tqdm import tqdm

    with tqdm(total=0, desc="skmix", unit=unit) as bar:
        yield Runner(n_jobs, bar)
