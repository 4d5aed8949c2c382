"""One member of a sweep: its values and status, its warm start, and its derivative."""

import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdd._jax import marks
from jaxdd._jax.interpreter import Slot, Verdict, interpret, survey
from jaxdd._jax.isolation import isolated
from jaxdd._jax.tangents import nonzero
from jaxdd._jax.tracing import Traced, trace

Guesses = list[tuple[Array, Array]]  # for each call of `solve` (a slot), a state and whether it is usable


class Outputs(NamedTuple):
    """The arrays that the function returned, and the verdict on its solves, for one member or many."""

    values: list[Any]
    verdict: Verdict


class Task(eqx.Module):
    """A sweep's traced function, as a pytree. It takes one member as a flat list of arrays."""

    function: Traced
    warm: bool = eqx.field(static=True)

    @staticmethod
    def of(function: Callable[..., PyTree], member: list[jax.ShapeDtypeStruct], warm: bool) -> "Task":
        try:
            with marks.sweeping(True):
                traced = trace(function, member)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "sweep compiles its function, which could not be traced. Write it with jax.numpy, not numpy "
                "or math, and with jax.numpy.where in place of `if`; print, plot and save after the sweep."
            ) from error
        task = Task(traced, warm)
        if warm and not task.slots:
            raise ValueError(
                "warm_start is for steady solves, but the function has no call of jaxdd.solve outside a "
                "while loop or a custom derivative rule. Leave warm_start out."
            )
        return task

    @property
    def slots(self) -> tuple[Slot, ...]:
        return survey(self.function.program.jaxpr).slots if self.warm else ()

    @property
    def on_host(self) -> bool:
        """Whether members run in sequence. They run under `vmap` only if all solves stay on the device."""
        return survey(self.function.program.jaxpr).on_host != {False}

    @property
    def places(self) -> list[str]:
        """The pytree path of each array of the function's result, such as `[0]['Nu']`."""
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(self.function.shapes)]

    def no_guesses(self, *axes: int) -> Guesses:
        shapes = [(*axes, *slot.loops, *slot.shape) for slot in self.slots]
        return [(jnp.zeros(shape), jnp.zeros(shape[:-1], bool)) for shape in shapes]

    def blank(self, *axes: int) -> Outputs:
        """Zeros in the shape of the outputs."""
        shapes, faults = jax.tree.leaves(self.function.shapes), survey(self.function.program.jaxpr).faults
        return Outputs(
            [np.zeros((*axes, *shape.shape), shape.dtype) for shape in shapes],
            Verdict(np.zeros(axes, np.int32), {fault: np.zeros(axes) for fault in faults}),
        )

    def __call__(self, guesses: Guesses, member: list[Array]) -> tuple[Guesses, Outputs]:
        """The guesses for the next member, and this one's outputs."""
        values, others = _evaluate(self, guesses, member)
        verdict, found = jax.lax.stop_gradient(others)
        return found, Outputs(values, verdict)


def _plainly(
    task: Task, guesses: Guesses, member: list[Array]
) -> tuple[list[Array], tuple[Verdict, Guesses]]:
    values, record = interpret(task.function, member, OrderedDict(zip(task.slots, guesses, strict=True)))
    return [jnp.asarray(value) for value in values], (record.verdict, list(record.found.values()))


_evaluate = jax.custom_jvp(_plainly)


@functools.partial(_evaluate.defjvp, symbolic_zeros=True)
def _evaluate_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Keep a failed member's NaN out of the others' derivatives: `isolated`, for the whole function."""
    varies = nonzero(tangents)
    (varying, constant), change = eqx.partition(primals, varies), eqx.filter(tangents, varies)
    values, linear, others = jax.linearize(
        lambda part: _plainly(*eqx.combine(part, constant)), varying, has_aux=True
    )
    # A function that has dealt with a failure itself, and returns finite values, keeps their derivatives.
    finite = jnp.array([jnp.isfinite(value).all() for value in values if eqx.is_inexact_array(value)])
    ok = (others[0].status == 0) | finite.all()
    defined = linear(jax.tree.map(lambda t: jnp.where(ok, t, 0), change))
    _, undefined = jax.jvp(lambda part: isolated(lambda _: values, part, ok), (varying,), (change,))
    changes = [
        jnp.where(ok, a, b) if eqx.is_inexact_array(value) else _zero(value)
        for value, a, b in zip(values, defined, undefined, strict=True)
    ]
    return (values, others), (changes, jax.tree.map(_zero, others))


def _zero(value: Array) -> Any:
    return jnp.zeros_like(value) if eqx.is_inexact_array(value) else np.zeros(value.shape, jax.dtypes.float0)
