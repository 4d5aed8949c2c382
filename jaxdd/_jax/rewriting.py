"""Running a traced program with some of its operations replaced."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax.extend.core import Literal, primitives

from jaxdd._jax.jaxprs import apply, opened

# Gets an equation, its operands, and which of those are marked. Returns its outputs.
Replacement = Callable[[Any, list[Any], list[bool]], list[Any]]


def rewrite(
    program: Any, operands: Sequence[Any], marked: Sequence[bool], replacements: Mapping[str, Replacement]
) -> list[Any]:
    """The outputs of a jaxpr, with `replacements` for operations by name, within `jit` calls too.

    All that is computed from a `marked` operand is marked. For a jaxpr that is not closed, the operands begin
    with its constants.
    """
    jaxpr, constants = opened(program)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(inputs, [*constants, *operands], strict=True))
    reached = {variable for variable, mark in zip(inputs[len(constants) :], marked, strict=True) if mark}

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        given = list(map(read, equation.invars))
        marks = [not isinstance(variable, Literal) and variable in reached for variable in equation.invars]
        if not _holds(equation, replacements):
            outputs = apply(equation, given)
        elif equation.primitive is primitives.jit_p:
            outputs = rewrite(equation.params["jaxpr"], given, marks, replacements)
        else:
            outputs = replacements[equation.primitive.name](equation, given, marks)
        values.update(zip(equation.outvars, outputs, strict=True))
        reached.update(equation.outvars if any(marks) else ())
    return list(map(read, jaxpr.outvars))


def _holds(equation: Any, names: Mapping[str, Any]) -> bool:
    if equation.primitive is primitives.jit_p:
        return any(_holds(inner, names) for inner in opened(equation.params["jaxpr"])[0].eqns)
    return equation.primitive.name in names
