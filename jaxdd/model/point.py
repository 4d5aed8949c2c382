"""What a function of the solution reads at one point."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxdd._jax.records import Record, static
from jaxdd.model.scalars import ScalarNames


class Reading(NamedTuple):
    """The "value" or the "gradient" of a field, or something of the "wall"."""

    name: str
    kind: str = "value"

    def __str__(self) -> str:
        if self.kind == "gradient":
            return f"at.gradient({self.name!r})"
        return f"at.{self.name}" if self == NORMAL or hasattr(Point, self.name) else f"at[{self.name!r}]"


X, NORMAL = Reading("x"), Reading("normal", "wall")


class LackingError(Exception):
    """A `Point` has been asked for the `Reading` in its arguments, and has none."""


class Point(Record):
    """What a `Law` may read. `at[name]` is any field, and `at.gradient(name)` its gradient."""

    readings: dict[Reading, Array]
    names: ScalarNames = static()

    @property
    def x(self) -> Float[Array, " dim"]:
        return self["x"]

    @property
    def velocity(self) -> Float[Array, " dim"]:
        return self["velocity"]

    @property
    def temperature(self) -> Float[Array, ""]:
        return self["temperature"]

    @property
    def concentration(self) -> Float[Array, ""]:
        return self["concentration"]

    @property
    def scalars(self) -> tuple[Float[Array, ""], ...]:
        return tuple(self[name] for name in self.names)

    @property
    def pressure(self) -> Float[Array, ""]:
        return self["pressure"]

    @property
    def strain(self) -> Float[Array, "row row"]:
        return self["strain"]

    @property
    def normal(self) -> Float[Array, " dim"]:
        """The outward one."""
        return self._read(NORMAL)

    def gradient(self, name: str) -> Float[Array, "*field dim"]:
        return self._read(Reading(name, "gradient"))

    def __getitem__(self, name: str) -> Array:
        return self._read(Reading(name))

    def __iter__(self) -> Iterator[Array]:
        return iter((self.x, self.temperature, self.concentration, self.velocity))

    def _read(self, reading: Reading) -> Array:
        if not isinstance(reading.name, str):
            raise TypeError(f'A field is known by its name, such as "temperature", not by {reading.name!r}.')
        if reading not in self.readings:
            raise LackingError(reading)
        return self.readings[reading]
