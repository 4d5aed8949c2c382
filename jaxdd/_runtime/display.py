"""Text that shows an object's numbers, where Equinox would show only their types."""

import dataclasses
import functools
import textwrap
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxdd._jax.tracing import is_traced

_WIDTH, _INDENT = 100, "    "
_ROUNDING = 1e-12  # an end of a range that is so much smaller than the other is shown as zero
_LISTED = 12  # an array with more entries is shown by its shape and its range


def described(value: Any, *omitted: str) -> str:
    """A dataclass by its fields, without those that are `omitted`, None or empty. For use in `__repr__`."""
    fields = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    kept = {name: entry for name, entry in fields.items() if name not in omitted and not _is_empty(entry)}
    return summary(value, **kept)


def summary(owner: Any, /, **entries: Any) -> str:
    """The name of `owner`'s class with these entries, on one line if they fit."""
    return _enclosed(f"{type(owner).__name__}(", [f"{k}={_shown(v)}" for k, v in entries.items()], ")")


class Text(str):
    """An entry that is shown as it is."""

    def __repr__(self) -> str:
        return str(self)


def span(values: Any) -> Text:
    """The range of an array's finite entries, and how many others it has."""
    array = np.asarray(values, float)
    finite = array[np.isfinite(array)]
    finite = np.where(abs(finite) < _ROUNDING * abs(finite).max(initial=0), 0, finite)
    parts = [" to ".join(dict.fromkeys(map(_number, (finite.min(), finite.max()))))] if finite.size else []
    return Text(
        ", and ".join(parts + [f"{array.size - finite.size} not finite"] * (finite.size < array.size))
    )


def holds_numbers(tree: Any) -> bool:
    """Whether all leaves are known numbers, and neither tracers nor what `jax.tree.map` may put there."""
    return all(map(eqx.is_array_like, jax.tree.leaves(tree))) and not is_traced(tree)


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, Mapping) and not value)


def _shown(value: Any) -> str:
    if eqx.is_array(value) and is_traced(value):
        return f"<traced {value.dtype}{list(value.shape)}>"
    if eqx.is_array_like(value) and not jax.dtypes.issubdtype(
        getattr(value, "dtype", float), jax.dtypes.extended
    ):
        return _array(np.asarray(value))
    if isinstance(value, Mapping):
        return _enclosed("{", [f"{key!r}: {_shown(entry)}" for key, entry in value.items()], "}")
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return summary(value, **value._asdict())  # type: ignore[attr-defined]
    if isinstance(value, tuple | list):
        return _enclosed("(", [_shown(entry) for entry in value], ")")
    if isinstance(value, functools.partial):
        return _shown(value.func)
    if dataclasses.is_dataclass(value) and type(value).__repr__ in (eqx.Module.__repr__, object.__repr__):
        return described(value)
    return (
        f"<function {value.__name__.strip('<>')}>"
        if callable(value) and hasattr(value, "__name__")
        else repr(value)
    )


def _array(array: np.ndarray) -> str:
    if array.size > _LISTED:
        sizes = abs(array) if array.dtype.kind == "c" else array
        return f"<{' × '.join(map(str, array.shape))} values: {span(sizes)}>"
    return f"[{', '.join(map(_array, array))}]" if array.ndim else _number(array.item())


def _number(value: Any) -> str:
    return str(value) if isinstance(value, int) else f"{value + 0:.6g}"


def _enclosed(opening: str, entries: list[str], closing: str) -> str:
    line = opening + ", ".join(entries) + closing
    if len(line) <= _WIDTH and "\n" not in line:
        return line
    return "\n".join([opening, *(textwrap.indent(f"{entry},", _INDENT) for entry in entries), closing])
