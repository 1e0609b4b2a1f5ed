"""Calls from compiled code to a function that is compiled only once they reach it."""

import numba
import numpy as np
import pytest

from skmix._numerics._linking import bind_lazily

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs the compiler")
compiled, failures = [], []


def compile_for(function, signature):
    if failures:
        raise failures.pop()
    compiled.append(numba.njit(signature)(function))
    return compiled[-1].overloads[signature.args]


def share(values, index) -> float:
    return values[index] / float(values.sum())


bind_lazily(share, compile_for)


def new_caller():
    compiled.clear()
    return numba.njit(nogil=True)(lambda values, index: share(values, index) if index else -1.0)


def test_it_is_compiled_once_for_each_type_that_reaches_it():
    caller = new_caller()
    assert caller(np.array([1.0, 3.0]), 0) == -1 and not compiled
    assert caller(np.array([1.0, 3.0]), 1) == 0.75 and caller(np.array([1.0, 4.0]), 1) == 0.8
    assert len(compiled) == 1
    assert caller(np.array([1, 9, 1])[::2], 1) == 0.5 and len(compiled) == 2


def test_an_interrupted_compiling_and_the_functions_own_errors_reach_python():
    caller = new_caller()
    failures.append(KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        caller(np.ones(2), 1)
    assert caller(np.ones(2), 1) == 0.5
    with pytest.raises(ZeroDivisionError):
        caller(np.zeros(2), 1)
