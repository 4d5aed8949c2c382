"""A model as the solvers read it: prepared coefficients, with one row for each scalar.

`Model` states temperature and concentration as pairs, and further scalars one by one. They become rows of
one table here, and nothing further on tells them apart.
"""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import xp
from jaxdd._jax.tracing import is_traced
from jaxdd.model import evaluation
from jaxdd.model.coefficients import Derived, PointSource
from jaxdd.model.diffusivity import LEAST_DIFFUSION, Diffusivity
from jaxdd.model.evaluation import Formula, scalars_read
from jaxdd.model.model import COEFFICIENTS, Model
from jaxdd.model.preparation import Scope, depends_on_solution, fixed_shape, prepare_law
from jaxdd.model.properties import Anomaly
from jaxdd.model.scalars import PAIR, ScalarNames
from jaxdd.model.series import refuse_series
from jaxdd.model.sorption import prepare_isotherm

# What the forms can read. The heat capacity has become a row of the capacities.
DECLARED = {name.removeprefix("heat_"): declared for name, declared in COEFFICIENTS.items()}


class Row(NamedTuple):
    """What is known of one scalar before any number is read.

    Attributes:
        label: How messages name its walls.
        supplied: Whether it may have a source.
        reacts: Whether its source depends on the solution.
        crossed: Whether another scalar's gradient drives its flux.
        active: Whether it may act on the flow or on the pair, or is of the pair itself.
        reads: The rows that its walls read, and for a further scalar its own coefficients.
        feeds_on: The rows that its source may read.
        wall_law: Whether the data of one of its walls depend on the solution.
    """

    label: str
    supplied: bool
    reacts: bool
    crossed: bool = False
    active: bool = True
    reads: frozenset[int] = frozenset()
    feeds_on: frozenset[int] = frozenset()
    wall_law: bool = False


class Table(NamedTuple):
    """Alpha, diffusivity, capacity, source, reaction and buoyancy have a row for each scalar.

    Attributes:
        coefficients: Prepared, and without those that are left out. `reaction` is the part of the sources
            that depends on the solution, and `source` the rest.
        walls: Each scalar's conditions, as the user gave them.
        point_sources: The point of each, and its strength for each scalar.
        reference: The values from which the buoyancy counts.
        means: Those that are prescribed, by row.
    """

    names: ScalarNames
    rows: tuple[Row, ...]
    coefficients: dict[str, Any]
    walls: tuple[Any, ...]
    point_sources: list[tuple[Array, Float[Array, " scalar"]]]
    reference: Float[Array, " scalar"]
    means: dict[int, Float[Array, ""]]

    @staticmethod
    def of(model: Model, scope: Scope, viscous: bool) -> "Table":
        refuse_series("The model", model)
        names = scope.names
        others = {name: model.scalars[name] for name in names.names[len(PAIR) :]}
        found, shapes = _of_fields(model, scope, viscous)

        def column(field: str, default: Any = None) -> list[Any]:
            given = {f"scalars[{name!r}].{field}": getattr(scalar, field) for name, scalar in others.items()}
            return [
                default
                if value is None and default is not None
                else scope.prepare(label, value, [()], field == "diffusivity")[0]
                for label, value in given.items()
            ]

        one, porosity = np.ones(()), found.get("porosity", np.ones(()))
        alphas = column("alpha", 0 * one)
        isotherms = {"sorbed": ("concentration", model.sorbed)}
        isotherms |= {f"scalars[{name!r}].sorbed": (name, scalar.sorbed) for name, scalar in others.items()}
        sorbed = [
            0 * one,
            *(prepare_isotherm(label, f, name, scope) for label, (name, f) in isotherms.items()),
        ]
        acting = [*found.values(), *alphas, sorbed[1]]
        if depends_on_solution(together := Formula(evaluation.as_tuple, tuple(sorbed))):
            found["sorbed"] = together
        found["alpha"] = _rows([found.get("alpha", np.zeros(2)), *alphas])
        capacities = found.pop("heat_capacity", one), porosity, *column("capacity", porosity)
        found["capacity"] = Formula(evaluation.stacked, capacities)
        diffusivities = [
            k if scalar.carried else Formula(operator.add, (k, LEAST_DIFFUSION * one))
            for k, scalar in zip(column("diffusivity"), others.values(), strict=True)
        ]
        found["diffusivity"] = Formula(Diffusivity.of, (found.get("diffusivity", np.ones(2)), *diffusivities))

        sources = [_Sources.of("source", model.source, (len(PAIR),), scope)]
        sources += [_Sources.of(f"scalars[{n!r}].source", s.source, (), scope) for n, s in others.items()]
        for name, parts in (("source", [s.fixed for s in sources]), ("reaction", [s.law for s in sources])):
            if any(part is not None for part in parts):
                found[name] = _rows([s.zero if p is None else p for s, p in zip(sources, parts, strict=True)])
        point_sources = [
            (point, xp.concatenate([xp.ravel(strength if other is own else other.zero) for other in sources]))
            for own in sources
            for point, strength in own.points
        ]

        crossed = shapes.get("diffusivity") == (2, 2)
        pair, fed = sources[0], scalars_read(sources[0].spread)
        rows = [
            Row(name, pair.supplies(i), pair.reacts, crossed, feeds_on=fed) for i, name in enumerate(PAIR)
        ]
        active = frozenset().union(*map(scalars_read, [*acting, sources[0].spread]))
        for (name, scalar), source, k in zip(others.items(), sources[1:], diffusivities, strict=True):
            row = names.row(name)
            reads = scalars_read([source.spread, k, capacities[row], sorbed[row]])
            acts = row in active or not (scalar.alpha is None or _is_zero(scalar.alpha))
            rows.append(
                Row(
                    f"scalars[{name!r}].walls",
                    True,
                    source.reacts,
                    False,
                    acts,
                    reads,
                    scalars_read(source.spread),
                )
            )
        reference = model.buoyancy.reference if isinstance(model.buoyancy, Anomaly) else np.zeros(len(PAIR))
        walls = model.temperature, model.concentration, *(scalar.walls for scalar in others.values())
        reference = xp.pad(reference, (0, len(others)))
        return Table(names, tuple(rows), found, walls, point_sources, reference, _means(model.mean, names))


def require(model: Model, *names: str, hint: str = "") -> None:
    for name in names:
        if getattr(model, name) is None:
            raise TypeError(f"{name} must be made of real numbers or functions, but is missing.{hint}")


def _of_fields(model: Model, scope: Scope, viscous: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of `Model` that are given, and their shapes."""
    prepared, shapes = dict[str, Any](), dict[str, Any]()
    require(model, "gamma")
    require(model, *["viscosity"] * viscous, hint=' Only flow="darcy" and flow="nodal" do without it.')
    if isinstance(model.viscosity, dict) and any(map(callable, model.viscosity.values())):
        raise TypeError(
            "viscosity by region takes numbers or a jaxdd.Law for each. viscosity(phi) holds everywhere."
        )
    for name, declared in COEFFICIENTS.items():
        if name == "viscosity" and callable(model.viscosity):
            prepared[name] = prepare_law(name, model.viscosity, (), evaluation.law_of_pair)
        elif declared.shapes and (given := getattr(model, name)) is not None:
            allowed = declared.shapes_in(scope.mesh.dim)
            prepared[name], shapes[name] = scope.prepare(name, given, allowed, name == "diffusivity")
    if _is_zero(model.storage):
        del prepared["storage"]
    if not isinstance(model.buoyancy, Anomaly | None):
        prepared["buoyancy"] = prepare_law("buoyancy", model.buoyancy, (len(PAIR),), evaluation.buoyancy)
    if not viscous:
        if depends_on_solution(prepared.pop("viscosity", None)) and not isinstance(model.viscosity, Derived):
            raise ValueError(
                "Darcy flow has no viscous stress, so a viscosity that depends on the solution would do "
                "nothing. Put it in the drag, ν/permeability, with gamma=jaxdd.Law(lambda at: ...)."
            )
        prepared["inertia"] = np.zeros(())
    return prepared, shapes


def _means(given: Any, names: ScalarNames) -> dict[int, Array]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f'mean must be a dict such as {{"concentration": 0.5}}, not {type(given).__name__}.')
    for name in (given := given or {}):
        if name not in names:
            raise ValueError(f"mean names {name!r}, but the scalars are {list(names)}.")
    return {names.row(name): fixed_shape(f"mean[{name!r}]", value, ()) for name, value in given.items()}


def _is_zero(given: Any) -> bool:
    return isinstance(given, float) and given == 0


def _rows(parts: Sequence[Any]) -> Any:
    """The pair's coefficient, followed by each further scalar's."""
    return Formula(evaluation.appended, tuple(parts)) if len(parts) > 1 else parts[0]


class _Sources(NamedTuple):
    """Those of the pair or of one scalar: the sum of all that is spread out, and the point sources."""

    spread: Any
    points: list[tuple[Array, Array]]
    given: list[Any]
    zero: np.ndarray

    @staticmethod
    def of(label: str, given: Any, shape: tuple[int, ...], scope: Scope) -> "_Sources":
        entries = given if isinstance(given, tuple) else (given,)
        points = [entry for entry in entries if isinstance(entry, PointSource)]
        # A tuple is the pair of sources, unless it has a `PointSource` and so is a list of sources.
        spread = entries if points or not entries else (given,)
        spread = tuple(entry for entry in spread if not isinstance(entry, PointSource | None))
        terms = tuple(scope.prepare(label, entry, [shape])[0] for entry in spread)
        located = [
            (
                fixed_shape("The point of a PointSource", source.point, (scope.mesh.dim,)),
                fixed_shape("The strength of a PointSource", source.strength, shape),
            )
            for source in points
        ]
        total = Formula(evaluation.total, terms) if terms else None
        return _Sources(total, located, [*spread, *(source.strength for source in points)], np.zeros(shape))

    @property
    def reacts(self) -> bool:
        return depends_on_solution(self.spread)

    @property
    def law(self) -> Any:
        return self.spread if self.reacts else None

    @property
    def fixed(self) -> Any:
        return None if self.reacts else self.spread

    def supplies(self, index: int) -> bool:
        """Whether an entry of the pair is anything but a known zero."""

        def is_zero(pair: Any) -> bool:
            if isinstance(pair, tuple):
                return _is_zero(pair[index])
            return eqx.is_array(pair) and not is_traced(pair) and not np.asarray(pair)[index].any()

        return not all(map(is_zero, self.given))
