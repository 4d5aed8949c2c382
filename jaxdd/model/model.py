"""What the user states: coefficients, boundary conditions and sources."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxdd._jax.arrays import to_jax, xp
from jaxdd._runtime.display import described
from jaxdd._runtime.status import Status
from jaxdd.model.coefficients import Coefficient, as_pytree
from jaxdd.model.diffusivity import Diffusivity
from jaxdd.model.properties import (
    STANDARD_GRAVITY,
    anomaly,
    check_conductivity,
    check_permeability,
    convective_inertia,
    divided,
    drag,
    effective_viscosity,
    is_numeric,
    require_within,
    storage,
)
from jaxdd.model.ranges import negative, not_positive, not_semidefinite
from jaxdd.model.series import later, series_in


class Declared(NamedTuple):
    """What a field of `Model` takes. See `_coefficient`."""

    shapes: tuple[str, ...]
    default: Any
    refused: tuple[Status, Callable[[Any], Any]] | None

    def shapes_in(self, dim: int) -> list[tuple[int, ...]]:
        return [tuple(map(int, shape.replace("dim", str(dim)).split())) for shape in self.shapes]

    def default_in(self, dim: int) -> Any:
        return self.default(dim) if callable(self.default) else self.default


def _coefficient(
    *shapes: str, default: Any = None, refused: Any = None, positional: bool = False, rate: bool = False
) -> Any:
    """Declare a field of `Model` that the forms can read under its name.

    Args:
        shapes: Those that its value may have at one point, such as "" or "dim dim". With none, `Table`
            prepares it.
        default: What the forms read if it is left out, or a function of the dimension that gives that.
        refused: A status, and a test that finds the values which cause it.
        rate: Whether a `Series` in it delivers its integral.
    """
    metadata = {"declared": Declared(shapes, default, refused), "rate": rate}
    return eqx.field(converter=as_pytree, metadata=metadata, default=None, kw_only=not positional)


def _by_name(rate: bool = False) -> Any:
    return eqx.field(default_factory=dict, converter=as_pytree, kw_only=True, metadata={"rate": rate})


class Model(eqx.Module):
    """The data of a problem: an immutable pytree, differentiable and batchable in every number.

    A coefficient is a number, a callable of one point `x`, `CellValues`, `PointValues`, a `Law` of the
    solution, or a dict by region. A pair or a vector can also be a tuple of these. A boundary value
    is a number or a callable of `x`. In a simulation, any number may be a `Series`.

    Attributes:
        gamma: Darcy's drag γ ≥ 0, or a symmetric matrix.
        viscosity: ν > 0. A callable takes the pair φ, not `x`. Darcy flow does without it.
        alpha: The pair (α₁, α₂). Warm fluid rises when α₁ is negative. It and `diffusivity` may be left
            out if neither temperature nor concentration is solved for.
        diffusivity: The pair (k₁, k₂), or the 2 × 2 matrix with the Dufour and Soret terms. An entry
            of the pair may be `Anisotropic` or a `Dispersion`.
        temperature: Boundary name → a value, `Flux`, `Robin` or `Inlet`. Other walls are insulated.
        concentration: The same for the solute.
        velocity: Boundary name → the wall's velocity, `Slip` or `Open`. Other walls are at rest.
        gravity: g, by default −1 along the last axis.
        force: The body force f.
        source: The pair of sources s, a `PointSource`, or a list of sources with some of those.
        stabilization: (κ₁, κ₂, κ₃), by default chosen at each point.
        forchheimer: F ≥ 0 in the drag F |u| u.
        porosity: ε > 0 in (1/ε) ∂u/∂t and ε ∂φ₂/∂t.
        heat_capacity: The ratio c > 0 in c ∂φ₁/∂t.
        buoyancy: A callable of the pair φ that returns a pair b, for the force (α·b(φ)) g.
        inertia: A factor on ∂u/∂t and (u·∇)u, or a pair with one for each. Zero gives creeping flow.
        wells: A list of `Well`.
        scalars: Name → a further `Scalar`.
        storage: S ≥ 0 in S ∂p/∂t + div u = w, for Darcy and nodal flow in time.
        mean: A scalar's name → its mean in a steady state, where no wall fixes its level.
        sorbed: The isotherm f, with which a volume stores ε φ₂ + f(φ₂). See `Scalar`.
    """

    gamma: Coefficient = _coefficient(
        "", "dim dim", refused=(Status.NEGATIVE_GAMMA, not_semidefinite), positional=True
    )
    viscosity: Coefficient = _coefficient("", default=0.0, positional=True)
    alpha: Coefficient = _coefficient("2", positional=True)
    diffusivity: Coefficient = _coefficient(
        "2", "2 2", refused=(Status.BAD_DIFFUSIVITY, Diffusivity.not_positive), positional=True
    )
    temperature: Any = _by_name()
    concentration: Any = _by_name()
    velocity: Any = _by_name(rate=True)
    gravity: Coefficient = _coefficient("dim", default=lambda dim: -np.eye(dim)[-1])
    force: Coefficient = _coefficient("dim", default=np.zeros)
    source: Coefficient = _coefficient(rate=True)
    stabilization: Coefficient = _coefficient("3", refused=(Status.BAD_KAPPA, not_positive))
    forchheimer: Coefficient = _coefficient("", refused=(Status.NEGATIVE_FORCHHEIMER, negative))
    porosity: Coefficient = _coefficient("", default=1.0, refused=(Status.BAD_CAPACITY, not_positive))
    heat_capacity: Coefficient = _coefficient("", refused=(Status.BAD_CAPACITY, not_positive))
    buoyancy: Any = _coefficient()
    inertia: Coefficient = _coefficient("", "2", default=1.0, refused=(Status.NEGATIVE_INERTIA, negative))
    wells: Any = eqx.field(default=None, converter=as_pytree, kw_only=True)
    scalars: Any = _by_name()
    storage: Coefficient = _coefficient("", refused=(Status.NEGATIVE_STORAGE, negative))
    mean: Any = _by_name()
    sorbed: Any = _coefficient()

    @classmethod
    def from_numbers(
        cls,
        *,
        rayleigh: ArrayLike,
        darcy: ArrayLike = np.inf,
        prandtl: ArrayLike = 1.0,
        lewis: ArrayLike = 1.0,
        buoyancy_ratio: ArrayLike = 0.0,
        **others: Any,
    ) -> Self:
        """The model in units of length L and velocity k₁/L; other keywords go to `Model`.

        `rayleigh` is the fluid's Rayleigh number. Papers on porous media quote its product with `darcy`.
        """
        numbers = [
            number if series_in(number) else xp.asarray(number, float)
            for number in (rayleigh, darcy, prandtl, lewis, buoyancy_ratio)
        ]
        changing = bool(series_in(numbers))
        ra, da, pr, le, ratio = numbers if changing else (n.copy() for n in xp.broadcast_arrays(*numbers))
        with np.errstate(all="ignore"):  # the solve names what is not finite
            thermal = later(operator.mul, later(operator.neg, ra), pr)
            given = {
                "gamma": later(operator.truediv, pr, da),
                "viscosity": pr,
                "alpha": (thermal, later(operator.mul, thermal, ratio)),
                "diffusivity": (1.0 if changing else xp.ones_like(le), later(operator.truediv, 1, le)),
            }
        return cls(**(given if changing else to_jax(given)), **others)

    @classmethod
    def from_darcy_numbers(
        cls, *, rayleigh: ArrayLike, lewis: ArrayLike = 1.0, buoyancy_ratio: ArrayLike = 0.0, **others: Any
    ) -> Self:
        """The model of Darcy flow, for the porous Rayleigh number Ra*. The units are as in `from_numbers`."""
        numbers = cls.from_numbers(rayleigh=rayleigh, darcy=1.0, lewis=lewis, buoyancy_ratio=buoyancy_ratio)
        return numbers.replace(**{"viscosity": None} | others)

    @classmethod
    def from_properties(
        cls,
        *,
        permeability: Coefficient = None,
        conductivity: Coefficient = None,
        porosity: Coefficient,
        density: ArrayLike | None = None,
        dynamic_viscosity: Coefficient = None,
        specific_storage: Coefficient = None,
        diffusivity: Coefficient = None,
        thermal_expansion: ArrayLike = 0.0,
        solutal_contraction: ArrayLike = 0.0,
        reference: tuple[ArrayLike, ArrayLike] = (0.0, 0.0),
        g: ArrayLike = STANDARD_GRAVITY,
        **others: Any,
    ) -> Self:
        """The model of a fluid in a porous medium, in SI units; other keywords go to `Model`.

        The fluid's density is `density * (1 - thermal_expansion * dT + solutal_contraction * dC)`, where dT
        and dC count from `reference`. The model's pressure is then g times the head of the reference fluid.

        Args:
            permeability: A number, a matrix or its diagonal, given in any way that a coefficient can be.
            conductivity: The hydraulic conductivity in m/s, in place of the permeability. Only a viscous flow
                then needs `density` and `dynamic_viscosity`.
            dynamic_viscosity: A number, or beside a permeability a `Law`.
            specific_storage: In 1/m.
            diffusivity: Of the medium as a whole: the thermal conductivity over the fluid's ρc, and the
                porosity times the solute's diffusivity in the pores, or a `Dispersion`.
        """
        require_within("porosity", porosity, 0.0, 1.0, "It is a fraction, such as 0.3 for 30%.")
        require_within("density", density, 0.0, np.inf, "Water has 1000 kg/m³.")
        require_within("dynamic_viscosity", dynamic_viscosity, 0.0, np.inf, "Water has 1e-3 Pa s.")
        if not is_numeric((density, thermal_expansion, solutal_contraction, reference, g)):
            raise TypeError(
                "density, thermal_expansion, solutal_contraction, reference and g must be numbers. "
                "For a density that is not linear in the scalars, give buoyancy= as well."
            )
        if callable(dynamic_viscosity):
            raise TypeError(
                "Give a dynamic_viscosity that varies as jaxdd.Law(lambda at: ... at.temperature ...)."
            )
        if (permeability is None) == (conductivity is None):
            raise TypeError(
                "Give exactly one of permeability= in m², and the hydraulic conductivity= in m/s."
            )
        if specific_storage is not None and others.get("storage") is not None:
            raise TypeError("storage is specific_storage / g. Give only one of them.")
        nu = None
        if density is not None and dynamic_viscosity is not None:
            nu = later(divided, dynamic_viscosity, density)
        if conductivity is None:
            check_permeability(permeability, nu)
            gamma = later(drag, nu, permeability)
        else:
            check_conductivity(conductivity, dynamic_viscosity)
            gamma = later(drag, g, conductivity)
        fields = {
            "gamma": gamma,
            "viscosity": None if nu is None else later(effective_viscosity, nu, porosity),
            "alpha": (
                later(operator.mul, later(jnp.negative, g), thermal_expansion),
                later(operator.mul, later(jnp.asarray, g), solutal_contraction),
            ),
            "diffusivity": diffusivity,
            "porosity": porosity,
            "inertia": (1.0, later(convective_inertia, porosity)),
            "buoyancy": later(anomaly, reference),
            "storage": storage(specific_storage, g),
        }
        return cls(**fields | others)

    def __repr__(self) -> str:
        return described(self)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


COEFFICIENTS: dict[str, Declared] = {
    field.name: field.metadata["declared"]
    for field in dataclasses.fields(Model)
    if "declared" in field.metadata
}
