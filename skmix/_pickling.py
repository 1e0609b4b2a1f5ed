"""Typed results to plain data and back, so that a pickle names no private class."""

import types
import typing
from typing import Any

import numpy as np

FORMAT_VERSION = 3


def to_plain(value: Any) -> Any:
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return {name: to_plain(field) for name, field in value._asdict().items()}
    if _holds_records(value):  # NumPy 1 cannot load NumPy 2's mark of aligned records.
        return value.view(np.dtype(value.dtype.descr))
    return [to_plain(item) for item in value] if isinstance(value, list) else value


def from_plain(kind: Any, value: Any, classes: dict[Any, type]) -> Any:
    """Rebuild what the annotation ``kind`` describes. Missing fields get their defaults.

    ``classes`` has the one that stands for each protocol.
    """
    kind = classes.get(kind, kind)
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if value is None:
        return None
    if _holds_records(value):
        return value.view(np.dtype((np.record, np.dtype(value.dtype.descr, align=True))))
    if origin in (typing.Union, types.UnionType):  # Of one class, with None.
        return from_plain(arguments[0], value, classes)
    if origin is list:
        return [from_plain(arguments[0], item, classes) for item in value]
    if not hasattr(kind, "_fields"):
        return value
    hints = typing.get_type_hints(kind)
    return kind(**{name: from_plain(hints[name], field, classes) for name, field in value.items()})


def _holds_records(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.names is not None
