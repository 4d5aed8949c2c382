"""Boundary conditions. Each says what it prescribes, and what it adds to the weak form."""

import abc
import dataclasses
import numbers
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import numpy as np

from jaxdd._jax.arrays import constant, xp
from jaxdd._runtime.status import Faults, Status
from jaxdd.fem.jets import At
from jaxdd.fem.tensors import Scalar, Vector, inner
from jaxdd.model.coefficients import as_pytree
from jaxdd.model.properties import STANDARD_GRAVITY, require_within
from jaxdd.model.series import later

_DENSEST = 20.0  # of any liquid, over water's density. Mercury has 13.6
_UPRIGHT = 1e-6  # the vertical part of a normal, within which a wall counts as vertical
_AWASH = 1e-9  # of a wall's height: a point so little above the water is still under it


def datum(*, vector: bool = False, rate: bool = False, **options: Any) -> Any:
    """A number or a function of x. Before a form sees it, it is replaced by its values on the wall.

    If a `rate` is a `Series`, a run delivers exactly its integral.
    """
    return eqx.field(converter=as_pytree, metadata={"vector": vector, "rate": rate}, **options)


class Condition(eqx.Module):
    def with_data(self, function: Callable[[Any, bool], Any]) -> Self:
        """With each datum replaced by `function(datum, is it a vector?)`."""
        data = (field for field in dataclasses.fields(self) if "vector" in field.metadata)
        given = [
            (f, value) for f in data if (value := getattr(self, f.name)) is not None or f.default is not None
        ]
        return dataclasses.replace(
            self, **{f.name: function(value, f.metadata["vector"]) for f, value in given}
        )

    @property
    def kind(self) -> Hashable:
        """All but its data."""
        return type(self)

    def facing(self, normal: Vector) -> Self:
        """The same condition on facets with these normals."""
        return self

    def faults(self) -> Faults:
        return []


class WallPoint(Protocol):
    """What the condition of one scalar may depend on."""

    @property
    def value(self) -> Scalar: ...
    @property
    def normal(self) -> Vector: ...
    @property
    def entering(self) -> Scalar:
        """The speed at which fluid comes in, or zero."""

    @property
    def carried(self) -> Scalar:
        """The scalar's inflow with the fluid, which is negative where that leaves."""

    @property
    def at(self) -> At:
        """All fields, for a law."""


class ScalarCondition(Condition):
    """A condition that draws a scalar towards a value, or else a `GivenInflow`.

    Attributes:
        prescribes: Whether the scalar is set to `imposed`. If not, the weak form takes `diffusive_inflow`.
        anchors: Whether it has an `imposed` value, and so can fix the scalar's level.
        linear: Whether its inflow is known to be linear in the scalar.
    """

    prescribes: ClassVar[bool] = False
    anchors: ClassVar[bool] = True
    linear: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "diffusive_inflow" in vars(cls) and "linear" not in vars(cls):
            cls.linear = False

    @property
    @abc.abstractmethod
    def imposed(self) -> Any:
        """The value towards which it draws the scalar. It counts in the scalar's bounds."""

    @abc.abstractmethod
    def diffusive_inflow(self, wall: WallPoint) -> Scalar:
        """For each unit of area."""

    @property
    def draws(self) -> Any:
        """Where it draws the scalar at all."""
        return True

    @property
    def counts_carried(self) -> bool:
        """Whether its data include what the fluid carries through the wall."""
        return False

    def supply(self, normal: Vector) -> Any:
        """The inflow that takes no heed of the scalar's value."""
        return 0.0


class GivenInflow(ScalarCondition):
    """A condition whose whole inflow is its `supply`."""

    anchors: ClassVar[bool] = False
    linear: ClassVar[bool] = True

    @property
    def imposed(self) -> None:
        return None

    def diffusive_inflow(self, wall: WallPoint) -> Scalar:
        return self.supply(wall.normal)


class Value(ScalarCondition):
    """What a bare number or function stands for."""

    prescribes: ClassVar[bool] = True
    linear: ClassVar[bool] = True
    value: Any = datum()

    @property
    def imposed(self) -> Any:
        return self.value

    def diffusive_inflow(self, wall: WallPoint) -> Scalar:
        raise TypeError("The inflow through a wall with a prescribed value follows from the solution.")


class Flux(GivenInflow):
    """A prescribed inflow for each unit of wall area: a scalar's diffusive one (𝕂∇φ)·n, or that of volume.

    Attributes:
        inflow: For a scalar it may be a `Law`, which can also read the outward `at.normal`.
        total: Whether it includes what the fluid carries in. Zero then leaves the scalar behind where water
            evaporates.
    """

    linear: ClassVar[bool] = True
    inflow: Any = datum(rate=True)
    total: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.total, bool):
            raise TypeError(f"total must be True or False, not {self.total!r}.")

    @property
    def kind(self) -> Hashable:
        return type(self), self.total

    @property
    def counts_carried(self) -> bool:
        return self.total

    def supply(self, normal: Vector) -> Any:
        return self.inflow

    def diffusive_inflow(self, wall: WallPoint) -> Scalar:
        return self.supply(wall.normal) - (wall.carried if self.total else 0.0)


class FluxVector(GivenInflow):
    """An inflow given by the vector 𝕂∇φ, of which the wall takes the normal part."""

    flux: Any = datum(vector=True, rate=True)

    def supply(self, normal: Vector) -> Any:
        return inner(self.flux, normal)


class Robin(ScalarCondition):
    """The inflow `coefficient * (ambient - φ)`. Either may be a `Law`, as in a `Flux`."""

    linear: ClassVar[bool] = True
    coefficient: Any = datum()
    ambient: Any = datum()

    @property
    def imposed(self) -> Any:
        return self.ambient

    @property
    def draws(self) -> Any:
        return self.coefficient > 0

    def diffusive_inflow(self, wall: WallPoint) -> Scalar:
        return self.coefficient * (self.ambient - wall.value)

    def faults(self) -> Faults:
        return [(Status.NEGATIVE_ROBIN, self.coefficient < 0)]


class Inlet(ScalarCondition):
    """Entering fluid carries `value`, and where fluid leaves nothing diffuses."""

    linear: ClassVar[bool] = True
    value: Any = datum()

    @property
    def imposed(self) -> Any:
        return self.value

    def diffusive_inflow(self, wall: WallPoint) -> Scalar:
        return wall.entering * (self.value - wall.value)


class Leak(NamedTuple):
    """A head-dependent inflow: `conductance` × (`level` − p) for each unit of area.

    Where it `switches`, that drop counts as no more than `fall`. A conductance of None is infinite.
    """

    conductance: Scalar | None
    level: Scalar
    switches: Any
    fall: Scalar


class FlowCondition(Condition):
    """A condition for the flow. The part of the velocity that it does not set is free, and feels a stress."""

    sets_normal: ClassVar[bool]
    sets_tangential: ClassVar[bool]

    @property
    def needs_darcy(self) -> bool:
        """Whether only a flow without viscous stress can take it."""
        return False

    @property
    def leaks(self) -> bool:
        """Whether it is open, but does not simply prescribe the pressure. It then has a `leak`."""
        return False

    @property
    def switches(self) -> bool:
        """Whether the aquifer can lose contact with it."""
        return False

    @property
    def wall_storage(self) -> Scalar | None:
        """The volume that it stores, for each unit of area and of pressure."""
        return None

    @property
    def wall_velocity(self) -> Vector | None:
        """The values of the parts that it sets, or None for zero."""
        return None

    @property
    def wall_pressure(self) -> Scalar | None:
        return None

    def less_pressure(self, hydrostatic: Scalar) -> Self:
        """The same condition for a pressure from which `hydrostatic` is left out."""
        return self

    @abc.abstractmethod
    def free(self, vector: Vector, normal: Vector) -> Vector:
        """The part of a vector in the free directions."""

    def drag(self, velocity: Vector) -> Vector | None:
        """The stress with which the wall resists the free part of the velocity, beyond its pressure."""
        return None


class Moving(FlowCondition):
    """What a bare vector or function stands for."""

    sets_normal: ClassVar[bool] = True
    sets_tangential: ClassVar[bool] = True
    velocity: Any = datum(vector=True, rate=True)

    @property
    def wall_velocity(self) -> Vector:
        return self.velocity

    def free(self, vector: Vector, normal: Vector) -> Vector:
        return xp.zeros(vector.shape)


class _GivenVolume(FlowCondition):
    """A prescribed inflow of volume, along the `normal` that `facing` gives it."""

    sets_normal: ClassVar[bool] = True
    sets_tangential: ClassVar[bool] = True
    normal: Any = eqx.field(default=None, kw_only=True)

    @property
    def needs_darcy(self) -> bool:
        return True

    def facing(self, normal: Vector) -> Self:
        return dataclasses.replace(self, normal=normal)

    def free(self, vector: Vector, normal: Vector) -> Vector:
        return xp.zeros(vector.shape)


class Recharge(_GivenVolume):
    """What a `Flux` of volume stands for."""

    inflow: Any = datum(rate=True)

    @property
    def wall_velocity(self) -> Vector:
        return -self.inflow * self.normal


class WaterTable(_GivenVolume):
    """The linearised free surface: the inflow is recharge − specific_yield ∂h/∂t, by horizontal area.

    The wall stays where it is. An `Inlet` on it gives its value to the recharge alone. In a budget, what it
    stores counts as the wall's.

    Attributes:
        specific_yield: The share of a volume that drains as the water table falls.
        recharge: The volume for each unit of time and of horizontal area. It is negative for evaporation.
    """

    specific_yield: Any = datum()
    recharge: Any = datum(rate=True, default=0.0)

    @property
    def wall_velocity(self) -> Vector:
        return -self.recharge * self.normal[-1] * self.normal

    @property
    def wall_storage(self) -> Scalar:
        return self.specific_yield * self.normal[-1] / STANDARD_GRAVITY

    def faults(self) -> Faults:
        upward = self.normal[-1]
        return [
            (Status.BAD_YIELD, (self.specific_yield < 0) | (self.specific_yield > 1)),
            (Status.NOT_ON_TOP, (upward < -_UPRIGHT).any() | (upward < _UPRIGHT).all()),
        ]


class Slip(FlowCondition):
    """No flow through the wall, and no tangential stress."""

    sets_normal: ClassVar[bool] = True
    sets_tangential: ClassVar[bool] = False

    def free(self, vector: Vector, normal: Vector) -> Vector:
        return vector - inner(vector, normal) * normal


class Open(FlowCondition):
    """The normal stress is −`pressure`, and fluid crosses at right angles (in Darcy flow, at any angle).

    Attributes:
        pressure: The model's whole p, its hydrostatic part included.
        outlet: Whether fast backflow meets a drag here, which keeps a viscous flow stable. By default it does
            where no more enters than leaves, with a warning if that matters.
        conductance: With it, the inflow for each unit of area is conductance × (`pressure` − the wall's own).
        floor, air: The pressures at a river's bed and of the air, which `from_head` sets.
    """

    sets_normal: ClassVar[bool] = False
    sets_tangential: ClassVar[bool] = True
    pressure: Any = datum(default=0.0)
    outlet: bool | None = eqx.field(default=None, static=True, kw_only=True)
    conductance: Any = datum(default=None, kw_only=True)
    floor: Any = datum(default=None, kw_only=True)
    air: Any = datum(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.outlet, bool | None):
            raise TypeError(f"outlet must be True, False or None, not {self.outlet!r}.")

    @classmethod
    def from_head(
        cls,
        head: Any,
        *,
        relative_density: Any = 1.0,
        g: Any = STANDARD_GRAVITY,
        outlet: bool | None = None,
        conductance: Any = None,
        bed: Any = None,
        seepage: bool = False,
    ) -> Self:
        """A wall to standing water whose surface is at the height `head`, for `Model.from_properties`.

        Args:
            head: A number, a function of x or a `Series`, as `conductance` and `bed` are.
            relative_density: That water's, over the model's `density`.
            conductance: With it, the inflow for each unit of area is conductance × (`head` − the wall's
                own). For a river bed, it is its hydraulic conductivity over its thickness.
            bed: The wall's head counts as no lower than this. That makes a river, or with `head` a drain.
            seepage: Whether the wall above the water lets water out at the air's pressure, and none in.
        """
        hint = "It is a ratio: give 1.025 for sea water, and not 1025 kg/m³."
        require_within("relative_density", relative_density, 0.0, _DENSEST, hint)
        if not isinstance(seepage, bool):
            raise TypeError(f"seepage must be True or False, not {seepage!r}.")
        if bed is not None and conductance is None:
            raise ValueError("A bed needs a conductance, without which the wall simply has the given head.")
        if all(isinstance(height, numbers.Real) for height in (head, bed)) and bed > head:
            raise ValueError(
                f"The bed at {bed:g} lies above the head of {head:g}. Both are heights, as the mesh's last "
                "coordinate is, and not depths. For a drain, give bed=head."
            )
        return cls(
            later(_under_water, head, relative_density, g),
            outlet=outlet,
            conductance=None if conductance is None else later(_over, conductance, g),
            floor=None if bed is None else later(_under_water, bed, relative_density, g),
            air=later(_under_water, 0.0, 0.0, g) if seepage else None,
        )

    @property
    def kind(self) -> Hashable:
        return type(self), self.outlet, self.conductance is None, self.floor is None, self.air is None

    @property
    def needs_darcy(self) -> bool:
        return self.leaks

    @property
    def leaks(self) -> bool:
        return self.conductance is not None or self.switches

    @property
    def switches(self) -> bool:
        return self.floor is not None or self.air is not None

    @property
    def leak(self) -> Leak:
        """A river that has run dry is a drain, and so is a wall above the water."""
        level, switches, fall = self.pressure, np.full(self.pressure.shape, self.floor is not None), 0.0
        if self.floor is not None:
            level = xp.where(level < self.floor, self.floor, level)
            fall = level - self.floor
        if self.air is not None:
            above = constant(self.air - level)
            above = above > _AWASH * abs(above).max()
            level, switches, fall = xp.where(above, self.air, level), switches | above, fall * ~above
        return Leak(self.conductance, level, switches, fall + 0 * level)

    @property
    def wall_pressure(self) -> Scalar:
        return self.pressure

    def less_pressure(self, hydrostatic: Scalar) -> Self:
        given = {"pressure": self.pressure, "floor": self.floor, "air": self.air}
        return dataclasses.replace(self, **{n: p - hydrostatic for n, p in given.items() if p is not None})

    def free(self, vector: Vector, normal: Vector) -> Vector:
        return inner(vector, normal) * normal

    def faults(self) -> Faults:
        return [] if self.conductance is None else [(Status.NEGATIVE_CONDUCTANCE, self.conductance < 0)]


def _under_water(surface: Any, relative_density: Any, g: Any) -> Callable[[Any], Any]:
    """The pressure as a function of x."""
    return lambda x: g * (relative_density * ((surface(x) if callable(surface) else surface) - x[-1]) + x[-1])


def _over(given: Any, g: Any) -> Callable[[Any], Any]:
    return lambda x: (given(x) if callable(given) else given) / g
