"""python background.py ENDING: starts a program of host calls that would take hours, and ends so."""

import os
import signal
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np

from jaxdd._jax import host, stopping
from jaxdd.fem.elements import Element

ending = sys.argv[1]
running = threading.Event()


@host.HostFunction
def slowly(x):
    running.set()
    if ending == "element":  # as a solve that is under way does. Basix reports one that is left as a leak.
        assert stopping._exiting.wait(60)
        assert Element("lagrange", 1, 2).size == 3
    time.sleep(1.0 if ending == "thread" else 0.01)
    return x + 1


@jax.jit
def program(turns):
    """It has work of its own, or XLA would run it in the caller's thread."""
    work = 1 if ending == "inline" else 10**5
    return jax.lax.fori_loop(
        0, turns, lambda _, x: slowly(x, x + 0 * jnp.sin(x + jnp.arange(work)).sum()), 0.0
    )


def press_ctrl_c():
    running.wait()
    time.sleep(0.2)
    os.kill(os.getpid(), signal.SIGINT)


signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits SIG_IGN
ENDLESS = 10**6
if ending in ("convert", "inline"):
    threading.Thread(target=press_ctrl_c).start()
    try:
        try:
            np.asarray(program(ENDLESS))
        finally:
            time.sleep(0.01)
    except KeyboardInterrupt:
        print(program(3))
elif ending == "thread":
    thread = threading.Thread(target=lambda: program(ENDLESS) is None)
    thread.start()
    thread.join()
    running.wait()
else:
    program(ENDLESS)
    running.wait()
    if ending == "raise":
        raise RuntimeError("the script's own")
    if ending == "exit":
        sys.exit(7)
