"""The unknowns, and the unconstrained variables in which the optimisers move."""

import itertools
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike
from scipy.special import expit

from jaxdd.inverse.priors import Penalty, Prior

Vector = Float[np.ndarray, " entry"]
# An unknown with more entries is a field or a network, whose entries are of no interest one by one.
FEW = 12


class Unknown:
    """Something to identify: a number, an array, a dict of these, or all the weights of an Equinox module.

    Args:
        start: The first guess, strictly between the bounds.
        lower, upper: Bounds, broadcast against an array. `lower=0` keeps a value positive.
        prior: `Normal`, `LogNormal`, `H1` or `TotalVariation`, or a list of them.
        scale: The size of a large change. By default it is the largest entry of `start`, and 1 for a
            module. For a start of zero, and for a scalar's value on a wall, in a well or at the beginning,
            it is found from the experiments. Give it where zero has no meaning, as for a position or a date.
    """

    def __init__(
        self,
        start: PyTree,
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        prior: Prior | Sequence[Prior] | None = None,
        scale: ArrayLike | None = None,
    ):
        # The attributes and methods below are for use within jaxdd.
        arrays, self._rest = eqx.partition(_with_arrays(start), eqx.is_inexact_array)
        paths, self._structure = jax.tree_util.tree_flatten_with_path(arrays)
        self.leaves = [(jax.tree_util.keystr(path), leaf.shape) for path, leaf in paths]
        if not sum(leaf.size for _, leaf in paths):
            raise TypeError(f"An Unknown starts from a number, an array or an Equinox module, not {start!r}.")
        self.start = self.flatten(start)
        self.shape = arrays.shape if eqx.is_array(arrays) else self.start.shape
        self.has_scale = scale is not None
        # The weights of a network are of order one.
        self.has_own_scale = self.has_scale or isinstance(start, eqx.Module)
        if scale is None:
            scale = 1.0 if isinstance(start, eqx.Module) else np.nan_to_num(abs(self.start).max()) or 1.0
        self.lower, self.upper = self._spread("lower", lower), self._spread("upper", upper)
        self.scale = self._spread("scale", scale)
        self.require_inside(self.start)
        if not ((self.scale > 0) & (self.scale < np.inf)).all():
            raise ValueError(f"scale must be positive and finite, not {scale}.")
        self.priors = [] if prior is None else list(prior) if isinstance(prior, Sequence) else [prior]
        for one in self.priors:
            if not isinstance(one, Prior):
                raise TypeError(f"prior must be Normal, LogNormal, H1 or TotalVariation, not {one!r}.")
            one.check(self.lower.reshape(self.shape), self.upper.reshape(self.shape))

    def _spread(self, name: str, value: ArrayLike) -> Vector:
        array = np.asarray(value, float)
        try:
            return np.broadcast_to(array, self.shape).flatten()
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}, but the start has shape {self.shape}."
            ) from None

    def require_inside(self, values: Vector) -> None:
        if (outside := ~((self.lower < values) & (values < self.upper))).any():
            at = outside.argmax()
            raise ValueError(
                f"The start {values[at]:g} must be finite and lie strictly between its bounds, "
                f"{self.lower[at]:g} and {self.upper[at]:g}."
            )

    def flatten(self, value: PyTree, xp: ModuleType = np) -> Any:
        """One vector. With `jax.numpy` as `xp`, the value may be traced."""
        leaves = jax.tree.leaves(eqx.filter(_with_arrays(value, xp), eqx.is_inexact_array))
        found, expected = [leaf.shape for leaf in leaves], [shape for _, shape in self.leaves]
        if found != expected:
            raise ValueError(f"A value has the shapes {found}, but its Unknown has the shapes {expected}.")
        return xp.concatenate([xp.asarray(leaf, float).ravel() for leaf in leaves])

    def unflatten(self, vector: Any) -> PyTree:
        parts = _slices([int(np.prod(shape)) for _, shape in self.leaves])
        leaves = [
            vector[part].reshape(shape)[()] for part, (_, shape) in zip(parts, self.leaves, strict=True)
        ]
        return eqx.combine(jax.tree.unflatten(self._structure, leaves), self._rest)


def _with_arrays(value: PyTree, xp: ModuleType = np) -> PyTree:
    if isinstance(value, Mapping):
        return {name: _with_arrays(entry, xp) for name, entry in value.items()}
    if isinstance(value, eqx.Module | str) or value is None:
        return value
    try:
        return xp.array(value, float)
    except (TypeError, ValueError):  # such as a list of layers
        return [_with_arrays(entry, xp) for entry in value] if isinstance(value, list | tuple) else value


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]


class Parameters:
    """All unknowns as one vector of `values`, each a function of one `free` variable.

    That function is an exponential beside one bound, a logistic curve between two, and otherwise linear.

    Attributes:
        scale: The slope of the linear functions.
        change: The size of a large change, which `sizes.measure` may correct.
        absolute: Where a value is no measure of its own size, so that errors are held against `change`.
        is_level: Where it sets a scalar's value on a wall or at the beginning.
        is_blank: Where the whole unknown starts from zero.
        many: The names of the unknowns with more than `FEW` entries. `few` marks the entries of the others.
    """

    def __init__(self, unknowns: Mapping[str, Unknown], start: Mapping[str, PyTree] | None = None):
        if not isinstance(unknowns, Mapping) or not unknowns:
            raise TypeError('unknowns must be a dict such as {"gamma": Unknown(100.0, lower=0)}.')
        for name, unknown in unknowns.items():
            if not isinstance(name, str) or not isinstance(unknown, Unknown):
                raise TypeError(
                    f"unknowns[{name!r}] must be an Unknown under a name. Wrap it: Unknown(start)."
                )
        self.unknowns, members = dict(unknowns), list(unknowns.values())
        counts = [len(u.start) for u in members]
        self.parts = dict(zip(unknowns, _slices(counts), strict=True))
        self.many = [name for name, u in unknowns.items() if len(u.start) > FEW]
        self.few = np.repeat(counts, counts) <= FEW
        self.declared, self.lower, self.upper, self.scale = np.hstack(
            [(u.start, u.lower, u.upper, u.scale) for u in members]
        )
        stated = np.repeat([u.has_scale for u in members], counts)
        self.change, self.absolute = self.scale.copy(), stated & (self.lower != 0) & (self.upper != 0)
        self.is_level = np.zeros(len(stated), bool)
        self.is_blank = np.repeat([not u.start.any() for u in members], counts)
        self.start = self.flatten(start or {}, self.declared)
        for name, part in self.parts.items():
            unknowns[name].require_inside(self.start[part])
        self.labels = [
            name + path + (str(list(index)) if index else "")
            for name, unknown in unknowns.items()
            for path, shape in unknown.leaves
            for index in np.ndindex(shape)
        ]
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        self.bounded, self._between = below | above, below & above
        self._edge, self._sign = np.where(below, self.lower, self.upper), np.where(below, 1.0, -1.0)

    def __len__(self) -> int:
        return len(self.start)

    def flatten(self, values: Mapping[str, PyTree], default: Vector) -> Vector:
        """One vector, in which the unknowns that `values` leaves out are taken from `default`."""
        if strange := [name for name in values if name not in self.parts]:
            raise ValueError(f"{strange} are not among the unknowns {list(self.parts)}.")
        vector = default.copy()
        for name, value in values.items():
            vector[self.parts[name]] = self.unknowns[name].flatten(value)
        return vector

    def unflatten(self, vector: Any) -> dict[str, PyTree]:
        return {name: self.unknowns[name].unflatten(vector[part]) for name, part in self.parts.items()}

    def distances(self, values: Vector) -> Vector:
        """The distance of each value from its nearest bound."""
        return np.minimum(values - self.lower, self.upper - values)

    # Each branch is computed for all entries, and is NaN or infinite for those that do not take it.
    @np.errstate(all="ignore")
    def free(self, values: Vector) -> Vector:
        logarithm = np.log(self._sign * (values - self._edge))
        return self._select(logarithm - np.log(self.upper - values), logarithm, values / self.scale)

    @np.errstate(all="ignore")
    def values(self, free: Vector) -> Vector:
        between = np.clip(self.lower * expit(-free) + self.upper * expit(free), self.lower, self.upper)
        return self._select(between, self._edge + self._sign * np.exp(free), self.scale * free)

    @np.errstate(all="ignore")
    def slopes(self, free: Vector) -> Vector:
        between = (self.upper - self.lower) * expit(free) * expit(-free)
        return self._select(between, self._sign * np.exp(free), self.scale)

    def bends(self, free: Vector) -> Vector:
        """The second derivative of `values` by the free variable, divided by the first."""
        return self._select(-np.tanh(free / 2), 1.0, 0.0)

    def penalty(self, values: Vector, names: Sequence[str] | None = None) -> Penalty:
        """The sum of the priors, of all unknowns or of some."""
        total, gradient, roots = 0.0, np.zeros(len(self)), [scipy.sparse.csr_array((0, len(self)))]
        for name in self.parts if names is None else names:
            unknown, part = self.unknowns[name], self.parts[name]
            for prior in unknown.priors:
                penalty = prior.penalty(values[part].reshape(unknown.shape))
                total += penalty.value
                gradient[part] += penalty.gradient
                roots.append(
                    penalty.root @ scipy.sparse.eye_array(len(unknown.start), len(self), k=part.start)
                )
        return Penalty(total, gradient, scipy.sparse.vstack(roots, format="csr"))

    def log_prior(self, values: Array) -> Array:
        densities = (
            prior.log_density(values[self.parts[name]].reshape(unknown.shape))
            for name, unknown in self.unknowns.items()
            for prior in unknown.priors
        )
        return sum(densities, jnp.zeros(()))

    def _select(self, between: Any, beside: Any, unbounded: Any) -> Vector:
        return np.where(self._between, between, np.where(self.bounded, beside, unbounded))
