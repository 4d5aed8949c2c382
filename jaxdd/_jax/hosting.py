"""Running a function of jaxdd as one call of the host, under any of JAX's transformations.

It runs there as in plain Python, over the same kernels, so nothing of it is traced or compiled again. Its
first derivatives are such calls too, on a `tape`. Only for higher ones is the function traced.
"""

import contextlib
import contextvars
import dataclasses
import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from jaxdd._jax import description, executables, recordings, tape
from jaxdd._jax.arrays import known, outside_traces, to_jax, to_numpy, xp
from jaxdd._jax.fingerprint import Opaque
from jaxdd._jax.flat import Derivative, Flat, places_of, replaced
from jaxdd._jax.host import HostFunction, can_pass
from jaxdd._jax.interpreter import survey
from jaxdd._jax.tracing import Traced

# After about so many time steps on a small mesh, Python has cost as much as their compilation would.
MANY = 250
# A steady solve counts so many times, and only in a compiled program, whose user expects to call it often.
SOLVE = 10
many_calls = contextvars.ContextVar("many_calls", default=False)
in_program = contextvars.ContextVar("in_program", default=False)

Type = tuple[tuple[int, ...], np.dtype]


@contextlib.contextmanager
def repeated(count: int) -> Iterator[None]:
    """A block whose calls are known to come `count` times."""
    token = many_calls.set(many_calls.get() or count >= MANY)
    try:
        yield
    finally:
        many_calls.reset(token)


def hosted(
    function: Callable[..., PyTree],
    *arguments: PyTree,
    on_host: bool = True,
    like: Callable[[], PyTree] | None = None,
) -> PyTree:
    """`function(*arguments)`, for a `program`. Unless it may run `on_host`, it is traced.

    Its results have the shapes and types of `like()`. By default those are learnt from a run on zeros.
    """
    on_host = on_host and jax.default_backend() == "cpu" and executables.has_own_client()
    if not on_host or known(arguments) or _must_be_seen(arguments):
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    if not all(map(can_pass, leaves)) or any(map(_varies_by_device, leaves)):
        return function(*arguments)
    with outside_traces():
        zeros = (np.zeros(*_type(leaf)) for leaf in leaves)
        shapes, results = jax.tree.flatten(
            like() if like else function(*jax.tree.unflatten(structure, zeros))
        )
    if not all(map(can_pass, shapes)):
        return function(*arguments)
    types = tuple(map(_type, shapes))
    job = _Values(_Cast(Flat(function, structure), results, types), (), many_calls.get())
    return jax.tree.unflatten(results, _hosted_p.bind(*leaves, job=job))


def _type(array: Any) -> Type:
    return np.shape(array), jnp.result_type(array)


def _varies_by_device(leaf: Any) -> bool:
    """Whether `shard_map` checks that of it. A host call's results would pass for the same on all devices."""
    kind = jax.typeof(leaf)
    return bool(kind.mat.varying if hasattr(kind, "mat") else getattr(kind, "vma", ()))


def _must_be_seen(arguments: PyTree) -> bool:
    """Whether a user's function has effects, such as printing, or marks that a sweep must read."""
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Traced))
    programs = [node.program.jaxpr for node in nodes if isinstance(node, Traced)]
    return any(program.effects or survey(program).marked for program in programs)


@dataclasses.dataclass(frozen=True)
class _Cast:
    """From arrays to a list of arrays of just these types, in Python and traced alike."""

    function: Flat
    structure: Any
    types: tuple[Type, ...]

    def __call__(self, *leaves: Any) -> list[Any]:
        found = self.structure.flatten_up_to(self.function(*leaves))
        cast = xp.asarray
        results = [cast(y, dtype) for y, (_, dtype) in zip(found, self.types, strict=True)]
        assert [y.shape for y in results] == [shape for shape, _ in self.types]
        return results

    @property
    def real(self) -> tuple[int, ...]:
        return places_of(dtype.kind == "f" for _, dtype in self.types)

    def linearize(self, leaves: Sequence[np.ndarray], varied: tuple[int, ...]) -> tuple[Any, tape.Linear]:
        copies = [leaf.copy() for leaf in leaves]  # the tape outlives XLA's buffers
        results, linear = tape.linearize(self, copies, varied)
        return results, linear._replace(size=linear.size + sum(leaf.nbytes for leaf in copies))


@dataclasses.dataclass(frozen=True, repr=False)
class _Values(Opaque):
    """The function's results. If some leaves are `varied`, the ticket of their tape follows."""

    function: _Cast
    varied: tuple[int, ...]
    many: bool

    def types(self, *_: Any) -> list[Type]:
        return [*self.function.types, *[((), np.dtype(np.int64))] * bool(self.varied)]

    def run(self, *leaves: np.ndarray) -> list[Any]:
        if not self.varied:
            return self.function(*leaves)
        results, linear = self.function.linearize(leaves, self.varied)
        return [*results, np.int64(recordings.keep((self.function, self.varied), linear))]

    def traced(self, *leaves: Any) -> list[Any]:
        return [*self.function(*leaves), *[jnp.int64(0)] * bool(self.varied)]

    def jvp(self, leaves: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        varied, real = _nonzero(tangents), self.function.real
        *results, ticket = _hosted_p.bind(*leaves, job=dataclasses.replace(self, varied=varied))
        results += [ticket] * bool(self.varied)
        derivative = Derivative(self.function, len(leaves), varied, tuple(range(len(real))))
        vectors = (jnp.asarray(tangents[place])[None] for place in varied)
        changes = _hosted_p.bind(*leaves, ticket, *vectors, job=_Linear(derivative, varied, self.many))
        return results, replaced(list(map(_zero, results)), real, [change[0] for change in changes])


@dataclasses.dataclass(frozen=True, repr=False)
class _Linear(Opaque):
    """A `Derivative`, with a ticket between its leaves and its vectors. Its tape has those `varied`."""

    derivative: Derivative
    varied: tuple[int, ...]
    many: bool

    @property
    def first(self) -> int:
        """The place of the first vector."""
        return self.derivative.count + 1

    def types(self, *operands: Any) -> list[Type]:
        everything, chosen = self._side(operands, not self.derivative.transposed)
        count = operands[-1].shape[0]
        return [((count, *everything[place][0]), everything[place][1]) for place in chosen]

    def run(self, *operands: np.ndarray) -> list[Any]:
        *leaves, ticket = operands[: self.first]
        function: Any = self.derivative.function
        transposed, count = self.derivative.transposed, len(operands[-1])
        linear = recordings.take(
            (function, self.varied), int(ticket), lambda: function.linearize(leaves, self.varied)[1]
        )
        (sources, seeded), (_, wanted) = (
            self._side(operands, transposed),
            self._side(operands, not transposed),
        )
        zeros = [np.broadcast_to(0.0, (count, *shape)) for shape, _ in sources]
        found = (linear.pull if transposed else linear.push)(replaced(zeros, seeded, operands[self.first :]))
        return [found[place] for place in wanted]

    def traced(self, *operands: Any) -> list[Any]:
        return self.derivative(*operands[: self.first - 1], *operands[self.first :])

    def jvp(self, operands: Sequence[Any], tangents: Sequence[Any]) -> Any:
        if not _nonzero(tangents[: self.first]):
            vectors = map(ad.instantiate_zeros, tangents[self.first :])
            return [
                _hosted_p.bind(*operands[: self.first], *v, job=self)
                for v in (operands[self.first :], vectors)
            ]
        varied = _nonzero(tangents)
        return jax.jvp(
            lambda *values: self.traced(*replaced(operands, varied, values)),
            [operands[place] for place in varied],
            [tangents[place] for place in varied],
        )

    def transpose(self, seeds: Sequence[Any], operands: Sequence[Any]) -> list[Any]:
        old, seeded, nothing = self.derivative, _nonzero(seeds), [None] * len(operands)
        wanted = places_of(map(ad.is_undefined_primal, operands[self.first :]))
        if not seeded:
            return nothing
        inputs, outputs = (seeded, wanted) if old.transposed else (wanted, seeded)
        derivative = dataclasses.replace(
            old,
            inputs=tuple(old.inputs[place] for place in inputs),
            outputs=tuple((old.outputs or ())[place] for place in outputs),
            transposed=not old.transposed,
        )
        job = dataclasses.replace(self, derivative=derivative)
        found = _hosted_p.bind(*operands[: self.first], *(seeds[place] for place in seeded), job=job)
        return replaced(nothing, [self.first + place for place in wanted], found)

    def _side(self, operands: Sequence[Any], of_results: bool) -> tuple[list[Type], Sequence[int]]:
        """The types of the tape's results or of its inputs, and the places of those that have vectors."""
        function: Any = self.derivative.function
        if of_results:
            return [function.types[place] for place in function.real], self.derivative.outputs or ()
        types = [(operands[place].shape, operands[place].dtype) for place in self.varied]
        return types, list(map(self.varied.index, self.derivative.inputs))


Job = _Values | _Linear


def _nonzero(tangents: Sequence[Any]) -> tuple[int, ...]:
    return places_of(type(t) is not ad.Zero and jnp.result_type(t) != jax.dtypes.float0 for t in tangents)


def _zero(value: Any) -> Any:
    return ad.Zero(jax.typeof(value).to_tangent_aval())


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, job: Job) -> tuple[list[Any], list[int]]:
    """Members run in turn, so that each stops when it has converged. Directions share one factorisation."""
    batched = places_of(axis is not None for axis in axes)
    members = [jnp.moveaxis(operands[place], axes[place], 0) for place in batched]
    size = len(members[0])
    if size and isinstance(job, _Linear) and batched[0] >= job.first:
        stacked = replaced(
            [jnp.broadcast_to(x, (size, *x.shape)) for x in operands[job.first :]],
            [place - job.first for place in batched],
            members,
        )
        vectors = (x.reshape(size * x.shape[1], *x.shape[2:]) for x in stacked)
        found = _hosted_p.bind(*operands[: job.first], *vectors, job=job)
        results = [y.reshape(size, len(y) // size, *y.shape[1:]) for y in found]
    else:
        job = dataclasses.replace(job, many=job.many or SOLVE * size >= MANY)
        results = jax.lax.map(lambda one: _hosted_p.bind(*replaced(operands, batched, one), job=job), members)
    return results, [0] * len(results)


def _run(job: Job, operands: Sequence[np.ndarray], compiled: bool = False) -> list[np.ndarray]:
    def run() -> list[Any]:
        in_program.set(compiled)
        with outside_traces(), executables.own_device(), repeated(MANY * job.many), np.errstate(all="ignore"):
            return job.run(*operands)

    results = contextvars.Context().run(run)
    return [np.asarray(y, dtype) for y, (_, dtype) in zip(results, job.types(*operands), strict=True)]


# A program names its job by a digest and a number, which so mean the same if JAX's cache has kept it.
_jobs: dict[bytes, list[Job]] = {}
_lock, _THIS_PROCESS = threading.Lock(), secrets.token_hex(32)


@HostFunction
def _enter(name: np.ndarray, number: np.ndarray, *operands: np.ndarray) -> list[np.ndarray]:
    if number >= len(jobs := _jobs.get(name.tobytes(), [])):
        raise RuntimeError("This program was compiled in another process. Trace and compile it in this one.")
    return _run(jobs[number], operands, compiled=True)


def _lowered(*operands: Any, job: Job) -> list[Any]:
    if executables.compiling.get():  # a solve within a kernel, as in `observe`, must not launch kernels
        return job.traced(*operands)
    name = bytes.fromhex(description.digest(job) or _THIS_PROCESS)
    with _lock:
        if job not in (jobs := _jobs.setdefault(name, [])):
            jobs.append(job)
    like = [jax.ShapeDtypeStruct(*each) for each in job.types(*operands)]
    return _enter(like, np.frombuffer(name, np.uint8), np.int32(jobs.index(job)), *operands)  # type: ignore[return-value]


_hosted_p = Primitive("jaxdd_hosted")
_hosted_p.multiple_results = True
_hosted_p.def_impl(lambda *operands, job: to_jax(_run(job, list(map(np.asarray, to_numpy(operands))))))
_hosted_p.def_abstract_eval(lambda *types, job: [jax.core.ShapedArray(*each) for each in job.types(*types)])
mlir.register_lowering(_hosted_p, mlir.lower_fun(_lowered))
ad.primitive_jvps[_hosted_p] = lambda operands, tangents, job: job.jvp(operands, tangents)
ad.primitive_transposes[_hosted_p] = lambda seeds, *operands, job: job.transpose(seeds, operands)
batching.primitive_batchers[_hosted_p] = _batch
