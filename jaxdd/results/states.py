"""States that were not solved for."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdd._jax.arrays import program, to_jax, xp
from jaxdd._runtime.status import Status
from jaxdd.fem.basis import State
from jaxdd.model.evaluation import Formula, Site, sample, stacked
from jaxdd.model.preparation import depends_on_solution, prepare
from jaxdd.problem.space import Space, Tables
from jaxdd.results.solution import Solution
from jaxdd.results.values import Values
from jaxdd.schemes.scheme import SCALAR_NAMES, SCALARS, VELOCITY


def no_solution(space: Space) -> Solution:
    """Shaped like the result of `solve`, but not converged: as a guess it asks for a cold start."""
    tables = space.tables
    shapes = Values.bare(tables, np.zeros(tables.size), inflow=np.zeros((2, len(tables.wall_cells))))
    return _solution(space, Status.NOT_REACHED, np.nan, jax.tree.map(lambda array: array * np.nan, shapes))


def with_state(space: Space, state: State, status: Any = Status.CONVERGED.value) -> Solution:
    """A solution that has nothing but its unknowns."""
    return _solution(space, status, 0.0, Values.bare(space.tables, state))


def from_fields(space: Space, fields: Any, what: str) -> Solution:
    """Interpolate a dict with `velocity`, `temperature` and `concentration`. Fields left out are zero."""
    shapes = {VELOCITY: (space.tables.dim,), **dict.fromkeys(SCALAR_NAMES, ())}
    if not isinstance(fields, Mapping):
        raise TypeError(
            f"{what} must be a Solution or a dict of {list(shapes)}, not {type(fields).__name__}."
        )
    if unknown := [name for name in fields if name not in shapes]:
        raise ValueError(f"{what} has the unknown keys {unknown}. The known ones are {list(shapes)}.")
    prepared = {}
    for name, shape in shapes.items():
        value = np.zeros(shape) if is_left_out(fields.get(name, 0)) else fields[name]
        prepared[name] = prepare(f"{what}[{name!r}]", value, [shape], space.unmoved.mesh)
        if depends_on_solution(prepared[name]):
            raise TypeError(f"{what}[{name!r}] cannot be a Law. Give a value or a function of x.")
    scalars = Formula(stacked, tuple(prepared[name] for name in SCALAR_NAMES))
    state = _interpolate(space.tables, {VELOCITY: prepared[VELOCITY], SCALARS: scalars})
    return _solution(space, Status.CONVERGED, 0.0, Values.bare(space.tables, state))


def is_left_out(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0


def _solution(space: Space, status: Any, time: float, values: Values) -> Solution:
    counts = {"status": xp.asarray(status, np.int32), "steps": np.int32(0), "factorizations": np.int32(0)}
    return Solution(space, **to_jax(counts | {"time": np.array(time), "values": values}))


@program
def _interpolate(tables: Tables, fields: dict[str, Any]) -> State:
    basis = tables.basis()

    def nodes(name: str) -> Any:
        site = Site.in_cells(basis.geometry, tables.vertices, basis[name].element.points)
        return basis.interpolate(name, sample(fields[name], site))

    return basis.join({name: nodes(name) for name in fields})
