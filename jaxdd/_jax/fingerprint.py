"""Hashes of arrays and of traced programs, which cover all that can change a result or a derivative."""

import dataclasses
import hashlib
import os
import weakref
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import PyTree

from jaxdd._jax import description
from jaxdd._jax.flat import replaced
from jaxdd._jax.jaxprs import apply, opened

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
# Rules are compared up to this order of derivative. If new ones still turn up there, no program is shared.
_HIGHEST_ORDER = 4
# For each operation with a rule of its own, the option that knows where the rule was written.
_RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd", "custom_vmap_call": "call"}


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """Programs with equal fingerprints can stand in for each other.

    Attributes:
        operations: A digest of every operation and inner constant, which is the same in every process.
        calls_python: Whether values come from callbacks, of whose code `operations` knows nothing.
        extras: The digests of custom rules, and the callbacks and other objects themselves.
    """

    operations: str
    calls_python: bool
    extras: tuple[Any, ...] = dataclasses.field(hash=False, repr=False)


class Opaque:
    """An option of an operation that stands for jaxdd's own Python code, which its `description` covers."""


_known: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def of_arrays(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


def of_program(program: Any) -> Fingerprint:
    # A solve's program is long, but the same object from call to call, so it is walked only once.
    if program not in _known:
        _known[program] = _Walk(of_program, _rules).over(program)
    return _known[program]


class _Walk:
    """One pass over a program, which leaves its inner programs to `inner` and its rules to `rule`."""

    def __init__(self, inner: Callable[[Any], Fingerprint] | None, rule: Callable[[Any], Any]):
        self.inner = inner or (lambda program: _Walk(None, rule).over(program))
        self.rule, self.calls_python, self.extras = rule, False, list[Any]()

    def over(self, program: Any) -> Fingerprint:
        (jaxpr, constants), numbers = opened(program), dict[Any, int]()

        def name(variable: Any) -> str:
            if isinstance(variable, Literal):
                return of_arrays(variable.val)
            return f"{numbers.setdefault(variable, len(numbers))}:{variable.aval.str_short()}"

        lines: list[Any] = [list(map(name, (*jaxpr.constvars, *jaxpr.invars))), of_arrays(constants)]
        for equation in jaxpr.eqns:
            operation, options = equation.primitive.name, dict(equation.params)
            self.calls_python |= operation in ("pure_callback", "io_callback")
            options.pop("policy", None)  # what a checkpoint keeps changes no result
            if operation in _RULES:
                self.extras.append(self.rule(equation))
                options = {key: value for key, value in options.items() if not _is_opaque(value)}
            variables = list(map(name, (*equation.invars, *equation.outvars)))
            lines.append((operation, variables, self.describe(options)))
        lines.append(list(map(name, jaxpr.outvars)))
        digest = hashlib.sha256(repr(lines).encode()).hexdigest()
        return Fingerprint(digest, self.calls_python, tuple(self.extras))

    def describe(self, value: Any) -> Any:
        """An option of an operation, without anything that depends on addresses or on the order in a set."""
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = self.inner(value)
            self.calls_python |= inner.calls_python
            self.extras += inner.extras
            return inner.operations
        if isinstance(value, Opaque):
            digest = description.digest(value)
            self.calls_python |= digest is None
            self.extras.append(value)
            return digest
        if isinstance(value, Mapping):
            return [(key, self.describe(value[key])) for key in sorted(value)]
        if isinstance(value, tuple | list):
            return [self.describe(entry) for entry in value]
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if eqx.is_array(value):
            return of_arrays(value)
        if _is_opaque(value):
            self.extras.append(_identity(value))
            return None
        return repr(value)


def _is_opaque(value: Any) -> bool:
    if isinstance(value, Jaxpr | ClosedJaxpr | type):
        return False
    wraps_code = callable(value) or hasattr(value, "call_wrapped")
    return wraps_code or isinstance(value, jax.tree_util.PyTreeDef) or " at 0x" in repr(value)


def _identity(value: Any) -> Any:
    """A compiled program keeps the callback that it was made with, so only that very one will do."""
    if not hasattr(value, "callback_func"):
        return value
    return id(getattr(value.callback_func, "__self__", value.callback_func)), value


def _rules(equation: Any) -> Any:
    """Fingerprints of the operation's custom rule, and of the rules within that, order by order."""
    found, level = list[Fingerprint](), [equation]
    try:
        for order in range(_HIGHEST_ORDER):
            programs = [
                p for each in level if not _is_ours(each) for p in _transformed(each, singly=not order)
            ]
            level = []
            latest = [_Walk(None, level.append).over(program) for program in programs]
            settled = not level or {each.operations for each in latest} <= {each.operations for each in found}
            found += latest
    except Exception:  # a rule that cannot be read, or that holds a tracer, is an error only if it is used
        settled = False
    return found if settled else object()


def _is_ours(equation: Any) -> bool:
    """Our own rules are long, and follow from operations that the program holds anyway."""
    written = opened(equation.params[_RULES[equation.primitive.name]])[0].debug_info.func_filename
    return (written or "").startswith(_PACKAGE)


def _transformed(equation: Any, singly: bool) -> Iterator[Any]:
    """The programs that the operation turns into under the transformation that its rule is for.

    It acts on all operands, and also `singly` on each if the rule is told which ones vary.
    """
    operation, first = equation.primitive.name, equation.params.get("num_consts", 0)
    operands = [
        jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in equation.invars
    ]
    batching = operation == "custom_vmap_call"
    if batching:
        first = equation.params["in_tree"].children()[0].num_leaves
    free = [
        index
        for index in range(first, len(operands))
        if batching or jax.dtypes.issubdtype(operands[index].dtype, np.inexact)
    ]
    choosy = singly and len(free) > 1 and (batching or equation.params["symbolic_zeros"])

    def transform(chosen: list[int], values: list[Any]) -> Any:
        def function(*varied: Any) -> list[Any]:
            return apply(equation, replaced(values, chosen, varied))

        varied = [values[index] for index in chosen]
        if batching:
            return jax.vmap(function)(*(jax.numpy.stack([value, value]) for value in varied))
        if operation == "custom_jvp_call":
            return jax.jvp(function, varied, _unknown_like(varied))
        results, pullback = jax.vjp(function, *varied)
        return results, pullback(_unknown_like(results))

    for chosen in [free] * bool(free) + [[index] for index in free if choosy]:
        yield jax.make_jaxpr(lambda values, chosen=chosen: transform(chosen, values))(operands)


def _unknown_like(values: list[Any]) -> list[Any]:
    """Stand-ins for tangents, which the traced program tells from the values themselves."""
    return [
        jax.lax.optimization_barrier(value)
        if eqx.is_inexact_array(value)
        else np.zeros(value.shape, jax.dtypes.float0)
        for value in values
    ]
