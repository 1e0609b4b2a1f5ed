"""Calls from compiled code to a function that is only compiled once a call reaches it.

numba would compile every callee ahead, and again into each caller. Here a call goes through an
address, which its first use asks Python for, as a dynamic linker binds a library's symbols.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, get_type_hints

import numba
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

_RETURN_TYPES = {type(None): numba.types.none, float: numba.types.float64}

Compile = Callable[[Callable[..., Any], Any], Any]  # From a function and signature to its result.


def bind_lazily(function: Callable[..., Any], compile_for: Compile) -> None:
    """Let compiled code call ``function``, which must be annotated to return a float or None."""
    return_type = _RETURN_TYPES[get_type_hints(function)["return"]]

    @wraps(function)  # numba reads the arguments from its signature.
    def typer(*arguments: Any) -> Any:
        return return_type

    type_callable(function)(lambda context: typer)
    lower_builtin(function, numba.types.VarArg(numba.types.Any))(
        partial(_lower_call, partial(_find_address, compile_for, function))
    )


def _find_address(compile_for: Compile, function: Callable[..., Any], signature: Any) -> int:
    result = compile_for(function, signature)
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _lower_call(
    find: Callable[[Any], int], context: Any, builder: Any, signature: Any, arguments: Any
) -> Any:
    convention, return_type, types = context.call_conv, signature.return_type, signature.args
    pointer = convention.get_function_type(return_type, types).as_pointer()
    address = cgutils.add_global_variable(builder.module, pointer, "address")
    address.linkage, address.initializer = "internal", pointer(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(address))):
        found = _call_python(context, builder, partial(find, return_type(*types)))
        builder.store(builder.bitcast(found, pointer), address)
    callee = builder.load(address)
    status, result = convention.call_function(builder, callee, return_type, types, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def _call_python(context: Any, builder: Any, find: Callable[[], int]) -> Any:
    """Return what ``find`` does, as a pointer, or raise its exception, such as Ctrl-C."""
    python = context.get_python_api(builder)
    lock = python.gil_ensure()

    def checked(value: Any) -> Any:
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, value)):
            python.gil_release(lock)
            context.call_conv.return_exc(builder)
        return value

    function = checked(python.unserialize(python.serialize_object(find)))
    number = checked(python.call_function_objargs(function, []))
    found = checked(python.long_as_voidptr(number))
    python.decref(number)
    python.decref(function)
    python.gil_release(lock)
    return found
