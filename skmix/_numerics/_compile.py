"""Decorators for compiled code.

It must also run as plain Python, under NUMBA_DISABLE_JIT. So it calls NumPy's log, exp and sqrt,
which give infinities where the math module's raise, and never relies on an integer widening.
"""

import gc
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler import Compiler
from numba.extending import overload_method

from ._cache import KernelCache
from ._linking import bind_lazily

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}
# Inlining lets loops round a helper vectorise. It also makes each kernel self-contained: a shared
# helper would round differently when just compiled and when loaded from the cache.
_INLINED: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
_UNCOUNTED: dict[str, Any] = {**_INLINED, "_nrt": False}
_LINKED: dict[str, Any] = {**_UNCOUNTED, "forceinline": False}


class _HelperCompiler(Compiler):
    """Leaves a helper to be optimised once, inside its kernels: a tenth off the time to compile.

    If numba renames the step, helpers are optimised twice again, and nothing else changes.
    """

    def define_pipelines(self) -> Any:
        library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)
        library._optimize_final_module = lambda: None
        self.state.library = library
        return super().define_pipelines()


# A fork waits for any compiling to end. The thread that would turn the collector on again, and
# release numba's own lock, does not exist in the child.
_COMPILING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_COMPILING.acquire,
        after_in_parent=_COMPILING.release,
        after_in_child=_COMPILING.release,
    )


@contextmanager
def _collector_paused() -> Iterator[None]:
    """numba makes millions of objects, and searching them for cycles takes a sixth of its time."""
    with _COMPILING:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_enabled:
                gc.enable()


@cache
def _cached(function: Callable[..., Any], is_linked: bool) -> Any:
    compiled: Any = numba.njit(**_LINKED if is_linked else _OPTIONS)(function)
    if compiled is not function:
        compiled._cache = KernelCache(function)
        compiled.compile = _collector_paused()(compiled.compile)
    return compiled


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk if the disk allows.

    The result is a plain function, which reaches a worker by name and finds the cache there.
    numba's dispatcher would be pickled by value, and compiled again.
    """
    compiled = _cached(function, False)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    @wraps(function)
    def interpret(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # Compiled arithmetic overflows in silence too.
            return function(*arguments)

    # With NUMBA_DISABLE_JIT, numba hands the function back.
    return cast(Function, interpret if compiled is function else call)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that neither makes nor returns an array.

    It then needs no reference counts, which cost more than the arithmetic on small data.
    """
    return cast(Function, numba.njit(pipeline_class=_HelperCompiler, **_UNCOUNTED)(function))


def linked(function: Function) -> Function:
    """Make a helper that is compiled on its own, once a call reaches it, and then serves all.

    So a fit compiles only the parts that it uses. A call costs tens of nanoseconds, and stops a
    loop round it from vectorising.
    """
    bind_lazily(function, _compile_linked)
    return function


def _compile_linked(function: Callable[..., Any], signature: Any) -> Any:
    with _COMPILING:
        compiled = _cached(function, True)
        compiled.compile(signature)
        return compiled.overloads[signature.args]


def allocator(function: Function) -> Function:
    """Compile a function that returns arrays, or views of them, to kernels."""
    return cast(Function, numba.njit(pipeline_class=_HelperCompiler, **_INLINED)(function))


_METHOD_NAMES: set[str] = set()


def method(function: Function) -> Function:
    """Let kernels call this method of a NamedTuple, as they would a helper.

    A kernel is compiled for each class that it meets, so a choice of part costs no time.
    """
    name = function.__name__

    @wraps(function)  # numba reads the arguments from its signature.
    def choose(part: Any, *arguments: Any) -> Any:
        return getattr(getattr(part, "instance_class", None), name, None)

    if name not in _METHOD_NAMES:
        _METHOD_NAMES.add(name)
        options: dict[str, Any] = {"strict": False, "jit_options": _UNCOUNTED}
        # numba asks this class after the named one, so anybody's field of this name still wins.
        overload_method(numba.types.BaseTuple, name, **options)(choose)
    return function
