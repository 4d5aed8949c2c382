"""What the nonlinear solvers ask of a linear solver."""

import abc
import enum
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdd._jax.records import Record
from jaxdd.fem.levels import Levels
from jaxdd.linear.partition import Partition


class Pattern(NamedTuple):
    """The structure of a sum of cell matrices.

    Attributes:
        unknowns: The rows, and columns, of each cell's matrix, numbered from zero without gaps.
        centroids: Where each cell lies.
        components: For each row of a cell's matrix, the scalar component of a field that it belongs to.
        groups: Likewise its group of equations. Those of one group are tightly coupled, and each group
            depends on the later ones only through terms of lower order.
        facet_pressure: Whether the first group is one scalar field on facets, as in hybridised Darcy flow.
        nodal_pressure: Whether it is one on the vertices.
        levels: The first group's coarse space and patches, if the solver needs them.
    """

    unknowns: Int[np.ndarray, "cell shared"]
    centroids: Float[np.ndarray, "cell dim"]
    components: Int[np.ndarray, " shared"]
    groups: Int[np.ndarray, " shared"]
    facet_pressure: bool = False
    nodal_pressure: bool = False
    levels: Levels | None = None

    @property
    def entries(self) -> int:
        """Of all cells' matrices."""
        return self.unknowns.size * self.unknowns.shape[1]

    @property
    def has_flow(self) -> bool:
        """Whether there is a group 0. Without it, all the equations are those of transport."""
        return not self.groups.min()

    @property
    def viscous(self) -> bool:
        """Whether the first group is more than a pressure."""
        return self.has_flow and not (self.facet_pressure or self.nodal_pressure)

    @property
    def families(self) -> Int[np.ndarray, " shared"]:
        """The family of each slot: 0 for the first group, and one more for each later component.

        Diagonal scaling makes the flow's components comparable, but each scalar has a unit of its own.
        """
        first = self.groups == self.groups.min()
        return np.unique(np.where(first, -1, self.components), return_inverse=True)[1]

    @property
    def arrays(self) -> tuple[Any, ...]:
        return *self[:-1], *(self.levels or ())

    @staticmethod
    def of(*arrays: Any) -> "Pattern":
        """The inverse of `arrays`."""
        count = Pattern._fields.index("levels")
        return Pattern._make([*arrays[:count], Levels(*arrays[count:]) if arrays[count:] else None])

    def spread(self, of_row: Int[np.ndarray, " shared"]) -> Int[np.ndarray, " size"]:
        """Turn a label of each slot into one of each unknown."""
        labels = np.empty(self.unknowns.max() + 1, np.intp)
        labels[self.unknowns] = of_row
        return labels


class Matrix(NamedTuple):
    """Cell matrices whose sum is scaled to a diagonal of ±1.

    Attributes:
        scaling: An unknown of the original system is this times the scaled one.
        fixed: The prescribed unknowns, whose rows are those of the identity.
    """

    cells: Float[Array, "cell shared shared"]
    scaling: Float[Array, " size"]
    fixed: Bool[Array, " size"]


class Accuracy(enum.IntEnum):
    """What is asked of a solve."""

    ROUGH = 0  # the few per cent of an inexact Newton step, and not linear in the right-hand side
    FULL = 1  # that of an LU factorisation in double precision, however near singular the matrix is
    CHECKED = 2  # near rounding error, or else NaN


class LinearSolver(Record, abc.ABC):
    """A solver for the matrices of one pattern. Its methods run on NumPy arrays or traced; see `xp`."""

    on_host: ClassVar[bool]
    may_stall: ClassVar[bool] = False  # whether it can give NaN for a regular matrix

    @classmethod
    @abc.abstractmethod
    def plan(cls, pattern: Pattern) -> Self:
        """Do all that depends on the pattern alone."""

    @classmethod
    def require_library(cls) -> None:
        """Raise ImportError, with the way to install it, if a library that it needs is missing."""

    @classmethod
    def needs_levels(cls, pattern: Pattern) -> bool:
        """Whether `plan` reads `Pattern.levels`, which take time to find."""
        return False

    def beside(self, main: "LinearSolver", number: int) -> Self:
        """A copy with factors of its own, which are kept for as long as those of `main`."""
        return self

    def partition(self) -> Partition:
        """The cells whose matrices this MPI process assembles."""
        return Partition()

    @property
    @abc.abstractmethod
    def refresh_cost(self) -> float:
        """About how many Newton iterations a new matrix and its `prepare` are worth."""

    @abc.abstractmethod
    def prepare(self, matrix: Matrix) -> PyTree:
        """A factorisation or a preconditioner."""

    @abc.abstractmethod
    def solve(
        self, prepared: PyTree, matrix: Matrix, rhs: Array, transpose: bool, accuracy: Accuracy
    ) -> Array:
        """Solve for each row of `rhs`. For `CHECKED`, `prepared` may be None: the cheapest way is taken."""
