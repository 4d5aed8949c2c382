"""Tensor algebra at a point.

Tensor indices come first and two further axes (quadrature point, cell) last, so that each operation is
a long elementwise loop. The sums are unrolled, because XLA is slow on products of tiny matrices.
"""

import functools
import operator
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxdd._jax.arrays import xp

Scalar = Float[Array, "#point #cell"]
Vector = Float[Array, "i #point #cell"]
Tensor = Float[Array, "i j #point #cell"]


def inner(a: Any, b: Any) -> Array:
    """Contract the first index of each."""
    return functools.reduce(operator.add, (a[i] * b[i] for i in range(len(a))))


def dot(a: Tensor, v: Vector) -> Vector:
    return inner(transpose(a), v)


def outer(u: Vector, v: Vector) -> Tensor:
    return u[:, None] * v[None]


def transpose(a: Tensor) -> Tensor:
    return a.swapaxes(0, 1)


def trace(a: Tensor) -> Scalar:
    return functools.reduce(operator.add, (a[i, i] for i in range(len(a))))


def sym(a: Tensor) -> Tensor:
    return (a + transpose(a)) / 2


def skew(a: Tensor) -> Tensor:
    return (a - transpose(a)) / 2


def dev(a: Tensor) -> Tensor:
    return a - trace(a) / len(a) * identity(len(a))


def identity(dim: int) -> Any:
    return np.eye(dim)[:, :, None, None]


def stack(parts: Any) -> Array:
    return xp.stack(xp.broadcast_arrays(*parts))


def magnitude(u: Vector) -> Scalar:
    """|u|, with the derivative zero at rest."""
    return root(inner(u, u))


def root(square: Array) -> Array:
    """The square root, with the derivative zero at zero."""
    return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1.0)), 0.0)


def ratio(part: Any, whole: Any, otherwise: Any = None) -> Array:
    """Where `whole` is not positive it is zero, or `otherwise`, and has finite derivatives."""
    quotient = part / xp.where(whole > 0, whole, np.inf)
    return quotient if otherwise is None else xp.where(whole > 0, quotient, otherwise)


def adjugate(a: Tensor) -> Tensor:
    """The inverse times the determinant."""
    if len(a) == 2:
        return xp.stack([a[1, 1], -a[0, 1], -a[1, 0], a[0, 0]]).reshape(a.shape)
    turns = (1, 2), (2, 0), (0, 1)
    return xp.stack([a[k, i] * a[m, j] - a[k, j] * a[m, i] for i, j in turns for k, m in turns]).reshape(
        a.shape
    )


def determinant(a: Tensor) -> Scalar:
    return inner(adjugate(a)[0], a[:, 0])


def times(coefficient: Array, v: Vector) -> Vector:
    """Apply a scalar, a diagonal or a full matrix."""
    return dot(coefficient, v) if coefficient.ndim == 4 else coefficient * v


@functools.cache
def deviatoric_basis(dim: int) -> Float[np.ndarray, "component dim dim"]:
    """A basis of the symmetric tensors without trace."""
    e = np.eye(dim)
    normal = [np.diag(e[i] - e[-1]) for i in range(dim - 1)]
    shear = [np.outer(e[i], e[j]) + np.outer(e[j], e[i]) for j in range(dim) for i in range(j)]
    return np.array(normal + shear)


def from_components(components: Vector, dim: int) -> Tensor:
    """The symmetric trace-free tensor with these first components in `deviatoric_basis`."""
    return inner(components, deviatoric_basis(dim)[..., None, None])


def against_components(a: Tensor, count: int | None = None) -> Vector:
    """The products of `a` with the first tensors of `deviatoric_basis`, by default all."""
    basis = deviatoric_basis(len(a))[:count].reshape(-1, len(a) ** 2).T
    return inner(a.reshape(-1, *a.shape[2:]), basis[..., None, None])
