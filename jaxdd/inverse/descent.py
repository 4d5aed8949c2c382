"""Driving an Optax optimiser, line searches included, with solves that start warm and may fail."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxdd.inverse.marquardt import GaussNewtonModel
from jaxdd.inverse.objective import DENSE, Derivative, Objective, Point
from jaxdd.inverse.unknowns import Parameters, Vector

_HALVINGS = 20
_WINDOW = 10  # steps over which the objective must stagnate before convergence is tested


def derivative_for(parameters: Parameters) -> Derivative:
    """For a few unknowns the Jacobian costs little more than the gradient, and the errors need it anyway."""
    return "jacobian" if len(parameters) <= 8 else "gradient"


class _Search:
    """An optimiser whose compiled update can ask for the objective at points of its own choice.

    A line search does so from inside a loop, where a solve could neither start warm nor be interrupted. So
    the update only looks points up. At the first that it misses, we solve there and run the update again.
    """

    def __init__(self, objective: Objective, optimizer: Any, point: Point):
        self._objective, self._parameters, self._optimizer = objective, objective.parameters, optimizer
        self._state = _strong(jax.jit(optimizer.init)(self._split(point.free)))
        self._update = jax.jit(self._propose)
        self._tried: list[tuple[Vector, Point | None]] = []
        self._missed: list[Vector] = []

    def gradient(self, point: Point) -> Vector:
        return self._parameters.slopes(point.free) * point.gradient  # type: ignore[operator]

    def advance(self, point: Point) -> Point | None:
        """The next point, on a step that is halved until it has a solution."""
        self._tried = [(point.free, point)]
        while True:
            self._missed.clear()
            update = self._update(point.free, point.objective, self.gradient(point), self._state)
            step, state = jax.block_until_ready(update)
            if not self._missed:
                break
            self._attempt(self._missed[0], point)
        self._state = state
        trials = (self._attempt(point.free + np.asarray(step) / 2**n, point) for n in range(_HALVINGS))
        return next(filter(None, trials), None)

    def _known(self, free: Vector) -> list[Point | None]:
        # Compiled code may round a point's last digit otherwise than we do.
        return [point for at, point in self._tried if np.allclose(at, free, 1e-14, 1e-15, equal_nan=True)]

    def _attempt(self, free: Vector, near: Point) -> Point | None:
        if not self._known(free):
            self._tried.append((free, self._objective.attempt(free, near, derivative_for(self._parameters))))
        return self._known(free)[0]

    def _look_up(self, free: ArrayLike) -> tuple[np.ndarray, Vector]:
        free = np.array(free)
        if not (known := self._known(free)):
            self._missed.append(free)
            return np.array(-1.0), np.zeros(len(free))  # below any objective, so the line search stops
        if (point := known[0]) is None:
            return np.array(np.inf), np.zeros(len(free))
        return np.array(point.objective), self.gradient(point)

    def _propose(self, free: Array, value: Array, gradient: Array, state: PyTree) -> tuple[Array, PyTree]:
        def value_fn(tree: dict[str, Array]) -> Array:
            fixed = jax.lax.stop_gradient(vector := self._join(tree))
            shapes = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct(fixed.shape, float)
            value, gradient = jax.pure_callback(self._look_up, shapes, fixed, vmap_method="sequential")
            return value + gradient @ (vector - fixed)

        slopes = self._split(gradient)
        updates, state = self._optimizer.update(
            slopes, state, self._split(free), value=value, grad=slopes, value_fn=value_fn
        )
        return self._join(updates), _strong(state)

    def _split(self, vector: Any) -> dict[str, Array]:
        return {name: vector[part] for name, part in self._parameters.parts.items()}

    def _join(self, tree: dict[str, Array]) -> Array:
        return jnp.concatenate([tree[name] for name in self._parameters.parts])


def _strong(tree: PyTree) -> PyTree:
    """Without weak types, whose coming and going would have the update compiled again."""
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype) if leaf.weak_type else leaf, tree)


def iterate(
    objective: Objective, point: Point, optimizer: Any, tolerance: float
) -> Iterator[tuple[Point, bool]]:
    """Yield the start and each later point, with whether it is the minimum. End if the search is stuck."""
    import optax

    search = _Search(objective, optax.with_extra_args_support(optimizer), point)
    recent, steepest = deque([point.objective], _WINDOW), np.linalg.norm(search.gradient(point))
    while True:
        spread = max(recent) - min(recent) if len(recent) == _WINDOW else np.inf
        stuck = spread <= 1e-13 * max(recent)
        settled = stuck or spread <= tolerance**2 * np.clip(point.objective, 1e-8, 1.0)
        # Short steps stagnate too, so it takes the Gauss-Newton Hessian to tell how far off the minimum is.
        if settled and point.jacobian is None and len(point.free) <= DENSE:
            point = objective.attempt(point.free, point, "jacobian") or point
            recent.clear()
        if point.jacobian is None:
            yield point, bool(settled and np.linalg.norm(search.gradient(point)) <= 1e-3 * steepest)
        else:
            yield point, GaussNewtonModel(objective.parameters, point).is_minimum(tolerance)
        if stuck or (following := search.advance(point)) is None:
            return
        point = following
        recent.append(point.objective)
