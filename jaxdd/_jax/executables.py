"""Compiling kernels for a CPU client of jaxdd's own, and turning them into bytes and back.

A solve under `jit` runs in one of XLA's threads. If it launched its kernels on the same client, it could wait
for ever for that thread, or for the programs that are queued behind its own.
"""

import contextlib
import contextvars
import functools
import os
import pickle
import platform
import re
import secrets
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jaxlib import xla_client
from jaxtyping import PyTree

compiling = contextvars.ContextVar("compiling", default=False)
_TARGET = re.compile(r"custom_call @(\w+)")


class Executable(NamedTuple):
    """`run` takes arrays, and returns the leaves of a pytree of that `structure`.

    `targets` names the code outside it that it calls: host functions, or a library such as LAPACK.
    """

    run: Any
    structure: Any
    targets: frozenset[str]


def has_own_client() -> bool:
    """If a later JAX makes none, the kernels use JAX's own, and no solve may run within a program."""
    return hasattr(xla_client, "make_cpu_client")


@functools.cache
def _device() -> Any:
    shared = jax.local_devices(backend="cpu")[0]  # JAX's own client comes first, with the user's settings
    if not has_own_client():
        return shared
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    return client.devices()[0]


@contextlib.contextmanager
def own_device() -> Iterator[None]:
    """A block in which JAX compiles for that client, and runs on it."""
    with jax.default_device(_device()), jax.disable_jit(False):
        yield


def compile_for(
    function: Callable[..., PyTree], types: Sequence[Any], options: dict[str, Any], to_keep: bool = False
) -> Executable:
    """`types` has the shape and the dtype of each argument.

    One that is `to_keep` gets a name that JAX's own cache cannot know: what that loads gives broken bytes.
    """
    structures = []

    def flat(*arguments: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(*arguments))
        structures.append(structure)
        return leaves

    flat.__name__, token = _name(function) + secrets.token_hex(8) * to_keep, compiling.set(True)
    try:
        with own_device():
            lowered = jax.jit(flat).trace(*(jax.ShapeDtypeStruct(*each) for each in types)).lower()
            targets = frozenset(_TARGET.findall(lowered.as_text()))
            return Executable(lowered.compile(compiler_options=options), structures[0], targets)
    finally:
        compiling.reset(token)


def _name(function: Any) -> str:
    return _name(function.function) if hasattr(function, "function") else function.__name__


def to_bytes(executable: Executable) -> bytes | None:
    """None for one that another process could not run."""
    with contextlib.suppress(Exception):  # JAX has many reasons to refuse, each with an error of its own
        run, structure, targets = executable
        # JAX prepares its libraries only while it compiles.
        ours = all(name.startswith("jaxdd_") for name in targets)
        if ours and pickle.loads(pickle.dumps(structure)) == structure:
            return pickle.dumps((serialize_executable.serialize(run), structure, targets))
    return None


def from_bytes(content: bytes, prepare: Callable[[], None]) -> Executable | None:
    """The bytes must be trusted, since they are code. `prepare` registers the host functions."""
    with contextlib.suppress(Exception):
        (code, inputs, outputs), structure, targets = pickle.loads(content)
        if targets:
            prepare()
        run = serialize_executable.deserialize_and_load(code, inputs, outputs, _device().client, [_device()])
        return Executable(run, structure, targets)
    return None


def compiler() -> str:
    """All that decides the code, besides the function: versions, settings and the processor's features."""
    settings = {
        name: value
        for name, value in jax.config.values.items()
        if isinstance(value, int | str) and not re.search("cache|log", name)
    }
    topology = xla_client.get_topology_for_devices([_device()])
    features = np.show_config("dicts").get("SIMD Extensions")
    machine = platform.python_version(), platform.machine(), os.cpu_count(), topology.fingerprint(), features
    return repr((jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS"), settings, machine))
