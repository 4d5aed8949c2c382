"""The method of manufactured solutions: the data that make chosen fields exact, and the errors against them.

The strong form here shares no code with the weak form, so each checks the other.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxdd._jax.tracing import trace
from jaxdd.mesh import Mesh
from jaxdd.model.coefficients import Anisotropic, CellValues, Derived, Dispersion, Law, PointValues
from jaxdd.model.conditions import FluxVector
from jaxdd.model.model import Model
from jaxdd.model.point import Point, Reading
from jaxdd.model.properties import STANDARD_GRAVITY
from jaxdd.model.scalars import PAIR
from jaxdd.problem.space import Space
from jaxdd.results.field import Norm
from jaxdd.results.integrals import Function, function_mean
from jaxdd.results.solution import Solution
from jaxdd.results.states import carrying


@dataclasses.dataclass(frozen=True, kw_only=True)
class Manufactured:
    """An exact solution of one's choice.

    Attributes:
        coefficients: A model whose coefficients are numbers, functions or laws. Its other data, further
            scalars too, are ignored. Without a viscosity the flow is Darcy's, and has no inertia either.
        velocity: A function of `x`, without divergence. On an axisymmetric mesh, r u has none.
        pressure, temperature, concentration: Functions of `x`. The pressure need not have mean zero.
        time: If given, all four are functions of `(x, t)`, and this is the instant. See `at`.
    """

    coefficients: Model
    velocity: Callable[..., Any]
    pressure: Callable[..., Any]
    temperature: Callable[..., Any]
    concentration: Callable[..., Any]
    time: ArrayLike | None = None

    def at(self, time: ArrayLike) -> "Manufactured":
        """The same solution at another instant."""
        return dataclasses.replace(self, time=time)

    def model(self, mesh: Mesh | Space, prescribed: Iterable[str] | None = None) -> Model:
        """The model with the force, sources and boundary data of this solution.

        The scalars have values on the boundaries in `prescribed` (by default all), and fluxes on the others.
        Given a space in place of its mesh, it leaves out the terms that the space's flow does not have.
        """
        if isinstance(mesh, Space):
            return self._for(mesh).model(mesh.mesh, prescribed)
        prescribed = list(mesh.boundaries if prescribed is None else prescribed)
        named = {
            int(facet) for name in [*mesh.boundaries, *prescribed] for facet in mesh.boundary_facets(name)
        }
        if len(named.union(np.flatnonzero(mesh.on_axis))) < len(mesh.topology.boundary_cells):
            raise ValueError(
                "A manufactured solution needs data on every wall. Name them all with mesh.mark."
            )
        exact = _StrongForm(self, mesh.is_axisymmetric)
        walls = [name for name in mesh.boundaries if not mesh.is_axis(name)]
        # Nested derivatives are slow to trace, and each solve would trace them again.
        force, source, flux = (jax.jit(part, inline=True) for part in (exact.force, exact.source, exact.flux))

        def conditions(index: int) -> dict[str, Any]:
            value, inflow = lambda x: exact.scalars(x)[index], FluxVector(lambda x: flux(x)[index])
            return {name: value if name in prescribed else inflow for name in walls}

        return self.coefficients.replace(
            temperature=conditions(0),
            concentration=conditions(1),
            velocity=dict.fromkeys(walls, exact.velocity),
            force=lambda x: force(x),
            source=lambda x: source(x),
            wells=None,
            scalars={},
            mean={},
        )

    def fields(self) -> dict[str, Callable[[Array], Array]]:
        """Velocity, temperature and concentration as functions of `x`: an initial state for `simulate`."""
        exact = _StrongForm(self)
        return {
            "velocity": exact.velocity,
            "temperature": lambda x: exact.scalars(x)[0],
            "concentration": lambda x: exact.scalars(x)[1],
        }

    def errors(self, solution: Solution) -> dict[str, Array]:
        """The paper's errors: strain and pressure in L², stress in H(div), velocity and scalars in H¹.

        In the schemes whose stress is not an unknown, and so not in H(div), its error is that in L².
        The nodal flow has neither strain nor stress, and its velocity's error is in L².
        """
        solution = carrying(solution, PAIR)  # further scalars have no exact solution here
        space, tables = solution.space, solution.space.tables
        exact = _StrongForm(self._for(space), space.unmoved.mesh.is_axisymmetric)
        rows = tables.measure.directions(tables.dim)
        if tables.part_count > 1:
            raise ValueError("Errors need a connected mesh: each part has a pressure level of its own.")

        def stress(x: Array) -> Array:
            u = jnp.pad(exact.velocity(x), (0, rows - len(x)))
            return exact.stress(x) - solution.values.convection * jnp.outer(u, u)

        def levels(x: Array) -> Array:
            return jnp.stack([exact.pressure(x), jnp.trace(stress(x)) / rows])

        means = function_mean(tables, Function(trace(levels, jnp.zeros(tables.dim))))
        pressure, normal_stress = solution.values.floating * means
        kind: Norm = "L2" if tables.flow.conserves else "Hdiv"
        tensors = {}
        if not tables.flow.lumped:
            tensors["strain"] = solution.strain.error(exact.strain)
            tensors["stress"] = solution.stress.error(
                lambda x: stress(x) - normal_stress * jnp.eye(rows), kind
            )
        return tensors | {
            "velocity": solution.velocity.error(exact.velocity, "H1" if tensors else "L2"),
            "scalars": solution.field("scalars").error(exact.scalars, "H1"),
            "pressure": solution.pressure.error(lambda x: exact.pressure(x) - pressure),
        }

    def _for(self, space: Space) -> "Manufactured":
        if space.tables.flow.viscous:
            return self
        return dataclasses.replace(self, coefficients=self.coefficients.replace(viscosity=None))


@dataclasses.dataclass(frozen=True, eq=False)
class _StrongForm:
    """The model's equations for the chosen fields, as functions of one point."""

    chosen: Manufactured
    axisymmetric: bool = False

    def velocity(self, x: Array) -> Array:
        return self._field(self.chosen.velocity, x)

    def pressure(self, x: Array) -> Array:
        return self._field(self.chosen.pressure, x)

    def scalars(self, x: Array) -> Array:
        return jnp.stack([self._field(self.chosen.temperature, x), self._field(self.chosen.concentration, x)])

    def sorbed(self, x: Array) -> Array:
        given = self.chosen.coefficients.sorbed
        amount = given(self.scalars(x)[1]) if callable(given) else self._coefficient("sorbed", x, 0.0)
        return jnp.array([0.0, amount])

    def strain(self, x: Array) -> Array:
        gradient = jax.jacfwd(self.velocity)(x)
        if self.axisymmetric:
            gradient = jax.scipy.linalg.block_diag(gradient, self.velocity(x)[0] / x[0])
        return (gradient + gradient.T) / 2

    def stress(self, x: Array) -> Array:
        law = self.chosen.coefficients.viscosity
        nu = law(self.scalars(x)) if callable(law) else self._coefficient("viscosity", x, 0.0)
        strain = self.strain(x)
        return 2 * nu * strain - self.pressure(x) * jnp.eye(len(strain))

    def flux(self, x: Array) -> Array:
        given, gradient = self.chosen.coefficients.diffusivity, jax.jacfwd(self.scalars)(x)
        if isinstance(given, tuple) and any(isinstance(entry, Anisotropic | Dispersion) for entry in given):
            return jnp.stack([self._along(k, slope, x) for k, slope in zip(given, gradient, strict=True)])
        k = self._coefficient("diffusivity", x)
        return k @ gradient if k.ndim == 2 else k[:, None] * gradient

    def force(self, x: Array) -> Array:
        model, u, phi = self.chosen.coefficients, self.velocity(x), self.scalars(x)
        total = jnp.dot(self._coefficient("gamma", x), u) - self._divergence(self.stress, x)[: len(x)]
        if self.axisymmetric:
            total = total.at[0].add(self.stress(x)[2, 2] / x[0])
        if model.forchheimer is not None:
            total += self._coefficient("forchheimer", x) * _length(u) * u
        if model.viscosity is not None:
            unsteady, convective = jnp.broadcast_to(self._coefficient("inertia", x, 1.0), 2)
            total += unsteady * self._rate(_StrongForm.velocity, x) / self._coefficient("porosity", x, 1.0)
            total += convective * jax.jacfwd(self.velocity)(x) @ u
        lifting = phi if model.buoyancy is None else jnp.asarray(model.buoyancy(phi))
        gravity = self._coefficient("gravity", x, -jnp.eye(len(x))[-1])
        return total - self._coefficient("alpha", x) @ lifting * gravity

    def source(self, x: Array) -> Array:
        capacity = jnp.stack([self._coefficient(name, x, 1.0) for name in ("heat_capacity", "porosity")])
        advection = jax.jacfwd(self.scalars)(x) @ self.velocity(x)
        stored = capacity * self._rate(_StrongForm.scalars, x) + self._rate(_StrongForm.sorbed, x)
        return stored + advection - self._divergence(self.flux, x)

    def _divergence(self, rows: Callable[[Array], Array], x: Array) -> Array:
        in_plane = jnp.trace(jax.jacfwd(rows)(x), axis1=1, axis2=2)
        return in_plane + rows(x)[:, 0] / x[0] if self.axisymmetric else in_plane

    def _along(self, entry: Any, slope: Array, x: Array) -> Array:
        """One scalar's diffusivity times its gradient."""
        if isinstance(entry, Dispersion):
            parts = entry.diffusion, entry.longitudinal, entry.transverse
            d, along, across = self._value("diffusivity", parts, x)
            u = self.velocity(x)
            speed = _length(u)
            return (d + across * speed) * slope + (along - across) * u * (u @ slope) / (speed + (speed == 0))
        k = self._value("diffusivity", entry.matrix if isinstance(entry, Anisotropic) else entry, x)
        return k @ slope if k.ndim == 2 else k * slope

    def _field(self, function: Callable[..., Any], x: Array) -> Array:
        time = self.chosen.time
        return jnp.asarray(function(x) if time is None else function(x, time), float)

    def _point(self, x: Array) -> Point:
        fields = {name: lambda x, row=row: self.scalars(x)[row] for row, name in enumerate(PAIR)}
        fields |= {"velocity": self.velocity, "pressure": self.pressure}  # type: ignore[dict-item]
        readings = {Reading(name, "gradient"): jax.jacfwd(field)(x) for name, field in fields.items()}
        others = {"x": x, "strain": self.strain(x), "head": self.pressure(x) / STANDARD_GRAVITY}
        values = {name: field(x) for name, field in fields.items()} | others
        return Point(readings | {Reading(name): value for name, value in values.items()}, PAIR)

    def _rate(self, field: Callable[["_StrongForm", Array], Array], x: Array) -> Any:
        if self.chosen.time is None:
            return 0.0
        time = jnp.asarray(self.chosen.time, float)
        return jax.jacfwd(lambda t: field(_StrongForm(self.chosen.at(t)), x))(time)

    def _coefficient(self, name: str, x: Array, default: Any = None) -> Array:
        given = getattr(self.chosen.coefficients, name)
        if given is None and default is None:
            raise TypeError(f"The coefficients of the manufactured solution have no {name}. Give them one.")
        return self._value(name, default if given is None else given, x)

    def _value(self, name: str, given: Any, x: Array) -> Array:
        if isinstance(given, CellValues | PointValues | dict):
            raise TypeError(
                f"A manufactured solution needs {name} as a number, a function or a Law, not cell by cell."
            )
        if isinstance(given, tuple):
            return jnp.stack([self._value(name, entry, x) for entry in given])
        if isinstance(given, Derived):
            arguments = (self._value(name, each, x)[..., None, None] for each in given.arguments)
            return given.function(*arguments)[..., 0, 0]
        if isinstance(given, Law):
            return jnp.asarray(given.function(self._point(x)), float)
        return jnp.asarray(given(x) if callable(given) else given, float)


def _length(vector: Array) -> Array:
    square = vector @ vector
    return jnp.sqrt(square + (square == 0)) * (square > 0)
