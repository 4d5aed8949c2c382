"""The tracers' rows of a Jacobian, by block substitution, at a cost in proportion to their number.

No tracer acts on the flow or on a scalar before it, so the Jacobian is block triangular. Each diagonal block
is a small matrix with a factor of its own, and only the couplings that a tracer's laws read are formed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdd._jax.arrays import take, xp
from jaxdd._jax.records import Record, static
from jaxdd.fem.basis import Block, State
from jaxdd.fem.elements import Element
from jaxdd.linear.condensation import Condensed, Eliminated, Factor
from jaxdd.problem.dependence import Tracer, colours
from jaxdd.problem.problem import Problem
from jaxdd.schemes.scheme import SCALARS

Rows = Float[Array, "rhs unknown"]


class TracerFactors(NamedTuple):
    """For each tracer: its factor, its nodes that are not prescribed, and its cells' rows of the Jacobian.

    The last are by field. The columns of the scalars are compressed to their `colours`.
    """

    factors: tuple[Factor, ...]
    free: Bool[Array, "tracer node"]
    couplings: dict[str, Float[Array, "cell tracer basis component basis"]]


class _Uncondensed(Element):
    """A scalar has too few unknowns inside a cell for their elimination to pay."""

    @property
    def shared(self) -> int:
        return self.size


class Tracers(Record):
    """A linear solver for each tracer. `blocks` are all the fields."""

    order: tuple[Tracer, ...] = static()
    blocks: tuple[Block, ...]
    solvers: tuple[Condensed, ...]

    @staticmethod
    def plan(
        name: str, order: tuple[Tracer, ...], blocks: tuple[Block, ...], centroids: Any, main: Condensed
    ) -> "Tracers":
        element = _Uncondensed("lagrange", blocks[-1].element.degree, blocks[-1].element.dim)
        one = Condensed.plan(
            name, (dataclasses.replace(blocks[-1], element=element, start=0, solved=(0,)),), [1], centroids
        )
        solvers = (
            dataclasses.replace(one, solver=one.solver.beside(main.solver, k + 1)) for k in range(len(order))
        )
        return Tracers(order, blocks, tuple(solvers))

    def assemble(self, problem: Problem, state: State, decoupled: bool) -> TracerFactors:
        """The factors lack `prepare`."""
        rows, groups = tuple(sorted(tracer.row for tracer in self.order)), colours(self.order)
        couplings = problem.scalar_jacobian(state, rows, groups, decoupled)
        fixed, factors = take(self.blocks[-1].of(problem.identity_rows).T, np.array(rows)).T, []
        for tracer, solver in zip(self.order, self.solvers, strict=True):
            own = self._between(couplings, tracer.row, tracer.row).copy()
            cells, size = own.shape[:2]
            whole = Eliminated(
                xp.zeros((cells, 0, 0)), xp.zeros((cells, 0, size)), xp.zeros((cells, size, 0)), own
            )
            factors.append(solver.scale(whole, fixed[rows.index(tracer.row)]))
        return TracerFactors(tuple(factors), ~fixed, couplings)

    def prepare(self, found: TracerFactors) -> TracerFactors:
        factors = (solver.prepare(factor) for solver, factor in zip(self.solvers, found.factors, strict=True))
        return found._replace(factors=tuple(factors))

    def solve(self, main: Callable[[Rows], Rows], found: TracerFactors, rhs: Rows, **options: bool) -> Rows:
        """`main` solves with the other rows, and leaves the tracers' entries as they are."""
        *flow, scalars = self.blocks
        flow = [block for block in flow if block.name in found.couplings]
        rows = sorted(tracer.row for tracer in self.order)
        steps = list(zip(self.order, self.solvers, found.factors, strict=True))

        def apart(vectors: Rows) -> list[Float[Array, "rhs node"]]:
            return list(vectors[:, scalars.start :].reshape(len(vectors), -1, scalars.count).swapaxes(0, 1))

        if not options.get("transpose"):
            x = main(rhs)
            values = apart(x)
            local = (
                xp.einsum("cminj,rnjc->mric", found.couplings[b.name], take(x, b.unknowns)) for b in flow
            )
            by_flow = sum(local, xp.zeros((len(rows), 1, 1, 1)))
            for (row, reads), solver, factor in steps:
                load = by_flow[rows.index(row)] + xp.zeros((len(rhs), *scalars.nodes.shape))
                for read in reads:
                    block = self._between(found.couplings, row, read)
                    load = load + xp.einsum("cij,rjc->ric", block, take(values[read], scalars.nodes))
                values[row] = solver.solve(
                    factor, values[row] - found.free[rows.index(row)] * scalars.total(load), **options
                )
            return xp.concatenate([x[:, : scalars.start], *values], 1)

        values, tests = apart(rhs), {}
        for (row, reads), solver, factor in reversed(steps):
            values[row] = solver.solve(factor, values[row], **options)
            tests[row] = take(found.free[rows.index(row)] * values[row], scalars.nodes)
            for read in reads:
                block = self._between(found.couplings, row, read)
                values[read] = values[read] - scalars.total(xp.einsum("cij,ric->rjc", block, tests[row]))
        parts, all_tests = (
            {b.name: rhs[:, b.start : b.stop] for b in self.blocks[:-1]},
            xp.stack([tests[row] for row in rows]),
        )
        for b in flow:
            load = b.total(xp.einsum("cminj,mric->rnjc", found.couplings[b.name], all_tests))
            parts[b.name] = parts[b.name] - load.reshape(len(rhs), -1)
        return main(xp.concatenate([*parts.values(), *values], 1))

    def _between(
        self, couplings: dict[str, Array], row: int, column: int
    ) -> Float[Array, "cell basis basis"]:
        colour = next(index for index, group in enumerate(colours(self.order)) if column in group)
        return couplings[SCALARS][:, sum(tracer.row < row for tracer in self.order), :, colour]
