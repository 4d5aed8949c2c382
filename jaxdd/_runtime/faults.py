"""Warning that a converged result may be far off: once for a solve, a batch, a sweep or a fit."""

import contextlib
import dataclasses
import inspect
import json
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxdd._jax import marks
from jaxdd._jax.arrays import constant, known
from jaxdd._jax.host import HostFunction


class AccuracyWarning(UserWarning):
    """A result has converged, but may be far off. The message gives the size of the fault and the remedy."""


@dataclasses.dataclass(frozen=True, order=True)
class Fault:
    """A kind of fault, which counts where its size exceeds the positive `limit`.

    `text` names the fault and the remedy, and has a field for the size, such as `{size:.1%}`.
    """

    text: str
    limit: float


def verbatim(text: str) -> str:
    """A user's text, to be put into that of a `Fault`."""
    return text.replace("{", "{{").replace("}", "}}")


def flagged(result: PyTree, sizes: Mapping[Fault, ArrayLike]) -> PyTree:
    """`result`, with one warning of all the faults that exceed their limits. Works under any transformation.

    The sizes are numbers, or arrays of one shape over the members of a batch. NaN counts as too large, so
    give zero for a solve that failed. In a sweep or in `gathered`, the warning waits for the end.
    """
    if not sizes:
        return result
    faults, values = tuple(sizes), constant(list(sizes.values()))
    if known(values) and not marks.sweeping.value:
        _warn_or_hold(faults, np.stack(values, -1))
        return result
    stacked = jnp.stack(values, -1).astype(float)
    if marks.sweeping.value:
        return marks.flag(result, faults, stacked)
    # The texts travel in the program, which so means the same in any process that finds it in JAX's cache.
    texts = np.frombuffer(to_json(faults).encode(), np.uint8)
    return marks.tied(
        result, _flag(jax.ShapeDtypeStruct((), float), texts, stacked, vmap_method="broadcast_all")
    )


@contextlib.contextmanager
def gathered() -> Iterator[dict[Fault, float]]:
    """Hold back the warnings of `flagged`, and give one at the end, with the worst size of each fault.

    Yields those sizes so far: clear them to forget trial steps. Wait for results before leaving the block.
    """
    worst: dict[Fault, float] = {}
    key = object()
    with _lock:
        _gatherings[key] = worst
    try:
        yield worst
    finally:
        with _lock:
            del _gatherings[key]
    _warn_or_hold(tuple(worst), np.array(list(worst.values())))


def to_json(faults: Iterable[Fault]) -> str:
    return json.dumps([dataclasses.astuple(fault) for fault in faults])


def from_json(text: str | bytes) -> tuple[Fault, ...]:
    return tuple(Fault(*fields) for fields in json.loads(text))


# Shared by all threads, because compiled programs run on XLA's own.
_gatherings: dict[object, dict[Fault, float]] = {}
_lock = threading.Lock()


@HostFunction
def _flag(texts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    _warn_or_hold(from_json(texts.reshape(-1, texts.shape[-1])[0].tobytes()), sizes)
    return np.ones(texts.shape[:-1])


def _warn_or_hold(faults: tuple[Fault, ...], sizes: np.ndarray) -> None:
    sizes = np.moveaxis(np.where(np.isnan(sizes), np.inf, sizes), -1, 0)
    found = {fault: size for fault, size in zip(faults, sizes, strict=True) if (size > fault.limit).any()}
    with _lock:
        if _gatherings:
            worst = next(reversed(_gatherings.values()))
            worst |= {fault: max(float(size.max()), worst.get(fault, 0)) for fault, size in found.items()}
            return
    if found:
        # Rounding error must not decide between equals, such as those of the heat and the solute.
        gravest_first = sorted(found, key=lambda fault: (-round(found[fault].max() / fault.limit, 4), fault))
        warn("\n".join(_describe(fault, found[fault]) for fault in gravest_first), AccuracyWarning)


def _describe(fault: Fault, sizes: np.ndarray) -> str:
    text = fault.text.format(size=sizes.max())
    if sizes.size == 1:
        return text
    member = [int(index) for index in np.unravel_index(sizes.argmax(), sizes.shape)]
    count = np.count_nonzero(sizes > fault.limit)
    return f"{text} This is member {member}, the worst of {count} such among {sizes.size}."


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the user's own line, however deep in the libraries the cause was found."""
    frame: Any = inspect.currentframe()
    level, libraries = 1, ("jaxdd", "jax", "equinox", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in libraries:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
