"""Mapping a function of solves over a batch of parameters."""

import itertools
import numbers
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxdd._jax import fingerprint, marks
from jaxdd._jax.hosting import SOLVE, repeated
from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.faults import flagged
from jaxdd._runtime.status import Status
from jaxdd.results.solution import messages
from jaxdd.solvers.options import require_count
from jaxdd.sweeps.chunks import Layout, run_whole
from jaxdd.sweeps.devices import DevicePool
from jaxdd.sweeps.folder import DIFFERENCES, Folder, Index
from jaxdd.sweeps.member import Outputs, Task
from jaxdd.sweeps.resuming import stored_chunks
from jaxdd.sweeps.rounds import Runner


class Sweep(eqx.Module):
    """The result of `sweep`. A pytree.

    Attributes:
        values: What the function returned, with the members along the first axis of each array.
        status: For each member, zero or the code of its first failed solve, as in `Solution.status`.
    """

    values: PyTree
    status: Int[Array, " member"]

    @property
    def converged(self) -> Bool[Array, " member"]:
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> Any:
        """For each member, the cause of its failure and the remedy."""
        return messages(self.status)


def sweep(
    function: Callable[[PyTree], PyTree],
    batch: PyTree,
    *,
    warm_start: bool | int = False,
    chunk_size: int = 16,
    folder: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Sweep:
    """Evaluate `function` for each member of `batch`, compiled once and spread over all devices.

    A solve or simulation that fails inside it does not raise, whatever its `throw`. Its results are NaN,
    its member's status says why, and no other member is affected. Under `jit`, `grad` and `vmap` the whole
    sweep becomes one program, with no progress bar and no folder.

    Args:
        function: Takes one member and returns a pytree of arrays. JAX must be able to trace it.
        batch: A pytree with the members along the first axis of each array. Single numbers, and leaves
            that are not arrays, are shared by all. A list of numbers counts as an array.
        warm_start: If true, each `solve` starts from the root that it found for the latest member before.
            An integer cuts the batch into independent chains of that length, such as the rows of a grid.
            A `guess=` then serves only to begin a chain.
        chunk_size: The most members that a device works on between reports to Python.
        folder: Where to keep finished chunks. The same call resumes from them, and one that gives other
            results is refused. `jaxdd.load` reads them without the function.
        devices: By default `jax.devices()`, which after `jax.distributed.initialize` spans all processes.
            Each of them must make the same call, and each gets the whole result.
        progress: Show a progress bar on standard error.
    """
    if not callable(function):
        raise TypeError(f"sweep takes a function and then a batch, but got {type(function).__name__} first.")
    arrays, rebuild = _split(batch)
    count, chunk_size = len(arrays[0]), require_count("chunk_size", chunk_size, 1)
    if isinstance(warm_start, bool | np.bool_):
        warm, chain = bool(warm_start), count if warm_start else 1
    else:
        warm, chain = True, min(require_count("warm_start", warm_start, 1), count)
    nested = marks.sweeping.value
    pool = DevicePool.of(jax.local_devices()[:1] if nested else devices)

    shapes = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in arrays]
    with repeated(SOLVE * count):
        task = Task.of(lambda member: function(rebuild(member)), shapes, warm)
    layout = Layout.of(count, chain, chunk_size, len(pool), task.on_host)

    # Under jit even constants are traced, and nothing can be run from Python.
    if is_traced((task, arrays, jax.lax.add(0, 0))):
        if folder is not None:
            raise TypeError(
                "folder= writes files, which cannot be done under jit, grad or vmap. "
                "Call sweep directly, and take the derivative inside its function."
            )
        outputs = run_whole(pool, layout, task, arrays)
        if nested:
            outputs = marks.report(outputs, outputs.verdict.status, task.on_host)
    else:
        store, stored = None, []
        if folder is not None or not pool.alone:
            inputs = {
                "batch": fingerprint.of_arrays(arrays),
                "function": task.function.program.fingerprint.operations,
                "captured": fingerprint.of_arrays(task),
                "warm_start": chain,
                "chunk_size": chunk_size,
            }
            _require_agreement(pool, inputs, folder is not None)
        if folder is not None:
            own = Index(inputs, layout, task.places)
            store = Folder.open(Path(folder), pool, own)
            layout = store.index.layout  # which lets a folder resume on any number of devices
            stored = stored_chunks(store, own, Runner(pool, layout, task, arrays))
        outputs = Runner(pool, layout, task, arrays).finish(stored, store, progress)
    return concluded(task.function.program.structure, outputs)


def concluded(structure: Any, outputs: Outputs) -> Sweep:
    """The result, with one warning for the faults of all members that converged."""
    values, (status, sizes) = jax.tree.map(jnp.asarray, outputs)
    sizes = {fault: jnp.where(status == 0, size, 0) for fault, size in sizes.items()}
    return flagged(Sweep(structure.unflatten(values), status), sizes)


def _split(batch: PyTree) -> tuple[list[Array], Callable[[list[Array]], PyTree]]:
    """The arrays that run over the members, and a function that makes a member of their entries."""

    def is_numbers(node: Any) -> bool:
        listed = isinstance(node, list | range) and len(node) > 0
        return listed and all(isinstance(entry, numbers.Number) for entry in node)

    batch = jax.tree.map(lambda node: np.array(node) if is_numbers(node) else node, batch, is_leaf=is_numbers)
    varying, shared = eqx.partition(batch, lambda leaf: eqx.is_array(leaf) and leaf.ndim > 0)
    named, structure = jax.tree.flatten_with_path(varying)
    lengths = {f"batch{jax.tree_util.keystr(path)}": len(leaf) for path, leaf in named}
    if not any(lengths.values()):
        raise ValueError(
            "The batch has no members. Give an array, or a pytree of arrays, with the members along the "
            "first axis. For a list of pytrees, use jax.tree.map(lambda *xs: jax.numpy.array(xs), *members)."
        )
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The arrays of the batch differ in length: {lengths}. Give each one entry for each member. "
            "For all combinations use numpy.meshgrid and ravel; let the function capture what is shared."
        )
    return jax.tree.leaves(varying), lambda leaves: eqx.combine(jax.tree.unflatten(structure, leaves), shared)


def _require_agreement(pool: DevicePool, inputs: dict[str, Any], has_folder: bool) -> None:
    if pool.alone:
        return
    facts = {DIFFERENCES[key]: str(value) for key, value in inputs.items()}
    facts["a folder where another has none"] = str(has_folder)
    seen = pool.gather(np.array([list(fact.encode().ljust(64)) for fact in facts.values()], np.uint8))
    if changed := list(itertools.compress(facts, (seen != seen[0]).any((0, 2)))):
        raise ValueError(
            f"One process calls sweep with {', and '.join(changed)}. All must make the same call; "
            "for a separate sweep in each, pass devices=jax.local_devices()."
        )
