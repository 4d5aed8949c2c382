"""How a mesh stands for a body: the weight of its integrals, and the hoop terms of its derivatives.

Each method takes `at`, which has the positions `x` and the `geometry` of their cells.
"""

import dataclasses
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxdd._jax.arrays import xp
from jaxdd.fem.tensors import Scalar, Tensor, Vector, stack
from jaxdd.mesh.axis import ON_AXIS


@dataclasses.dataclass(frozen=True)
class Measure:
    """Cartesian coordinates, with a weight of one and no hoop terms.

    Attributes:
        degree: That of the weight, as a polynomial. It is at most one.
    """

    degree: ClassVar[int] = 0

    def directions(self, dim: int) -> int:
        """The rows of a stress or a strain."""
        return dim

    def straight(self, dim: int) -> Bool[np.ndarray, " dim"]:
        """The coordinates that point the same way everywhere. The others cancel round the body."""
        return np.ones(dim, bool)

    def weighted(self, values: Any, at: Any) -> Any:
        return values

    def tensor(self, plane: Tensor, hoop: Any = 0.0) -> Tensor:
        """A whole tensor, from its part in the directions of the mesh."""
        return plane

    def divergence(self, flux: Float[Array, "... dim point cell"], in_plane: Array, at: Any) -> Array:
        """The whole divergence, from the sum of the derivatives in the directions of the mesh."""
        return in_plane

    def gradient(self, vector: Vector, in_plane: Tensor, at: Any) -> Tensor:
        """The whole gradient of a vector, likewise."""
        return in_plane

    def against_gradient(self, value: Vector, dual: Tensor, at: Any) -> tuple[Vector, Tensor]:
        """What multiplies v and its derivatives in `value`·v + `dual`:∇v, where ∇v is the whole gradient."""
        return value, dual

    def rigid_motions(self, x: Vector) -> Float[Array, "mode dim point cell"]:
        """The translations and the rotations."""
        units = np.eye(len(x))[..., None, None]
        rotations = [units[i] * x[j] - units[j] * x[i] for j in range(len(x)) for i in range(j)]
        return xp.stack([*(xp.broadcast_to(unit, x.shape) for unit in units), *rotations])


@dataclasses.dataclass(frozen=True)
class Axisymmetric(Measure):
    """Cylindrical coordinates (r, z) = (x, y), without swirl. Tensors have the rows r, z and θ."""

    degree: ClassVar[int] = 1

    def directions(self, dim: int) -> int:
        return 3

    def straight(self, dim: int) -> Bool[np.ndarray, " dim"]:
        return np.array([False, True])

    def weighted(self, values: Any, at: Any) -> Any:
        return 2 * np.pi * at.x[0] * values

    def tensor(self, plane: Tensor, hoop: Any = 0.0) -> Tensor:
        entries = stack([*plane[0], 0.0, *plane[1], 0.0, 0.0, 0.0, hoop])
        return entries.reshape(3, 3, *entries.shape[1:])

    def divergence(self, flux: Float[Array, "... dim point cell"], in_plane: Array, at: Any) -> Array:
        return in_plane + flux[..., 0, :, :] * curvature(at)

    def gradient(self, vector: Vector, in_plane: Tensor, at: Any) -> Tensor:
        # On the axis u_r/r has the limit ∂u_r/∂r.
        return self.tensor(in_plane, vector[0] * curvature(at) + in_plane[0, 0] * (curvature(at) == 0))

    def against_gradient(self, value: Vector, dual: Tensor, at: Any) -> tuple[Vector, Tensor]:
        return stack([value[0] + dual[2, 2] * curvature(at), value[1]]), dual[:2, :2]

    def rigid_motions(self, x: Vector) -> Float[Array, "mode dim point cell"]:
        """Only that along the axis: the others would stretch a ring."""
        return super().rigid_motions(x)[1:2]


def curvature(at: Any) -> Scalar:
    """1/r, and zero on the axis."""
    r = at.x[0]
    off_axis = r > ON_AXIS * abs(at.geometry.jacobian[0]).max(0)
    return off_axis / xp.where(off_axis, r, 1.0)


CARTESIAN, AXISYMMETRIC = Measure(), Axisymmetric()
