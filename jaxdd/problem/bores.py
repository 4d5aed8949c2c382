"""The flows through the screens of a problem at a state, and what they add to its Jacobian.

A screen joins cells that are no neighbours. So its few `unknowns`, the stations' flows and the loads that the
bores draw, are functions of the state that the forms take as data. The Jacobian gains a term of low rank.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdd._jax.arrays import scatter, take, xp
from jaxdd._jax.records import Record, static
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import Basis
from jaxdd.fem.jets import Cells
from jaxdd.problem.screens import Screens
from jaxdd.problem.wells import Exchange, Wells
from jaxdd.schemes.scheme import PRESSURE, SCALARS, VELOCITY
from jaxdd.schemes.terms import Coefficients


class Drawn(NamedTuple):
    """`shares` and `weights` are those of `Stations`, and `pressures` those at the tops of the bores."""

    flows: Float[Array, " station"]
    loads: Float[Array, "scalar well"]
    shares: Float[Array, " connection"]
    pressures: Float[Array, " well"]
    weights: Float[Array, " station"]


class Bores(Record):
    """The wells that have screens, with the cells that those meet. `numbers` are theirs among all wells."""

    screens: Screens
    shapes: Float[Array, "point connection"]
    densities: Float[Array, "#point connection"]
    rates: Float[Array, " well"]
    values: Float[Array, "scalar well"]
    given: tuple[tuple[bool, ...], ...] = static()
    numbers: tuple[int, ...] = static()

    @staticmethod
    def of(wells: Wells, screens: Screens, basis: Basis) -> "Bores":
        own = np.array(wells.screened)
        given = tuple(tuple(row[index] for index in own) for row in wells.given)
        shapes = screens.shapes(basis.restrict(screens.cells))
        return Bores(screens, *shapes, take(wells.rates, own), take(wells.values, own), given, wells.screened)

    def draw(self, cells: Cells, weighing: Cells | None, c: Coefficients, points: Any) -> Drawn:
        """At the full drive. Laws and the water's weight are read from the `weighing` fields, if any."""
        screens, at, drive = self.screens, cells.at(points), c.drive[0, 0]
        stations = screens.in_medium(self.shapes, at if weighing is None else weighing.at(points), c)
        flows, pressures = screens.flows(stations, screens.read(self.shapes, at.p[0]), drive * self.rates)
        loads = self.loads(flows, stations.shares, screens.read(self.shapes, at.phi))
        return Drawn(flows / drive, loads / drive, stations.shares, pressures, stations.conductances)

    def loads(self, flows: Array, shares: Array, phi: Float[Array, "scalar connection"]) -> Array:
        """What the water carries that enters each bore from the aquifer."""
        return self.screens.by_well(xp.where(flows < 0, -flows, 0.0) * self.screens.by_station(shares * phi))

    def exchange(self, drawn: Drawn, carried: Any) -> Exchange:
        """Its cells are numbered among those of the screens."""
        screens, mixing = self.screens, self.screens.mixing(drawn.flows, self.rates, np.array(self.given))
        injection = drawn.shares * take(mixing.fed, screens.stations) * carried[:, None]
        weights = drawn.weights / take(screens.by_well(drawn.weights), screens.owners)
        return Exchange(
            wells=take(np.array(self.numbers), screens.wells),
            cells=screens.sites,
            shapes=self.shapes,
            densities=self.densities,
            shares=drawn.shares * take(weights, screens.stations),
            rates=drawn.shares * take(drawn.flows, screens.stations),
            injection=injection,
            injected=injection * take(mixing.values(drawn.loads, self.values), screens.wells),
        )


def added(c: Coefficients, pumping: Any) -> Coefficients:
    """With the terms of a `Pumping` added."""
    return dataclasses.replace(
        c, **{name: getattr(c, name) + part for name, part in pumping._asdict().items()}
    )


class LowRank(NamedTuple):
    """The matrix Σ `columns` ⊗ `rows`, whose vectors are nonzero only at these unknowns."""

    columns: Float[Array, "rank tested"]
    tested: Int[Array, " tested"]
    rows: Float[Array, "rank read"]
    read: Int[Array, " read"]

    def dense(self, size: int) -> tuple[Float[Array, "rank unknown"], Float[Array, "rank unknown"]]:
        return scatter(size, self.tested, self.columns), scatter(size, self.read, self.rows)


class Local(Record):
    """All that the screens see of a problem and a state."""

    bores: Bores
    basis: Basis
    cells: Cells
    weighing: Cells | None
    c: Coefficients

    def draw(self) -> Drawn:
        return self.bores.draw(self.cells, self.weighing, self.c, self.basis.rule.points)


def low_rank(local: Local, integrals: list[Integral], groups: dict[tuple[int, ...], None]) -> LowRank:
    """For integrals over the screens' cells. The one key of `groups` is `Problem.solved_groups`."""
    (solved,), basis, cells, names = groups, local.basis, local.cells, local.c.names
    moving = np.array([row for row in basis[SCALARS].solved if names.carried[row]], int)
    drawn, fields = local.draw(), [PRESSURE] * (0 in solved) + [SCALARS] * (1 in solved)
    fields += [VELOCITY] * (0 in solved and local.weighing is None and bool(local.c.laws))
    # The shares move with a law for the drag.
    varied = ["flows", *["shares"] * ("gamma" in local.c.laws and local.weighing is None)] * (0 in solved)

    def unknowns(found: Drawn) -> dict[str, Array]:
        return {name: getattr(found, name) for name in varied} | (
            {"loads": found.loads[moving]} if 1 in solved else {}
        )

    start, unravel = jax.flatten_util.ravel_pytree(unknowns(drawn))

    def of_fields(values: list[Array]) -> Array:
        moved = dataclasses.replace(local, cells=cells.holding(dict(zip(fields, values, strict=True))))
        return jax.flatten_util.ravel_pytree(unknowns(moved.draw()))[0]

    def residuals(vector: Array) -> dict[str, Array]:
        given = unravel(vector)
        given |= {"loads": drawn.loads.at[moving].set(given["loads"])} if 1 in solved else {}
        pumping = local.bores.exchange(drawn._replace(**given), names.carried).pumping(cells.count)
        change = jax.tree.map(lambda part: part - jax.lax.stop_gradient(part), pumping)
        posed = jax.tree.map(lambda c: added(c, change) if _is_data(c) else c, integrals, is_leaf=_is_data)
        return {
            name: part
            for name, part in assembly.vectors(cells, posed).items()
            if name in fields and name != VELOCITY
        }

    rows = jax.jacrev(of_fields)([cells.fields[name].values for name in fields])
    columns = jax.jacfwd(residuals)(start)
    return LowRank(
        jnp.concatenate([part.reshape(-1, len(start)).T for part in columns.values()], 1),
        jnp.concatenate([basis[name].unknowns.ravel() for name in columns]),
        jnp.concatenate([part.reshape(len(start), -1) for part in rows], 1),
        jnp.concatenate([basis[name].unknowns.ravel() for name in fields]),
    )


def _is_data(node: Any) -> bool:
    return isinstance(node, Coefficients)
