"""What the laws of a model may read on a space, and how its scheme supplies that."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxdd.fem.jets import At
from jaxdd.model.evaluation import Extent, Formula, OfScheme
from jaxdd.model.functions import Offer
from jaxdd.model.point import Reading
from jaxdd.model.preparation import is_uniform
from jaxdd.model.properties import STANDARD_GRAVITY
from jaxdd.model.scalars import ScalarNames
from jaxdd.problem.space import Space, Tables
from jaxdd.schemes.scheme import Flow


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

    def __call__(self, at: At, inertia: Array) -> Array:
        convection = inertia[1] if inertia.ndim == 3 else inertia
        if self.name == "head":
            return self.flow.output("pressure", at, convection) / STANDARD_GRAVITY
        return self.flow.output(self.name, at, convection)


def output(flow: Flow, name: str, coefficients: dict[str, Any]) -> Formula:
    """One of `OfScheme`, under these prepared coefficients. Only a uniform inertia is in the pseudostress."""
    inertia = coefficients.get("inertia", np.ones(()))
    return Formula(_Output(flow, name), (inertia if is_uniform(inertia) else np.zeros(()),), True)


def completed(space: Space, coefficients: dict[str, Any], prepared: Any) -> Any:
    """With what `Extent` and `OfScheme` stand for, in a model of those coefficients."""

    def stands_in(node: Any) -> bool:
        return isinstance(node, Extent | OfScheme)

    def complete(node: Any) -> Any:
        if isinstance(node, OfScheme):
            return output(space.tables.flow, node.name, coefficients)
        if not isinstance(node, Extent):
            return node
        return space.kept("length", space.tables.length) if space is space.unmoved else space.tables.length()

    if not any(map(stands_in, jax.tree.leaves(prepared, is_leaf=stands_in))):
        return prepared
    return jax.tree.map(complete, prepared, is_leaf=stands_in)
