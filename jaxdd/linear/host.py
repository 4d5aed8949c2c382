"""Solvers with state on the host, behind an interface of pure functions that JAX can compile.

`prepare` returns only a ticket, an integer. The host caches recent factorisations by ticket and recomputes a
missing one from the matrix, so threads, reruns and a program that outlives its solver cannot get a wrong one.
"""

import abc
import collections
import dataclasses
import functools
import hashlib
import itertools
import threading
import warnings
import weakref
import zlib
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, Int, UInt64

from jaxdd._jax.host import HostFunction, TooLarge
from jaxdd._jax.records import static
from jaxdd._runtime.memory import SMALLER
from jaxdd._runtime.status import Status
from jaxdd.linear.blocks import Rows, Splitting
from jaxdd.linear.interface import Accuracy, LinearSolver, Matrix, Pattern
from jaxdd.linear.parts import MOST_ENTRIES

# The cache drops its oldest patterns beyond this many, or this many entries of cell matrices in all.
_PATTERNS, _ENTRIES = 8, 5 * 10**7
# So many callers can take turns with one pattern before their factorisations are made again.
_ENGINES = 4


class Layout:
    """A pattern and its two splittings: into one block, and by family."""

    def __init__(self, pattern: Pattern):
        self.pattern = Pattern.of(*map(np.array, pattern.arrays))

    @functools.cached_property
    def whole(self) -> Splitting:
        return Splitting(self.pattern, np.zeros_like(self.pattern.groups))

    @functools.cached_property
    def by_family(self) -> Splitting:
        return Splitting(self.pattern, self.pattern.families)


class Engine(abc.ABC):
    """A factorisation or preconditioner. It must not keep a `Matrix`'s arrays, which may be XLA's."""

    @abc.abstractmethod
    def update(self, matrix: Matrix) -> None:
        """Prepare to solve with a new matrix, reusing whatever serves."""

    @abc.abstractmethod
    def solve(self, matrix: Matrix, rhs: Rows, transpose: bool, accuracy: Accuracy) -> Rows:
        """Solve with the latest matrix, which is passed again, or give NaN."""

    def solve_nearby(self, matrix: Matrix, rhs: Rows, transpose: bool) -> Rows | None:
        """Solve accurately with another matrix, by what is prepared now. None if that does not pay."""
        return None


def warn_of_stall(accuracy: Accuracy) -> None:
    """Not for a Newton step: the iteration may yet recover, and otherwise names the cause itself."""
    if accuracy is not Accuracy.ROUGH:
        message = f"A derivative or an eigenvalue is NaN. {Status.LINEAR_STALLED.advice}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


class HostSolver(LinearSolver):
    """A solver whose work an `Engine` does on the host.

    `identity` hashes the class and the pattern under which its engines are cached. Its own class and its
    number among the solvers that are kept `beside` one another follow.
    """

    pattern: Pattern
    identity: Int[np.ndarray, " 5"]
    cost: float = static()
    on_host: ClassVar[bool] = True

    @classmethod
    @abc.abstractmethod
    def engine(cls, layout: Layout) -> Engine:
        """A new engine."""

    @classmethod
    def refresh_cost_of(cls, pattern: Pattern) -> float:
        """See `LinearSolver.refresh_cost`. This default is for a multilevel preconditioner."""
        return 4.0

    @property
    def refresh_cost(self) -> float:
        return self.cost

    @classmethod
    def plan(cls, pattern: Pattern) -> Self:
        cls.require_library()
        if pattern.unknowns.max() > MOST_ENTRIES:
            raise TooLarge(f"The solvers can index {MOST_ENTRIES:,} unknowns. {SMALLER}")
        types = np.int32, float, np.int32, np.int32, bool, bool
        arrays = (np.asarray(array, dtype, "C") for array, dtype in zip(pattern[:-1], types, strict=True))
        pattern = Pattern.of(*arrays, *(pattern.levels or ()))
        unknowns, _, *labels = pattern.arrays
        digest = hashlib.sha256(unknowns.data)
        for array in labels:
            digest.update(array.tobytes())
        kind = zlib.crc32(cls.__qualname__.encode())
        identity = np.r_[kind, np.frombuffer(digest.digest(), np.int64)[:2], kind, 0]
        solver = cls(pattern, identity, cls.refresh_cost_of(pattern))
        with _lock:
            _kinds[kind] = cls
            _owners[identity[:3].tobytes()] += 1
        weakref.finalize(solver, _disown, identity[:3].tobytes()).atexit = False
        return solver

    def beside(self, main: LinearSolver, number: int) -> Self:
        assert isinstance(main, HostSolver)
        return dataclasses.replace(self, identity=np.r_[main.identity[:3], self.identity[3], number])

    def prepare(self, matrix: Matrix) -> UInt64[Array, ""]:
        return _factorise(jax.ShapeDtypeStruct((), np.uint64), *self._operands(matrix))

    def solve(self, prepared: Any, matrix: Matrix, rhs: Array, transpose: bool, accuracy: Accuracy) -> Array:
        """Without a ticket, the latest factorisation serves as a preconditioner if that is cheaper.

        That suits an adjoint, which follows the Newton iteration or the adjoint of a neighbouring time step.
        """
        ticket = np.uint64(0) if prepared is None else prepared
        return _solve(rhs, ticket, rhs, transpose, accuracy.value, *self._operands(matrix))

    def _operands(self, matrix: Matrix) -> tuple[Any, ...]:
        """A host function takes only arrays. `_unpack` is the inverse."""
        return self.identity, *matrix, *self.pattern.arrays


class _Workspace:
    """The engines of one pattern by ticket, the latest last."""

    def __init__(self, kind: type[HostSolver], pattern: Pattern):
        self.entries = pattern.entries
        self._kind, self._layout, self._lock = kind, Layout(pattern), threading.Lock()
        self._engines: dict[int, Engine] = {}

    def prepare(self, matrix: Matrix) -> int:
        with self._lock:
            self._update(ticket := next(_tickets), matrix, keep_others=False)
        return ticket

    def solve(self, ticket: int, matrix: Matrix, rhs: Rows, transpose: bool, accuracy: Accuracy) -> Rows:
        with self._lock:
            if not ticket:
                for latest in list(self._engines.values())[-1:]:
                    if (solution := latest.solve_nearby(matrix, rhs, transpose)) is not None:
                        return solution
                self._update(ticket := next(_tickets), matrix, keep_others=False)
            elif ticket not in self._engines:
                self._update(ticket, matrix, keep_others=True)
            # An engine that Ctrl-C leaves half changed must not be used again.
            engine = self._engines.pop(ticket)
            solution = engine.solve(matrix, rhs, transpose, accuracy)
            self._engines[ticket] = engine
            return solution

    def _update(self, ticket: int, matrix: Matrix, keep_others: bool) -> None:
        """Reuse the oldest engine, and with it its analysis, unless callers are taking turns."""
        grow = not self._engines or (keep_others and len(self._engines) < _ENGINES)
        engine = self._kind.engine(self._layout) if grow else self._engines.pop(next(iter(self._engines)))
        engine.update(matrix)
        self._engines[ticket] = engine


_workspaces: collections.OrderedDict[bytes, dict[bytes, _Workspace]] = collections.OrderedDict()
_owners: collections.Counter[bytes] = collections.Counter()
_kinds: dict[int, type[HostSolver]] = {}
_lock, _tickets = threading.RLock(), itertools.count(1)


def _disown(key: bytes) -> None:
    with _lock:
        _owners[key] -= 1
        if not _owners[key]:
            del _owners[key]
            _workspaces.pop(key, None)


def _workspace(identity: np.ndarray, pattern: Pattern) -> _Workspace:
    with _lock:
        key, own = identity[:3].tobytes(), identity[3:].tobytes()
        together = _workspaces.pop(key, {})
        if own not in together:
            together[own] = _Workspace(_kinds[int(identity[3])], pattern)
            while _workspaces and (len(_workspaces) >= _PATTERNS or _entries(together) > _ENTRIES):
                _workspaces.popitem(last=False)
        _workspaces[key] = together
        return together[own]


def _entries(others: dict[bytes, _Workspace]) -> int:
    return sum(each.entries for together in [others, *_workspaces.values()] for each in together.values())


def _unpack(identity: Any, cells: Any, scaling: Any, fixed: Any, *pattern: Any) -> tuple[_Workspace, Matrix]:
    return _workspace(identity, Pattern.of(*pattern)), Matrix(cells, scaling, fixed)


@HostFunction
def _factorise(*operands: np.ndarray) -> np.uint64:
    with np.errstate(all="ignore"):
        workspace, matrix = _unpack(*operands)
        return np.uint64(workspace.prepare(matrix))


@HostFunction
def _solve(
    ticket: np.ndarray, rhs: Rows, transpose: np.ndarray, accuracy: np.ndarray, *operands: Any
) -> Rows:
    if not ticket and not rhs.any():
        return rhs
    with np.errstate(all="ignore"):
        workspace, matrix = _unpack(*operands)
        return workspace.solve(int(ticket), matrix, rhs, bool(transpose), Accuracy(int(accuracy)))
