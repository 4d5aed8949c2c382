"""One script in several MPI processes (SPMD), which take the same steps with the same numbers.

Each collective operation begins by comparing what all are about to do. So one that has failed, left, or gone
another way aborts them all, where they would otherwise deadlock or add up parts of different problems.
"""

import atexit
import contextlib
import functools
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, ParamSpec

import numpy as np
from numpy.typing import ArrayLike

from jaxdd._jax.host import HostFunction
from jaxdd._jax.stopping import wait_for_programs

Arguments = ParamSpec("Arguments")

_LAUNCHERS = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"
_SAME = 1e-9  # sums of the same numbers in another order differ by less than this share

_world: Any = None
_lock, _alone = threading.Lock(), threading.local()


def launched() -> int:
    """How many processes were started with this one, without starting MPI."""
    counts = [os.environ.get(name, "") for name in _LAUNCHERS]
    return max([1, *(int(count) for count in counts if count.isdigit())])


def join() -> Any:
    """jaxdd's copy of MPI_COMM_WORLD. After the first call, only its first process writes and prints."""
    from mpi4py import MPI

    global _world
    # These two may be called from any thread. `together` has the others called one at a time.
    if MPI.Query_thread() < MPI.THREAD_SERIALIZED and not MPI.Is_thread_main():
        raise RuntimeError(
            "MPI was started for one thread alone, but is needed in another, as compiled code uses XLA's. "
            "Import mpi4py.MPI before petsc4py or anything else that starts MPI, and leave "
            'mpi4py.rc.thread_level at "multiple" or "serialized".'
        )
    if _world is None:
        _world = MPI.COMM_WORLD.Dup()
        atexit.register(_leave)
    return _world


def leads() -> bool:
    """Whether this is the process that writes files and shows progress."""
    return _world is None or _world.rank == 0


def say(line: str) -> None:
    """Print a line of progress."""
    if leads():
        print(f"jaxdd: {line}", file=sys.stderr)


def progress_bar(hidden: bool = False, **options: Any) -> Any:
    import tqdm

    return tqdm.tqdm(file=sys.stderr, disable=hidden or not leads(), **options)


@contextlib.contextmanager
def together(action: str, witness: ArrayLike = ()) -> Iterator[Any]:
    """A collective block, which yields the communicator. `witness` is a checksum that all must share."""
    with _lock:
        (first, expected), *others = join().allgather((action, np.asarray(witness, float)))
        for rank, (theirs, found) in enumerate(others, 1):
            if theirs != first:
                _abort(f"Process 0 is about to {first}, but process {rank} to {theirs}.")
            if found.shape != expected.shape or not np.allclose(found, expected, _SAME, 0, equal_nan=True):
                _abort(f"Processes 0 and {rank} are about to {first}, but with different numbers.")
        try:
            yield _world
        except BaseException:
            if not others:
                raise
            traceback.print_exc()
            _end_all()


def by_leader(write: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """`write`, done by one process while the others wait. All raise what it raises."""

    @functools.wraps(write)
    def once(*arguments: Arguments.args, **options: Arguments.kwargs) -> None:
        if _world is None or getattr(_alone, "writing", False):
            return write(*arguments, **options)
        wait_for_programs()
        error = None
        with together("write a file") as world:
            try:
                _alone.writing = True
                if leads():
                    write(*arguments, **options)
            except Exception as raised:
                error = raised
            finally:
                _alone.writing = False
            told = world.bcast(error)
        if told is not None:
            raise error or told

    return once


@HostFunction
def summed(values: np.ndarray, witness: np.ndarray) -> np.ndarray:
    """The sum of each process's `values`."""
    with together("add up the parts of a vector", np.r_[values.size, witness]) as world:
        total = np.empty(values.shape)
        world.Allreduce(np.ascontiguousarray(values), total)
    return total


def _leave() -> None:
    wait_for_programs()
    with together("end"):
        pass


def _abort(cause: str) -> NoReturn:
    say(
        f"{cause} If none has printed an error of its own: all processes must run the same script on the "
        "same data, with seeded random numbers, and one solve at a time."
    )
    _world.Barrier()
    _end_all()


def _end_all() -> NoReturn:
    sys.stdout.flush()
    sys.stderr.flush()
    _world.Abort(1)
    os._exit(1)
