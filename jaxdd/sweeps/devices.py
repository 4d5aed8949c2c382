"""Spreading work over devices, which may belong to several processes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

_AXIS = "jaxdd_sweep"


@dataclasses.dataclass(frozen=True)
class DevicePool:
    """The devices of a sweep. The process that holds the first one leads: it alone touches the folder."""

    devices: tuple[Any, ...]

    @staticmethod
    def of(devices: Sequence[Any] | None) -> "DevicePool":
        if devices is None:
            return DevicePool(tuple(jax.devices()))
        if not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
            raise TypeError(f"devices must be a list such as jax.devices()[:2], not {devices!r}.")
        if len(set(devices)) < len(devices) or not set(devices) & set(jax.local_devices()):
            raise ValueError(f"devices must be distinct, and one must belong to this process. Got {devices}.")
        return DevicePool(tuple(devices))

    def __len__(self) -> int:
        return len(self.devices)

    @property
    def leads(self) -> bool:
        return self.devices[0].process_index == jax.process_index()

    @property
    def alone(self) -> bool:
        """Whether this process is the only one."""
        return all(device.process_index == jax.process_index() for device in self.devices)

    def spread(self, function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, parts: PyTree) -> PyTree:
        """`function(shared, part)` with one part on each device, stacked, and copied to them all."""

        def on_one(shared: PyTree, part: PyTree) -> PyTree:
            result = function(shared, jax.tree.map(lambda leaf: leaf[0], part))
            return jax.tree.map(lambda leaf: leaf[None], result)

        if self.devices == (jax.local_devices()[0],):
            return on_one(shared, parts)
        split, whole = PartitionSpec(_AXIS), PartitionSpec()
        sharded = jax.shard_map(
            on_one, mesh=self._mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
        return jax.lax.with_sharding_constraint(sharded(shared, parts), NamedSharding(self._mesh, whole))

    def gather(self, array: np.ndarray, only: int | None = None) -> np.ndarray:
        """For each device, or `only` one, the `array` of its process. All must have one shape."""
        sharding = NamedSharding(self._mesh, PartitionSpec(_AXIS))
        stacked = jax.make_array_from_callback((len(self), *array.shape), sharding, lambda _: array[None])
        return np.asarray(_everywhere(stacked, self._mesh, only))

    def from_leader(self, function: Callable[[], bytes]) -> bytes:
        """Call `function` in the leading process, and give its result or its error to all."""
        if self.alone:
            return function()
        content, failure = b"", None
        if self.leads:
            try:
                content = function()
            except Exception as error:
                content, failure = str(error).encode(), error
        size, failed = self.gather(np.array([len(content), failure is not None]))[0]
        if size:
            content = self.gather(np.frombuffer(content.ljust(size), np.uint8), only=0).tobytes()
        if failed:
            raise failure or RuntimeError(f"The first process of the sweep stopped: {content.decode()}")
        return content

    @property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _everywhere(stacked: jax.Array, mesh: Mesh, index: int | None) -> jax.Array:
    wanted = stacked if index is None else stacked[index]
    return jax.lax.with_sharding_constraint(wanted, NamedSharding(mesh, PartitionSpec()))
