"""MPI is called only from the threads that it was started for. A stand-in plays a world of one process."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from jaxdd._runtime import processes

SINGLE, FUNNELED, SERIALIZED, MULTIPLE = range(4)


@pytest.mark.parametrize("level", [SINGLE, FUNNELED, SERIALIZED, MULTIPLE])
def test_another_thread_calls_mpi_only_at_a_level_that_allows_it(level, monkeypatch):
    callers, main = set(), threading.get_ident()

    def allgather(message):
        callers.add(threading.get_ident())
        return [message]

    mpi = SimpleNamespace(
        THREAD_SERIALIZED=SERIALIZED,
        Query_thread=lambda: level,
        Is_thread_main=lambda: threading.get_ident() == main,
    )
    world = SimpleNamespace(allgather=allgather, Allreduce=lambda part, total: np.copyto(total, part))
    monkeypatch.setitem(sys.modules, "mpi4py", SimpleNamespace(MPI=mpi))
    monkeypatch.setattr(processes, "_world", world)
    assert processes.summed.function(np.ones(1), ()) == 1
    with ThreadPoolExecutor(1) as pool:
        elsewhere = pool.submit(processes.summed.function, np.ones(1), ())
    if level >= SERIALIZED:
        assert elsewhere.result() == 1
    else:
        with pytest.raises(RuntimeError, match=r"started for one thread.*Import mpi4py\.MPI before"):
            elsewhere.result()
        assert callers == {main}
