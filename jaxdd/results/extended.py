"""What a field holds beyond the values of its solution: a user's function, or polynomials in each cell."""

from collections.abc import Mapping
from typing import Any

from jaxtyping import Array, Float

from jaxdd._jax.arrays import take
from jaxdd._jax.records import Record, static
from jaxdd._jax.tracing import Traced
from jaxdd.fem.elements import Element
from jaxdd.fem.jets import Local
from jaxdd.model.evaluation import at_readings
from jaxdd.model.point import Reading
from jaxdd.problem.space import Tables
from jaxdd.results.values import Values


class Expression(Record):
    """A function of a `Point`, whose program takes these `readings`. See `trace_law`."""

    function: Traced
    readings: tuple[Reading | None, ...] = static()

    @property
    def used(self) -> list[Reading]:
        return [each for each in self.readings if each is not None]

    def __call__(self, read: Mapping[Reading, Array]) -> Array:
        """From the position and all that is `used`, in arrays that end in the axes (#point, #cell)."""
        return at_readings(self.function, self.readings, read)


class Extended(Values):
    """Values with more.

    Attributes:
        stream, heat: The stream function and the heat function, in the `potential_element`.
        expression: The function of a derived field.
        projected: In place of that, its projection on the `product_element`, of which a mean can be taken.
    """

    stream: Float[Array, "basis cell"] | None = None
    heat: Float[Array, "basis cell"] | None = None
    expression: Expression | None = None
    projected: Float[Array, "*shape basis cell"] | None = None

    @staticmethod
    def adding(values: Values, **more: Any) -> "Extended":
        return Extended(**vars(values) | more)

    def derived(self, tables: Tables, cells: Any) -> dict[str, Local]:
        found = super().derived(tables, cells)
        for name in ("stream", "heat", "projected"):
            if (nodes := getattr(self, name)) is not None:
                element = (product_element if name == "projected" else potential_element)(tables)
                nodes = nodes.reshape(-1, *nodes.shape[-2:])
                found[name] = Local(element, (0,), nodes if cells is None else take(nodes, cells))
        return found


def expression_of(values: Values) -> Expression | None:
    return values.expression if isinstance(values, Extended) else None


def potential_element(tables: Tables) -> Element:
    """It has one degree more than the velocity, or than r u in a body of revolution."""
    return Element("discontinuous", tables.order + tables.measure.degree + 2, 2)


def product_element(tables: Tables) -> Element:
    """It holds the product of two of the velocity's components, the scalars and their gradients."""
    return Element("discontinuous", 2 * (tables.order + 1), tables.dim)
