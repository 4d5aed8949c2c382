"""The search for eigenvalues as one call of the host, which passes complex numbers as pairs of reals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdd._jax.arrays import constant, outside_traces, xp
from jaxdd._jax.hosting import hosted
from jaxdd._jax.records import Record, static
from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.faults import Fault
from jaxdd.fem.basis import State
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Tables
from jaxdd.solvers.system import System
from jaxdd.stability.spectrum import FAULTS, Pencil
from jaxdd.stability.steadiness import at_state, steady_status


class Search(Record):
    """What is asked. The eigenvalues are a function of the `setup` and the `tables`.

    Attributes:
        state: It tells which of the model's steady states is meant.
    """

    system: System
    setup: Setup
    tables: Tables
    state: State
    count: int = static()
    max_vectors: int = static()

    def pencil(self) -> Pencil:
        return Pencil(self.system, *at_state(self.setup, self.tables, self.state))

    def on_host(self, function: Callable[..., PyTree], *others: PyTree, like: Callable[[], PyTree]) -> PyTree:
        """`function(self, *others)` on known values, under any transformation. It has no derivatives."""
        arguments = _Untraced(function), *constant((self, *others))
        return hosted(_Untraced.run, *arguments, on_host=self.system.on_host, like=like)


class _Untraced(Record):
    function: Callable[..., PyTree] = static()

    def run(self, *arguments: PyTree) -> PyTree:
        if is_traced(arguments):
            raise TypeError(
                "Under jit or vmap, stability must run as a call of the host, which it cannot here, as on an "
                "accelerator or with a law that prints. Call it in a plain loop, where grad works too."
            )
        with outside_traces():
            return self.function(*arguments)


class Found(NamedTuple):
    """The numbers are NaN unless the `status` is that of a steady state."""

    values: Float[Array, "count 2"]
    modes: Float[Array, "count 2 unknown"]
    stable: Bool[Array, ""]
    faults: dict[Fault, Any]
    status: Int[Array, ""]


def as_reals(numbers: Any, axis: int = 1) -> Any:
    return xp.stack([numbers.real, numbers.imag], axis)


def as_complex(pairs: Any, axis: int = 1) -> Any:
    real, imaginary = (pairs[(slice(None),) * axis + (part,)] for part in (0, 1))
    return real + 1j * imaginary


def find(search: Search, solved: Int[Array, ""]) -> Found:
    """The leading eigenvalues of a state whose solve had the status `solved`."""
    return search.on_host(_find, solved, like=lambda: _nothing(search, np.int32(0)))


def _find(search: Search, solved: Array) -> Found:
    if status := steady_status(search.system, search.setup, search.tables, search.state, solved):
        return _nothing(search, status)
    pencil = search.pencil()
    if not pencil.most:
        raise ValueError("Nothing here can change in time: the flow has no inertia, and no scalar is free.")
    if search.count > pencil.most:
        raise ValueError(f"This mesh is too coarse for {search.count} modes. Refine it, or lower count.")
    found = pencil.leading(search.count, search.max_vectors)
    verdict = pencil.beyond_growing() if found.neutral.all() else found
    stable: Any = np.bool_(not verdict.growing)
    return Found(as_reals(found.values), as_reals(found.modes), stable, found.faults, status)


def _nothing(search: Search, status: Any) -> Found:
    unknown: Any = np.full((search.count, 2, len(search.state)), np.nan)
    return Found(unknown[..., 0], unknown, np.False_, dict.fromkeys(FAULTS, 0.0), status)  # type: ignore[arg-type]
