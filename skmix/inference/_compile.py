"""Decorators for compiled code."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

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


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk if any folder allows."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that makes no array.

    It then needs no reference counts, which cost more than the arithmetic on small data.
    """
    return cast(Function, numba.njit(**_UNCOUNTED)(function))


def allocator(function: Function) -> Function:
    """Compile a function that makes arrays for kernels."""
    return cast(Function, numba.njit(**_INLINED)(function))
