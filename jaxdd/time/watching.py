"""A user's functions of the solution in a run: those that are observed, and those that are averaged."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdd._jax.arrays import xp
from jaxdd._jax.modes import numpy_shortcut
from jaxdd._jax.records import Record, static
from jaxdd._jax.tracing import Traced, trace
from jaxdd._runtime import kernels
from jaxdd.fem.jets import Cells
from jaxdd.results.field import Field
from jaxdd.results.solution import Solution
from jaxdd.schemes.scheme import SCALARS
from jaxdd.time.deferral import Detail
from jaxdd.time.steppers import Instant

_OF_HEAT = "conduction", "heat_sources"
_FLUXES = (
    *_OF_HEAT,
    "inflow",
    "local_inflow",
    "imbalance",
    "discharge",
    "advected",
    "ledger",
    "supplies",
    "wells",
    "well_cells",
)
_UNREAD = {Detail.FIELDS: _FLUXES, Detail.FLUXES: ("imbalance", *_OF_HEAT), Detail.ALL: ()}


class _Absent(Record):
    """Stands for what was not computed. Whatever reads it raises."""


def _reduced(now: Instant, detail: Detail) -> Instant:
    absent: Any = _Absent()
    values = dataclasses.replace(now.values, **dict.fromkeys(_UNREAD[detail], absent))
    earlier = now.history.state if detail is Detail.ALL else absent
    return Instant(now.time, values, dataclasses.replace(now.history, state=earlier, fluxes=None))


class Watcher(Record):
    """A function of an instant and of the solver's counts, and how much of the instant it reads."""

    function: Traced
    detail: Detail = static()

    @staticmethod
    def of(function: Callable[..., PyTree], now: Instant, defers: bool) -> "Watcher":
        """For a stepper that `defers` them, it is first tried without the fluxes, and without the audit."""
        zero = np.zeros((), np.int32)
        for detail in (Detail.FIELDS, Detail.FLUXES) * defers:
            with contextlib.suppress(Exception):  # a real fault is met again
                traced = trace(
                    lambda *given: _fields_alone(function(*given)), _reduced(now, detail), zero, zero
                )
                if not any(map(_is_absent, jax.tree.leaves(traced.shapes, is_leaf=_is_absent))):
                    return Watcher(traced, detail)
        return Watcher(trace(function, _reduced(now, Detail.ALL), zero, zero), Detail.ALL)

    def __call__(self, now: Instant, counts: tuple[Array, Array]) -> PyTree:
        return call(self.function, _reduced(now, self.detail), *counts)

    def blank(self) -> PyTree:
        """Zeros in the shape of its result."""
        return jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), self.function.shapes)


def _is_absent(node: Any) -> bool:
    return isinstance(node, _Absent)


def _map_fields(
    function: Callable[[Any], Any], tree: PyTree, others: Callable[[Any], Any] = lambda x: x
) -> PyTree:
    def is_result(node: Any) -> bool:
        return isinstance(node, Field | Solution)

    return jax.tree.map(lambda x: function(x) if isinstance(x, Field) else others(x), tree, is_leaf=is_result)


def _fields_alone(tree: PyTree) -> PyTree:
    """A field holds all of its solution's values, but reads no flux."""

    def stripped(field: Field) -> Field:
        return dataclasses.replace(field, values=dataclasses.replace(field.values, **dict.fromkeys(_FLUXES)))  # type: ignore[arg-type]

    return _map_fields(stripped, tree)


class Tally(NamedTuple):
    """The integral over time so far, by the trapezoidal rule, the latest integrand, and the time covered."""

    total: PyTree
    latest: PyTree
    duration: Array

    def after(self, dt: Array, value: PyTree) -> "Tally":
        """The first step counts with its end alone, since the start of a run need not be a solution."""
        share = xp.where(self.duration > 0, 0.5, 0.0)
        total = jax.tree.map(
            lambda total, old, new: total + dt * (new + share * (old - new)), self.total, self.latest, value
        )
        return Tally(total, value, self.duration + dt)

    def mean(self, ok: Array) -> PyTree:
        means = jax.tree.map(lambda total: total / self.duration, self.total)
        return _map_fields(lambda field: dataclasses.replace(field, ok=ok), means)


def summable(tree: PyTree) -> PyTree:
    """What `average=` returns, with real leaves in which each of its fields is linear."""

    def number(leaf: Any) -> Array:
        if isinstance(leaf, Solution):
            raise TypeError(
                "A mean of solutions is no solution, so average= cannot return one. Return its fields and "
                'fluxes, as in lambda s: (s.temperature, s.flux("top")).'
            )
        return jnp.asarray(leaf, jnp.result_type(leaf, float))

    return jax.tree.map(number, _fields_alone(_map_fields(_linear, tree, number)))


def _linear(field: Field) -> Field:
    """A derived field is projected. The paper's pressure holds |u|², which goes into its nodal part."""
    tables, values = field.space.tables, field.values
    if field.derived:
        return field.projected()
    if field.name == "stress" and tables.flow.needs_viscosity:
        raise ValueError(
            f'average= cannot take the stress of flow="{field.space.flow}" as a field, since it is not '
            "linear in the unknowns. Return its values at points, or its integrals."
        )
    if field.name not in ("pressure", "head") or tables.flow.conserves:
        return field
    basis = tables.basis()
    at = Cells.of(basis, values.state, tables.operators).at(basis[SCALARS].element.points)
    whole, linear = (
        tables.flow.output("pressure", at, factor) for factor in (values.convection, 0 * values.convection)
    )
    hydrostatic = values.hydrostatic + basis[SCALARS].average(whole - linear)
    changes = {"hydrostatic": hydrostatic, "convection": 0 * values.convection}
    return dataclasses.replace(field, values=dataclasses.replace(values, **changes))


def _leaves(function: Traced, *arguments: Any) -> list[Array]:
    return jax.tree.leaves(function(*arguments))


@numpy_shortcut(lambda f, *x: f.program.structure.unflatten(kernels.compiled(_leaves, f, *x, sparse=True)))
def call(function: Traced, *arguments: Any) -> PyTree:
    return function(*arguments)
