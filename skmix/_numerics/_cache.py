"""Compiled kernels on disk, outside the package.

numba's own cache will not do: it judges a kernel by its own file alone, fails on a damaged file or
a full disk, and leaves files in the package that pip does not remove.
"""

import hashlib
import multiprocessing
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import caching, compiler, serialize

_CHECKSUM_BYTES = hashlib.sha256().digest_size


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


class KernelCache(caching.NullCache):
    """One file for each signature and processor. Any failure only means compiling again."""

    last_failure: str | None = None  # Why a kernel could not be saved.

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__}.{function.__name__}"

    def _path(self, signature: Any, codegen: Any) -> Path:
        options = numba.config.BOUNDSCHECK, int(numba.config.OPT)  # type: ignore
        variant = hashlib.sha256(repr((signature, codegen.magic_tuple(), options)).encode())
        return cache_folder() / f"{self.name}-{variant.hexdigest()[:16]}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with suppress(Exception):
            content = self._path(sig, target_context.codegen()).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            # Damaged machine code would crash the process, or compute something else.
            if hashlib.sha256(payload).digest() == checksum:
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        _announce_compiling()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        try:
            if cres.library.has_dynamic_globals:
                raise ValueError(f"{self.name} holds addresses of this process")
            payload = serialize.dumps(cres._reduce())
            _write_whole(self._path(sig, cres.codegen), hashlib.sha256(payload).digest() + payload)
        except Exception as error:
            KernelCache.last_failure = str(error)


def _write_whole(path: Path, content: bytes) -> None:
    """Write so that another process sees all of the file or none of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
