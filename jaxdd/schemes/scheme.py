"""What a discretisation of the flow, or of the transport, has to offer."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._runtime.status import Faults
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import Basis
from jaxdd.fem.boundary import Boundary
from jaxdd.fem.elements import Element
from jaxdd.fem.jets import At, Jets, Operator
from jaxdd.fem.measure import CARTESIAN, Measure
from jaxdd.fem.quadrature import Rule
from jaxdd.fem.tensors import Scalar, Vector
from jaxdd.model.conditions import FlowCondition
from jaxdd.schemes.terms import Coefficients, WallData

# The two fields that every pair of schemes has, of degree k + 1, and that laws read as `u` and `phi`.
VELOCITY, SCALARS = "velocity", "scalars"
PRESSURE = "pressure"  # a field of the flows that have no pseudostress
EVOLVING = VELOCITY, SCALARS  # what a start gives values to; the other fields follow at each instant


@dataclasses.dataclass(frozen=True, repr=False)
class Scheme(abc.ABC):
    """The fields and the weak form of some of the equations, for meshes of one measure."""

    name: ClassVar[str]
    measure: Measure = CARTESIAN

    @property
    @abc.abstractmethod
    def operators(self) -> tuple[Operator, ...]:
        """What its forms read and test."""

    @abc.abstractmethod
    def elements(self, order: int, dim: int) -> dict[str, Element]:
        """The fields. In a cell's matrix, each must have a regular block once those before it are gone."""

    @abc.abstractmethod
    def integrals(self, c: Coefficients, degree: int) -> list[Integral]:
        """The weak form over the cells and their facets."""

    def __repr__(self) -> str:
        return self.name


class Flow(Scheme):
    """A scheme for the velocity and the pressure.

    Attributes:
        viscous: Whether it has viscous stress and inertia.
        conserves: Whether it conserves volume exactly, in each cell or each vertex's control volume.
        lumped: Whether it balances control volumes round the vertices. Its cells' rule is then `LUMPED`, and
            what crosses a wall follows from that balance, and not from the velocity.
        orders, default_order: Those that it has.
        transports: The schemes for the scalars that go with it, if those of finite elements do not.
        needs_viscosity: Whether its stress is computed from the velocity and the viscosity.
        noise: The rounding error of its velocity, as a share of the driving speed, for each unit of γL²/ν.
        wall_fields: The fields that a wall at rest sets to zero.
        wall_pressure_field: The field that a wall's conductance and storage act on, if it can take those.
        axis_fields: The components of fields that are zero on an axis of revolution.
    """

    viscous: ClassVar[bool] = True
    conserves: ClassVar[bool]
    lumped: ClassVar[bool] = False
    orders: ClassVar[range] = range(5)
    default_order: ClassVar[int] = 1
    transports: ClassVar[dict[str, type["Transport"]]] = {}
    needs_viscosity: ClassVar[bool] = False
    noise: ClassVar[float] = 0.0
    wall_fields: ClassVar[tuple[str, ...]]
    wall_pressure_field: ClassVar[str]
    axis_fields: ClassVar[dict[str, int]] = {}

    @abc.abstractmethod
    def prescribed(self, condition: FlowCondition) -> tuple[str, ...]:
        """The fields that this kind of condition sets."""

    @abc.abstractmethod
    def wall_values(self, field: str, condition: FlowCondition, wall: Boundary) -> Vector | None:
        """What it sets one of them to, or None for zero."""

    @abc.abstractmethod
    def wall_form(self, at: At, data: WallData) -> Jets:
        """The weak form on a wall."""

    @abc.abstractmethod
    def pins(self, basis: Basis, cells: Array, sides: Array) -> Int[Array, " cell"]:
        """For each cell, an unknown near that side which fixes the pressure's level if it is held."""

    @abc.abstractmethod
    def force_units(self, basis: Basis) -> dict[str, Float[Array, " #node"]]:
        """The fields that are stresses, with the size of their unknowns under a unit pressure."""

    @abc.abstractmethod
    def output(self, name: str, at: At, convection: Scalar) -> Array:
        """The "pressure", "stress" or "strain", without the hydrostatic part and at any level.

        `convection` is the factor on u⊗u in the pseudostress. `at.nu` is the viscosity.
        """

    @abc.abstractmethod
    def from_outputs(self, field: str, output: Callable[[str], Array], basis: Basis) -> Array:
        """One of its fields, from the "velocity" and the outputs at the points of that field's element."""

    @abc.abstractmethod
    def faults(self, c: Any) -> Faults:
        """What it cannot take in the values of `gamma` and `viscosity`."""

    def difficulties(self, c: Any) -> Faults:
        """What in them may explain a failure."""
        return []

    def sampled_at(self, name: str, rule: Rule) -> Float[np.ndarray, "point dim"]:
        """The reference points at which a coefficient is read: one for each of the rule's, or for all."""
        return rule.points

    def soft_values(self, dim: int) -> dict[str, Any]:
        """Values of fields whose smooth multiples cost little energy, although order 0 lacks them."""
        return {}


class Transport(Scheme):
    """A scheme for the scalars."""

    # Keys of a test and a trial function: the derivative that the paper's fixed point leaves out.
    lagged: ClassVar[frozenset[tuple[str, str]]]
    limits: ClassVar[bool] = False  # whether it keeps the scalars within their bounds

    @abc.abstractmethod
    def wall_integral(self, wall: Boundary, data: tuple[Any, ...]) -> Integral:
        """Of a condition. `data` has that, the vector that selects its scalar, any `Walls.delivery`, and the
        coefficients behind the wall."""
