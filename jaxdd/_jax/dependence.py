"""The partial derivatives of a function of several arrays, without the work for those that are zero."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

from jaxdd._jax.jaxprs import apply, opened

Arrays = dict[str, Array]


class Partial(NamedTuple):
    """A partial derivative. `marked` tells whether it depends on a constant whose shape `mark` accepts."""

    values: Array
    marked: bool


class Linearized:
    """`function`, traced once at `arguments`. A derivative then runs only the operations that it reaches."""

    def __init__(self, function: Callable[[Arrays], Arrays], arguments: Arrays, mark: Callable[[Any], bool]):
        linear = jax.linearize(function, arguments)[1]
        program, shapes = jax.make_jaxpr(lambda tangents: linear(tangents), return_shape=True)(arguments)
        jaxpr, constants = opened(program)
        self._inputs = dict(
            zip(sorted(arguments), jaxpr.invars[len(jaxpr.invars) - len(arguments) :], strict=True)
        )
        self._outputs = dict(zip(sorted(shapes), jaxpr.outvars, strict=True))
        self._known = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants, strict=False))
        self._equations = []
        for equation in jaxpr.eqns:
            if all(isinstance(v, Literal) or v in self._known for v in equation.invars):
                results = apply(equation, [self._read(self._known, v) for v in equation.invars])
                self._known.update(zip(equation.outvars, results, strict=True))
            else:
                self._equations.append(equation)
        self._marked = {
            v for v in (*jaxpr.constvars, *jaxpr.invars) if v in self._known and mark(v.aval.shape)
        }
        for equation in jaxpr.eqns:
            if equation.outvars[0] in self._known and self._any_of(equation, self._marked):
                self._marked.update(equation.outvars)

    def along(self, key: str, directions: Array) -> dict[str, Partial]:
        """The derivatives by one argument, in each of a stack of directions. Zero ones are left out."""
        marked = set(self._marked)

        def derivative(direction: Array) -> Arrays:
            live = {self._inputs[key]: direction}
            for equation in self._equations:
                if not self._any_of(equation, live):
                    continue
                live.update(zip(equation.outvars, self._apply(equation, live), strict=True))
                if self._any_of(equation, marked):
                    marked.update(equation.outvars)
            return {
                name: live[v] for name, v in self._outputs.items() if not isinstance(v, Literal) and v in live
            }

        columns = jax.vmap(derivative)(directions)
        return {name: Partial(values, self._outputs[name] in marked) for name, values in columns.items()}

    def _apply(self, equation: Any, live: dict[Any, Array]) -> list[Array]:
        present = [v for v in equation.invars if isinstance(v, Literal) or v in live or v in self._known]
        is_sum = equation.primitive.name in ("add", "add_any")
        if is_sum and len(present) == 1 and present[0].aval.shape == equation.outvars[0].aval.shape:
            return [live[present[0]]]
        return apply(equation, [self._read(live, v) for v in equation.invars])

    def _read(self, live: dict[Any, Array], variable: Any) -> Any:
        if isinstance(variable, Literal):
            return variable.val
        found = live.get(variable, self._known.get(variable))
        return jnp.zeros(variable.aval.shape, variable.aval.dtype) if found is None else found

    @staticmethod
    def _any_of(equation: Any, variables: Any) -> bool:
        return any(not isinstance(v, Literal) and v in variables for v in equation.invars)
