"""Ending compiled programs at their next host call, on exit or on a Ctrl-C that Python cannot yet handle.

JAX runs programs in the background. One that calls Python once the interpreter is gone hangs the process.
"""

import atexit
import contextlib
import ctypes
import functools
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np

# Other threads' programs have ended once the process is idle for a pause. A busy daemon is given up on.
_PAUSE_SECONDS, _IDLE_SHARE, _PATIENCE_SECONDS = 0.05, 0.02, 10.0

_exiting, _needed = threading.Event(), threading.Event()
_calls: list[int] = []  # the thread of each host call under way
_unheard: list[int] = []  # a zero for each Ctrl-C that the main thread has yet to hear
_hear = ctypes.CFUNCTYPE(ctypes.c_int)(_unheard.pop)  # not Python code, which another Ctrl-C could cut short
after_programs: list[Callable[[], object]] = []  # called at exit, once no program can undo their work


@contextlib.contextmanager
def host_call() -> Iterator[None]:
    """Raise, before and after the block, if the program that makes this call should end."""
    _calls.append(thread := threading.get_ident())
    try:
        _check()
        yield
        _check()
    finally:
        _calls.remove(thread)


def heed() -> None:
    """The same from within a long host call. Elsewhere Python hears Ctrl-C by itself."""
    if threading.get_ident() in _calls:
        _check()


def _check() -> None:
    if _exiting.is_set() or _unheard:
        raise InterruptedError("Ctrl-C was pressed." if _unheard else "The process is exiting.")


def prepare() -> None:
    """To be called for each program that will make host calls."""
    _needed.set()
    if threading.current_thread() is threading.main_thread():
        _listen()


def wait_for_programs() -> None:
    # A device takes a thread's programs in order, so this also waits for those whose results were dropped.
    last = [jax.device_put(np.int32(0), device) + 1 for device in jax.local_devices()]
    for array in (*last, *jax.live_arrays()):
        with contextlib.suppress(Exception):
            array.block_until_ready()


@atexit.register  # on import, so that it runs after the user's own handlers
def _end() -> None:
    if _needed.is_set():
        _finish_programs()
    for release in after_programs:
        release()


def _finish_programs() -> None:
    _exiting.set()
    wait_for_programs()
    deadline, busy = time.monotonic() + _PATIENCE_SECONDS, True
    while _calls or (busy and time.monotonic() < deadline):
        before = time.process_time()
        time.sleep(_PAUSE_SECONDS)
        busy = time.process_time() - before > _IDLE_SHARE * _PAUSE_SECONDS
    _exiting.clear()


@functools.cache
def _listen() -> None:
    """Watch for Ctrl-C in a thread: the main one handles no signal while it waits for JAX's result."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    previous = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    if previous != -1:  # an event loop is listening, and there is room for only one
        signal.set_wakeup_fd(previous)
        receiver.close()
        sender.close()
        return

    def relay() -> None:
        with receiver, sender:
            while numbers := receiver.recv(64):
                if signal.SIGINT in numbers and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                    _unheard.append(0)
                    # The main thread makes this call once it is back in Python, and raises by itself.
                    if ctypes.pythonapi.Py_AddPendingCall(_hear, None) != 0:
                        _unheard.pop()

    threading.Thread(target=relay, name="jaxdd Ctrl-C", daemon=True).start()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_forget)


def _forget() -> None:
    """A forked child has none of the programs, and its signals are its own."""
    _needed.clear()
    signal.set_wakeup_fd(-1)
