"""Further transported scalars, and the names by which all scalars are known."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from jaxdd.model.coefficients import Coefficient, as_pytree

# What a solution, a plot, a sensor or an error estimate already calls by name.
_TAKEN = {
    *("temperature", "concentration", "velocity", "pressure", "stress", "strain", "stream_function"),
    *("heat_function", "head", "volume", "x", "scalars", "flow", "mesh", "streamlines"),
    *("heat_flux", "solute_flux"),
    *(f"velocity_{i}" for i in "xyz"),
    *(f"{tensor}_{i}{j}" for tensor in ("stress", "strain") for i in "xyz" for j in "xyz"),
}


class Scalar(eqx.Module):
    """A further scalar s for `Model(scalars={name: ...})`: capacity ∂s/∂t + u·∇s − div(k∇s) = source.

    Attributes:
        diffusivity: k > 0, which may be `Anisotropic` or a `Dispersion`. It may be zero if s is not carried.
        walls: Boundary name → a value, `Flux`, `Robin` or `Inlet`. Nothing diffuses through other walls.
        alpha: It adds the force alpha s g to the buoyancy.
        capacity: By default the model's porosity.
        source: A coefficient such as a `Law`, a `PointSource`, or a list of sources with some of those.
        sorbed: An isotherm f of s ≥ 0: a volume then stores capacity × s + f(s). It may also be a `Law` of
            the position and the scalars, or a dict by region.
        carried: Whether the flow moves it. It does not move a mineral, or the temperature of the solid.
    """

    diffusivity: Coefficient = eqx.field(converter=as_pytree)
    _: dataclasses.KW_ONLY
    walls: Any = eqx.field(default_factory=dict, converter=as_pytree)
    alpha: Coefficient = eqx.field(default=None, converter=as_pytree)
    capacity: Coefficient = eqx.field(default=None, converter=as_pytree)
    source: Coefficient = eqx.field(default=None, converter=as_pytree, metadata={"rate": True})
    sorbed: Any = eqx.field(default=None, converter=as_pytree)
    carried: bool = eqx.field(default=True, static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.carried, bool):
            raise TypeError(f"carried must be True or False, not {self.carried!r}.")


@dataclasses.dataclass(frozen=True)
class ScalarNames:
    """The scalars of a state, in the order of their rows. The flow does not carry the `immobile` ones.

    `wells` are the names of those wells whose results a solution keeps beside its state.
    """

    names: tuple[str, ...]
    immobile: tuple[str, ...] = ()
    wells: tuple[str, ...] = ()

    @staticmethod
    def of(scalars: Any) -> "ScalarNames":
        """Temperature, concentration, and then `Model.scalars` in the alphabetical order that JAX gives."""
        if not isinstance(scalars, Mapping | None):
            raise TypeError(
                f"scalars must be a dict from names to jaxdd.Scalar, not {type(scalars).__name__}."
            )
        for name, scalar in (scalars := scalars or {}).items():
            if not isinstance(name, str) or not name.strip() or not name.isprintable():
                raise TypeError(f"The name of a scalar must be printable text, not {name!r}.")
            if name in _TAKEN or name.startswith("_"):
                own = f" For the model's own, use {name}=." * (name in PAIR)
                raise ValueError(f"The name {name!r} is taken. Call this scalar something else.{own}")
            if not isinstance(scalar, Scalar):
                raise TypeError(
                    f"scalars[{name!r}] must be a jaxdd.Scalar, not {type(scalar).__name__}. "
                    "Write jaxdd.Scalar(diffusivity, walls={...})."
                )
        others = sorted(scalars)
        return ScalarNames((*PAIR, *others), tuple(name for name in others if not scalars[name].carried))

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, row: int) -> str:
        return self.names[row]

    def row(self, name: Any) -> int:
        if name not in self.names:
            raise ValueError(
                f"There is no scalar named {name!r}, only {list(self)}. Model(scalars=...) adds others."
            )
        return self.names.index(name)

    @property
    def carried(self) -> Bool[np.ndarray, " scalar"]:
        return np.array([name not in self.immobile for name in self])

    def if_carried(self, values: Any) -> Any:
        """An array with a row for each scalar, and zeros in those of the immobile ones."""
        return (values.T * self.carried).T if self.immobile else values


PAIR = ScalarNames(("temperature", "concentration"))
