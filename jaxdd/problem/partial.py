"""The equations of the flow alone, or of the scalars alone, while the other fields keep given values."""

import dataclasses
from typing import Any

from jaxtyping import Array, Bool

from jaxdd._jax.arrays import xp
from jaxdd._jax.records import static
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import Block, State
from jaxdd.linear.partition import Partition
from jaxdd.problem.problem import Problem, WallIntegrals
from jaxdd.schemes.transport.galerkin import Galerkin

FLOW, SCALARS = range(2)  # as in `Tables.groups`

_WHOLE = Partition()


class Partial(Problem):
    """Its unknowns are those of one `group`. The others are `given`, and have the rows of the identity."""

    group: int = static(default=FLOW)
    given: Any = None

    @staticmethod
    def part(problem: Problem, group: int, given: State) -> "Partial":
        if group == FLOW:  # which has no bounds to keep, and no reaction to guard
            tables = dataclasses.replace(problem.tables, transport=Galerkin(problem.tables.measure))
            problem = dataclasses.replace(problem, tables=tables).replace(
                source=xp.zeros((len(tables.names), 1, 1)), sorbed=None
            )
        return Partial(**vars(problem), group=group, given=given)

    @property
    def solved_groups(self) -> tuple[int, ...]:
        return (self.group,)

    @property
    def own(self) -> Bool[Array, " unknown"]:
        return self.of_flow == (self.group == FLOW)

    @property
    def fixed(self) -> Bool[Array, " unknown"]:
        return super().fixed | ~self.own

    def integrals(self) -> list[Integral]:
        scheme = self.tables.flow if self.group == FLOW else self.tables.transport
        return scheme.integrals(self.coefficients, self.basis.degree)

    def transport_integrals(self) -> list[Integral]:  # type: ignore[override]
        return self.tables.transport.integrals(self.coefficients, self.basis.degree)

    def inlet_integrals(self, state: State) -> list[Integral]:
        return [] if self.group == FLOW else super().inlet_integrals(state)

    def wall_integrals(self, state: State, rows: tuple[int, ...] | None = None) -> WallIntegrals:
        return (
            self.flow_wall_integrals(state) if self.group == FLOW else self.scalar_wall_integrals(state, rows)
        )

    def residual(self, state: State, partition: Partition = _WHOLE) -> State:
        own = self.own
        return xp.where(
            own, super().residual(xp.where(own, state, self.given), partition), state - self.given
        )

    @property
    def solved_blocks(self) -> tuple[Block, ...]:
        return tuple(
            b for b, group in zip(self.basis.blocks, self.tables.groups, strict=True) if group == self.group
        )

    def omitted(self, decoupled: bool) -> frozenset[tuple[str, str]]:
        return super().omitted(True) - self.tables.transport.lagged
