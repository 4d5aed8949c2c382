"""The onset of steady convection.

At rest, the Jacobian for the buoyancy f α is J + f B. It is singular where 1/f is an eigenvalue of
−J⁻¹B, the map from a disturbance of the scalars, through the flow that it drives, to the disturbance
that this flow causes. The first onset belongs to the largest real eigenvalue, which Arnoldi's method finds.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import constant, first_of, opaque, program, to_jax, xp
from jaxdd._jax.host import memory_errors
from jaxdd._jax.isolation import isolated, masked
from jaxdd._jax.modes import numpy_shortcut
from jaxdd._runtime.status import Status, either, first_fault
from jaxdd.diagnostics.audit import Audit
from jaxdd.fem.basis import State
from jaxdd.model.model import Model
from jaxdd.problem import linearization
from jaxdd.problem.conduction_state import Forces, flows_through, has_curl, is_stirred, with_buoyancy
from jaxdd.problem.discretization import discretize
from jaxdd.problem.disturbances import UNRESOLVED, roughness
from jaxdd.problem.hydrostatics import Tree
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Space, Tables
from jaxdd.solvers.balance import require_balance
from jaxdd.solvers.continuation import Stage, find_root
from jaxdd.solvers.failure import audited, checked
from jaxdd.solvers.implicit import as_root
from jaxdd.solvers.newton import Work
from jaxdd.solvers.options import Newton
from jaxdd.solvers.system import System
from jaxdd.stability.arnoldi import largest_real

_OFFSET = 1e-6  # the Jacobian is singular at the onset, so derivatives factorise it this far below
_REFINEMENTS = 3  # steps of iterative refinement, each of which reduces the error by about that factor


class _Critical(NamedTuple):
    """The conduction state, and the mode that sets in. `probe` · `mode` is 1."""

    conduction: State
    mode: State
    probe: State
    factor: Array
    status: Array


@memory_errors()
def onset(space: Space, model: Model, *, throw: bool = True) -> Float[Array, ""]:
    """The factor on α at which the conduction state first loses stability to a steady mode.

    With `rayleigh=1` it is the critical Rayleigh number. An oscillatory mode may set in earlier: see
    `stability`. Works under every JAX transformation, and is differentiated implicitly.

    Args:
        space: The mesh and the order.
        model: A model whose conduction state is at rest.
        throw: Whether failure raises. If not, the result is NaN.

    Raises:
        ValueError: The conduction state is not at rest, or no factor makes it unstable to a steady mode.
    """
    setup = Setup.of(space, model)
    if setup.reads_pressure:
        raise ValueError(
            "A Law reads the pressure, which changes with the factor on alpha, so onset cannot be used. "
            "Use stability or follow."
        )
    space = space.carrying(setup.names)
    system, inputs = System.of(space, setup), (setup, space.tables)
    tree = space.kept("tree", lambda: Tree.of(space.unmoved.tables))
    found, audit = _search(system, *constant(inputs), tree)
    factor, code = to_jax((_factor(system, *inputs, found, bool(throw)), found.status))
    ok = found.status == Status.CONVERGED
    factor = audited(factor, audit, space.tables, ok, throw=throw, on_host=system.on_host)
    if throw:
        require_balance(factor, found.status, *inputs, found.conduction)
    return checked(factor, code, throw=throw, on_host=system.on_host)


@program
def _search(system: System, setup: Setup, tables: Tables, tree: Tree) -> tuple[_Critical, Audit]:
    system, tables = opaque((system, tables))
    problem, invalid = discretize(setup, tables)
    invalid = either(invalid, first_fault([(Status.NOT_AT_REST, is_stirred(problem))]))
    found = system.one_by_one(_find)(system, problem, tree, invalid != Status.CONVERGED)
    audit = Audit.of(problem, found.conduction, problem.inflow(found.conduction))
    return found._replace(status=either(invalid, found.status)), audit


def _find(system: System, problem: Problem, tree: Tree, skip: Array) -> _Critical:
    still, start = problem.driven(0.0), problem.at_rest()
    stage, work = first_of([(skip, Stage.STOPPED)], Stage.COLD), Work.start(system.no_factor(still, start))
    root = find_root(system, still, Newton(), stage, start, work, steady=True)
    conduction = problem.scale_flow(root.state, 0.0)

    weightless, buoyant = (with_buoyancy(problem, factor, conduction) for factor in (0.0, 1.0))
    buoyancy = linearization.coupling(weightless, buoyant, conduction)
    invert = functools.partial(system.solve, system.factorise(weightless, conduction), accurately=True)
    forces = Forces.of(problem, conduction)
    weights = forces.density_weights(problem)

    def respond(vector: Array) -> State:
        return -invert(buoyancy(vector / xp.where(weights > 0, weights, np.inf)))

    value, vector, converged = largest_real(lambda vector: weights * respond(vector), len(weights))
    mode = respond(vector) / value
    faults = [
        (Status.NOT_AT_REST, has_curl(problem, forces, invert) | flows_through(problem, forces, tree)),
        (Status.NO_ONSET, ~(value > 0)),
        (Status.UNRESOLVED_ONSET, roughness(problem, mode, weights) > UNRESOLVED),
        (Status.ONSET_STALLED, ~converged),
    ]
    probe = weights**2 * mode
    code = either(problem.diagnose(conduction, root.status), first_fault(faults))
    return _Critical(conduction, mode, probe / (probe @ mode), 1 / value, code)


@program(static=(4,))
def _factor(system: System, setup: Setup, tables: Tables, found: _Critical, throw: bool) -> Array:
    """The factor, with its derivatives."""
    system, tables = opaque((system, tables))

    @numpy_shortcut(lambda _: np.asarray(found.factor))
    def factor(inputs: tuple[Setup, Tables]) -> Array:
        problem, _ = discretize(*inputs)
        return _as_critical(system, problem, as_root(system, problem.driven(0.0), found.conduction), found)

    return (masked if throw else isolated)(factor, (setup, tables), found.status == Status.CONVERGED)


def _product(problem: Problem, conduction: State, mode: State, factor: Array) -> State:
    """(J + f B) times the mode, with the identity's rows for the fixed unknowns."""
    change = jax.jvp(with_buoyancy(problem, factor, conduction).residual, (conduction,), (mode,))[1]
    return jnp.where(problem.fixed, mode, change)


def _as_critical(system: System, problem: Problem, conduction: State, found: _Critical) -> Array:
    """The factor, differentiated implicitly through the extended system (J + f B) x = 0, probe · x = 1."""
    _, mode, probe, factor, _ = found

    def equations(root: Array) -> Array:
        return jnp.append(_product(problem, conduction, root[:-1], root[-1]), probe @ root[:-1] - 1)

    def inverse(transpose: bool, product: Callable[[Array], Array], rhs: Array) -> Array:
        """The bordering algorithm with a nearby, regular Jacobian, and iterative refinement."""
        fixed, state = constant((problem, conduction))
        nearby = system.factorise(with_buoyancy(fixed, (1 - _OFFSET) * factor, state), state)
        invert = functools.partial(system.solve, nearby, transpose=transpose, accurately=True)
        push = jax.jvp(functools.partial(_product, fixed, state, mode), (factor,), (jnp.ones(()),))[1]
        column, row = (probe, push) if transpose else (push, probe)
        response = invert(column)

        def refine(_: int, guess: Array) -> Array:
            defect = rhs - product(guess)
            change = invert(defect[:-1])
            last = (row @ change - defect[-1]) / (row @ response)
            return guess + jnp.append(change - last * response, last)

        return jax.lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(rhs))

    def tangent_solve(product: Callable[[Array], Array], rhs: Array) -> Array:
        solve, transposed = (functools.partial(inverse, transpose) for transpose in (False, True))
        return jax.lax.custom_linear_solve(product, rhs, solve, transposed)

    return jax.lax.custom_root(equations, jnp.append(mode, factor), lambda _, root: root, tangent_solve)[-1]
