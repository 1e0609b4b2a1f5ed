"""Warnings that point at the caller's line, and independence from NumPy's error settings."""

import sys
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

Method = TypeVar("Method", bound=Callable[..., Any])


class FitWarning(UserWarning):
    """The fit may not describe the data. The message names the cause and the fix."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "skmix":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def default_errstate(method: Method) -> Method:
    """Run a public method under NumPy's default settings: far densities are meant to underflow."""

    @wraps(method)
    def run(*arguments: Any, **options: Any) -> Any:
        with np.errstate(all="warn", under="ignore"):
            return method(*arguments, **options)

    return cast(Method, run)
