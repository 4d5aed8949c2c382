"""What the laws of a model may read on a space, and how its scheme supplies that."""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jaxdd.fem.jets import At
from jaxdd.fem.tensors import Vector, inner
from jaxdd.model.evaluation import Extent, Formula, OfScheme, is_law
from jaxdd.model.functions import Offer
from jaxdd.model.point import Reading
from jaxdd.model.preparation import is_uniform
from jaxdd.model.properties import STANDARD_GRAVITY
from jaxdd.model.scalars import ScalarNames
from jaxdd.problem.space import Space, Tables
from jaxdd.schemes.scheme import Flow

Tree = TypeVar("Tree")


def offer(tables: Tables, names: ScalarNames) -> Offer:
    """In the cells."""
    dim, rows = tables.dim, tables.measure.directions(tables.dim)
    found = Offer.plain(names, dim).adding({Reading(name, "gradient"): (dim,) for name in names})
    found = found.adding({Reading("pressure"): (), Reading("head"): ()})
    of_velocity = {Reading("strain"): (rows, rows), Reading("velocity", "gradient"): (dim, dim)}
    reasons = dict(found.reasons) | dict.fromkeys(
        (Reading("pressure", "gradient"), Reading("head", "gradient")),
        "the equations hold no such gradient. Write the law in the velocity that it drives",
    )
    if tables.flow.lumped:
        constant = f'the velocity of flow="{tables.flow.name}" is constant in each cell. Use flow="darcy"'
        return found._replace(reasons=reasons | dict.fromkeys(of_velocity, constant))
    return found.adding(of_velocity)._replace(reasons=reasons)


@dataclasses.dataclass(frozen=True)
class _Output:
    flow: Flow
    name: str

    def __call__(self, at: At, inertia: Array, weight: Vector, origin: Vector) -> Array:
        """The state's pressure leaves out that of a fluid of this `weight`, which is zero at the `origin`."""
        convection = inertia[1] if inertia.ndim == 3 else inertia
        if self.name == "strain":
            return self.flow.output(self.name, at, convection)
        pressure = self.flow.output("pressure", at, convection) + inner(weight, at.place - origin)
        return pressure / STANDARD_GRAVITY if self.name == "head" else pressure


def output(tables: Tables, name: str, coefficients: dict[str, Any]) -> Formula:
    """One of `OfScheme`, under these prepared coefficients. Only a uniform inertia is in the pseudostress."""
    inertia, zero = coefficients.get("inertia", np.ones(())), np.zeros(tables.dim)
    return Formula(
        _Output(tables.flow, name), (inertia if is_uniform(inertia) else np.zeros(()), zero, zero), True
    )


def with_hydrostatic(tree: Tree, weight: Vector, origin: Vector) -> Tree:
    """With that added to the pressure that its laws read, whether they are sampled or not."""

    def is_output(node: Any) -> bool:
        return is_law(node) and isinstance(node.function, _Output)

    def added(node: Any) -> Any:
        if not is_output(node):
            return node
        inertia, like, _ = node.arguments
        return dataclasses.replace(
            node, arguments=(inertia, weight.reshape(like.shape), origin.reshape(like.shape))
        )

    return jax.tree.map(added, tree, is_leaf=is_output)


def completed(space: Space, coefficients: dict[str, Any], prepared: Any) -> Any:
    """With what `Extent` and `OfScheme` stand for, in a model of those coefficients."""

    def stands_in(node: Any) -> bool:
        return isinstance(node, Extent | OfScheme)

    def complete(node: Any) -> Any:
        if isinstance(node, OfScheme):
            return output(space.tables, node.name, coefficients)
        if not isinstance(node, Extent):
            return node
        return space.kept("length", space.tables.length) if space is space.unmoved else space.tables.length()

    if not any(map(stands_in, jax.tree.leaves(prepared, is_leaf=stands_in))):
        return prepared
    return jax.tree.map(complete, prepared, is_leaf=stands_in)
