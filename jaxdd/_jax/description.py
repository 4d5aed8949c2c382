"""Digests of jaxdd's functions and static data that are the same in every process, and need no tracing."""

import dataclasses
import enum
import hashlib
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np


class _Foreign(Exception):
    """Code or an object that is not jaxdd's, and may change unseen."""


def _source() -> str | None:
    files, digest = sorted(Path(__file__).parents[1].rglob("*.py")), hashlib.sha256()
    for file in files:
        digest.update(file.read_bytes())
    return digest.hexdigest() if files else None


_SOURCE = _source()  # on import, since the files may be edited or replaced while the process runs


def digest(value: Any) -> str | None:
    """Equal for values that do the same. None if that cannot be told, as for a callback or a subclass."""
    try:
        return _SOURCE and hashlib.sha256(repr((_SOURCE, _described(value))).encode()).hexdigest()
    except (_Foreign, RecursionError):
        return None


def _described(value: Any) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes) or isinstance(value, np.dtype | np.generic):
        return repr(value)
    if isinstance(value, type | types.BuiltinFunctionType):
        return _name(value, "builtins", "_operator")
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described(value.node_data()), _described(value.children())
    if kind is np.ndarray and value.dtype != object:
        return str(value.dtype), value.shape, value.tobytes()
    if kind is types.FunctionType and hasattr(value, "__wrapped__"):
        return _name(value), _described(value.__wrapped__)
    if kind is types.FunctionType:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        own = value.__code__.co_qualname, value.__code__.co_firstlineno
        return _name(value), own, _described([cells, value.__defaults__, value.__kwdefaults__])
    if kind is types.MethodType:
        return _described([value.__func__, value.__self__])
    if kind.__module__.startswith("equinox.") and kind.__name__ == "_Missing":  # in every module's structure
        return "missing"
    if kind is jax.sharding.Mesh and value.empty:  # in every call of `jit` within a law
        return "no mesh"
    name = _described(kind)
    if isinstance(value, enum.Enum):
        return name, value.name
    if isinstance(value, tuple | list):
        return name, [_described(entry) for entry in value]
    if isinstance(value, set | frozenset):
        return name, sorted(repr(_described(entry)) for entry in value)
    if kind is dict:
        return name, [_described(item) for item in value.items()]
    if dataclasses.is_dataclass(value):
        return name, [_described(getattr(value, f.name)) for f in dataclasses.fields(value) if f.compare]
    raise _Foreign


def _name(code: Any, *others: str) -> str:
    module = code.__globals__["__name__"] if hasattr(code, "__globals__") else code.__module__
    if (module or "").partition(".")[0] not in ("jaxdd", *others):
        raise _Foreign
    return f"{module}.{code.__qualname__}"
