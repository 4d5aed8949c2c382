"""Keeping freed memory between the steps of a run, where the C library allows it."""

import contextlib
import ctypes
import os
import platform
import threading
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # options of glibc's mallopt
_KEEPING = {_MMAP_MAX: 0, _TRIM_THRESHOLD: -1}
_USUAL = {_MMAP_MAX: 2**16, _MMAP_THRESHOLD: 2**25, _TRIM_THRESHOLD: 2**26}
_keeping = threading.Lock()


@contextlib.contextmanager
def reusing_memory(wanted: bool) -> Iterator[None]:
    """A block in which glibc keeps what is freed, and does not return it to the system.

    XLA allocates a kernel's scratch space anew for each launch, and to fault its pages in again takes a third
    of a large time step. Afterwards the thresholds are the highest that glibc would choose by itself.
    """
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if not wanted or tuned or platform.libc_ver()[0] != "glibc" or not _keeping.acquire(blocking=False):
        yield
        return
    library = ctypes.CDLL(None)
    try:
        for option, value in _KEEPING.items():
            library.mallopt(option, value)
        yield
    finally:
        for option, value in _USUAL.items():
            library.mallopt(option, value)
        _keeping.release()
