"""The result of a solve."""

import dataclasses
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdd._jax.arrays import program, take, to_jax
from jaxdd._jax.modes import to_xp
from jaxdd._jax.tracing import is_traced
from jaxdd._runtime.display import described, holds_numbers, span, summary
from jaxdd._runtime.status import Status
from jaxdd.model.coefficients import Law
from jaxdd.model.point import Point
from jaxdd.model.scalars import PAIR, ScalarNames
from jaxdd.problem.space import Space
from jaxdd.results import expressions, inflows
from jaxdd.results.budget import Budget, budget
from jaxdd.results.domains import Surface, surface
from jaxdd.results.extended import Extended
from jaxdd.results.field import Field, for_each
from jaxdd.results.heat import with_heat
from jaxdd.results.outputs import POTENTIALS
from jaxdd.results.stream import with_stream
from jaxdd.results.transfer import transfer
from jaxdd.results.values import History, Values
from jaxdd.results.wells import WellState
from jaxdd.schemes.scheme import SCALARS, VELOCITY

if TYPE_CHECKING:  # it is slow to import
    from jaxdd.results.paths import Paths

FLOW_FIELDS = ("velocity", "pressure", "stress", "strain")


class Solution(eqx.Module):
    """The fields and wall fluxes of a steady state or of one instant. A pytree.

    Attributes:
        space: The space that it lives on.
        status: Zero if the solve converged; `message` explains any other code.
        steps: Iterations of the solver, each with one residual and one linear solve.
        factorizations: Jacobians assembled and factorised.
        time: The time reached by `simulate`; zero for a steady state.
        values, history: Its numbers, for use within jaxdd.
    """

    space: Space
    status: Int[Array, ""]
    steps: Int[Array, ""]
    factorizations: Int[Array, ""]
    time: Float[Array, ""]
    values: Values
    history: History | None = None

    @property
    def converged(self) -> Bool[Array, ""]:
        return to_jax(to_xp(self.status) == Status.CONVERGED.value)

    @property
    def message(self) -> Any:
        """The cause of a failure and its remedy; for a batch, an array of them."""
        return messages(self.status)

    @property
    def imbalance(self) -> Float[Array, " scalar"]:
        """What is unaccounted for, as a share of what passes through.

        It has an entry for heat, for solute, and for each further scalar in alphabetical order.
        """
        return self.values.imbalance

    def flux(self, name: str, total: bool = False, *, of: str | None = None) -> Float[Array, "*pair"]:
        """The diffusive inflow of heat and solute, or `of` one scalar, through a boundary or interface.

        With `total`, what the fluid carries is added. Through an interface, the positive direction is that of
        the axis which it mostly faces, such as +y for a layer; through a closed one it is inwards. The joined
        walls of a periodic mesh count as the boundaries that they were.
        """
        where, on_wall = self._with_fluxes(name), name in self.space.unmoved.mesh.boundaries
        if on_wall and not total:
            return self._select(of, _total(self.values.inflow, where.slots))
        each = for_each(self.velocity, lambda one: one.compute(inflows.flux, (on_wall, bool(total)), where))
        return self._select(of, each)

    def discharge(self, name: str) -> Float[Array, ""]:
        """The inflow of volume through a named boundary or interface, with the sign of `flux`."""
        where = surface(self.space, name)
        return for_each(self.velocity, lambda one: one.compute(inflows.discharge, (), where))

    def local_flux(
        self, name: str, *, of: str | None = None
    ) -> tuple[Float[Array, "point dim"], Float[Array, "point *pair"]]:
        """Points on a boundary or interface, and the diffusive inflows for each unit of area there.

        They are the Gauss points of its facets, sorted along the axis in which it is longest.
        """
        where = self._with_fluxes(name)
        points, each = for_each(self, lambda one: inflows.local_flux(one.space.tables, one.values, where))
        return points, self._select(of, each)

    def budget(self, region: str | None = None) -> Budget:
        """The inflows of volume and of each scalar into the mesh or a region, for each unit of time.

        The items are its walls, its neighbouring regions, the named wells, "sources" and "storage".
        """
        self._require_solved()
        if self._lacks(self.values.ledger):
            raise ValueError("This solution was stored without a budget. Solve again, with it as the guess.")
        return budget(self.space, self.values.ledger, region)

    def well(self, name: str) -> WellState:
        """The rate and the head of the well with that name, and each scalar's mean in its water."""
        names = self.space.names
        if name not in names.wells:
            raise ValueError(
                f"There is no well named {name!r}, only {list(names.wells)}. Use Well(..., name=...)."
            )
        self._require_solved()
        return WellState(
            to_jax(to_xp(self.values.wells)[..., names.wells.index(name)]), ScalarNames(names.names)
        )

    def paths(self, points: Any, duration: Any, *, porosity: Any) -> "Paths":
        """Particles that move with u/porosity in this flow, backwards for a negative duration."""
        from jaxdd.results.paths import paths

        return paths(self, points, duration, porosity)

    @property
    def stream_function(self) -> Field:
        """In 2D, the ψ with u = (∂ψ/∂y, −∂ψ/∂x), which is zero at the lowest point of the outer wall.

        On an axisymmetric mesh that is 2πr u. In either case ψ differs by the volume that passes between.

        Raises:
            ValueError: There is none, because fluid comes from wells or out of a hole.
        """
        values = for_each(self, lambda one: with_stream(one.space, one.values, one.converged))
        return Field(self.space, "stream_function", values, self.converged)

    @property
    def heat_function(self) -> Field:
        """In 2D, the H with (∂H/∂y, −∂H/∂x) = uT − 𝕂∇T, whose contours are heatlines.

        It is zero where ψ is, and differs along a wall by `flux(wall, total=True)`. The temperature counts
        as it is given, so that raising it by T₀ adds T₀ψ. On an axisymmetric mesh the flux is times 2πr.

        Raises:
            ValueError: There is none, because heat comes from sources, wells, storage or a hole.
        """
        if self.values.conduction is None:
            raise ValueError("Only a 2D solution has a heat function. In 3D, use flux with interfaces.")
        self._require_solved()
        if self._lacks(self.values.conduction):
            raise ValueError(
                "This solution was stored without the flux of heat in its cells, which the heat function "
                "needs. Solve again, with it as the guess."
            )
        values = for_each(self, lambda one: with_heat(one.space, one.values, one.converged))
        return Field(self.space, "heat_function", values, self.converged)

    @property
    def velocity(self) -> Field:
        return self.field("velocity")

    @property
    def pressure(self) -> Field:
        """The pressure, with mean zero on each connected part of the mesh that has no open wall."""
        return self.field("pressure")

    @property
    def head(self) -> Field:
        """The hydraulic head of the reference fluid, `pressure / 9.81`."""
        return self.field("head")

    @property
    def temperature(self) -> Field:
        return self.field("temperature")

    @property
    def concentration(self) -> Field:
        return self.field("concentration")

    @property
    def stress(self) -> Field:
        """The pseudostress 2νe(u) − u⊗u − pI, shifted so that ∫ tr σ = 0 unless a wall is open.

        On an axisymmetric mesh it is 3 × 3, as `strain` is, with the hoop direction last.
        """
        return self.field("stress")

    @property
    def strain(self) -> Field:
        return self.field("strain")

    def transfer(self, space: Space) -> "Solution":
        """The fields interpolated to another mesh, order or scheme, to start a solve or a run there."""
        require_single(self, "transfer")
        space = space.carrying(self.space.names)
        values, history = transfer(self.space, space, self.values, self.history, self.converged)
        return dataclasses.replace(self, space=space, values=values, history=history)

    def write(self, path: str | os.PathLike[str], **fields: Field | Callable[[Point], Any]) -> None:
        """Export all fields to a VTU file for ParaView, and under their keywords any further `fields`."""
        from jaxdd.io.export import write

        write(self, path, fields)

    def plot(self, *fields: str | Field, **options: Any) -> Any:
        """Draw the fields, and return the matplotlib figure. See `jaxdd.io.plots.plot`."""
        from jaxdd.io.plots import plot

        return plot(self, *fields, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a restart file for `jaxdd.load`."""
        from jaxdd.io.restart import save

        save(self, path)

    def field(
        self, function: str | Law | Callable[[Point], Any] | None = None, name: str | None = None
    ) -> Field:
        """The field of `function(at)`, such as the vorticity or an objective; or a field by its name.

        Args:
            function: It gets one point, as a `Law` does, and returns a number, a vector or a matrix. It may
                also read `at["stress"]`, `at["stream_function"]`, `at["heat_function"]`, the gradients of the
                pressure and the head, and on a wall `at.normal`. It may be a closure over traced values, or
                an Equinox module.
            name: The title in figures and files. By default it is the function's.
        """
        if function is None and name is not None:
            return self._named(name)
        if isinstance(function, str):
            if name is not None:
                raise TypeError(f"name= is for the field of a function, but {function!r} has its name.")
            return self._named(function)
        name, expression = expressions.traced(function, name, self.space.tables)
        read = {each.name for each in expression.used}
        more = {key: getattr(self[own].values, key) for own, key in POTENTIALS.items() if own in read}
        if batch := np.shape(self.status):  # each member has its own copy, as of all other arrays
            expression = jax.tree.map(lambda x: jnp.broadcast_to(x, (*batch, *np.shape(x))), expression)
        values = Extended.adding(self.values, expression=expression, **more)
        return Field(self.space, name, values, self.converged, derived=True)

    def __getitem__(self, name: str) -> Field:
        """Any field by its name, a further scalar's too."""
        if not isinstance(name, str):
            raise TypeError(
                f"A solution takes the name of a field, not {name!r}. "
                "Pick a member of a batch with jax.tree.map(lambda leaf: leaf[index], solution)."
            )
        return self._named(name)

    def _named(self, name: str) -> Field:
        known = (*self.space.names, *FLOW_FIELDS, "head", *POTENTIALS)
        if name not in (*known, SCALARS):
            raise KeyError(f"The solution has no field named {name!r}, only {list(known)}.")
        if name in FLOW_FIELDS and name not in flow_fields(self.space):
            raise ValueError(
                f'flow="{self.space.flow}" has no {name}, since its velocity is constant in each cell. '
                'Use flow="darcy".'
            )
        return (
            getattr(self, name)
            if name in POTENTIALS
            else Field(self.space, name, self.values, self.converged)
        )

    def __repr__(self) -> str:
        tables = self.space.unmoved.tables
        if not holds_numbers(self) or np.shape(self.values.state)[-1:] != (tables.size,):
            return described(self, "values", "history")
        status, states = np.asarray(self.status), np.asarray(self.values.state).reshape(-1, tables.size)
        entries: dict[str, Any] = {"space": self.space, "converged": status == Status.CONVERGED}
        entries |= {"steps": self.steps} | ({"time": self.time} if np.any(self.time) else {})
        if not entries["converged"].any():
            return summary(self, **entries, message=self.message.flat[0] if status.ndim else self.message)
        states, velocity = states[entries["converged"].ravel()], tables.basis()[VELOCITY]
        entries["speed"] = span(np.linalg.norm([velocity.of(state) for state in states], axis=1))
        scalars = np.stack([tables.scalars.of(state) for state in states], 1)
        entries |= zip(tables.names, map(span, scalars), strict=True)
        if self.values.inflow is not None:
            entries["flux"] = {name: self.flux(name) for name in self.space.unmoved.mesh.boundaries}
        return summary(self, **entries)

    def _select(self, name: str | None, each: Float[Array, "... scalar"]) -> Array:
        """One scalar's entry, or else the pair's."""
        rows = slice(len(PAIR)) if name is None else self.space.names.row(name)
        return to_jax((each if is_traced(each) else np.asarray(each))[..., rows])

    def _lacks(self, values: Array, columns: Any = slice(None)) -> bool:
        """Whether they are known to be missing, as from a file of an earlier format."""
        if is_traced(self):
            return False
        return bool(
            np.isnan(np.asarray(values)[..., columns]).all()
            and np.isfinite(np.asarray(self.values.inflow)).any()
        )

    def _require_solved(self) -> None:
        if self.values.inflow is None:
            raise ValueError(
                "This state was interpolated, not solved for, and has no fluxes. Use it as a guess."
            )

    def _with_fluxes(self, name: str) -> Surface:
        where = surface(self.space, name)
        self._require_solved()
        if name not in self.space.unmoved.mesh.boundaries and self._lacks(
            self.values.local_inflow, where.slots
        ):
            raise ValueError(
                f"This solution was stored without the fluxes through interfaces, such as {name!r}. "
                "Solve again, with it as the guess."
            )
        return where


def flow_fields(space: Space) -> tuple[str, ...]:
    return FLOW_FIELDS[:2] if space.tables.flow.lumped else FLOW_FIELDS


def messages(status: Array) -> Any:
    return np.vectorize(lambda code: Status(code).advice, otypes=[object])(np.asarray(status))[()]


def require_single(solution: Solution, what: str) -> None:
    if batch := np.shape(solution.status):
        raise ValueError(
            f"{what} takes one solution, not a batch of shape {batch}. "
            "Pick a member with jax.tree.map(lambda leaf: leaf[index], solution), or use jax.vmap."
        )


@program
def _total(by_facet: Float[Array, "... facet"], facets: Int[Array, " some"]) -> Array:
    return take(by_facet, facets).sum(-1)
