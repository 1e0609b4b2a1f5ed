"""Compiled kernels on disk, outside the package. No other file uses numba's internals.

numba's own cache will not do: it judges a kernel by its own file alone, fails on a damaged file or
a full disk, and leaves files in the package that pip does not remove. If a later numba changes the
internals that are used here, each process compiles its kernels as plain numba would.
"""

import gc
import hashlib
import multiprocessing
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs

_CHECKSUM_BYTES = hashlib.sha256().digest_size

# A fork waits for any compiling to end. The thread that would turn the collector on again, and
# release numba's own lock, does not exist in the child.
_COMPILING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_COMPILING.acquire,
        after_in_parent=_COMPILING.release,
        after_in_child=_COMPILING.release,
    )


def _fingerprint() -> str | None:
    """Name the sources and the tools that compile them, or return None if there are no sources."""
    package = Path(__file__).parent.parent
    tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    digest = hashlib.sha256(repr(tools).encode())
    try:
        paths = sorted(package.rglob("*.py"))
        for path in paths:
            digest.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest()[:16] if paths else None


# Taken on import, so that a process that outlives an upgrade keeps its kernels to itself.
_FINGERPRINT = _fingerprint()


def cache_folder() -> Path:
    """Return where this version's kernels are kept. The folder may not exist."""
    if _FINGERPRINT is None:
        raise OSError("skmix is installed without its sources, by which the cache is keyed")
    chosen = os.environ.get("NUMBA_CACHE_DIR") or numba.config.CACHE_DIR  # type: ignore
    root = Path(chosen, "skmix") if chosen else platformdirs.user_cache_path("skmix", False)
    return root / _FINGERPRINT


@cache
def _announce_compiling() -> None:
    """Explain the wait, once, to a person who is watching. Logs and workers stay quiet."""
    with suppress(AttributeError, OSError, ValueError):  # stderr may be missing or closed.
        is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        if is_watched and multiprocessing.current_process().name == "MainProcess":
            message = "skmix is compiling, which takes up to half a minute and is then cached."
            print(message, file=sys.stderr, flush=True)


class KernelCache:
    """One file for each signature and processor. Any failure only means compiling again."""

    last_failure: str | None = None  # Why a kernel could not be saved.

    def __init__(self, function: Callable[..., Any], plain: Any) -> None:
        self.name, self.plain = f"{function.__module__}.{function.__name__}", plain

    def __getattr__(self, name: str) -> Any:
        """Leave all else to numba's ``plain`` cache, which stores nothing."""
        return getattr(self.plain, name)

    def _path(self, signature: Any, codegen: Any) -> Path:
        options = numba.config.BOUNDSCHECK, int(numba.config.OPT)  # type: ignore
        variant = hashlib.sha256(repr((signature, codegen.magic_tuple(), options)).encode())
        return cache_folder() / f"{self.name}-{variant.hexdigest()[:16]}.kernel"

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            from numba.core.compiler import CompileResult

            signature, context = arguments
            context.refresh()
            content = self._path(signature, context.codegen()).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            # Damaged machine code would crash the process, or compute something else.
            if hashlib.sha256(payload).digest() == checksum:
                return CompileResult._rebuild(context, *pickle.loads(payload))
        _announce_compiling()
        return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            from numba.core.serialize import dumps

            signature, result = arguments
            if result.library.has_dynamic_globals:
                raise ValueError(f"{self.name} holds addresses of this process")
            payload = dumps(result._reduce())
            content = hashlib.sha256(payload).digest() + payload
            _write_whole(self._path(signature, result.codegen), content)
        except Exception as error:
            KernelCache.last_failure = str(error)


def use_disk_cache(dispatcher: Any) -> None:
    """Give a numba function a ``KernelCache``, and pause the garbage collector as it compiles."""
    try:
        dispatcher._cache = KernelCache(dispatcher.py_func, dispatcher._cache)
        dispatcher.compile = _collector_paused()(dispatcher.compile)
    except AttributeError as error:
        KernelCache.last_failure = f"numba {numba.__version__} is not known to skmix: {error}"


def known_options(**options: Any) -> dict[str, Any]:
    """Return those of these undocumented options that numba still has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Turn the garbage collector off meanwhile.

    numba makes millions of objects, and searching them for cycles takes a sixth of its time.
    """
    with _COMPILING:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_enabled:
                gc.enable()


def _write_whole(path: Path, content: bytes) -> None:
    """Write so that another process sees all of the file or none of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
