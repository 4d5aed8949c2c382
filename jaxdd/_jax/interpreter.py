"""A jaxpr interpreter for sweeps. It collects the solves' statuses and passes roots on; see `marks`."""

import weakref
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params, primitives
from jaxtyping import Array

from jaxdd._jax.jaxprs import apply, opened, scan_counts
from jaxdd._jax.marks import Site, flag_p, recall_p, remember_p, report_p
from jaxdd._jax.tracing import Traced

Fault = Any  # what a solve warns of; only a key here


class Slot(NamedTuple):
    """Storage for the root of one call of `solve`, with an axis for each scan that encloses it."""

    site: Site
    shape: tuple[int, ...]
    loops: tuple[int, ...] = ()

    def within(self, length: int) -> "Slot":
        return self._replace(loops=(length, *self.loops))


class Survey(NamedTuple):
    """The solves in a program: their slots, whether they run on the host, and the faults they check."""

    slots: tuple[Slot, ...]
    on_host: frozenset[bool]
    faults: frozenset[Fault]
    marked: bool


Roots = OrderedDict[Slot, tuple[Array, Array]]  # a state, and whether it is usable


class Verdict(NamedTuple):
    """The status of the first failure so far, and the largest size of each fault."""

    status: Any
    sizes: dict[Fault, Any]


class Record(NamedTuple):
    """The verdict so far, the roots to start from, and those to pass on to the next member."""

    verdict: Verdict
    guesses: Roots
    found: Roots


Outcome = tuple[Sequence[Any], Record]
_surveys: weakref.WeakKeyDictionary[Jaxpr, Survey] = weakref.WeakKeyDictionary()
_INLINED = {primitives.jit_p, primitives.call_p, primitives.closed_call_p}


def survey(jaxpr: Jaxpr) -> Survey:
    if jaxpr not in _surveys:
        slots, on_host, faults, marked = list[Slot](), set[bool](), set[Fault](), False
        for equation in jaxpr.eqns:
            primitive, options = equation.primitive, equation.params
            marked |= primitive in _MARKS
            if primitive is report_p:
                on_host.add(options["on_host"])
            elif primitive is flag_p:
                faults.update(options["faults"])
            elif primitive is remember_p:
                slots.append(Slot(options["site"], equation.invars[0].aval.shape))  # type: ignore[attr-defined]
            for inner in map(survey, jaxprs_in_params(options)):
                on_host, faults, marked = (
                    on_host | inner.on_host,
                    faults | inner.faults,
                    marked or inner.marked,
                )
                if primitive is primitives.scan_p:
                    slots += [slot.within(options["length"]) for slot in inner.slots]
                elif primitive in {*_INLINED, primitives.remat_p, primitives.cond_p}:
                    slots += inner.slots
        _surveys[jaxpr] = Survey(tuple(dict.fromkeys(slots)), frozenset(on_host), frozenset(faults), marked)
    return _surveys[jaxpr]


def interpret(function: Traced, arguments: Sequence[Any], guesses: Roots) -> Outcome:
    """The flat outputs of `function`, whose solves start from `guesses`, and the record of those solves."""
    jaxpr = function.program.jaxpr
    spotless = Verdict(jnp.int32(0), {fault: jnp.zeros(()) for fault in survey(jaxpr).faults})
    return _run(jaxpr, [*function.constants(), *arguments], Record(spotless, guesses, guesses))


def _run(program: Any, operands: Sequence[Any], record: Record) -> Outcome:
    """The outputs of a jaxpr. For one that is not closed, the operands begin with its constants."""
    program, constants = opened(program)
    values = dict(zip([*program.constvars, *program.invars], [*constants, *operands], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in program.eqns:
        inputs = [read(variable) for variable in equation.invars]
        inner = any(survey(jaxpr).marked for jaxpr in jaxprs_in_params(equation.params))
        if equation.primitive in _MARKS or (inner and equation.primitive in _CONTROL):
            outputs, record = (_MARKS | _CONTROL)[equation.primitive](inputs, record, **equation.params)
        else:
            outputs = apply(equation, inputs)
            if inner:
                record = _verdict_of_opaque(equation, inputs, record)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in program.outvars], record


def _report(inputs: list[Any], record: Record, **_: Any) -> Outcome:
    codes = jnp.append(record.verdict.status, inputs[0])
    first_failure = codes[jnp.argmax(codes != 0)].astype(jnp.int32)
    return [jnp.ones(())], record._replace(verdict=record.verdict._replace(status=first_failure))


def _flag(inputs: list[Any], record: Record, faults: tuple[Fault, ...]) -> Outcome:
    sizes = dict(record.verdict.sizes)
    for index, fault in enumerate(faults):
        sizes[fault] = jnp.maximum(sizes[fault], jnp.max(inputs[0][..., index]))
    return [jnp.ones(())], record._replace(verdict=record.verdict._replace(sizes=sizes))


def _recall(inputs: list[Any], record: Record, site: Site) -> Outcome:
    own, slot = (inputs[0], inputs[1]), Slot(site, jnp.shape(inputs[0]))
    return _prefer(record.guesses[slot], own) if slot in record.guesses else own, record


def _remember(inputs: list[Any], record: Record, site: Site) -> Outcome:
    found, slot = record.found.copy(), Slot(site, jnp.shape(inputs[0]))
    if slot in found:
        found[slot] = _prefer((inputs[0], inputs[1]), found[slot])
    return [jnp.ones(())], record._replace(found=found)


def _prefer(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    return jnp.where(jnp.expand_dims(first[1], -1), first[0], second[0]), first[1] | second[1]


def _call(inputs: list[Any], record: Record, **options: Any) -> Outcome:
    return _run(options.get("jaxpr") or options["call_jaxpr"], inputs, record)


def _checkpoint(inputs: list[Any], record: Record, jaxpr: Jaxpr, policy: Any, **_: Any) -> Outcome:
    return jax.checkpoint(lambda *arguments: _run(jaxpr, *arguments), policy=policy)(inputs, record)


def _cond(inputs: list[Any], record: Record, branches: Sequence[ClosedJaxpr], **options: Any) -> Outcome:
    def taken(branch: ClosedJaxpr) -> Callable[[], Outcome]:
        return lambda: _run(branch, inputs[1:], record)

    return jax.lax.switch(inputs[0], [taken(branch) for branch in branches])


def _scan(inputs: list[Any], record: Record, jaxpr: ClosedJaxpr, length: int, **options: Any) -> Outcome:
    shared, carried = scan_counts(options)
    slots = [slot for slot in survey(jaxpr.jaxpr).slots if slot.within(length) in record.found]
    roots = [OrderedDict((slot, outer[slot.within(length)]) for slot in slots) for outer in record[1:]]

    def turn(carry: tuple[list[Any], Verdict], sliced: tuple[list[Any], list[Roots]]) -> tuple[Any, Any]:
        outputs, after = _run(jaxpr, [*inputs[:shared], *carry[0], *sliced[0]], Record(carry[1], *sliced[1]))
        return (outputs[:carried], after.verdict), (outputs[carried:], after.found)

    (final, verdict), (stacked, inner) = jax.lax.scan(
        turn,
        (inputs[shared : shared + carried], record.verdict),
        (inputs[shared + carried :], roots),
        length=length,
        reverse=options["reverse"],
        unroll=options["unroll"],
    )
    found = record.found.copy()
    found.update((slot.within(length), root) for slot, root in inner.items())
    return [*final, *stacked], record._replace(verdict=verdict, found=found)


def _while(inputs: list[Any], record: Record, cond_jaxpr: Any, body_jaxpr: Any, **options: Any) -> Outcome:
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def tested(state: Sequence[Any], verdict: Verdict) -> tuple[Any, Verdict, Array]:
        (going,), verdict = _run_cold(cond_jaxpr, [*inputs[:first], *state], verdict)
        return list(state), verdict, going

    def turn(carry: tuple[Any, Verdict, Array]) -> tuple[Any, Verdict, Array]:
        before, verdict, going = carry
        after, verdict = _run_cold(body_jaxpr, [*inputs[first:second], *before], verdict)
        if going.ndim:  # under vmap, those that have finished keep their state
            after = [jax.vmap(jnp.where)(going, a, b) for a, b in zip(after, before, strict=True)]
        return tested(after, verdict)

    start = tested(inputs[second:], record.verdict)
    state, verdict, _ = jax.lax.while_loop(lambda carry: carry[2].any(), turn, start)
    return state, record._replace(verdict=verdict)


def _verdict_of_opaque(equation: Any, inputs: list[Any], record: Record) -> Record:
    """A call with a custom derivative rule cannot be opened, so a second run finds its verdict."""
    program = equation.params.get("call_jaxpr") or equation.params.get("call")
    if program is None:
        raise TypeError(
            f"sweep cannot follow a solve inside JAX's {equation.primitive.name}. Move the solve out of it."
        )
    return record._replace(verdict=_run_cold(program, jax.lax.stop_gradient(inputs), record.verdict)[1])


def _run_cold(program: Any, operands: Sequence[Any], verdict: Verdict) -> tuple[Sequence[Any], Verdict]:
    outputs, record = _run(program, operands, Record(verdict, OrderedDict(), OrderedDict()))
    return outputs, record.verdict


_MARKS: dict[Any, Callable[..., Outcome]] = {
    report_p: _report,
    flag_p: _flag,
    recall_p: _recall,
    remember_p: _remember,
}
_CONTROL: dict[Any, Callable[..., Outcome]] = {
    **dict.fromkeys(_INLINED, _call),
    primitives.remat_p: _checkpoint,
    primitives.cond_p: _cond,
    primitives.scan_p: _scan,
    primitives.while_p: _while,
}
