"""The steady solve."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxdd._jax import marks
from jaxdd._jax.arrays import choose, constant, first_of, opaque, program, to_jax, xp
from jaxdd._jax.host import memory_errors
from jaxdd._jax.hosting import hosted
from jaxdd._jax.isolation import isolated, masked
from jaxdd._jax.records import Record, static
from jaxdd._runtime.status import Status, either, first_fault
from jaxdd.diagnostics.audit import Audit
from jaxdd.fem.basis import State
from jaxdd.model.model import Model
from jaxdd.problem.bounds import with_firmness
from jaxdd.problem.discretization import discretize
from jaxdd.problem.problem import Problem
from jaxdd.problem.setup import Setup
from jaxdd.problem.space import Space, Tables
from jaxdd.results.solution import Solution
from jaxdd.results.states import as_guess
from jaxdd.results.values import Values
from jaxdd.solvers.balance import require_balance
from jaxdd.solvers.coarse_start import coarse_start, confirm, usable
from jaxdd.solvers.continuation import Stage, find_root
from jaxdd.solvers.failure import Sizes, checked, fault_sizes, warned
from jaxdd.solvers.fixed_point import find_fixed_point
from jaxdd.solvers.implicit import as_root
from jaxdd.solvers.newton import Root, Work
from jaxdd.solvers.options import FixedPoint, Newton
from jaxdd.solvers.penalty_continuation import within_bounds
from jaxdd.solvers.system import System, compiled_when_hot


class _Found(NamedTuple):
    root: State
    steps: Array
    factorizations: Array
    status: Array
    smoothing: Array

    @staticmethod
    def zeros(tables: Tables) -> "_Found":
        return _Found(np.zeros(tables.size), *[np.int32(0)] * 3, np.zeros(()))  # type: ignore[arg-type, call-arg]


class _Options(Record):
    solver: Newton | FixedPoint = static()
    progress: bool = static()
    throw: bool = static()


@memory_errors()
def solve(
    space: Space,
    model: Model,
    *,
    solver: Newton | FixedPoint = Newton(),  # noqa: B008
    guess: Solution | Mapping[str, Any] | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Solution:
    """`jaxdd.solve`, whatever the stability of the state."""
    setup = Setup.of(space, model)
    space = space.carrying(setup.names)
    if not isinstance(solver, Newton | FixedPoint):
        raise TypeError(f"solver must be jaxdd.Newton() or jaxdd.FixedPoint(), not {solver!r}.")
    system, tables = System.of(space, setup, solver.linear), space.tables
    if not system.on_host:
        system, tables = opaque((system, tables))
    inputs = setup, tables
    start, site = _start(space, guess), marks.Site()
    if marks.sweeping.value:
        start, throw = marks.recall(site, *start, inputs), False
    fixed, options, expected = constant(inputs), _Options(solver, bool(progress), bool(throw)), None
    if isinstance(solver, Newton) and system.on_host:
        expected = coarse_start(constant(space), fixed[0], system, solver, start[1])
    call = functools.partial(hosted, on_host=system.on_host)
    found = call(_search, system, *fixed, *start, expected, options, like=lambda: _Found.zeros(tables))
    found = marks.named_root(found)
    values, sizes = call(_values, system, *inputs, found, options, like=lambda: _blank_values(tables))
    counts = {"status": found.status, "steps": found.steps, "factorizations": found.factorizations}
    solution = Solution(space, **to_jax(counts | {"time": np.zeros(()), "values": values}))
    if marks.sweeping.value:
        solution = marks.remember(site, solution, solution.values.state, solution.converged)
    solution = warned(solution, constant(sizes), throw=throw, on_host=system.on_host)
    if throw:
        require_balance(solution, found.status, *fixed, found.root)
    return checked(solution, solution.status, throw=throw, on_host=system.on_host)


def _start(space: Space, guess: Any) -> tuple[Any, Any]:
    """A state, and whether to start from it."""
    if guess is None:
        return np.zeros(space.tables.size), np.array(False)
    guess = as_guess(constant(space), constant(guess) if isinstance(guess, Solution) else guess)
    return constant(guess.values.state), guess.converged


@program
@compiled_when_hot
def _search(
    system: System,
    setup: Setup,
    tables: Tables,
    guess: State,
    warm: Array,
    expected: State | None,
    options: _Options,
) -> _Found:
    problem, invalid = discretize(setup, tables)
    invalid = either(invalid, first_fault([(Status.GUESS_NOT_FINITE, warm & ~xp.isfinite(guess))]))
    find = system.one_by_one(functools.partial(_find, options.solver, options.progress, usable(expected)))
    found = find(system, problem, guess, warm, invalid != Status.CONVERGED)
    return found._replace(status=either(invalid, problem.diagnose(found.root, found.status)))


def _find(
    solver: Newton | FixedPoint,
    progress: bool,
    expected: State | None,
    system: System,
    problem: Problem,
    guess: State,
    warm: Array,
    skip: Array,
) -> _Found:
    work = Work.start(system.no_factor(problem, guess))
    if isinstance(solver, FixedPoint):
        start = choose(warm, guess, problem.at_rest())

        def find(problem: Problem, *_: Any) -> Root:
            return find_fixed_point(system, problem, solver, start, skip, progress)

        root = within_bounds(system, problem, solver, find, start, xp.asarray(False), work)
    else:
        stage = first_of([(skip, Stage.STOPPED), (warm, Stage.GUESS)], Stage.COLD)
        shortcut = (
            None if expected is None else functools.partial(confirm, system, solver, progress, expected)
        )
        root = find_root(
            system,
            problem,
            solver,
            stage,
            guess,
            work,
            steady=True,
            progress=progress,
            may_smooth=True,
            shortcut=shortcut,
        )
    return _Found(root.state, root.work.steps, root.work.factorizations, root.status, root.smoothing)


@program
@compiled_when_hot
def _values(
    system: System, setup: Setup, tables: Tables, found: _Found, options: _Options
) -> tuple[Values, Sizes]:
    """The results with their derivatives, and the sizes of their faults."""

    def values(inputs: tuple[Setup, Tables]) -> tuple[Values, Audit]:
        problem, _ = discretize(*inputs)
        if problem.tables.transport.limits:
            problem = with_firmness(problem, 1.0, found.smoothing)
        return Values.of(problem, as_root(system, problem, found.root))

    ok = found.status == Status.CONVERGED
    results, audit = (masked if options.throw else isolated)(values, (setup, tables), ok)
    return results, fault_sizes(*constant((audit, tables)), ok, {})


def _blank_values(tables: Tables) -> tuple[Values, Sizes]:
    return Values.zeros(tables), dict.fromkeys(Audit.empty(len(tables.names)).faults(tables), np.zeros(()))  # type: ignore[arg-type]
