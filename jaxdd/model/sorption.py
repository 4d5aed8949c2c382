"""Equilibrium sorption: what a volume stores beside capacity × scalar, by an isotherm.

An isotherm is given for values from zero up, and is continued below as an odd function. So an undershoot
meets neither Langmuir's pole nor the root of a negative number in Freundlich's.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxdd.fem.jets import At
from jaxdd.fem.tensors import Scalar, Vector, stack
from jaxdd.model.coefficients import Law
from jaxdd.model.evaluation import Formula, is_law, resolve
from jaxdd.model.functions import Offer, trace_function
from jaxdd.model.point import Reading, X
from jaxdd.model.preparation import Scope

MOST_RETARDATION = 1e8  # it keeps the slope of Freundlich's isotherm finite at zero
_TINY = 1e-100  # so far from zero, the slope there is read
_HALVINGS = 40  # of the range of a value's logarithm, which leaves nine digits


def prepare_isotherm(label: str, given: Any, name: str, scope: Scope) -> Any:
    """`given` is a function of the scalar of that name, a `Law`, or a dict of such by region."""
    assert scope.offer is not None
    shapes = {X: (scope.mesh.dim,)} | {Reading(each): () for each in scope.names}
    cause = "what is sorbed can depend on the position and the scalars alone"
    offer = Offer(scope.names, shapes, dict.fromkeys([*scope.offer.shapes, *scope.offer.reasons], cause))

    def as_law(entry: Any) -> Any:
        if isinstance(entry, Mapping):
            return {region: as_law(each) for region, each in entry.items()}
        if entry is None or (isinstance(entry, float) and entry == 0):
            return np.zeros(())
        if isinstance(entry, Law):
            return entry
        if not callable(entry):
            raise TypeError(
                f"{label} must be a function of the scalar, such as lambda s: 2 * s / (1 + s), not {entry!r}."
            )
        traced = trace_function(label, entry, np.array(0.5), "the scalar's value", of_solution=True)
        return Law(lambda at: traced(at[name]))

    return scope._replace(offer=offer).prepare(label, as_law(given), [()])[0]


class Tangent(NamedTuple):
    """Lines that stand in for the isotherms of the `steep` scalars, and meet them at these `values`.

    No slope exceeds `steepest`.
    """

    steep: Bool[Array, "scalar 1 1"]
    values: Vector
    slopes: Vector
    steepest: Vector


class Isotherms(Formula):
    """Its arguments are each scalar's law or a constant, the capacities, and any `Tangent`."""

    @staticmethod
    def exact(laws: tuple[Any, ...], capacity: Any) -> "Isotherms":
        return Isotherms(stack, (laws, capacity, None))

    @property
    def tangent(self) -> Tangent | None:
        return self.arguments[2]

    def along(self, tangent: Tangent | None) -> "Isotherms":
        return dataclasses.replace(self, arguments=(*self.arguments[:2], tangent))

    def at(self, at: At) -> Vector:
        if (tangent := self.tangent) is None:
            return self.amounts(at, at.phi)
        values = jnp.where(tangent.steep, tangent.values, at.phi)
        return self.amounts(at, values) + tangent.steep * tangent.slopes * (at.phi - tangent.values)

    def amounts(self, at: At, values: Vector) -> Vector:
        """What each scalar has sorbed at its value, while the others have theirs in `at`."""
        laws, capacities = self.arguments[0], resolve(self.arguments[1], at)

        def amount(row: int) -> Scalar:
            def law(value: Any) -> Scalar:
                own = np.arange(len(laws))[:, None, None] == row
                return laws[row].at(at.replace({"phi": jnp.where(own, value, at.phi)}))

            sign = jnp.where(values[row] < 0, -1.0, 1.0)
            size, zero = sign * values[row] + _TINY, law(0.0)
            return zero + sign * jnp.minimum(law(size) - zero, MOST_RETARDATION * capacities[row] * size)

        return self.function(
            [amount(row) if is_law(law) else 0 * values[row] for row, law in enumerate(laws)]
        )

    def slopes(self, at: At, values: Vector) -> Vector:
        return jax.jvp(lambda values: self.amounts(at, values), (values,), (jnp.ones(values.shape),))[1]

    def holding(self, at: At, stored: Vector) -> Vector:
        """The values at which a volume holds so much, dissolved and sorbed. By bisection of the logarithm."""
        capacities, zero = resolve(self.arguments[1], at), self.amounts(at, 0 * stored)
        sign, wanted = jnp.sign(stored - zero), abs(stored - zero)

        def halve(_: int, ends: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
            short = capacities * middle + self.amounts(at, middle) - zero < wanted
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        dissolved = wanted / capacities
        ends = dissolved / (1 + MOST_RETARDATION), dissolved * MOST_RETARDATION
        return sign * jax.lax.fori_loop(0, _HALVINGS, halve, ends)[0]
