"""The transpose of `Problem.inflow`, for the adjoint of a wall flux, in kernels on chunks of cells."""

from jaxtyping import Array, Float

from jaxdd._jax.arrays import take
from jaxdd.fem import assembly
from jaxdd.fem.assembly import Integral
from jaxdd.fem.basis import Basis, State
from jaxdd.problem.problem import Problem
from jaxdd.schemes.scheme import SCALARS


def lifting(problem: Problem, weights: Float[Array, "scalar facet"]) -> State:
    """The test function whose reaction is the weighted inflow through the walls that prescribe values."""
    walls = problem.walls
    nodes = walls.boundary.basis[SCALARS].total(walls.layout.shares[SCALARS] * weights[:, None])
    return problem.basis.join({SCALARS: nodes})


def inflow_gradient(problem: Problem, state: State, weights: Float[Array, "scalar facet"]) -> State:
    """Of `(weights * problem.inflow(state)).sum()`."""
    walls, boundary, c = problem.walls, problem.walls.boundary, problem.coefficients.on_facets()
    lift = lifting(problem, weights)

    def gradient(basis: Basis, integrals: list[Integral], test: Float[Array, "scalar basis cell"]) -> State:
        local = assembly.gradient(problem.cells(state, basis), integrals, {SCALARS: test})
        return basis.join({name: basis[name].total(slopes) for name, slopes in local.items()})

    in_cells = problem.tables.transport.integrals(problem.coefficients, problem.basis.degree)
    total = gradient(problem.basis, in_cells, problem.basis[SCALARS].local(lift))
    rest = weights[:, None] - boundary.basis[SCALARS].local(lift)
    for patch, integral in walls.scalar_integrals(problem.tables, c):
        total = total - gradient(patch.wall.basis, [integral], take(rest, patch.facets))
    return total + gradient(
        boundary.basis, [problem.gradient_inflow(boundary)], rest * walls.layout.prescribed[:, None]
    )
