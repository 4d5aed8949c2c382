"""The ways to give a coefficient or a source, beyond numbers, functions of x, tuples and dicts."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

# A number, a callable of one point, one of the classes below, a dict by region, or a tuple of any of these.
Coefficient = Any


def as_pytree(value: Any) -> Any:
    """Make numbers floats and plain functions static, so that a model can pass through `jax.grad`."""
    if isinstance(value, Mapping):
        return {name: as_pytree(entry) for name, entry in value.items()}
    if isinstance(value, tuple | list) and not callable(value):
        return tuple(map(as_pytree, value))
    if isinstance(value, numbers.Integral):
        return float(value)
    if eqx.is_array(value) and jnp.issubdtype(value.dtype, jnp.integer):
        return value.astype(float)
    if callable(value) and jax.tree_util.all_leaves([value]):
        return jax.tree_util.Partial(value)
    return value


def _as_array(values: Any) -> Any:
    return (
        as_pytree(values)
        if eqx.is_array(values) or isinstance(values, eqx.Module)
        else jnp.asarray(values, float)
    )


class CellValues(eqx.Module):
    """A coefficient with one value for each row of `mesh.cells`, along the first axis."""

    values: Any = eqx.field(converter=_as_array)


class PointValues(eqx.Module):
    """A coefficient or an initial state with one value for each row of `mesh.points`, linear in each cell."""

    values: Any = eqx.field(converter=_as_array)


class Law(eqx.Module):
    """A coefficient or a source that depends on the solution.

    `function(at)` gives its value at one point, where `at` has `x`, `temperature`, `concentration`,
    `velocity`, `pressure` and `strain`. `at[name]` is any field, and `at.gradient(name)` the gradient of a
    scalar or of the velocity. It may be a closure over traced values, or an Equinox module.
    """

    function: Any = eqx.field(converter=as_pytree)


class Derived(eqx.Module):
    """`function` of other coefficients' values, which end in the axes (point, cell)."""

    function: Callable[..., Any] = eqx.field(static=True)
    arguments: tuple[Coefficient, ...] = eqx.field(converter=as_pytree)


class Anisotropic(eqx.Module):
    """An entry of `diffusivity` that depends on the direction: a symmetric matrix, or its diagonal."""

    matrix: Coefficient = eqx.field(converter=as_pytree)


class Dispersion(eqx.Module):
    """An entry of `diffusivity`: Scheidegger's (d + a_T |u|) I + (a_L − a_T) u⊗u/|u|.

    Attributes:
        diffusion: d ≥ 0, which includes the porosity.
        longitudinal, transverse: The dispersivities a_L and a_T, which are lengths.
        vertical: The transverse dispersivity along the last axis, if that is not a_T.
    """

    diffusion: Coefficient = eqx.field(converter=as_pytree)
    longitudinal: Coefficient = eqx.field(converter=as_pytree)
    transverse: Coefficient = eqx.field(converter=as_pytree)
    vertical: Coefficient = eqx.field(default=None, converter=as_pytree)


class PointSource(eqx.Module):
    """What a point releases for each unit of time: a pair (heat, solute), or a number for a `Scalar`."""

    point: Any = eqx.field(converter=as_pytree)
    strength: Any = eqx.field(converter=as_pytree, metadata={"rate": True})


def _place(where: Any) -> Any:
    if isinstance(where, str):
        return where
    try:
        place = np.array(where, float)
    except (TypeError, ValueError):
        place = np.zeros(())
    if place.ndim == 1:
        return tuple(place.tolist())
    if place.shape[:-1] != (2,):
        raise TypeError(
            f"A Well lies at a point, between two points or in a named region, not at {where!r}. Its place "
            "cannot be traced."
        )
    if not 0 < np.linalg.norm(place[1] - place[0]) < np.inf:
        raise ValueError(f"The ends of a screen must be finite and must differ, but are {where!r}.")
    return tuple(map(tuple, place.tolist()))


class Well(eqx.Module):
    """Fluid injected or withdrawn.

    Attributes:
        where: The two ends of a screen, which has one head; or a point, whose cells share the rate as they
            conduct; or the name of a region, which takes it evenly.
        rate: The volume for each unit of time. It is positive for injection.
        temperature, concentration: Of the fluid injected. If left out, it is that of the fluid there.
        scalars: The same for further scalars, by their names.
        radius: Of the bore of a screen, or of a point in a plan. With it, the head is that in the bore.
        name: For `Solution.well`, the budgets and the paths.
    """

    where: Any = eqx.field(static=True, converter=_place)
    rate: Any = eqx.field(converter=as_pytree, metadata={"rate": True})
    temperature: Any = eqx.field(default=None, converter=as_pytree)
    concentration: Any = eqx.field(default=None, converter=as_pytree)
    scalars: Any = eqx.field(default_factory=dict, converter=as_pytree, kw_only=True)
    radius: Any = eqx.field(default=None, converter=as_pytree, kw_only=True)
    name: str | None = eqx.field(default=None, static=True, kw_only=True)
