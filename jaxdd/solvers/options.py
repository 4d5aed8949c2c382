"""The solvers that a user chooses between."""

import dataclasses
import numbers
from typing import Any

import jax

from jaxdd._jax.tracing import is_traced
from jaxdd.linear.choice import require_known


def require_count(name: str, value: Any, least: int) -> int:
    if is_traced(value):
        raise TypeError(f"{name} cannot be traced or differentiated. Pass a Python integer.")
    if isinstance(value, jax.Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}. Use round() if it is a quotient.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    tolerance: float = 1e-10
    linear: str = "auto"
    max_steps: int = 200

    def __post_init__(self) -> None:
        if is_traced(self.tolerance):
            raise TypeError("tolerance cannot be traced or differentiated. Pass a Python number.")
        object.__setattr__(self, "tolerance", float(self.tolerance))
        object.__setattr__(self, "max_steps", require_count("max_steps", self.max_steps, 1))
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance is relative and must lie between 0 and 1, not {self.tolerance}.")
        require_known(self.linear)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Newton(Solver):
    """Newton's method on the coupled system, with damping and automatic continuation.

    Attributes:
        tolerance: The last correction, relative to the size of each field. If rounding error stops
            the iteration first, up to 1000 times as much is accepted, but never more than 1e-7.
        linear: "pardiso", "superlu", "device", "petsc" or "iterative". "auto" takes "device"
            on an accelerator, and on the CPU the fastest that is installed and fits in memory.
        max_steps: The most Jacobians to factorise in one solve or one time step.
    """


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class FixedPoint(Solver):
    """The paper's iteration: the flow at frozen φ, then diffusion with lagged advection.

    It contracts only for small data. `tolerance` and `linear` are as for `Newton`.

    Attributes:
        max_steps: The most iterations.
        anderson: How many earlier iterates Anderson's acceleration combines; zero for none.
    """

    anderson: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "anderson", require_count("anderson", self.anderson, 0))
