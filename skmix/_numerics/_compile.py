"""Decorators for compiled code.

It must also run as plain Python, under NUMBA_DISABLE_JIT. So it calls NumPy's log, exp and sqrt,
which give infinities where the math module's raise, and never relies on an integer widening.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload_method

from ._cache import known_options, use_disk_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Infinities and NaN keep their meaning.
_KERNEL: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    **known_options(no_cfunc_wrapper=True),
}
# Inlining lets loops round a helper vectorise. It also makes each kernel self-contained: a shared
# helper would round differently when just compiled and when loaded from the cache.
_ALLOCATOR = _KERNEL | known_options(forceinline=True, no_cpython_wrapper=True)
_HELPER = _ALLOCATOR | known_options(_nrt=False)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk if the disk allows.

    The result is a plain function, which reaches a worker by name and finds the cache there.
    numba's dispatcher would be pickled by value, and compiled again.
    """
    compiled: Any = numba.njit(**_KERNEL)(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    @wraps(function)
    def interpret(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # Compiled arithmetic overflows in silence too.
            return function(*arguments)

    if compiled is function:  # With NUMBA_DISABLE_JIT, numba hands it back.
        return cast(Function, interpret)
    use_disk_cache(compiled)
    return cast(Function, call)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that neither makes nor returns an array.

    It then needs no reference counts, which cost more than the arithmetic on small data.
    """
    return cast(Function, numba.njit(**_HELPER)(function))


def allocator(function: Function) -> Function:
    """Compile a function that returns arrays, or views of them, to kernels."""
    return cast(Function, numba.njit(**_ALLOCATOR)(function))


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
        options: dict[str, Any] = {"strict": False, "jit_options": _HELPER}
        # numba asks this class after the named one, so anybody's field of this name still wins.
        overload_method(numba.types.BaseTuple, name, **options)(choose)
    return function
