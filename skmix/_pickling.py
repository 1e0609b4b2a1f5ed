"""Typed results to plain data and back, so that a pickle holds no name from the code."""

import types
import typing
from typing import Any

import numpy as np
from scipy import sparse

FORMAT_VERSION = 4

# Each stored class, with the names under which it and its fields are stored: "name: key key".
# The keys are in the order of the fields, so that both class and fields can be renamed.
Schema = dict[type, str]

_TAG = "_record"
_SPARSE = "_sparse rows"


def to_plain(value: Any, schema: Schema) -> Any:
    if hasattr(value, "_fields"):
        name, keys = _read_entry(schema[type(value)])
        fields = (to_plain(field, schema) for field in value)
        return {_TAG: name, **dict(zip(keys, fields, strict=True))}
    if sparse.issparse(value):
        return {_SPARSE: ((value.data, value.indices, value.indptr), value.shape)}
    if _holds_records(value):  # NumPy 1 cannot load NumPy 2's mark of aligned records.
        return value.view(np.dtype(value.dtype.descr))
    return [to_plain(item, schema) for item in value] if isinstance(value, list) else value


def from_plain(kind: Any, value: Any, schema: Schema) -> Any:
    """Rebuild what the annotation ``kind`` describes. Missing fields get their defaults.

    A record that has a tag is of the class with that stored name. Any other is of its annotation's
    class, or of a union's first.
    """
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if _holds_records(value):
        return value.view(np.dtype((np.record, np.dtype(value.dtype.descr, align=True))))
    if isinstance(value, dict) and _SPARSE in value:
        return sparse.csr_array(*value[_SPARSE])
    if isinstance(value, dict) and _TAG in value:
        (kind,) = (each for each in schema if _read_entry(schema[each])[0] == value[_TAG])
    elif value is None:
        return None
    elif origin in (typing.Union, types.UnionType):
        return from_plain(arguments[0], value, schema)
    elif origin is list:
        return [from_plain(arguments[0], item, schema) for item in value]
    elif kind not in schema:
        return value
    hints = typing.get_type_hints(kind)
    fields = dict(zip(_read_entry(schema[kind])[1], kind._fields, strict=True))
    stored = {fields[key]: each for key, each in value.items() if key != _TAG}
    return kind(**{name: from_plain(hints[name], each, schema) for name, each in stored.items()})


def tagged(name: str, record: dict[str, Any]) -> dict[str, Any]:
    """Say which class a plain record is of, where its annotation allows several."""
    return {_TAG: name, **record}


def _read_entry(entry: str) -> tuple[str, list[str]]:
    name, _, keys = entry.partition(":")
    return name, keys.split()


def _holds_records(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.names is not None
